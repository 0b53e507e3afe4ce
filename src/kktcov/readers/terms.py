"""Arithmetic on SymEngine expressions that stays within the limits.

Constant parts are worked out in floating point as they appear: SymEngine's exact integers would
try to write out 9^9^9.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import symengine

from kktcov.readers.functions import FUNCTIONS
from kktcov.readers.spelling import quoted
from kktcov.study import Expr, limits, value_of
from kktcov.study.expressions import kept_whole

_LARGEST_EXACT = 1000


class ExpressionError(ValueError):
    """What is wrong with an expression. The caller knows where it stands."""


class UnknownNameError(ExpressionError):
    def __init__(self, name: str, hint: str) -> None:
        super().__init__(f"unknown name {quoted(name)}{hint}")
        self.name = name


@dataclass(frozen=True)
class SizedExpr:
    """An expression, its size and depth as written, and its highest nested constant power."""

    expr: Expr
    size: int = 1
    depth: int = 0
    power: float = 1


def number(value: float) -> SizedExpr:
    if not math.isfinite(value):
        raise ExpressionError("a number is beyond the floating-point limit of 1.8e308")
    exact = value.is_integer() and abs(value) <= _LARGEST_EXACT
    return SizedExpr(symengine.Integer(int(value)) if exact else symengine.RealDouble(value))


def add(terms: Sequence[SizedExpr]) -> SizedExpr:
    return terms[0] if len(terms) == 1 else apply("a sum", symengine.Add, terms)


def negate(term: SizedExpr) -> SizedExpr:
    return SizedExpr(-term.expr, term.size, term.depth, term.power)


def multiply(factors: Sequence[SizedExpr], divisors: Sequence[SizedExpr]) -> SizedExpr:
    if len(factors) == 1 and not divisors:
        return factors[0]
    if any(divisor.expr.is_zero for divisor in divisors):
        raise ExpressionError("division by zero")

    def quotient(*parts: Expr) -> Expr:
        return symengine.Mul(*parts[: len(factors)]) / symengine.Mul(*parts[len(factors) :])

    return apply("a product", quotient, [*factors, *divisors])


def power(base: SizedExpr, exponent: SizedExpr) -> SizedExpr:
    scale = 1.0
    if base.expr.is_Number and exponent.expr.is_Number:
        a, b = float(base.expr), float(exponent.expr)
        try:
            return number(math.pow(a, b))
        except OverflowError:
            raise ExpressionError(
                f"the constant power {a:g}^{b:g} is beyond the floating-point limit of 1.8e308"
            ) from None
        except ValueError:
            raise ExpressionError(f"the power ({a:g})^{b:g} is not a real number") from None
    if base.expr.is_Number and float(base.expr) <= 0:
        raise ExpressionError(f"a variable power of {float(base.expr):g} is not defined")
    if exponent.expr.is_Number:
        scale = max(1.0, abs(float(exponent.expr)))
        if base.power * scale > limits.CONSTANT_POWER:
            raise ExpressionError(
                f"the constant power {base.power * scale:g} is over the limit of "
                f"{limits.CONSTANT_POWER:,}"
            )
        base = replace(base, expr=kept_whole(base.expr, float(exponent.expr)))
    return apply("a power", symengine.Pow, [base, exponent], scale=scale)


def call(name: str, arguments: Sequence[SizedExpr]) -> SizedExpr:
    function = FUNCTIONS[name]
    if function.most is None and len(arguments) > 2:
        half = len(arguments) // 2
        halves = arguments[:half], arguments[half:]
        arguments = [part[0] if len(part) == 1 else call(name, part) for part in halves]
    return apply(f"{name}(...)", function.build, arguments, copies=function.copies)


def is_real(expr: Expr) -> bool:
    """Whether every number in the expression is finite and real."""
    return all(math.isfinite(value_of(atom)) for atom in expr.atoms(symengine.Number))


def apply(
    what: str,
    build: Callable[..., Expr],
    parts: Sequence[SizedExpr],
    copies: int = 1,
    scale: float = 1,
) -> SizedExpr:
    size = 1 + copies * sum(part.size for part in parts)
    depth = 1 + max(part.depth for part in parts)
    if size > limits.EXPRESSION_SIZE:
        raise too_large()
    if depth > limits.EXPRESSION_DEPTH:
        raise ExpressionError(
            "the expression is nested too deeply: its depth is over the limit of "
            f"{limits.EXPRESSION_DEPTH}, with definitions written out"
        )
    arguments = [part.expr for part in parts]
    if all(argument.is_Number for argument in arguments):
        arguments = [symengine.RealDouble(float(argument)) for argument in arguments]
    try:
        expr = build(*arguments)
    except RuntimeError:
        expr = symengine.nan
    if expr.is_Mul and len(expr.args) > limits.FACTORS:
        raise ExpressionError(
            f"a product has {len(expr.args)} factors, which is over the limit of {limits.FACTORS}"
        )
    if expr.free_symbols and is_real(expr):
        return SizedExpr(expr, size, depth, scale * max(part.power for part in parts))
    if not math.isfinite(value := value_of(expr)):
        raise ExpressionError(f"{what} does not give a finite real number")
    return number(value)


def too_large() -> ExpressionError:
    return ExpressionError(
        f"the expression is too large: its size is over the limit of {limits.EXPRESSION_SIZE:,} "
        "names, numbers and operations, with definitions written out"
    )
