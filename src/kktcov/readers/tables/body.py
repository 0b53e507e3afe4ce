"""The rows of data under a header, without units, totals and comments."""

import contextlib
import re
from collections.abc import Collection, Iterator, Sequence

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.tables.cells import (
    Cell,
    CellError,
    NumberReader,
    is_censored,
    is_missing,
    looks_like_value,
    readings,
)
from kktcov.readers.tables.grid import SPACES, Row, is_rule
from kktcov.readers.tables.header import Header, is_time_unit, unit_in
from kktcov.readers.tables.source import too_many_rows
from kktcov.readers.tables.table import is_struck_out
from kktcov.readers.tables.times import is_clock, is_moment
from kktcov.readers.tables.totals import summary_rows, summed_replicates
from kktcov.study import limits
from kktcov.study.columns import Conventions

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max)\b", re.I
)
_MOST_UNIT_ROWS = 3


class Body:
    """The data rows' `lines`, and their `cells` in each of `columns`, of which the first is time.

    Where the rows are `counted` to give the time, an empty one has its place. `skipped` is the
    number of rows that were commented out, sum up others, or stood below the data. `group` is the
    column that names the experiments. `struck` are the rows that were commented out. `marks` are
    the decimal marks of the numbers that have been read.
    """

    def __init__(
        self,
        header: Header,
        columns: Sequence[int],
        notes: list[str],
        counted: bool = False,
        group: int | None = None,
    ) -> None:
        self.source, self.header, self._notes = header.source, header, notes
        self.skipped, self._group = 0, group
        self._unit_row: list[Cell] = []
        self.struck: list[Row] = []
        self.marks: set[str] = set()
        self._fitted: Conventions | None = Conventions()
        rows = self._counted_rows(columns) if counted else self._timed_rows(columns)
        if not rows:
            raise header.error("there are no rows of data below the header")
        if len(rows) > limits.ROWS:
            raise too_many_rows(self.source.data)
        # A name that is merged over two rows is not its own unit.
        pairs = zip(columns, self._unit_row, strict=False)
        below = {k: cell for k, cell in pairs if cell != header.names[k]}
        self.units = {k: unit_in(header.names[k], below.get(k, "")) for k in columns}
        self.lines = [row.line for row in rows]
        self.cells = {column: [row.cells[k] for row in rows] for k, column in enumerate(columns)}

    def numbers(self, columns: Collection[int], decimal: str | None) -> NumberReader:
        cells = {column: self.cells[column] for column in columns}
        return NumberReader(cells, decimal, self.header.grid.delimiter, self._notes, self._fitted)

    def error(self, cause: str, column: int, row: int) -> InputError:
        """What is wrong with one cell, with its place."""
        name, cell = self.header.names[column], self.cells[column][row]
        cause = f"column {quoted(name) if name else column + 1}: {cause}"
        if cell == name and name:
            cause = "the header appears again; give each table its own file and experiment"
        elif str(cell).startswith("="):
            cause += ". A formula has a value only once a spreadsheet program has saved it"
            if self.header.grid.sheet:
                from openpyxl.utils import get_column_letter

                cause += f"; this is the cell {get_column_letter(column + 1)}{self.lines[row]}"
        return self.source.error(cause, self.lines[row])

    @contextlib.contextmanager
    def reading(self, column: int, rows: Sequence[int] | None = None) -> Iterator[None]:
        """Gives a cell's error its place. Its row counts among `rows`, if they are given."""
        try:
            yield
        except CellError as error:
            row = error.row if rows is None else rows[error.row]
            raise self.error(str(error), column, row) from None

    def read(self, numbers: NumberReader, column: int) -> Floats:
        with self.reading(column):
            values = numbers.read(column)
        self.marks |= numbers.used
        return values

    def _rows(self, columns: Sequence[int], counted: bool) -> Iterator[tuple[Row, list[Cell]]]:
        """Each row that is no comment, with its cells in the columns."""
        header, short, struck = self.header, [], []
        for row in header.later_rows():
            if row.is_comment:
                if is_struck_out(header, row):
                    struck.append(row.line)
                    self.struck.append(row)
                continue
            cells = row.cells
            if header.grid.delimiter and (len(cells) != len(header.names) or not header.names[-1]):
                cells = _fitted(header, row)
                is_cut = self._group == len(header.names) - 1 < len(cells) - 1
                if is_cut and header.grid.delimiter == SPACES and looks_like_value(cells[0]):
                    cause = "between spaces, a label of several words needs double quotes"
                    raise self.source.error(cause, row.line)
                if len(cells) <= max(columns) and cells and looks_like_value(cells[0]):
                    short.append(row.line)
            yield row, [cells[column] if column < len(cells) else "" for column in columns]
        if struck and counted:
            raise self.source.error(
                "the rows are counted to give the time, so it is not clear whether this one, which "
                "is commented out, has its place; write NA in its cells, or delete it",
                struck[0],
            )
        self.skipped += len(struck)
        if short:
            self._notes.append(
                f"Rows with fewer cells than the header (the first on line {short[0]}) "
                "are taken to lack their last values."
            )

    def _unsummed(self, columns: Sequence[int], counted: bool) -> list[tuple[Row, list[Cell]]]:
        found = list(self._rows(columns, counted))
        totals = summary_rows(
            [row for row, _ in found], None if counted else columns[0], self._group
        )
        self._refuse_statistics([row for row, _ in found if row.line not in totals], columns)
        if not totals:
            return found
        self.skipped += len(totals)
        line, label = min(totals.items())
        self._notes.append(
            f"Rows of totals are skipped: {len(totals)}, from line {line} ({quoted(label)})."
        )
        return [(row, cells) for row, cells in found if row.line not in totals]

    def _refuse_statistics(self, rows: list[Row], columns: Sequence[int]) -> None:
        """A column that is not read may show that some rows are the mean of others."""
        rows = [
            row for row in rows if _has(row, columns[0]) and looks_like_value(row.cells[columns[0]])
        ]
        for k, name in enumerate(self.header.names):
            if not name or k in columns:
                continue
            if labels := summed_replicates({row.cells[k] for row in rows if _has(row, k)}):
                tests = " and ".join(f'{name} != "{label}"' for label in labels)
                raise self.header.error(
                    f"the rows with {listed(labels)} under {quoted(name)} may be statistics of the "
                    f"others. Leave them out with `rows: {tests}`, or keep them with "
                    f'`rows: {name} != ""`'
                )

    def _timed_rows(self, columns: Sequence[int]) -> list[Row]:
        rows = [
            Row(row.line, cells)
            for row, cells in self._unsummed(columns, counted=False)
            if looks_like_value(cells[0]) or not all(map(_is_blank, cells))
        ]
        return self._without_margins(rows, counted=False) if self.source.is_file else rows

    def _counted_rows(self, columns: Sequence[int]) -> list[Row]:
        found = self._unsummed(columns, counted=True)
        if not self.source.is_file:
            return [Row(row.line, cells) for row, cells in found]
        width, rows, empty = len(self.header.names), [], {}
        for row, cells in found:
            if all(cell == "" for cell in row.cells):
                if width > 1 and len(row.cells) <= 1:
                    continue
                empty[row.line] = row.cells
            elif all(map(is_rule, row.cells)) and not all(map(is_missing, row.cells)):
                continue
            rows.append(Row(row.line, cells))
        if rows and all(cell in ("-", "–", "—") for cell in rows[0].cells):
            raise self.source.error(
                "the rows are counted to give the time, and these dashes may be units or missing "
                "values; delete the line, or write NA",
                rows[0].line,
            )
        rows = self._without_margins(rows, counted=True)
        while rows and rows[-1].line in empty:
            rows.pop()
        for line in (row.line for row in rows if row.line in empty):
            if not empty[line] and self.header.grid.delimiter:
                raise self.source.error(
                    "the rows are counted to give the time, so this blank line may be a missing "
                    "value; write NA for one, or delete the line",
                    line,
                )
        if gap := next((row.line for row in rows if row.line in empty), None):
            self._notes.append(f"Empty rows (the first on line {gap}) count as missing values.")
        return rows

    def _without_margins(self, rows: list[Row], counted: bool) -> list[Row]:
        """Leave out units above the data, and totals and remarks below."""

        def is_text(row: Row) -> bool:
            time, *others = row.cells
            if counted and (all(map(is_missing, row.cells)) or any(map(is_censored, row.cells))):
                return False
            numbers = (not isinstance(cell, str) or readings(cell) for cell in others)
            return not looks_like_value(time) and not any(numbers)

        first, end = 0, len(rows)
        while first < min(end, _MOST_UNIT_ROWS) and (
            is_text(rows[first]) or is_time_unit(rows[first].cells[0])
        ):
            self._notes.append(f"Line {rows[first].line} is skipped as a row of units.")
            if not self._unit_row or is_time_unit(rows[first].cells[0]):
                self._unit_row = rows[first].cells
            first += 1
        while end > first and (
            is_text(rows[end - 1]) or _SUMMARY.match(str(rows[end - 1].cells[0]))
        ):
            end -= 1
        if first < end < len(rows):
            label = quoted(rows[end].cells[0])
            self._notes.append(
                f"The text below the data is skipped, from line {rows[end].line} ({label})."
            )
            self.skipped += len(rows) - end
        # Where nothing is left, the cell that is no number says more than "no rows" would.
        return rows[first:end] or rows[1:]


def _has(row: Row, column: int) -> bool:
    return column < len(row.cells)


def _is_blank(cell: Cell) -> bool:
    return is_missing(cell) or is_rule(cell)


def _fitted(header: Header, row: Row) -> list[Cell]:
    """The cells of a text row that is not as wide as the header, if they can be placed."""
    cells, delimiter = [str(cell) for cell in row.cells], header.grid.delimiter
    width = header.width if delimiter == "," else len(header.names)
    if delimiter == SPACES and len(cells) > width:
        for k in range(len(cells) - 1):
            if is_clock(cells[k + 1]) and is_moment(cells[k]) and not is_clock(cells[k]):
                cells[k : k + 2] = [f"{cells[k]} {cells[k + 1]}"]
                break
    parts = re.split(r"[,;\s]+", cells[0].strip()) if len(cells) == 1 else []
    is_one = not parts or readings(cells[0]) or is_moment(cells[0])
    if not is_one and len(parts) >= width > 1 and all(is_missing(x) or readings(x) for x in parts):
        raise header.source.error("this row has another separator than the header", row.line)
    if not any(map(looks_like_value, cells[:2])):
        return list(cells)
    if any(readings(cell) for cell in cells[width:]):
        hint = "; with decimal commas, separate the cells by semicolons" * (delimiter == ",")
    elif delimiter == SPACES and 1 < len(cells) < width:
        hint = "; between spaces, write a missing value as NA"
    else:
        return list(cells)
    raise header.source.error(
        f"the row has {len(cells)} cells, but the header has {width}{hint}", row.line
    )
