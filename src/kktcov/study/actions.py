"""The actions that a timeline is made of, and the list in which they are collected."""

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.arrays import Floats, Ints
from kktcov.errors import InputError
from kktcov.study import limits
from kktcov.study.expressions import TIME, ZERO, Expr, value_of, with_values
from kktcov.study.records import Changes, Experiment, Model, Steady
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
# comes before the triggers that turn at its time. A RESET of NO_STATE only cancels doses.
ALL, GIVEN, STEADY, NOT_IF_EARLY, DOSE, LEADING, NO_STATE = range(7)
START_ROW, NO_LAG = -1, -1

# An action happens at `time` after the start, plus the estimated time of index `lag`. It is sorted
# by its `anchor` if it has one, and among equal times by its `rank`.
ACTION = np.dtype(
    [(name, np.int64) for name in ("kind", "lag", "rank", "subject", "option")]
    + [(name, float) for name in ("time", "anchor", "amount", "slope")]
)
AMOUNT = symengine.Symbol("<amount>")

# What a row brings about at one time happens in this order.
KNOTS, RESETS, CAPTURES, EVENTS, DOSES, START_READ, READS, RANKS = range(8)


class ActionList:
    """One experiment's actions, and the `lags` and `jumps` that they refer to by number."""

    def __init__(self, model: Model, experiment: Experiment) -> None:
        self._model, self._experiment = model, experiment
        self._splits: dict[Expr, tuple[float, int]] = {}
        self._series: list[np.ndarray] = []
        self._single: list[tuple[float, ...]] = []
        self.lags: list[Expr] = []
        self.jumps: dict[Changes, int] = {}

    @property
    def count(self) -> int:
        """The number of actions that were not added as a series."""
        return len(self._single)

    def stairs_between(self, first: float, last: float) -> Floats:
        """The times since the start at which a staircase of the clock jumps."""
        experiment, found = self._experiment, [np.empty(0)]
        for mark, argument in (test.args for test in self._model.stairs_in_time):
            line, stairs = with_values(argument, experiment.constants), staircase_of(mark)
            level = value_of(with_values(line, {TIME.name: experiment.start}))
            slope = value_of(line.diff(TIME))
            if slope and np.isfinite(level + slope):
                if not len(stairs.levels) and abs(slope) * (last - first) > limits.MESH_NODES:
                    raise InputError(f"a floor of the time has over {limits.MESH_NODES:,} jumps")
                ends = sorted((level + slope * first, level + slope * last))
                found.append(np.sort((stairs.levels_between(*ends) - level) / slope))
        return np.concatenate(found)

    def by_rank(self) -> np.ndarray:
        """Within a rank the series come first, and all else keeps the order of its adding."""
        actions = np.concatenate([*self._series, np.array(self._single, dtype=ACTION)])
        return actions[np.argsort(actions["rank"], kind="stable")]

    def add(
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

    def add_series(
        self, kind: int, times: Floats, ranks: Ints, later: Expr = ZERO, **fields: ArrayLike
    ) -> None:
        actions, (shift, lag) = np.zeros(len(times), dtype=ACTION), self._split(later)
        common = {"kind": kind, "lag": lag, "rank": ranks, "time": times + shift, "anchor": np.nan}
        for name, value in (common | fields).items():
            actions[name] = value
        self._series.append(actions)

    def add_reset(self, time: float, rank: int, anchor: float = np.nan) -> None:
        self.add(RESET, time, rank, anchor=anchor)
        if any(isinstance(initial, Steady) for initial in self._experiment.initial.values()):
            self.add(SETTLE, time, rank, anchor=anchor, option=STEADY)
            self.add(RESET, time, rank, anchor=anchor, option=GIVEN)

    def jump(self, changes: Changes) -> int:
        """The number by which a JUMP refers to these changes."""
        return self.jumps.setdefault(changes, len(self.jumps))

    def _split(self, time: Expr) -> tuple[float, int]:
        """A time is either a number with this experiment's constants, or one of the lags."""
        if time not in self._splits:
            if self._model.is_estimated(time):
                self._splits[time] = 0.0, len(self.lags)
                self.lags.append(time)
            else:
                self._splits[time] = value_of(with_values(time, self._experiment.constants)), NO_LAG
        return self._splits[time]
