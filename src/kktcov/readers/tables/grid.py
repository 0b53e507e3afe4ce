"""Rows of cells, before it is known which of them are the header and the data."""

import datetime
import math
import numbers
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from kktcov.readers.tables.cells import Cell, TypedDate
from kktcov.readers.tables.source import FRAME, too_many_rows
from kktcov.study import limits

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet's error values start with # too.
COMMENT = re.compile(r" *(?:#(?!N/A|[A-Z/0]+[!?])#*|%+|//|```) ?")
SPACES = " "
_RULE = re.compile(r"[-=_*+:| ]*")

# The first column and row, and the last, counted from 1.
CellRange = tuple[int, int, int, int]


class Row(NamedTuple):
    """A comment has its cells too, after its `mark`, since a header may be written as one."""

    line: int
    cells: list[Cell]
    mark: str = ""

    @property
    def is_comment(self) -> bool:
        return bool(self.mark)


@dataclass(frozen=True)
class Grid:
    """One way to read a source: a sheet of a workbook, or a text cut at one `delimiter`.

    A sheet may have `merged` cells, and `hidden` rows.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    merged: tuple[CellRange, ...] = ()
    hidden: frozenset[int] = frozenset()


def make_row(line: int, cells: list[Cell]) -> Row:
    first = cells[0] if cells else ""
    if isinstance(first, str) and (marker := COMMENT.match(first)):
        return Row(line, [first[marker.end() :].strip(), *cells[1:]], marker[0].lstrip())
    return Row(line, cells)


def is_rule(cell: Cell) -> bool:
    """Whether a cell is empty, or part of a line drawn across the table."""
    return isinstance(cell, str) and _RULE.fullmatch(cell) is not None


def as_cell(value: object) -> Cell:
    """A typed value as a float, or as the text that a CSV file would hold."""
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        seconds, micro = divmod(abs(value) // datetime.timedelta(microseconds=1), 10**6)
        sign = "-" if value < datetime.timedelta(0) else "+"
        return f"{sign}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{micro:06}"
    if isinstance(value, datetime.date):
        return TypedDate(value)
    if isinstance(value, numbers.Real):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    return str(value).strip()


def frame_grid(frame: "pd.DataFrame") -> Grid:
    """An index that is more than row numbers becomes the first column. Rows count from 0."""
    if len(frame) > limits.ROWS:
        raise too_many_rows(FRAME)
    index = frame.index
    names = [name for name in index.names if name is not None]
    if (names or index.dtype.kind not in "iu") and not set(names) & set(frame.columns):
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    header = [str(name[0] if isinstance(name, tuple) else name).strip() for name in frame.columns]
    values = frame.astype(object).where(frame.notna(), None)

    def rows() -> Iterator[Row]:
        yield Row(-1, list(header))
        for number, row in enumerate(values.itertuples(index=False, name=None)):
            yield Row(number, [as_cell(value) for value in row])

    return Grid(rows)
