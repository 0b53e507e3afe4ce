"""A table of text, and how it and the warnings look in a terminal."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kktcov.errors import Caveat

WIDTH = 100


@dataclass(frozen=True)
class TextTable:
    """Cells are finished text. Columns at the positions in `words` align left, the rest right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in line] for line in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

        def pad(position: int, cell: str) -> str:
            space = " " * (widths[position] - _width(cell))
            return cell + space if position in self.words else space + cell

        return "\n".join(
            "  ".join(pad(position, cell) for position, cell in enumerate(line)).rstrip()
            for line in lines
        )


def printable(text: str) -> str:
    """Control characters spelt out, so that a name cannot move the cursor or break a line."""
    return "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in text)


def paragraph(text: str) -> str:
    """Wrapped with a hanging indent, never inside a name."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def summary(
    *parts: str | TextTable, warnings: Iterable[Caveat] = (), notes: Iterable[str] = ()
) -> str:
    """What a command prints: paragraphs and tables, then notes and warnings. Skips empty parts."""
    blocks = [
        paragraph(part) if isinstance(part, str) else str(part) if part.rows else ""
        for part in parts
    ]
    remarks = [f"note: {note}" for note in notes]
    remarks += [f"warning ({warning.kind}): {warning.message}" for warning in warnings]
    return "\n\n".join(filter(None, [*blocks, "\n".join(map(paragraph, remarks))]))


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
