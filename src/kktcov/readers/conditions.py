"""Conditions, and the expressions that stand for them: a truth, a choice, or an event's margin.

A piecewise part gets one comparison and two branches, so that the engines can locate each switch.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import symengine

from kktcov.readers import terms
from kktcov.readers.functions import if_less
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import TIME, Expr
from kktcov.study.expressions import linear_terms, steps_in

# A state may jump onto a trigger's threshold, or stop on it, and `>=` must see that through its
# rounding errors. So the threshold gives way by this share, and a zero by the second number.
_LEEWAY, _TINY = 1e-12, 1e-300
_MOST_STEPS_TRIED = 6
_ONE, _ZERO = terms.number(1.0), terms.number(0.0)


@dataclass(frozen=True)
class Comparison:
    left: SizedExpr
    operator: Literal["<", "<=", "=="]
    right: SizedExpr
    negated: bool = False


@dataclass(frozen=True)
class Junction:
    """It holds if `every` one of its parts does, or else if any does."""

    parts: tuple["Condition", ...]
    every: bool


Condition: TypeAlias = Comparison | Junction


@dataclass(frozen=True, kw_only=True)
class Truth(SizedExpr):
    """It is 1 where its condition holds, and 0 elsewhere. Any arithmetic makes it a plain term."""

    condition: Condition


def compared(left: SizedExpr, operator: str, right: SizedExpr) -> Comparison:
    if operator in ("==", "!="):
        return Comparison(left, "==", right, operator == "!=")
    low, high = (left, right) if operator[0] == "<" else (right, left)
    return Comparison(low, "<=" if "=" in operator else "<", high)


def negation(condition: Condition) -> Condition:
    if isinstance(condition, Comparison):
        return replace(condition, negated=not condition.negated)
    return Junction(tuple(map(negation, condition.parts)), not condition.every)


def condition_of(term: SizedExpr) -> Condition:
    """A number is true unless it is zero."""
    return term.condition if isinstance(term, Truth) else compared(term, "!=", _ZERO)


def comparisons_of(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons_of(part)


def truth(condition: Condition) -> Truth:
    term = _indicator(condition)
    return Truth(term.expr, term.size, term.depth, term.power, condition=condition)


def _indicator(condition: Condition) -> SizedExpr:
    """Unlike nested choices, a product of steps grows only as the condition does."""
    if isinstance(condition, Comparison):
        return choice(condition, _ONE, _ZERO)
    if condition.every:
        return terms.multiply([_indicator(part) for part in condition.parts], [])
    return terms.add([_ONE, terms.negate(_indicator(negation(condition)))])


def choice(condition: Condition, then: SizedExpr, otherwise: SizedExpr) -> SizedExpr:
    if isinstance(condition, Junction):
        result = then if condition.every else otherwise
        for part in reversed(condition.parts):
            branches = (result, otherwise) if condition.every else (then, result)
            result = choice(part, *branches)
        return result
    left, right = condition.left, condition.right
    then, otherwise = (otherwise, then) if condition.negated else (then, otherwise)
    if condition.operator == "<":
        return terms.apply("a comparison", if_less, [left, right, then, otherwise])
    if condition.operator == "==":
        then = terms.apply("a comparison", if_less, [left, right, otherwise, then])
    return terms.apply("a comparison", if_less, [right, left, otherwise, then])


def refuse_unsigned(name: str, argument: SizedExpr) -> None:
    """`where((x > 1)*(y > 1), a, b)` would be a throughout, as a product is no condition."""
    steps = steps_in(argument.expr)
    if not 0 < len(steps) <= _MOST_STEPS_TRIED:
        return
    for levels in itertools.product(*(step.args[::2] for step in steps)):
        value = argument.expr.xreplace(dict(zip(steps, levels, strict=True)))
        if not value.is_Number or value.is_negative:
            return
    raise ExpressionError(
        f"{name} goes by the sign of a number, and this one is never negative; "
        "write a condition, and join comparisons with `and`, `or` and `not`"
    )


def margin(
    condition: Condition, is_gate: Callable[[Condition], bool] = lambda part: False
) -> SizedExpr:
    """An expression that is positive just where the condition holds.

    A part that `is_gate` changes only by jumps. It chooses among the other parts' margins, since
    its own could rest next to zero and hide their slopes.
    """
    if isinstance(condition, Junction):
        if not (gates := tuple(filter(is_gate, condition.parts))):
            margins = [margin(part, is_gate) for part in condition.parts]
            if len(margins) < 2:
                return margins[0] if margins else terms.number(1.0 if condition.every else -1.0)
            return _of_all(margins) if condition.every else terms.call("max", margins)
        others = tuple(part for part in condition.parts if not is_gate(part))
        rest = margin(replace(condition, parts=others), is_gate)
        branches = (rest, terms.negate(_ONE)) if condition.every else (_ONE, rest)
        return choice(replace(condition, parts=gates), *branches)
    low, high = condition.left, condition.right
    if condition.operator == "==":
        both = Junction((compared(low, "<=", high), compared(high, "<=", low)), every=True)
        return margin(negation(both) if condition.negated else both, is_gate)
    low, high = (high, low) if condition.negated else (low, high)
    if (condition.operator == "<") != condition.negated:
        return terms.add([high, terms.negate(low)])
    # The sides are equal where it matters. One without time keeps the margin linear in it.
    threshold = high if TIME in low.expr.free_symbols or high.expr.is_Number else low
    size = terms.call("abs", [threshold])
    if threshold.expr.is_zero and len(gap := linear_terms(high.expr - low.expr)) > 1:
        level = (factor * x for x, factor in gap.items() if _is_level(x))
        size = terms.add([size, *(terms.call("abs", [SizedExpr(part)]) for part in level)])
    leeway = terms.multiply([terms.number(_LEEWAY), size], [])
    return terms.add([high, terms.negate(low), leeway, terms.number(_TINY)])


def _of_all(margins: list[SizedExpr]) -> SizedExpr:
    """Just past its zero, this has the slopes of the margin that turned last, whatever their units.

    The least of them would at once be another, if that is far smaller in its own unit.
    """
    least = terms.call("min", margins)
    if len({frozenset(part.expr.free_symbols) for part in margins}) == 1:
        return least
    product = terms.multiply([terms.call("max", [part, _ZERO]) for part in margins], [])
    return terms.add([terms.call("min", [least, terms.number(_TINY)]), product])


def _is_level(term: Expr) -> bool:
    """The size of a term in the time would bend a straight margin. One with a floor is not that."""
    return TIME not in term.free_symbols or bool(term.atoms(symengine.FunctionSymbol))
