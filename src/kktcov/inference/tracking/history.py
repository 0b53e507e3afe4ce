"""A tracker, run over the rows of one experiment."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import Caveat, ConvergenceError
from kktcov.inference.errorbars.whiteness import FALSE_ALARMS, is_white
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracking.actions import NO_ACTIONS
from kktcov.inference.tracking.horizon import MovingHorizon
from kktcov.inference.tracking.judgement import tracking_warnings
from kktcov.progress import Progress
from kktcov.study import Study
from kktcov.study.timeline import READ
from kktcov.words import counted

# After so many refusals in a row the tracker has lost the system, and each costs a whole search.
_LOST = 20


class History(NamedTuple):
    """One experiment, row by row: each name's value and std, and each output's surprise."""

    name: str
    times: Floats
    figures: Floats
    surprises: Floats


def follow_rows(
    study: Study, stored: StoredFit | None, horizon: int, bar: Progress
) -> tuple[History, list[Caveat]]:
    (experiment,), estimator = study.experiments, MovingHorizon(study, stored, horizon)
    outputs = list(study.model.outputs)
    inputs = (experiment.inputs[name] for name in study.model.inputs)
    rows = np.column_stack([experiment.times, *inputs, *(experiment.measured[y] for y in outputs)])
    figures = np.empty((len(rows), len(estimator.names), 2))
    surprises, refused, memory = np.empty((len(rows), len(outputs))), [], None
    lost = min(_LOST, len(rows))
    (timeline,) = study.timelines
    # The actions that rank before a row are those that are known by then.
    ends = np.flatnonzero(timeline.actions["kind"] == READ)
    known = np.split(timeline.actions, ends[1:]) if estimator.actions.forms else []
    actions = [estimator.actions.of(timeline, part, experiment.start) for part in known]
    actions = actions or [NO_ACTIONS] * len(rows)
    if experiment.start < rows[0, 0]:
        first = estimator.unmeasured(np.append(experiment.start, rows[0, 1:]))
        memory, actions[0] = estimator.update(None, first, actions[0]).memory, NO_ACTIONS
    for k, row in enumerate(rows):
        try:
            update = estimator.update(memory, row, actions[k])
        except ConvergenceError:
            refused.append(k)
            if refused[-lost:] == list(range(k + 1 - lost, k + 1)):
                raise
            update = estimator.update(memory, estimator.unmeasured(row), actions[k])
        memory, figures[k], surprises[k] = update
        bar.update()
    warnings = tracking_warnings(estimator, update.memory, figures[-1])
    if refused:
        message = (
            f"{counted(len(refused), 'row')} could not be fitted, the first at "
            f"t = {rows[refused[0], 0]:.15g}. The estimates there are predictions."
        )
        warnings.append(Caveat("refused_samples", [], message))
    for name, own in zip(outputs, surprises.T, strict=True):
        errors = own[np.isfinite(own)]
        # What is still being learnt takes up some of the noise, as in a fit.
        absorbed = len(estimator.names) / max(len(errors) - len(estimator.names), 1)
        if not is_white([errors], FALSE_ALARMS / len(outputs), absorbed):
            message = (
                f"The one-step prediction errors of {name} are not white, so the stds are wrong. "
                "The model misses something, or its diffusion is of the wrong size."
            )
            warnings.append(Caveat("coloured_residuals", [name], message))
    return History(experiment.name, experiment.times, figures, surprises), warnings
