"""What the likelihoods of whole numbers share."""

from abc import abstractmethod

import numpy as np
from symengine import Le

from kktcov.arrays import Bools, Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms, Likelihood
from kktcov.study.special import either

# A count of zero would draw its mean below zero without end. This curvature stops it there, and
# still lets a mean that has died out be negative by rounding.
_WALL = 1e4
# Added to a variance that may be zero.
_LEAST_VARIANCE = 1e-12


class Counts(Likelihood):
    counts = True
    logarithmic = False
    size_power = 0.0

    @abstractmethod
    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, value: Floats, sigma: Floats) -> Floats: ...

    @abstractmethod
    def at_least(self, count: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        """The probability of this positive count or more if `side` is 1, and of less if -1."""

    @abstractmethod
    def log_at_least(self, count: Expr, value: Expr, sigma: Expr, side: Expr) -> Expr:
        """The logarithm of `at_least`, as an expression."""

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        return self.log_at_least(limit + (side + 1) / 2, value, sigma, side)

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        count = measured + (side > 0)
        found = self.at_least(np.maximum(count, 1), self.confined(value), sigma, side)
        return np.where(count > 0, found, side > 0)

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        """It is found by bisection, from the bound of Cantelli's inequality."""
        spread = self.std(value, sigma) * np.sqrt(probability / (1 - probability))
        low, high = np.full(len(value), -1.0), np.ceil(self.centre(value, sigma) + spread)
        for _ in range(int(np.log2(high[np.isfinite(high)].max(initial=0) + 1)) + 1):
            middle = np.ceil((low + high) / 2)
            enough = self.probability(middle, value, sigma, 1) <= 1 - probability
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def prediction_interval(
        self, value: Floats, half_width: Floats, sigma: Floats, stretch: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        ends = np.rint(super().prediction_interval(value, half_width, sigma, stretch))
        low, high = ends.clip(0, self.centre(np.full(len(value), self.limits[1]), sigma))
        return low + 0.0, high

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return np.sqrt(self.variance(self.confined(value), sigma))

    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        return (measured - self.centre(value, sigma)) / self._spread(value, sigma)

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        return self.as_value(self._spread(value, sigma), sigma)

    def impossible(self, measured: Floats) -> tuple[Bools, str]:
        return (measured < 0) | (measured % 1 > 0), "a count (0, 1, 2, ...)"

    def confined(self, value: Floats) -> Floats:
        return np.clip(value, *self.limits)

    def _spread(self, value: Floats, sigma: Floats) -> Floats:
        return np.sqrt(self.variance(self.confined(value), sigma) + _LEAST_VARIANCE)


def wall(mean: Expr) -> Expr:
    return either(Le(0, mean), 0, _WALL * mean**2 / 2)


def precision(variance: Expr) -> Expr:
    """The curvature in the mean, which is that of the `wall` where the variance is negative."""
    return either(Le(0, variance), 1 / (variance + _LEAST_VARIANCE), _WALL)
