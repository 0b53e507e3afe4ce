"""A point in the bulk of the posterior, which the fit need not be."""

import contextlib

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.posterior.slices import hold_path
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.local import solve_marginal
from kktcov.engines.posterior.bounds import off_bounds
from kktcov.engines.posterior.reference import MOST_PARAMETERS
from kktcov.engines.problem import Problem
from kktcov.engines.solution import Solution
from kktcov.errors import ConvergenceError, CovarianceError

# In standard deviations: how near a bound the centre may lie.
_CLEARANCE = 0.5


def find_centre(
    problem: Collocated, solution: Solution, expected: Riccati
) -> tuple[Floats, CovarianceBlocks | None]:
    """A z with the estimates strictly inside their bounds, and their covariance if it is known.

    `expected` is a factorisation at the solution.
    """
    # An SDE's joint mode is biased, by more standard deviations the longer the record.
    affordable = 0 < problem.n_parameters <= MOST_PARAMETERS
    if problem.equations.noisy and affordable and problem.study.estimator != "marginal":
        with contextlib.suppress(ConvergenceError, CovarianceError), np.errstate(all="ignore"):
            solution = solve_marginal(problem, solution.z)
    z, covariance = solution.z.copy(), None
    with contextlib.suppress(CovarianceError):
        covariance = solution.covariance_blocks()
        _clear_of_bounds(problem, z[: len(problem.names)], covariance)

    def cost(z: Floats) -> float:
        found = hold_path(problem, z, np.ones(len(problem.names), dtype=bool))
        return found.cost if found else np.inf

    steepness = abs(expected.factor.reduced_gradient) + np.sqrt(abs(expected.curvatures()))
    return off_bounds(problem, z, steepness, cost), covariance


def _clear_of_bounds(problem: Problem, estimates: Floats, covariance: CovarianceBlocks) -> None:
    lower, upper, variances = problem.lower, problem.upper, covariance.variances
    for index in np.flatnonzero((lower < upper) & (variances > 0)).tolist():
        gap = min(_CLEARANCE * np.sqrt(variances[index]), (upper[index] - lower[index]) / 4)
        value = estimates[index]
        if change := np.clip(value, lower[index] + gap, upper[index] - gap) - value:
            # The others follow, so as not to leave a ridge.
            along = np.nan_to_num(covariance.between([index], np.arange(len(estimates)))[0])
            followed = estimates + along * change / variances[index]
            np.copyto(estimates, followed, where=(lower < followed) & (followed < upper))
