"""What a chain needs of a posterior, however its density is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import Arrow
from kktcov.arrow.blocks import log_determinant
from kktcov.engines.posterior.metric import Metric
from kktcov.engines.problem import Problem
from kktcov.errors import InputError

# The marginal fit's time grows with the square of the parameters.
MOST_PARAMETERS = 20
SLICE_ITERATIONS = 50  # A slice starts near its optimum.


class Box(NamedTuple):
    """The estimates that are sampled. Each is its centre plus y, bent to stay within its bounds."""

    free: Ints
    nearness: Floats  # 1 / the centre's distance from each bound
    in_log: Bools  # whether the cost is a density in the estimate's logarithm

    @classmethod
    def around(cls, problem: Problem, centre: Floats) -> "Box":
        free = np.flatnonzero(problem.lower < problem.upper)
        room = [centre[free] - problem.lower[free], problem.upper[free] - centre[free]]
        in_log = np.array([problem.unknowns[index].density_in_log for index in free], dtype=bool)
        return cls(free, 1 / np.column_stack(room), in_log)

    @property
    def bounded(self) -> Bools:
        return np.any(self.nearness, axis=1)

    @property
    def stretch(self) -> Floats:
        """The slope of each estimate in its y, at the centre."""
        return 1 / np.where(self.bounded, self.nearness.sum(axis=1), 1)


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
        """With space of its own to write to."""

    def reported_paths(self) -> list[ReportedPath]:
        """For each experiment, if there is a path to report."""
        return []

    def path(self, z: Floats) -> Floats:
        """The courses' values, with a row for each of their times and a column for each name."""
        return np.empty((0, 0))

    def mesh_changes(self, draws: Floats) -> Floats:
        """What a finer mesh adds to the cost of each of these draws, if the mesh is open."""
        return np.zeros(len(draws))

    def refined(self) -> "Reference | None":
        """The same on that finer mesh."""
        return None


def within_support(problem: Problem) -> tuple[Floats, Floats]:
    """The bounds, narrowed to where each prior and each log scale has a density."""
    supports = [u.prior.family.support if u.prior else (-np.inf, np.inf) for u in problem.unknowns]
    lower, upper = np.reshape(supports, (-1, 2)).T
    lower = np.where([unknown.log for unknown in problem.unknowns], np.maximum(lower, 0), lower)
    return np.maximum(problem.lower, lower), np.minimum(problem.upper, upper)


def nothing_to_sample() -> InputError:
    return InputError("the study has no unknown parameter, initial state or path to sample")


@dataclass(frozen=True)
class Slice:
    """The best z with the estimates held, and the Hessian in all the estimates there."""

    z: Floats
    cost: float  # with the noise integrated out
    hessian: Arrow

    def log_volume(self, free: Bools) -> float:
        """Of the Gaussian in these estimates, up to a constant. NaN if there is none."""
        return -log_determinant(self.hessian, ~free) / 2
