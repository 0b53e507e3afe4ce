"""Cells for the columns that `rows` uses, so that a written table is read back as it was meant."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kktcov.errors import InputError
from kktcov.readers.labels import text_code
from kktcov.readers.rows import RowCondition, row_condition, row_conditions
from kktcov.readers.tables.header import match_columns
from kktcov.readers.tables.nonmem import COMPARTMENT
from kktcov.study.columns import Columns

_Record = dict[str, Any]
_MOST_TRIED = 10_000
# Marks the private name under which an output is written, until it has a row of its own.
_APART = "\0"


def kept_apart(columns: Columns) -> Columns:
    """With a column of its own for each output that has `rows`, as `with_selectors` needs."""
    outputs = {
        name: replace(output, name=_APART + name) if output.rows else output
        for name, output in columns.outputs.items()
    }
    return replace(columns, outputs=outputs)


def with_selectors(records: list[_Record], columns: Columns) -> list[_Record]:
    """Give each output's `rows` a record of its own, and each record cells that select it."""
    if not (conditions := row_conditions(columns)):
        return records
    parts = [part for record in records for part in _parted(record, columns)]
    if columns.is_counted and len(parts) > len(records):
        raise InputError(
            "outputs with different `rows` need a row each, which would move the counted times; "
            "give the data a time column"
        )
    written = list(dict.fromkeys(name for _, record in parts for name in record))
    names = dict.fromkeys(name for condition in conditions for name in condition.columns)
    found = {name: match_columns(written, [name]).get(name) for name in names}
    keys = {name: written[at[0]] if at else name for name, at in found.items()}
    free = {name: _options(name, conditions) for name, at in found.items() if not at}
    # Only some rows have a compartment of their own, and the others may take any.
    spare = {name: _options(name, conditions) for name in names if keys[name] == COMPARTMENT}
    alike: dict[tuple[str | None, bool], list[_Record]] = {}
    for rows, record in parts:
        alike.setdefault((rows, COMPARTMENT in record), []).append(record)
    for (rows, has_compartment), own in alike.items():
        # Meeting the study's `rows` matters most, then the output's own, and then no other's.
        weights = {condition.written: -1.0 / len(conditions) for condition in conditions}
        weights |= {text: weight for text, weight in ((rows, 2.0), (columns.rows, 4.0)) if text}
        _choose(
            own,
            weights,
            free if has_compartment else free | spare,
            keys,
            empty=0.0 if columns.doses else np.nan,
        )
    return [record for _, record in parts]


def _parted(record: _Record, columns: Columns) -> Iterator[tuple[str | None, _Record]]:
    measured = {output.name for output in kept_apart(columns).outputs.values()}
    shared = {name: cell for name, cell in record.items() if name not in measured}
    parts: dict[str | None, _Record] = {}
    for name, output in columns.outputs.items():
        if (key := _APART + name if output.rows else output.name) in record:
            parts.setdefault(output.rows, {})[output.name] = record[key]
    for rows, cells in (parts or {None: {}}).items():
        yield rows, shared | cells


def _options(name: str, conditions: list[RowCondition]) -> list[Any]:
    """One cell for each way in which the comparisons can turn out, the plainest first."""
    if texts := sorted({text for c in conditions for text in c.texts.get(name, ())}):
        return [*texts, "other" + "_" * max(map(len, texts)) * ("other" in texts)]
    levels = sorted({level for c in conditions for level in c.thresholds(name)})
    between = [(low + high) / 2 for low, high in itertools.pairwise(levels)]
    beside = [level + side * max(1, abs(level) / 2) for level in levels for side in (1, -1)]
    numbers = dict.fromkeys([0.0, *levels, *beside, *between, *map(float, range(1, 5))])
    return [int(x) if x.is_integer() and abs(x) < 1e15 else x for x in numbers]


def _choose(
    records: list[_Record],
    weights: dict[str, float],
    free: dict[str, list[Any]],
    keys: dict[str, str],
    empty: float,
) -> None:
    """Give each record the free cells under which the conditions that hold weigh most."""

    def number(cell: Any, is_text: bool) -> float:
        if is_text:
            return text_code(cell if isinstance(cell, str) else f"{cell:.15g}")
        try:
            return empty if cell != cell else float(cell)
        except ValueError:
            return np.nan

    conditions = [row_condition(text) for text in weights]
    fixed = [
        {
            name: np.array([number(r.get(keys[name], np.nan), name in c.texts) for r in records])
            for name in c.columns
            if name not in free
        }
        for c in conditions
    ]
    choices = list(itertools.islice(itertools.product(*free.values()), _MOST_TRIED))
    best, scores = np.zeros(len(records), dtype=int), np.full(len(records), -np.inf)
    for position, choice in enumerate(choices):
        score = np.zeros(len(records))
        for condition, values in zip(conditions, fixed, strict=True):
            tried = {
                name: np.full(len(records), number(cell, name in condition.texts))
                for name, cell in zip(free, choice, strict=True)
            }
            score += weights[condition.written] * condition.holds(values | tried)
        best[score > scores], scores = position, np.maximum(score, scores)
    for record, position in zip(records, best.tolist(), strict=True):
        record.update(zip(map(keys.__getitem__, free), choices[position], strict=True))
