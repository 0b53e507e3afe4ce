"""Finding a table's header among titles and comments, and the wanted columns in it."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

from kktcov.errors import InputError
from kktcov.readers.spelling import folded
from kktcov.readers.tables.cells import Cell, looks_like_value, readings
from kktcov.readers.tables.grid import SPACES, Grid, Row, is_rule
from kktcov.readers.tables.source import Source
from kktcov.readers.tables.times import SECONDS_IN
from kktcov.study import limits

ROWS_TO_JUDGE = 30
_UNIT_SUFFIX = re.compile(r" ?[(\[][^()\[\]]*[)\]]$| / ?\S+$")
_TIME_WORDS = re.compile(r"zeit|temps|tiempo|tempo|datum|(date[ _]?)?time(stamp|[ _]\w+)?|date")


@dataclass(frozen=True)
class Header:
    """`matches` gives each wanted name its columns, and `below` are the first rows under it."""

    source: Source
    grid: Grid
    row: Row
    names: list[str]
    matches: dict[str, list[int]]
    below: list[list[Cell]] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        return self.source.error(cause, self.row.line)

    @property
    def width(self) -> int:
        """The columns are counted up to the last that has a name."""
        return max((position for position, name in enumerate(self.names, 1) if name), default=0)

    def later_rows(self) -> Iterator[Row]:
        """Yield all the rows below the header, comments included."""
        return (row for row in self.grid.rows() if row.line > self.row.line)

    @property
    def first_rows(self) -> list[list[Cell]]:
        return [cells for cells in self.below if any(map(looks_like_value, cells))]

    @property
    def regularity(self) -> float:
        """The share of the first rows of data that are as wide as the header."""
        rows = self.first_rows
        return sum(len(cells) == len(self.names) for cells in rows) / max(len(rows), 1)

    @property
    def merit(self) -> tuple[float, ...]:
        """The key by which one file's delimiters, or its sheets, are ranked."""
        rows, several = self.first_rows, len(self.names) > 1
        if self.grid.delimiter is None:
            return len(self.matches), bool(rows)
        # A title has words between spaces, even where the table has another delimiter.
        cuts = any(len(cells) > 1 and not str(cells[0]).endswith((",", ";")) for cells in rows)
        plausible = cuts or not (several and rows) or self.grid.delimiter != SPACES
        return plausible, len(self.matches), not self.row.is_comment, several, self.regularity


def find_header(source: Source, grid: Grid, wanted: Collection[str]) -> Header | None:
    """The row that names most of the wanted columns; among equals, the last above the data."""
    best: Header | None = None
    data_rows = 0
    for row in itertools.islice(grid.rows(), limits.ROWS_ABOVE_HEADER + ROWS_TO_JUDGE):
        if all(map(is_rule, row.cells)):
            continue
        names = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in row.cells]
        if names[0] == "Unnamed: 0":  # what pandas calls its own row numbers, once read back
            names[0] = ""
        here = Header(source, grid, row, names, match_columns(names, wanted))
        is_data = not row.is_comment and _is_data(row.cells)
        if best is None:
            is_better = bool(here.matches) or (not is_data and data_rows < 2)
        elif len(here.matches) > len(best.matches):
            # A row such as `0.5,y,1.2` has a label in it, and is no header.
            is_better = not (is_data and readings(names[0]))
        else:
            is_better = not is_data and data_rows < 2 and _supersedes(here, best)
        if is_better:
            best, data_rows = here, 0
        elif not row.is_comment:
            if best is not None:
                best.below.append(row.cells)
            # One number on a line above the table may be a date or a count. Two are data.
            data_rows += is_data * min(2, sum(map(looks_like_value, row.cells)))
            if data_rows >= 2 * ROWS_TO_JUDGE:
                break
    return best


def _is_data(cells: list[Cell]) -> bool:
    """Unlike a setting such as `Rate,100`, a row of data starts with a value or has several."""
    values = [looks_like_value(cell) for cell in cells if cell != ""]
    return values[0] or sum(values) > max(1, len(values) / 2)


def _supersedes(later: Header, earlier: Header) -> bool:
    """Whether `earlier` was only a title, and not the header that `later` repeats or explains."""
    if later.row.is_comment:
        return earlier.row.is_comment and len(later.matches) == len(earlier.matches)
    if later.names == earlier.names:
        return False
    growth = later.width - earlier.width
    is_units = is_time_unit(next(name for name in later.names if name))
    if len(later.matches) == len(earlier.matches):
        return growth > 0 or not (is_units and later.row.line == earlier.row.line + 1)
    return not is_units and (growth > 0 or (growth < 0 and later.grid.delimiter == SPACES))


def is_time_unit(cell: Cell) -> bool:
    """Whether the cell is what a row of units would have under the time column."""
    if not isinstance(cell, str):
        return False
    in_brackets = cell.startswith(("(", "[")) and not re.search(r"\d", cell)
    return in_brackets or folded(cell) in SECONDS_IN


def without_unit(name: str) -> str:
    return _UNIT_SUFFIX.sub("", name[:200])


def unit_in(name: str, below: Cell = "") -> str:
    """A column's unit: the one after its name, or else its cell in a row of units."""
    unit = (name[:200].removeprefix(without_unit(name)) or str(below)).strip().removeprefix("/")
    unit = unit.strip()
    if re.fullmatch(r"\([^()]*\)|\[[^\[\]]*\]", unit):
        unit = unit[1:-1].strip()
    # y(t) is a function of time, and a dash stands for no unit.
    return "" if name.endswith("(t)") or unit == "-" else unit


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it holds times. A capital T is often a temperature."""
    word = folded(without_unit(name))
    if word == "t":
        return name.startswith("t")
    return _TIME_WORDS.fullmatch(word) is not None or (len(word) > 2 and word in SECONDS_IN)


@functools.lru_cache(maxsize=1024)
def _as_words(name: str) -> str:
    return folded(name.replace("_", " ").strip("'"))


_FOLDS: tuple[Callable[[str], str], ...] = (str, folded, _as_words)
_STRIPS: tuple[Callable[[str], str], ...] = (str, without_unit)


def match_columns(names: Sequence[str], wanted: Collection[str]) -> dict[str, list[int]]:
    """Exact names first, then without a unit after them, as in `y (m)`, then loosely spelt."""
    matches: dict[str, list[int]] = {}
    line = folded(" ".join(names).replace("_", " "))
    if not any(_as_words(name) in line for name in wanted):
        return matches  # as for nearly every row of data, and at a tenth of the cost
    for fold, strip in itertools.product(_FOLDS, _STRIPS):
        taken = {position for positions in matches.values() for position in positions}
        columns: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            if name and position not in taken:
                columns.setdefault(fold(strip(name)), []).append(position)
        forms = {name: fold(name) for name in wanted if name not in matches}
        rivals = Counter(forms.values())  # one column cannot stand for both `ab` and `AB`
        for name, form in forms.items():
            if form in columns and rivals[form] == 1:
                matches[name] = columns[form]
    return matches
