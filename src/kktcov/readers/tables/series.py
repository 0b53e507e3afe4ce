"""A table as each experiment's times and signals: which column is which, and what cells mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.tables import dropped, nonmem, nonmem_times, reserved
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import Cell, label_of, with_limits, without_signs
from kktcov.readers.tables.header import Header, without_unit
from kktcov.readers.tables.layout import ColumnLayout, Wanted, find_layout
from kktcov.readers.tables.nonmem import Dosing
from kktcov.readers.tables.selection import SelectedBody
from kktcov.readers.tables.source import Source
from kktcov.readers.tables.table import no_column
from kktcov.readers.tables.time_column import (
    in_minutes_and_seconds,
    plain_times,
    says_minutes,
    stamps_of,
)
from kktcov.readers.tables.times import (
    Calendar,
    DayOrder,
    are_durations,
    is_clock,
    read_moments,
    refuse_half_converted,
    telling_date,
    with_order,
)
from kktcov.study.columns import Conventions

# A program that saves subject 7 as 7.0 has not renamed it.
_WHOLE = re.compile(r"^(-?\d+)\.0+$")


@dataclass(frozen=True)
class DataRows:
    """One experiment's rows. `outputs` and `inputs` are keyed by the study's names.

    `constants` are keyed by their columns, and `censored` is as in an `Experiment`. `planned` marks
    the rows that may measure each output, even one that has no column. `dropped` has by line the
    times of the rows that `rows` leaves out, where they can be read.
    """

    lines: Ints
    times: Floats
    outputs: dict[str, Floats]
    censored: dict[str, Ints]
    inputs: dict[str, Floats]
    constants: dict[str, Floats]
    compartments: np.ndarray
    dosing: Dosing | None
    calendar: Calendar | None = None
    planned: dict[str, Bools] = field(default_factory=dict)
    dropped: dict[int, float | None] = field(default_factory=dict)

    def __getitem__(self, rows: np.ndarray | slice) -> "DataRows":
        def cut(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: values[rows] for name, values in columns.items()}

        return DataRows(
            *(self.lines[rows], self.times[rows], cut(self.outputs), cut(self.censored)),
            *(cut(self.inputs), cut(self.constants), self.compartments[rows]),
            dosing=None if self.dosing is None else self.dosing[rows],
            calendar=self.calendar,
            planned=cut(self.planned),
            dropped=self.dropped,
        )


@dataclass(frozen=True)
class DataTable:
    """`groups` have their rows in the file's order. Without a `group`, there is one, unnamed.

    `clock` says in words where the times came from, and `rows` counts those skipped too.
    """

    source: Source
    header: Header
    groups: dict[str, DataRows]
    unused: list[str]
    clock: str
    time_names: tuple[str, ...]
    time_label: str
    units: dict[str, str]
    has_amounts: bool
    rows: int
    is_timed: bool
    conventions: Conventions


def read_table(source: Source, wanted: Wanted, notes: list[str]) -> DataTable:
    """Read the time, every input and constant, and those of the outputs that are there."""
    layout = find_layout(source, wanted, notes)
    header, clock, columns = layout.header, layout.clock, wanted.columns
    labels = {layout.positions.get(name) for name in (columns.group, nonmem.COMPARTMENT) if name}
    signals = [layout.positions.get(c.name) for c in columns.outputs.values()]
    signals += [layout.positions[name] for name in (*columns.inputs.values(), *wanted.constants)]
    numeric = [k for k in (*clock, *signals) if k is not None]
    numeric += [k for k in layout.positions.values() if k not in labels]
    used = list(dict.fromkeys([*numeric, *layout.positions.values(), *layout.flags.values()]))
    if not used:
        raise no_column(header, next(iter(columns.outputs.values())).name)
    body = SelectedBody(layout, used, wanted, notes)
    groups = _groups(body, layout.positions[columns.group] if columns.group else None)

    stamps, order, in_minutes = None, None, False
    for position in clock[:1]:
        with body.reading(position):
            refuse_half_converted(body.cells[position])
    for position in clock[-1:]:
        with body.reading(position):
            heading = f"{header.names[position]} {body.units[position]}"
            if in_minutes := says_minutes(heading, wanted.fitted):
                body.cells[position] = in_minutes_and_seconds(body.cells[position])
    if clock and (columns.doses or (clock[1:] and nonmem_times.counts_days(header, clock[0]))):
        stamps, order = nonmem_times.read_stamps(body, clock, groups, wanted.time)
    elif clock:
        with body.reading(clock[0]):
            stamps = stamps_of([body.cells[position] for position in clock])
    if stamps is not None:
        # The day's number may be an input too.
        for position in set(clock[-1:]) & set(signals):
            name = quoted(header.names[position])
            raise header.error(f"the column {name} holds dates or clock times, not numbers")
        numeric = [k for k in numeric if k not in clock or k in signals]
    flagged = _flagged(body, layout, wanted, groups, notes)
    whole = _read_series(body, layout, wanted, list(dict.fromkeys(numeric)), flagged)
    groups = _by_nonmem_rules(body, layout, wanted, groups, whole)
    _note_unclaimed(whole, wanted, notes)
    label = (header.names[clock[0]] or "t") if clock else "t" if wanted.time.period else "row"
    if stamps is not None:
        parts = _dated(body, clock, stamps, order, whole, groups, wanted, notes)
        label = f"time ({columns.unit})"
    else:
        if clock:
            with body.reading(clock[0]):
                whole = replace(whole, times=plain_times(whole.times, label, wanted.time, notes))
        else:
            if wanted.time.period:
                dropped.refuse_lost_counts(body, groups)
            for rows in groups.values():
                whole.times[rows] = np.arange(len(rows)) * (wanted.time.period or 1.0)
        parts = {name: whole[rows] for name, rows in groups.items()}
        unit = wanted.time.unit or (body.units[clock[0]] if clock else "")
        label += f" ({unit})" if unit and without_unit(label) == label else ""
    origin = wanted.time.origin.number() if wanted.time.origin and clock and not stamps else 0.0
    for name, rows_left in dropped.dropped_by_group(body, groups).items():
        times = {row.line: dropped.time_of(row, parts[name].calendar, origin) for row in rows_left}
        parts[name] = replace(parts[name], dropped=times if clock else {})
    calendar = next(iter(parts.values())).calendar
    order = calendar.order if calendar else DayOrder()
    mark = min(body.marks) if len(body.marks) == 1 else None
    return DataTable(
        source=header.source,
        header=header,
        groups=parts,
        has_amounts=any(dose.name in layout.positions for dose in columns.doses.values()),
        unused=[name for k, name in enumerate(header.names) if name and k not in used],
        clock=_in_words(header, clock, wanted.time.period),
        time_names=tuple(header.names[k] or "t" for k in clock),
        time_label=label,
        units={name: body.units[k] for name, k in layout.positions.items() if body.units[k]},
        rows=len(body.lines) + body.skipped,
        is_timed=bool(clock or wanted.time.period),
        conventions=Conventions(
            *(order.day_first, order.guess, mark, header.grid.delimiter if mark else None),
            in_minutes=in_minutes or None,
        ),
    )


def _flagged(
    body: Body, layout: ColumnLayout, wanted: Wanted, groups: Mapping[str, Ints], notes: list[str]
) -> Bools:
    """Marks the rows that hold no measurement, in a study without doses."""
    columns, positions = wanted.columns, layout.positions
    if (flagged := nonmem.flagged_rows(body, layout.flags)).any():
        notes.append(f"By MDV or EVID, {flagged.sum()} of the rows hold no measurement.")
    if columns.doses:
        return flagged
    items = layout.flags | {name.upper(): positions[name] for name in wanted.constants}
    outputs = [positions[c.name] for c in columns.outputs.values() if c.name in positions]
    if (implied := reserved.implied_doses(body, items, groups, layout.clock, outputs)).any():
        notes.append(f"By AMT, {implied.sum()} of the rows hold no measurement.")
    return flagged | implied


def _read_series(
    body: SelectedBody, layout: ColumnLayout, wanted: Wanted, numeric: list[int], flagged: Bools
) -> DataRows:
    """Read the `numeric` columns of the whole table. Times that are not plain numbers are zero."""
    columns, positions = wanted.columns, layout.positions
    outputs = {n: c for n, c in columns.outputs.items() if c.name in positions}
    measuring = {positions[column.name] for column in outputs.values()}
    known = {positions[name] for name in (*columns.inputs.values(), *wanted.constants)}
    written, sides = dict(body.cells), {}
    for position in measuring - known - set(layout.clock):
        body.cells[position], sides[position] = without_signs(written[position])
    for row in np.flatnonzero(flagged).tolist():
        for position in sides:
            body.cells[position][row], sides[position][row] = "", 0
    if columns.doses and "II" in positions:
        intervals = body.cells[positions["II"]]
        intervals[:] = nonmem_times.intervals_as_numbers(intervals, columns.unit)
    numbers = body.numbers(numeric, columns.decimal)
    timed = [k for k in layout.clock[:1] if k in numeric]
    times = body.read(numbers, timed[0]) if timed else np.zeros(len(body.lines))
    dosing = None
    if columns.doses:
        has_value = np.zeros(len(times), dtype=bool)
        for position, side in sides.items():
            has_value |= (side != 0) | ~np.isin(
                nonmem.labels_of(body, {"": position}, ""), ("", "0")
            )
        dosing = nonmem.read_dosing(body, numbers, positions, columns, has_value)
        nonmem.check_routes(body, layout.flags, dosing)
        # What these rows have in place of a measurement need not be a number.
        for row in np.flatnonzero(~dosing.is_sample).tolist():
            for position in sides:
                body.cells[position][row] = ""
    items = layout.flags | positions
    is_sample = ~flagged if dosing is None else dosing.is_sample
    planned = nonmem.rows_of_outputs(body, items, columns, is_sample)
    planned = {name: rows & body.measuring(name) for name, rows in planned.items()}
    ignored = nonmem.ignored_rows(body, items if dosing else layout.flags)
    values = {position: body.read(numbers, position) for position in sorted(measuring | known)}
    for position in (positions[column] for column in columns.inputs.values() if dosing):
        nonmem.check_dots(body, position, values[position], ignored)
    measured, censored = {}, {}
    for name, column in outputs.items():
        position = positions[column.name]
        taken = planned[name] & (nonmem.COMPARTMENT in items or not column.compartment)
        measured[name] = np.where(taken, values[position], np.nan)
        is_number = ~np.isnan(measured[name]) & (sides.get(position, 0) == 0)
        nonmem.check_numbers(body, layout.flags, name, is_number)
        if position in sides and (side := sides[position] * taken).any():
            censored[name] = side
            with body.reading(position):
                measured[name] = with_limits(written[position], measured[name], side, column.limits)
    if not (is_empty := np.isnan([*measured.values()]).all(axis=0)).all():
        is_due = np.any([planned[name] for name in measured], axis=0)
        nonmem.check_gaps(body, layout.flags, is_empty & is_due)
    return DataRows(
        *(np.array(body.lines, dtype=np.int64), times, measured, censored),
        inputs={
            n: np.where(ignored, np.nan, values[positions[c]]) for n, c in columns.inputs.items()
        },
        constants={column: values[positions[column]] for column in wanted.constants} | body.codes,
        compartments=nonmem.read_compartments(body, items),
        dosing=dosing,
        planned=planned,
    )


def _by_nonmem_rules(
    body: Body, layout: ColumnLayout, wanted: Wanted, groups: dict[str, Ints], whole: DataRows
) -> dict[str, Ints]:
    """Check the reserved columns, and return the groups as NONMEM would part them."""
    flags, group = layout.flags, wanted.columns.group
    if whole.dosing is not None and group:
        groups = reserved.subjects(body, layout.positions[group], groups, whole.dosing)
    if whole.dosing is None:
        compartments = {n: k for n, k in layout.positions.items() if n == nonmem.COMPARTMENT}
        reserved.check_without_doses(body, flags | compartments, groups, layout.clock)
    reserved.check_reserved(body, flags, groups, np.any([*whole.planned.values()], axis=0))
    return groups


def _note_unclaimed(whole: DataRows, wanted: Wanted, notes: list[str]) -> None:
    claimed = [output.compartment for output in wanted.columns.outputs.values()]
    if whole.dosing is not None and all(claimed):
        found = set(whole.compartments[whole.dosing.is_sample].tolist())
        if others := sorted(found - {"", *claimed}):
            notes.append(
                f"No output has the compartment {listed(others)}, whose rows are left out."
            )


def _groups(body: Body, position: int | None) -> dict[str, Ints]:
    """Each experiment's rows, in the order in which the experiments first appear."""
    if position is None:
        return {"": np.arange(len(body.lines))}
    groups: dict[str, list[int]] = {}
    # A spreadsheet turns 001 into the number 1 wherever it was not typed as text.
    numbers = {label_of(cell) for cell in body.cells[position] if not isinstance(cell, str)}
    for row, cell in enumerate(body.cells[position]):
        if cell in ("", ".") or str(cell).startswith("="):
            cause = "the cell has no value, but every row must name its group"
            raise body.error(cause, position, row)
        name = _WHOLE.sub(r"\1", str(cell))
        name = label_of(cell) if name.isdigit() and label_of(cell) in numbers else name
        groups.setdefault(name, []).append(row)
    return {name: np.array(rows) for name, rows in groups.items()}


def _dated(
    body: Body,
    columns: Sequence[int],
    stamps: Sequence[str],
    order: DayOrder | None,
    whole: DataRows,
    groups: Mapping[str, Ints],
    wanted: Wanted,
    notes: list[str],
) -> dict[str, DataRows]:
    """The whole column shows how its dates are written, and each group has its own origin.

    `order` is that of NONMEM's dates, which the `stamps` no longer show.
    """
    clock, lacks_year = columns[0], nonmem_times.lacks_year(body, columns)
    with body.reading(clock):
        options = with_order(stamps, replace(wanted.time, unit=wanted.columns.unit))
    if order is None and (telling := telling_date(stamps)):
        order = DayOrder(options.day_first, False if options.day_first is None else None, telling)
    parts, goes_back, goes_on = {}, [], False
    for name, rows in groups.items():
        own = [stamps[row] for row in rows]
        with body.reading(clock, rows.tolist()):
            # After a reset, the clock may begin again from any hour.
            restarts = whole.dosing.is_reset[rows[1:]] if whole.dosing is not None else np.False_
            leading = 1 + int(restarts.argmax()) if restarts.any() else None
            times, calendar = read_moments(own, options, notes, leading)
        calendar = calendar._replace(lacks_year=lacks_year, order=order or DayOrder())
        parts[name] = part = replace(whole[rows], times=times, calendar=calendar)
        if all(map(is_clock, own)) and (part.dosing is not None or not are_durations(own)):
            is_reset = np.False_ if part.dosing is None else part.dosing.is_reset[1:]
            back = np.flatnonzero((np.diff(times) < 0) & ~is_reset)
            goes_back += rows[back + 1].tolist()
            goes_on |= bool((np.diff(times) > 0).any())
        elif len(columns) > 1 and (row := _within_a_date(body.cells[clock], rows, part)):
            cause = (
                "the clock goes back within its date; mend the date or the hour, or sort the rows"
            )
            raise body.error(cause, columns[1], row)
        if len(groups) > 1 and options.origin is None:
            notes[-1] = f"Time counts {calendar.unit} from each experiment's first row."
    if goes_back and goes_on:
        cause = (
            "the clock goes back, perhaps on a later day, after noon or past the hour; sort the "
            "rows, write them on a 24-hour clock, or add a DATE"
        )
        raise body.error(cause, clock, goes_back[0])
    return parts


def _within_a_date(dates: Sequence[Cell], rows: Ints, part: DataRows) -> int | None:
    """A row that only its clock puts ahead of its date's first, as after midnight or noon."""
    steps, days = np.diff(part.times), [dates[row] for row in rows]
    back = (1 + np.flatnonzero(steps < 0)).tolist()
    if not (steps > 0).any() or any(days[k] != days[k - 1] for k in back):
        return None
    firsts = dict(zip(days[::-1], part.times[::-1], strict=True))
    resets = np.zeros(len(days), dtype=bool) if part.dosing is None else part.dosing.is_reset
    return next(
        (int(rows[k]) for k in back if part.times[k] < firsts[days[k]] and not resets[k]), None
    )


def _in_words(header: Header, clock: Sequence[int], period: float | None) -> str:
    if not clock:
        return f"a period of {period:g}" if period else "the rows' order"
    if not header.names[clock[0]]:
        return f"column {clock[0] + 1}"
    return f"column{'s' * (len(clock) - 1)} {listed(header.names[k] for k in clock)}"
