"""A problem's tab-separated tables: rows that know their place, and results in their layout."""

import csv
import io
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.readers.files import read_text
from kktcov.readers.spelling import quoted, suggestion
from kktcov.study import limits

# These are what pandas, R and spreadsheets write for a missing value.
_MISSING = {"nan", "NaN", "NAN", "NA", "N/A", "#N/A", "<NA>"}
_IDENTIFIER = re.compile(r"[a-zA-Z_]\w*", re.ASCII)


@dataclass(frozen=True)
class TsvRow:
    cells: dict[str, str]
    file: Path | str
    line: int

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, self.line)

    def text(self, column: str) -> str:
        """A cell's text, which is empty where the cell or the column is missing."""
        text = self.cells.get(column, "")
        return "" if text in _MISSING else text

    def identifier(self, column: str) -> str:
        if not _IDENTIFIER.fullmatch(text := self.cells.get(column, "")):
            raise self.error(
                f"{column} must be made of letters, digits and underscores, and cannot start "
                f"with a digit; found {quoted(text)}"
            )
        return text

    def number(self, column: str, default: float | None = None) -> float:
        if not (text := self.text(column)):
            if default is None:
                raise self.error(f"{column} is missing")
            return default
        if (value := as_number(text)) is None:
            raise self.error(f"{column} must be a number, but is {quoted(text)}")
        return value

    def choice(self, column: str, options: Collection[str], default: str) -> str:
        if (word := self.text(column) or default) not in options:
            hint = suggestion(word, options, "choices")
            raise self.error(f"the {column} {quoted(word)} is not supported{hint}")
        return word

    def reference(self, column: str, known: Collection[str], table: str) -> str:
        if (name := self.cells.get(column, "")) not in known:
            hint = suggestion(name, known, "IDs there")
            raise self.error(f"the {column} {quoted(name)} is not in the {table} table{hint}")
        return name

    def refuse(self, columns: Iterable[str], version: int) -> None:
        """Refuse the other version's columns, which would otherwise pass as annotations."""
        for column in columns:
            if self.text(column) not in ("", "lin"):
                raise self.error(f"the column {column} has no meaning in PEtab version {version}")


def as_number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return None if math.isnan(value) else value


def read_table(files: Iterable[Path], required: Collection[str]) -> list[TsvRow]:
    return [row for file in files for row in parse_table(read_text(file), file, required)]


def parse_table(text: str, file: Path | str, required: Collection[str]) -> Iterator[TsvRow]:
    lines = _lines(text, file)
    number, header = next(lines, (1, []))
    for column in required:
        if column not in header:
            hint = suggestion(column, header, "columns") if len(header) > 1 else ""
            hint = hint or "; a PEtab table's columns are separated by tabs"
            raise InputError(f"the column {quoted(column)} is missing{hint}", file, number)
    for position, column in enumerate(header):
        if column and column in header[:position]:
            raise InputError(f"the column {quoted(column)} is given twice", file, number)
    for count, (number, cells) in enumerate(lines):
        if count >= limits.ROWS:
            raise InputError(f"the table is over the limit of {limits.ROWS:,} rows", file)
        if any(cells[len(header) :]):
            raise InputError("this row has more cells than the header", file, number)
        cells += [""] * (len(header) - len(cells))
        yield TsvRow({k: cell for k, cell in zip(header, cells, strict=False) if k}, file, number)


def by_identifier(rows: Iterable[TsvRow], column: str) -> dict[str, TsvRow]:
    found: dict[str, TsvRow] = {}
    for row in rows:
        if (name := row.identifier(column)) in found:
            raise row.error(f"{quoted(name)} is given twice, first on line {found[name].line}")
        found[name] = row
    return found


def _lines(text: str, file: Path | str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter="\t")
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error as error:
        raise InputError(f"the table cannot be read: {error}", file, reader.line_num) from None


@dataclass(frozen=True)
class PetabTables:
    """`places` has the experiment, the output and the row of each measurement."""

    parameters: Sequence[TsvRow]
    measurements: Sequence[TsvRow]
    places: Sequence[tuple[int, str, int]]
    digests: Mapping[str, Mapping[str, float]]

    def write(
        self, folder: Path, estimates: Mapping[str, float], fitted: Callable[[int, str], Floats]
    ) -> None:
        updated = (
            row.cells | {"nominalValue": _within_bounds(estimates[name], row)}
            if (name := row.cells["parameterId"]) in estimates
            else row.cells
            for row in self.parameters
        )
        _write(folder / "parameters.tsv", updated)
        self._write_rows(folder / "simulations.tsv", "simulation", fitted)

    def write_measurements(self, folder: Path, measured: Callable[[int, str], Floats]) -> None:
        self._write_rows(folder / "measurements.tsv", "measurement", measured)

    def _write_rows(self, file: Path, column: str, values: Callable[[int, str], Floats]) -> None:
        series = {key: values(*key) for key in dict.fromkeys(place[:2] for place in self.places)}

        def cells(row: TsvRow, value: float) -> dict[str, str]:
            kept = (key for key in row.cells if key != "simulation")
            renamed = {column if key == "measurement" else key: row.cells[key] for key in kept}
            return renamed | {column: repr(value)}

        numbers = (
            float(series[experiment, output][row]) for experiment, output, row in self.places
        )
        _write(file, map(cells, self.measurements, numbers))


def _within_bounds(value: float, row: TsvRow) -> str:
    """A bound does not survive the way through its logarithm to the last digit."""
    ends = (row.number("lowerBound"), row.number("upperBound"))
    return repr(next((end for end in ends if abs(value - end) <= 1e-13 * abs(value)), float(value)))


def _write(file: Path, rows: Iterable[Mapping[str, str]]) -> None:
    rows = list(rows)
    columns = list(dict.fromkeys(column for row in rows for column in row)) or ["parameterId"]
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, columns, delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
