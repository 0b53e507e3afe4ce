"""An experiment as one list of what happens when. Between two actions the states only flow.

Nothing else interprets a dose, an event, an input's rows or a switch in time, so the engines and
the tracker cannot disagree about them.
"""

import bisect
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.arrays import Bools, Floats, Ints
from kktcov.errors import InputError
from kktcov.study import limits
from kktcov.study.expressions import TIME, ZERO, Expr, crossing, value_of, with_values
from kktcov.study.records import Changes, Delay, Dose, Event, Experiment, Hold, Model, Route, Steady
from kktcov.study.staircases import staircase_of

# These are the kinds of action, with what each one's `subject` is:
#   READ    measures a row, or the start (START_ROW)
#   JUMP    makes one of the timeline's `jumps`, with this action's `amount` as AMOUNT
#   RESET   returns the states to their initial values
#   SETTLE  runs the model to its steady state, with the time held
#   KNOT    gives one of the model's `signals` the value `amount`, and a `slope` from there on
#   SWITCH  marks where the equations change their branch
#   CYCLE   turns the clock back by the dosing interval `amount`
#   REPEAT  goes back by so many actions, to the CYCLE, until the states no longer change
READ, JUMP, RESET, SETTLE, KNOT, SWITCH, CYCLE, REPEAT = range(8)
# An `option` says which states a RESET or a SETTLE is about, or when a JUMP is passed over: if its
# time is before the start, or if it is a dose that a later reset has cancelled. A LEADING one
# comes before the triggers that turn at its time.
ALL, GIVEN, STEADY, NOT_IF_EARLY, DOSE, LEADING = range(6)
START_ROW, NO_LAG = -1, -1

# An action happens at `time` after the start, plus the estimated time of index `lag`. It is sorted
# by its `anchor` if it has one, and among equal times by its `rank`.
ACTION = np.dtype(
    [(name, np.int64) for name in ("kind", "lag", "rank", "subject", "option")]
    + [(name, float) for name in ("time", "anchor", "amount", "slope")]
)
AMOUNT = symengine.Symbol("<amount>")

# What a row brings about at one time happens in this order.
_KNOTS, _RESETS, _CAPTURES, _EVENTS, _DOSES, _START_READ, _READS, _RANKS = range(8)
_PRELUDE = -1.0  # This anchor puts an action before the start's own events.
# This share of a time's size is rounding. 3 × 0.1 is not 0.3, but a dose and a sample there tie.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Timeline:
    """The `actions` are sorted by rank, since their order in time may depend on the estimates.

    `lags` are the estimated times that they refer to. The `triggers` are the events whose time only
    the path can tell, each with its place among them as its `row`. Times that are closer than
    the `resolution` differ by rounding alone.
    """

    actions: np.ndarray
    lags: tuple[Expr, ...]
    jumps: tuple[Changes, ...]
    triggers: tuple[Event, ...]
    resolution: float

    def in_time(self, values: Mapping[str, float]) -> np.ndarray:
        """The actions in the order of their times, with the lags added at these values."""
        actions = self.actions.copy()
        lags = [value_of(with_values(lag, values)) for lag in self.lags]
        actions["time"] += np.append(lags, 0.0)[actions["lag"]]
        owners = np.zeros(len(actions), dtype=np.int64)
        return actions[order_of(actions, actions["time"], owners, np.array([self.resolution]))]


def order_of(actions: np.ndarray, times: Floats, owners: Ints, resolutions: Floats) -> Ints:
    """Sort the actions of several timelines, given each one's whole time and its timeline."""
    keys = np.where(np.isnan(actions["anchor"]), np.fmax(times, 0), actions["anchor"])
    return order_in_time(keys, owners, resolutions)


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


def infusion_of(state: str) -> str:
    """The name of a further state, which holds the rate of the infusions into this one."""
    return f"<{state} infusion>"


def dose_changes(route: Route, state: str) -> Changes:
    """What a dose does to the state that takes it, or to the rate of its infusions."""
    return ((state, symengine.Symbol(state) + route.fraction * AMOUNT),)


def with_further_states(dynamics: Mapping[str, Expr], jumps: Iterable[Changes]) -> dict[str, Expr]:
    """The dynamics, with a state for all else that these jumps set, such as an infusion's rate."""
    targets, extended = dict.fromkeys((x for jump in jumps for x, _ in jump), ZERO), dict(dynamics)
    for state in dynamics:
        if (infusion := infusion_of(state)) in targets:
            extended |= {state: dynamics[state] + symengine.Symbol(infusion), infusion: ZERO}
    return extended | {name: ZERO for name in targets if name not in extended}


def input_limits(times: Floats, values: Floats, hold: Hold, at: Floats) -> tuple[Floats, Floats]:
    """An input just before and just after each time. Rows that share a time make it jump there."""

    def limit(later: Ints) -> Floats:
        low, high = np.maximum(later - 1, 0), np.minimum(later, len(times) - 1)
        if hold == "previous":
            return values[low]
        gap = times[high] - times[low]
        weight = np.divide(at - times[low], gap, out=np.zeros(len(at)), where=gap > 0)
        return (1 - weight) * values[low] + weight * values[high]

    return limit(np.searchsorted(times, at, "left")), limit(np.searchsorted(times, at, "right"))


def timeline_of(model: Model, experiment: Experiment) -> Timeline:
    return _TimelineBuilder(model, experiment).timeline()


class _TimelineBuilder:
    """Collects one experiment's actions."""

    def __init__(self, model: Model, experiment: Experiment) -> None:
        self._model, self._experiment = model, experiment
        self._times = experiment.times - experiment.start
        self._lags: dict[Expr, int] = {}
        self._jumps: dict[Changes, int] = {}
        self._triggers: list[Event] = []
        self._series: list[np.ndarray] = []
        self._single: list[tuple[float, ...]] = []

    def timeline(self) -> Timeline:
        experiment = self._experiment
        for index, signal in enumerate(self._model.signals.values()):
            self._knots(index, signal)
        self._reset(0.0, -1, _PRELUDE)
        for time in dict.fromkeys(self._model.switches.values()):
            self._add(SWITCH, -experiment.start, _KNOTS, time)
        for test in self._model.stairs_in_time:
            self._stairs(*test.args)
        for row in experiment.resets:
            self._reset(self._times[row], _RANKS * row + _RESETS)
        for event in experiment.events:
            self._event(event)
        # A reset and a dose at steady state both cancel the further doses that are pending.
        breaks = sorted([*experiment.resets, *(d.row for d in experiment.doses if d.steady)])
        for row, doses in itertools.groupby(experiment.doses, lambda dose: dose.row):
            later = bisect.bisect_right(breaks, row)
            self._doses(list(doses), self._times[breaks[later] if later < len(breaks) else -1])
        rows = np.arange(START_ROW, len(self._times))
        ranks = np.where(rows == START_ROW, _START_READ, _RANKS * rows + _READS)
        self._add_series(READ, np.append(0.0, self._times), ranks, subject=rows)

        actions = np.concatenate([*self._series, np.array(self._single, dtype=ACTION)])
        resolution = resolution_of(experiment.start, self._times[-1])
        actions = actions[~_is_past(actions, resolution)]
        actions = actions[np.argsort(actions["rank"], kind="stable")]
        return Timeline(actions, (*self._lags,), (*self._jumps,), (*self._triggers,), resolution)

    def _knots(self, index: int, signal: Delay) -> None:
        """Only the rows at which the signal jumps or bends need an action."""
        values = self._experiment.inputs[signal.input]
        self._add(KNOT, 0.0, -2, anchor=_PRELUDE, subject=index, amount=values[0])
        slopes, gaps = np.zeros(len(values)), np.diff(self._times)
        if self._model.inputs[signal.input] == "linear":
            np.divide(np.diff(values), gaps, out=slopes[:-1], where=gaps > 0)
        moved = np.diff(values, prepend=values[0]) != 0
        rows = np.flatnonzero(moved | (slopes != 0) | (np.roll(slopes, 1) != 0))
        times, ranks = self._times[rows], _RANKS * rows + _KNOTS
        self._add_series(
            KNOT, times, ranks, signal.lag, subject=index, amount=values[rows], slope=slopes[rows]
        )

    def _stairs(self, mark: Expr, argument: Expr) -> None:
        """The argument is a straight line in the time."""
        start, end = self._experiment.start, self._times[-1]
        line = with_values(argument, self._experiment.constants)
        first, slope = value_of(with_values(line, {TIME.name: start})), value_of(line.diff(TIME))
        if slope and np.isfinite(first + slope):
            stairs = staircase_of(mark)
            if not len(stairs.levels) and abs(slope) * end > limits.MESH_NODES:
                raise InputError(f"a floor of the time has over {limits.MESH_NODES:,} jumps")
            levels = stairs.levels_between(*sorted((first, first + slope * end)))
            times = np.sort((levels - first) / slope)
            self._add_series(SWITCH, times, np.full(len(times), _KNOTS))

    def _reset(self, time: float, rank: int, anchor: float = np.nan) -> None:
        self._add(RESET, time, rank, anchor=anchor)
        if any(isinstance(initial, Steady) for initial in self._experiment.initial.values()):
            self._add(SETTLE, time, rank, anchor=anchor, option=STEADY)
            self._add(RESET, time, rank, anchor=anchor, option=GIVEN)

    def _event(self, event: Event) -> None:
        """A trigger that is only the clock passing a time needs no watching, nor a turn."""
        time, option, offset = event.at, LEADING if event.leads else ALL, -self._experiment.start
        captures, jump = (
            [self._jump(event.captured)] if event.captured else [],
            self._jump(event.changes),
        )
        if event.when is not None:
            time, slope = crossing(event.when, self._model.varying), event.when.diff(TIME)
            is_rising = slope.is_Number and float(slope) > 0
            if time is None or not is_rising or event.priority is not None or event.armed:
                self._triggers.append(replace(event, row=len(self._triggers)))
                return
            option = NOT_IF_EARLY
        rank = _RANKS * event.row
        if event.settles:
            self._add(SETTLE, offset, rank + _EVENTS, time)
        for capture in captures:
            self._add(JUMP, offset, rank + _CAPTURES, time, subject=capture, option=LEADING)
        self._add(JUMP, offset, rank + _EVENTS, time, subject=jump, option=option)

    def _doses(self, doses: list[Dose], end: float) -> None:
        """The doses of one row reach their steady state together, and recur until the `end`."""
        first = doses[0]
        time, rank = first.time - self._experiment.start, _RANKS * first.row + _DOSES
        if first.steady:
            self._reset(time, rank)
            cycle = len(self._single)
            self._add(CYCLE, time, rank, amount=first.interval)
            for dose in doses:
                self._give(dose, [time - first.interval], rank, anchor=time)
            self._add(REPEAT, time, rank, subject=len(self._single) - cycle)
        times = [time, *self._further_times(first, time, end)]
        for dose in doses:
            self._give(dose, times, rank)

    def _further_times(self, dose: Dose, time: float, end: float) -> list[float]:
        if not dose.further:
            return []
        count = int(min(dose.further, (end - time) / dose.interval + 1))
        if count > limits.DOSES:
            raise InputError(limits.TOO_MANY_DOSES)
        times, rows = time + dose.interval * np.arange(1, count + 1), self._times
        slack = _ROUNDING * abs(self._experiment.times[[0, -1]]).max()
        nearest = rows[np.minimum(np.searchsorted(rows, times - slack), len(rows) - 1)]
        times = np.where(abs(nearest - times) <= slack, nearest, times)
        return times[times <= end].tolist()

    def _give(self, dose: Dose, times: list[float], rank: int, anchor: float = np.nan) -> None:
        """An infusion is a jump in its rate, and the opposite one at its end."""
        route, state = self._model.routes[dose.state], dose.state
        steps = [(0.0, dose.amount)]
        if dose.duration:
            state, rate = infusion_of(state), dose.amount / dose.duration
            steps = [(0.0, rate), (dose.duration, -rate)]
        jump = self._jump(dose_changes(route, state))
        shift, lag = self._split(route.lag)
        self._single += [
            (JUMP, lag, rank, jump, DOSE, time + later + shift, anchor, amount, 0.0)
            for time in times
            for later, amount in steps
        ]

    def _jump(self, changes: Changes) -> int:
        return self._jumps.setdefault(changes, len(self._jumps))

    def _split(self, time: Expr) -> tuple[float, int]:
        """A time is either a number with this experiment's constants, or one of the lags."""
        if self._model.is_estimated(time):
            return 0.0, self._lags.setdefault(time, len(self._lags))
        return value_of(with_values(time, self._experiment.constants)), NO_LAG

    def _add(
        self,
        kind: int,
        time: float,
        rank: int,
        later: Expr = ZERO,
        *,
        anchor: float = np.nan,
        subject: int = 0,
        option: int = ALL,
        amount: float = 0.0,
    ) -> None:
        shift, lag = self._split(later)
        self._single.append((kind, lag, rank, subject, option, time + shift, anchor, amount, 0.0))

    def _add_series(
        self, kind: int, times: Floats, ranks: Ints, later: Expr = ZERO, **fields: ArrayLike
    ) -> None:
        actions, (shift, lag) = np.zeros(len(times), dtype=ACTION), self._split(later)
        common = {"kind": kind, "lag": lag, "rank": ranks, "time": times + shift, "anchor": np.nan}
        for name, value in (common | fields).items():
            actions[name] = value
        self._series.append(actions)


def _is_past(actions: np.ndarray, resolution: float) -> Bools:
    """Marks the events at known times before the start, and what earlier rows have already done."""
    known = (actions["kind"] == JUMP) & (actions["lag"] == NO_LAG)
    is_earlier = actions["rank"] < 0
    before = (actions["time"] < -resolution) & (is_earlier | (actions["option"] != DOSE))
    return known & (before | (is_earlier & (actions["time"] <= resolution)))
