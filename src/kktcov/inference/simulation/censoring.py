"""The limits of detection that a repeat of the experiments would meet."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem


class Limits(NamedTuple):
    """For each sample. They are infinite where it has none."""

    lower: Floats
    upper: Floats

    def applied(self, measured: Floats) -> tuple[Floats, Ints]:
        """The measurements as they would be recorded, and their sides."""
        side = (measured > self.upper).astype(np.int64) - (measured < self.lower)
        return measured.clip(self.lower, self.upper), side


def limits_of(problem: Problem) -> Limits:
    """A censored sample shows its own. Any other takes the commonest of its experiment, or else of
    the study, or else the output's `limit`; unless it was itself measured beyond that.
    """
    samples, study = problem.samples, problem.study
    ends = {side: np.full(len(samples), side * np.inf) for side in (-1, 1)}
    for position, name in enumerate(study.model.outputs):
        own = np.flatnonzero(samples.output == position)
        stated = study.columns.outputs[name].limits if name in study.columns.outputs else ()
        if len(stated) == 1:
            above = ((samples.side[own] > 0) & (samples.value[own] == stated[0])).any()
            stated = (-np.inf, *stated) if above else (*stated, np.inf)
        for (side, limits), given in zip(ends.items(), stated or (-np.inf, np.inf), strict=True):
            shown = own[samples.side[own] == side]
            limits[own] = _commonest(samples.value[shown]) if len(shown) else given
            for part in _by_experiment(samples.experiment, own) if len(shown) else ():
                if len(cells := part[samples.side[part] == side]):
                    limits[part] = _commonest(samples.value[cells])
            limits[own[side * samples.value[own] > side * limits[own]]] = side * np.inf
            limits[shown] = samples.value[shown]
    return Limits(ends[-1], ends[1])


def _by_experiment(experiment: Ints, chosen: Ints) -> list[Ints]:
    return np.split(chosen, np.flatnonzero(np.diff(experiment[chosen])) + 1)


def _commonest(values: Floats) -> float:
    different, counts = np.unique(values, return_counts=True)
    return float(different[counts.argmax()])
