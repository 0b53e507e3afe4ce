"""An experiment's initial states and events: its conditions' changes, and the model's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.readers import terms
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import (
    Meaning,
    as_float,
    evaluate,
    finished,
    is_on,
    simplified,
    value,
)
from kktcov.readers.petab.protocols import Assignments
from kktcov.readers.petab.sbml import SbmlEvent
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.trees import MathNode, apply
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import TIME, Event, Expr, Steady, with_values
from kktcov.study.expressions import comparisons_in

_OPPOSITE = {"lt": "geq", "leq": "gt", "gt": "leq", "geq": "lt", "eq": "neq", "neq": "eq"}
# A state may jump onto a trigger's threshold, or stop on it, and `>=` must see that through its
# rounding errors. So the threshold gives way by this share, and a zero by the second number.
_LEEWAY, _TINY = 1e-12, 1e-300


@dataclass(frozen=True)
class _Trigger:
    """An SBML event in the model's terms. `margin` is positive where its condition holds.

    A single comparison that is linear in time also has the `crossing` time of its two sides.
    """

    source: SbmlEvent
    changes: dict[str, Expr]
    margin: Expr
    holds: Expr
    crossing: Expr | None
    comparison: str


class EventTranslator:
    def __init__(self, system: NetworkOde, settling: bool) -> None:
        """`settling` says whether the model has the state that marks pre-equilibration."""
        self._system, self._settling = system, settling
        self._origins = {state: system.initial_value(state) for state in system.states}
        self._compartments = system.compartments() if system.network.events else {}
        self._triggers = [self._read(event) for event in system.network.events]

    def initial(self, position: int) -> dict[str, Expr | Steady]:
        if self._system.protocols[position].preequilibration is None:
            return dict(self._origins) | ({SETTLING: symengine.S.Zero} if self._settling else {})
        origins = self._origins | ({SETTLING: symengine.S.One} if self._settling else {})
        for event in self._at_the_outset(position):
            before = self._outset(position, origins)
            origins |= {state: new.xreplace(before) for state, new in event.changes}
        return {state: Steady(origin) for state, origin in origins.items()}

    def events(self, position: int, times: Floats) -> list[Event]:
        """At one time, a condition acts before the model's events."""
        protocol = self._system.protocols[position]
        events: list[Event] = []
        if protocol.preequilibration is None:
            events += self._at_the_outset(position)
        else:
            changes = self._applied(protocol.initial)
            changes |= {SETTLING: symengine.S.Zero} if self._settling else {}
            events.append(_timed(changes, protocol.start))
        events += [_timed(self._applied(changes), time) for time, changes in protocol.later.items()]
        return [event for event in events if event.changes] + self._own(position, times)

    def _applied(self, changes: Assignments) -> dict[str, Expr]:
        """Unlike an SBML event, a condition resizes a compartment at constant concentrations."""
        states = (target for target in changes if target in self._system.states)
        return {
            state: finished(self._system.evaluate_throughout(changes[state])) for state in states
        }

    def _read(self, event: SbmlEvent) -> _Trigger:
        system, tree = self._system, event.trigger.tree
        with event.trigger.place.blamed():
            margin = finished(_margin(tree, system.throughout))
            holds = finished(value(apply("and", tree), system.throughout))
            crossing, comparison = _crossing(simplified(tree), system.running)
            if crossing is None and _compares_equal_times(holds):
                raise ExpressionError("time == ... is supported only as the whole of a trigger")
        assignments = event.assignments.items()
        changes = {k: finished(evaluate(formula, system.throughout)) for k, formula in assignments}
        return _Trigger(event, changes, margin, holds, crossing, comparison)

    def _outset(self, position: int, states: Mapping[str, Expr]) -> dict[Expr, Expr]:
        protocol = self._system.protocols[position]
        flag = symengine.RealDouble(protocol.preequilibration is not None)
        clock = {TIME: symengine.RealDouble(protocol.start), symengine.Symbol(SETTLING): flag}
        return {symengine.Symbol(name): as_float(x) for name, x in states.items()} | clock

    def _at_the_outset(self, position: int) -> list[Event]:
        """The events whose triggers count as false before the start, and may be true at it."""
        start = self._system.protocols[position].start
        group: list[dict[str, Expr]] = []
        for trigger in self._triggers:
            if not trigger.source.fires_at_start:
                continue
            holds = trigger.holds.xreplace(self._outset(position, self._origins))
            if not with_values(holds, self._system.constants.values[position]).is_zero:
                if not (group and trigger.source.reads_early):
                    group.append({})
                for state, new in self._keeping_amounts(trigger.changes).items():
                    otherwise = group[-1].get(state, symengine.Symbol(state))
                    group[-1][state] = symengine.Piecewise((new, is_on(holds)), (otherwise, True))
        return [_timed(changes, start) for changes in group]

    def _own(self, position: int, times: Floats) -> list[Event]:
        """Events that fire together and read the values from before act as one."""
        groups: dict[Event, list[dict[str, Expr]]] = {}
        for trigger in self._triggers:
            if trigger.changes and (timing := self._timing(trigger, position, times)):
                group = groups.setdefault(timing, [])
                if group and trigger.source.reads_early:
                    group[-1] = group[-1] | trigger.changes
                else:
                    group.append(trigger.changes)
        return [
            replace(timing, changes=tuple(self._keeping_amounts(changes).items()))
            for timing, group in groups.items()
            for changes in group
        ]

    def _timing(self, trigger: _Trigger, position: int, times: Floats) -> Event | None:
        """An event with no changes yet, or None where the trigger never turns true."""
        if trigger.crossing is None:
            return Event((), when=trigger.margin)
        crossing = with_values(trigger.crossing, self._system.constants.values[position])
        if not crossing.is_Number:
            is_equality = trigger.comparison == "eq"
            return Event((), when=TIME - trigger.crossing if is_equality else trigger.margin)
        time, start = float(crossing), self._system.protocols[position].start
        if trigger.comparison in ("gt", "neq") and time >= start:
            # It turns true only after the rows at that very time.
            return _timed({}, time, int(np.searchsorted(times, time, "right")))
        return _timed({}, time) if trigger.comparison in ("geq", "eq") and time > start else None

    def _keeping_amounts(self, changes: Mapping[str, Expr]) -> dict[str, Expr]:
        """An event that resizes a compartment dilutes its species."""
        after = {symengine.Symbol(state): new for state, new in changes.items()}
        diluted = {
            state: changes.get(state, symengine.Symbol(state)) * size / size.xreplace(after)
            for state, size in self._compartments.items()
            if not size.free_symbols.isdisjoint(after)
        }
        return dict(changes) | diluted


def _timed(changes: Mapping[str, Expr], time: float, row: int = 0) -> Event:
    return Event(tuple(changes.items()), at=symengine.RealDouble(time), row=row)


def _compares_equal_times(holds: Expr) -> bool:
    equalities = (test for test in comparisons_in(holds) if type(test).__name__ == "Equality")
    return any(TIME in test.free_symbols for test in equalities)


def _crossing(condition: MathNode, meaning: Meaning) -> tuple[Expr | None, str]:
    """Return T and the comparison, if the condition can be written as `time COMPARISON T`."""
    operation = condition.operation
    if operation not in _OPPOSITE:
        return None, ""
    left, right = (finished(value(operand, meaning)) for operand in condition.operands)
    gap = left - right
    slope = gap.diff(TIME)
    if not slope.is_Number or slope.is_zero or comparisons_in(gap):
        return None, ""
    if float(slope) < 0:
        operation = {"lt": "gt", "leq": "geq", "gt": "lt", "geq": "leq"}.get(operation, operation)
    return -gap.xreplace({TIME: symengine.S.Zero}) / slope, operation


def _margin(condition: MathNode, meaning: Meaning, negated: bool = False) -> SizedExpr:
    condition = simplified(condition)
    operation, operands = condition.operation, condition.operands
    if operation == "not":
        return _margin(operands[0], meaning, not negated)
    if operation in ("and", "or"):
        margins = [_margin(operand, meaning, negated) for operand in operands]
        return _joined(margins, every=(operation == "and") != negated)
    operation = _OPPOSITE[operation] if negated else operation
    if operation in ("eq", "neq"):
        sides = ("leq", "geq") if operation == "eq" else ("lt", "gt")
        margins = [_margin(apply(side, *operands), meaning) for side in sides]
        return _joined(margins, every=operation == "eq")
    high, low = (
        value(side, meaning) for side in (operands if "g" in operation else operands[::-1])
    )
    if operation in ("leq", "geq"):
        # The sides are equal where it matters. One without time keeps the margin linear in it.
        threshold = high if TIME in low.expr.free_symbols or high.expr.is_Number else low
        leeway = terms.multiply([terms.number(_LEEWAY), terms.call("abs", [threshold])], [])
        return terms.add([high, terms.negate(low), leeway, terms.number(_TINY)])
    return terms.add([high, terms.negate(low)])


def _joined(margins: Sequence[SizedExpr], every: bool) -> SizedExpr:
    if len(margins) < 2:
        return margins[0] if margins else terms.number(1.0 if every else -1.0)
    return terms.call("min" if every else "max", margins)
