"""The study's `events`: when each fires, and what it changes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import symengine

from kktcov.readers.entry import Entry
from kktcov.readers.scope import Scope
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.times import Calendar, is_moment, moment_at
from kktcov.readers.terms import number
from kktcov.study import Event, Expr, value_of, with_values

_COMPARISON = re.compile(r"([<>]=?|[≤≥])")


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


def read_events(entry: Entry | None, scope: Scope) -> list[Planned]:
    """A list of times gives an event for each."""
    planned = []
    for item in [] if entry is None else entry.one_or_more():
        fields = item.fields(("at", "when", "add", "set"))
        if ("at" in fields) == ("when" in fields):
            raise item.error("an event has either `at`, its time, or `when`, a comparison")
        event = Event(_changes(item, fields, scope))
        if "when" in fields:
            when = _condition(fields["when"], scope)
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


def _condition(entry: Entry, scope: Scope) -> Expr:
    """An expression that is positive where the comparison holds."""
    parts = _COMPARISON.split(entry.text("a comparison"))
    if len(parts) != 3:
        raise entry.error("expected one comparison with < or >, such as `h < 0`")
    left, right = (scope.checked_expression(replace(entry, value=side)) for side in parts[::2])
    margin = left - right if parts[1][0] in ">≥" else right - left
    if scope.is_static(margin):
        raise entry.error("never changes along the path; compare a state, an input or the time")
    return margin
