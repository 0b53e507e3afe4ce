"""A data file or DataFrame, and its header."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kktcov.errors import InputError
from kktcov.readers.files import decode, read_bytes
from kktcov.readers.spelling import listed, nearest, quoted, suggestion
from kktcov.readers.tables.delimited import text_grids
from kktcov.readers.tables.frame import FRAME, frame_grid
from kktcov.readers.tables.grid import Grid
from kktcov.readers.tables.header import Header, find_header
from kktcov.readers.tables.workbook import workbook_grids
from kktcov.study import limits


@dataclass(frozen=True)
class Source:
    """Where a table comes from: a path, or a DataFrame."""

    data: Any
    sheet: str | None = None
    encoding: str | None = None

    @property
    def is_file(self) -> bool:
        return isinstance(self.data, Path)

    @property
    def label(self) -> str:
        if not self.is_file:
            return FRAME
        return f"{self.data.name}, sheet {quoted(self.sheet)}" if self.sheet else self.data.name

    def error(self, cause: str, line: int | None = None) -> InputError:
        if self.is_file:
            sheet = f" (sheet {quoted(self.sheet)})" if self.sheet else ""
            return InputError(cause + sheet, self.data, line)
        return InputError(cause, FRAME if line is None or line < 0 else f"{FRAME}, row {line}")


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def open_table(source: Source, wanted: Collection[str], notes: list[str]) -> Header:
    """The header of the sheet, or under the delimiter, that has most of the wanted columns."""
    headers, failure = [], None
    for grid in _grids(source):
        try:
            if header := find_header(grid, wanted):
                headers.append(header)
        except InputError as error:
            failure = failure or error  # perhaps only because this is the wrong delimiter
    best = max(headers, key=lambda header: header.merit, default=None)
    if failure and (best is None or len(best.matches) < len(wanted)):
        raise failure
    if best is None:
        cause = f"no header row names the columns; expected {listed(wanted) or 'time'}"
        raise source.error(cause + _encoding_hint(source, wanted))
    if best.grid.sheet and best.matches:
        others = [h.grid.sheet or "" for h in headers if h.merit == best.merit]
        if len(others) > 1:
            notes.append(
                f"The sheets {listed(others)} all have the columns; "
                f"{quoted(best.grid.sheet)} is read. Choose another with `sheet`."
            )
    return best


def _grids(source: Source) -> list[Grid]:
    if not source.is_file:
        return [frame_grid(source.data)]
    path = source.data
    raw = read_bytes(path, limits.DATA_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an xls or a protected workbook; save it as xlsx or CSV", path)
    if not raw.startswith(b"PK\x03\x04"):
        return text_grids(decode(raw, path, source.encoding), path)
    sheets = {grid.sheet or "": grid for grid in workbook_grids(raw, path)}
    if source.sheet and source.sheet not in sheets:
        hint = suggestion(source.sheet, sheets, "sheets")
        raise InputError(f"there is no sheet {quoted(source.sheet)}{hint}", path)
    return [sheets[source.sheet]] if source.sheet else list(sheets.values())


def no_column(source: Source, header: Header, name: str) -> InputError:
    taken = {found[0] for found in header.matches.values()}
    names = [other for other in header.names if other]
    free = [other for k, other in enumerate(header.names) if other and k not in taken]
    hint = f"; did you mean {quoted(near)}?" if (near := nearest(name, free)) else ""
    hint += "" if header.grid.sheet else _encoding_hint(source, [name, *free])
    return source.error(
        f"there is no column {quoted(name)} among {listed(names)}{hint}", header.row.line
    )


def _encoding_hint(source: Source, names: Collection[str]) -> str:
    """Only letters beyond ASCII can be misread."""
    if not source.is_file or all(map(str.isascii, names)):
        return ""
    return " (if letters are misread, state the file's `encoding`, as in `encoding: cp1251`)"


def with_row_names(header: Header) -> Header:
    """R's `write.table` numbers the rows in a first column that the header leaves out."""
    if header.grid.delimiter in (None, ",") or header.regularity > 0:
        return header
    rows = (row for row in header.grid.rows() if row.line > header.row.line and any(row.cells))
    for number, row in enumerate(rows, 1):
        if len(row.cells) != len(header.names) + 1 or row.cells[0] != str(number):
            return header
    matches = {name: [k + 1 for k in found] for name, found in header.matches.items()}
    return replace(header, names=["", *header.names], matches=matches)
