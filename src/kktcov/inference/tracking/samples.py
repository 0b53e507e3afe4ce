"""What a program hands to a tracker, as a row and as the actions that its timeline gives."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.inference.tracking.actions import NO_ACTIONS, Actions
from kktcov.readers.doses import first_fault
from kktcov.readers.events import known_time
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.tables.cells import label_of
from kktcov.readers.tables.nonmem import COMPARTMENT
from kktcov.study import Dose, Event, Study, likelihood_of
from kktcov.study.timeline import JUMP, KNOT, SWITCH, timeline_of

_DOSE_ITEMS = ("RATE", "ADDL", "II")


class SampleReader:
    """A row is the time, the inputs and the measurements."""

    def __init__(self, study: Study, actions: Actions) -> None:
        self._study, self._actions = study, actions
        model, columns = study.model, study.columns
        self.blank = np.full(1 + len(model.inputs) + len(model.outputs), np.nan)
        names = list(enumerate([*model.inputs, *model.outputs], 1))
        headers = [
            *columns.inputs.values(),
            *(n if c.rows else c.name for n, c in columns.outputs.items()),
        ]
        compartments: list[str | None] = [None] * len(model.inputs)
        compartments += [column.compartment for column in columns.outputs.values()]
        self._places: dict[str, list[tuple[int, str | None]]] = {}
        for (place, _), header, compartment in zip(names, headers, compartments, strict=True):
            self._places.setdefault(header, []).append((place, compartment))
        self._places |= {
            n: [(p, None)] for p, n in names if (p, None) not in self._places.get(n, ())
        }
        if columns.doses:
            for name in (*(column.name for column in columns.doses.values()), *_DOSE_ITEMS):
                self._places.setdefault(name, [])
        self._bounded = [
            (name, place, likelihood)
            for place, (name, output) in enumerate(model.outputs.items(), 1 + len(model.inputs))
            if (likelihood := likelihood_of(output)).limits[0] > -math.inf
        ]

    def read(
        self, t: float, values: Mapping[str, Any], last: Floats | None
    ) -> tuple[Floats, Floats]:
        """`last` is the row before, from which an input that is left out keeps its value."""
        row = self._row(t, values, last)
        if not self._actions.forms:
            return row, NO_ACTIONS
        actions = [self.from_start(row)] if last is None else []
        if last is not None and self._study.model.delays:
            actions.append(self._of_rows(np.array([last, row]), kinds=(KNOT,)))
        if doses := self._doses(row, values):
            # The record is made long enough for all the further doses.
            end = np.append(row[0] + (doses[0].further + 1) * doses[0].interval, row[1:])
            actions.append(self._of_rows(np.array([row, end]), kinds=(JUMP,), doses=doses))
        return row, np.vstack([NO_ACTIONS, *actions])

    def from_start(self, row: Floats) -> Floats:
        """The study's own events and switches, and the inputs' first values."""
        (experiment,) = self._study.experiments
        for event in experiment.events:
            if (time := known_time(event, experiment.constants)) is not None and time < row[0]:
                raise InputError(
                    f"the event at {time:.15g} is before the first sample, at {row[0]:.15g}, so it "
                    "would never fire; begin with an update that is no later, and may be empty"
                )
        return self._of_rows(row[None], (JUMP, KNOT, SWITCH), events=experiment.events)

    def _of_rows(
        self,
        rows: Floats,
        kinds: tuple[int, ...],
        events: tuple[Event, ...] = (),
        doses: tuple[Dose, ...] = (),
    ) -> Floats:
        """The actions of a short record. Only the first of all sets the inputs' first values."""
        record = replace(self._actions.record(rows), events=events, doses=doses)
        timeline = timeline_of(self._study.model, record)
        wanted = np.isin(timeline.actions["kind"], kinds)
        wanted &= (timeline.actions["rank"] >= 0) | (len(rows) == 1)
        return self._actions.of(timeline, timeline.actions[wanted], record.start)

    def _row(self, t: float, values: Mapping[str, Any], last: Floats | None) -> Floats:
        row, inputs = self.blank.copy(), self._study.model.inputs
        row[0] = _number(t, "the time")
        if math.isnan(row[0]):
            raise InputError("the time is missing")
        if last is not None:
            if row[0] < last[0]:
                raise InputError(
                    f"the sample at t = {row[0]:.15g} is out of order: the last was at "
                    f"t = {last[0]:.15g}"
                )
            row[1 : 1 + len(inputs)] = last[1 : 1 + len(inputs)]
        for name, value in values.items():
            if name in self._places:
                self._place(row, name, _number(value, name), values)
            elif name != COMPARTMENT:
                hint = suggestion(str(name), self._places, "names")
                raise InputError(f"{quoted(str(name))} is no output or input of the study{hint}")
        for place, name in enumerate(inputs, 1):
            if math.isnan(row[place]):
                raise InputError(f"the first sample needs a value of the input {name}")
        for name, place, likelihood in self._bounded:
            wrong, demand = likelihood.impossible(row[place : place + 1])
            if wrong[0] and not math.isnan(row[place]):
                raise InputError(f"{name} is {row[place]:g}, but its noise needs it to be {demand}")
        return row

    def _place(self, row: Floats, name: str, number: float, values: Mapping[str, Any]) -> None:
        """A column that outputs of several compartments share goes to the one under CMT."""
        if math.isnan(number) or not (takers := self._places[name]):
            return
        places = [place for place, own in takers if own is None or own == _compartment(values)]
        if not places:
            raise InputError(f"no output takes {name} with {COMPARTMENT} {_compartment(values)!r}")
        for place in places:
            row[place] = number

    def _doses(self, row: Floats, values: Mapping[str, Any]) -> tuple[Dose, ...]:
        def item(name: str) -> float:
            return float(np.nan_to_num(_number(values.get(name), name)))

        routes, compartment = self._study.columns.doses, _compartment(values)
        rate, further, interval = map(item, _DOSE_ITEMS) if routes else (0.0, 0.0, 0.0)
        doses, model = [], self._study.model
        for column in filter(item, dict.fromkeys(route.name for route in routes.values())):
            takers = {x: route.compartment for x, route in routes.items() if route.name == column}
            compartment = next(iter(takers.values())) or "" if compartment == "0" else compartment
            wanted = compartment if compartment in takers.values() else None
            if wanted not in takers.values():
                raise InputError(f"no state under `doses` has the compartment {compartment!r}")
            for state in (state for state, own in takers.items() if own == wanted):
                own_rate = rate if "RATE" in values else model.routes[state].implied_rate
                given = float(row[0]), item(column), 0, own_rate, interval, int(further)
                doses.append(Dose(state, *given))
        if min(further, interval) < 0 or further % 1:
            raise InputError("II cannot be negative, and ADDL is a count")
        if doses:
            record = replace(self._actions.record(row[None]), doses=tuple(doses))
            if fault := first_fault(model, record):
                raise InputError(fault[1])
        if (rate or further) and not (doses and (interval or not further)):
            raise InputError("RATE and ADDL need an amount, and ADDL needs the interval II")
        if doses and not np.isnan(row[1 + len(self._study.model.inputs) :]).all():
            raise InputError(
                "give a dose and a sample in two updates, in the order of their taking"
            )
        return tuple(doses)


def _compartment(values: Mapping[str, Any]) -> str:
    if pd.api.types.is_list_like(given := values.get(COMPARTMENT)):
        raise InputError(f"{COMPARTMENT} must be one number or word, not {given!r}")
    return "" if pd.isna(given) else label_of(str(given))


def _number(value: Any, name: str) -> float:
    try:
        number = math.nan if value is None or value is pd.NA else float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if math.isinf(number):
        raise InputError(f"{name} is infinite")
    return number
