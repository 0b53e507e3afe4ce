"""An experiment's path and readings from a tape, with their slopes in its estimates."""

import functools

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.shooting.maps import RATES, READINGS
from kktcov.engines.shooting.radau import FIXED, HELD, OBSERVED
from kktcov.engines.shooting.run import Run


class Path:
    """Places on it are indices of the experiment's own entries on the tape."""

    def __init__(self, run: Run, experiment: int) -> None:
        own = slice(*run.tape.first[experiment : experiment + 2])
        self._run, self._experiment = run, experiment
        self.entries, self._states = run.tape.entries[own], run.tape.stages[own, 2]
        self._registers = run.tape.registers[own]
        self.times: Floats = self.entries["time"]

    @functools.cached_property
    def readings(self) -> Ints:
        """The start, and then each row."""
        places = np.flatnonzero(self.entries["kind"] == OBSERVED)
        rows = self._run.schedule.actions["subject"][self.entries["subject"][places]]
        return places[np.argsort(rows)]

    @functools.cached_property
    def nodes(self) -> Ints:
        """One place for each time, and two where the states jump: before, and after."""
        shown = np.flatnonzero(self.entries["hidden"] == 0)
        last = np.append(np.diff(self.times[shown]) > 0, True)
        after, before = shown[last], shown[np.roll(last, 1)]
        kept = np.isclose(self._states[before], self._states[after], rtol=1e-9, atol=0)
        jumped = ~kept.all(axis=1)
        jumped[0] = False
        return np.sort(np.append(after, before[jumped]))

    @property
    def rests(self) -> Ints:
        """Where the states have just settled."""
        settling = (self.entries["kind"] == HELD) & (self.entries["step"] > 0)
        return np.flatnonzero(settling & ~np.append(settling[1:], False))

    def points(self, places: Ints) -> Floats:
        """The maps' arguments."""
        coefficients = np.tile(self._run.coefficients[self._experiment], (len(places), 1))
        parts = (self._states[places], self.times[places], coefficients, self._registers[places])
        return np.column_stack(parts)

    def at_rows(self) -> Floats:
        """The states and then the readings, at the start and at each row."""
        readings = self._run.system.maps[READINGS].values(self.points(self.readings))
        return np.hstack([self._states[self.readings], readings])

    @property
    def peaks(self) -> Floats:
        return self._run.outcome.peaks[self._experiment]

    def differential_states(self) -> Floats:
        """At the start and at each row."""
        return self._states[self.readings, : len(self._run.system.outline.dynamics)]

    def states(self, places: Ints) -> tuple[Floats, Floats]:
        """With their slopes, which are at a fixed time even where a node's own time moves."""
        slopes = self._slopes[places]
        moving = np.flatnonzero(self.entries["timing"][places] != FIXED)
        if len(moving):
            slopes[moving, :-1] -= self._rates(places[moving])[:, :, None] * slopes[moving, -1:]
        return self._states[places], slopes[:, :-1]

    def read(self, places: Ints, row: int) -> tuple[Floats, Floats]:
        """All the readings at these places, and the slopes of the one in `row`."""
        readings, points = self._run.system.maps[READINGS], self.points(places)
        own, count = readings.first.entries[:, 0] == row, self._states.shape[1]
        variables, weights = readings.first.entries[own, 1], readings.first.function(points)[:, own]
        states, static = variables < count, variables > count
        coefficients = self._run.starts[self._experiment, variables[static] - count - 1]
        with np.errstate(invalid="ignore"):  # A reading may have no slope away from its samples.
            slopes = weights[:, static] @ coefficients
            if states.any():
                moves = self.states(places)[1][:, variables[states]]
                slopes += (weights[:, None, states] @ moves)[:, 0]
        return readings.values(points), slopes

    @functools.cached_property
    def _slopes(self) -> Floats:
        return self._run.path_slopes(self._experiment)

    def _rates(self, places: Ints) -> Floats:
        """Of all the states. An algebraic one follows the others so as to keep its equation."""
        system, points = self._run.system, self.points(places)
        rates, first = system.maps[RATES].values(points), len(system.outline.dynamics)
        if system.outline.algebraic:
            slopes = system.maps[RATES].jacobians(points, points.shape[1])[:, first:]
            count = len(system.states)
            drift = slopes[:, :, :first] @ rates[:, :first, None] + slopes[:, :, count, None]
            rates[:, first:] = -np.linalg.solve(slopes[:, :, first:count], drift)[:, :, 0]
        return rates
