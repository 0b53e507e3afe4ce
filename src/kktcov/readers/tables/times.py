"""Dates and clock times, counted in a unit from an origin.

No one library call reads all these forms and refuses a date that could be either of two, so the
forms are listed here. A new ambiguity gets a refusal and a key.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from kktcov.arrays import Floats
from kktcov.readers.entry import Entry
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.cells import Cell, CellError, TypedDate
from kktcov.study.epoch import Epoch

_UNITS = (
    (1e-6, "microseconds microsecond us"),
    (1e-3, "milliseconds millisecond ms"),
    (1, "seconds second secs sec s"),
    (60, "minutes minute mins min"),
    (3600, "hours hour hrs hr h"),
    (86_400, "days day d"),
    (604_800, "weeks week wk w"),
    (31_557_600, "years year yr y"),
)
SECONDS_IN = {word: seconds for seconds, words in _UNITS for word in words.split()}
_UNIT_NAMES = {word: words.split()[0] for _, words in _UNITS for word in words.split()}

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"\s?(?P<half>[ap]\.?m\.?)?"
)
_CLOCK_ALONE = re.compile(r"(?P<sign>[-+])?" + _CLOCK, re.IGNORECASE)
# A duration as pandas and Python print one.
_DAYS = re.compile(rf"(?P<days>-?\d{{1,6}}) days?(?:,? \+?{_CLOCK})?")
_COMPACT_ISO = re.compile(r"\d{8}T\d{4}[\d.]*(?:Z|[-+]\d{2,4})?")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})"
    r"(?:[-/., ] ?(?P<c>\d{1,4}))?"
    rf"(?:(?:T|,? +|_){_CLOCK} ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_SHORT_DATE = re.compile(r"(\d\d)[-/.]\d\d?[-/.](\d\d?)(?!\d)")
_DAY_AND_MONTH = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)[-/. ] ?(\d\d?)(?![\d:])")
_DAY = dt.timedelta(days=1)

# A clock time is the time since midnight.
Moment: TypeAlias = dt.datetime | dt.timedelta


@dataclass(frozen=True)
class TimeOptions:
    """The study's `time`. `columns` may be two: a date and a clock time.

    `fitted_day_first` is a stored fit's order, for dates that show none.
    """

    columns: tuple[str, ...] = ()
    unit: str | None = None
    origin: Entry | None = None
    day_first: bool | None = None
    period: float | None = None
    fitted_day_first: bool | None = None


class DayOrder(NamedTuple):
    """The order of day and month, as far as it is settled.

    Where no date shows it, `guess` says whether the day was taken first in those such as `example`.
    """

    day_first: bool | None = None
    guess: bool | None = None
    example: str = ""


class Calendar(NamedTuple):
    """What turns a moment into a study's time.

    It `may_be_late` if the origin is the first row of a stopwatch, whose own zero is earlier.
    """

    origin: Moment
    unit: str
    day_first: bool | None
    lacks_year: bool = False
    may_be_late: bool = False
    order: DayOrder = DayOrder()

    @property
    def epoch(self) -> Epoch | None:
        """The origin's date and the unit, or None for clock times, which have no date."""
        origin = self.origin
        return Epoch(origin, SECONDS_IN[self.unit]) if isinstance(origin, dt.datetime) else None

    def time_of(self, moment: Moment) -> float:
        elapsed: dt.timedelta = moment - self.origin  # type: ignore[operator,assignment]
        return elapsed.total_seconds() / SECONDS_IN[self.unit]

    def date_of(self, time: float) -> str:
        try:
            return str(self.origin + dt.timedelta(seconds=time * SECONDS_IN[self.unit]))
        except OverflowError:
            return f"{time:.15g} {self.unit} from {self.origin}"


def date_after(origin: str, time: float, unit: str) -> str:
    """`origin` is as `date_of` writes one."""
    return Calendar(moment_of(origin, None), unit, None).date_of(time)


def read_time_options(entry: Entry | None) -> TimeOptions:
    if entry is None:
        return TimeOptions()
    fields = (
        entry.fields(("column", "unit", "origin", "order", "period")) if entry.is_mapping else {}
    )
    column = fields.get("column") if entry.is_mapping else entry
    parts = [] if column is None else column.one_or_more()
    if len(parts) > 2:
        raise entry.error("expected one column, or two: the date and the clock time")
    for key in fields.keys() - {"period", "unit"} if "period" in fields else ():
        raise fields[key].error("does not go with `period`, which is for a file without times")
    order = fields["order"].choice(("day_first", "month_first")) if "order" in fields else None
    return TimeOptions(
        columns=tuple(part.text("a column's name") for part in parts),
        unit=_unit(fields["unit"]) if "unit" in fields else None,
        origin=fields.get("origin"),
        day_first=None if order is None else order == "day_first",
        period=fields["period"].positive() if "period" in fields else None,
    )


def _unit(entry: Entry) -> str:
    spelt_out = list(dict.fromkeys(_UNIT_NAMES.values()))
    return _UNIT_NAMES.get(entry.text("a unit").lower()) or entry.choice(spelt_out)


def is_clock(text: str) -> bool:
    return _CLOCK_ALONE.fullmatch(text) is not None


def is_moment(text: str) -> bool:
    """Whether the text has the form of a date or a clock time, valid or not."""
    forms = (_CLOCK_ALONE, _DAYS, _COMPACT_ISO)
    return any(form.fullmatch(text) for form in forms) or _date_parts(text) is not None


def with_order(cells: Sequence[str], options: TimeOptions) -> TimeOptions:
    """The options, with the order of day and month that the cells show if none is stated."""
    if options.day_first is not None:
        return options
    refuse_short_year_first(cells)
    order = _order_of(cells, options.origin is not None, options.fitted_day_first)
    return replace(options, day_first=order)


def day_and_month(text: str) -> tuple[int, ...]:
    """A date's first two numbers, if either could be the day and it matters which."""
    match = _DAY_AND_MONTH.match(text)
    pair = tuple(map(int, match.groups())) if match else ()
    return pair if len(set(pair)) == 2 and min(pair) > 0 else ()


def telling_date(cells: Sequence[str]) -> str:
    """The first date that the order of day and month matters to, if there is one."""
    return next((cell for cell in cells if day_and_month(cell)), "")


def refuse_half_converted(cells: Sequence[Cell]) -> None:
    """A spreadsheet that expects the other order converts the dates that fit it, and swaps them."""
    typed = {(int(cell[5:7]), int(cell[8:10])) for cell in cells if isinstance(cell, TypedDate)}
    if all(month == day for month, day in typed) or any(day > 12 for _, day in typed):
        return
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and max(day_and_month(cell), default=0) > 12:
            raise CellError(
                f"{quoted(cell)} is text among cells that a spreadsheet has made into dates, "
                "perhaps with the day and the month swapped; write every date as 2024-12-31, or "
                "read the file from which the workbook was made",
                row,
            )


def read_moments(
    cells: Sequence[str], options: TimeOptions, notes: list[str], leading: int | None = None
) -> tuple[Floats, Calendar]:
    """The times of a column of dates or clock times, and what they count from: the last note.

    By default that is the earliest of the `leading` cells.
    """
    day_first = options.day_first
    moments = []
    for row, cell in enumerate(cells):
        try:
            moments.append(moment_of(cell, day_first))
        except ValueError as error:
            raise CellError(str(error), row) from None
        if _kind(moments[-1]) != _kind(moments[0]):
            raise CellError(
                f"{quoted(cell)} is {_kind(moments[-1])}, but the first row has "
                f"{_kind(moments[0])}",
                row,
            )
    if isinstance(moments[0], dt.timedelta):
        moments = _past_midnight(moments, cells, notes)  # type: ignore[arg-type,assignment]
        if cells[0].count(":") == 1:
            parts = "minutes and seconds" if re.search("[.,]", cells[0]) else "hours and minutes"
            notes.append(f"Times such as {cells[0]} are read as {parts}.")
    elif not moments[0].tzinfo:
        _note_clock_changes(moments, cells, notes)  # type: ignore[arg-type]
    first = min(range(len(moments))[:leading], key=moments.__getitem__)
    calendar = Calendar(moments[first], options.unit or "seconds", day_first)
    since = f"the first row, {cells[first]}"
    if options.origin is not None:
        calendar = calendar._replace(origin=moment_at(options.origin, calendar))
        since = str(calendar.origin)
    elif isinstance(origin := calendar.origin, dt.timedelta) and origin > 0 * _DAY:
        calendar = calendar._replace(may_be_late=origin < _DAY / 24 or are_durations(cells))
    notes.append(f"Time counts {calendar.unit} from {since}.")
    return np.array([calendar.time_of(moment) for moment in moments]), calendar


def _note_clock_changes(moments: list[dt.datetime], cells: Sequence[str], notes: list[str]) -> None:
    """Daylight saving puts one step of a regular log an hour out, early on a Sunday."""
    for k in range(2, len(moments)):
        if moments[k].weekday() == 6 and moments[k].hour <= 4:
            usual, step = moments[k - 1] - moments[k - 2], moments[k] - moments[k - 1]
            if abs(step - usual) == _DAY / 24 and 0 * _DAY < usual <= _DAY / 24:
                notes.append(
                    f"At {cells[k]} the clock seems to change for daylight saving, which is not "
                    "allowed for. If so, save the times in UTC or with their offsets."
                )
                return


def moment_at(entry: Entry, calendar: Calendar) -> Moment:
    """A date or clock time in the study. It is in the data's time zone unless it names one."""
    text = entry.text("a date or a clock time")
    try:
        day_first = _order_of([text], True) if calendar.day_first is None else calendar.day_first
        moment = moment_of(text, day_first)
    except ValueError as error:
        raise entry.error(str(error)) from None
    origin = calendar.origin
    if isinstance(origin, dt.datetime) and isinstance(moment, dt.datetime) and not moment.tzinfo:
        moment = moment.replace(tzinfo=origin.tzinfo)
    if _kind(moment) != _kind(origin):
        raise entry.error(f"{quoted(text)} is {_kind(moment)}, but the data have {_kind(origin)}")
    return moment


def _kind(moment: Moment) -> str:
    if isinstance(moment, dt.timedelta):
        return "a clock time without a date"
    return f"a date {'with' if moment.tzinfo else 'without'} a time zone"


def _date_parts(text: str) -> re.Match[str] | None:
    match = _DATE.fullmatch(text)
    if match is None:
        return None
    a, b, c = match.group("a", "b", "c")
    if any(part.isalpha() and _month(part) is None for part in (a, b)):
        return None
    # A year and a month are a date, but 2024.03 is a number.
    is_month = len(a) == 4 and a.isdigit() and match["mark"] in "-/"
    return match if c or is_month else None


def _month(word: str) -> int | None:
    return next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(word.lower())), None)


def refuse_short_year_first(cells: Sequence[str]) -> None:
    """In 24-03-01, 24-03-02 the part that varies most is likelier the day than the year."""
    found = [match for match in map(_SHORT_DATE.match, cells) if match]
    firsts, lasts = ({int(match[k]) for match in found} for k in (1, 2))
    if len(lasts) > len(firsts) and min(lasts) >= 1 and max(lasts) <= 31 and min(firsts) > 12:
        raise CellError(
            f"in {quoted(cells[0])} the year or the day could come first; write dates as "
            "2024-12-31, or say `time: {order: day_first}`",
            0,
        )


def _order_of(cells: Sequence[str], matters: bool, fitted: bool | None = None) -> bool | None:
    """Whether the day comes before the month in dates such as 03/04/2024."""
    doubtful: dict[tuple[int, int, str], int] = {}
    is_dotted = False
    for row, cell in enumerate(cells):
        match = None if cell[:4].isdigit() else _date_parts(cell)
        if match and match["a"].isdigit() and match["b"].isdigit():
            a, b = int(match["a"]), int(match["b"])
            if a > 12 or b > 12:
                return a > 12
            if (is_dotted := match["mark"] == ".") and fitted is not False:
                return True
            doubtful.setdefault((a, b, match["c"]), row)
    rows = [row for (a, b, _), row in doubtful.items() if a != b]
    if rows and fitted is not None and not is_dotted:
        return fitted
    if rows and (matters or is_dotted or len(doubtful) > 1):
        raise CellError(
            f"in {quoted(cells[rows[0]])} the day or the month could come first; say which with "
            "`time: {order: day_first}` or `month_first`, or write dates as 2024-12-31",
            rows[0],
        )
    return None


def moment_of(text: str, day_first: bool | None) -> Moment:
    if (text[4:5] == text[7:8] == "-" and text[10:11] in "T ") or _COMPACT_ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    if clock := _CLOCK_ALONE.fullmatch(text):
        return -_since_midnight(clock) if clock["sign"] == "-" else _since_midnight(clock)
    if span := _DAYS.fullmatch(text):
        return int(span["days"]) * _DAY + (_since_midnight(span) if span["hour"] else 0 * _DAY)
    if (match := _date_parts(text)) is None:
        raise ValueError(f"{quoted(text)} is not a date or a clock time")
    a, b, c = match.group("a", "b", "c")
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c or "1"
    elif b.isalpha() or (a.isdigit() and day_first):
        day, month, year = a, b, c
    else:
        month, day, year = a, b, c
    try:
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        date = dt.datetime(century + int(year), _month(month) or int(month), int(day))
        if not match["hour"]:
            return date
        if _since_midnight(match) > _DAY:
            raise ValueError("the hour is out of range")
        return (date + _since_midnight(match)).replace(tzinfo=_zone(match["zone"]))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{quoted(text)} is not a valid date: {error}") from None


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    fraction = float((clock["fraction"] or "0").replace(",", "."))
    if clock["fraction"] and not clock["second"]:
        return dt.timedelta(minutes=hour, seconds=minute + fraction)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    return dt.timedelta(hours=hour, minutes=minute, seconds=int(clock["second"] or 0) + fraction)


def _zone(text: str | None) -> dt.tzinfo | None:
    if text is None or text.isalpha():
        return dt.UTC if text else None
    return dt.datetime.fromisoformat(f"2000-01-01T00:00{text}").tzinfo


def are_durations(clocks: Sequence[str]) -> bool:
    """Whether clock times cannot be times of day."""
    if clocks[0].startswith(("+", "-")) or "day" in clocks[0]:
        return True
    matches = filter(None, map(_CLOCK_ALONE.fullmatch, clocks))
    return any(_since_midnight(match) >= _DAY for match in matches)


def _past_midnight(
    clocks: list[dt.timedelta], cells: Sequence[str], notes: list[str]
) -> list[dt.timedelta]:
    """A clock that only ever goes back by over twelve hours has passed midnight."""
    seconds = np.array([clock.total_seconds() for clock in clocks])
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < 0)
    if not len(back):
        return clocks
    row = int(back[0]) + 1
    before, after = cells[row - 1], cells[row]
    if len(back) == 1 and after.startswith(("1:", "01:")):
        # A stopwatch's first hour, or an afternoon without its PM.
        gains_hours = before.count(":") < after.count(":")
        if gains_hours or (before.startswith("12:") and not after[-1].isalpha()):
            raise CellError(
                f"{quoted(after)} follows {quoted(before)}; write every time as hours:minutes:"
                "seconds on a 24-hour clock, or sort the rows",
                row,
            )
    if are_durations(cells):
        return clocks
    if (steps[back] < -43_200).all():
        notes.append(f"The clock is taken to pass midnight before {cells[row]}.")
        days = np.concatenate([[0], np.cumsum(steps < 0)])
        return [clock + int(day) * _DAY for clock, day in zip(clocks, days, strict=True)]
    if np.diff(np.sort(seconds)).max() > 43_200:
        raise CellError(
            "the clock times are out of order and may pass midnight; sort the rows or add dates",
            row,
        )
    notes.append("The clock goes back, and its times are all taken to be on one day.")
    return clocks
