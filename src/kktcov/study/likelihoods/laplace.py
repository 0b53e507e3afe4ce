"""Laplace's double exponential, whose fit has the least absolute residuals."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from symengine import Le, exp, log

from kktcov.arrays import Floats
from kktcov.study.corners import ROUNDINGS, rounded_abs
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.records import Expr
from kktcov.study.special import either


@dataclass(frozen=True)
class DoubleExponential(LocationScale):
    rounding: float = 0.0

    information = (1.0, 1.0)
    unit_std = math.sqrt(2)
    heavy_tailed = True

    @property
    def has_corner(self) -> bool:
        return not self.rounding

    def rounded(self, rounding: float) -> Self:
        return replace(self, rounding=rounding)

    def curvature(self, measured: Expr, value: Expr, sigma: Expr) -> FisherTerms:
        """That of the narrowest parabola that touches the rounded cost and lies above it."""
        (in_location, location), in_scale = self.fisher(value, sigma)
        if self.rounding:
            in_location /= rounded_abs(self.miss(measured, value, sigma), self.rounding)
        return [(in_location, location), in_scale]

    def unit_cost(self, standardised: Expr) -> Expr:
        return rounded_abs(standardised, self.rounding or ROUNDINGS[-1]) + math.log(2)

    def unit_log_tail(self, z: Expr) -> Expr:
        return either(Le(0, z), -z - math.log(2), log(1 - exp(z) / 2))

    def unit_cdf(self, standardised: Floats) -> Floats:
        tail = np.exp(-abs(standardised)) / 2
        return np.where(standardised < 0, tail, 1 - tail)

    def unit_quantile(self, probability: float) -> float:
        return math.copysign(math.log(2 * min(probability, 1 - probability)), probability - 0.5)

    def unit_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.laplace(size=shape)


class LogDoubleExponential(DoubleExponential):
    logarithmic = True

    def std(self, value: Floats, sigma: Floats) -> Floats:
        """Infinite from a sigma of one half."""
        with np.errstate(all="ignore"):
            relative = np.sqrt(1 / (1 - 4 * sigma**2) - 1 / (1 - sigma**2) ** 2)
            return value * np.where(sigma < 0.5, relative, np.inf)
