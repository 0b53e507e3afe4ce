"""An element whose cost is a known function of a few expressions."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import symengine

from kktcov.engines.collocation.element import Derivatives, Element
from kktcov.study import Expr
from kktcov.study.terms import Matrix, Terms


class Composite(Element):
    """`terms` are derivatives in the keys of `inner`, and the chain rule takes them further."""

    def __init__(
        self, variables: Sequence[Expr], data: Sequence[Expr], terms: Terms, inner: dict[Expr, Expr]
    ) -> None:
        super().__init__(variables, data, terms.cost.xreplace(inner))
        self._terms, self._inner = terms, inner
        self._slopes = [self.gradient(self._filled(symbol)) for symbol in inner]

    def _filled(self, expression: Expr) -> Expr:
        return symengine.sympify(expression).xreplace(self._inner).xreplace(self._parts)

    @functools.cached_property
    def _outer(self) -> list[Expr]:
        pairs = zip(self._terms.gradient, self._slopes, strict=True)
        return [self._filled(outer if slopes else 0) for outer, slopes in pairs]

    @functools.cached_property
    def _first(self) -> tuple[dict[int, Expr], list[dict[int, Expr]]]:
        gradient: dict[int, Expr] = {}
        for outer, slopes in zip(self._outer, self._slopes, strict=True):
            for index, slope in slopes.items():
                gradient[index] = gradient.get(index, 0) + outer * slope
        return gradient, []

    @functools.cached_property
    def _exact(self) -> Derivatives:
        own = (
            (row, column, outer * curvature)
            for outer, slopes in zip(self._outer, self._slopes, strict=True)
            for row, slope in slopes.items()
            for column, curvature in self.gradient(slope).items()
        )
        return self._compile(itertools.chain(self._products(self._terms.hessian), own))

    @functools.cached_property
    def _expected(self) -> Derivatives:
        return self._compile(self._products(self._terms.information))

    def _products(self, matrix: Matrix) -> Iterator[tuple[int, int, Expr]]:
        for entries, first in zip(matrix, self._slopes, strict=True):
            for entry, second in zip(entries, self._slopes, strict=True):
                if first and second and entry != 0:
                    weight = self._filled(entry)
                    for (row, a), (column, b) in itertools.product(first.items(), second.items()):
                        yield row, column, weight * a * b
