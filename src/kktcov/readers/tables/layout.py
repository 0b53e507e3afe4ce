"""Which of a table's columns hold the time, and each thing that the study wants."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from kktcov.readers.rows import row_condition, row_conditions
from kktcov.readers.spelling import folded, listed, quoted
from kktcov.readers.tables import nonmem, nonmem_times, reserved
from kktcov.readers.tables.cells import Cell
from kktcov.readers.tables.header import Header, is_time_name, match_columns
from kktcov.readers.tables.nonmem_marks import comment_column, with_comments, with_synonyms
from kktcov.readers.tables.source import Source
from kktcov.readers.tables.table import (
    no_column,
    open_table,
    with_labels,
    with_row_names,
)
from kktcov.readers.tables.time_column import (
    check_dates_alone,
    check_finest_clock,
    check_halves_of_day,
    check_one_clock,
    check_one_subject,
    check_subjects_apart,
    clock_follows,
    default_time_column,
)
from kktcov.readers.tables.times import TimeOptions
from kktcov.study.columns import Columns, Conventions


@dataclass(frozen=True)
class Wanted:
    """What a study asks of a table. `constants` are the columns that hold some.

    `needs_time` is false for a regression without the time, and `needs_doses` for a prediction.
    `fitted` is as in a stored fit, and None if that does not say.
    """

    columns: Columns
    constants: tuple[str, ...]
    time: TimeOptions
    needs_time: bool
    needs_doses: bool
    fitted: Conventions | None = field(default_factory=Conventions)


@dataclass(frozen=True)
class ColumnLayout:
    """`positions` are keyed by the study's names for the columns. `clock` may be empty.

    `flags` are the columns that say what a row's measurement is, and have no other use.
    `selectors` are those that `rows` uses, and those of the text constants.
    """

    header: Header
    clock: list[int]
    positions: dict[str, int]
    flags: dict[str, int]
    selectors: dict[str, int]


def find_layout(source: Source, wanted: Wanted, notes: list[str]) -> ColumnLayout:
    columns, time = wanted.columns, wanted.time
    outputs = [column.name for column in columns.outputs.values()]
    inputs = list(columns.inputs.values())
    amounts = [column.name for column in columns.doses.values()]
    others = [*([columns.group] if columns.group else []), *wanted.constants]
    if any(column.compartment for column in columns.outputs.values()) and wanted.needs_doses:
        others.append(nonmem.COMPARTMENT)
    names = list(dict.fromkeys([*time.columns, *outputs, *inputs, *others, *amounts]))
    tested = [name for condition in row_conditions(columns) for name in condition.columns]
    header = open_table(source, list(dict.fromkeys([*names, *tested, *columns.texts])), notes)
    header = with_synonyms(with_labels(with_row_names(header)), names)
    items = [nonmem.COMPARTMENT] * any(column.compartment for column in columns.outputs.values())
    if columns.doses:
        items = [*nonmem.ITEMS, *nonmem.FOREIGN, *nonmem.SPELT_OUT, nonmem.COMPARTMENT]
    is_nonmem = bool(reserved.names_to_check(header.names, columns))
    if is_nonmem or columns.group:
        doubts_ids = bool(columns.doses) and "ID" not in map(str.upper, tested)
        header = with_comments(header, names, is_nonmem, doubts_ids)
    found = match_columns(header.names, {*names, *items}) if items else {}
    matches = {name: found[name] for name in items if name in found}
    matches |= {name: places for name, places in header.matches.items() if name in names}
    positions = {name: _only(header, name, at, name in outputs) for name, at in matches.items()}
    selectors = _selectors(header, columns, positions, notes)

    def require(*required: str) -> None:
        for name in required:
            if name not in positions:
                raise no_column(header, name)

    require(*time.columns, *others)
    if not any(name in positions for name in amounts):
        require(*amounts if wanted.needs_doses else ())
    for name in (name for name in amounts if name not in positions):
        notes.append(f"There is no column {quoted(name)}, so it gives no doses.")
    clock = [positions[name] for name in time.columns]
    if time.period is None:
        taken = [k for name, k in positions.items() if name in (columns.group, *outputs)]
        clock = nonmem_times.dated_clock(header, clock, taken, bool(columns.doses)) or clock
        if columns.doses and not clock:
            clock = nonmem_times.plain_clock(header, taken, positions.get(columns.group or ""))
    if not clock and time.period is None:
        aside = {k for name, k in positions.items() if name not in (*outputs, *inputs)}
        if any(map(is_time_name, header.names)):
            own = set(selectors.values()) - set(positions.values())
            aside |= {k for k in own if not is_time_name(header.names[k])}
        if aside and header.names[0] == "C" and 0 not in positions.values():
            aside.add(0)
        if columns.doses and (marks := comment_column(header)) is not None:
            aside.add(marks)
        clock = default_time_column(header, positions, outputs, aside, wanted.needs_time, notes)
        if clock and wanted.needs_time:
            check_finest_clock(header, clock[0], positions.values(), is_long=bool(aside))
        if clock and columns.doses:
            check_dates_alone(header, clock[0], positions.values())
    require(*inputs)
    if columns.doses and not columns.group:
        check_one_subject(header, positions.values())
    signals = [name for name in (*outputs, *inputs, *others, *amounts, *items) if name in positions]
    if clock:
        check_one_clock(header, clock[0], [positions[name] for name in signals], notes)
    if len(clock) == 1 and clock_follows(header, clock[0]):
        clock.append(clock[0] + 1)
        notes.append(f"The time joins {listed(header.names[k] for k in clock)}.")
    if clock:
        check_halves_of_day(header, clock[-1])
    if columns.group and (given := [positions[name] for name in amounts if name in positions]):
        check_subjects_apart(header, [positions[columns.group], *clock], given)
    for name in dict.fromkeys(signals):
        if folded(written := header.names[positions[name]]) != folded(name):
            notes.append(f"The column {quoted(written)} is read as {quoted(name)}.")
    positions = {name: positions[name] for name in signals}
    known = reserved.names_to_check(header.names, columns)
    if is_nonmem or columns.group:
        known += [*nonmem.CENSORING, *nonmem.ENDPOINTS, nonmem.ROUTE]
    flags = _unused(header, known, [*clock, *positions.values()])
    if not columns.doses and _unused(header, ["AMT"], positions.values()):
        notes.append("The column 'AMT' gives no doses, as the study has no `doses`.")
    return ColumnLayout(header, clock, positions, flags, selectors)


def _only(header: Header, name: str, places: list[int], is_output: bool = False) -> int:
    """A name may be merged over several columns, as long as they hold one value in each row."""
    is_merged = header.grid.merged and places[-1] - places[0] == len(places) - 1
    if len(places) == 1 or (
        is_merged and all(_is_one(r.cells, places) for r in header.later_rows())
    ):
        return places[0]
    where = " and ".join(str(position + 1) for position in places)
    cause = f"the column {quoted(name)} appears more than once: as columns {where}"
    cause += ", or in a cell that is merged over them" if is_merged else ""
    cause += ". Put replicates below one another, as rows that share a time" if is_output else ""
    raise header.error(cause)


def _is_one(cells: list[Cell], places: list[int]) -> bool:
    own = cells[places[0] : places[-1] + 1]
    return all(cell in ("", own[0]) for cell in own)


def _selectors(
    header: Header, columns: Columns, positions: Mapping[str, int], notes: list[str]
) -> dict[str, int]:
    """A table of times alone, with no output's column, need not have those that `rows` uses."""
    outputs = [output for output in columns.outputs.values() if output.name in positions]
    general = row_condition(columns.rows).columns if columns.rows else []
    needed = [name for o in outputs if o.rows for name in row_condition(o.rows).columns]
    needed += [*columns.texts, *(general if outputs else ())]
    names = [name for condition in row_conditions(columns) for name in condition.columns]
    selectors = {}
    for name in dict.fromkeys([*names, *columns.texts]):
        # Each is matched by itself, since it may be another spelling of a column that is read too.
        places = match_columns(header.names, [name]).get(name, [])
        if places := [k for k in places if name != "t" or is_time_name(header.names[k])]:
            selectors[name] = _only(header, name, places)
        elif name in needed:
            raise no_column(header, name)
        elif name in general:
            notes.append(f"There is no column {quoted(name)}, so `rows` leaves nothing out.")
    return selectors


def _unused(header: Header, names: Collection[str], used: Collection[int]) -> dict[str, int]:
    written = [name.upper() for name in header.names]
    return {name: k for k, name in enumerate(written) if name in names and k not in used}
