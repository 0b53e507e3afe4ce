"""Noise of a fixed shape, which is stretched by sigma and added to the value or its logarithm."""

from abc import abstractmethod

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms, Likelihood

# As a sum, the miss stays whole: SymEngine would multiply a product out.
_NOTHING = 1e-300


class Scaled(Likelihood):
    """A subclass describes the noise for a sigma of 1. It is symmetric about zero."""

    @property
    @abstractmethod
    def information(self) -> tuple[float, float]:
        """Fisher's, in the location and in log sigma."""

    @property
    @abstractmethod
    def unit_std(self) -> float: ...

    @abstractmethod
    def unit_cost(self, standardised: Expr) -> Expr: ...

    @abstractmethod
    def unit_log_tail(self, z: Expr) -> Expr:
        """The log probability of exceeding z."""

    @abstractmethod
    def unit_cdf(self, standardised: Floats) -> Floats: ...

    @abstractmethod
    def unit_quantile(self, probability: float) -> float: ...

    @abstractmethod
    def unit_draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats: ...

    def location(self, value: Expr) -> Expr:
        return symengine.log(value) if self.logarithmic else value

    def miss(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        """`standardise`, as an expression."""
        return (self.location(measured) - self.location(value)) / sigma + _NOTHING

    def cost(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        jacobian = symengine.log(measured) if self.logarithmic else 0
        return self.unit_cost(self.miss(measured, value, sigma)) + symengine.log(sigma) + jacobian

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        return self.unit_log_tail(side * self.miss(limit, value, sigma))

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        in_location, in_scale = self.information
        return [(in_location / sigma**2, self.location(value)), (in_scale / sigma**2, sigma)]

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        return self.unit_cdf(-side * self.standardise(measured, value, sigma))

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * self.unit_quantile(probability))

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * self.unit_draw(rng, np.shape(value)))

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * self.unit_std

    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        if not self.logarithmic:
            return (measured - value) / sigma
        with np.errstate(divide="ignore"):  # Below a limit of detection, the value may be zero.
            return np.log(measured / np.maximum(value, 0)) / sigma

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * value if self.logarithmic else sigma

    def moved(self, value: Floats, noise: Floats) -> Floats:
        return value * np.exp(noise) if self.logarithmic else value + noise
