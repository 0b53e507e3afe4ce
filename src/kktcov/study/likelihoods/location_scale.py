"""Noise of a fixed shape, which is stretched by sigma and added to the value or its logarithm."""

from abc import abstractmethod

import symengine

from kktcov.arrays import Floats
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms, Likelihood

# As a sum, the miss stays whole: SymEngine would multiply a product out.
_NOTHING = 1e-300


class LocationScale(Likelihood):
    """The noise is symmetric about zero. A subclass gives its cost and information in sigmas."""

    logarithmic = False

    @property
    @abstractmethod
    def information(self) -> tuple[float, float]:
        """Fisher's information in the location and in log sigma."""

    @abstractmethod
    def unit_cost(self, standardised: Expr) -> Expr: ...

    def miss(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        """The miss in sigmas, as an expression."""
        return (self.location(measured) - self.location(value)) / sigma + _NOTHING

    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        jacobian = symengine.log(measured) if self.logarithmic else 0
        return -(
            self.unit_cost(self.miss(measured, value, sigma)) + symengine.log(sigma) + jacobian
        )

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        in_location, in_scale = self.information
        return [(in_location / sigma**2, self.location(value)), (in_scale / sigma**2, sigma)]

    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        return self.in_sigmas(measured, value, sigma)

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * value if self.logarithmic else sigma
