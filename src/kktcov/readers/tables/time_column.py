"""Which column of a table is the time, and whether it holds numbers, dates or clock times."""

import itertools
import re
from collections.abc import Collection

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.readers.spelling import folded, quoted
from kktcov.readers.tables.cells import (
    Cell,
    CellError,
    is_missing,
    label_of,
    looks_like_value,
    readings,
)
from kktcov.readers.tables.header import Header, is_time_name, without_unit
from kktcov.readers.tables.times import SECONDS_IN, TimeOptions, is_clock, is_moment
from kktcov.study.columns import Conventions

_NUMBERED = r"(?:[ _.-]?(?:id|no|nr|num|number|index|#)\.?)?"
_COUNTER = re.compile(
    r"(index|idx|no|nr|num|number|row|line|record|rec|#|level_0|sample|obs|observation|reading|scan"
    r"|measurement|point|entry|seq|sequence|counter|frame|tube|vial|specimen|aliquot|probe|item)"
    rf"\.?{_NUMBERED}"
)
_SUBJECT = re.compile(
    r"(id|pid|sid|u?subj(ect)?|patient|pat|participant|individual|animal|mouse|rat|run|batch|well"
    rf"|trial|experiment|exp|group|rep|replicate|series|site|plot)\.?{_NUMBERED}"
)
_NUMBERS_TIMES = re.compile(r"time[ _.-]?(point|step|index|id|no|nr|num|number|#)\.?")
_PLAINLY_TIME = re.compile(r"t|time|zeit|temps|tiempo|tempo")
_LIKE_TIME = re.compile(r"time|zeit|elapsed|dura|\b(tad|tafd|tsfd|tald|age|months?|t)\b")
_RESTATED = re.compile(r"after|since|from|nominal|planned|scheduled|actual|relative|clock|of.day")
_ALIKE = 0.01  # Two columns of times that agree to this share, in some units, are one.
# These vouch for a first column only: further on, HR is as likely a heart rate.
_TIME_IF_FIRST = re.compile(
    r"tau|tijd|tid|hr|ms|wk|yr|doy|das|[dhw]pi|tage|(monat|jahr)e?|(sekunde|minute|stunde|woche)n?"
    r"|(quarter|generation|heure|jour|semaine|hora|dia|semana|minuto)s?"
)
_MINUTES_AND_SECONDS = re.compile(r"(?<![:a-z])m(m|in[a-z]*)?:s", re.IGNORECASE)
_CALENDAR = ("month", "months", "quarter", "doy")
_PERSON = re.compile(
    rf"(id|u?subj(ect)?|patient|participant|individual|animal|mouse|rat)\.?{_NUMBERED}"
)
_DISGUISED_DATES = (
    (20_000, 80_000, "a spreadsheet's serial number for a date"),
    (19_000_101, 21_001_231, "a date without its separators"),
)


def default_time_column(
    header: Header,
    positions: dict[str, int],
    outputs: Collection[str],
    aside: Collection[int],
    is_needed: bool,
    notes: list[str],
) -> list[int]:
    """The time's column: the first, unless that plainly holds something else, or none is needed.

    `positions` are the wanted columns. A signal that has taken the time for its own is removed.
    The columns set `aside`, such as the group's, do not count as the first.
    """
    names = header.names
    first = next((k for k, name in enumerate(names) if name and k not in aside), 0)
    signal = next((name for name, k in positions.items() if k == first), None)
    if signal and is_time_name(names[first]) and not is_time_name(signal):
        del positions[signal]  # the time `t` is not the temperature `T`
        signal = None
    free = [k for k, n in enumerate(names) if n and k not in positions.values() and k not in aside]
    timelike = [k for k in free if is_time_name(names[k])]
    if not (is_needed or timelike):
        # A regression on one input is drawn against it.
        inputs = [k for name, k in positions.items() if name not in outputs and k not in aside]
        is_full = len(inputs) == 1 and len(_values(header, inputs[0])) == len(header.first_rows)
        return inputs if is_full else []
    if aside and timelike and not _sounds_like_time(names[first]):
        return timelike[:1]

    unnamed = [
        k for k in range(first) if k not in aside and any(c != "" for c in _first_cells(header, k))
    ]
    if unnamed and timelike and _is_whole(header, unnamed[0]):
        is_time = False
    else:
        is_time = bool(unnamed) and bool(
            signal or not (first in timelike or _is_whole(header, unnamed[0]))
        )
    if is_time:
        notes.append("The first column has no name, and is taken as the time.")
        return unnamed[:1]
    cells = _first_cells(header, first)
    is_text = bool(cells) and first not in timelike and not any(map(looks_like_value, cells))
    if signal is None and not is_text and not _is_label(header, first, free):
        rivals = timelike if first not in timelike else []
        if not _sounds_like_time(names[first]) and _counts_up(_values(header, first)):
            rivals = rivals or [k for k in free if k != first and _rises(header, k)]
        if rivals:
            notes.append(
                f"The time is the first column, {quoted(names[first])}. If it should be "
                f"{quoted(names[rivals[0]])}, say so with `time`."
            )
        elif unnamed:
            notes.append(f"The first column has no name, so {quoted(names[first])} is the time.")
        return [first]

    is_input = signal is not None and signal not in outputs
    others = [k for k in timelike if k != first] or [
        k for k in free if _rises(header, k) and not is_input
    ]
    if len(others) == 1 or (len(others) == 2 and clock_follows(header, others[0])):
        notes.append(
            f"The first column is {quoted(names[first])}, "
            f"so {quoted(names[others[0]])} is taken as the time."
        )
        return others[:1]
    if is_input and _rises(header, first):
        notes.append(f"The first column, {quoted(signal)}, is both an input and the time.")
        return [first]
    what = "an input" if is_input else "measurements" if signal else "text" if is_text else "labels"
    raise header.error(
        f"the first column, {quoted(names[first])}, holds {what} and cannot be the time; "
        "name the time column with `time` in the study, or give `time: {period: ...}`"
    )


def _is_label(header: Header, first: int, free: list[int]) -> bool:
    """Whether a first column of numbers only labels the rows. Refused where that is not clear."""
    names, values = header.names, _values(header, first)
    word = folded(names[first])
    is_counter, is_subject = bool(_COUNTER.fullmatch(word)), bool(_SUBJECT.fullmatch(word))
    is_whole, repeats = _is_whole(header, first), len(set(values)) < len(values)
    varying = [k for k in free if k != first and _varies(header, k)]
    varying = [k for k in varying if not _names_rows(names[k])]

    def doubt(rivals: list[int], parts_rows: bool = False) -> InputError:
        likely = names[rivals[0] if rivals else first]
        what = "subjects" if parts_rows else "rows"
        grouping = f", and `group: {names[first]}` for an experiment each" * parts_rows
        return header.error(
            f"the first column, {quoted(names[first])}, may number {what} and not be the time; "
            f"name the time column, as in `time: {likely}`{grouping}"
        )

    rivals = [k for k in varying if is_time_name(names[k])]
    if _sounds_like_time(names[first]) or _TIME_IF_FIRST.fullmatch(word):
        rivals = [k for k in rivals if _values(header, k) != values]
        if rivals and _NUMBERS_TIMES.fullmatch(word) and _counts_up(sorted(set(values))):
            raise doubt(rivals)
        is_idle = bool(rivals) and not _varies(header, first)
        return is_idle and len(set(_all_cells(header, first))) == 1
    if len(values) < 2:
        return False
    if rivals:
        if not (is_counter or is_subject) and _elapses(values):
            return False
        labels = _all_cells(header, first) if repeats else []
        if len(set(labels)) > 1:
            raise doubt(rivals, parts_rows=True)
        is_plain = _is_plainly_time(names[rivals[0]])
        if is_counter or is_subject or repeats or (_counts_up(values) and is_plain):
            return True
        if is_whole or values not in (sorted(values), sorted(values, reverse=True)):
            raise doubt(rivals)
        return False
    rivals = [k for k in varying if _sounds_like_time(names[k])]
    if is_subject and (repeats or varying):
        raise doubt(rivals or varying, parts_rows=repeats)
    if repeats and (rivals := rivals or [k for k in varying if _runs_within(header, first, k)]):
        raise doubt(rivals, parts_rows=True)
    if is_counter:
        rivals = rivals or [k for k in varying if _rises(header, k)]
    if rivals and (is_counter or _counts_up(values)):
        raise doubt(rivals)
    return False


def check_finest_clock(header: Header, clock: int, signals: Collection[int], is_long: bool) -> None:
    """DAY may only label the rows beside TIME. A table that `is_long` has no rule of order."""
    names, chosen = header.names, _first_cells(header, clock)
    if _is_plainly_time(names[clock]):
        _check_clock_alone(header, clock, signals)
        return
    dates = [date_alone(cell) for cell in chosen]
    is_day = is_day_name(names[clock]) or all(map(is_moment, dates))
    is_day = is_day and not (clock_follows(header, clock) or any(":" in date for date in dates))
    for k, name in enumerate(names):
        is_named = _is_plainly_time(name) or _is_time_in_unit(name)
        if k in signals or k == clock or not (is_named or _is_unit(name)):
            continue
        if is_day and _holds_clocks(_first_cells(header, k)) and _varies(header, k):
            raise _day_or_clock(header, names[clock], names[clock], name)
        if not is_long and _carries(header, clock, k):
            raise _rivals(header, clock, k)
        times = _values(header, k)
        pairs = zip(chosen, _first_cells(header, k), strict=True)
        present = {(own, other) for own, other in pairs if readings(str(other))}
        if len(set(times)) < 2 or times == _values(header, clock):
            continue
        is_rival = is_long and is_named and not (_is_time_in_unit(names[clock]) and k > clock)
        if is_rival or len(present) > len({own for own, _ in present}):
            raise _rivals(header, clock, k)


def _carries(header: Header, clock: int, other: int) -> bool:
    """Whether the other column goes up just where the clock falls back, as a year beside weeks."""
    rows = (row.cells for row in header.later_rows() if len(row.cells) > max(clock, other))
    read = ([readings(str(cells[k])).values() for k in (clock, other)] for cells in rows)
    pairs = itertools.pairwise([tuple(map(min, both)) for both in read if all(both)])
    falls = [(now[1] > then[1], now[0] < then[0]) for then, now in pairs]
    return (True, True) in falls and all(rises == is_back for rises, is_back in falls)


def _rivals(header: Header, clock: int, other: int) -> InputError:
    chosen, name = header.names[clock], header.names[other]
    return header.error(
        f"either {quoted(chosen)} or {quoted(name)} may be the time; name one, as "
        f"in `time: {name}`. If each holds a part of it, add them up in one column"
    )


def _check_clock_alone(header: Header, clock: int, signals: Collection[int]) -> None:
    """Clock times that have their days in a later column would all fall on one day."""
    if not _holds_clocks(_first_cells(header, clock)):
        return
    for k, name in enumerate(header.names):
        is_day = is_day_name(name) or folded(without_unit(name)) in ("date", "datum")
        if is_day and k not in signals and len(set(_all_cells(header, k))) > 1:
            raise _day_or_clock(header, header.names[clock], name, header.names[clock])


def _day_or_clock(header: Header, chosen: str, day: str, clock: str) -> InputError:
    other = f"the clock times under {quoted(clock)}" if chosen == day else quoted(day)
    return header.error(
        f"the time may be {quoted(chosen)} alone, or with {other}; write `time: {chosen}`, or "
        f"`time: {{column: [{day}, {clock}], unit: days}}`"
    )


def check_dates_alone(header: Header, clock: int, signals: Collection[int]) -> None:
    """Doses and samples that have their hours in another column would all fall at midnight."""
    dates = [date_alone(cell) for cell in _first_cells(header, clock)]
    if clock_follows(header, clock) or not all(is_moment(d) and ":" not in d for d in dates):
        return
    for k, name in enumerate(header.names):
        is_hours = _is_plainly_time(name) or _is_time_in_unit(name)
        is_hours |= SECONDS_IN.get(folded(without_unit(name))) == 3600
        if is_hours and k != clock and k not in signals and _varies(header, k):
            date = header.names[clock]
            raise header.error(
                f"the time may be {quoted(date)} alone, or with the hours under {quoted(name)}; "
                f"write `time: {date}`, `time: {name}` or `time: [{date}, {name}]`"
            )


def is_day_name(name: str) -> bool:
    return re.fullmatch(r"(study[ _]?)?days?", folded(without_unit(name))) is not None


def check_one_subject(header: Header, taken: Collection[int]) -> None:
    """Refuse a table of several subjects, whose doses would all go into one."""
    for k, name in enumerate(header.names):
        if k not in taken and _SUBJECT.fullmatch(folded(name)):
            labels = _all_cells(header, k)
            if 1 < len(set(labels)) < len(labels):
                raise header.error(
                    f"the column {quoted(name)} seems to name several subjects, whose doses would "
                    f"all go to one; add `group: {name}`, or remove the column"
                )


def check_subjects_apart(header: Header, keys: list[int], amounts: list[int]) -> None:
    """Refuse a group of several subjects, whose doses at one time would add up.

    The `keys` are the group's column and the time's.
    """
    for k, name in enumerate(header.names):
        if k in keys or not _PERSON.fullmatch(folded(name)):
            continue
        dosed: dict[tuple[Cell, ...], Cell] = {}
        for cells in (row.cells for row in header.later_rows() if not row.is_comment):
            if len(cells) <= max(k, *keys, *amounts):
                continue
            is_dose = any(looks_like_value(cells[j]) and label_of(cells[j]) != "0" for j in amounts)
            if is_dose and dosed.setdefault(tuple(cells[j] for j in keys), cells[k]) != cells[k]:
                raise header.error(
                    f"the column {quoted(name)} names several subjects in one group, whose doses "
                    f"would add up; write `group: {name}`"
                )


def check_halves_of_day(header: Header, clock: int) -> None:
    cells = {str(cell).upper().replace(".", "") for cell in _first_cells(header, clock + 1)}
    own = _first_cells(header, clock)
    is_bare = _holds_clocks(own) and not any(str(cell)[-1:] in ("m", "M") for cell in own)
    is_halved = "PM" in cells and cells <= {"AM", "PM", ""}
    if is_bare and is_halved and not any(re.match(r"1[3-9]:|2\d:", str(cell)) for cell in own):
        raise header.error(
            f"AM and PM stand in a column of their own, beside {quoted(header.names[clock])}; "
            "put them in its cells, as in 2:30 PM"
        )


def check_one_clock(header: Header, clock: int, signals: Collection[int], notes: list[str]) -> None:
    """Tables side by side each have their own times, of which only one column would be read."""
    names = header.names
    stems = [without_unit(re.sub(r"[ ._]*\d+( *[(\[].*)?$", "", name)) for name in names]
    twins = [k for k, stem in enumerate(stems) if stem == stems[clock] and is_time_name(stem)]
    twins = [k for k in twins if k not in signals]
    words = [sorted(re.findall(r"[^\W_]+", folded(without_unit(name)))) for name in names]
    clocks_of = {
        tuple(word for word in own if not _PLAINLY_TIME.fullmatch(word)): k
        for k, own in enumerate(words)
        if k not in signals and any(map(_PLAINLY_TIME.fullmatch, own))
    }
    twins += [k for k in clocks_of.values() if _heads_own_table(header, clock, k, signals)]
    for signal in signals:
        before = max((k for k in twins if k < signal), default=clock)
        own = clocks_of.get(tuple(words[signal]), before)
        pairs = zip(_first_cells(header, own), _first_cells(header, clock), strict=True)
        if all(time in ("", chosen) for time, chosen in pairs):
            continue
        if own == before and abs(own - clock) == 1 and names[own] != names[clock]:
            notes.append(
                f"All times come from {quoted(names[clock])}, none from {quoted(names[own])}."
            )
            continue
        raise header.error(
            f"the time is column {clock + 1}, {quoted(names[clock])}, but {quoted(names[signal])} "
            f"seems to have its own in column {own + 1}, {quoted(names[own])}; put all times in "
            "one column, and leave a cell empty where a signal was not measured"
        )


def _heads_own_table(header: Header, clock: int, other: int, signals: Collection[int]) -> bool:
    """Whether a time that follows the clock's own signals is no mere restatement of it."""
    name, (first, second) = header.names[other], (_values(header, k) for k in (clock, other))
    if not any(clock < k < other for k in signals) or _RESTATED.search(folded(name)):
        return False
    if len(second) < 2 or second[1] <= second[0] or len(first) < 2 or _is_time_in_unit(name):
        return False
    ratios = [
        (b - second[0]) / (a - first[0])
        for a, b in zip(first, second, strict=False)
        if a != first[0]
    ]
    factors = (a / b for a in SECONDS_IN.values() for b in SECONDS_IN.values())
    return not any(all(abs(x / factor - 1) < _ALIKE for x in ratios) for factor in set(factors))


def _first_cells(header: Header, column: int) -> list[Cell]:
    return [cells[column] if column < len(cells) else "" for cells in header.first_rows]


def _all_cells(header: Header, column: int) -> list[Cell]:
    rows = (row for row in header.later_rows() if not row.is_comment)
    data = (row.cells for row in rows if sum(map(looks_like_value, row.cells)) > 1)
    return [cells[column] for cells in data if column < len(cells) and cells[column] != ""]


def _values(header: Header, column: int) -> list[float]:
    """The numbers among the column's first cells."""
    options = [readings(str(cell)) for cell in _first_cells(header, column)]
    return [min(option.values()) for option in options if option]


def _sounds_like_time(name: str) -> bool:
    words = re.split(r"[\W_]+", folded(name))
    is_named = is_time_name(name) or _LIKE_TIME.search(" ".join(words)) is not None
    has_unit = len(words) > 1 and not re.search(r"/.*[)\]]|per", name)
    return is_named or (has_unit and any(word in SECONDS_IN for word in words[1:]))


def _is_plainly_time(name: str) -> bool:
    return is_time_name(name) and _PLAINLY_TIME.fullmatch(folded(without_unit(name))) is not None


def _is_time_in_unit(name: str) -> bool:
    """As in `time_h`, or in `Time.min.`, which is what R makes of `Time(min)`."""
    word, *unit = re.findall(r"[^\W_]+", folded(name)) or [""]
    is_time = word != "t" and _PLAINLY_TIME.fullmatch(word) is not None
    return is_time and bool(unit) and unit[-1] in SECONDS_IN and unit[:-1] in ([], ["in"])


def _is_unit(name: str) -> bool:
    word = folded(without_unit(name))
    return word in _CALENDAR or (word not in ("s", "d", "m") and word in SECONDS_IN)


def _holds_clocks(cells: list[Cell]) -> bool:
    """A cell that is empty or mistyped is refused later, and must not hide the others."""
    present = [str(cell) for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_clock, present)) > len(present)


def _names_rows(name: str) -> bool:
    return any(pattern.fullmatch(folded(name)) for pattern in (_COUNTER, _SUBJECT))


def _is_whole(header: Header, column: int) -> bool:
    return all(re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in _first_cells(header, column))


def _counts_up(values: list[float]) -> bool:
    """Whether they are consecutive whole numbers, in any order."""
    return bool(values) and sorted(values) == [int(min(values)) + k for k in range(len(values))]


def _elapses(values: list[float]) -> bool:
    """Times set out from zero in any steps. Numbers of rows or subjects mostly go up by one."""
    steps = [later - earlier for earlier, later in itertools.pairwise(values)]
    return values[0] == 0 and min(steps) > 0 and 2 * steps.count(1) < len(steps)


def _varies(header: Header, column: int) -> bool:
    """Dates that are all the same still vary if clock times follow them."""
    cells = {cell for cell in _first_cells(header, column) if looks_like_value(cell)}
    return len(cells) > 1 or (bool(cells) and clock_follows(header, column))


def _rises(header: Header, column: int) -> bool:
    values = _values(header, column)
    is_full = len(values) == len(header.first_rows)
    return is_full and len(set(values)) > 1 and values == sorted(values)


def _runs_within(header: Header, labels: int, column: int) -> bool:
    """Whether a column rises under each label, as times do, and does not number replicates."""
    keys, values = _first_cells(header, labels), _values(header, column)
    if len(keys) != len(values):
        return False
    runs: dict[Cell, list[float]] = {}
    for key, value in zip(keys, values, strict=True):
        runs.setdefault(key, []).append(value)
    longest = max(runs.values(), key=len)
    numbers_replicates = len(runs) > len(longest) and _counts_up(longest)
    is_rising = all(run == sorted(set(run)) for run in runs.values())
    return is_rising and len(longest) > 2 and not numbers_replicates


def clock_follows(header: Header, column: int) -> bool:
    """Whether dates in this column have their clock times in the next."""
    if column + 1 >= len(header.names) or header.regularity == 0:
        return False
    dates = [date_alone(cell) for cell in _first_cells(header, column)]
    are_dates = 2 * sum(is_moment(date) and ":" not in date for date in dates) > len(dates)
    return are_dates and _holds_clocks(_first_cells(header, column + 1))


def date_alone(cell: Cell) -> str:
    """A workbook's dates come with a time of midnight."""
    return str(cell).removesuffix(" 00:00:00")


def says_minutes(heading: str, fitted: Conventions | None) -> bool:
    """Whether the heading says mm:ss, or is silent where the fitted files' did."""
    is_inherited = fitted and fitted.in_minutes and ":" not in heading
    return bool(is_inherited or _MINUTES_AND_SECONDS.search(heading))


def in_minutes_and_seconds(cells: list[Cell]) -> list[Cell]:
    """5:30 becomes 5:30.0, which no hour can be taken for."""
    texts = [str(cell) for cell in cells]
    if all(re.fullmatch(r"\+?\d+:\d\d:00(\.0+)?", text) for text in texts):
        raise CellError(
            f"the heading says minutes and seconds, but {quoted(texts[-1])} has hours, as when a "
            "spreadsheet takes 5:30 for half past five; mend the heading or the times",
            len(texts) - 1,
        )
    is_short = re.compile(r"[-+]?\d+:\d\d").fullmatch
    return [f"{cell}.0" if is_short(str(cell)) else cell for cell in cells]


def stamps_of(columns: list[list[Cell]]) -> list[str] | None:
    """The time's one or two columns as dates or clock times; None for plain numbers."""
    for cells, what in zip(columns, ("the time", "the clock time beside it"), strict=False):
        for row, cell in enumerate(cells):
            if is_missing(cell):
                raise CellError(f"{what} is missing", row)
    if len(columns) == 2:
        return [f"{date_alone(date)} {clock}" for date, clock in zip(*columns, strict=True)]
    texts = [cell for cell in columns[0][:3] if isinstance(cell, str) and not readings(cell)]
    if any(map(is_moment, texts)):
        return [str(cell) for cell in columns[0]]
    if len(texts) == len(columns[0][:3]):
        raise CellError(
            f"{quoted(texts[0])} is not a time: write a plain number, a date such as 2024-12-31, "
            "or a clock time such as 14:30:00",
            0,
        )
    return None


def plain_times(times: Floats, name: str, options: TimeOptions, notes: list[str]) -> Floats:
    """Numbers are times as they stand, less a numeric origin."""
    origin = options.origin
    if origin is not None and is_moment(origin.text("a date, a clock time or a number")):
        raise CellError(
            f"`time.origin` is a date or a clock time, but the column holds plain numbers such as "
            f"{times[0]:.12g}; save them as dates, or remove `origin`",
            0,
        )
    if origin is not None:
        return times - origin.number()
    for low, high, what in _DISGUISED_DATES:
        if not low <= times.min() <= times.max() <= high:
            continue
        if re.search(r"\bdate|datum", folded(name)):
            raise CellError(
                f"{times[0]:.12g} looks like {what}; write dates as 2024-12-31, "
                "or add `time: {origin: 0}` to take the numbers as they stand",
                0,
            )
        if is_time_name(name) and options.unit is None:
            notes.append(f"Times are taken as they stand, though {times[0]:.12g} may be {what}.")
    return times
