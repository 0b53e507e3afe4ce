"""One experiment, followed row by row. A `Memory` is never changed, so a refusal loses nothing."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracking.actions import FORM, NO_ACTIONS, Actions
from kktcov.inference.tracking.prior import Anchors, FirstPrior
from kktcov.inference.tracking.sweep import START, Window, nearest_inside
from kktcov.inference.tracking.system import TrackedModel
from kktcov.inference.tracking.window import SOLVED, UNDEFINED, solve_window
from kktcov.study import Study, require

LONGEST_HORIZON = 100_000
# With flat priors, this many rows are kept at first whatever the horizon. A row that leaves the
# window keeps its linearisation for good, and the first few are poor.
_SETTLING_ROWS = 50
_MOST_WIDENINGS, _MOST_PLACINGS = 10, 20
_MISPLACED = 0.05  # The actions are placed again once a lag has moved by this many of its stds.


class Memory(NamedTuple):
    """All that the past leaves. `misses` are each output's count and sum of squared surprises.

    The `pending` actions are yet to come, and those in the window were placed at these `lags`.
    """

    window: Window
    arrival: Floats
    anchors: Anchors
    stds: Floats
    misses: Floats
    pending: Floats
    lags: Floats


class Update(NamedTuple):
    """`figures` are the value and the std of each name; `surprises` are NaN for missing samples."""

    memory: Memory
    figures: Floats
    surprises: Floats


class MovingHorizon:
    """`names` are the states and the parameters. A row is the time, inputs and measurements."""

    def __init__(self, study: Study, stored: StoredFit | None, horizon: int) -> None:
        require(study, "track")
        self.study, self.horizon, model = study, horizon, study.model
        self.actions = Actions(study)
        self.prior = FirstPrior(self.actions.study, study.roles, stored)
        self.names = [*model.states, *model.parameters]
        everything = [*self.actions.study.model.states, *model.parameters]
        self.places = np.array(list(map(everything.index, self.names)))
        self._model = TrackedModel(self.actions, set(self.prior.fixed))
        # Slopes from the past make no descent method, and can circle while little is known.
        system = self._model.system
        plain = [system._replace(learnt=system.learnt[:0])] if len(system.learnt) else []
        self._systems = [system, *plain]
        self._measured = slice(1 + len(model.inputs), None)
        self._value_terms = np.unique(system.term_outputs, return_index=True)[1]
        self._added_stds = np.array([self.prior.fixed.get(name, 0.0) for name in self.names])
        self._is_bounded = bool(np.isfinite(self.prior.bounds).any())

    def update(self, memory: Memory | None, row: Floats, actions: Floats = NO_ACTIONS) -> Update:
        """Take a row, and the actions that became known with it.

        Raises ConvergenceError if the window cannot be fitted with this row.
        """
        memory = self.first_memory(row) if memory is None else memory
        if self.actions.forms:
            probed = self.actions.between(memory.window.rows[-1], row, memory.window.points[-1])
            memory = memory._replace(pending=np.vstack([memory.pending, actions, probed]))
        for _ in range(_MOST_WIDENINGS):
            fitted, arrivals, gaussian, surprises = self._solve(memory, row)
            released, stds = memory.anchors.release(gaussian)
            at_start = fitted.window.parts[0] == START
            wider = at_start and memory.anchors.widened(released[:, 0], stds)
            if not wider:
                break
            memory = memory._replace(anchors=wider, arrival=wider.placed(self.prior.gaussian))
        samples = (fitted.window.actions[:, FORM] == 0).nonzero()[0]
        settling = at_start and len(memory.anchors.places) and len(samples) <= _SETTLING_ROWS
        dropped = 0 if settling or len(samples) <= self.horizon else samples[-self.horizon]
        surprises = surprises[self._value_terms]
        present = surprises == surprises
        memory = Memory(
            Window._make(part[dropped:] for part in fitted.window),
            arrivals[dropped],
            memory.anchors,
            np.sqrt((gaussian[:, 1:] ** 2).sum(axis=1)),
            memory.misses + np.array([present, np.where(present, surprises, 0.0) ** 2]),
            fitted.pending,
            fitted.lags,
        )
        figures = np.empty((len(self.names), 2))
        figures[:, 0] = self._best(released)[self.places]
        figures[:, 1] = stds[self.places] + self._added_stds
        return Update(memory, figures, surprises)

    def _solve(self, memory: Memory, row: Floats) -> tuple[Memory, Floats, Floats, Floats]:
        """The memory with this row fitted, and what `solve_window` gives besides."""
        for system in self._systems:
            window, pending, lags = memory.window, memory.pending, memory.lags
            known = len(window.rows)
            # An action at the start needs a row between it and the start's own.
            for _ in range(1 + (bool(self.actions.forms) and window.parts[-1] == START)):
                window = Window._make(np.concatenate((part, part[-1:])) for part in window)
                window.parts[-1] = 0
            window.rows[-1] = row
            if len(pending):
                window, pending, changed = self.actions.placed(window, pending, lags, anew=False)
                known = min(known, changed)
            given = memory.arrival, self.prior.bounds, memory.stds
            outcome, arrivals, gaussian, surprises = solve_window(system, window, known, *given)
            for _ in range(_MOST_PLACINGS if self.actions.can_move(window, pending) else 0):
                latest, stds = self.actions.lags(self._best(gaussian), gaussian[:, 1:])
                if outcome != SOLVED or not np.any(abs(latest - lags) > _MISPLACED * stds):
                    break
                window, pending, known = self.actions.placed(
                    window, pending, lags := latest, anew=True
                )
                outcome, arrivals, gaussian, _ = solve_window(system, window, known, *given)
            if outcome == SOLVED:
                fitted = Memory(window, *memory[1:-2], pending, lags)
                return fitted, arrivals, gaussian, surprises
        cause = "the model has no value there" if outcome == UNDEFINED else "no optimum was found"
        advice = "Check it, and give the initial states and the parameters guesses or priors"
        raise ConvergenceError(
            f"the sample at t = {row[0]:.15g} cannot be fitted: {cause}. {advice}"
        )

    def _best(self, gaussian: Floats) -> Floats:
        """The most probable point within the bounds."""
        if not self._is_bounded:
            return gaussian[:, 0]
        shift = np.zeros(len(gaussian))
        nearest_inside(gaussian, self.prior.bounds, shift)
        return (gaussian[:, 0] + gaussian[:, 1:] @ shift).clip(*self.prior.bounds)

    def first_memory(self, row: Floats) -> Memory:
        system, anchors = self._model.system, self.prior.anchors(row[self._measured])
        arrival, size = anchors.placed(self.prior.gaussian), len(self.prior.gaussian)
        window = Window(
            rows=self.unmeasured(row)[None],
            points=arrival[None, :, 0].clip(*self.prior.bounds),
            flows=np.zeros((1, system.steps.n_states, 1 + size + system.steps.n_states)),
            parts=np.array([START], dtype=np.int64),
            readings=np.zeros((1, len(system.term_outputs), 2 + size)),
            actions=np.zeros((1, NO_ACTIONS.shape[1])),
        )
        stds = np.linalg.norm(arrival[:, 1:], axis=1)
        misses = np.zeros((2, len(self._value_terms)))
        lags = self.actions.lags(window.points[0], arrival[:, 1:])[0]
        return Memory(window, arrival, anchors, stds, misses, NO_ACTIONS, lags)

    def unmeasured(self, row: Floats) -> Floats:
        row = row.copy()
        row[self._measured] = np.nan
        return row
