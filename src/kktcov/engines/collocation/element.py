"""A local cost and local constraints, differentiated and compiled once, and used in many places."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled
from kktcov.study import Expr
from kktcov.study.likelihoods.terms import MEASURED
from kktcov.study.terms import Matrix, Terms

# It holds the derivatives that are not zero, by the position of their variable.
Gradient = dict[int, Expr]


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`function` maps [variables, data, multipliers] to [constraints, gradient, Jacobian, Hessian].

    The gradient is the cost's, and dense. `jacobian` and `hessian` hold the (row, column) of each
    of the other entries; the Hessian's are those of its lower triangle.
    """

    function: Compiled
    jacobian: Ints
    hessian: Ints


class Element:
    """A cost and constraints, whose functions are each compiled on first use.

    The cost is `plain_cost` plus that of the `terms`. These come with their derivatives in the keys
    of `inner`, and the chain rule takes them on to the variables.

    Parts of the expressions that depend on the data alone, such as cos(t), are taken out and become
    further data, which `extend` computes once. None holds `MEASURED`, so that a refit can swap it.
    """

    def __init__(
        self,
        variables: Sequence[Expr],
        data: Sequence[Expr],
        terms: Terms,
        inner: dict[Expr, Expr],
        constraints: Sequence[Expr] = (),
        plain_cost: Expr = symengine.S.Zero,
    ) -> None:
        self.variables, self._given = list(variables), list(data)
        self._position = {symbol: index for index, symbol in enumerate(variables)}
        self._terms, self._inner = terms, inner
        cost = plain_cost + terms.cost.xreplace(inner)
        parts = _fixed_parts([cost, *constraints], {*variables, MEASURED})
        self._parts = {part: symengine.Symbol(f"<part {k}>") for k, part in enumerate(parts)}
        self.data = [*data, *self._parts.values()]
        self.cost = cost.xreplace(self._parts)
        self.constraints = [constraint.xreplace(self._parts) for constraint in constraints]
        self.multipliers = [symengine.Symbol(f"<lambda {k}>") for k in range(len(constraints))]
        self._plain_slopes = self.gradient(plain_cost.xreplace(self._parts))
        self._inner_slopes = [self.gradient(self._filled(symbol)) for symbol in inner]
        self._derivatives: dict[bool, Derivatives] = {}

    def extend(self, data: Floats) -> Floats:
        """Append the derived columns to the given data, which have a row for each place."""
        if not self._parts:
            return np.ascontiguousarray(data)
        return np.hstack([data, self.part_function(data)])

    @functools.cached_property
    def values(self) -> Compiled:
        """This maps [variables, data] to [constraints, cost]."""
        return Compiled([*self.constraints, self.cost], self.variables + self.data)

    @functools.cached_property
    def part_function(self) -> Compiled:
        """This maps the given data to the columns that `extend` adds."""
        return Compiled(list(self._parts), self._given)

    def derivatives(self, fisher: bool) -> Derivatives:
        """The Hessian is the Lagrangian's, or with `fisher` the cost's expected one."""
        if fisher not in self._derivatives:
            curvatures = self._products(self._terms.information) if fisher else self._curvatures()
            self._derivatives[fisher] = self._compile(curvatures)
        return self._derivatives[fisher]

    def gradient(self, expression: Expr) -> Gradient:
        present = sorted(self._position[s] for s in expression.free_symbols if s in self._position)
        slopes = ((index, expression.diff(self.variables[index])) for index in present)
        return {index: slope for index, slope in slopes if not slope.is_zero}

    @functools.cached_property
    def slopes(self) -> list[Gradient]:
        """These are the gradients of the cost, and then of each constraint."""
        cost = weighted_sum([1, *self._outer], [self._plain_slopes, *self._inner_slopes])
        return [cost, *map(self.gradient, self.constraints)]

    def _filled(self, expression: Expr) -> Expr:
        return symengine.sympify(expression).xreplace(self._inner).xreplace(self._parts)

    @functools.cached_property
    def _outer(self) -> list[Expr]:
        pairs = zip(self._terms.gradient, self._inner_slopes, strict=True)
        return [self._filled(outer if slopes else 0) for outer, slopes in pairs]

    def _curvatures(self) -> Iterator[tuple[int, int, Expr]]:
        """Yield the terms of the Lagrangian's Hessian, each after its row and column."""
        yield from self._products(self._terms.hessian)
        direct = weighted_sum([1, *self.multipliers], [self._plain_slopes, *self.slopes[1:]])
        for weight, slopes in zip([1, *self._outer], [direct, *self._inner_slopes], strict=True):
            for row, slope in slopes.items():
                for column, curvature in self.gradient(slope).items():
                    yield row, column, weight * curvature

    def _products(self, matrix: Matrix) -> Iterator[tuple[int, int, Expr]]:
        for entries, first in zip(matrix, self._inner_slopes, strict=True):
            for entry, second in zip(entries, self._inner_slopes, strict=True):
                if first and second and entry != 0:
                    weight = self._filled(entry)
                    for (row, a), (column, b) in itertools.product(first.items(), second.items()):
                        yield row, column, weight * a * b

    def _compile(self, curvatures: Iterator[tuple[int, int, Expr]]) -> Derivatives:
        cost, *constraints = self.slopes
        hessian: dict[tuple[int, int], Expr] = {}
        for row, column, term in curvatures:
            if column <= row:
                hessian[row, column] = hessian.get((row, column), 0) + term
        jacobian = {(r, c): s for r, row in enumerate(constraints) for c, s in row.items()}
        gradient = [cost.get(index, 0) for index in range(len(self.variables))]
        function = Compiled(
            [*self.constraints, *gradient, *jacobian.values(), *hessian.values()],
            self.variables + self.data + self.multipliers,
        )
        return Derivatives(function, _pattern(jacobian), _pattern(hessian))


def weighted_sum(weights: Sequence[Expr], gradients: Sequence[Gradient]) -> Gradient:
    terms: dict[int, list[Expr]] = {}
    for weight, gradient in zip(weights, gradients, strict=True):
        for index, slope in gradient.items():
            terms.setdefault(index, []).append(weight * slope)
    return {index: symengine.Add(*own) for index, own in terms.items()}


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
        """Return each place's gradient, and its entries of the Jacobian and the Hessian."""
        local = self.element.derivatives(fisher)
        n_constraints = len(self.element.constraints)
        multipliers = multipliers.reshape(len(self.index), n_constraints)
        values = local.function(np.hstack([z[self.index], self.data, multipliers]))
        first = n_constraints + self.index.shape[1]
        second = first + len(local.jacobian)
        return values[:, n_constraints:first], values[:, first:second], values[:, second:]
