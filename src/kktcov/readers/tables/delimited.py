"""Text files, cut into cells at each delimiter that they might use.

No one library call reads every such file that people save: `csv.Sniffer` is misled by titles and
decimal commas. So the delimiter is chosen here. A new ambiguity gets a refusal and a key.
"""

import csv
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from kktcov.errors import InputError
from kktcov.readers.tables.cells import Cell, Commented, looks_like_value
from kktcov.readers.tables.grid import COMMENT, SPACES, Grid, Row, make_row
from kktcov.readers.tables.source import too_many_rows
from kktcov.study import limits

# What belongs with the word before it: a unit in brackets, or AM or PM.
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: (?:[AaPp][Mm]\b|[(\[][^()\[\]]{1,30}[)\]]))?)')
_UNITS_ROW = re.compile(r"\s*[(\[]")
# In aligned columns, a label such as `Tube #1` has a wide gap and a value after it.
_INNER_LABEL = re.compile(r"\S # ?\S+ {2,}[-+.]?\d")
_TRAILING_COMMENT = re.compile(r"[ \t]#(?!N/A|[A-Z/0]+[!?]).*")


def text_grids(text: str, path: Path) -> list[Grid]:
    """The likelier delimiters come first."""
    text = text.rstrip()
    if not text:
        raise InputError("the file is empty", path)
    if text.count("\n") > limits.ROWS + limits.ROWS_ABOVE_HEADER:
        raise too_many_rows(path)
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > limits.LINE_LENGTH:
        cause = f"the line is over the limit of {limits.LINE_LENGTH:,} characters"
        raise InputError(cause, path, lines.index(longest) + 1)
    delimiters = [mark for mark in "\t;,|" if mark in text]
    if stated := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0], re.IGNORECASE):
        lines[0], delimiters = "", [mark for mark in stated[1] if mark not in '" ']
    return [
        *(Grid(partial(_delimited_rows, lines, mark, path), mark) for mark in delimiters),
        *(Grid(partial(_spaced_rows, lines, aligned), SPACES) for aligned in (False, True)),
    ]


def _delimited_rows(lines: list[str], delimiter: str, path: Path) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if marker := COMMENT.match(line):
            words = line[marker.end() :].split(delimiter)
            yield Row(number, [word.strip().strip('"') for word in words], marker[0].lstrip())
        elif '"' in line:
            yield make_row(number, _quoted_cells(line, numbered, delimiter, path, number))
        else:
            cells: list[Cell] = [word.strip() for word in line.split(delimiter)]
            if " #" in line:
                places = enumerate(line.split(delimiter), 1)
                cells = [_cell(word, ends_line=k == len(cells)) for k, word in places]
            yield Row(number, cells)


def _cell(word: str, ends_line: bool) -> str:
    """Whether ` #` starts a comment depends on what the column is read as."""
    if (before := _without_comment(word)) == word:
        return word.strip()
    return _commented(before, word, ends_line)


def _commented(before: str, whole: str, ends_line: bool) -> Commented:
    cell = Commented(before.strip())
    cell.whole, cell.ends_line = whole.strip(), ends_line
    return cell


def _without_comment(text: str) -> str:
    """`1.5 #checked` ends in a comment, but `Sensor #1` is a name."""
    if '"' not in text and (" # " in text or looks_like_value(text.strip())):
        return _TRAILING_COMMENT.sub("", text)
    return text


def _quoted_cells(
    line: str, following: Iterator[tuple[int, str]], delimiter: str, path: Path, number: int
) -> list[Cell]:
    """One record, which takes further lines while a quoted cell runs on."""
    unclosed = InputError("a quotation mark opened here is not closed", path, number)

    def record_lines() -> Iterator[str]:
        yield line + "\n"
        for _, more in following:
            if re.match(rf'"?[-+\d.,:/T ]+"?{re.escape(delimiter)}"?[-+\d.]', more):
                break  # a row of data, which a stray mark would swallow
            yield more + "\n"
        raise unclosed

    try:
        record = next(csv.reader(record_lines(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the line cannot be cut into cells: {error}", path, number) from None
    return [cell.strip() for cell in record]


def _spaced_rows(lines: list[str], aligned: bool) -> Iterator[Row]:
    """In `aligned` columns a name may hold single spaces, as wider gaps part the names."""
    for number, line in enumerate(lines, 1):
        marker = COMMENT.match(line)
        whole = line
        if marker:
            line = line[marker.end() :]
        elif not (aligned and _INNER_LABEL.search(line)):
            line = _without_comment(line)
        if _UNITS_ROW.match(line):
            words = line.split()
        elif (
            aligned
            and "  " in line.strip()
            and (_INNER_LABEL.search(line) or not looks_like_value(line.strip()))
        ):
            words = re.split(r"\s{2,}", line.strip())
        else:
            words = [(inside or bare).strip() for inside, bare in _WORD.findall(line)]
        if words and not marker and line != whole:
            words[-1] = _commented(
                words[-1], words[-1] + whole[len(line.rstrip()) :], ends_line=True
            )
        yield Row(number, list(words), marker[0].lstrip() if marker else "")
