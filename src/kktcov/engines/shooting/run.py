"""One simulation of all the experiments, and the sweeps over its tape."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.shooting import position
from kktcov.engines.shooting.cycles import Laps, steady_cycles
from kktcov.engines.shooting.position import Mesh, Outcome, Position, input_type
from kktcov.engines.shooting.radau import CLOSED, ENTRY, FIXED, FLOW, OPENED, Tape, Workspace
from kktcov.engines.shooting.schedule import Schedule, in_order
from kktcov.engines.shooting.simulation import simulate
from kktcov.engines.shooting.sweeps import (
    Multipliers,
    Sensitivities,
    Taped,
    sweep_back,
    sweep_forward,
)
from kktcov.engines.shooting.system import System
from kktcov.study.timeline import CYCLE

_NONE = np.empty((0, 0, 0))
_DEEPENINGS = 8  # The floors are lowered for seeds so many times at most.
_TROUGH_FLOOR = 0.01  # A trough is judged against this share of its state's peak too.
_NO_MULTIPLIERS = Multipliers(np.empty((0, 0)), _NONE, np.empty(0))

FAILURES = {
    position.FULL: "it takes too many steps",
    position.STUCK: "a state grows without bound, or leaves the domain of its equation",
    position.NO_ROOT: (
        "the algebraic equations have no root near their guesses, or do not determine their "
        "variables there, as where the index is above 1"
    ),
    position.PILED_UP: "events pile up without end",
    position.UNSETTLED: (
        "the model has no stable steady state to settle to, or none that it reaches from there"
    ),
    position.UNDEFINED_TIME: "the time of an event, or a lag, is not a number",
    position.OVERLAPPING: "a dose at steady state, with its lag, outlasts its interval",
    position.CHATTERS: (
        "a jump chatters that is written in two forms, or in a nonlinear algebraic equation. Write "
        "its test once, in a definition that the rates use, or smooth it"
    ),
    position.UNORDERED: (
        "events that are due at once have the same priority, and their order matters. SBML would "
        "draw it at random; give them different priorities"
    ),
    position.RETRIGGERED: (
        "an event is triggered again before its turn, with other values to take from that moment, "
        "and only one set of them can be kept"
    ),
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
    corrections: Floats  # for each dosing cycle, the matrix of Newton's step on it

    @classmethod
    def of(
        cls, system: System, schedule: Schedule, given: Floats, mesh: Mesh, room: int, most: int
    ) -> "Run":
        """The tape begins with `room` entries, and may grow to the `most`."""
        kernels, count, n_states = system.kernels, len(given), len(system.states)
        coefficients = system.start.values(given)
        order, times = in_order(schedule, coefficients)
        is_cycle = schedule.actions["kind"] == CYCLE
        owners = schedule.actions["experiment"][is_cycle]
        cycles = np.cumsum(is_cycle) - 1 if len(owners) else owners

        def once(depths: Floats, troughs: Floats) -> Run:
            nonlocal room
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
                    np.full(count, position.FULL),
                    np.zeros(count),
                    np.zeros((count, n_states)),
                    depths.copy(),
                )
                progress = Position.empty(kernels, work := Workspace.empty(kernels))
                parts = (kernels, work, progress, schedule, order, times, coefficients, mesh)
                simulate(input_type(kernels)(*parts, depths, cycles, troughs, tape, outcome))
                if outcome.endings[-1] != position.FULL or room == most:
                    np.maximum.accumulate(tape.first, out=tape.first)
                    return cls(system, schedule, given, coefficients, tape, outcome, _NONE)
                room *= 4

        def down_to(depths: Floats) -> Run:
            run = once(depths, np.full((len(owners), n_states), np.nan))
            if not len(owners):
                return run
            return run._at_steady_cycles(functools.partial(once, depths), owners, mesh.tolerance)

        run = down_to(depths := np.full((count, n_states), np.inf))
        for _ in range(_DEEPENINGS):
            # A rough run only has to get through.
            if (run.outcome.seeds == depths).all() or (
                (mesh.floors < 0).any() and not len(run.failed)
            ):
                break
            deeper = down_to(depths := run.outcome.seeds)
            if len(deeper.failed) > len(run.failed):
                break  # That seed is mere rounding error, which no step resolves.
            run = deeper
        return run

    @property
    def length(self) -> int:
        return int(self.tape.first[-1])

    @property
    def failed(self) -> Ints:
        return np.flatnonzero(self.outcome.endings != position.DONE)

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
        taped = (self.schedule, self.coefficients, self.tape, time_slopes, self.corrections)
        return Taped(kernels, work, *taped, np.empty((2, len(self.system.states))))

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
            _NONE,
        )
        return slopes, hessians

    def _laps(self, count: int) -> Laps:
        """The last lap of each of the dosing cycles."""
        kernels, entries, size = self.system.kernels, self.tape.entries, len(self.system.states)
        first, last, floors = np.full((3, count, size), np.nan)
        for kind, states in ((OPENED, first), (CLOSED, last)):
            places = np.flatnonzero(entries["kind"][: self.length] == kind)
            states[entries["subject"][places]] = self.tape.stages[places, 2]
        peaks = self.outcome.peaks[np.searchsorted(self.tape.first, places, "right") - 1]
        floors[entries["subject"][places]] = _TROUGH_FLOOR * peaks
        jacobians, experiments = np.full((count, size, size), np.nan), np.arange(len(self.given))
        space, starts = (
            Sensitivities.empty(kernels, size),
            np.zeros((*self.coefficients.shape, size)),
        )
        unused = (_NONE, _NONE, kernels.slopes, _NO_MULTIPLIERS, _NONE)
        sweep_forward(self._taped(), space, starts, experiments, *unused, jacobians)
        return Laps(first, last, jacobians, floors)

    def _at_steady_cycles(
        self, again: Callable[[Floats], "Run"], owners: Ints, tolerance: float
    ) -> "Run":
        """This is the first run, and `again` makes one from given troughs."""
        runs, kernels = [self], self.system.kernels

        def laps(troughs: Floats) -> Laps:
            runs[0] = self if np.isnan(troughs).all() else again(troughs)
            return runs[0]._laps(len(owners))

        free = kernels.differential & ~kernels.accumulating
        with np.errstate(all="ignore"):
            corrections, failed = steady_cycles(laps, len(owners), free, tolerance)
        outcome, actions = runs[0].outcome, self.schedule.actions
        for e in owners[failed]:
            outcome.endings[e] = outcome.endings[e] or position.UNSETTLED
            own = actions[actions["experiment"] == e]
            outcome.readings[self.schedule.slots[own["first"].min() : own["last"].max()]] = np.nan
        return replace(runs[0], corrections=corrections)
