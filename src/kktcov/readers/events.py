"""The study's `events`: when each fires, and what it changes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import symengine

from kktcov.readers.conditions import Comparison, Condition, Truth, comparisons_of, margin
from kktcov.readers.entry import Entry
from kktcov.readers.scope import Scope
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.times import Calendar, is_moment, moment_at
from kktcov.readers.terms import ExpressionError, number
from kktcov.study import TIME, Event, Expr, value_of, with_values
from kktcov.study.expressions import crossing, symbols_in


@dataclass(frozen=True)
class Planned:
    """An event and the entry that times it. One that `is_dated` has no `at` as yet."""

    event: Event
    entry: Entry
    is_dated: bool = False

    def on(self, calendar: Calendar | None) -> Event:
        if not self.is_dated:
            return self.event
        if calendar is None:
            raise self.entry.error("is a date or a clock time, but the times are plain numbers")
        time = calendar.time_of(moment_at(self.entry, calendar))
        return replace(self.event, at=number(time).expr)


def read_events(entry: Entry | None, scope: Scope, dynamics: Mapping[str, Expr]) -> list[Planned]:
    """A list of times gives an event for each."""
    planned = []
    for item in [] if entry is None else entry.one_or_more():
        fields = item.fields(("at", "when", "add", "set"))
        if ("at" in fields) == ("when" in fields):
            raise item.error("an event has either `at`, its time, or `when`, a condition")
        event = Event(_changes(item, fields, scope))
        if "when" in fields:
            when = _trigger(fields["when"], scope, dynamics)
            planned.append(Planned(replace(event, when=when), fields["when"]))
            continue
        for time in fields["at"].one_or_more():
            if is_moment(time.text("a time")):
                planned.append(Planned(event, time, is_dated=True))
            else:
                planned.append(Planned(replace(event, at=scope.static_expression(time)), time))
    return planned


def known_time(event: Event, constants: Mapping[str, float]) -> float | None:
    """The event's time, or None where that is estimated or depends on the path."""
    if event.at is None or (at := with_values(event.at, constants)).free_symbols:
        return None
    return value_of(at)


def _changes(
    event: Entry, fields: Mapping[str, Entry], scope: Scope
) -> tuple[tuple[str, Expr], ...]:
    changes: dict[str, Expr] = {}
    for key in ("add", "set"):
        for state, entry in scope.by_state(fields.get(key)).items():
            if state in changes:
                raise entry.error(f"{quoted(state)} is under both `add` and `set`")
            value = scope.checked_expression(entry)
            changes[state] = symengine.Symbol(state) + value if key == "add" else value
    if not changes:
        raise event.error("the event changes nothing; give it `add` or `set`, as in `set: {x: 0}`")
    return tuple(changes.items())


def _trigger(entry: Entry, scope: Scope, dynamics: Mapping[str, Expr]) -> Expr:
    """An expression that is positive where the condition holds."""
    if not isinstance(term := scope.term(entry), Truth):
        raise entry.error("expected a condition, such as the comparison `h < 0`")
    moving = [state for state, rate in dynamics.items() if not rate.is_zero]
    flowing = {TIME.name, *moving, *scope.names_of("algebraic variable")}

    def names_in(part: Condition) -> set[str]:
        sides = (side.expr for test in comparisons_of(part) for side in (test.left, test.right))
        return {symbol.name for symbol in symbols_in(sides)}

    def is_gate(part: Condition) -> bool:
        """The time at which an input passes an estimated level needs the margin's slope."""
        names = names_in(part)
        kinds = {scope.kinds.get(name, "input") for name in names}
        return names.isdisjoint(flowing) and not {"input", "parameter"} <= kinds

    condition = term.condition
    if isinstance(condition, Comparison) and not condition.negated:
        # The clock alone passes a threshold exactly, and so needs no leeway.
        gap = condition.right.expr - condition.left.expr
        varying = {TIME, *(x for x in gap.free_symbols if not scope.is_static(x))}
        if (time := crossing(gap, varying)) is not None:
            if condition.operator == "==":
                return TIME - time
            condition = replace(condition, operator="<")
    for test in comparisons_of(condition):
        if test.operator == "==" and names_in(test) & flowing:
            raise entry.error(
                "== and != would turn for an instant only, as what they compare moves on; "
                "write < or >, which also says from which side it comes"
            )
    try:
        trigger = margin(condition, is_gate).expr
    except ExpressionError as error:
        raise entry.error(str(error)) from None
    if scope.is_static(trigger):
        raise entry.error("never changes along the path; compare a state, an input or the time")
    scope.to_check.append((trigger, entry, False))
    return trigger
