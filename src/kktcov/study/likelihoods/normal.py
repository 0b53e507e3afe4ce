"""Gaussian noise, in the measurement or in its logarithm."""

from statistics import NormalDist

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.special import HALF_LOG_2PI, log_normal_tail


class Normal(LocationScale):
    information = (1.0, 2.0)

    def unit_cost(self, standardised: Expr) -> Expr:
        return standardised**2 / 2 + HALF_LOG_2PI

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        return log_normal_tail(side * self.miss(limit, value, sigma))

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        from scipy.special import ndtr

        return ndtr(-side * self.in_sigmas(measured, value, sigma))

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * NormalDist().inv_cdf(probability))

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * rng.standard_normal(np.shape(value)))

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return sigma

    def residual(
        self, measured: Floats, side: Ints, value: Floats, sigma: Floats, uniform: Floats
    ) -> Floats:
        plain = self.standardise(measured, value, sigma)
        if not side.any():
            return plain
        return np.where(side, super().residual(measured, side, value, sigma, uniform), plain)


class Lognormal(Normal):
    logarithmic = True

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return value * np.sqrt(np.exp(sigma**2) * np.expm1(sigma**2))
