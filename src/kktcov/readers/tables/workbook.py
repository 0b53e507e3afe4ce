"""The sheets of an xlsx workbook."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from kktcov.errors import InputError
from kktcov.readers.tables.cells import Cell
from kktcov.readers.tables.grid import CellRange, Grid, Row, as_cell, make_row
from kktcov.readers.tables.source import too_many_rows
from kktcov.study import limits

_EXCEL_ROWS = 2**20
# A library that writes formulas stores 0 for each, and asks the spreadsheet to calculate them.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")
_HIDDEN = re.compile(rb"""[<:]row(?=[^>]*\shidden=["'](?:1|true))[^>]*\sr=["'](\d+)""")


def workbook_grids(raw: bytes, path: Path) -> list[Grid]:
    """Visible sheets come first."""
    import openpyxl

    grids = []
    with _reading(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        has_formulas, is_stale = _inspect(archive, path)
        values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if has_formulas else None
        for sheet in sorted(values.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            # openpyxl gives these only for a sheet that it holds whole, at many times the cost.
            xml = archive.read(sheet._worksheet_path)
            merges = [openpyxl.utils.range_boundaries(ref.decode()) for ref in _MERGED.findall(xml)]
            hidden = frozenset(map(int, _HIDDEN.findall(xml) if b"hidden=" in xml else ()))
            rows = partial(_rows, sheet, written and written[sheet.title], is_stale, merges, path)
            grids.append(Grid(rows, None, sheet.title, tuple(merges), hidden))
    return grids


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, the XML parser or openpyxl
        raise InputError(
            f"the file cannot be read as an xlsx workbook ({error}); save it as xlsx or CSV", path
        ) from None


def _inspect(archive: zipfile.ZipFile, path: Path) -> tuple[bool, bool]:
    """Apply the limits before the slow parse. Has any cell a formula, and are they uncalculated?"""
    has_formulas = is_stale = False
    if sum(part.file_size for part in archive.infolist()) > limits.DATA_BYTES:
        limit = limits.DATA_BYTES // 10**6
        raise InputError(f"unpacked, the workbook is over the limit of {limit} MB", path)
    for name in archive.namelist():
        if "worksheets/" in name:
            xml = archive.read(name)
            if xml.count(b"row>") > limits.ROWS + limits.ROWS_ABOVE_HEADER:
                raise too_many_rows(path)
            has_formulas |= re.search(rb"[<:]f[ >]", xml) is not None
        elif name.endswith("workbook.xml"):
            is_stale = _UNCALCULATED.search(archive.read(name)) is not None
    return has_formulas, is_stale


class _MergedCells:
    """Gives each cell of a merged range the value of its first, row after row."""

    def __init__(self, merges: list[CellRange]) -> None:
        self._waiting = sorted(merges, key=lambda cells: -cells[1])
        self._open: list[tuple[CellRange, Cell]] = []

    def fill(self, number: int, values: list[Cell]) -> None:
        while self._waiting and self._waiting[-1][1] <= number:
            cells = self._waiting.pop()
            self._open.append((cells, values[cells[0] - 1] if cells[0] <= len(values) else ""))
        self._open = [(cells, value) for cells, value in self._open if cells[3] >= number]
        for (left, _, right, _), value in self._open:
            values += [""] * (right - len(values))
            values[left - 1 : right] = [value] * (right - left + 1)


def _rows(
    sheet: Any, written: Any, is_stale: bool, merges: list[CellRange], path: Path
) -> Iterator[Row]:
    merged = _MergedCells(merges)
    sheet.reset_dimensions()  # some programs state them wrongly
    formulas: Iterator[Any] = itertools.repeat(())
    if written:
        written.reset_dimensions()
        formulas = written.iter_rows(values_only=True)
    numbered = zip(range(1, _EXCEL_ROWS + 1), sheet.iter_rows(), formulas, strict=False)
    while True:
        with _reading(path):
            batch = list(itertools.islice(numbered, 100))
        if not batch:
            return
        for number, cells, sources in batch:
            values = [as_cell(cell.value) for cell in cells]
            for position, source in enumerate(sources):
                # A formula that was never calculated must not pass for an empty cell, or for zero.
                cell = cells[position]
                is_unset = cell.value is None and cell.data_type == "n"
                if source and source != cell.value and (is_unset or (is_stale and _is_zero(cell))):
                    values[position] = source if isinstance(source, str) else "=..."
            merged.fill(number, values)
            yield make_row(number, values)


def _is_zero(cell: Any) -> bool:
    """In a cell that is formatted as a date, zero reads as midnight."""
    return cell.value in (0, datetime.time(0), datetime.timedelta(0))
