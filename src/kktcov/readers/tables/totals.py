"""Rows and whole series that sum up others, and are labelled so."""

import re
from collections.abc import Collection, Sequence

from kktcov.readers.tables.cells import Cell, looks_like_value
from kktcov.readers.tables.grid import Row

# A spreadsheet labels a group's subtotal as in `Alpha Total`.
_TOTAL = re.compile(
    r"(.{1,100}[ -])?(sub)?(totals?|gesamt(ergebnis)?|summe)( .{1,100})?:?|.{1,100} ergebnis"
    r"|overall|(?-i:All)|sum( of .{1,100})?|mean|average|avg",
    re.IGNORECASE,
)
# Max may well be a subject, so these count only where there is no time, or below a total.
_STATISTIC = re.compile(
    r"(median|s\.?d\.?|std\.?( ?dev\.?)?|sem?|cv ?%?|min(imum)?|max(imum)?|count|n):?",
    re.IGNORECASE,
)
_SUM = re.compile(r"((grand|sub)[ -]?)?totals?|sum|summe|gesamt(ergebnis)?|overall")
_SUM_OF = re.compile(r"(total|all|sum) .{1,100}|.{1,100} total")
_CENTRE = re.compile(r"(.{1,100}[ _.-]|geo)?(means?|averages?|avg|median|mittelwert)([ _]of .*)?")
_SPREAD = re.compile(r"s\.?e\.?m|st(d|andard)?[ ._]*(dev(iation)?|err(or)?)|variance|cv ?%|% ?cv")
_CODE = re.compile(r"s\.?[de]|cv")
_MOST_REPLICATES = 100
_GRADE = re.compile(r"low|high|poor|good|slow|fast|small|large|(above|below)[ _-]average")


def summary_series(labels: Collection[str]) -> list[str]:
    """The groups that may sum up the others.

    Means alone are data, and Average is a grade beside Low or High. Among words, SD may be a state
    or a strain.
    """
    words = {x: re.sub(r" ?\(.*\)$| ?(±|\+/?-).*|[:.]$", "", x.casefold()) for x in labels}

    def named(*patterns: re.Pattern[str]) -> list[str]:
        return [x for x, word in words.items() if any(p.fullmatch(word) for p in patterns)]

    statistics = named(_SUM, _CENTRE, _SPREAD, _CODE, _STATISTIC)
    others = [x for x in labels if x not in statistics]
    centres = [] if named(_GRADE) else named(_CENTRE)
    found = named(_SUM, _SPREAD)
    # ALL is a leukaemia, and several labels such as Total protein name analytes.
    sums = [x for x, word in words.items() if x == "All" or _SUM_OF.fullmatch(word)]
    found += sums if len(sums) == 1 and len(labels) > 2 else []
    if centres or not any(len(x) > 1 and x.isalpha() for x in others):
        found += named(_CODE) if centres or others else []
    if others and centres:
        found = statistics
    return list(dict.fromkeys(found)) if len(labels) > 1 else []


def summed_replicates(labels: Collection[Cell]) -> list[str]:
    """The statistics among a column's labels, if those otherwise number the replicates."""
    if len(labels) > _MOST_REPLICATES:
        return []
    words = [x for x in labels if isinstance(x, str) and x and not looks_like_value(x)]
    found = [x for x in words if _is_summary(x) or _SPREAD.fullmatch(x.casefold())]
    others = [x for x in labels if x != "" and x not in found]
    are_numbered = all(re.fullmatch(r"[^\W\d]*[ _#-]?\d+(\.0)?|[A-Ha-h]", str(x)) for x in others)
    has_centre = any(p.fullmatch(x.casefold()) for x in found for p in (_CENTRE, _SUM))
    return sorted(found) if has_centre and are_numbered and (others or len(found) > 1) else []


def summary_rows(rows: Sequence[Row], time: int | None, group: int | None) -> dict[int, str]:
    """The label of each, by its line. A label that has several times is a series, and stays."""
    found: dict[int, str] = {}
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    for column in {0, time if group is not None else None, group}:
        if column is None or (column == time and group is None):
            continue
        labels = {_cell(row, column) for row in rows}
        if len(labels) < 2 or not any(_is_summary(x) for x in labels if isinstance(x, str)):
            continue
        times: dict[Cell, set[Cell]] = {}
        for row in rows:
            times.setdefault(_cell(row, column), set()).add(_cell(row, time))
        has_series = column != group or any(len(own) > 1 for own in times.values())
        marked: dict[int, str] = {}
        for above, row in zip([None, *rows], rows, strict=False):
            label = str(_cell(row, column))
            if above is None or not _is_summary(label) or len(times[label]) > 1:
                continue
            is_total = _TOTAL.fullmatch(label) and (has_series or row is rows[-1])
            is_untimed = time is not None and not looks_like_value(_cell(row, time))
            if is_total or is_untimed or above.line in marked:
                marked[row.line] = label
        if column not in (group, time):
            # A column of remarks may say anything, so only the table's foot counts there.
            last = max((row.line for row in rows if _is_data(row, marked)), default=0)
            marked = {line: label for line, label in marked.items() if line > last}
        found |= marked
    return found


def _is_summary(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label))


def _is_data(row: Row, marked: dict[int, str]) -> bool:
    return row.line not in marked and any(map(looks_like_value, row.cells))


def _cell(row: Row, column: int | None) -> Cell:
    """Where the rows are counted, each has a time of its own."""
    if column is None:
        return float(row.line)
    return row.cells[column] if column < len(row.cells) else ""
