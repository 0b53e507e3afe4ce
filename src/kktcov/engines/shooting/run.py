"""One simulation of all the experiments, and the sweeps over its tape."""

import functools
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.shooting import simulation
from kktcov.engines.shooting.radau import ENTRY, FIXED, FLOW, Tape, Workspace
from kktcov.engines.shooting.schedule import Schedule, in_order
from kktcov.engines.shooting.simulation import Mesh, Outcome, Position, SimulationInput, simulate
from kktcov.engines.shooting.sweeps import (
    Multipliers,
    Sensitivities,
    Taped,
    sweep_back,
    sweep_forward,
)
from kktcov.engines.shooting.system import System

_NONE = np.empty((0, 0, 0))
_NO_MULTIPLIERS = Multipliers(np.empty((0, 0)), _NONE, np.empty(0))

FAILURES = {
    simulation.FULL: "it takes too many steps",
    simulation.STUCK: "a state grows without bound, or leaves the domain of its equation",
    simulation.NO_ROOT: (
        "the algebraic equations have no root near their guesses, or do not determine their "
        "variables there, as where the index is above 1"
    ),
    simulation.PILED_UP: "events pile up without end",
    simulation.UNSETTLED: "the model has no stable steady state to settle to",
    simulation.UNDEFINED_TIME: "the time of an event, or a lag, is not a number",
    simulation.OVERLAPPING: "a dose at steady state, with its lag, outlasts its interval",
}


@dataclass(frozen=True)
class Run:
    """`given` has the arguments of the system's `start` for each experiment.

    The readings of an experiment that failed are NaN.
    """

    system: System
    schedule: Schedule
    given: Floats
    coefficients: Floats
    tape: Tape
    outcome: Outcome

    @classmethod
    def of(
        cls, system: System, schedule: Schedule, given: Floats, mesh: Mesh, room: int, most: int
    ) -> "Run":
        """The tape begins with `room` entries, and may grow to the `most`."""
        kernels, count, n_states = system.kernels, len(given), len(system.states)
        coefficients = system.start.values(given)
        order, times = in_order(schedule, coefficients)
        while True:
            room = min(room, most)
            tape = Tape(
                np.empty(room, ENTRY),
                np.empty((room, 3, n_states)),
                np.empty((room, kernels.n_registers)),
                np.zeros(count + 1, dtype=np.int64),
            )
            outcome = Outcome(
                np.full((len(schedule.slots), 2), np.nan),
                np.full(count, simulation.FULL),
                np.zeros(count),
                np.zeros((count, n_states)),
            )
            work, progress = Workspace.empty(kernels), Position.empty(kernels)
            parts = (kernels, work, progress, schedule, order, times, coefficients, mesh)
            simulate(SimulationInput(*parts, tape, outcome))
            if outcome.endings[-1] != simulation.FULL or room == most:
                np.maximum.accumulate(tape.first, out=tape.first)
                return cls(system, schedule, given, coefficients, tape, outcome)
            room *= 4

    @property
    def length(self) -> int:
        return int(self.tape.first[-1])

    @property
    def failed(self) -> Ints:
        return np.flatnonzero(self.outcome.endings != simulation.DONE)

    def nodes(self) -> tuple[Floats, Ints]:
        """Return the nodes that do not move with the estimates, and each experiment's first."""
        entries = self.tape.entries[: self.length]
        kept = (entries["kind"] == FLOW) & (entries["step"] > 0)
        kept &= (entries["timing"] == FIXED) & (entries["hidden"] == 0)
        kept[self.tape.first[:-1]] = True
        return entries["time"][kept], np.append(0, np.cumsum(kept))[self.tape.first]

    @functools.cached_property
    def starts(self) -> Floats:
        """The coefficients' slopes have the shape (experiments, coefficients, columns)."""
        return self.system.start.jacobians(self.given, len(self.system.outline.estimates))

    def slopes(self) -> Floats:
        """Return the readings' slopes in the estimates, in the shape (slots, 2, columns)."""
        return self._forward(np.arange(len(self.given)), _NONE, None)[0]

    def path_slopes(self, experiment: int) -> Floats:
        """Return the slopes of the states and the time after each of the experiment's entries."""
        entries = self.tape.first[experiment + 1] - self.tape.first[experiment]
        kept = np.empty((entries, len(self.system.states) + 1, self.starts.shape[2]))
        self._forward(np.array([experiment]), kept, None)
        return kept

    def gradients(self, weights: Floats) -> Floats:
        """Differentiate each experiment's weighted sum of readings, by the sweep back alone."""
        return (self._back(weights)[1][:, None] @ self.starts)[:, 0]

    def curvatures(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the readings' slopes, and the Hessian of each experiment's weighted sum."""
        multipliers, adjoints = self._back(weights)
        slopes, hessians = self._forward(np.arange(len(self.given)), _NONE, multipliers)
        second = self.system.start.second
        rows, a, b = second.entries.T
        terms = np.where(
            adjoints[:, rows] == 0, 0.0, adjoints[:, rows] * second.function(self.given)
        )
        np.add.at(hessians.T, (b, a), terms.T)
        np.add.at(hessians.T, (a, b), (terms * (a != b)).T)
        return slopes, hessians

    def _taped(self, longest: int = 0) -> Taped:
        kernels, time_slopes = self.system.kernels, np.empty((2, len(self.system.states), 3))
        work = Workspace.empty(kernels, longest)
        return Taped(kernels, work, self.schedule, self.coefficients, self.tape, time_slopes)

    def _back(self, weights: Floats) -> tuple[Multipliers, Floats]:
        first = len(self.system.states) + 1
        stages = np.empty((self.length, first - 1, 3))
        multipliers = Multipliers(np.ascontiguousarray(weights), stages, np.empty(self.length))
        adjoints = np.zeros((len(self.given), first + self.coefficients.shape[1]))
        sweep_back(self._taped(), multipliers, adjoints)
        return multipliers, adjoints[:, first:]

    def _forward(
        self, experiments: Ints, kept: Floats, multipliers: Multipliers | None
    ) -> tuple[Floats, Floats]:
        kernels, width = self.system.kernels, self.starts.shape[2]
        curvatures = self.system.curvatures if multipliers else kernels.slopes
        slopes = _NONE if len(kept) else np.zeros((len(self.schedule.slots), 2, width))
        hessians = np.empty((len(self.given), width, width)) if multipliers else _NONE
        sweep_forward(
            self._taped(curvatures.longest),
            Sensitivities.empty(kernels, width),
            self.starts,
            experiments,
            slopes,
            kept,
            curvatures,
            multipliers or _NO_MULTIPLIERS,
            hessians,
        )
        return slopes, hessians
