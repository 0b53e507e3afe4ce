"""The rows that `rows` leaves out, where it matters that a record has all of its own."""

from collections.abc import Mapping

from kktcov.arrays import Ints
from kktcov.readers.tables.cells import readings
from kktcov.readers.tables.selection import Dropped, SelectedBody
from kktcov.readers.tables.times import Calendar, moment_of

ADVICE = (
    "To keep the row without its measurements, empty their cells or give each output `rows`. "
    "If it belongs to another record, part the records with `group`, or delete it"
)


def dropped_by_group(body: SelectedBody, groups: Mapping[str, Ints]) -> dict[str, list[Dropped]]:
    found: dict[str, list[Dropped]] = {}
    for row in body.dropped:
        found.setdefault(row.group, []).append(row)
    return {name: found.get(body.group_of(int(rows[0])), []) for name, rows in groups.items()}


def refuse_lost_counts(body: SelectedBody, groups: Mapping[str, Ints]) -> None:
    for name, dropped in dropped_by_group(body, groups).items():
        if dropped and dropped[0].line < body.lines[groups[name][-1]]:
            raise body.source.error(
                "the rows are counted to give the time, so it is not clear whether this one, which "
                f"`rows` leaves out, has its place. {ADVICE}",
                dropped[0].line,
            )


def time_of(row: Dropped, calendar: Calendar | None, origin: float) -> float | None:
    """None if the cell cannot be read by itself."""
    if calendar is None:
        return next((time - origin for time in readings(row.time).values()), None)
    try:
        return calendar.time_of(moment_of(row.time, calendar.day_first))
    except (ValueError, TypeError):
        return None
