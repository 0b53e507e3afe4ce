"""An experiment as one list of what happens when. Between two actions the states only flow.

Nothing else interprets a dose, an event, an input's rows or a switch in time, so the engines and
the tracker cannot disagree about them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.study.actions import (
    ACTION,
    ALL,
    AMOUNT,
    CAPTURES,
    CYCLE,
    DOSE,
    EVENTS,
    GIVEN,
    JUMP,
    KNOT,
    KNOTS,
    LEADING,
    NO_LAG,
    NO_STATE,
    NOT_IF_EARLY,
    RANKS,
    READ,
    READS,
    REPEAT,
    RESET,
    RESETS,
    SETTLE,
    START_READ,
    START_ROW,
    STEADY,
    SWITCH,
    ActionList,
)
from kktcov.study.deliveries import with_further_states
from kktcov.study.dosing import Dosing
from kktcov.study.expressions import TIME, Expr, crossing, value_of, with_values
from kktcov.study.increments import spans_of
from kktcov.study.records import Changes, Delay, Event, Experiment, Hold, Model

# An engine finds all that it needs to follow a timeline here.
__all__ = [
    "ACTION", "ALL", "AMOUNT", "CYCLE", "DOSE", "GIVEN", "JUMP", "KNOT", "LEADING", "NOT_IF_EARLY",
    "NO_LAG", "NO_STATE", "READ", "REPEAT", "RESET", "SETTLE", "START_ROW", "STEADY", "SWITCH",
    "Timeline", "input_limits", "order_in_time", "order_of", "resolution_of", "timeline_of",
    "with_further_states",
]  # fmt: skip

_PRELUDE = -1.0  # This anchor puts an action before the start's own events.


@dataclass(frozen=True)
class Timeline:
    """The `actions` are sorted by rank, since their order in time may depend on the estimates.

    `lags` are the estimated times that they refer to. The `triggers` are the events whose time only
    the path can tell, each with its place among them as its `row`. Times that are closer than
    the `resolution` differ by rounding alone. The lags and jumps may use the `constants`, which
    hold numbers from the doses' rows.
    """

    actions: np.ndarray
    lags: tuple[Expr, ...]
    jumps: tuple[Changes, ...]
    triggers: tuple[Event, ...]
    resolution: float
    constants: dict[str, float] = field(default_factory=dict)

    @property
    def cycled(self) -> list[Changes]:
        """The jumps that are made between a CYCLE and its REPEAT."""
        is_jump = _is_cycled(self.actions) & (self.actions["kind"] == JUMP)
        numbers = np.unique(self.actions["subject"][is_jump])
        return [self.jumps[number] for number in numbers.tolist()]

    def in_time(self, values: Mapping[str, float]) -> np.ndarray:
        """The actions in the order of their times, with the lags added at these values."""
        actions = self.actions.copy()
        lags = [value_of(with_values(lag, {**values, **self.constants})) for lag in self.lags]
        actions["time"] += np.append(lags, 0.0)[actions["lag"]]
        owners = np.zeros(len(actions), dtype=np.int64)
        return actions[order_of(actions, actions["time"], owners, np.array([self.resolution]))]


def order_of(actions: np.ndarray, times: Floats, owners: Ints, resolutions: Floats) -> Ints:
    """Sort the actions of several timelines, given each one's whole time and its timeline."""
    keys = np.where(np.isnan(actions["anchor"]), np.fmax(times, 0), actions["anchor"])
    order = order_in_time(keys, owners, resolutions)
    if (is_cycle := actions["kind"] == CYCLE).any():
        # The doses of a cycle share its anchor, and among themselves go by their own times.
        places = np.flatnonzero(_is_cycled(actions)[order])
        doses, cycles = order[places], np.cumsum(is_cycle[order])[places]
        order[places] = doses[np.lexsort((times[doses], cycles))]
    return order


def order_in_time(times: Floats, owners: Ints, resolutions: Floats) -> Ints:
    """Sort by owner and time. Times within their owner's resolution keep the given order."""
    order = np.lexsort((times, owners))
    with np.errstate(invalid="ignore"):
        apart = np.diff(times[order]) > resolutions[owners[1:]]
    ties = np.cumsum(np.append(0, apart | (np.diff(owners) > 0)))[: len(order)]
    return order[np.lexsort((order, ties))]


def resolution_of(start: float, duration: float) -> float:
    """Times in such a record that are closer than this differ by rounding alone."""
    return 8 * float(np.spacing(abs(start) + duration))


def input_limits(times: Floats, values: Floats, hold: Hold, at: Floats) -> tuple[Floats, Floats]:
    """An input just before and just after each time. Rows that share a time make it jump there."""

    def limit(later: Ints) -> Floats:
        low, high = np.maximum(later - 1, 0), np.minimum(later, len(times) - 1)
        if hold != "linear":
            return values[low if hold == "previous" else high]
        gap = times[high] - times[low]
        weight = np.divide(at - times[low], gap, out=np.zeros(len(at)), where=gap > 0)
        # A level stretch keeps its exact value, which may be that of a threshold.
        between = (1 - weight) * values[low] + weight * values[high]
        return np.where(values[low] == values[high], values[low], between)

    return limit(np.searchsorted(times, at, "left")), limit(np.searchsorted(times, at, "right"))


def timeline_of(model: Model, experiment: Experiment) -> Timeline:
    return _TimelineBuilder(model, experiment).timeline()


class _TimelineBuilder:
    """Collects one experiment's actions."""

    def __init__(self, model: Model, experiment: Experiment) -> None:
        self._model, self._experiment = model, experiment
        self._times = experiment.times - experiment.start
        self._actions = ActionList(model, experiment)
        self._triggers: list[Event] = []

    def timeline(self) -> Timeline:
        experiment = self._experiment
        for index, signal in enumerate(self._model.signals.values()):
            self._knots(index, signal)
        self._actions.add_reset(0.0, -1, _PRELUDE)
        for time in dict.fromkeys(self._model.switches.values()):
            self._actions.add(SWITCH, -experiment.start, KNOTS, time)
        stairs = self._actions.stairs_between(0.0, self._times[-1])
        self._actions.add_series(SWITCH, stairs, np.full(len(stairs), KNOTS))
        for row in experiment.resets:
            self._actions.add_reset(self._times[row], RANKS * row + RESETS)
        for event in experiment.events:
            self._event(event)
        constants = Dosing(self._model, experiment, self._actions).add_all()
        rows = np.arange(START_ROW, len(self._times))
        ranks = np.where(rows == START_ROW, START_READ, RANKS * rows + READS)
        self._actions.add_series(READ, np.append(0.0, self._times), ranks, subject=rows)
        further = spans_of(self._model, experiment).further - experiment.start
        rows = len(self._times) + np.arange(len(further))
        self._actions.add_series(READ, further, RANKS * rows + READS, subject=rows)

        actions, lags, jumps = self._actions.by_rank(), self._actions.lags, self._actions.jumps
        resolution = resolution_of(experiment.start, self._times[-1])
        actions = actions[~_is_past(actions, resolution)]
        return Timeline(actions, (*lags,), (*jumps,), (*self._triggers,), resolution, constants)

    def _knots(self, index: int, signal: Delay) -> None:
        """Only the rows at which the signal jumps or bends need an action."""
        values, hold = self._experiment.inputs[signal.input], self._model.inputs[signal.input]
        self._actions.add(KNOT, 0.0, -2, anchor=_PRELUDE, subject=index, amount=values[0])
        slopes, gaps = np.zeros(len(values)), np.diff(self._times)
        if hold == "linear":
            np.divide(np.diff(values), gaps, out=slopes[:-1], where=gaps > 0)
        moved = np.diff(values, prepend=values[0]) != 0
        rows = np.flatnonzero(moved | (slopes != 0) | (np.roll(slopes, 1) != 0))
        times, ranks = self._times[rows], RANKS * rows + KNOTS
        if hold == "next":
            # A value takes over once the row before has been read, or any row at its delayed time.
            times = self._times[rows - 1]
            if not with_values(signal.lag, self._experiment.constants).is_zero:
                ranks = np.full(len(rows), RANKS * len(values))
        self._actions.add_series(
            KNOT, times, ranks, signal.lag, subject=index, amount=values[rows], slope=slopes[rows]
        )

    def _event(self, event: Event) -> None:
        """A trigger that is only the clock passing a time needs no watching, nor a turn."""
        time, option, offset = event.at, LEADING if event.leads else ALL, -self._experiment.start
        captures = [self._actions.jump(event.captured)] if event.captured else []
        jump = self._actions.jump(event.changes)
        if event.when is not None:
            time, slope = crossing(event.when, self._model.varying), event.when.diff(TIME)
            is_rising = slope.is_Number and float(slope) > 0
            if time is None or not is_rising or event.is_watched:
                self._triggers.append(replace(event, row=len(self._triggers)))
                return
            option = NOT_IF_EARLY
        rank = RANKS * event.row
        if event.settles:
            self._actions.add(SETTLE, offset, rank + EVENTS, time)
        for capture in captures:
            self._actions.add(JUMP, offset, rank + CAPTURES, time, subject=capture, option=LEADING)
        self._actions.add(JUMP, offset, rank + EVENTS, time, subject=jump, option=option)


def _is_cycled(actions: np.ndarray) -> Bools:
    return (actions["option"] == DOSE) & ~np.isnan(actions["anchor"])


def _is_past(actions: np.ndarray, resolution: float) -> Bools:
    """Marks the events at known times before the start, and what earlier rows have already done."""
    known = (actions["kind"] == JUMP) & (actions["lag"] == NO_LAG)
    is_earlier = actions["rank"] < 0
    before = (actions["time"] < -resolution) & (is_earlier | (actions["option"] != DOSE))
    return known & (before | (is_earlier & (actions["time"] <= resolution)))
