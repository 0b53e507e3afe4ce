"""Whether a study reads a table that was written for it back to the same experiments."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.readers.load import load_study
from kktcov.readers.rows import row_conditions
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.reserved import LABELS
from kktcov.study import Experiment, Study

# Dates are written to the microsecond.
_ROUNDING = 1e-6


def read_back_fault(
    source: str | os.PathLike[str] | Mapping[str, Any],
    study: Study,
    table: Callable[[], dict[str, list[Any]]],
) -> str | None:
    """What the `source` would read otherwise in the `table` of the study's experiments."""
    if not _has_shared_columns(study):
        return None
    from pandas import DataFrame

    conditions = " and ".join(f"`rows: {c.written}`" for c in row_conditions(study.columns))
    reader = f"under {conditions}, the study" if conditions else "the study"
    try:
        again = load_study(source, DataFrame(table()), require_measurements=False)
    except InputError as error:
        return f"{reader} would refuse it ({error.cause})"
    if len(again.experiments) != len(study.experiments):
        return f"{reader} would read other experiments from it"
    for meant, read in zip(study.experiments, again.experiments, strict=True):
        found = dict(_contents(read))
        for what, values in _contents(meant):
            other = found.get(what, np.empty(0))
            if values.shape != other.shape or not np.allclose(values, other, 1e-9, _ROUNDING):
                whose = f" of {quoted(meant.name)}" if meant.name else ""
                return f"{reader} would not read back the {what}{whose}"
    return None


def _has_shared_columns(study: Study) -> bool:
    """Only a column with two uses can be written to suit one and not the other."""
    columns = study.columns
    own = [*columns.time, *(column.name for column in columns.doses.values())]
    taken = {name.upper() for name in (*own, *LABELS)} if columns.doses else set()
    signals = {name.upper() for name in (*columns.inputs.values(), *columns.constants.values())}
    return bool(row_conditions(columns) or taken & signals)


def _contents(experiment: Experiment) -> Iterator[tuple[str, Floats]]:
    """Outputs that share a row may come back in a row each, so rows are told by their times."""
    times = experiment.times - (experiment.start if experiment.dates else 0.0)
    for name, values in experiment.measured.items():
        yield f"times of {name}", times[~np.isnan(values)]
        for signal, levels in experiment.inputs.items():
            yield f"input {signal} beside {name}", levels[~np.isnan(values)]
    for state in dict.fromkeys(dose.state for dose in experiment.doses):
        doses = (dose for dose in experiment.doses if dose.state == state)
        cells = [(times[d.row], d.amount, d.rate, d.interval, d.further, d.steady) for d in doses]
        yield f"doses into {state}", np.array(cells)
    yield "number of doses", np.array([len(experiment.doses)])
    yield "resets", times[list(experiment.resets)]
    yield "turns of compartments", np.array([(times[t.row], t.is_on) for t in experiment.turns])
    for name, levels in experiment.inputs.items():
        yield f"course of {name}", times[1:][np.diff(levels) != 0]
