"""What every kind of covariance offers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines import Solution
from kktcov.inference.intervals.ends import Intervals


class Uncertainty:
    """The inverse Hessian, which is the leading block of the inverse KKT matrix.

    The other kinds of covariance start from it. Their variances may hold an `allowance` for the
    lost degrees of freedom, or be measured `from_residuals` whatever the sigmas are.
    """

    from_residuals = False
    allows_for: Sequence[str] = ()

    def __init__(self, solution: Solution, allowance: float = 1.0) -> None:
        self.solution, self.allowance = solution, allowance

    @cached_property
    def intervals(self) -> Intervals:
        variances = self.estimate_variances()
        return Intervals(self.solution, variances, self.allowance, self.from_residuals)

    @cached_property
    def covariance(self) -> Floats:
        """The estimates' covariance, with NaN in the row and column of any that is on a bound."""
        return self.allowance * self.solution.estimate_covariance()

    @cached_property
    def blocks(self) -> CovarianceBlocks:
        """The covariance of each experiment's estimates, which takes only linear space."""
        plain = self.solution.covariance_blocks()
        return replace(plain, blocks=self.allowance * plain.blocks)

    def variances(self, gradients: csr_array, experiment: int = 0) -> Floats:
        """The variances of functions of one experiment's unknowns, given each one's gradient."""
        return self.allowance * self.solution.variances(gradients)

    def estimate_variances(self) -> Floats:
        return self.allowance * self.solution.estimate_variances()

    def generalised_inverse(self) -> Inverse:
        """This stands in for the estimates' covariance where some directions are flat."""
        inverse = self.solution.inverse
        return replace(inverse, root=self.allowance**0.5 * inverse.root)
