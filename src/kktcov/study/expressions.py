"""What is read off a model's expressions: their values, and the times at which they switch."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import symengine

from kktcov.study.staircases import is_stair, with_stairs_read

Expr: TypeAlias = symengine.Basic

# It is not an identifier, so a study is free to give the name `t` to something else.
TIME = symengine.Symbol("<t>")
ZERO = symengine.Integer(0)

_STEEP_POWER, _NO_NUMBER = 12, 1e-300


def value_of(expr: Expr) -> float:
    """The value of an expression without symbols; NaN where it is not a real number."""
    try:
        return float(expr if expr.is_Number else with_stairs_read(expr))
    except (TypeError, RuntimeError, OverflowError):
        return math.nan


def with_values(expr: Expr, values: Mapping[str, float]) -> Expr:
    """Put numbers in place of the symbols that have one."""
    known = {s: symengine.RealDouble(values[s.name]) for s in expr.free_symbols if s.name in values}
    try:
        return with_stairs_read(expr.xreplace(known))
    except RuntimeError:
        return symengine.nan


def symbols_in(expressions: Iterable[Expr]) -> set[Expr]:
    return {symbol for expression in set(expressions) for symbol in expression.free_symbols}


def steps_in(expression: Expr) -> list[Expr]:
    """The calls of `step` and `sign` in it: the piecewise parts that are constant on each side."""
    pieces = expression.atoms(symengine.Piecewise)
    return sorted((p for p in pieces if all(part.is_Number for part in p.args[::2])), key=str)


def conditions_of(part: Expr) -> list[Expr]:
    """The comparisons that choose the branch of a piecewise part."""
    conditions = part.args[1::2] if isinstance(part, symengine.Piecewise) else ()
    return [
        condition for condition in conditions if condition.is_Relational and not is_stair(condition)
    ]


def comparisons_in(expression: Expr) -> set[Expr]:
    """The comparisons of all its piecewise parts."""
    return {test for part in expression.atoms(symengine.Piecewise) for test in conditions_of(part)}


def switching_function(condition: Expr) -> Expr:
    """What is positive where a comparison holds, and changes sign where it stops holding."""
    return condition.args[1] - condition.args[0]


def crossing(function: Expr, varying: set[Expr]) -> Expr | None:
    """The time at which a function passes zero, if it is a straight line in the time.

    `varying` are the symbols that change along the path.
    """
    if function.free_symbols & varying != {TIME}:
        return None
    slope = function.diff(TIME)
    if any(TIME in part.free_symbols for part in (slope, *function.atoms(symengine.Piecewise))):
        return None
    return -function.xreplace({TIME: ZERO}) / slope


def linear_terms(expression: Expr, factor: Expr = symengine.S.One) -> dict[Expr, Expr]:
    """The numerical factor of each term, with sums within sums written out."""
    terms: dict[Expr, Expr] = {}
    for part in expression.args if expression.is_Add else [expression]:
        own = part if part.is_Number else part.args[0] if part.is_Mul else symengine.S.One
        own = own if own.is_Number else symengine.S.One
        rest = symengine.S.One if part.is_Number else part
        rest = symengine.Mul(*part.args[1:]) if part.is_Mul and part.args[0].is_Number else rest
        inner = linear_terms(rest, factor * own) if rest.is_Add else {rest: factor * own}
        for term, weight in inner.items():
            terms[term] = terms.get(term, 0) + weight
    return {term: weight for term, weight in terms.items() if not weight.is_zero}


def kept_whole(base: Expr, exponent: float) -> Expr:
    """SymEngine raises a product's factors one by one, of which one may underflow to zero."""
    return base + _NO_NUMBER if base.is_Mul and abs(exponent) > _STEEP_POWER else base


def factors_of(term: Expr) -> list[Expr]:
    return list(term.args) if term.is_Mul else [term]
