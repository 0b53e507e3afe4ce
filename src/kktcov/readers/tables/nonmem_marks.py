"""How NONMEM's files spell a header, and mark a row as a comment."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from kktcov.readers.spelling import quoted
from kktcov.readers.tables.cells import is_missing, label_of, readings
from kktcov.readers.tables.grid import Row
from kktcov.readers.tables.header import Header, match_columns
from kktcov.readers.tables.nonmem_times import DATES
from kktcov.readers.tables.reserved import LABELS
from kktcov.readers.tables.table import is_struck_out, revised_rows

_PAIR = re.compile(r"(\w+) ?= ?(\w+)")
_ROW_NAMES = ("", "X", "...1", "Unnamed: 0")
_DROPPED = {"DROP", "SKIP"}


def with_synonyms(header: Header, wanted: Collection[str]) -> Header:
    """As in $INPUT, `INF=RATE` has both names, and a date counts even as `DATE=DROP`."""
    names, others = list(header.names), [""] * len(header.names)
    taken = {position for positions in header.matches.values() for position in positions}
    for position, name in enumerate(header.names):
        if position in taken or not (pair := _PAIR.fullmatch(name)):
            continue
        for label, other in itertools.permutations(pair.groups()):
            known = DATES if other.upper() in _DROPPED else LABELS
            if label.upper() in known:
                names[position], others[position] = label, other
    if names == header.names:
        return header
    matches = match_columns(others, wanted) | match_columns(names, wanted)
    return replace(header, names=names, matches=matches)


def comment_column(header: Header) -> int | None:
    """The place of a column C that comes first, or after the row names of R or pandas."""
    place = int(header.names[0] in _ROW_NAMES)
    is_read = any(place in positions for positions in header.matches.values())
    return place if header.names[place : place + 1] in (["C"], ["c"]) and not is_read else None


def with_comments(header: Header, wanted: list[str], is_nonmem: bool, doubts_ids: bool) -> Header:
    """A row that starts with `;` is one. So is one with C, under a header such as `C,ID` or `CID`.

    `doubts_ids` says to look for such a C in a first column ID as well.
    """
    marks: tuple[str, ...] = (";",)
    is_read = any(0 in positions for positions in header.matches.values())
    label, written = header.names[0], [name.upper() for name in header.names]
    is_joined = label == "CID" or (is_nonmem and written[0] == "CID" and "ID" not in written)
    if (label == "C" or is_joined) and not is_read:
        marks += ("C",)
        if is_joined:
            names = ["ID", *header.names[1:]]
            header = replace(
                header, names=names, matches=header.matches | match_columns(names, wanted)
            )
    struck = _struck_ids(header) if doubts_ids and written[0] == "ID" else set()
    if is_nonmem and (place := comment_column(header)) is not None:
        struck = _struck_rows(header, place)

    def revised(row: Row) -> Row:
        first = _first(row) if row.line > header.row.line else ""
        if row.line in struck:
            return row._replace(mark="C")
        return row._replace(mark=first[0]) if first.startswith(marks) else row

    return revised_rows(header, revised)


def _struck_rows(header: Header, place: int) -> set[int]:
    """A column that is all words holds labels. Among empty cells, any letter may be a mark."""
    rows = [row for row in header.later_rows() if not row.is_comment and len(row.cells) > place]
    cells = {row.line: label_of(row.cells[place]) for row in rows if is_struck_out(header, row)}
    words = {line: x for line, x in cells.items() if x[:1].isalpha() and not is_missing(x)}
    if len(words) == len(cells):
        return set()
    is_blank = all(is_missing(x) or x == "0" for line, x in cells.items() if line not in words)
    name = header.names[place]
    for line, word in words.items():
        if is_blank and word[0] not in "Cc":
            tests = " and ".join(f'{name} != "{x}"' for x in sorted(set(words.values())))
            raise header.source.error(
                f"column {quoted(name)}: {quoted(word)} may comment the row out. Leave such rows "
                f"out with `rows: {tests}`, or keep them by renaming the column",
                line,
            )
    return {line for line, word in words.items() if is_blank or word in ("C", "c")}


def _struck_ids(header: Header) -> set[int]:
    """Among numbers, C1 is no subject if it is one row, or lies among another subject's rows."""
    rows = [row for row in header.later_rows() if not row.is_comment and any(row.cells)]
    rows = [row for row in rows if is_struck_out(header, row) or _first(row).startswith("C")]
    rows = [row for row in rows if not _first(row).startswith(";")]
    runs = [(label, list(run)) for label, run in itertools.groupby(rows, _first)]
    labels = [label for label, _ in runs]
    numbered = [place for place, label in enumerate(labels) if not label.startswith("C")]
    if not numbered or not all(readings(labels[place]) for place in numbered):
        return set()
    inside = {
        place
        for above, below in itertools.pairwise(numbered)
        if labels[above] == labels[below]
        for place in range(above, below)
    }
    counts, struck = Counter(map(_first, rows)), set[int]()
    for place, (label, run) in enumerate(runs):
        if not label.startswith("C"):
            continue
        if place not in inside and counts[label] > 1 and is_struck_out(header, run[0]):
            raise header.source.error(
                f"{quoted(label)} could be a subject, or rows that are commented out. Leave them "
                f'out with `rows: ID != "{label}"`, or keep them with `rows: ID != ""`',
                run[0].line,
            )
        struck.update(row.line for row in run)
    return struck


def _first(row: Row) -> str:
    return str(row.cells[0]) if row.cells else ""
