"""A data file or DataFrame, its header, and which of its marked rows are comments."""

import itertools
import re
from collections.abc import Callable, Collection
from dataclasses import replace

from kktcov.errors import InputError
from kktcov.readers.files import decode, read_bytes
from kktcov.readers.spelling import listed, nearest, quoted, suggestion
from kktcov.readers.tables.cells import looks_like_value, readings
from kktcov.readers.tables.delimited import text_grids
from kktcov.readers.tables.grid import Grid, Row, frame_grid
from kktcov.readers.tables.header import (
    ROWS_TO_JUDGE,
    Header,
    find_header,
    is_time_name,
)
from kktcov.readers.tables.source import Source
from kktcov.readers.tables.workbook import workbook_grids
from kktcov.study import limits

# The marks of a comment with which a label may begin, as in `#16` or `% DMSO`.
_MARKS = ("#", "%", "% ")


def open_table(source: Source, wanted: Collection[str], notes: list[str]) -> Header:
    """The header of the sheet, or under the delimiter, that has most of the wanted columns."""
    headers, failure = [], None
    for grid in _grids(source):
        try:
            if header := find_header(replace(source, sheet=grid.sheet), grid, wanted):
                headers.append(header)
        except InputError as error:
            failure = failure or error  # perhaps only because this is the wrong delimiter
    best = max(headers, key=lambda header: header.merit, default=None)
    if failure and (best is None or len(best.matches) < len(wanted)):
        raise failure
    if best is None:
        cause = f"no header row names the columns; expected {listed(wanted) or 'time'}"
        raise source.error(cause + _encoding_hint(source, wanted))
    if best.grid.sheet and best.matches:
        others = [h.grid.sheet or "" for h in headers if h.merit == best.merit]
        if len(others) > 1:
            notes.append(
                f"The sheets {listed(others)} all have the columns; "
                f"{quoted(best.grid.sheet)} is read. Choose another with `sheet`."
            )
    return best


def _grids(source: Source) -> list[Grid]:
    if not source.is_file:
        return [frame_grid(source.data)]
    path = source.data
    raw = read_bytes(path, limits.DATA_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an xls or a protected workbook; save it as xlsx or CSV", path)
    if not raw.startswith(b"PK\x03\x04"):
        return text_grids(decode(raw, path, source.encoding), path)
    sheets = {grid.sheet or "": grid for grid in workbook_grids(raw, path)}
    if source.sheet and source.sheet not in sheets:
        hint = suggestion(source.sheet, sheets, "sheets")
        raise InputError(f"there is no sheet {quoted(source.sheet)}{hint}", path)
    return [sheets[source.sheet]] if source.sheet else list(sheets.values())


def no_column(header: Header, name: str) -> InputError:
    taken = {found[0] for found in header.matches.values()}
    names = [other for other in header.names if other]
    free = [other for k, other in enumerate(header.names) if other and k not in taken]
    hint = f"; did you mean {quoted(near)}?" if (near := nearest(name, free)) else ""
    hint += "" if header.grid.sheet else _encoding_hint(header.source, [name, *free])
    return header.error(f"there is no column {quoted(name)} among {listed(names)}{hint}")


def _encoding_hint(source: Source, names: Collection[str]) -> str:
    """Only letters beyond ASCII can be misread."""
    if not source.is_file or all(map(str.isascii, names)):
        return ""
    return " (if letters are misread, state the file's `encoding`, as in `encoding: cp1251`)"


def with_row_names(header: Header) -> Header:
    """R's `write.table` names the rows in a first column that the header leaves out."""
    if header.grid.delimiter is None or header.regularity > 0:
        return header
    firsts = []
    for row in (row for row in header.later_rows() if any(row.cells) and not row.is_comment):
        if len(row.cells) != len(header.names) + 1 or str(row.cells[-1]).startswith("#"):
            return header
        firsts.append((str(row.cells[0]), row.cells[-1]))
    names = [name for name, _ in firsts]
    if header.grid.delimiter != "," and names == list(map(str, range(1, len(names) + 1))):
        matches = {name: [k + 1 for k in found] for name, found in header.matches.items()}
        return replace(header, names=["", *header.names], matches=matches)
    are_names = all(map(str.isdigit, names)) or not any(map(looks_like_value, names))
    # Between commas, numbers to spare are more likely decimals.
    lasts = [x for _, x in firsts if x and (header.grid.delimiter != "," or not readings(str(x)))]
    if are_names and lasts and len(set(names)) == len(names):
        raise header.error(
            "every row has one cell more than the header, which may be the row's name at its "
            "start or a remark at its end; give that column a name"
        )
    return header


def is_struck_out(header: Header, row: Row) -> bool:
    """Whether a comment is a whole row of data behind its mark."""
    return len(row.cells) >= header.width and any(map(looks_like_value, row.cells))


def with_labels(header: Header) -> Header:
    """In a first column of labels, `#16` or `%5` is one, but `#S2` among S1 and S3 is a comment."""
    firsts = [cells[0] for cells in header.first_rows]
    if is_time_name(header.names[0]) or (firsts and all(map(looks_like_value, firsts))):
        return header
    plain, marked = set(), []
    for row in header.later_rows():
        if not row.is_comment:
            if any(map(looks_like_value, row.cells)):
                plain.add(str(row.cells[0]))
        elif row.mark in _MARKS and row.cells[:1] not in ([], [""]) and is_struck_out(header, row):
            marked.append(row)
    labels, shapes, stems = set(), set(map(_shape, plain)), set(map(_stem, plain))
    for row in marked:
        text = str(row.cells[0])
        if _stem(text) in stems or (row.mark == "#" and _shape(text) in shapes):
            continue
        if shapes and (row.mark == "% " or not text[0].isdigit()):
            raise header.source.error(
                f"{quoted(row.mark + text)} could be a label or a comment; remove the "
                f"{row.mark[0]} to use the row, or begin it with # and a space to leave it out",
                row.line,
            )
        labels.add(row.line)

    def revised(row: Row) -> Row:
        if row.line not in labels:
            return row
        return Row(row.line, [f"{row.mark}{row.cells[0]}", *row.cells[1:]])

    return revised_rows(header, revised) if labels else header


def revised_rows(header: Header, revise: Callable[[Row], Row]) -> Header:
    grid = replace(header.grid, rows=lambda: map(revise, header.grid.rows()))
    below = (row.cells for row in map(revise, header.later_rows()) if not row.is_comment)
    return replace(header, grid=grid, below=list(itertools.islice(below, ROWS_TO_JUDGE)))


def _stem(label: str) -> str:
    """S1 and S23 have one stem, and Tube1 another."""
    return re.sub(r"\d+", "0", label)


def _shape(label: str) -> str:
    """S1 and Tube23 have one shape, and 16 another."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", label))
