"""Noise of a fixed shape, which is stretched by sigma and added to the value or its logarithm."""

from abc import abstractmethod

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.likelihoods.base import FisherTerms, Likelihood
from kktcov.study.records import Expr

# As a sum, the miss stays whole: SymEngine would multiply a product out.
_NOTHING = 1e-300


class LocationScale(Likelihood):
    """A subclass gives closed forms for a sigma of 1. The noise is symmetric about zero."""

    logarithmic = False

    @property
    @abstractmethod
    def information(self) -> tuple[float, float]:
        """Fisher's information in the location and in log sigma."""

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

    def miss(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        """The miss in sigmas, as an expression."""
        return (self.location(measured) - self.location(value)) / sigma + _NOTHING

    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        jacobian = symengine.log(measured) if self.logarithmic else 0
        return -(
            self.unit_cost(self.miss(measured, value, sigma)) + symengine.log(sigma) + jacobian
        )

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
        return self.in_sigmas(measured, value, sigma)

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * value if self.logarithmic else sigma
