"""Vector functions with their sparse first and second derivatives, compiled when first needed."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled
from kktcov.study import Expr

# A system's maps come in this order, with one for each jump from JUMPS on.
RATES, TRIGGERS, READINGS, JUMPS = range(4)
# Optimising more results than this takes longer than it saves: the time grows as their square, and
# a large model's step goes on its factorisation. Second derivatives are too seldom needed for it.
_MOST_OPTIMISED = 150


class Derivative(NamedTuple):
    """`entries` has a row for each nonzero: its row of the map, and then its variables.

    Of a pair of second derivatives only the one with the later variable first is listed.
    """

    function: Compiled
    entries: Ints


class Map:
    """A vector function, which is differentiated in those `arguments` that are `varying`."""

    def __init__(self, rows: Sequence[Expr], arguments: Sequence[Expr], varying: set[Expr]) -> None:
        self.rows, self._arguments = [symengine.sympify(row) for row in rows], list(arguments)
        self._position = {symbol: k for k, symbol in enumerate(arguments) if symbol in varying}

    @functools.cached_property
    def values(self) -> Compiled:
        return Compiled(self.rows, self._arguments, plain=len(self.rows) > _MOST_OPTIMISED)

    @functools.cached_property
    def first(self) -> Derivative:
        return self._compile(self._slopes, 2)

    @functools.cached_property
    def second(self) -> Derivative:
        return self._compile(self._differentiate(self._slopes), 3)

    def jacobians(self, points: Floats, width: int) -> Floats:
        """Return the dense Jacobian in the first `width` arguments, at each row of `points`."""
        dense = np.zeros((len(points), len(self.rows), width))
        rows, columns = self.first.entries.T
        dense[:, rows, columns] = self.first.function(points)
        return dense

    @functools.cached_property
    def _slopes(self) -> dict[tuple[int, ...], Expr]:
        return self._differentiate({(k,): row for k, row in enumerate(self.rows)})

    def _differentiate(self, entries: dict[tuple[int, ...], Expr]) -> dict[tuple[int, ...], Expr]:
        found = {}
        for key, expression in entries.items():
            present = (self._position.get(symbol) for symbol in expression.free_symbols)
            for k in sorted(k for k in present if k is not None and (len(key) == 1 or k <= key[1])):
                slope = expression.diff(self._arguments[k])
                if not _is_zero(slope):
                    found[*key, k] = slope
        return found

    def _compile(self, entries: dict[tuple[int, ...], Expr], length: int) -> Derivative:
        keys = np.array(list(entries), dtype=np.int64).reshape(-1, length)
        plain = length > 2 or len(entries) > _MOST_OPTIMISED
        return Derivative(Compiled(list(entries.values()), self._arguments, plain), keys)


def _is_zero(expression: Expr) -> bool:
    if isinstance(expression, symengine.Piecewise):
        return all(map(_is_zero, expression.args[::2]))
    return bool(expression.is_Number and expression.is_zero)


class Table(NamedTuple):
    """One order of derivative of several maps, as the arrays that kernels take.

    Rows are counted through all the maps. Those of map m begin at `first_row[m]`, and the entries
    of row r at `pointers[r]`. An entry's `variables` are two, which a first derivative repeats.
    """

    handles: Ints
    first_row: Ints
    pointers: Ints
    variables: Ints
    longest: int

    @classmethod
    def of(cls, maps: Sequence[Map], derivatives: Sequence[Derivative]) -> "Table":
        first_row = np.cumsum([0, *(len(function.rows) for function in maps)])
        pairs = zip(first_row, derivatives, strict=False)
        rows = np.concatenate([first + part.entries[:, 0] for first, part in pairs])
        return cls(
            np.array([part.function.handle for part in derivatives]),
            first_row,
            np.searchsorted(rows, np.arange(first_row[-1] + 1)).astype(np.uint64),
            np.vstack([part.entries[:, [1, -1]] for part in derivatives]).astype(np.uint64, "C"),
            max(len(part.entries) for part in derivatives) + 1,
        )
