"""What every optimum offers, whichever engine found it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.errors import Caveat
from kktcov.kkt.collinearity import bound_warnings, collinear_groups, flat_error, flat_warnings

if TYPE_CHECKING:
    from kktcov.engines.problem import Problem

Fitted = TypeVar("Fitted", bound="Trajectory")


class Trajectory(ABC):
    """A value of a problem's z, with its covariance."""

    problem: "Problem"
    z: Floats

    @abstractmethod
    def variances(self, gradients: sparse.csr_array) -> Floats:
        """The variances of functions of z, given the gradient of each as a row."""

    def estimate_variances(self) -> Floats:
        return self.variances(sparse.eye_array(len(self.problem.names), len(self.z), format="csr"))

    def state_variances(self) -> list[Floats]:
        """For each experiment, an array with a row for each node and a column for each state."""
        study = self.problem.study
        paths = (self.problem.path(self.z, e) for e in range(len(study.experiments)))
        return [
            np.column_stack([self.variances(path[x].gradient) for x in study.model.states])
            for path in paths
        ]

    def on_meshes(self, meshes: Sequence[Floats], refit: "Refit[Self]") -> Self:
        """Find it again on other meshes, setting out from this z."""
        problem = self.problem.on_meshes(meshes)
        return refit(problem, problem.transfer(self.problem, self.z))


Refit: TypeAlias = Callable[["Problem", Floats], Fitted]


@dataclass(frozen=True, eq=False)
class Propagated(Trajectory):
    """A z that moves by its `sensitivity` with values whose covariance is the `inverse`.

    It may have an `own` variance besides, which is independent of theirs. The values are among the
    problem's estimates, at the `given` positions.
    """

    problem: "Problem"
    z: Floats
    sensitivity: Floats
    inverse: Inverse
    given: Ints
    own: Callable[[sparse.csr_array], Floats] | None = None

    def variances(self, gradients: sparse.csr_array) -> Floats:
        besides = self.own(gradients) if self.own else 0.0
        return self.inverse.variances(gradients @ self.sensitivity, besides)

    def estimate_variances(self) -> Floats:
        """The given values get zero, since they are not estimated here."""
        variances = super().estimate_variances()
        variances[self.given] = 0.0
        return variances


class Solution(Trajectory):
    """An optimum. `held` marks the estimates on a bound, and those whose bounds are equal.

    The `multipliers` are those of the problem's constraints, if it has any. What needs the
    covariance raises CovarianceError where there is none.
    """

    held: Bools
    cost: float
    iterations: int
    solver: str = "newton"
    multipliers: Floats | None = None
    # What importance sampling adds to the log-likelihood, if it has moved the estimates.
    correction: float | None = None

    @property
    @abstractmethod
    def inverse(self) -> Inverse:
        """The estimates' covariance and flat directions, with zeros for those that are held."""

    @property
    @abstractmethod
    def inflation(self) -> Floats:
        """Each estimate's variance, over what it would be if the others were known."""

    @abstractmethod
    def sample_slopes(self) -> Floats:
        """The slopes of each sample's value in its experiment's columns, with the noise held."""

    @property
    def converged(self) -> bool:
        """The best point of a fit whose iterations ran out has not converged."""
        return True

    @property
    def estimates(self) -> Floats:
        return self.z[: len(self.held)]

    @property
    def at_bound(self) -> Bools:
        return self.held & (self.problem.lower < self.problem.upper)

    @cached_property
    def flat(self) -> Bools:
        """Marks the estimates that move along a flat direction, and so have no variance."""
        return np.isnan(self.inverse.diagonal)

    @property
    def log_likelihood(self) -> float:
        return self.problem.log_likelihood(self.z)

    @property
    def warnings(self) -> list[Caveat]:
        return [
            *flat_warnings(self.named(self.flat & self.problem.estimates.reported)),
            *self._bound_warnings(),
            *collinear_groups(self.problem.names, self.inflation, self._among),
        ]

    def refusing_flat(self) -> Self:
        """Raise CovarianceError if the data leave an estimate undetermined."""
        if self.flat.any():
            raise flat_error(self.named(self.flat))
        return self

    def variances(self, gradients: sparse.csr_array) -> Floats:
        return self.inverse.variances(gradients)

    def estimate_variances(self) -> Floats:
        """An estimate that is flat or on a bound has NaN, and one held by equal bounds has zero."""
        return np.where(self.at_bound | self.flat, np.nan, self.inverse.diagonal)

    def estimate_covariance(self) -> Floats:
        """The dense matrix whose diagonal is `estimate_variances`."""
        covariance, lacking = self.inverse.among(), self.at_bound | self.flat
        covariance[lacking] = covariance[:, lacking] = np.nan
        return covariance

    def covariance_blocks(self) -> CovarianceBlocks:
        """Return the estimates' covariance as a block for each experiment, in linear space."""
        table = self.problem.estimates
        blocks = CovarianceBlocks(table.columns, table.own, self.inverse.blocks(table.columns))
        return blocks.without(self.at_bound | self.flat)

    def principal_directions(self) -> Floats:
        """Independent moves of z, of one standard deviation each, as columns.

        Without process noise they span its whole covariance, and with it the parameters' part.
        """
        return self.inverse.root.toarray()

    @property
    def by_name(self) -> dict[str, float]:
        reported = self.problem.estimates.reported
        return dict(zip(self.named(reported), self.estimates[reported].tolist(), strict=True))

    def directions_by_experiment(self) -> tuple[Floats, int]:
        """Principal directions in linear space, and how many of the first are experiments' own.

        Each of those is a move of every experiment at once, since none feels another's.
        """
        table, model = self.problem.estimates, self.problem.study.model
        chosen = np.ones(len(table.own), dtype=bool)
        if model.diffusion:
            chosen[len(model.parameters) - len(model.random) :] = False
        if len(table.columns) == 1 or not (n_own := int(np.sum(chosen & table.own))):
            return self.principal_directions(), 0
        blocks = self.covariance_blocks()
        if self.flat.any():
            blocks = CovarianceBlocks(table.columns, table.own, self.inverse.blocks(table.columns))
        changes = np.zeros((len(self.held) + 1, int(chosen.sum())))
        changes[table.columns] = blocks.moves(chosen)
        # A population of ODEs has no path in z, and its effects are among the moves.
        is_whole = model.random and not model.diffusion
        return changes[:-1] if is_whole else self.response(changes[:-1]), n_own

    def response(self, changes: Floats) -> Floats:
        """How z follows each column of changes in the estimates."""
        return changes

    def reading_slopes(self, directions: Floats, steps: Floats) -> Floats:
        """The slopes of the samples' values and sigmas along directions, over these `steps`."""
        slopes, expected = (
            np.zeros((2, len(self.problem.samples), len(steps))),
            self.problem.expected,
        )
        for j, move in enumerate((directions * steps).T):
            slopes[..., j] = np.subtract(expected(self.z + move), expected(self.z - move))
        return slopes / (2 * steps)

    def rise_with(self, change: Floats) -> float:
        """By how much the cost rises if the estimates change, and the path follows them."""
        z = self.z.copy()
        z[: len(change)] += change
        return self.problem.evaluate(self.problem.propagate(z))[0] - self.cost

    def named(self, chosen: Bools) -> list[str]:
        return [self.problem.names[index] for index in np.flatnonzero(chosen)]

    def _among(self, chosen: Ints) -> Floats:
        return self.inverse.among(chosen)

    def _bound_warnings(self) -> list[Caveat]:
        return bound_warnings(self.named(self.at_bound))


class JointSolution(Solution):
    """An optimum in all of z at once, with nothing integrated out."""

    @abstractmethod
    def with_information(self) -> "JointSolution":
        """Return this optimum with its covariance from the expected Hessian."""

    @abstractmethod
    def unrounded(self, iterations: int) -> "JointSolution":
        """Return this optimum with the curvature of the problem that has its corners back."""

    @abstractmethod
    def allowing_flat(self) -> "JointSolution":
        """Return this optimum with NaN for the variance of what the data do not determine.

        A bound on which a flat direction merely ends does not count as holding its estimate.
        """

    @abstractmethod
    def sensitivity(self, given: Ints) -> Floats:
        """How z moves with each of these held estimates, as columns."""

    def covariance_of(self, gradients: sparse.csr_array) -> Floats:
        """The dense covariance of a few functions of z."""
        return self.inverse.mapped(gradients).among()
