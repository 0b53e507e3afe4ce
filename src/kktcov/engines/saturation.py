"""Logistic and Hill terms in a form that keeps within the range of floats.

The second derivative of x^n/(K^n + x^n) holds the cube of its denominator, which overflows or
vanishes in ordinary units. So each such fraction is divided through by its larger term.
"""

import math
from collections.abc import Mapping

import symengine

from kktcov.study import Expr
from kktcov.study.expressions import factors_of

_MILD_EXPONENT = 3
_TINY = 1e-100  # With this, the ratio of two zeros is one.
_NO_NUMBER = 1e-300  # This keeps SymEngine from raising a ratio's two sides separately.


def with_bounded_fractions(expression: Expr, numbers: Mapping[Expr, Expr]) -> Expr:
    """The `numbers` are not filled in. They only tell which exponents are large."""
    expression = _in_base_e(expression)
    if not (exponents := _steep_inverses(expression, numbers)):
        return _with_bounded_sech(expression)

    def rewritten(part: Expr) -> Expr:
        holders = (x for x in part.atoms(symengine.Mul) if not exponents.keys().isdisjoint(x.args))
        inverses = exponents.keys() & part.atoms(symengine.Pow)
        return part.xreplace({x: bounded(factors_of(x)) for x in (*holders, *inverses)})

    def bounded(factors: list[Expr]) -> Expr:
        product = symengine.S.One
        for inverse in sorted(exponents.keys() & set(factors), key=str):
            exponent = exponents[inverse]
            steep = _steep_below(inverse, exponent)
            above = [x for x in factors if x in steep or (is_exp(x) and exponent == symengine.E)]
            factors = [x for x in factors if x != inverse and x not in above]
            product *= _divided_through(symengine.Mul(*above), inverse, exponent)
        return product * symengine.Mul(*map(rewritten, factors))

    return _with_bounded_sech(rewritten(expression))


def _in_base_e(expression: Expr) -> Expr:
    """A number's power in a denominator, as in 1/(1 + 10^x), is a logistic and no Hill term."""
    sums = (x.args[0] for x in expression.atoms(symengine.Pow) if x.args[1].is_negative)
    powers = (x for total in sums if total.is_Add for x in total.atoms(symengine.Pow))
    found = {x: x.args for x in powers if x.args[0].is_Number and x.args[0] > 0 and x.free_symbols}
    forms = {x: symengine.exp(math.log(float(base)) * u) for x, (base, u) in found.items()}
    return expression.xreplace(forms) if forms else expression


def _with_bounded_sech(expression: Expr) -> Expr:
    """Far from its peak, the slope of 1/cosh is one infinity over another."""
    bounded = {}
    for power in expression.atoms(symengine.Pow):
        base, exponent = power.args
        if isinstance(base, symengine.cosh) and exponent.is_negative:
            (u,) = base.args
            forms = (
                (2 * symengine.exp(x) / (1 + symengine.exp(2 * x))) ** -exponent for x in (u, -u)
            )
            bounded[power] = symengine.Piecewise(*zip(forms, (u < 0, True), strict=True))
    return expression.xreplace(bounded) if bounded else expression


def with_poles_cleared(expression: Expr, varying: set[Expr]) -> Expr:
    """With 1/(1 + (K/x)^n) as x^n/(x^n + K^n), which has a value where a varying x is zero."""
    cleared = {}
    for inverse in expression.atoms(symengine.Pow):
        total, order = inverse.args
        if not (total.is_Add and len(total.args) == 2 and order.is_Integer and order < 0):
            continue
        for term, other in (total.args, total.args[::-1]):
            for power in (x for x in factors_of(term) if x.is_Pow and not is_exp(x)):
                base, exponent = power.args
                if exponent.is_Number and exponent < 0:
                    base, exponent = 1 / base, -exponent
                above, below = base.as_numer_denom()
                if below.free_symbols & varying and not (
                    below.is_Add or below.atoms(symengine.cosh)
                ):
                    whole = other * below**exponent + term / power * above**exponent
                    cleared[inverse] = (whole / below**exponent) ** order
    return expression.xreplace(cleared) if cleared else expression


def hill_powers(expression: Expr) -> set[Expr]:
    """The powers that must stay powers for their fraction to be recognised."""
    inverses = _steep_inverses(expression, {}).items()
    return {power for inverse, exponent in inverses for power in _steep_below(inverse, exponent)}


def is_exp(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.args[0] == symengine.E)


def _steep_inverses(expression: Expr, numbers: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    found = {x: _steep_exponent(x, numbers) for x in expression.atoms(symengine.Pow)}
    return {inverse: exponent for inverse, exponent in found.items() if exponent is not None}


def _steep_below(inverse: Expr, exponent: Expr) -> set[Expr]:
    return {x for term in inverse.args[0].args for x in _steep_factors(term, exponent)}


def _steep_exponent(inverse: Expr, numbers: Mapping[Expr, Expr]) -> Expr | None:
    """Hill's exponent in such a denominator, E in a logistic's, and None in any other power."""
    base, order = inverse.args
    if not (base.is_Add and len(base.args) == 2 and order.is_Integer and order < 0):
        return None
    powers = [x for term in base.args for x in factors_of(term) if x.is_Pow]
    powers = [x for x in powers if x.free_symbols - numbers.keys()]
    if any(_steep_exponent(x, numbers) is not None for x in powers):
        return None  # That inner fraction is the one to bound.
    if any(map(is_exp, powers)):
        return symengine.E
    for exponent in sorted((x.args[1] for x in powers), key=str):
        known = exponent.xreplace(numbers)
        if not known.is_Number or float(known) > _MILD_EXPONENT:
            return exponent
    return None


def _steep_factors(term: Expr, exponent: Expr) -> list[Expr]:
    powers = (x for x in factors_of(term) if x.is_Pow)
    if exponent == symengine.E:
        return list(filter(is_exp, powers))
    return [x for x in powers if x.args[1] in (exponent, -exponent)]


def _divided_through(numerator: Expr, inverse: Expr, exponent: Expr) -> Expr:
    terms, order = inverse.args[0].args, inverse.args[1]
    scales = [symengine.Mul(*_steep_factors(term, exponent)) for term in terms]
    forms = [
        _gathered(numerator * scale**order, exponent)
        * symengine.Add(*(_gathered(term / scale, exponent) for term in terms)) ** order
        for scale in scales
    ]
    ratio = scales[0] / scales[1]
    if not ratio.free_symbols:
        return numerator * inverse
    if exponent == symengine.E:
        is_first_larger = symengine.Lt(0, ratio.args[1])
    else:
        above, below = _bases(ratio, exponent)
        is_first_larger = symengine.Lt(below**2, above**2)
    return symengine.Piecewise((forms[0], is_first_larger), (forms[1], True))


def _bases(term: Expr, exponent: Expr) -> tuple[Expr, Expr]:
    """What is raised to the exponent above the line, and below it."""
    powers = [x.args for x in _steep_factors(term, exponent)]
    whole = symengine.Mul(*(base if own == exponent else 1 / base for base, own in powers))
    return whole.as_numer_denom()


def _gathered(term: Expr, exponent: Expr) -> Expr:
    """With x^n/K^n as (x/K)^n."""
    steep = _steep_factors(term, exponent)
    if exponent == symengine.E or not steep:
        return term
    above, below = _bases(term, exponent)
    ratio = (above + _TINY) / (below + _TINY) + _NO_NUMBER
    return term / symengine.Mul(*steep) * ratio**exponent
