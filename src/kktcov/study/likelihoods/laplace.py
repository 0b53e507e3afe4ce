"""Laplace's double exponential, whose fit has the least absolute residuals."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from symengine import Le, exp, log

from kktcov.arrays import Floats
from kktcov.study.corners import ROUNDINGS, rounded_abs
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.special import either


@dataclass(frozen=True)
class DoubleExponential(LocationScale):
    rounding: float = 0.0

    information = (1.0, 1.0)
    heavy_tailed = True

    @property
    def has_corner(self) -> bool:
        return not self.rounding

    def rounded(self, rounding: float) -> Self:
        return replace(self, rounding=rounding)

    def curvature(self, measured: Expr, value: Expr, sigma: Expr) -> FisherTerms:
        """The curvature of the narrowest parabola that touches the rounded cost from above."""
        (in_location, location), in_scale = self.fisher(value, sigma)
        if self.rounding:
            in_location /= rounded_abs(self.miss(measured, value, sigma), self.rounding)
        return [(in_location, location), in_scale]

    def unit_cost(self, standardised: Expr) -> Expr:
        return rounded_abs(standardised, self.rounding or ROUNDINGS[-1]) + math.log(2)

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        z = side * self.miss(limit, value, sigma)
        return either(Le(0, z), -z - math.log(2), log(1 - exp(z) / 2))

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        z = side * self.in_sigmas(measured, value, sigma)
        return np.where(z > 0, np.exp(-abs(z)) / 2, 1 - np.exp(-abs(z)) / 2)

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        z = math.copysign(math.log(2 * min(probability, 1 - probability)), probability - 0.5)
        return self.moved(value, sigma * z)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * rng.laplace(size=np.shape(value)))

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * math.sqrt(2)


class LogDoubleExponential(DoubleExponential):
    logarithmic = True

    def std(self, value: Floats, sigma: Floats) -> Floats:
        """It is infinite for a sigma of one half or more."""
        with np.errstate(all="ignore"):
            relative = np.sqrt(1 / (1 - 4 * sigma**2) - 1 / (1 - sigma**2) ** 2)
            return value * np.where(sigma < 0.5, relative, np.inf)
