"""A table for the user's own paper, which compiles in plain LaTeX whatever the names in it."""

import re
import unicodedata
from pathlib import Path

from kktcov.results.report.rounding import MISSING
from kktcov.results.report.tables import TextTable, printable

# In the default font encoding, most of these would fail and the rest would print as other glyphs.
_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\`{}",
    "-": "-{}",
    "°": r"$^\circ$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}
# LaTeX has a macro for each of these letters. Most are named as Unicode names them.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_RENAMED = {"ε": "varepsilon", "φ": "varphi", "λ": "lambda", "Λ": "Lambda"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)


def latex_table(table: TextTable) -> str:
    """A `tabular` to `\\input`. It needs no package."""
    columns = "".join("l" if i in table.words else "r" for i in range(len(table.header)))
    lines = [" & ".join(map(latex_text, table.header)) + r" \\", r"\hline"]
    for row in table.rows:
        cells = (
            latex_text(cell) if i in table.words else latex_number(cell)
            for i, cell in enumerate(row)
        )
        lines.append(" & ".join(cells) + r" \\")
    begin, end = rf"\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
    return "\n".join([begin, r"\hline", *lines, r"\hline", end, ""])


def write_latex(path: Path, table: TextTable) -> None:
    path.write_text(latex_table(table), encoding="ascii", newline="\n")


def latex_text(text: str) -> str:
    escaped = "".join(map(_character, printable(unicodedata.normalize("NFKC", text))))
    # After a row's `\\`, these two would be read as its options.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def _character(character: str) -> str:
    if character in _SPECIAL or character.isascii():
        return _SPECIAL.get(character, character)
    if character in _GREEK:
        name = _RENAMED.get(character) or unicodedata.name(character).split()[-1]
        return f"$\\{name.title() if character.isupper() else name.lower()}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"


def latex_number(text: str) -> str:
    if text == MISSING:
        return "--"
    if len(ends := text.split(" to ")) == 2:
        return " to ".join(map(latex_number, ends))
    match = re.fullmatch(r"(-?[\d.]+)(?:e(-?\d+))?", text)
    if not match:
        return latex_text(text)
    return rf"${match[1]} \times 10^{{{match[2]}}}$" if match[2] else f"${match[1]}$"
