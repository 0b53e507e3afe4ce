"""A result as PEtab's own tables, in the layout of the problem's."""

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kktcov.arrays import Floats
from kktcov.readers.petab.tables import TsvRow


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
