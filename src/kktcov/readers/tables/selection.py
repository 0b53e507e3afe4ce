"""The rows of a table that a study reads, and the columns that it reads as labels."""

import bisect
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.readers.labels import label_key, text_code
from kktcov.readers.rows import RowCondition, row_condition
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.tables import reserved
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import Cell, Commented, is_missing
from kktcov.readers.tables.layout import ColumnLayout, Wanted
from kktcov.readers.tables.time_column import date_alone
from kktcov.readers.tables.totals import summary_series

_NUMBER = re.compile(r"\+?\d{1,20}(\.\d{0,8})?([eE][-+]?\d{1,2})?")
_DASHES = ("-", "–", "—")
_GAPS = ("NA", "NaN", "nan", "N/A", "#N/A", "<NA>", "NULL")
_DITTOS = ('"', '""', "''", "〃", "”", "“", "„", "″", "»", '-"-', "ditto", "dito", "dto.")
_TRUTHS = {"true": "1", "false": "0"}
_WHOLE = re.compile(r"^(-?\d+)\.0+$")


class Dropped(NamedTuple):
    """A row that fails the study's `rows` or is commented out, with its time as it is written."""

    line: int
    group: str
    time: str


class SelectedBody(Body):
    """The rows that pass the study's `rows`.

    `codes` has the columns of the text constants, whose texts are added to the study's `labels`.
    A dash may be a text or a gap, and has its code negated.
    """

    def __init__(
        self, layout: ColumnLayout, used: Sequence[int], wanted: Wanted, notes: list[str]
    ) -> None:
        columns, positions = wanted.columns, layout.positions
        group = positions[columns.group] if columns.group else None
        read = list(dict.fromkeys([*used, *layout.selectors.values()]))
        super().__init__(layout.header, read, notes, wanted.time.period is not None, group)
        self._selectors, self._columns, self._fitted = layout.selectors, columns, wanted.fitted
        self.codes: dict[str, Floats] = {}
        self.dropped: list[Dropped] = []
        names = self.header.names
        is_id = group is not None and names[group].upper() in reserved.SUBJECTS
        self._has_numeric_ids = is_id and bool(reserved.names_to_check(names, columns))
        if columns.rows and self._has_columns(columns.rows):
            if not (kept := self._passing(row_condition(columns.rows))).any():
                raise self.source.error(f"no row meets the study's `rows`, {columns.rows}")
            self.skipped += int((~kept).sum())
            self.dropped = [
                Dropped(
                    self.lines[row],
                    self.group_of(row),
                    " ".join(date_alone(self.cells[k][row]) for k in layout.clock),
                )
                for row in np.flatnonzero(~kept).tolist()
            ]
            rows = np.flatnonzero(kept).tolist()
            self.lines = [self.lines[row] for row in rows]
            self.cells = {k: [cells[row] for row in rows] for k, cells in self.cells.items()}
        for comment in self.struck:
            label = "" if group is None else self._key(_label(comment.cells[group]))
            time = " ".join(date_alone(comment.cells[k]) for k in layout.clock)
            self.dropped.append(Dropped(comment.line, label, time))
        self._measuring = {
            name: self._passing(row_condition(output.rows))
            for name, output in columns.outputs.items()
            if output.rows and self._has_columns(output.rows)
        }
        for position in {positions.get(output.name) for output in columns.outputs.values()}:
            self._blank_unclaimed(position, layout, wanted)
        events = [column.name for column in columns.doses.values()]
        events += [column.name for column in columns.outputs.values()]
        for name in (name for name in events if name in positions):
            self._refuse_merged(positions[name])
        if hidden := len(layout.header.grid.hidden.intersection(self.lines)):
            notes.append(f"Hidden rows are read like any other: {hidden} of them here.")
        if group is not None:
            self._unify(group)
        for name, texts in columns.texts.items():
            self.codes[name] = self._codes(layout.selectors[name], texts)

    def measuring(self, output: str) -> Bools:
        """Marks the rows that pass an output's own `rows`."""
        return self._measuring.get(output, np.ones(len(self.lines), dtype=bool))

    def group_of(self, row: int) -> str:
        """A key that all spellings of the row's group share."""
        return "" if self._group is None else self._key(_label(self.cells[self._group][row]))

    def _key(self, label: str) -> str:
        """To NONMEM an ID is a number, however it is written."""
        if self._has_numeric_ids and _NUMBER.fullmatch(label):
            return f"{Decimal(label).normalize():f}"
        return label_key(label)

    def _refuse_merged(self, position: int) -> None:
        """A label or a setting may hold for several rows, but an event would be repeated."""
        for left, top, right, bottom in self.header.grid.merged:
            first, end = bisect.bisect_left(self.lines, top), bisect.bisect(self.lines, bottom)
            is_shared = left - 1 <= position < right and end - first > 1
            if is_shared and not is_missing(self.cells[position][first]):
                cause = (
                    f"the cell is merged over {end - first} rows, and would count in each; "
                    "unmerge it, and keep the value in the rows that it belongs to"
                )
                raise self.error(cause, position, first)

    def _has_columns(self, rows: str) -> bool:
        return self._selectors.keys() >= set(row_condition(rows).columns)

    def _passing(self, condition: RowCondition) -> Bools:
        values = {}
        for name in condition.columns:
            position = self._selectors[name]
            if name in condition.texts:
                values[name] = self._codes(position, condition.texts[name])
            else:
                numbers = self.read(self.numbers([position], self._columns.decimal), position)
                # To NONMEM, an empty cell is zero.
                values[name] = np.nan_to_num(numbers) if self._columns.doses else numbers
        return condition.holds(values)

    def _blank_unclaimed(self, position: int | None, layout: ColumnLayout, wanted: Wanted) -> None:
        """What an output's column has in the rows of no output need not be a number."""
        columns, positions = self._columns, layout.positions
        others = [positions[name] for name in (*columns.inputs.values(), *wanted.constants)]
        if position is None or position in (*others, *layout.clock):
            return
        outputs = (
            n for n, column in columns.outputs.items() if positions.get(column.name) == position
        )
        for row in np.flatnonzero(~np.any([self.measuring(name) for name in outputs], axis=0)):
            self.cells[position][row] = ""

    def _codes(self, position: int, texts: Collection[str]) -> Floats:
        """`texts` are those that the study compares the column with."""
        # A workbook or a DataFrame gives TRUE as 1, and any program may save 1.0 as that.
        spelt = {_TRUTHS.get(text.casefold(), _label(text)): text for text in texts}
        spelt |= {text: text for text in texts}
        labels = [spelt.get(label, label) for label in map(_label, self.cells[position])]
        codes = {label: text_code(label) for label in labels}
        self._columns.labels.update({code: label for label, code in codes.items()})
        keys, wanted = {label_key(label): label for label in codes}, set(map(label_key, texts))
        self._refuse_dittos(position, (label for label in codes if label not in texts))
        by_case = {text.casefold(): text for text in wanted}
        for key, label in keys.items():
            if key not in wanted and (text := by_case.get(key.casefold())):
                cause = (
                    f"{quoted(label)} differs only in case from {quoted(text)} in the study; "
                    "spell them alike, or compare with both"
                )
                raise self.error(cause, position, labels.index(label))
        if absent := sorted(wanted - keys.keys() - {""}):
            name = quoted(self.header.names[position])
            self._notes.append(f"No row has {listed(absent)} under {name}, only {listed(keys)}.")
        # An empty cell has no text, unless the study asks for just that.
        gaps = {label for label in codes if is_missing(label) and label_key(label) not in wanted}
        codes |= {label: -codes[label] if label in _DASHES else np.nan for label in gaps}
        return np.array([codes[label] for label in labels])

    def _unify(self, group: int) -> None:
        """Give all the rows of a group the spelling of its first."""
        cells = self.cells[group]
        labels = [cell.whole if isinstance(cell, Commented) else cell for cell in cells]
        firsts: dict[str, str] = {}
        spelling = {
            label: firsts.setdefault(self._key(label), unicodedata.normalize("NFC", label))
            for label in dict.fromkeys(labels)
            if isinstance(label, str)
        }
        self.cells[group] = [spelling.get(x, x) if isinstance(x, str) else x for x in labels]
        for row, cell in enumerate(cells):
            if isinstance(cell, Commented) and cell.ends_line and self._key(cell) in firsts:
                cause = (
                    f"{quoted(cell.whole)} could be a label of its own, or {quoted(cell)} and a "
                    "comment; put the label in double quotes, or remove the comment"
                )
                raise self.error(cause, group, row)
        by_case: dict[str, list[str]] = {}
        for key, label in firsts.items():
            by_case.setdefault(key.casefold(), []).append(label)
        for alike in (labels for labels in by_case.values() if len(labels) > 1):
            self._notes.append(
                f"The groups {listed(alike)} differ only in case, and are separate experiments."
            )
        self._refuse_dittos(group, firsts.values())
        if self._columns.rows and group in map(
            self._selectors.get, row_condition(self._columns.rows).columns
        ):
            return
        if summaries := summary_series(firsts.values()):
            self._refuse_sums(group, summaries)
        for label in (label for label in firsts.values() if label in _GAPS):
            name = self._columns.group
            cause = (
                f"{quoted(label)} may be a label or a gap. Name the row's group, or keep the label "
                f'with `rows: {name} == "{label}" or {name} != ""`'
            )
            raise self.error(cause, group, self.cells[group].index(label))

    def _refuse_dittos(self, position: int, labels: Iterable[str]) -> None:
        for label in (label for label in labels if label.casefold() in _DITTOS):
            cause = f"{quoted(label)} is a ditto mark; write out the text that it stands for"
            raise self.error(cause, position, list(map(_label, self.cells[position])).index(label))

    def _refuse_sums(self, group: int, labels: list[str]) -> None:
        """A whole series of totals or means may be one more experiment, or repeat the others."""
        name = self._columns.group
        tests = " and ".join(f'{name} != "{label}"' for label in labels)
        cause = (
            f"{listed(labels)} may be the sum or a statistic of the other groups. Leave that "
            f'out with `rows: {tests}`, or keep it with `rows: {name} != ""`'
        )
        raise self.error(cause, group, self.cells[group].index(labels[0]))


def _label(cell: Cell) -> str:
    """A program that saves 7 as 7.0 has not renamed it."""
    if not isinstance(cell, str):
        return "" if is_missing(cell) else f"{cell:.15g}"
    return _WHOLE.sub(r"\1", cell.whole if isinstance(cell, Commented) else cell)
