"""The study's `data`: its tables, parted into experiments."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kktcov.readers.doses import count_doses
from kktcov.readers.entry import Sections
from kktcov.readers.experiment import ExperimentBuilder
from kktcov.readers.files import missing_file_cause
from kktcov.readers.listing import EXPERIMENT_COLUMN, ListedExperiment, stated_encoding
from kktcov.readers.model import ModelReader
from kktcov.readers.spelling import folded, listed, nearest, quoted
from kktcov.readers.tables import nonmem_times
from kktcov.readers.tables.cells import decimal_mark
from kktcov.readers.tables.header import unit_in
from kktcov.readers.tables.layout import Wanted
from kktcov.readers.tables.series import DataRows, DataTable, read_table
from kktcov.readers.tables.source import too_many_rows
from kktcov.readers.tables.table import no_column
from kktcov.readers.tables.times import SECONDS_IN, read_time_options
from kktcov.study import Experiment, limits
from kktcov.study.columns import Conventions, Reading


class ExperimentReader:
    """After `read`, `readings` say what was made of each table, and `time_label` is the first's."""

    def __init__(
        self, study: Sections, reader: ModelReader, require_measurements: bool, notes: list[str]
    ) -> None:
        self._study, self._reader, self._notes = study, reader, notes
        self._require_measurements = require_measurements
        time = read_time_options(study.get("time"))
        given = reader.constants[0]
        self.columns = replace(
            reader.columns,
            constants={name: value for name, value in given.items() if isinstance(value, str)},
            group=study["group"].text("a column's name") if "group" in study else None,
            unit=time.unit or (nonmem_times.UNIT if reader.model.routes else "seconds"),
            is_counted=time.period is not None,
            decimal=decimal_mark(study.get("decimal")),
            encoding=stated_encoding(study) or "utf-8",
        )
        self._wanted = Wanted(
            *(self.columns, (), time),
            needs_time=bool(reader.model.dynamics or reader.model.delays) or reader.uses_time,
            needs_doses=require_measurements,
        )
        self._tables: dict[object, DataTable] = {}
        self.readings: list[Reading] = []
        self.time_label = "t"
        self.conventions = Conventions()

    def read(self, listings: list[ListedExperiment]) -> tuple[Experiment, ...]:
        if listings[0].shares:
            grouped = replace(self.columns, group=EXPERIMENT_COLUMN)
            self._wanted = replace(self._wanted, columns=grouped)
        if fitted := listings[0].fitted:
            known = fitted.conventions
            time = replace(self._wanted.time, fitted_day_first=known.day_first if known else None)
            self._wanted = replace(self._wanted, time=time, fitted=known)
        tables, rows = [], 0
        for position, listing in enumerate(listings):
            self._reader.refuse_missing_constants(position, listing.entry)
            tables.append(self._table(position, listing))
            rows += sum(len(series.times) for series in tables[-1].groups.values())
            if rows > limits.ROWS:
                raise too_many_rows(listing.entry.file)
        firsts = [next(iter(table.groups.values())) for table in tables]
        if len({first.calendar is None for first in firsts}) > 1 and self._wanted.time.unit is None:
            raise self._study["data"].error(
                "some files have dates or clock times and others plain numbers; "
                "state the numbers' unit with `time: {unit: ...}`"
            )
        anywhere = {name for series in firsts for name in series.outputs}
        labels = Counter(label for table in tables for label in table.groups)
        repeats = max(labels.values()) > 1
        experiments, doses = [], 0.0
        for position, (listing, table) in enumerate(zip(listings, tables, strict=True)):
            self._check_outputs(table, anywhere)
            builder = ExperimentBuilder(
                self._study, self._reader, position, listing, table, self._require_measurements
            )
            for label, series in self._measured_groups(table).items():
                if listing.fitted and self._reader.model.routes:
                    label = listing.fitted.spelling_of(label)
                name = f"{listing.name}/{label}" if label and repeats else label or listing.name
                experiments.append(builder.experiment(name, series))
                if (doses := doses + count_doses(experiments[-1])) > limits.DOSES:
                    line = series.lines[np.argmax(series.dosing.is_dose if series.dosing else 0)]
                    raise table.source.error(limits.TOO_MANY_DOSES, int(line))
            for note in builder.notes:
                self._note(table, note)
            used = builder.rows_used
            self.readings.append(Reading(table.source.label, table.clock, used, table.rows - used))
        self.time_label = tables[0].time_label
        self.conventions = Conventions.shared_by([table.conventions for table in tables])
        units = {SECONDS_IN.get(folded(unit_in(t.time_label))): t for t in tables}
        if len(differing := [table for seconds, table in units.items() if seconds]) > 1:
            times = listed(table.time_label for table in differing)
            raise differing[1].header.error(
                f"the tables' times are {times}; convert them to one unit"
            )
        origin = self._wanted.time.origin
        outputs = {name: column.name for name, column in self.columns.outputs.items()}
        self.columns = replace(
            self.columns,
            output_units=self._units(tables, outputs),
            input_units=self._units(tables, self.columns.inputs),
            time=self._wanted.time.columns or tables[0].time_names,
            origin=origin.number() if origin and firsts[0].calendar is None else 0.0,
        )
        return tuple(experiments)

    def _units(self, tables: list[DataTable], columns: Mapping[str, str]) -> dict[str, str]:
        """The unit of each signal whose tables agree on one."""
        units = {}
        for name, column in columns.items():
            found = list(dict.fromkeys(t.units[column] for t in tables if column in t.units))
            if len(found) == 1:
                units[name] = found[0]
            elif found:
                self._notes.append(
                    f"The tables give {quoted(column)} different units, {listed(found)}. "
                    "No unit is converted."
                )
        return units

    def _note(self, table: DataTable, text: str) -> None:
        self._notes.append(f"{table.source.label}: {text}")

    def _table(self, position: int, listing: ListedExperiment) -> DataTable:
        source = listing.source
        if source.is_file and listing.entry.where and not os.path.exists(source.data):  # noqa: PTH110
            cause = missing_file_cause(source.data)
            raise listing.entry.error(f"the file {str(source.data)[:500]!r} {cause}")
        constants = tuple(
            c
            for c in self._reader.constants[position].values()
            if isinstance(c, str) and c not in self.columns.texts
        )
        key = (source.data if source.is_file else id(source.data), source.sheet, constants)
        if key not in self._tables:
            notes: list[str] = []
            self._tables[key] = read_table(
                source, replace(self._wanted, constants=constants), notes
            )
            for note in notes:
                self._note(self._tables[key], note)
        return _part_of(self._tables[key], listing.name) if listing.shares else self._tables[key]

    def _check_outputs(self, table: DataTable, anywhere: set[str]) -> None:
        """A table may lack an output that another has, unless it looks misspelt."""
        groups, required = list(table.groups.values()), self._require_measurements
        for name, column in self.columns.outputs.items():
            if name not in groups[0].outputs:
                near = nearest(column.name, table.unused, cutoff=0.75)
                if required and (near or name not in anywhere):
                    raise no_column(table.header, column.name)
                if required or table.unused:
                    hint = f" Is {quoted(near)} meant?" if near else ""
                    self._note(table, f"There is no column {quoted(column.name)}.{hint}")
            elif required and all(np.isnan(series.outputs[name]).all() for series in groups):
                where = f" in compartment {column.compartment}" if column.compartment else ""
                self._note(table, f"The column {quoted(column.name)} has no values{where}.")
        if required and not groups[0].outputs:
            raise no_column(table.header, next(iter(self.columns.outputs.values())).name)

    def _measured_groups(self, table: DataTable) -> Mapping[str, DataRows]:
        if not self._require_measurements:
            return table.groups
        groups = {
            label: series
            for label, series in table.groups.items()
            if not all(np.isnan(values).all() for values in series.outputs.values())
        }
        if not groups:
            raise table.source.error("there are no measurements: every output's column is empty")
        if empty := [label for label in table.groups if label not in groups]:
            self._note(table, f"Groups without a measurement are left out: {listed(empty)}.")
        return groups


def _part_of(table: DataTable, name: str) -> DataTable:
    if name not in table.groups:
        raise table.source.error(f"no row has {quoted(name)} under {quoted(EXPERIMENT_COLUMN)}")
    series = table.groups[name]
    return replace(table, groups={"": series}, rows=len(series.times))
