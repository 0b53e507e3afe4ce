"""How a plan's gain holds when the guesses are off."""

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
    readings_at,
    summed,
)

TRIALS = 40
# Where nothing says how well a value is known, it is off by this factor, as one standard deviation.
DOUBT = 1.4


def gain(criterion: Criterion, planned: Floats, best: Floats) -> Floats:
    """The ratio of the criterion's variances, given two plans' information, or stacks of it."""
    losses = [
        criterion.loss(m[..., criterion.free, :][..., criterion.free]) for m in (planned, best)
    ]
    return np.exp(losses[0] - losses[1])


def trial_gains(
    known: Knowledge, criterion: Criterion, planned: PlanPrecision, best: PlanPrecision, seed: int
) -> Floats:
    """At values drawn from the fit and the priors, or else around the guesses.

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
            totals = (known.information + summed(one.slopes, one.weights) for one in found)
            parts.append(gain(criterion, *totals))
    gains = np.concatenate(parts)
    return gains[(gains > 0) & (gains < np.inf)]
