"""A timeline's actions, as rows of the tracker's window at which the states jump.

An infusion's rate, a delayed input and the side of a moving switch become further states, so that
every action is a jump. One at an estimated time gets its row where the latest estimate puts it, and
its jump allows to first order for that time being off. The rows are placed again when it moves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines import Equations
from kktcov.engines.equations import KIND, chosen, fill_constants, numbered
from kktcov.engines.forcing import Forcing
from kktcov.errors import ConvergenceError
from kktcov.inference.tracking.sweep import START, Window
from kktcov.study import TIME, ZERO, Changes, Experiment, Expr, Study
from kktcov.study.deliveries import ONE, dose_changes, infusion_of, never_negative, record_changes
from kktcov.study.expressions import switching_function
from kktcov.study.records import Route
from kktcov.study.timeline import (
    AMOUNT,
    JUMP,
    KNOT,
    NO_LAG,
    SWITCH,
    Timeline,
    input_limits,
    order_in_time,
    resolution_of,
    with_further_states,
)

# An action is a row of these numbers: which of the forms it has, counted from 1; its time, less any
# estimated lag; the timeline's amount and slope; the lag that its row stands for; and 1 if it moves
# with that lag.
FORM, WHEN, SIZE, SLOPE, PLANNED, MOVES = range(6)
NO_ACTIONS = np.empty((0, 6))
ACTION_SYMBOLS = [KIND, symengine.Symbol("<when>"), AMOUNT, *numbered("action", 3)]
# The end of an infusion has no slope, and keeps there the factor of its estimated length.
_SCALE = ACTION_SYMBOLS[SLOPE]
_PROBES = 1024  # A pulse is looked for at so many times between two rows.


class Form(NamedTuple):
    """What an action changes, and the estimated `lag` that it waits for, or zero."""

    changes: Changes
    lag: Expr


class Actions:
    """`study` is the given one with the further states, and with nothing left that jumps."""

    def __init__(self, given: Study) -> None:
        model, (experiment,) = given.model, given.experiments
        self._model, self._constants = model, experiment.constants
        dosed = [(route, into) for x, route in model.routes.items() for into in (x, infusion_of(x))]
        doses = [(dose_changes(into, route.fraction), route.lag) for route, into in dosed]
        spans = (span for route in model.routes.values() for span in _spans(route))
        self._unguarded = {never_negative(model, span): span for span in spans}
        forms = [(self._switch(time), time) for time in model.switches.values()] + doses
        forms += [(event.changes, event.at) for event in experiment.events if event.at is not None]
        dynamics = with_further_states(model.dynamics, (changes for changes, _ in doses))
        sides = {}
        for test, time in model.switches.items():
            for gate, _ in self._switch(time):
                rise = switching_function(test).diff(TIME) * (2 * symengine.Symbol(gate) - 1)
                sides[test], dynamics[gate] = symengine.Lt(0, rise), ZERO
        dynamics = {state: rate.xreplace(sides) for state, rate in dynamics.items()}
        for name, delay in model.delays.items():
            # The first value is there from the start, whatever the delay.
            forms += [(self._knot(name), ZERO), (self._knot(name), delay.lag)]
            slopes = [state for state, _ in self._knot(name)[1:]]
            dynamics |= {name: symengine.Add(*map(symengine.Symbol, slopes))}
            dynamics |= dict.fromkeys(slopes, ZERO)

        # A negative delay would read rows that are yet to come.
        delays = {delay.lag for delay in model.delays.values()}
        parameters = {
            name: replace(x, lower=max(x.lower, 0.0)) if symengine.Symbol(name) in delays else x
            for name, x in model.parameters.items()
        }
        plain = replace(model, dynamics=dynamics, parameters=parameters, routes={}, delays={})
        one_row = replace(
            experiment,
            times=np.array([experiment.start]),
            inputs=dict.fromkeys(model.inputs, np.zeros(1)),
            initial=dict.fromkeys(dynamics, ZERO) | experiment.initial,
            events=(),
            doses=(),
        )
        self.study = replace(given, model=plain, experiments=(one_row,))
        self._forcing = Forcing(self.study, waves=False)
        forms += [((), ZERO)] if self._forcing.is_probed or model.stairs_in_time else []
        # These come last, since a saved tracker refers to the forms by their numbers.
        for x, route in model.routes.items():
            further = (dose_changes(infusion_of(x), ONE), record_changes(model, x))
            doses += [(changes, route.lag) for changes in further if changes]
        self._always_moves = any(model.is_estimated(lag) for _, lag in forms)
        doses += [form for state in model.routes for form in self._estimated_infusions(state)]
        forms += doses
        # What a lag gains with an action's scale is the lag of a form that changes nothing.
        forms += [((), lag.diff(_SCALE)) for _, lag in doses if _SCALE in lag.free_symbols]
        distinct = dict.fromkeys(self._form(*form) for form in forms)
        self.forms = {form: number for number, form in enumerate(distinct, 1)}
        self._is_moving = np.array([False, *(form.lag != ZERO for form in self.forms)])
        self._is_dose = np.isin(
            range(len(self._is_moving)), [self.forms[self._form(*d)] for d in doses]
        )
        gains = (self._form((), form.lag.diff(_SCALE)) for form in self.forms)
        self._gains = np.array(
            [0, *(self.forms[gain] if gain.lag != ZERO else 0 for gain in gains)]
        )
        self._is_delay = np.array([False, *(form.lag in delays for form in self.forms)])
        self._point = list(map(symengine.Symbol, [*dynamics, *model.parameters]))
        constants = self._constants | {_SCALE.name: 0.0}
        lags = [fill_constants(form.lag, constants) for form in self.forms]
        rows = [part for lag in (ZERO, *lags) for part in with_gradient(lag, self._point)]
        self._lags = Compiled(rows, self._point)

    def of(self, timeline: Timeline, actions: np.ndarray, start: float) -> Floats:
        """Some of a timeline's actions as rows, but for those that the tracker has no need of."""
        rows, signals = [], list(self._model.signals)
        for kind, lag, _, subject, _, time, _, amount, slope in actions.tolist():
            if kind == JUMP:
                changes = timeline.jumps[subject]
            elif kind == KNOT and signals[subject] in self._model.delays:
                changes = self._knot(signals[subject])
            elif kind == SWITCH and (lag != NO_LAG or time > 0):
                changes = () if lag == NO_LAG else self._switch(timeline.lags[lag])
            else:
                continue
            later = ZERO if lag == NO_LAG else timeline.lags[lag]
            for scale in (x for x in later.free_symbols if x.name in timeline.constants):
                later, slope = later.xreplace({scale: _SCALE}), timeline.constants[scale.name]
            form = Form(changes, later.xreplace(self._unguarded))
            rows.append((self.forms[form], _sum_of(start, time), amount, slope, 0.0, 0.0))
        return np.array(rows, dtype=float).reshape(-1, NO_ACTIONS.shape[1])

    def can_move(self, window: Window, pending: Floats) -> bool:
        """Whether an action's row may have to follow the estimates."""
        forms = np.append(window.actions[:, FORM], pending[:, FORM]).astype(int)
        return self._always_moves or bool(self._is_moving[forms].any())

    def between(self, last: Floats, row: Floats, point: Floats) -> Floats:
        """An action that changes nothing, at each switch or pulse that only probing finds."""
        if not (self._forcing.is_probed and row[0] > last[0]):
            return NO_ACTIONS
        record, mesh = self.record(np.array([last, row])), np.array([0.0, row[0] - last[0]])
        parameters = point[len(self.study.model.states) : len(self._point)]
        times = last[0] + self._forcing.nodes(record, mesh, parameters, _PROBES)[1:-1]
        actions = np.zeros((len(times), NO_ACTIONS.shape[1]))
        actions[:, FORM], actions[:, WHEN] = self.forms[Form((), ZERO)], times
        return actions

    def record(self, rows: Floats) -> Experiment:
        """An experiment with the times and the inputs of some rows."""
        inputs = dict(zip(self._model.inputs, rows.T[1:], strict=False))
        return replace(self.study.experiments[0], start=rows[0, 0], times=rows[:, 0], inputs=inputs)

    def lags(self, point: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Each form's lag and its std, given the tracker's point and a root of its covariance."""
        count = len(self._point)
        table = self._lags(point[:count].copy()).reshape(-1, 1 + count)
        return table[:, 0], np.linalg.norm(table[:, 1:] @ root[:count], axis=1)

    def after_jump(self, equations: Equations) -> list[Expr]:
        """The states after an action, in its symbols and those of the equations."""
        *_, planned, moves = ACTION_SYMBOLS
        states, rates, forms = equations.states, equations.dynamics, []
        for changes, lag in self.forms:
            jumped = [fill_constants(dict(changes).get(x.name, x), self._constants) for x in states]
            if lag != ZERO:
                # The states flow on for so much longer, then jump, and then flow back.
                longer = moves * (fill_constants(lag, self._constants) - planned)
                flowed = {x: x + longer * rate for x, rate in zip(states, rates, strict=True)}
                landed = dict(zip(states, jumped, strict=True))
                jumped = [
                    value.xreplace(flowed | {TIME: TIME + longer}) - longer * rate.xreplace(landed)
                    for value, rate in zip(jumped, rates, strict=True)
                ]
            forms.append(jumped)
        return [chosen(own, KIND) for own in zip(states, *forms, strict=True)]

    def placed(
        self, window: Window, pending: Floats, lags: Floats, anew: bool
    ) -> tuple[Window, Floats, int]:
        """Give each action that is due its row. If `anew`, those that move give up theirs first.

        Also returns the actions that are still pending, and the first row that is not as it was.
        """
        if (lags[self._is_delay] < 0).any():
            raise ConvergenceError(
                "an estimated delay has become negative, and the tracker cannot read ahead. Make "
                "the delay itself the parameter, or give bounds that keep it from there"
            )
        first = 1 + int(window.parts[0] == START)
        loose = self._is_moving[window.actions[:, FORM].astype(int)] & anew
        loose[:first] = False
        pending = np.vstack([window.actions[loose], pending])
        window = Window._make(part[~loose] for part in window)

        forms, row_times = pending[:, FORM].astype(int), window.rows[:, 0]
        times = pending[:, WHEN] + lags[forms] + pending[:, SLOPE] * lags[self._gains[forms]]
        end = row_times[-1]
        is_moving = self._is_moving[forms]
        resolution = resolution_of(row_times[0], end - row_times[0])
        is_due = np.where(is_moving, times < end, times <= end + resolution)
        due = np.flatnonzero(is_due)
        due = due[order_in_time(times[due], np.zeros_like(due), np.array([resolution]))]
        last = len(row_times) - 1
        places = np.where(is_moving[due], row_times.searchsorted(times[due], "right"), last)
        places = places.clip(first, last)
        at = np.maximum.accumulate(times[due]).clip(row_times[places - 1], end)
        actions, is_dose = pending[due], self._is_dose[forms[due]]
        # What would have come before the start acts at the start, and does not move.
        actions[:, MOVES] = (times[due] >= row_times[0]) | (first == 1)
        actions[:, PLANNED] = at - actions[:, WHEN]
        rows = np.full((len(due), window.rows.shape[1]), np.nan)
        rows[:, 0] = at
        for column, hold in enumerate(self._model.inputs.values(), 1):
            # An event comes before the row at its time, and a dose after the row's new inputs.
            before, after = input_limits(row_times, window.rows[:, column], hold, at)
            rows[:, column] = np.where(is_dose, after, before)
        added = Window._make(part[places] for part in window)._replace(rows=rows, actions=actions)
        pairs = zip(window, added, strict=True)
        window = Window._make(np.insert(old, places, new, axis=0) for old, new in pairs)
        changed = min([*places[:1], *np.flatnonzero(loose)[:1], len(window.rows)])
        return window, pending[~is_due], int(changed)

    def _form(self, changes: Changes, lag: Expr) -> Form:
        return Form(changes, lag if self._model.is_estimated(lag) else ZERO)

    def _estimated_infusions(self, state: str) -> Iterator[tuple[Changes, Expr]]:
        """The starts and the ends of those infusions whose length depends on the estimates."""
        route, target = self._model.routes[state], infusion_of(state)
        lag = route.lag if self._model.is_estimated(route.lag) else ZERO
        kinds = [(ONE, _SCALE * route.fraction)]
        if self._model.is_estimated(route.duration):
            kinds.append((route.fraction / route.duration, route.duration))
        if self._model.is_estimated(route.rate):
            kinds.append((route.rate, _SCALE * route.fraction / route.rate))
        for factor, length in kinds:
            if self._model.is_estimated(length):
                yield from ((dose_changes(target, factor), at) for at in (lag, lag + length))

    def _switch(self, time: Expr) -> Changes:
        """A switch at an estimated time raises a state from 0 to 1, which then picks the branch."""
        raised = f"<after {time}>", symengine.Integer(1)
        return (raised,) if self._model.is_estimated(time) else ()

    def _knot(self, name: str) -> Changes:
        """A delayed input's value, and the slope of one that is interpolated."""
        changes = ((name, ACTION_SYMBOLS[SIZE]), (f"<slope of {name}>", ACTION_SYMBOLS[SLOPE]))
        return changes[: 1 + (self._model.inputs[self._model.delays[name].input] == "linear")]


def _spans(route: Route) -> list[Expr]:
    """The expressions that a timeline keeps from turning negative."""
    per_rate = [route.fraction / route.rate] if route.rate != ZERO else []
    return [route.lag, route.duration, route.fraction, *per_rate]


def with_gradient(expression: Expr, symbols: Sequence[Expr]) -> list[Expr]:
    return [expression, *(expression.diff(symbol) for symbol in symbols)]


def _sum_of(start: float, time: float) -> float:
    """Where the two cancel, the sum loses the digits that only rounding made: -0.3 + 0.3 is 0."""
    total = start + time
    if abs(total) >= abs(start) / 2:
        return total
    return round(float(total), -math.ceil(math.log10(resolution_of(start, abs(time)))))
