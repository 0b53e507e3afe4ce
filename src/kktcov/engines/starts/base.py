"""What an engine offers a search: points to set out from, and local fits within a limit of work."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.problem import Problem
from kktcov.engines.solution import JointSolution
from kktcov.engines.starts.floors import Floors
from kktcov.engines.starts.series import sample_noise, series_table
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError, KktcovError

Transcribed = TypeVar("Transcribed", bound=Problem)

# Costs that differ by less are those of one optimum, or of its mirror images.
SAME_COST = 0.02
# A finer mesh that changes the cost by more shows that the search saw a distorted problem.
DISTORTED_COST = 2.0

LOOK_FOR_CAUSE = (
    "Look for a logarithm, root or power of a negative number or a division by zero, and change "
    "the guesses or add bounds."
)
# No guess mends a relative error at a sample whose value the model fixes at zero.
_AT_ZERO = (
    "If the value there is zero whatever the parameters, as before a dose, leave that cell empty, "
    "or take normal noise and add a constant to its sigma."
)


@dataclass(frozen=True)
class Start:
    """A point to solve from, with a `solver` of its own if it needs one.

    An `unlimited` start may take any number of slow steps, and change its rates' signs at once.
    """

    z: Floats
    unlimited: bool = False
    solver: str | None = None


class Starts(ABC, Generic[Transcribed]):
    """The starts run on `problem`, which is the `stated` one with a floor under each sigma.

    `noise` is each sample's scatter around a smooth curve. The methods that yield starts add what
    they cost to `work`, and yield none if the engine has no such way to begin.
    """

    # The starts' mesh is fine enough for their costs to be compared with a final one's.
    is_accurate: ClassVar[bool]

    def __init__(self, stated: Transcribed, solver: str) -> None:
        self.stated, self.solver, self.noise = stated, solver, sample_noise(stated)
        self.floors = Floors.of(stated, self.noise, self.typical)
        self.problem = self.with_floors(stated)
        self.free = self.problem.lower < self.problem.upper

    def with_floors(self, problem: Transcribed) -> Transcribed:
        floors = np.where(self._can_rest_on_floor(), self.floors.estimates, -np.inf)
        return problem.with_bounds(np.maximum(problem.lower, floors), problem.upper)

    def without_floors(self, problem: Transcribed) -> Transcribed:
        return problem.with_bounds(self.stated.lower, self.stated.upper)

    @property
    @abstractmethod
    def guesses(self) -> Floats:
        """The study's guesses, with the initial states that it leaves to the data."""

    @property
    def typical(self) -> Floats:
        """Estimates of about the right size, as far as the data can tell without a fit."""
        return self.guesses

    @property
    def iteration_cost(self) -> float:
        """The operations that one iteration takes at least."""
        return 0.0

    def misses_guesses(self) -> bool:
        """Tell whether the starts' mesh is too coarse to hold an optimum near the guesses."""
        return False

    @abstractmethod
    def simulated(self, estimates: Floats, work: Work) -> Floats:
        """Return the z of the model's own path from these estimates."""

    @abstractmethod
    def closest(self, centre: Floats, draws: Iterable[Floats], work: Work) -> Floats:
        """Return the z of the draw whose simulation fits best. All lie around the `centre`."""

    @abstractmethod
    def from_guesses(self, work: Work, is_main: bool) -> Iterator[Start]:
        """Set out from the guesses. The search has nothing better yet if this start `is_main`."""

    def from_slopes(self) -> Iterator[Start]:
        """Set out on the smoothed data's path, with parameters that match its slopes."""
        yield from ()

    def from_matched_draws(self, draws: Iterable[Floats], work: Work) -> Iterator[Start]:
        """Match the data's slopes from each draw, and set out from the closest match."""
        yield from ()

    def from_relaxation(self, work: Work) -> Iterator[Start]:
        """Set out from fits in which the dynamics need hold only roughly."""
        yield from ()

    def from_horizons(self, estimates: Floats, work: Work, allowance: float) -> Iterator[Start]:
        """Set out from fits to ever longer beginnings of the records."""
        yield from ()

    def by_slower_solvers(self) -> Iterator[Start]:
        """Set out from the guesses again, with solvers that are slow to fail."""
        yield from ()

    @abstractmethod
    def descend(self, start: Start, work: Work, allowance: float) -> JointSolution:
        """Make the local fit, within about the `allowance` of operations."""

    @abstractmethod
    def resume(
        self, z: Floats, multipliers: Floats | None, solver: str, iterations: int
    ) -> JointSolution:
        """Find an optimum of the search again, with the study's own scheme and bounds.

        The `solver` took so many `iterations` to find it.
        """

    @abstractmethod
    def adopt(self, solution: JointSolution) -> JointSolution:
        """Carry a solution that has no multipliers to the study's own scheme and bounds."""

    @abstractmethod
    def refit(self, problem: Transcribed, start: Floats) -> JointSolution:
        """Solve on another mesh, from a start that is near the optimum."""

    @abstractmethod
    def diagnosis(self) -> KktcovError | None:
        """Return the fault of the model that has made every start fail, if one can be found."""

    def _can_rest_on_floor(self) -> Bools:
        return np.ones(len(self.stated.names), dtype=bool)


def undefined_at_guesses(cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"the model is undefined at the guesses, and no other start converged: {cause}"
    )


def undefined_output(problem: Problem, z: Floats) -> str | None:
    """Describe the first sample whose value or sigma is unusable, and what to do about it."""
    samples, (value, sigma) = problem.samples, problem.expected(z)
    model, logs = problem.study.model, series_table(problem).logarithmic
    bad_value = ~np.isfinite(value) | (logs & (value <= 0))
    for k in np.flatnonzero(bad_value | ~(sigma > 0)):
        experiment = problem.study.experiments[samples.experiment[k]]
        within = f" in experiment {experiment.name}" if experiment.name else ""
        part, number = ("value", value[k]) if bad_value[k] else ("sigma", sigma[k])
        need = ", but must be positive" if np.isfinite(number) else ""
        return (
            f"the {part} of output {list(model.outputs)[samples.output[k]]} is {number:z.3g} "
            f"at t = {experiment.times[samples.row[k]]:.15g}{within}{need}. "
            + (_AT_ZERO if value[k] == 0 else LOOK_FOR_CAUSE)
        )
    return None
