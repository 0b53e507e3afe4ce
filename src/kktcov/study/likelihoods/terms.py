"""A sample's cost and its derivatives in the value and sigma, as expressions."""

import functools

import symengine
from symengine import Eq, Le, Symbol, exp, sqrt

from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms, Likelihood
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.special import either
from kktcov.study.terms import Matrix, Terms

VALUE, SIGMA, MEASURED, SIDE = map(Symbol, ("<value>", "<sigma>", "<measured>", "<side>"))
ARGUMENTS = (VALUE, SIGMA)
_MISS = Symbol("<miss>")
# So near a limit of its own, the value is certain to give a measurement beyond any other.
_AT_LIMIT = 1e-60
# Of the information, for a censored sample whose probability rounds to 1.
_LEAST_SHARE = 1e-15


@functools.cache
def terms_of(likelihood: Likelihood, censored: bool) -> Terms:
    """Expressions of ARGUMENTS and MEASURED, and if it may be `censored`, of SIDE."""
    cost = likelihood.cost(MEASURED, VALUE, SIGMA)
    information = _gram(likelihood.curvature(MEASURED, VALUE, SIGMA))
    gradient, hessian = _derivatives(likelihood, cost)
    if likelihood.has_corner:
        # The corner is in the value alone, so sigma keeps the curvature that the samples give it.
        hessian = information[0], (information[1][0], hessian[1][1])
    measured = Terms(cost, gradient, hessian, information)
    if not censored:
        return measured
    log_tail = likelihood.log_tail(MEASURED, SIDE, VALUE, SIGMA)
    # This share of a plain sample's information is just above a normal tail's own curvature.
    share = sqrt(1 - exp(either(Le(log_tail, 0), log_tail, 0))) + _LEAST_SHARE
    fisher = _gram([(share * weight, x) for weight, x in likelihood.fisher(VALUE, SIGMA)])
    beyond = Terms(-log_tail, *_derivatives(likelihood, -log_tail), fisher)
    return Terms(*_select(likelihood, measured, beyond))


def _select(likelihood: Likelihood, measured: Expr, beyond: Expr) -> Expr:
    """Take `measured`'s expressions for a plain sample, and `beyond`'s for a censored one."""
    if isinstance(measured, tuple):
        return tuple(_select(likelihood, *pair) for pair in zip(measured, beyond, strict=True))
    for side, limit in zip((-1, 1), likelihood.limits, strict=True):
        if abs(limit) < float("inf"):
            inside = either(Eq(SIDE, side), side * (limit - VALUE), 1)
            beyond = either(Le(inside, _AT_LIMIT), 0, beyond)
    return either(Eq(SIDE, 0), measured, beyond)


def _derivatives(likelihood: Likelihood, cost: Expr) -> tuple[tuple[Expr, ...], Matrix]:
    """The gradient and Hessian, through any miss in sigmas, whose parts' powers may overflow."""
    miss, moves = _MISS, {VALUE: 0, SIGMA: 0}
    if isinstance(likelihood, LocationScale):
        miss = likelihood.miss(MEASURED, VALUE, SIGMA)
        moves = {VALUE: -likelihood.location(VALUE).diff(VALUE) / SIGMA, SIGMA: -_MISS / SIGMA}

    def slope(expression: Expr, x: Expr) -> Expr:
        return expression.diff(x) + expression.diff(_MISS) * moves[x]

    first = [slope(cost.xreplace({miss: _MISS}), x) for x in ARGUMENTS]
    second = slope(first[0], VALUE), slope(first[0], SIGMA), slope(first[1], SIGMA)
    v, s, vv, vs, ss = (part.xreplace({_MISS: miss}) for part in (*first, *second))
    return (v, s), ((vv, vs), (vs, ss))


def _gram(terms: FisherTerms) -> Matrix:
    return tuple(
        tuple(symengine.Add(*(w * x.diff(a) * x.diff(b) for w, x in terms)) for b in ARGUMENTS)
        for a in ARGUMENTS
    )
