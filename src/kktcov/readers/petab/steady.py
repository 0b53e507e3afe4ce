"""Whether the steady states that a problem asks for can be found with the clock held."""

import math
from collections.abc import Mapping, Sequence

from kktcov.readers.petab.settling import SETTLING
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.tables import TsvRow
from kktcov.readers.spelling import listed
from kktcov.study import TIME, Experiment, Expr, Model, value_of, with_values

# How long after the held time the model is looked at again: twice in each decade.
_WAITS = [0, *(10 ** (power / 2) for power in range(-12, 25))]


def check_steady_states(
    system: NetworkOde,
    model: Model,
    experiments: Sequence[Experiment],
    measurements: Sequence[TsvRow],
) -> list[str]:
    """Refuses a measurement at steady state that time would still change. Returns notes."""
    timed = [rate for rate in model.dynamics.values() if TIME in rate.free_symbols]
    guesses = {name: unknown.guess or 0.0 for name, unknown in model.parameters.items()}
    held, steady = [], False
    for protocol, experiment in zip(system.protocols, experiments, strict=True):
        values = guesses | experiment.constants
        triggers = [event.when for event in experiment.events if event.when is not None]
        if protocol.preequilibration is not None and _changes_after(
            timed, values | {SETTLING: 1.0}, protocol.start
        ):
            held.append(experiment.name)
        if not any(event.settles for event in experiment.events):
            continue
        steady, end = True, experiment.times[-1]
        settled = (measurements[k] for k in protocol.measurements)
        rows = [row for row in settled if row.number("time") == math.inf]
        observed = [
            expression
            for name, output in model.outputs.items()
            if name.partition("[")[0] in {row.cells["observableId"] for row in rows}
            for expression in (output.value, output.sigma)
        ]
        pending = any(event.at is not None and float(event.at) > end for event in experiment.events)
        if pending or _changes_after([*timed, *triggers, *observed], values | {SETTLING: 0}, end):
            raise rows[0].error(
                "a measurement at steady state is not supported where the model still depends on "
                f"time after {end:g}, the experiment's last finite time; give it a late time"
            )
    notes = []
    if held:
        notes.append(
            "The model depends on time, which is held at its start during the pre-equilibration "
            f"of {listed(held)}."
        )
    if steady:
        notes.append(
            "Measurements at steady state are shown at their experiment's last finite time."
        )
    return notes


def _changes_after(expressions: Sequence[Expr], values: Mapping[str, float], time: float) -> bool:
    for expression in expressions:
        others = sorted(symbol.name for symbol in expression.free_symbols - {TIME})
        # The states get unequal values, so that no difference of two hides a term.
        point = {name: values.get(name, 1 + 1 / (k + math.pi)) for k, name in enumerate(others)}
        of_time = with_values(expression, point)
        if TIME in of_time.free_symbols:
            now, *later = (value_of(with_values(of_time, {TIME.name: time + t})) for t in _WAITS)
            if not all(math.isclose(now, value, rel_tol=1e-12) for value in later):
                return True
    return False
