"""Pickles of expressions that come back as they went in.

SymEngine 0.14 writes a fraction as two temporary integers, which it tells apart by their addresses.
When an address is used again, `sqrt(x)` can come back as `x`. So fractions travel beside the
expression, and symbols stand in for them.
"""

import copyreg
from collections.abc import Iterator
from typing import Any

import symengine


def _reduce(expression: symengine.Basic) -> tuple[Any, ...]:
    fractions = [number for number in expression.atoms(symengine.Rational) if not number.is_Integer]
    if not fractions:
        return expression.__reduce__()
    masked = expression.xreplace({number: _stand_in(number.p, number.q) for number in fractions})
    return _restore, (masked.__reduce__(), [(int(number.p), int(number.q)) for number in fractions])


def _restore(reduced: tuple[Any, ...], fractions: list[tuple[int, int]]) -> symengine.Basic:
    load, arguments = reduced
    return load(*arguments).xreplace({_stand_in(*pq): symengine.Rational(*pq) for pq in fractions})


def _stand_in(numerator: int, denominator: int) -> symengine.Symbol:
    return symengine.Symbol(f"<{numerator}/{denominator}>")


def _subclasses(kind: type) -> Iterator[type]:
    subclasses: list[type] = kind.__subclasses__()
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)


def register_reducers() -> None:
    for kind in _subclasses(symengine.Basic):
        copyreg.pickle(kind, _reduce)
