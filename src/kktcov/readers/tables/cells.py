"""Cells as numbers, however a file marks decimals and thousands, or as limits such as `<0.1`."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.readers.entry import Entry
from kktcov.readers.spelling import quoted
from kktcov.study import limits
from kktcov.study.columns import Conventions

# Text is stripped. A workbook or a DataFrame gives its numbers as floats.
Cell: TypeAlias = str | float

_MISSING = frozenset(("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", ".", "-", "–", "—"))
_TYPOGRAPHY = str.maketrans("−–－．，\xa0\u202f\u2009’dD", "---.,   'ee")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|(?!0)\d{{1,3}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_STARTS_AS_VALUE = re.compile(r"[-+−–]?[.,]?\d|[A-Za-z]{3,9}\.?[ -]\d{1,2},?[ -]\d{4}")
_BOUND = re.compile(r"([<>≤≥＜＞])=? *(.+)")
_BELOW = re.compile(r"blq|bql|bloq|blloq|blod|bld|bdl|n\.?d\.?|(< *)?(l?loq|l?lod|llq|dl|ql)", re.I)
_ABOVE = re.compile(r"alq|aql|aloq|(> *)?(uloq|ulq)|> *loq", re.I)


class Commented(str):
    """A cell's text before ` #`. As a label it is the `whole`, such as `5 mg #1`."""

    whole: str
    ends_line: bool


class TypedDate(str):
    """A workbook's or a DataFrame's date, whose text has the year, the month and then the day."""


class CellError(ValueError):
    """What is wrong with a column's cell. The caller knows which line `row` is."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause)
        self.row = row


def decimal_mark(entry: Entry | None) -> str | None:
    """The mark that the study's `decimal` states, if it does."""
    return None if entry is None else "." if entry.choice(("point", "comma")) == "point" else ","


def label_of(cell: Cell) -> str:
    """A cell as a label, which is the same text for 2, 2.0, "2" and "2.000"."""
    values = sorted(set(readings(cell).values()), key=abs) if isinstance(cell, str) else [cell]
    is_plain = len(values) == 1 or (bool(values) and values[0].is_integer())
    return f"{values[0]:.15g}" if is_plain else str(cell)


def is_missing(cell: Cell) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def looks_like_value(cell: Cell) -> bool:
    """Whether a cell is meant as a number or a time, even if mistyped."""
    return not isinstance(cell, str) or _STARTS_AS_VALUE.match(cell) is not None


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    text = text.translate(_TYPOGRAPHY)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


class NumberReader:
    """Reads the numeric columns of one table, which together show its decimal mark.

    `1,234` is 1.234 beside `0,5`, and 1234 beside `0.5`. `decimal` is the mark if the study
    states it, and `delimiter` what separates the file's cells. `fitted` is as in the stored fit
    that the table is read for, and None if that does not say. `used` gathers the marks.
    """

    def __init__(
        self,
        columns: Mapping[int, Sequence[Cell]],
        decimal: str | None,
        delimiter: str | None,
        notes: list[str],
        fitted: Conventions | None,
    ) -> None:
        self._columns, self._decimal, self._delimiter = columns, decimal, delimiter
        self._notes = notes
        self.used: set[str] = set()
        # An older fit between semicolons may well have had decimal commas.
        self._fitted = fitted or Conventions(decimal="," if delimiter == ";" else None)
        if delimiter == "," and self._fitted.delimiter != ",":
            self._fitted = Conventions()  # Another kind of file says nothing about this one.
        self._has_commas = any("," in _joined(cells) for cells in columns.values())
        self._marks: dict[int, set[str]] = {}

    def read(self, column: int) -> Floats:
        """The column's numbers, with NaN where a cell is missing."""
        cells = self._columns[column]
        values = self._read_plain(cells)
        if values is None:
            values = self._read_marked(column)
        elif any(isinstance(cell, str) and "." in cell and cell != "." for cell in cells):
            self.used.add(".")
        if len(beyond := np.flatnonzero(np.abs(values) > limits.DATA_VALUE)):
            row = int(beyond[0])
            cause = f"is beyond the limit of ±{limits.DATA_VALUE:g}"
            cause = "is not a finite number" if np.isinf(values[row]) else cause
            raise CellError(f"{quoted(cells[row])} {cause}", row)
        return values

    def _read_plain(self, cells: Sequence[Cell]) -> Floats | None:
        """The usual case, quickly: nothing hints at a decimal comma."""
        doubtful = self._has_commas or self._delimiter == ";" or self._decimal == ","
        doubtful |= self._fitted.decimal == ","
        if not doubtful and "_" not in _joined(cells):
            with contextlib.suppress(ValueError):
                return np.array(
                    [math.nan if cell in ("", "NA", ".") else float(cell) for cell in cells]
                )
        return None

    def _read_marked(self, column: int) -> Floats:
        cells = self._columns[column]
        values = np.full(len(cells), math.nan)
        mark = self._decimal
        for row, cell in enumerate(cells):
            if not isinstance(cell, str):
                values[row] = cell
            elif options := readings(cell):
                if self._decimal is not None and self._decimal not in options:
                    raise CellError(f"{quoted(cell)} does not have the stated decimal mark", row)
                if len(set(options.values())) == 1:
                    values[row] = min(options.values())
                    self.used.update(options if len(options) == 1 else ())
                else:
                    mark = mark or self._mark(column, row, cell)
                    values[row] = options[mark]
                    self.used.add(mark)
            elif re.fullmatch(r"[-+]?inf(inity)?", cell, re.IGNORECASE):
                values[row] = math.inf
            elif not is_missing(cell):
                cause = "is not a number; a missing value is an empty cell, NA or NaN"
                raise CellError(f"{quoted(cell)} {cause}", row)
        return values

    def _mark(self, column: int, row: int, cell: str) -> str:
        """The column's decimal mark, for a cell that could have either."""
        marks = self._marks_in(column) or set().union(*map(self._marks_in, self._columns))
        fitted = {self._fitted.decimal} if self._fitted.decimal else set()
        if not marks and self._delimiter and self._delimiter == self._fitted.delimiter:
            marks = fitted
        is_proven = bool(marks)
        if not marks and (self._delimiter == ";" or not self._has_commas):
            marks = {"," if self._has_commas else ".", *fitted}
        if len(marks) != 1:
            point, comma = readings(cell).values()
            raise CellError(
                f"{quoted(cell)} could be {point:.12g} or {comma:.12g}; say which with "
                "`decimal: point` or `decimal: comma` in the study",
                row,
            )
        mark = min(marks)
        cells = (other for other in self._columns[column] if isinstance(other, str))
        separator = "," if mark == "." else "."
        grouped = next((other for other in cells if separator in other), None)
        if grouped is not None or (not is_proven and self._delimiter == ";"):
            shown = grouped if grouped and mark in readings(grouped) else cell
            self._notes.append(
                f"{shown} is read as {readings(shown)[mark]:.12g}. "
                "`decimal: point` or `decimal: comma` settles it."
            )
        return mark

    def _marks_in(self, column: int) -> set[str]:
        """The marks that some cell of the column can only be read with."""
        if column not in self._marks:
            options = (readings(c) for c in set(self._columns[column]) if isinstance(c, str))
            self._marks[column] = {min(option) for option in options if len(option) == 1}
        return self._marks[column]


def _joined(cells: Sequence[Cell]) -> str:
    return "".join([cell for cell in cells if isinstance(cell, str)])


def is_censored(cell: Cell) -> bool:
    return isinstance(cell, str) and _side(cell) != 0


def without_signs(cells: Sequence[Cell]) -> tuple[list[Cell], Ints]:
    """The cells' limits, empty for a word, and their sides: -1 below, 1 above and 0 measured."""
    numbers, sides = list(cells), np.zeros(len(cells), dtype=np.int64)
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and cell[:1] not in "0123456789-" and (side := _side(cell)):
            bound = _BOUND.fullmatch(cell)
            numbers[row], sides[row] = bound[2] if bound and readings(bound[2]) else "", side
    return numbers, sides


def with_limits(
    cells: Sequence[Cell], values: Floats, sides: Ints, limits: Sequence[float]
) -> Floats:
    """The values, with the output's `limit` in the cells that have a word for it."""
    words = np.flatnonzero((sides != 0) & np.isnan(values))
    if not len(words):
        return values
    if not limits:
        raise CellError(
            f"{quoted(cells[words[0]])} is not a number; if it marks a measurement beyond a limit, "
            "give the output its `limit`, or write the cell as in <0.1",
            int(words[0]),
        )
    if len(limits) == 1 and len(opposed := words[sides[words] != sides[words[0]]]):
        raise CellError(
            f"{quoted(cells[words[0]])} and {quoted(cells[opposed[0]])} have different limits; "
            "write `limit: [lower, upper]`",
            int(opposed[0]),
        )
    values = values.copy()
    values[words] = np.where(sides[words] < 0, limits[0], limits[-1])
    return values


def _side(cell: str) -> int:
    if (bound := _BOUND.fullmatch(cell)) and readings(bound[2]):
        return -1 if bound[1] in "<≤＜" else 1
    return -1 if _BELOW.fullmatch(cell) else 1 if _ABOVE.fullmatch(cell) else 0
