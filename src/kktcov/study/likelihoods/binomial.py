"""The successes in a known number of trials. The model's value is the probability in each."""

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms
from kktcov.study.likelihoods.counts import Counts, precision, wall
from kktcov.study.special import log_beta_tail, log_gamma, times_log


class Binomial(Counts):
    argument = "trials"
    limits = (0.0, 1.0)

    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        failures = sigma - measured
        ways = log_gamma(sigma + 1) - log_gamma(measured + 1) - log_gamma(failures + 1)
        walls = wall(sigma * value) + wall(sigma * (1 - value))
        return -(walls - times_log(measured, value) - times_log(failures, 1 - value) - ways)

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        return [(sigma**2 * precision(sigma * value * (1 - value)), value)]

    def centre(self, value: Floats, sigma: Floats) -> Floats:
        return value * sigma

    def as_value(self, measured: Floats, sigma: Floats) -> Floats:
        return measured / np.maximum(sigma, 1)

    def variance(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * value * (1 - value)

    def at_least(self, count: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        from scipy.special import betainc

        rest = np.maximum(sigma - count, 0) + 1
        found = betainc(count, rest, value) if side > 0 else betainc(rest, count, 1 - value)
        return np.where(count > sigma, side < 0, found)

    def log_at_least(self, count: Expr, value: Expr, sigma: Expr, side: Expr) -> Expr:
        return log_beta_tail(count, sigma - count + 1, value / (1 - value), -side)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return rng.binomial(np.rint(sigma).astype(np.int64), self.confined(value)).astype(float)

    def exceeding(self, measured: Floats, sigma: Floats) -> Bools:
        return (measured > sigma) | (~np.isnan(measured) & (sigma % 1 > 0))
