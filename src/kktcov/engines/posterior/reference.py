"""What a chain needs of a posterior, however its density is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow
from kktcov.arrow.blocks import log_determinant
from kktcov.engines.posterior.bounds import Box
from kktcov.engines.posterior.metric import Metric
from kktcov.engines.problem import Problem
from kktcov.errors import InputError

AnyProblem = TypeVar("AnyProblem", bound=Problem)

# The marginal fit's time grows with the square of the parameters.
MOST_PARAMETERS = 20
SLICE_ITERATIONS = 50  # A slice starts near its optimum.


class Phase(NamedTuple):
    """A point of a trajectory. `gradient` is the potential's."""

    position: Floats
    gradient: Floats
    momentum: Floats


class Density(Protocol):
    """One chain's means of evaluating a posterior. `z` is that of the last position."""

    @property
    def z(self) -> Floats: ...

    def potential(self, position: Floats, gradient: Floats) -> float:
        """The negative log density, infinite where the model has no value. Writes `gradient`."""

    def leapfrog(
        self, metric: Metric, angle: float, steps: int, value: float, phase: Phase
    ) -> tuple[float, float, int]:
        """Move `phase` in place, from where the potential is `value`.

        Returns the potential at the end, the energy gained (infinite after a divergence), and the
        steps taken.
        """


class ReportedPath(NamedTuple):
    """What is reported along one experiment: these quantities, at these times."""

    names: list[str]
    times: Floats


@dataclass(frozen=True)
class Reference(ABC):
    """A z in the bulk of the posterior, and a first Gaussian approximation around it."""

    problem: Problem
    centre: Floats
    box: Box
    metric: Metric

    @property
    def dimension(self) -> int:
        return len(self.box.free)

    @property
    def stds(self) -> Floats:
        """A first idea of each estimate's spread, zero where it is held."""
        stds = np.zeros(len(self.problem.names))
        stds[self.box.free] = self.box.stretch * np.sqrt(self.metric.covariance.variances)
        return stds

    @abstractmethod
    def density(self) -> Density:
        """Return a density for one chain, with space of its own to write to."""

    @abstractmethod
    def reported_paths(self) -> list[ReportedPath]:
        """Say what is reported along each experiment."""

    @abstractmethod
    def path(self, z: Floats) -> Floats:
        """Return the reported values, with a row for each time and a column for each name."""

    @abstractmethod
    def mesh_changes(self, draws: Floats) -> Floats:
        """Return what a finer mesh adds to each draw's cost, or zeros if the mesh is given."""

    @abstractmethod
    def refined(self) -> "Reference | None":
        """Return the reference on a finer mesh, if there can be one."""


def within_support(problem: Problem) -> tuple[Floats, Floats]:
    """The bounds, narrowed to where each prior and each log scale has a density."""
    supports = [u.prior.family.support if u.prior else (-np.inf, np.inf) for u in problem.unknowns]
    lower, upper = np.reshape(supports, (-1, 2)).T
    lower = np.where([unknown.log for unknown in problem.unknowns], np.maximum(lower, 0), lower)
    return np.maximum(problem.lower, lower), np.minimum(problem.upper, upper)


def for_sampling(problem: AnyProblem) -> AnyProblem:
    """Narrow the problem's bounds to its support, or refuse it if that leaves nothing to sample."""
    problem = problem.with_bounds(*within_support(problem))
    has_noise = problem.equations.noisy and max(map(len, problem.meshes)) > 1
    if (problem.lower >= problem.upper).all() and not has_noise:
        raise InputError("the study has no unknown parameter, initial state or path to sample")
    return problem


@dataclass(frozen=True)
class Slice:
    """The best z with the estimates held, and the Hessian in all the estimates there."""

    z: Floats
    cost: float  # with the noise integrated out
    hessian: Arrow

    def log_volume(self, free: Bools) -> float:
        """Return the log volume of the Gaussian in these estimates, or NaN if there is none."""
        return -log_determinant(self.hessian, ~free) / 2
