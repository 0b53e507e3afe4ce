"""The commonest case in closed form, since a Monte Carlo study meets it thousands of times."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution
from kktcov.inference.intervals.groups import Scale, grouping_of

_TAILS = np.array([0.025, 0.975])
_SIDES = np.array([[-1.0], [1.0]])


def plain_ends(solution: Solution, variances: Floats) -> Floats | None:
    """Student's t and χ², where one parameter is the sigma of every sample. Otherwise None."""
    from scipy.special import chdtri, stdtrit

    problem, values = solution.problem, solution.estimates
    sigma = problem.shared(_lone_sigma)
    if sigma is None or not variances.min() > 0:
        return None
    count = float(values[sigma] ** 2 / (2 * variances[sigma]))
    dof = count - (len(values) - 1) * min(count / len(problem.samples), 1)
    if dof < 1:
        return None
    ends = values + _SIDES * stdtrit(dof, 0.975) * np.sqrt(count / dof * variances)
    ends[:, sigma] = values[sigma] * np.sqrt(count / chdtri(dof, _TAILS))
    return ends


def _lone_sigma(problem: Problem) -> int | None:
    (group, *others) = problem.shared(grouping_of).groups
    special = any(problem.equations.censored) or any(u.log or u.prior for u in problem.unknowns)
    if others or special or group.own or group.has_corner or group.scale != Scale(1, False, False):
        return None
    return int(problem.estimates.columns[0, group.columns[0]])
