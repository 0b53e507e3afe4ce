"""NONMEM's times: TIME as hours or a clock time, a date beside it, and II as a clock time."""

import datetime as dt
import itertools
import re
from collections.abc import Collection, Mapping, Sequence

from kktcov.arrays import Ints
from kktcov.readers.spelling import folded, quoted
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import Cell, CellError, TypedDate, is_missing, label_of, readings
from kktcov.readers.tables.header import Header, unit_in, without_unit
from kktcov.readers.tables.time_column import clock_follows, date_alone, is_day_name, stamps_of
from kktcov.readers.tables.times import (
    SECONDS_IN,
    DayOrder,
    Moment,
    TimeOptions,
    day_and_month,
    is_clock,
    is_moment,
    moment_of,
    refuse_short_year_first,
    telling_date,
    with_order,
)

# A date's label gives the order of its year, month and day.
DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
UNIT = "hours"
_DAY, _HOUR = dt.timedelta(days=1), dt.timedelta(hours=1)
# Dates without a year are counted in one that has every day.
_NEW_YEAR, _LEAP_DAY = dt.datetime(2000, 1, 1), dt.timedelta(days=59)
_PAST_A_DAY = re.compile(r"\+?(2[4-9]|[3-9]\d|\d{3,}):")
_DOTTED = re.compile(r"(\d\d?)\.(\d\d?)(?:\.\d+)?")


def dated_clock(
    header: Header, stated: Sequence[int], taken: Collection[int], has_doses: bool
) -> list[int]:
    """The columns of the date and of TIME, unless the table lacks them or others are `stated`.

    A column DAY may be a mere label, so it gives the date only to times of day.
    """
    names = list(map(_label, header.names))
    if "TIME" not in names or not (has_doses or stated):
        return []
    time, free = names.index("TIME"), [k for k in range(len(names)) if k not in taken]
    dates = [k for k in free if names[k] in DATES and has_doses]
    clocks = [str(cells[time]) for cells in header.first_rows if len(cells) > time]
    unit = SECONDS_IN.get(folded(unit_in(header.names[time])), 3600)
    if unit != 3600 and not any(map(is_clock, clocks)):
        return []  # Days or minutes are no time of day.
    if not dates and any(map(is_clock, clocks)) and not any(map(_PAST_A_DAY.match, clocks)):
        dates = [k for k in free if counts_days(header, k)][:1]
    if not dates or list(stated) not in ([], [time], [dates[0], time]):
        return []
    date = dates[0]
    if len(dates) > 1:
        raise header.error(f"both {names[date]} and {names[dates[1]]} give the date; keep one")
    rows = [cells for cells in header.first_rows if len(cells) > max(date, time)]
    has_dates = any(not is_missing(cells[date]) for cells in rows)
    is_apart = all(":" not in date_alone(cells[date]) and _is_hours(cells[time]) for cells in rows)
    return [date, time] if has_dates and is_apart else []


def plain_clock(header: Header, taken: Collection[int], group: int | None) -> list[int]:
    """The column TIME, or the dates that its clock times follow; none if its days are in doubt."""
    free = [k for k in range(len(header.names)) if k not in taken]
    time = next((k for k in free if header.names[k] == "TIME"), None)
    rows = [cells for cells in header.first_rows if len(cells) >= header.width]
    if time is None or all(is_missing(cells[time]) for cells in rows):
        return []
    for k in (k for k in free if k != time and k < header.width):
        texts = [str(cells[k]) for cells in rows]
        if k + 1 == time and clock_follows(header, k) and _changes_within(header, k, group):
            return [k]
        if any(is_moment(text) and not is_clock(text) for text in texts):
            return []
        if counts_days(header, k) and not _runs_on(header, time, k, group):
            return []
    # Without a reset, a TIME that goes back may count within the weeks or visits before it.
    has_rival = free[0] < time and "EVID" not in map(_label, header.names)
    goes_back = has_rival and any(own != sorted(own) for own in _numbers(header, [time], group))
    return [] if goes_back else [time]


def _changes_within(header: Header, column: int, group: int | None) -> bool:
    rows = [
        r.cells for r in header.later_rows() if not r.is_comment and len(r.cells) >= header.width
    ]
    pairs = {("" if group is None else cells[group], cells[column]) for cells in rows}
    return len(pairs) > len(dict(pairs))


def _runs_on(header: Header, time: int, day: int, group: int | None) -> bool:
    """Whether TIME has counted the days already, in days or in hours."""
    return all(
        len({now // 1 - today for today, now in own}) == 1
        or all(
            now >= 24 and now - then > 24 * (today - before - 1)
            for (before, then), (today, now) in itertools.pairwise(own)
            if today > before
        )
        for own in _numbers(header, (day, time), group)
    )


def _numbers(header: Header, columns: Sequence[int], group: int | None) -> list[list[list[float]]]:
    """Each subject's rows that have numbers in these columns."""
    subjects: dict[Cell, list[list[float]]] = {}
    for row in header.later_rows():
        if not row.is_comment and len(row.cells) >= header.width:
            found = [readings(str(row.cells[k])).values() for k in columns]
            if all(found):
                own = subjects.setdefault("" if group is None else row.cells[group], [])
                own.append([min(values) for values in found])
    return list(subjects.values())


def counts_days(header: Header, column: int) -> bool:
    cells = [label_of(row[column]) for row in header.first_rows if len(row) > column]
    return is_day_name(header.names[column]) and any(c.lstrip("-").isdigit() for c in cells)


def read_stamps(
    body: Body, clock: Sequence[int], groups: Mapping[str, Ints], options: TimeOptions
) -> tuple[list[str] | None, DayOrder | None]:
    """Each row's date and time, or None for plain numbers, and the order of a date beside TIME."""
    columns = [body.cells[position] for position in clock]
    label = body.header.names[clock[0]]
    if len(clock) == 1 and any(isinstance(cell, str) and ":" in cell for cell in columns[0]):
        # One clock time makes all of them clock times.
        columns = [[_as_clock(cell) for cell in columns[0]]]
    is_dated = _label(label) in DATES or counts_days(body.header, clock[0])
    if len(clock) == 1 or not is_dated or not all(map(_is_hours, columns[1][:3])):
        with body.reading(clock[0]):
            return stamps_of(columns), None
    with body.reading(clock[1]):
        hours = [_hours(cell, row) for row, cell in enumerate(columns[1])]
    with body.reading(clock[0]):
        days, order = _days(columns[0], label, groups, options)
    is_number = not any(":" in str(cell) for cell in columns[1])
    if is_number and len(options.columns) < 2 and _may_be_in_unit(days, hours, groups, options):
        time = body.header.names[clock[1]]
        raise body.header.error(
            f"{time} may count {options.unit}, or be the hour of the day under {label}. If it "
            f"counts {options.unit}, rename the column {label}; to add the two, write "
            f"`time: {{column: [{label}, {time}], unit: {options.unit}}}`"
        )
    if is_number and len(options.columns) < 2 and 0 * _HOUR < max(hours) < _HOUR:
        raise body.error(
            "every time is under 1, as a spreadsheet's shares of a day are; write clock times. If "
            f"they are hours, write `time: [{label}, {body.header.names[clock[1]]}]`",
            clock[1],
            hours.index(max(hours)),
        )
    for rows in groups.values() if len(options.columns) < 2 else ():
        late = [row for row in rows.tolist() if hours[row] >= _DAY and days[row] != days[rows[0]]]
        if late:
            raise body.error(
                f"{label_of(columns[1][late[0]])} is no time of day, so it may count the days "
                f"under {label} already. If so, rename that column; to add the two, write "
                f"`time: [{label}, {body.header.names[clock[1]]}]`",
                clock[1],
                late[0],
            )
        back = [b for a, b in itertools.pairwise(rows.tolist()) if days[b] < days[a]]
        if back and is_day_name(label):
            raise body.error(
                "the day goes back, so it may be a day of the month or of the week. If it counts "
                f"the days, write `time: [{label}, {body.header.names[clock[1]]}]`",
                clock[0],
                back[0],
            )
    return [str(day + hour) for day, hour in zip(days, hours, strict=True)], order


def _may_be_in_unit(
    days: Sequence[Moment],
    hours: Sequence[dt.timedelta],
    groups: Mapping[str, Ints],
    options: TimeOptions,
) -> bool:
    """Whether the study's `unit` may be that of TIME's numbers, which then run on by themselves."""
    if (scale := SECONDS_IN[options.unit or UNIT] / 3600) == 1:
        return False
    if options.columns or scale < 1:
        return bool(options.columns) or max(hours) >= _DAY
    counts = [day.toordinal() if isinstance(day, dt.datetime) else day.days for day in days]
    lags = [hour / _DAY * scale - count for hour, count in zip(hours, counts, strict=True)]
    return all(abs(lags[row] - lags[rows[0]]) < 1 for rows in groups.values() for row in rows)


def lacks_year(body: Body, clock: Sequence[int]) -> bool:
    is_dated = len(clock) == 2 and _label(body.header.names[clock[0]]) in DATES
    return is_dated and bool(re.fullmatch(r"\d\d?\D(?!0$)\d\d?", str(body.cells[clock[0]][0])))


def needs_year(earlier: dt.timedelta, later: dt.timedelta) -> bool:
    """Whether the end of February or of the year lies between two dates that have no year."""
    return later.days < earlier.days or earlier.days < _LEAP_DAY.days < later.days


def date_cells(moment: str, label: str) -> tuple[str | int, str]:
    """A moment as the cells of a column of dates with this label, and of the clock times."""
    when = moment_of(moment, None)
    if isinstance(when, dt.timedelta):
        return when.days, str(when % _DAY)
    date, clock = moment.split(" ", 1)
    return f"{when:%Y-%d-%m}" if _label(label) == "DAT3" else date, clock


def intervals_as_numbers(cells: Sequence[Cell], unit: str) -> list[Cell]:
    """II may be written as hours and minutes."""
    cells = list(map(_as_duration, cells))
    return [
        _hours(cell, row).total_seconds() / SECONDS_IN[unit] if is_clock(str(cell)) else cell
        for row, cell in enumerate(cells)
    ]


def _as_duration(cell: Cell) -> Cell:
    """In the format h:mm, a workbook's 24 hours or more come as a date in January 1900."""
    if isinstance(cell, TypedDate) and cell.startswith("1900-01-"):
        return f"{24 * int(cell[8:10]) + int(cell[11:13] or 0)}{cell[13:] or ':00'}"
    return cell


def _label(name: str) -> str:
    return without_unit(name).upper()


def _is_hours(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(readings(cell)) or is_clock(cell) or is_missing(cell)


def _hours(cell: Cell, row: int) -> dt.timedelta:
    if is_missing(cell):
        raise CellError("the time is missing", row)
    try:
        span = moment_of(str(cell), None) if is_clock(str(cell)) else float(label_of(cell)) * _HOUR
    except (ValueError, OverflowError):
        raise CellError(f"{quoted(cell)} is neither hours nor a clock time", row) from None
    assert isinstance(span, dt.timedelta)
    return span


def _as_clock(cell: Cell) -> Cell:
    label = label_of(cell)
    return str(float(label) * _HOUR) if re.fullmatch(r"-?\d{1,6}(\.\d+)?", label) else cell


def _days(
    cells: Sequence[Cell], label: str, groups: Mapping[str, Ints], options: TimeOptions
) -> tuple[list[Moment], DayOrder]:
    """A date that has no year becomes the time since some day."""
    texts = [re.sub(r"^(-?\d+)\.0$", r"\1", date_alone(cell)) for cell in cells]
    order, days = DATES.get(_label(label), "mdy"), list[Moment]()
    found = DayOrder()
    if _label(label) == "DATE":
        found = _day_order(texts, label, groups, options)
        order = "dmy" if found.day_first or found.guess else order
    for row, text in enumerate(texts):
        try:
            days.append(_day(text, "ymd" if isinstance(cells[row], TypedDate) else order))
        except (ValueError, OverflowError):
            parts = {"d": "day", "m": "month", "y": "year"}
            form = ", ".join(parts[letter] for letter in order)
            cause = f"{quoted(text)} is neither a day's number nor a date in the order {form}"
            raise CellError(cause, row) from None
        if type(days[-1]) is not type(days[0]):
            raise CellError(f"of {quoted(texts[0])} and {quoted(text)}, only one has a year", row)
    for rows in groups.values():
        own = [(day, row) for row in rows.tolist() if isinstance(day := days[row], dt.timedelta)]
        own = [(day, row) for day, row in own if not texts[row].lstrip("-").isdigit()]
        for (earlier, _), (later, row) in itertools.pairwise(own):
            if needs_year(earlier, later):
                cause = (
                    f"without its year, {quoted(texts[row])} is an unknown time after the row above"
                )
                raise CellError(cause, row)
    return days, found


def _day_order(
    texts: Sequence[str], label: str, groups: Mapping[str, Ints], options: TimeOptions
) -> DayOrder:
    """NONMEM's DATE has the month first, unless the study or the dates themselves deny it.

    Elsewhere, dates with dots have the day first, so that they may be meant either way.
    """
    example, fitted = telling_date(texts), options.fitted_day_first
    if options.day_first is not None or label != "DATE":
        shown = with_order(texts, options).day_first
        return DayOrder(shown, False if example and shown is None else None, example)
    refuse_short_year_first(texts)
    if any(re.match(r"(1[3-9]|2\d|3[01])\D", text) for text in texts):
        return DayOrder(True)
    if any(max(day_and_month(text), default=0) > 12 for text in set(texts)):
        return DayOrder(False)
    if not example:
        return DayOrder()
    found = {row: _DOTTED.fullmatch(text) for row, text in enumerate(texts)}
    dotted = {row: (int(parts[1]), int(parts[2])) for row, parts in found.items() if parts}
    if fitted or (fitted is not None and not dotted):
        return DayOrder(fitted)
    if not dotted:
        return DayOrder(False, False, example)
    for rows in groups.values():
        matters = options.origin is not None or len({texts[row] for row in rows}) > 1
        for row in (row for row in rows.tolist() if matters and len({*dotted.get(row, ())}) > 1):
            raise CellError(
                f"in {quoted(texts[row])} the day could come first, or the month as in NONMEM; say "
                "which with `time: {order: day_first}` or `month_first`",
                row,
            )
    return DayOrder(None, True, example)


def _day(text: str, order: str) -> Moment:
    if re.fullmatch(r"-?\d{1,5}", text):
        return int(text) * _DAY
    if re.search("[a-z]{3}", text, re.IGNORECASE) and is_moment(text):
        return moment_of(text, None)
    numbers = re.split(r"\D", text)
    if len(numbers) == 2:
        date = dict(zip(order.replace("y", ""), map(int, numbers), strict=True))
        return _NEW_YEAR.replace(month=date["m"], day=date["d"]) - _NEW_YEAR
    order = "ymd" if len(numbers[0]) == 4 and order[0] != "y" else order
    date = dict(zip(order, map(int, numbers), strict=True))
    century = 0 if date["y"] > 99 else 2000 if date["y"] <= 50 else 1900
    return dt.datetime(century + date["y"], date["m"], date["d"])
