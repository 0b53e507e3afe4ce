"""Look-up tables, as piecewise polynomials of their argument."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.readers import terms
from kktcov.readers.entry import Entry, Sections
from kktcov.readers.listing import source_of
from kktcov.readers.spelling import listed
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import decimal_mark
from kktcov.readers.tables.source import Source
from kktcov.readers.tables.table import no_column, open_table
from kktcov.readers.terms import SizedExpr
from kktcov.study import ZERO, Expr, limits
from kktcov.study.records import LookUp
from kktcov.study.staircases import staircase

_KEYS = ("x", "y", "interpolation", "file", "sheet")


@dataclass(frozen=True)
class WrittenTable:
    """A table as written, in the order of `x`. An entry among `y` is an expression."""

    x: Floats
    y: list[float | Entry]
    interpolation: str


class Interpolant:
    """A table as a function. Each piece is a polynomial in the distance from its left end.

    It is linear in y: the table of the numbers, plus one for each expression among them.
    """

    def __init__(self, table: LookUp) -> None:
        self._x, self._jumps = np.array(table.x), table.interpolation == "previous"
        self._factors = [symengine.S.One, *dict.fromkeys(y for y in table.y if y.free_symbols)]
        basis = np.zeros((len(table.y), len(self._factors)))
        for k, y in enumerate(table.y):
            column = self._factors.index(y) if y.free_symbols else 0
            basis[k, column] = 1.0 if column else float(y)
        inside = _PIECES[table.interpolation if len(basis) > 1 else "previous"](self._x, basis)
        self._pieces = np.pad(inside, ((0, 0), (1, 1), (0, 0)))
        self._pieces[0, [0, -1]] = basis[[0, -1]]

    def __call__(self, argument: SizedExpr) -> SizedExpr:
        return terms.apply("a table's value", self._at, [argument], copies=2 * len(self._pieces))

    def _at(self, where: Expr) -> Expr:
        def stairs(values: Floats) -> Expr:
            if (values == values[0]).all():
                return terms.number(values[0]).expr
            return staircase(where, self._x, values, self._jumps)

        distance, value = where - stairs(np.append(self._x[0], self._x)), ZERO
        for power in self._pieces[::-1]:
            parts = zip(self._factors, power.T, strict=True)
            value = symengine.Add(*(y * stairs(own) for y, own in parts), distance * value)
        return value


def read_lookup(entry: Entry, study: Sections, notes: list[str]) -> WrittenTable:
    fields = entry.fields(_KEYS)
    y: Sequence[float | Entry]
    if "file" in fields:
        sheet = fields["sheet"].text() if "sheet" in fields else None
        source = source_of(fields["file"], sheet, study)
        names = [fields[key].text("a column's name") if key in fields else None for key in "xy"]
        x, values = _read_points(source, names, decimal_mark(study.get("decimal")), notes)
        y = values.tolist()
    else:
        fields = entry.fields(("interpolation",), required=("x", "y"))
        x, y = np.array([item.number() for item in fields["x"].items()]), fields["y"].items()
        if len(x) != len(y) or not y:
            raise entry.error(f"x has {len(x)} values and y has {len(y)}; each point needs both")
    if len(x) > limits.TABLE_POINTS:
        raise entry.error(f"the table is over the limit of {limits.TABLE_POINTS:,} points")
    order = np.argsort(x)
    if len(twice := x[order][1:][np.diff(x[order]) == 0]):
        raise entry.error(f"x has the value {twice[0]:g} twice")
    kind = fields["interpolation"].choice(_PIECES) if "interpolation" in fields else "linear"
    return WrittenTable(x[order], [y[k] for k in order], kind)


def _steps(x: Floats, y: Floats) -> Floats:
    """Like its kin, it returns coefficients by power, piece and column of y."""
    return y[None, :-1]


def _lines(x: Floats, y: Floats) -> Floats:
    return np.array([y[:-1], np.diff(y, axis=0) / np.diff(x)[:, None]])


def _cubics(x: Floats, y: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    return CubicSpline(x, y, bc_type="natural").c[::-1]


_PIECES = {"linear": _lines, "previous": _steps, "spline": _cubics}


def _read_points(
    source: Source, names: Sequence[str | None], decimal: str | None, notes: list[str]
) -> tuple[Floats, Floats]:
    """Read x and y from the columns so named. A file of two columns needs no names."""
    remarks: list[str] = []
    header = open_table(source, [name for name in names if name], remarks)
    for name in names:
        if name and name not in header.matches:
            raise no_column(header, name)
    taken = [found[0] for found in header.matches.values()]
    free = [k for k, name in enumerate(header.names) if name and k not in taken]
    if None in names and len(free) != names.count(None):
        raise header.error(
            f"the columns are {listed(header.names)}; name the table's two with `x` and `y`"
        )
    positions = [header.matches[name][0] if name else free.pop(0) for name in names]
    body = Body(header, positions, remarks)
    numbers, columns = body.numbers(positions, decimal), []
    for position in positions:
        columns.append(body.read(numbers, position))
        if len(gaps := np.flatnonzero(np.isnan(columns[-1]))):
            raise body.error("a look-up table cannot have a missing value", position, int(gaps[0]))
    notes += [f"{source.label}: {remark}" for remark in remarks]
    return columns[0], columns[1]
