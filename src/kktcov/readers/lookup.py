"""Look-up tables, as piecewise polynomials of their argument."""

import math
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
from kktcov.study import Expr, limits
from kktcov.study.records import LookUp

_KEYS = ("x", "y", "interpolation", "file", "sheet")
# Only one piece is evaluated, so this many points count as one operation towards the limits.
_POINTS_PER_OPERATION = 10


@dataclass(frozen=True)
class WrittenTable:
    """A table as written, in the order of `x`. An entry among `y` is an expression."""

    x: Floats
    y: list[float | Entry]
    interpolation: str


class Interpolant:
    """A table as a function. Each piece is a polynomial in the distance from its left end."""

    def __init__(self, table: LookUp) -> None:
        self._x, y = table.x, table.y
        inside = _PIECES[table.interpolation](np.array(table.x), y) if len(y) > 1 else []
        self._pieces = [(y[0],), *inside, (y[-1],)]

    def __call__(self, argument: SizedExpr) -> SizedExpr:
        return terms.apply(
            "a table's value",
            lambda where: self._among(where, 0, len(self._pieces)),
            [argument],
            copies=math.ceil(len(self._x) / _POINTS_PER_OPERATION),
        )

    def _among(self, where: Expr, first: int, end: int) -> Expr:
        """Bisection keeps the expression shallow, however many points there are."""
        if end - first == 1:
            *lower, value = self._pieces[first]
            for coefficient in reversed(lower):
                value = coefficient + (where - self._x[first - 1]) * value
            return value
        middle = (first + end) // 2
        return symengine.Piecewise(
            (self._among(where, middle, end), symengine.Le(self._x[middle - 1], where)),
            (self._among(where, first, middle), True),
        )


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


def _steps(x: Floats, y: Sequence[Expr]) -> list[tuple[Expr, ...]]:
    return [(value,) for value in y[:-1]]


def _lines(x: Floats, y: Sequence[Expr]) -> list[tuple[Expr, ...]]:
    return [(y[k], (y[k + 1] - y[k]) / h) for k, h in enumerate(np.diff(x).tolist())]


def _cubics(x: Floats, y: Sequence[Expr]) -> list[tuple[Expr, ...]]:
    """The natural spline is linear in y: that of the numbers, plus one for each expression."""
    from scipy.interpolate import CubicSpline

    free = [k for k, value in enumerate(y) if value.free_symbols]
    basis = np.zeros((len(y), 1 + len(free)))
    basis[:, 0] = [0.0 if value.free_symbols else float(value) for value in y]
    basis[free, 1 + np.arange(len(free))] = 1
    factors = [symengine.Integer(1), *(y[k] for k in free)]
    return [
        tuple(
            symengine.Add(*(w * factor for w, factor in zip(power, factors, strict=True) if w))
            for power in piece
        )
        for piece in CubicSpline(x, basis, bc_type="natural").c[::-1].transpose(1, 0, 2).tolist()
    ]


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
