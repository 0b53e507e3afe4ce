"""The best plan that a study's `design` key allows, and its gain at these and at other guesses."""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.design.criteria import Criterion
from kktcov.inference.design.information import (
    COARSE,
    MOST_NUMBERS,
    ROUGH_TOLERANCE,
    Knowledge,
    PlanPrecision,
    plan_problem,
    precision_of_plan,
    readings_at,
    summed,
)
from kktcov.inference.design.plans import Levels
from kktcov.inference.design.search import PlanSearch
from kktcov.progress import Progress
from kktcov.study.study import DesignOptions

TRIALS = 40
# Where nothing says how well a value is known, it is off by this factor, as one standard deviation.
DOUBT = 1.4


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
    choice = search.best(starts, seed, bar.update)
    best = precision_of_plan(search.plan_of(choice), known)
    return Best(
        best,
        criterion.name,
        planned_times(best) if choice.times is None else choice.times,
        *search.settings(choice),
        float(_gain(criterion, planned.information, best.information)),
        _trial_gains(known, criterion, planned, best, seed),
    )


def planned_times(precision: PlanPrecision) -> Floats:
    return np.concatenate(
        [record.times[record.is_measured] for record in precision.plan.experiments]
    )


def _gain(criterion: Criterion, planned: Floats, best: Floats) -> Floats:
    """The ratio of the criterion's variances, given two plans' information, or stacks of it."""
    losses = [
        criterion.loss(m[..., criterion.free, :][..., criterion.free]) for m in (planned, best)
    ]
    return np.exp(losses[0] - losses[1])


def _trial_gains(
    known: Knowledge, criterion: Criterion, planned: PlanPrecision, best: PlanPrecision, seed: int
) -> Floats:
    """The gains at values drawn from the fit and the priors, or else around the guesses.

    A trial in which the model cannot be simulated is left out.
    """
    problems = [plan_problem(option.plan, COARSE) for option in (planned, best)]
    problems = [problem.adapted(known.values, ROUGH_TOLERANCE) for problem in problems]
    informed = (known.information.diagonal() > 0) & ~known.held
    block = known.information[np.ix_(informed, informed)]
    units = block.diagonal() ** -0.5
    root = units[:, None] * np.linalg.cholesky(np.linalg.inv(block * np.outer(units, units)))
    draws = np.random.default_rng(seed).standard_normal((TRIALS, len(known.values)))
    values = known.values * DOUBT ** (draws * ~known.held)
    values[:, informed] = known.values[informed] + draws[:, informed] @ root.T
    values = values.clip(planned.problem.lower, planned.problem.upper)
    size = max(len(problem.samples) for problem in problems) * values.size
    parts = []
    with np.errstate(all="ignore"):
        for points in np.array_split(values, min(1 + size // MOST_NUMBERS, TRIALS)):
            found = (readings_at(problem, points)[0] for problem in problems)
            totals = (known.information + summed(part.slopes, part.weights) for part in found)
            parts.append(_gain(criterion, *totals))
    gains = np.concatenate(parts)
    return gains[(gains > 0) & (gains < np.inf)]
