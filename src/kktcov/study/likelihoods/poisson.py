"""Counts of independent events."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.counts import Counts, precision, wall
from kktcov.study.special import log_gamma, log_gamma_tail, times_log


class Poisson(Counts):
    argument = None

    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        return -(value - times_log(measured, value) + log_gamma(measured + 1) + wall(value))

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        return [(precision(value), value)]

    def variance(self, value: Floats, sigma: Floats) -> Floats:
        return value

    def at_least(self, count: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        from scipy.special import gammainc, gammaincc

        return (gammainc if side > 0 else gammaincc)(count, value)

    def log_at_least(self, count: Expr, value: Expr, sigma: Expr, side: Expr) -> Expr:
        return log_gamma_tail(count, value, -side)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return rng.poisson(self.confined(value)).astype(float)
