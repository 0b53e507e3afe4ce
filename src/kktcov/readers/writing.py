"""A study's experiments as a table that the same study reads back, to the same timelines."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kktcov.readers.listing import EXPERIMENT_COLUMN
from kktcov.readers.row_writing import kept_apart, with_selectors
from kktcov.readers.rows import row_conditions
from kktcov.readers.tables.nonmem import COMPARTMENT
from kktcov.readers.tables.nonmem_times import date_cells
from kktcov.readers.tables.times import date_after
from kktcov.study import ZERO, Dose, Experiment, Study
from kktcov.study.columns import Columns
from kktcov.study.records import Route

RowCells = dict[str, Any]
# Under this, a whole number is written as one, as a count should be.
_EXACT_INTEGERS = 2**53
_REPEAT = re.compile(r" \(\d+\)$")
_OF_DOSES = ("RATE", "ADDL", "SS")


def data_table(study: Study) -> dict[str, list[Any]]:
    """Return the columns as `write_csv` and a DataFrame take them, with NaN for an empty number.

    The experiments of a list, which have a file each, are told apart by a column `experiment`.
    """
    columns = study.columns
    group = columns.group or (EXPERIMENT_COLUMN if study.experiments[0].name else None)
    routes, records = study.model.routes, []
    has_rates = any(
        not _goes_without_saying(dose, routes[dose.state])
        for experiment in study.experiments
        for dose in experiment.doses
    )
    signals = {*columns.inputs.values(), *columns.constants.values()}
    has_rates |= bool(routes) and "RATE" in signals
    is_tested = any(group in condition.columns for condition in row_conditions(columns))
    for experiment in study.experiments:
        # `rows` needs the ID itself. One that comes again is a new subject once more.
        label = _REPEAT.sub("", experiment.name) if routes and is_tested else experiment.name
        shared: RowCells = {group: label} if group else {}
        shared |= {column: experiment.constants[name] for name, column in columns.constants.items()}
        shared |= {column: columns.labels[shared[column]] for column in columns.texts}
        records += [
            _record(known | shared, cells, columns)
            for known, cells in _records(experiment, kept_apart(columns), has_rates)
        ]
    records = with_selectors(records, columns)
    # The time comes first, where a study that does not name it looks for it.
    names = [name for record in records for name in record]
    names += [column.name for column in columns.doses.values()]
    names += [column.name for column in columns.outputs.values()]
    return {
        name: _cells([record.get(name, np.nan) for record in records], columns.decimal)
        for name in dict.fromkeys(names)
    }


def _record(known: RowCells, cells: RowCells, columns: Columns) -> RowCells:
    """An input or a constant in a dose's column must give no dose, and so leaves a gap there."""
    record = known | cells
    if columns.doses:
        for name in known.keys() & {*(c.name for c in columns.doses.values()), *_OF_DOSES}:
            record[name] = cells.get(name) or (np.nan if known[name] else 0)
    return record


def _goes_without_saying(dose: Dose, route: Route) -> bool:
    """Whether the dose reads back with its rate from a file that has no RATE."""
    if not dose.amount:
        return not dose.rate
    return dose.rate == route.implied_rate and ZERO in (route.rate, route.duration)


def _records(
    experiment: Experiment, columns: Columns, has_rates: bool
) -> Iterator[tuple[RowCells, RowCells]]:
    """Each row's time and inputs, and the cells of what happens in it."""
    doses: dict[int, list[Dose]] = {}
    for dose in experiment.doses:
        doses.setdefault(dose.row, []).append(dose)
    resets = set(experiment.resets)
    turns = {
        turn.row: f"{'' if turn.is_on else '-'}{columns.doses[turn.state].compartment}"
        for turn in experiment.turns
    }
    for row, time in enumerate(experiment.times.tolist()):
        known = _time_cells(time, experiment, columns)
        known |= {columns.inputs.get(n, n): float(u[row]) for n, u in experiment.inputs.items()}
        if row in doses:
            cells: RowCells = {"EVID": 4 if row in resets else 1}
            cells |= {"RATE": doses[row][0].rate} if has_rates else {}
            yield known, _dose_cells(doses[row], columns) | cells
        elif row in resets:
            yield known, {"EVID": 3}
        else:
            records = _measurements(experiment, row, columns)
            if row in turns:
                records = _with_turn(records, turns[row])
            yield from ((known, cells) for cells in records)


def _with_turn(records: list[RowCells], turn: str) -> list[RowCells]:
    """A compartment is turned off by the row that measures it, or else by one of its own."""
    *others, last = records
    if last and turn.startswith("-") and last.get(COMPARTMENT, turn[1:]) == turn[1:]:
        return [*others, last | {COMPARTMENT: turn}]
    return [*filter(None, records), {COMPARTMENT: turn, "EVID": 2}]


def _time_cells(time: float, experiment: Experiment, columns: Columns) -> RowCells:
    if not columns.time:
        return {} if columns.is_counted else {"t": time}
    if experiment.dates is None:
        return {columns.time[0]: time + columns.origin}
    moment = date_after(experiment.dates.origin, time, columns.unit)
    parts = date_cells(moment, columns.time[0]) if len(columns.time) == 2 else [moment]
    return dict(zip(columns.time, parts, strict=True))


def _dose_cells(doses: list[Dose], columns: Columns) -> RowCells:
    """The cells that give the doses of one row."""
    cells: RowCells = {}
    for dose in doses:
        route = columns.doses[dose.state]
        cells[route.name] = dose.amount
        items: RowCells = {COMPARTMENT: dose.compartment or route.compartment, "ADDL": dose.further}
        items |= {"II": dose.interval, "SS": dose.steady}
        cells |= {name: value for name, value in items.items() if value}
    return cells


def _measurements(experiment: Experiment, row: int, columns: Columns) -> list[RowCells]:
    """Outputs of different compartments need a row each."""
    by_compartment: dict[str | None, RowCells] = {None: {}}
    for name, values in experiment.measured.items():
        if np.isnan(value := float(values[row])):
            continue
        side = experiment.censored[name][row] if name in experiment.censored else 0
        column = columns.outputs.get(name)
        cells = by_compartment.setdefault(column.compartment if column else None, {})
        value = int(value) if value.is_integer() and abs(value) < _EXACT_INTEGERS else value
        cells[column.name if column else name] = (
            f"{'>' if side > 0 else '<'}{value!r}" if side else value
        )
    anywhere = by_compartment.pop(None)
    records = [{COMPARTMENT: key} | cells for key, cells in by_compartment.items()] or [{}]
    return [records[0] | anywhere, *records[1:]]


def _cells(values: list[Any], decimal: str | None) -> list[Any]:
    """A column is all numbers, or all text."""
    if decimal != "," and not any(isinstance(value, str) for value in values):
        return values

    def text(value: Any) -> str:
        if isinstance(value, str) and not value.startswith(("<", ">")):
            return value
        return "" if value != value else str(value).replace(".", decimal or ".")

    return [text(value) for value in values]
