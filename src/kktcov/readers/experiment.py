"""One experiment: its rows joined to its start, constants, initial state, events and doses."""

from dataclasses import replace

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.errors import InputError
from kktcov.readers.doses import on_one_clock, with_dosing
from kktcov.readers.entry import Entry, Sections
from kktcov.readers.events import known_time
from kktcov.readers.increments import broken_spans, refuse_lost_rows, unknown_spans
from kktcov.readers.listing import ListedExperiment
from kktcov.readers.model import ModelReader
from kktcov.readers.noise import check_counts, check_values
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.starts import Starts
from kktcov.readers.tables.nonmem import COMPARTMENT
from kktcov.readers.tables.series import DataRows, DataTable
from kktcov.readers.tables.times import is_moment, moment_at
from kktcov.study import Event, Experiment
from kktcov.study.holds import filled
from kktcov.study.records import Dates


class ExperimentBuilder:
    """Makes the experiments of one listed table, and gathers `notes` and `rows_used` on the way."""

    def __init__(
        self,
        study: Sections,
        reader: ModelReader,
        position: int,
        listing: ListedExperiment,
        table: DataTable,
        is_for_fit: bool,
    ) -> None:
        self._reader, self._position, self._model = reader, position, reader.model
        self._table, self._source, self._is_for_fit = table, table.source, is_for_fit
        self._starts = Starts(study, listing, self._model, table)
        self._stated = self._starts.stated
        self._name = ""
        self._compartments: dict[str, set[str]] = {}
        self.notes: dict[str, None] = {}
        self.rows_used = 0

    def experiment(self, name: str, series: DataRows) -> Experiment:
        self._name = name
        constants = self._constants(series)
        try:
            initial = self._reader.initial(self._position, constants)
        except InputError as error:
            raise InputError(error.cause + self._whose, error.file, error.line) from None
        running = self._on_one_clock(series)
        as_read, series = series, self._with_measurements(_in_order(running))
        if self._stated:
            series = self._starts.with_stated(name, series, self._stated)
            start = self._start(self._stated, series)
        else:
            series, start = self._starts.unstated(name, series, initial)
        since = start if self._stated else float(as_read.times.min())
        refuse_lost_rows(self._model, as_read, since, self._source)
        series = self._without_empty_increments(series, start)
        has_inputs = [
            ~np.isnan(values) for values in series.inputs.values() if self._table.is_timed
        ]
        # Without a measurement, a row still says when to predict.
        is_used = np.any([_is_active(series), *has_inputs], axis=0) | (not self._is_for_fit)
        gaps = {name: np.isnan(values) for name, values in series.inputs.items()}
        series = replace(series, inputs=self._inputs(series, start))
        self._note_open_ends(series, start)
        series = self._from_start(series, start)
        self.rows_used += int(is_used[-len(series.times) :].sum())
        calendar = series.calendar
        for output, written in self._model.outputs.items():
            untried = check_counts(output, written, series, constants, self._source)
            series = _without(series, [output], untried) if untried.any() else series
        experiment = Experiment(
            *(name, start, series.times, series.outputs, initial, series.inputs, constants),
            lines=series.lines if (np.diff(series.lines) < 0).any() else series.lines[:0],
            clock_restarts=running is not as_read,
            lacks_amounts=bool(self._model.routes) and not self._table.has_amounts,
            start_is_stated=self._stated is not None,
            dates=Dates(calendar.date_of(0), calendar.date_of(start)) if calendar else None,
            epoch=calendar.epoch if calendar else None,
            events=self._events(series, start, constants),
            censored={name: sides for name, sides in series.censored.items() if sides.any()},
            planned={
                name: rows
                for name, rows in series.planned.items()
                if not rows.all() and np.isnan(series.outputs[name]).all()
            },
        )
        gaps = {name: is_gap[-len(series.times) :] for name, is_gap in gaps.items()}
        blanks = {name: is_gap for name, is_gap in gaps.items() if is_gap.any()}
        experiment = replace(experiment, blank_inputs=blanks)
        return with_dosing(experiment, self._model, series, gaps, self._source)

    @property
    def _whose(self) -> str:
        return f" (experiment {quoted(self._name)})" if self._name else ""

    def _note(self, text: str) -> None:
        self.notes[text] = None

    def _constants(self, series: DataRows) -> dict[str, float]:
        constants = {}
        for name, given in self._reader.constants[self._position].items():
            if not isinstance(given, str):
                constants[name] = given
                continue
            cells = series.constants[given]
            if given in self._reader.columns.texts:
                # A dash is a gap beside any other text, and else a text itself.
                cells = np.where(cells < 0, np.nan, cells) if (cells > 0).any() else abs(cells)
            values, lines = cells[~np.isnan(cells)], series.lines[~np.isnan(cells)]
            if not len(values):
                cause = f"column {quoted(given)} has no value for the constant{self._whose}"
                raise self._source.error(cause, int(series.lines[0]))
            if len(other := np.flatnonzero(values != values[0])):
                labels = self._reader.columns.labels
                new, old = (labels.get(x, f"{x:.15g}") for x in values[[other[0], 0]].tolist())
                raise self._source.error(
                    f"column {quoted(given)}: {new} differs from "
                    f"{old} above it, but a constant has one value in an experiment"
                    f"{self._whose}; part the experiments with `group`, or make it an input",
                    int(lines[other[0]]),
                )
            constants[name] = float(values[0])
        return constants

    def _on_one_clock(self, series: DataRows) -> DataRows:
        if series.dosing is None:
            return series
        moved = on_one_clock(series, series.dosing, self._source)
        if moved is not series:
            self._allow_restart(int(series.lines[np.argmax(moved.times != series.times)]))
        return moved

    def _allow_restart(self, line: int) -> None:
        has_times = any(
            planned.event.when is None for planned in self._reader.events(self._position)
        )
        if self._reader.uses_time or has_times:
            raise self._source.error(
                "the clock restarts at this reset (EVID 3 or 4), but the model uses the time; "
                "let the clock run on, or give each occasion its own `group`",
                line,
            )
        self._note("Where the clock restarts at a reset, the times go on from the row before it.")

    def _with_measurements(self, series: DataRows) -> DataRows:
        """Every output, NaN where the table has no column for it."""
        measured = {}
        for name, column in self._reader.columns.outputs.items():
            values = series.outputs.get(name, np.full(len(series.times), np.nan))
            check_values(self._model.outputs[name], values, column.name, self._source, series.lines)
            if not column.compartment:
                self._check_one_compartment(name, series, ~np.isnan(values))
            measured[name] = values
        series = replace(series, outputs=measured)
        if not self._table.is_timed and series.inputs:
            # Without times, the neighbouring rows say nothing about a missing input.
            lacking = np.any([np.isnan(values) for values in series.inputs.values()], axis=0)
            if lacking.any():
                self._note("Rows that lack an input are left out.")
                series = _without(series, list(measured), lacking)
        return series

    def _check_one_compartment(self, name: str, series: DataRows, measured: Bools) -> None:
        """Unless the model itself reads CMT, an output has one in all of a table's experiments."""
        seen = self._compartments.setdefault(name, set())
        seen.update(np.unique(series.compartments[measured]).tolist())
        found, known = (
            sorted(seen - {""}),
            [*self._reader.columns.inputs.values(), *series.constants],
        )
        if len(found) > 1 and COMPARTMENT not in known:
            column = self._reader.columns.outputs[name].name
            raise self._source.error(
                f"the output {quoted(name)} is measured in the compartments {listed(found)}"
                "; give each an output, as in "
                f"{{column: {column}, compartment: {found[0]}, ...}}"
            )

    def _start(self, entry: Entry, series: DataRows) -> float:
        if not is_moment(entry.text("a time")):
            start = entry.number()
            if start == 0:
                self._starts.check_stopwatch(series, entry)
        elif series.calendar is None:
            raise entry.error("is a date or a clock time, but the time column holds plain numbers")
        else:
            start = series.calendar.time_of(moment_at(entry, series.calendar))
        first = int(np.argmax(_is_active(series)))
        if start > series.times[first]:
            what = "sample" if series.dosing is None or series.dosing.is_sample[first] else "dose"
            raise entry.error(
                f"{start:.15g} is after the first {what}, at {series.times[first]:.15g} in "
                f"{self._source.label}; the initial state must be at or before it"
            )
        return start

    def _without_empty_increments(self, series: DataRows, start: float) -> DataRows:
        for name, output in self._model.outputs.items():
            if output.increment:
                is_stated = self._stated is not None
                unknown = unknown_spans(
                    name, output, series, start, is_stated, self._is_for_fit, self._note
                )
                unknown |= broken_spans(name, output, series, self._source)
                series = _without(series, [name], unknown) if unknown.any() else series
        return series

    def _inputs(self, series: DataRows, start: float) -> dict[str, Floats]:
        inputs = {}
        goes_on = not self._stated and start < series.times[0] and self._starts.needs_record
        for name, values in series.inputs.items():
            if np.isnan(values).all():
                column = quoted(self._reader.columns.inputs[name])
                raise self._source.error(f"the input's column {column} has no values{self._whose}")
            if np.isnan(values[0]) and self._table.is_timed and not goes_on:
                self._note(f"The input {name} starts empty; its first value is used there.")
            if np.isnan(values[-2:]).all() and self._table.is_timed:
                since = series.times[np.flatnonzero(~np.isnan(values))[-1]]
                when = f"after time {since:.15g}" if len(self._table.groups) == 1 else "at the end"
                self._note(
                    f"The input {name} has no value {when}; its last one is used from there on."
                )
            inputs[name] = filled(series.times, values, self._model.inputs[name])
        return inputs

    def _note_open_ends(self, series: DataRows, start: float) -> None:
        model, times = self._model, series.times
        if start < times[0] and model.inputs:
            self._note("From the start to the first row, the inputs keep that row's values.")
        ends_empty = all(np.isnan(v[times == times[-1]]).all() for v in series.outputs.values())
        if self._is_for_fit and ends_empty and not (model.inputs or model.discrete or model.routes):
            self._note("The fit ends at the last measurement; `kktcov predict` goes on.")
        if model.discrete:
            gaps = np.diff(np.unique([start, *times[times >= start]]))
            if len(gaps) and gaps.max() > 1.5 * gaps.min():
                self._note(
                    "The times are unevenly spaced, but each next time is one step of the model. "
                    "Give a step without measurements a row with empty cells."
                )

    def _from_start(self, series: DataRows, start: float) -> DataRows:
        """Drop the empty rows before the start."""
        first = int(np.searchsorted(series.times, start))
        if first and series.inputs and series.times[first] > start:
            first -= 1  # this row moves up to the start, to carry the inputs there
            times = series.times.copy()
            for name, values in series.inputs.items():
                if self._model.inputs[name] in ("linear", "spline"):
                    values[first] = np.interp(start, times[first:][:2], values[first:][:2])
                elif self._model.inputs[name] == "next":
                    values[first] = values[first + 1]
            times[first] = start
            series = replace(series, times=times)
        return series[first:] if first else series

    def _events(
        self, series: DataRows, start: float, constants: dict[str, float]
    ) -> tuple[Event, ...]:
        events = []
        for planned in self._reader.events(self._position):
            events.append(event := planned.on(series.calendar))
            if (time := known_time(event, constants)) is None or time >= start:
                continue
            if np.isnan(time):
                raise planned.entry.error("is not a finite real number with the constants' values")
            # A prediction takes its start from the fit, which may well be early enough.
            if self._is_for_fit or self._stated:
                raise planned.entry.error(
                    f"{time:.15g} is before the start, at {start:.15g}{self._whose}, so the event "
                    "would never fire; state an earlier `start`"
                )
            self._note(
                f"The event at {time:.15g} is before the first row, and no `start` is stated."
            )
        return tuple(events)


def _in_order(series: DataRows) -> DataRows:
    times = series.times
    is_reversed = times[0] > times[-1] and (np.diff(times) <= 0).all()
    if is_reversed and (series.inputs or series.dosing is not None):
        return series[::-1]  # newest first, so what happens at one time is listed backwards
    return series[np.argsort(times, kind="stable")]


def _is_active(series: DataRows) -> Bools:
    """The rows that measure or do something."""
    active = [~np.isnan(values) for values in series.outputs.values()]
    if series.dosing is not None:
        active += [series.dosing.is_dose, series.dosing.is_reset]
        active += [signs < 0 for signs in series.dosing.turns.values()]
    return np.any(active, axis=0)


def _without(series: DataRows, outputs: list[str], rows: Bools) -> DataRows:
    return replace(
        series,
        outputs=series.outputs | {n: np.where(rows, np.nan, series.outputs[n]) for n in outputs},
        censored={n: sides * ~(rows & (n in outputs)) for n, sides in series.censored.items()},
        planned={n: marks & ~(rows & (n in outputs)) for n, marks in series.planned.items()},
    )
