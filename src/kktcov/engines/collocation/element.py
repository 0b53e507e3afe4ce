"""A local cost and local constraints, differentiated and compiled once, and used in many places."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled
from kktcov.study import Expr
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.terms import MEASURED


@dataclass(frozen=True)
class Derivatives:
    """`function` maps [variables, data, multipliers] to [constraints, gradient, Jacobian, Hessian].

    The gradient is the cost's, and dense. `jacobian` and `hessian` hold the (row, column) of each
    of the other entries; the Hessian's are those of its lower triangle.
    """

    function: Compiled
    jacobian: Ints
    hessian: Ints


class Element:
    """Compiles each of its functions on first use.

    Parts of the expressions that depend on the data alone, such as cos(t), are taken out and become
    further data, which `extend` computes once. None holds `MEASURED`, so that a refit can swap it.
    """

    def __init__(
        self,
        variables: Sequence[Expr],
        data: Sequence[Expr],
        cost: Expr,
        constraints: Sequence[Expr] = (),
        fisher: FisherTerms | None = None,
    ) -> None:
        self.variables, self._given = list(variables), list(data)
        self._position = {symbol: index for index, symbol in enumerate(variables)}
        cost = symengine.sympify(cost)
        parts = _fixed_parts([cost, *constraints], {*variables, MEASURED})
        self._parts = {part: symengine.Symbol(f"<part {k}>") for k, part in enumerate(parts)}
        self.data = [*data, *self._parts.values()]
        self.cost = cost.xreplace(self._parts)
        self.constraints = [constraint.xreplace(self._parts) for constraint in constraints]
        self._fisher = [
            (symengine.sympify(weight).xreplace(self._parts), inner.xreplace(self._parts))
            for weight, inner in fisher or ()
        ]
        self._multipliers = [symengine.Symbol(f"<lambda {k}>") for k in range(len(constraints))]

    def extend(self, data: Floats) -> Floats:
        """The given data, one row per place, with the columns derived from them."""
        if not self._parts:
            return np.ascontiguousarray(data)
        return np.hstack([data, self.part_function(data)])

    @functools.cached_property
    def values(self) -> Compiled:
        """[variables, data] to [constraints, cost]."""
        return Compiled([*self.constraints, self.cost], self.variables + self.data)

    def derivatives(self, fisher: bool) -> Derivatives:
        """With the Lagrangian's Hessian, or the cost's expected one, which is never indefinite."""
        return self._expected if fisher else self._exact

    def gradient(self, expression: Expr) -> dict[int, Expr]:
        """The derivatives that are not zero, by the position of their variable."""
        present = sorted(self._position[s] for s in expression.free_symbols if s in self._position)
        slopes = ((index, expression.diff(self.variables[index])) for index in present)
        return {index: slope for index, slope in slopes if not slope.is_zero}

    @property
    def slopes(self) -> list[dict[int, Expr]]:
        """The `gradient` of the cost, and then of each constraint."""
        return [self._first[0], *self._first[1]]

    @functools.cached_property
    def part_function(self) -> Compiled:
        """The given data to the columns that `extend` adds."""
        return Compiled(list(self._parts), self._given)

    @functools.cached_property
    def _first(self) -> tuple[dict[int, Expr], list[dict[int, Expr]]]:
        return self.gradient(self.cost), [self.gradient(c) for c in self.constraints]

    @functools.cached_property
    def _exact(self) -> Derivatives:
        cost, constraints = self._first
        slopes = {index: [slope] for index, slope in cost.items()}
        for multiplier, row in zip(self._multipliers, constraints, strict=True):
            for index, slope in row.items():
                slopes.setdefault(index, []).append(multiplier * slope)
        return self._compile(
            (row, column, curvature)
            for row, terms in slopes.items()
            for column, curvature in self.gradient(symengine.Add(*terms)).items()
        )

    @functools.cached_property
    def _expected(self) -> Derivatives:
        gradients = [(weight, self.gradient(inner)) for weight, inner in self._fisher]
        return self._compile(
            (row, column, weight * gradient[row] * gradient[column])
            for weight, gradient in gradients
            for row in gradient
            for column in gradient
        )

    def _compile(self, curvatures: Iterator[tuple[int, int, Expr]]) -> Derivatives:
        cost, constraints = self._first
        hessian: dict[tuple[int, int], Expr] = {}
        for row, column, term in curvatures:
            if column <= row:
                hessian[row, column] = hessian.get((row, column), 0) + term
        jacobian = {(r, c): s for r, row in enumerate(constraints) for c, s in row.items()}
        gradient = [cost.get(index, 0) for index in range(len(self.variables))]
        function = Compiled(
            [*self.constraints, *gradient, *jacobian.values(), *hessian.values()],
            self.variables + self.data + self._multipliers,
        )
        return Derivatives(function, _pattern(jacobian), _pattern(hessian))


def _pattern(entries: dict[tuple[int, int], Expr]) -> Ints:
    return np.array(list(entries), dtype=np.int64).reshape(-1, 2)


def _fixed_parts(expressions: list[Expr], variables: set[Expr]) -> list[Expr]:
    """The largest function calls and powers that hold data and no variable, in a stable order."""
    found: list[Expr] = []
    seen: set[Expr] = set()
    pending = list(expressions)
    while pending:
        node = pending.pop()
        if node in seen or not node.args:
            continue
        seen.add(node)
        costly = isinstance(node, symengine.Function | symengine.Pow | symengine.Piecewise)
        symbols = node.free_symbols
        if costly and symbols and variables.isdisjoint(symbols):
            found.append(node)
        else:
            pending.extend(node.args)
    return sorted(found, key=str)


@dataclass(frozen=True)
class Block:
    """An element in all its places: per place, the indices of its variables in z, and its data."""

    element: Element
    index: Ints
    data: Floats

    @property
    def n_constraints(self) -> int:
        return len(self.index) * len(self.element.constraints)

    def values(self, z: Floats) -> tuple[Floats, Floats]:
        """The cost at each place, and all the constraints."""
        values = self.element.values(np.hstack([z[self.index], self.data]))
        return values[:, -1], values[:, :-1].ravel()

    def derivatives(
        self, z: Floats, multipliers: Floats, fisher: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Per place: the gradient, and the entries of the Jacobian and of the Hessian."""
        local = self.element.derivatives(fisher)
        n_constraints = len(self.element.constraints)
        multipliers = multipliers.reshape(len(self.index), n_constraints)
        values = local.function(np.hstack([z[self.index], self.data, multipliers]))
        first = n_constraints + self.index.shape[1]
        second = first + len(local.jacobian)
        return values[:, n_constraints:first], values[:, first:second], values[:, second:]
