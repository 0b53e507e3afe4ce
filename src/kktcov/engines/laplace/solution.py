"""A marginal estimate and its uncertainty.

The covariance of anything is its covariance given the parameters, plus what it inherits from them
by moving with them.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines.laplace.chart import correlations
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode, scattered
from kktcov.engines.problem import Problem
from kktcov.engines.solution import Solution
from kktcov.errors import Caveat
from kktcov.kkt.collinearity import bound_warnings
from kktcov.words import in_words

# Student's noise with fewer degrees of freedom leaves the path's posterior far from normal.
_NEARLY_NORMAL = 15


@dataclass(frozen=True, eq=False, repr=False)
class MarginalSolution(Solution):
    """`cost` is marginal. `parameters` inverts its Hessian, whose diagonal is `curvatures`."""

    problem: Problem
    z: Floats
    held: Bools
    cost: float
    iterations: int
    mode: Mode
    parameters: Inverse
    curvatures: Floats
    correction: float | None = None

    @property
    def log_likelihood(self) -> float:
        """The priors on initial states stay in it, as they are part of the integral."""
        return self.mode.log_likelihood + (self.correction or 0.0)

    @functools.cached_property
    def flat(self) -> Bools:
        if not self.parameters.flat.shape[1]:
            return np.zeros(len(self.held), dtype=bool)
        return np.isnan(self.parameters.variances(self._estimate_response))

    @functools.cached_property
    def inverse(self) -> Inverse:
        inherited = self.parameters.mapped(self._estimate_response)
        root = sparse.hstack([inherited.root, self.mode.given_root], format="csr")
        return Inverse(root, inherited.flat)

    @property
    def inflation(self) -> Floats:
        variances = self.estimate_variances()[: len(self.curvatures)]
        return np.nan_to_num(variances * self.curvatures).clip(0)

    @property
    def warnings(self) -> list[Caveat]:
        return [*super().warnings, *_heavy_tail_warnings(self.problem)]

    def _bound_warnings(self) -> list[Caveat]:
        tied = self.at_bound & correlations(self.problem)
        warnings = bound_warnings(self.named(self.at_bound & ~tied))
        if names := self.named(tied):
            message = (
                f"The correlations are on a bound, which leaves {in_words(names)} with no error "
                "bar: one random effect is wholly determined by the others. Take an effect out of "
                "`correlated`, or let two parameters share one."
            )
            warnings.append(Caveat("at_bound", names, message))
        return warnings

    def estimate_variances(self) -> Floats:
        return self.covariance_blocks().variances

    def sample_slopes(self) -> Floats:
        return self.mode.sample_slopes()

    def covariance_blocks(self) -> CovarianceBlocks:
        mode, table = self.mode, self.problem.estimates
        outer = self.parameters.blocks(table.columns[:, : mode.first])
        blocks = mode.reduced.lift @ outer @ mode.reduced.lift.mT
        blocks[:, mode.first :, mode.first :] += mode.reduced.conditional
        return CovarianceBlocks(table.columns, table.own, blocks).without(self.at_bound | self.flat)

    def variances(self, gradients: sparse.csr_array) -> Floats:
        given = self.mode.given_variances(gradients)
        return self.parameters.variances(gradients @ self._response, given)

    def principal_directions(self) -> Floats:
        return (self._response @ self.parameters.root).toarray()

    def response(self, changes: Floats) -> Floats:
        return self._response @ changes[: len(self.curvatures)]

    def rise_with(self, change: Floats) -> float:
        return self.mode_after(change).cost - self.cost

    def moved(self, change: Floats) -> "MarginalSolution":
        """With the curvature of this point, at other parameters."""
        mode = self.mode_after(change)
        return replace(self, z=mode.z, cost=mode.cost, mode=mode)

    def mode_after(self, change: Floats) -> Mode:
        """The mode after a change in the estimates, of which only the parameters' counts."""
        return self._laplace.near(self.mode, change[: len(self.curvatures)])

    @functools.cached_property
    def _laplace(self) -> Laplace:
        return self.problem.integral()

    @functools.cached_property
    def _estimate_response(self) -> sparse.csr_array:
        """How the estimates move with the parameters."""
        mode, columns = self.mode, self.problem.estimates.columns
        shape = (len(self.held), len(self.curvatures))
        inner, outer = columns[:, mode.first :], columns[:, : mode.first]
        following = scattered(mode.reduced.lift[:, mode.first :], inner, outer, shape)
        return following + sparse.eye_array(*shape, format="csr")

    @functools.cached_property
    def _response(self) -> sparse.csr_array:
        """How all of z moves with the parameters."""
        return sparse.vstack([self._estimate_response, self.mode.path_response()], format="csr")


def _heavy_tail_warnings(problem: Problem) -> list[Caveat]:
    outputs = problem.study.model.outputs
    names = [name for name, output in outputs.items() if output.dof and output.dof < _NEARLY_NORMAL]
    if not (names and problem.equations.noisy):
        return []
    message = (
        f"Laplace's method is rough under the heavy-tailed noise of {in_words(names)}: diffusions "
        "come out too small and sigmas too large, perhaps by several standard deviations. Measure "
        "the bias with `kktcov calibrate`, or avoid it with `kktcov sample`."
    )
    return [Caveat("approximate_likelihood", names, message)]
