"""Special functions as elementary expressions, so that they can be differentiated and compiled.

SymEngine compiles neither the derivatives of log-gamma nor the incomplete gamma and beta functions.
"""

import math
from collections.abc import Callable

import numpy as np
from symengine import Add, Eq, Le, Piecewise, atanh, erfc, exp, log, sqrt
from symengine import Basic as Expr

HALF_LOG_2PI = math.log(2 * math.pi) / 2

# Stirling's series is taken this far beyond its argument, where these terms give 13 digits.
_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# From here on, this many levels of the continued fraction give Mills's ratio to rounding.
_FAR, _LEVELS = 10, 12

# The trapezoidal rule in s, for t = exp(s - exp(-s)), integrates a tail over t > 0 to 7 digits.
_STEP = 0.2
_S = np.arange(-3.0, 5.1, _STEP)
_NODES = np.exp(_S - np.exp(-_S))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_S))


def either(condition: Expr, then: Expr | float, otherwise: Expr | float) -> Expr:
    return Piecewise((then, condition), (otherwise, True))


def times_log(factor: Expr, x: Expr) -> Expr:
    """The product is zero where the factor is, even where the logarithm has no value."""
    return either(Eq(factor, 0), 0, factor * log(x))


def log1p(x: Expr) -> Expr:
    return either(Le(x, 1), 2 * atanh(x / (2 + x)), log(1 + x))


def log_gamma(x: Expr) -> Expr:
    far = x + _SHIFT
    series = (far - 0.5) * log(far) - far + HALF_LOG_2PI + _stirling_remainder(far)
    return series - log(math.prod(x + k for k in range(_SHIFT)))


def log_gamma_ratio(x: Expr, n: Expr, unit: Expr) -> Expr:
    """log(Γ(x + n) / (Γ(x) unitⁿ)), with no loss of digits where x and `unit` are far beyond n."""
    far = x + _SHIFT
    series = (far - 0.5) * log1p(n / far) + n * log((far + n) / unit) - n
    series += _stirling_remainder(far + n) - _stirling_remainder(far)
    return series - Add(*(log(1 + n / (x + k)) for k in range(_SHIFT)))


def _stirling_remainder(x: Expr) -> Expr:
    return Add(*(c / x ** (2 * k + 1) for k, c in enumerate(_STIRLING)))


def log_normal_tail(z: Expr) -> Expr:
    """The log probability that a standard normal variable exceeds z."""
    fraction = z
    for level in range(_LEVELS, 0, -1):
        fraction = z + level / fraction
    far = -(z**2) / 2 - HALF_LOG_2PI - log(fraction)
    return either(Le(z, _FAR), log(erfc(z / math.sqrt(2)) / 2), far)


def _log_tail_integral(log_ratio: Callable[[Expr], Expr], width: Expr) -> Expr:
    """log ∫ exp(log_ratio(t)) dt over t > 0, for an integrand that falls from 1 within `width`."""
    terms = zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True)
    return log(width * Add(*(weight * exp(log_ratio(node * width)) for node, weight in terms)))


def log_gamma_tail(a: Expr, x: Expr, side: Expr) -> Expr:
    """The log probability that a gamma variable of shape a lies on that side of x.

    The density of its logarithm is integrated away from its mode, so no small tail underflows.
    """
    away = either(Le(a, x), 1, -1)
    density = a * log(x) - x - log_gamma(a)
    tail = density + _log_tail_integral(
        lambda t: a * away * t - x * (exp(away * t) - 1), ((a - x) ** 2 + x) ** -0.5
    )
    return tail_or_rest(tail, away * side)


def log_beta_tail(a: Expr, b: Expr, odds: Expr, side: Expr) -> Expr:
    """The log probability that a beta variable lies on that side of x, given as x / (1 - x)."""
    below = Le(b * odds, a)
    # Above the mode, the tail is the lower one of 1 - x.
    near, total, share = either(below, a, b), a + b, either(below, odds, 1) / (1 + odds)
    density = a * log(odds) - total * log1p(odds) + log_gamma_ratio(b, a, 1) - log_gamma(a)
    width = 1 / sqrt(((a - b * odds) ** 2 + total * odds) / (1 + odds) ** 2)
    rest = either(below, 1, odds) / (1 + odds)
    tail = density + _log_tail_integral(
        lambda t: -near * t - total * log(rest + share * exp(-t)), width
    )
    return tail_or_rest(tail, either(below, -side, side))


def tail_or_rest(log_tail: Expr, wanted: Expr) -> Expr:
    """The log probability of the tail if `wanted` is positive, and otherwise of all the rest."""
    return either(Le(0, wanted), log_tail, log(1 - exp(log_tail)))
