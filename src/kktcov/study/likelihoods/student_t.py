"""Student's t, whose outliers have little say in a fit."""

import math

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.likelihoods.location_scale import LocationScale
from kktcov.study.records import Expr
from kktcov.study.special import log_beta_tail


class StudentT(LocationScale):
    dof: float
    takes_dof = True
    heavy_tailed = True

    @property
    def information(self) -> tuple[float, float]:
        return (self.dof + 1) / (self.dof + 3), 2 * self.dof / (self.dof + 3)

    @property
    def unit_std(self) -> float:
        return math.sqrt(self.dof / (self.dof - 2)) if self.dof > 2 else math.inf

    def unit_cost(self, standardised: Expr) -> Expr:
        dof = self.dof
        constant = math.lgamma(dof / 2) - math.lgamma((dof + 1) / 2) + math.log(dof * math.pi) / 2
        return (dof + 1) / 2 * symengine.log(1 + standardised**2 / dof) + constant

    def unit_log_tail(self, z: Expr) -> Expr:
        half = symengine.Float(self.dof / 2)
        odds = symengine.exp(2 * symengine.asinh(z / math.sqrt(self.dof)))
        return log_beta_tail(half, half, odds, symengine.Integer(1))

    def unit_cdf(self, standardised: Floats) -> Floats:
        from scipy.special import stdtr

        return stdtr(self.dof, standardised)

    def unit_quantile(self, probability: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.dof, probability))

    def unit_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_t(self.dof, shape)

    def weight(self, standardised: Floats) -> Floats:
        return (self.dof + 1) / (self.dof + standardised**2)
