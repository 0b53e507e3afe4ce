"""The best plan that a study's `design` key allows, and its gain over the given one."""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.design.criteria import Criterion
from kktcov.inference.design.information import Knowledge, PlanPrecision, precision_of_plan
from kktcov.inference.design.plans import Levels, sample_times
from kktcov.inference.design.robustness import gain, trial_gains
from kktcov.inference.design.search import PlanSearch
from kktcov.progress import Progress
from kktcov.study.study import DesignOptions


@dataclass(frozen=True)
class Best:
    """`gain` is the ratio of the criterion's variances, and `gains` are those at other guesses."""

    precision: PlanPrecision
    criterion: str
    times: Floats
    constants: dict[str, float]
    levels: Levels
    gain: float
    gains: Floats


def choose_plan(
    planned: PlanPrecision,
    options: DesignOptions,
    known: Knowledge,
    starts: int,
    seed: int,
    bar: Progress,
) -> Best:
    criterion = Criterion.named(options.criterion, known, planned)
    search = PlanSearch(planned.plan, options, known, criterion)
    choice = search.best(starts, seed, bar.update)[0]
    best = precision_of_plan(search.plan_of(choice), known)
    return Best(
        best,
        criterion.name,
        planned_times(best) if choice.times is None else choice.times,
        *search.settings(choice),
        float(gain(criterion, planned.information, best.information)),
        trial_gains(known, criterion, planned, best, seed),
    )


def planned_times(one: PlanPrecision) -> Floats:
    return np.concatenate([sample_times(experiment) for experiment in one.plan.experiments])
