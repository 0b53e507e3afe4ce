"""Counts that scatter more than Poisson's: of variance value + value² / dispersion."""

import numpy as np
from symengine import Add, Le, exp, sqrt

from kktcov.arrays import Floats
from kktcov.study import special
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.counts import Counts, precision, wall

# The trapezoidal rule in log u, for ∫ exp(-u) f(u) du, to about five digits.
_STEP = 0.7
_NODES = np.exp(np.arange(-11.0, 3.1, _STEP))
_WEIGHTS = _STEP * _NODES * np.exp(-_NODES)
# Past this dispersion the integrand is lost in rounding, and its asymptote is right to 0.3%.
_NEARLY_POISSON = 300


class NegativeBinomial(Counts):
    argument = "dispersion"
    size_power = -0.5

    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        return -(
            sigma * special.log1p(value / sigma)
            - special.times_log(measured, value)
            - special.log_gamma_ratio(sigma, measured, sigma + value)
            + special.log_gamma(measured + 1)
            + wall(value)
        )

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        in_value = precision(value + value**2 / sigma)
        return [(in_value, value), (_dispersion_information(value, sigma), sigma)]

    def variance(self, value: Floats, sigma: Floats) -> Floats:
        return value + value**2 / sigma

    def at_least(self, count: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        from scipy.special import betainc

        if side > 0:
            return betainc(count, sigma, value / (value + sigma))
        return betainc(sigma, count, sigma / (value + sigma))

    def log_at_least(self, count: Expr, value: Expr, sigma: Expr, side: Expr) -> Expr:
        return special.log_beta_tail(count, sigma, value / sigma, -side)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return rng.poisson(rng.gamma(sigma, self.confined(value) / sigma)).astype(float)


def _dispersion_information(mean: Expr, k: Expr) -> Expr:
    """E[ψ'(k) - ψ'(k + y)] - mean / (k (k + mean)), from the integral that defines ψ'."""
    terms = []
    for u, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        t = u / k
        lost = 1 - exp(-t)
        terms.append(weight * (t / lost * (1 - (1 + mean * lost / k) ** -k) - 1 + exp(-mean * t)))
    asymptote = mean**2 / (2 * (k + mean) ** 2 * k * (k + 0.3))
    # Rounding can leave the sum below zero where the mean is next to nothing.
    integral = special.either(Le(mean, 0), 0, sqrt(Add(*terms) ** 2) / k)
    return special.either(Le(k, _NEARLY_POISSON), integral, asymptote)
