"""Student's t, whose outliers have little say in a fit."""

import math

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.special import log_beta_tail


class StudentT(LocationScale):
    dof: float
    takes_dof = True
    heavy_tailed = True

    @property
    def information(self) -> tuple[float, float]:
        return (self.dof + 1) / (self.dof + 3), 2 * self.dof / (self.dof + 3)

    def unit_cost(self, standardised: Expr) -> Expr:
        dof = self.dof
        constant = math.lgamma(dof / 2) - math.lgamma((dof + 1) / 2) + math.log(dof * math.pi) / 2
        return (dof + 1) / 2 * symengine.log(1 + standardised**2 / dof) + constant

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        half, z = symengine.Float(self.dof / 2), side * self.miss(limit, value, sigma)
        odds = symengine.exp(2 * symengine.asinh(z / math.sqrt(self.dof)))
        return log_beta_tail(half, half, odds, symengine.Integer(1))

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        from scipy.special import stdtr

        return stdtr(self.dof, -side * self.in_sigmas(measured, value, sigma))

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        from scipy.special import stdtrit

        return value + sigma * stdtrit(self.dof, probability)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return value + sigma * rng.standard_t(self.dof, np.shape(value))

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * (math.sqrt(self.dof / (self.dof - 2)) if self.dof > 2 else math.inf)

    def weight(self, standardised: Floats) -> Floats:
        return (self.dof + 1) / (self.dof + standardised**2)
