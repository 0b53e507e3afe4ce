"""An experiment's initial states and events: its conditions' changes, and the model's own."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import evaluate, finished, value
from kktcov.readers.petab.network import SbmlEvent
from kktcov.readers.petab.protocols import Assignments
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.trees import apply
from kktcov.readers.petab.triggers import crossing_of, equated, margin_of
from kktcov.readers.terms import ExpressionError
from kktcov.study import TIME, Event, Expr, Steady, value_of, with_values
from kktcov.study.expressions import symbols_in


@dataclass(frozen=True)
class _ModelEvent:
    """An SBML event in the model's terms. `watched` has its trigger, and no changes yet.

    `holds` is the trigger as 1 or 0. One that compares the time with what no path changes also has
    that `crossing` time.
    """

    source: SbmlEvent
    label: str
    assignments: dict[str, Expr]
    watched: Event
    holds: Expr
    crossing: Expr | None
    comparison: str


class EventTranslator:
    def __init__(self, system: NetworkOde, settling: bool) -> None:
        """`settling` says whether the model has the state that marks pre-equilibration."""
        self._system, self._settling = system, settling
        self.origins = {state: system.initial_value(state) for state in system.states}
        self._guesses = {name: system.guess(name) for name in system.algebraic}
        self._sizes = system.compartments()
        numbered = enumerate(system.network.events, 1)
        self._events = [self._read(event, count) for count, event in numbered if event.assignments]

    @property
    def timed_parts(self) -> list[Expr]:
        """All through which the time may tell on the model's events, while the clock is held."""
        watched = (event for event in self._events if event.crossing is None)
        assigned = [new for event in watched for new in event.assignments.values()]
        return [*(event.holds for event in self._events), *assigned]

    def initial(self, position: int) -> dict[str, Expr | Steady]:
        settles = self._system.protocols[position].preequilibration is not None
        flag = {SETTLING: symengine.Integer(int(settles))} if self._settling else {}
        origins = self.origins | flag
        return {name: Steady(x) if settles else x for name, x in origins.items()} | self._guesses

    def events(self, position: int, times: Floats) -> list[Event]:
        """At one time, a condition acts before the model's events."""
        protocol = self._system.protocols[position]
        periods = {time: self._applied(changes) for time, changes in protocol.later.items()}
        if protocol.preequilibration is not None:
            flag = {SETTLING: symengine.S.Zero} if self._settling else {}
            periods = {protocol.start: self._applied(protocol.initial) | flag} | periods
        conditions = [
            replace(_timed(time, new), leads=True) for time, new in periods.items() if new
        ]
        return conditions + [_after(conditions, event) for event in self._own(position, times)]

    def _applied(self, changes: Assignments) -> dict[str, Expr]:
        """A concentration that a condition sets, or whose compartment it sets, is not diluted."""
        system = self._system
        new = {key: system.target_value(x) for key, x in changes.items() if key in system.states}
        if system.version == 1:
            return new
        homes = {state: system.network.quantities[state].compartment for state in self._sizes}
        return self._diluting(new, [x for x, home in homes.items() if x in new or home in changes])

    def _diluting(self, changes: Mapping[str, Expr], kept: Collection[str] = ()) -> dict[str, Expr]:
        """The species of a compartment that is resized keep their amounts."""
        after = {symengine.Symbol(state): new for state, new in changes.items()}
        diluted = {
            state: changes.get(state, symengine.Symbol(state)) * size / size.xreplace(after)
            for state, size in self._sizes.items()
            if state not in kept and not size.free_symbols.isdisjoint(after)
        }
        return dict(changes) | diluted

    def _read(self, event: SbmlEvent, count: int) -> _ModelEvent:
        system, tree = self._system, event.trigger.tree
        with event.trigger.place.blamed():
            margin = finished(system.by_phase(partial(margin_of, tree)))
            holds = finished(system.by_phase(partial(value, apply("and", tree))))
            crossing, comparison = crossing_of(tree, system.running)
            if any(map(self._flows, equated(tree, system.running))):
                raise ExpressionError(
                    "`eq` and `neq` would turn for an instant only, as what they compare moves on; "
                    "write `lt` or `gt`, which also says from which side it comes"
                )
        if crossing is not None and any(map(system.varies, crossing.free_symbols)):
            crossing = None
        priority = event.priority and finished(evaluate(event.priority, system.throughout))
        watched = Event(
            (),
            when=margin,
            priority=priority,
            persistent=event.persistent,
            armed=event.fires_at_start,
            is_watched=True,
        )
        assignments = event.assignments.items()
        new = {key: finished(evaluate(formula, system.throughout)) for key, formula in assignments}
        return _ModelEvent(event, f"event {count}", new, watched, holds, crossing, comparison)

    def _flows(self, gap: Expr) -> bool:
        """Whether it changes between events, and otherwise than by jumps."""
        system = self._system
        resting = {state for state, rate in system.dynamics().items() if rate.is_zero}
        pieces = gap.atoms(symengine.Piecewise)
        steps = (x for x in pieces if not any(map(system.varies, symbols_in(x.args[::2]))))
        level = gap.xreplace({step: symengine.Dummy() for step in steps})
        return any(system.varies(x) and x.name not in resting for x in level.free_symbols)

    def _own(self, position: int, times: Floats) -> list[Event]:
        firings = [(x, own) for x in self._events for own in self._timings(x, position, times)]
        targets = {event.label: set(self._diluting(event.assignments)) for event in self._events}
        events = []
        for event, timing in firings:
            rivals = (x for x, own in firings if x is not event and _may_meet(timing, own))
            unsafe = set().union(*(targets[rival.label] for rival in rivals))
            # Where they can set it off again before its turn, it is a rival of its own.
            if timing.when is not None and timing.persistent and self._reads(timing.when, unsafe):
                unsafe |= targets[event.label]
            events.append(self._with_changes(timing, event, unsafe))
        return events

    def _reads(self, expression: Expr, states: set[str]) -> bool:
        """An algebraic variable may follow any state."""
        names = {symbol.name for symbol in expression.free_symbols}
        return bool(states) and not names.isdisjoint([*states, *self._system.algebraic])

    def _with_changes(self, timing: Event, event: _ModelEvent, unsafe: set[str]) -> Event:
        """A value is captured if it reads an `unsafe` state, which may change before its turn."""
        changes, captured = dict(event.assignments), {}
        for target, new in event.assignments.items():
            if event.source.reads_early and self._reads(new, unsafe):
                captured[store := f"<{event.label}: {target}>"] = new
                changes[target] = symengine.Symbol(store)
        changes = self._diluting(changes)
        return replace(timing, changes=tuple(changes.items()), captured=tuple(captured.items()))

    def _timings(self, event: _ModelEvent, position: int, times: Floats) -> list[Event]:
        """Events with no changes yet. A trigger is watched only if its times cannot be told."""
        protocol, constants = self._system.protocols[position], self._system.constants
        start, comparison, armed = protocol.start, event.comparison, event.watched.armed
        if event.crossing is None or event.watched.priority is not None:
            return [event.watched]
        # Such a trigger turns just after its time, and so may together with a watched one.
        if comparison in ("gt", "neq") and any(x.crossing is None for x in self._events):
            return [event.watched]

        def margin(settling: bool) -> float:
            point = {TIME.name: start, SETTLING: float(settling)}
            return value_of(with_values(event.watched.when, constants.values[position] | point))

        if protocol.preequilibration is not None:
            if math.isnan(before := margin(settling=True)) or (armed and before > 0):
                return [event.watched]
            armed = before <= 0
        if not (crossing := with_values(event.crossing, constants.values[position])).is_Number:
            # An event whose estimated time is before the start acts at the start.
            is_plain = armed and comparison in ("geq", "gt")
            return [Event((), at=event.crossing) if is_plain else event.watched]
        timings = [_timed(start)] if armed and margin(settling=False) > 0 else []
        if comparison in ("gt", "neq") and (time := float(crossing)) >= start:
            # It turns true only after the rows at that very time.
            timings.append(_timed(time, row=int(np.searchsorted(times, time, "right"))))
        elif comparison in ("geq", "eq") and (time := float(crossing)) > start:
            timings.append(_timed(time))
        return timings


def _timed(time: float, changes: Mapping[str, Expr] | None = None, row: int = 0) -> Event:
    return Event(tuple((changes or {}).items()), at=symengine.RealDouble(time), row=row)


def _after(conditions: Sequence[Event], event: Event) -> Event:
    """Values are captured before anything at their time acts, but must see a condition's."""
    together = (x for x in conditions if (x.at, x.row) == (event.at, event.row))
    new = {symengine.Symbol(state): x for condition in together for state, x in condition.changes}
    return replace(event, captured=tuple((key, x.xreplace(new)) for key, x in event.captured))


def _may_meet(first: Event, second: Event) -> bool:
    known = [float(x.at) for x in (first, second) if x.at is not None and x.at.is_Number]
    return len(known) < 2 or math.isclose(*known)
