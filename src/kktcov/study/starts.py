"""When the experiments of a stored fit started, and what it takes to go on from one."""

import hashlib
import json
import math
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from kktcov.study.columns import Conventions
from kktcov.study.expressions import symbols_in
from kktcov.study.records import Dates, Experiment, Hold, Model


class StoredStart(NamedTuple):
    time: float
    dates: Dates | None
    is_stated: bool = False


class FittedStarts(NamedTuple):
    """A command that `takes_initial` states from the fit does so even where it has measurements.

    `holds` are the fit's, for the inputs that state none. Without them, those are `linear`.
    `conventions` are None for a fit that stored none.
    """

    starts: Mapping[str, StoredStart]
    takes_initial: bool = False
    holds: Mapping[str, Hold] | None = None
    conventions: Conventions | None = Conventions()
    last_time: float = 0.0  # of any fitted record

    def spelling_of(self, label: str) -> str:
        """The fit's name for a subject whose ID is the same number, as 001 and 1 are."""
        number = _number(label)
        same = [name for name in self.starts if _number(name) == number]
        return same[0] if len(same) == 1 else label

    def start_of(self, name: str, or_any: bool = True) -> StoredStart | None:
        """That of the experiment of this name, `or_any` other's if all had the same."""
        starts = {unicodedata.normalize("NFC", own): start for own, start in self.starts.items()}
        found = {starts[name]} if name in starts else set(starts.values() if or_any else ())
        return found.pop() if len(found) == 1 else None


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.nan


def needs_record(model: Model, has_events: bool) -> bool:
    """Whether a later row's outputs depend on the earlier rows, and not on the estimates alone."""
    used = set(map(str, symbols_in([*model.dynamics.values(), *model.algebraic.values()])))
    is_driven = any(has_events or name in used for name in model.signals)
    counts_rows = any(output.increment and not output.span for output in model.outputs.values())
    is_stepped = model.discrete or model.diffusion or model.routes
    looks_back = any(
        symbol.name in (model.signals if output.increment else model.delays)
        for output in model.outputs.values()
        for symbol in symbols_in([output.value, output.sigma])
    )
    return counts_rows or looks_back or bool(model.dynamics and (is_driven or is_stepped))


def record_digest(experiment: Experiment) -> str:
    """It changes with anything in the rows that drives the path."""
    inputs = sorted((name, values.tolist()) for name, values in experiment.inputs.items())
    doses = [
        (d.state, d.row, d.amount, d.rate, d.interval, d.further, d.steady)
        for d in experiment.doses
    ]
    turns = [(turn.state, turn.row, turn.is_on) for turn in experiment.turns]
    parts = (experiment.times.tolist(), inputs, doses, experiment.resets, turns)
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
