"""An experiment's doses as actions: further doses, steady states, and compartments turned off."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import symengine

from kktcov.errors import InputError
from kktcov.study import actions as act
from kktcov.study import limits
from kktcov.study.deliveries import (
    ONE,
    Deliveries,
    Offset,
    dose_changes,
    gate_of,
    infusion_of,
    record_changes,
    records_of,
)
from kktcov.study.expressions import TIME, ZERO, Expr, symbols_in, value_of, with_values
from kktcov.study.records import ADDED, FROM_PRESENT, Changes, Dose, Experiment, Model, Turn
from kktcov.study.staircases import is_stair

# This share of a time's size is rounding. 3 × 0.1 is not 0.3, but a dose and a sample there tie.
_ROUNDING = 1e-13
# At steady state, an estimated lag or infusion may grow to this multiple of its guess, or by so
# many intervals if that is less. Each interval that it may span costs an action.
_GROWTH, _SPARE_INTERVALS, _MOST_INTERVALS = 4, 8, 100
# Rates are compared at so many times, over so many intervals, with a value special to no model.
_COMPARISONS, _LONGEST_RHYTHM, _ANY_VALUE = 500, 60, 1.0137


class _Edge(NamedTuple):
    """One of the jumps that a dose brings about, an `offset` after it is given."""

    changes: Changes
    amount: float
    offset: Offset


class _Wrapped(NamedTuple):
    """An offset as whole `intervals` and a `phase`. `reaches` has a 1 for each, then zeros."""

    intervals: Expr
    phase: Offset
    reaches: list[Expr]


class Dosing:
    """Adds one experiment's doses to a list of actions."""

    def __init__(self, model: Model, experiment: Experiment, actions: act.ActionList) -> None:
        self._model, self._experiment, self._actions = model, experiment, actions
        self._times = experiment.times - experiment.start
        self._deliveries = Deliveries(model, experiment)
        self._infused = list(
            dict.fromkeys(infusion_of(d.state) for d in experiment.doses if d.rate)
        )
        self._gated: set[str] = set()

    def add_all(self) -> dict[str, float]:
        """Return the constants that the actions use beside the experiment's."""
        experiment, breaks = self._experiment, self._experiment.breaks
        for state in dict.fromkeys(turn.state for turn in experiment.turns):
            self._turns(state, [turn for turn in experiment.turns if turn.state == state])
        for row, doses in itertools.groupby(experiment.doses, lambda dose: dose.row):
            later = bisect.bisect_right(breaks, row)
            self._row(list(doses), self._times[breaks[later] if later < len(breaks) else -1])
        return self._deliveries.constants

    def _row(self, doses: list[Dose], end: float) -> None:
        """The doses of one row reach their steady state together, and recur until the `end`."""
        first = doses[0]
        time, rank = first.time - self._experiment.start, act.RANKS * first.row + act.DOSES
        if first.steady:
            self._steady(doses, time, rank, end)
        times = [time, *self._further_times(first, time, end)]
        for dose in doses:
            self._check_uncut(dose, times, end)
            edges = list(self._edges(dose))
            for given, edge in itertools.product(times, edges):
                self._give(edge, given, rank)

    def _check_uncut(self, dose: Dose, times: list[float], end: float) -> None:
        """An infusion into a compartment that is turned off may be meant to end, or to go on."""
        turns = (t for t in self._experiment.turns if t.state == dose.state and not t.is_on)
        offs = [self._times[turn.row] for turn in turns if turn.row > dose.row]
        if not (offs and dose.amount and (delivery := self._deliveries.of(dose)).stop):
            return
        start, stop = map(self._deliveries.at_guesses, (delivery.start, delivery.stop))
        origin = self._experiment.start
        for given, off in itertools.product(times, offs):
            if given + start <= off < min(given + stop, end):
                raise InputError(
                    f"a negative CMT empties '{dose.state}' at {off + origin:.15g}, while an "
                    "infusion into it runs. If that ends there, write the amount that was given; "
                    "if it goes on, write the rest as a dose of its own"
                )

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

    def _edges(self, dose: Dose) -> Iterator[_Edge]:
        """An infusion is a jump in its rate, and the opposite one at its end."""
        if not dose.amount:
            return
        target, factor, size, start, stop = self._deliveries.of(dose)
        if changes := record_changes(self._model, dose.state):
            yield _Edge(changes, dose.amount, start)
        if dose.state in self._gated:
            yield _Edge(((gate_of(dose.state), ZERO),), 0.0, start)
        changes = dose_changes(target, factor)
        yield _Edge(changes, size, start)
        if stop:
            yield _Edge(changes, -size, stop)

    def _give(self, edge: _Edge, time: float, rank: int, anchor: float = np.nan) -> None:
        (known, estimated), jump = edge.offset, self._actions.jump(edge.changes)
        self._actions.add(
            *(act.JUMP, time + known, rank, estimated),
            anchor=anchor,
            subject=jump,
            option=act.DOSE,
            amount=edge.amount,
        )

    def _set(self, changes: Changes, time: float, rank: int, amount: float = 0.0) -> None:
        if changes:
            jump = self._actions.jump(changes)
            self._actions.add(act.JUMP, time, rank, subject=jump, amount=amount)

    def _steady(self, doses: list[Dose], time: float, rank: int, end: float) -> None:
        """Bring the states to where the series' earlier doses leave them."""
        first = doses[0]
        restored: Changes = ()
        if first.steady == ADDED:
            stored, restored = self._set_aside(doses)
            self._set(stored, time, rank)
        elif first.steady == FROM_PRESENT:
            self._actions.add(act.RESET, time, rank, option=act.NO_STATE)
            self._set(tuple((name, ZERO) for name in self._infused), time, rank)
        else:
            self._actions.add_reset(time, rank)
        if first.interval:
            self._check_periodic(first)
            self._cycle(doses, first.interval, time, rank)
        else:
            self._settle(doses, time, rank)
        self._set(self._idle_records(doses), time, rank)
        self._set(restored, time, rank)
        for edge in (edge for dose in doses for edge in self._edges(dose)):
            self._still_due(edge, first.interval, time, rank, end)

    def _check_periodic(self, dose: Dose) -> None:
        """Rates or triggers that differ between intervals leave no cycle to settle on."""
        model, experiment = self._model, self._experiment
        rates = model.dynamics | model.algebraic
        used = symbols_in(rates.values())
        parts = [(f"the equation of '{x}'", rates[x]) for x in rates if symengine.Symbol(x) in used]
        for when in (event.when for event in experiment.events if event.when is not None):
            parts.append(("an event's `when`", symengine.Piecewise((1, when > 0), (0, True))))
        for what, part in parts:
            if TIME not in part.free_symbols:
                continue
            # It must repeat wherever the estimates go, and not only at round guesses.
            values = {x.name: _ANY_VALUE for x in part.free_symbols - {TIME}} | experiment.constants
            values |= {p: (guess or 1.0) * _ANY_VALUE for p, guess in model.guesses.items()}
            if not _repeats(with_values(part, values), dose.time, dose.interval):
                raise InputError(
                    f"the dose at {dose.time:.15g} is at steady state (SS), but {what} uses `t` "
                    f"and does not repeat every {dose.interval:g}, its II. Give the earlier doses "
                    "with ADDL instead"
                )

    def _idle_records(self, doses: list[Dose]) -> Changes:
        """Clears the records of the states that a steady series gives nothing."""
        idle = (x for x in self._model.routes if not any(d.amount for d in doses if d.state == x))
        return tuple((name, ZERO) for x in idle for name, _ in record_changes(self._model, x))

    def _set_aside(self, doses: list[Dose]) -> tuple[Changes, Changes]:
        """The jumps that store and clear what is there, and that add it to a steady state."""
        dynamics = self._model.dynamics
        records = {name for state in self._model.routes for name in records_of(state)}
        summed = [x for x, rate in dynamics.items() if x not in records and rate != ZERO]
        summed += self._infused
        kept = [name for name, _ in self._idle_records(doses)]
        stores = {name: symengine.Symbol(f"<{name} stored>") for name in summed + kept}
        stored = [(store.name, symengine.Symbol(name)) for name, store in stores.items()]
        restored = [(name, symengine.Symbol(name) + stores[name]) for name in summed]
        restored += [(name, stores[name]) for name in kept]
        return (*stored, *((name, ZERO) for name in stores)), tuple(restored)

    def _settle(self, doses: list[Dose], time: float, rank: int) -> None:
        """The model comes to rest by itself, or under a constant infusion that now ends."""
        infusions = [self._deliveries.of(dose) for dose in doses if dose.rate]
        for target, factor, size, *_ in infusions:
            self._set(dose_changes(target, factor), time, rank, size)
        model = self._model
        ramps = [name for name, u in model.signals.items() if model.inputs[u.input] == "linear"]
        used = symbols_in((model.dynamics | model.algebraic).values())
        if used.isdisjoint([TIME, *map(symengine.Symbol, ramps)]):
            # Any span is then a period, and a cycle allows for states that only accumulate.
            self._cycle([], self._times[-1] or 1.0, time, rank)
        else:
            self._actions.add(act.SETTLE, time, rank)
        self._set(tuple((infusion.target, ZERO) for infusion in infusions), time, rank)

    def _cycle(self, doses: list[Dose], interval: float, time: float, rank: int) -> None:
        """The last interval, in which each edge comes once, from whichever earlier dose."""
        first = self._actions.count
        self._actions.add(act.CYCLE, time, rank, amount=interval)
        idle = self._idle_records(doses)
        edges = [_Edge(idle, 0.0, Offset(0.0, ZERO))] if idle else []
        for dose in (dose for dose in doses if dose.rate):
            target, factor, size, start, stop = self._deliveries.of(dose)
            assert stop
            running = self._wrapped(stop, interval).intervals
            running -= self._wrapped(start, interval).intervals
            if running != ZERO:
                changes = ((target, running * factor * act.AMOUNT),)
                edges.append(_Edge(changes, size, Offset(0.0, ZERO)))
        for edge in (edge for dose in doses for edge in self._edges(dose)):
            edges.append(edge._replace(offset=self._wrapped(edge.offset, interval).phase))
        for stair in self._actions.stairs_between(time - interval, time).tolist():
            self._actions.add(act.SWITCH, stair, rank, anchor=time, option=act.DOSE)
        for edge in edges:
            self._give(edge, time - interval, rank, anchor=time)
        self._actions.add(act.REPEAT, time, rank, subject=self._actions.count - first)

    def _still_due(self, edge: _Edge, interval: float, time: float, rank: int, end: float) -> None:
        """An edge that outlasts the interval is yet to come for some of the earlier doses."""
        wrapped = self._wrapped(edge.offset, interval, (end - time) / interval + 1)
        for count, reaches in enumerate(wrapped.reaches):
            pairs = ((symengine.Symbol(name), new) for name, new in edge.changes)
            changes = tuple((old.name, old + reaches * (new - old)) for old, new in pairs)
            self._give(_Edge(changes, edge.amount, wrapped.phase), time + count * interval, rank)

    def _wrapped(self, offset: Offset, interval: float, wanted: float = 0) -> _Wrapped:
        """Only the first `wanted` of the `reaches` are returned."""
        if offset.estimated == ZERO:
            intervals, phase = divmod(offset.known, interval)
            if min(intervals, wanted) > limits.DOSES:
                raise InputError(limits.TOO_MANY_DOSES)
            reaches = [ONE] * int(min(intervals, wanted))
            return _Wrapped(symengine.Integer(int(intervals)), Offset(phase, ZERO), reaches)
        guessed = self._deliveries.at_guesses(offset) / interval
        if not guessed <= _MOST_INTERVALS:
            raise InputError(
                "at steady state (SS), an estimated lag or infusion may span "
                f"{_MOST_INTERVALS} intervals, but at the guesses it spans {guessed:g}"
            )
        most = math.floor(min(_GROWTH * guessed, guessed + _SPARE_INTERVALS))
        ends = (count * interval - offset.known for count in range(1, most + 1))
        tests = (symengine.Le(end, offset.estimated) for end in ends)
        reaches = [symengine.Piecewise((1, test), (0, True)) for test in tests]
        whole = symengine.Add(*reaches)
        rest = offset.estimated - interval * whole if reaches else offset.estimated
        return _Wrapped(whole, Offset(offset.known, rest), reaches[: int(wanted)])

    def _turns(self, state: str, turns: list[Turn]) -> None:
        """A compartment that is turned off is emptied, and stays empty if it is later turned on.

        One that only collects, as urine does, is off until then from the start and from a reset.
        """
        experiment, model, gate = self._experiment, self._model, gate_of(state)
        dosed = [dose.row for dose in experiment.doses if dose.state == state]
        used = symbols_in((model.dynamics | model.algebraic).values())
        collects = not dosed and symengine.Symbol(state) not in used
        openings = sorted([*dosed, *(turn.row for turn in turns if turn.is_on)])
        for earlier, turn, later in zip([None, *turns], turns, [*turns[1:], None], strict=False):
            changes: Changes = ((state, ZERO),)
            if turn.is_on:
                resets = (row for row in experiment.resets if row < turn.row)
                was_on = earlier and earlier.is_on and earlier.row > max(resets, default=-1)
                changes = changes if collects and not was_on else ()
                changes += ((gate, ZERO),) if state in self._gated else ()
            else:
                opening = openings[bisect.bisect_right(openings, turn.row) :][:1]
                if opening and (later is None or opening[0] <= later.row):
                    changes += ((gate, ONE),)
                    self._gated.add(state)
            # A row is read before all else of its rank.
            self._set(changes, self._times[turn.row], act.RANKS * turn.row + act.READS)


@functools.lru_cache(maxsize=256)
def _repeats(signal: Expr, end: float, period: float) -> bool:
    """Compare the last period with the one before, or with many if it has its own rhythm."""
    tests = (test for part in signal.atoms(symengine.Piecewise) for test in part.args[1::2])
    has_rhythm = any(map(is_stair, tests)) or signal.atoms(symengine.sin, symengine.cos)
    rng = np.random.default_rng(0)
    times = end - period * rng.random(_COMPARISONS)
    earlier = times - period * rng.integers(1, _LONGEST_RHYTHM if has_rhythm else 2, len(times))
    values = [value_of(with_values(signal, {TIME.name: t})) for t in [*times, *earlier]]
    return np.allclose(
        values[: len(times)], values[len(times) :], rtol=1e-6, atol=0, equal_nan=True
    )
