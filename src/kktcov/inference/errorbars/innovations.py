"""The residuals that should be white: an ODE's own, and an SDE's one-step innovations.

An SDE's path follows the data, so the residuals from it are correlated by construction. The
innovations come from a Kalman filter on the model linearised along that path.
"""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution
from kktcov.study import by_likelihood

# An estimated initial state starts the filter with this multiple of its posterior variance.
_DIFFUSE = 1e5


class Innovations:
    """Called with a point at or near the solution: each sample's residual, and its unit.

    If the model is right, the residuals are standard normal, or for an SDE nearly so.
    """

    def __init__(self, solution: Solution) -> None:
        self._problem = solution.problem
        self.filtered = bool(solution.problem.equations.noisy)
        if self.filtered:
            self._first = _DIFFUSE * np.nan_to_num(solution.estimate_variances())

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        problem, samples = self._problem, self._problem.samples
        value, sigma = problem.expected(z)
        residuals, units = np.empty(len(samples)), np.array(sigma)
        uniform = problem.shared(_uniform)
        for likelihood, own in by_likelihood(problem.equations.outputs, samples.output):
            measured, side = samples.value[own], samples.side[own]
            expected = value[own], sigma[own]
            residuals[own] = likelihood.residual(measured, side, *expected, uniform[own])
            if likelihood.counts:
                units[own] = likelihood.unit(*expected)
            elif self.filtered:
                standardised = likelihood.standardise(measured, *expected)
                residuals[own] = np.where(side, residuals[own], standardised)
        if not self.filtered:
            return residuals, units
        innovations, spread = problem.innovations(z, residuals, self._first)
        return innovations, units * spread


def _uniform(problem: Problem) -> Floats:
    """Evenly spread numbers, always in the same order, so that residuals can be reproduced."""
    count = len(problem.samples)
    return (np.random.default_rng(0).permutation(count) + 0.5) / max(count, 1)
