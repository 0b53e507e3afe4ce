"""The residuals that should be white, and how each of them pulls on the estimates.

They are an ODE's own, and an SDE's one-step innovations. An SDE's path follows the data, so the
residuals from it are correlated by construction. The innovations come from a Kalman filter on the
model linearised along that path.
"""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution, sample_costs
from kktcov.engines.costs import prior_costs
from kktcov.engines.problem import OtherNoise
from kktcov.study import by_likelihood, likelihood_of

# An estimated initial state starts the filter with this multiple of its posterior variance.
_DIFFUSE = 1e5
_STEP = 1e-4  # in standard deviations, or as a share of an estimate's size if that is less

# The value and the sigma each have a channel, with every sample's weights and its noise.
Channels = list[tuple[Floats, Floats]]


class Innovations:
    """Called with a point at or near the solution: each sample's residual, and its unit.

    If the model is right, the residuals are standard normal, or for an SDE nearly so.
    """

    def __init__(self, solution: Solution) -> None:
        self._problem = solution.problem
        self.filtered = bool(solution.problem.equations.noisy)
        if self.filtered:
            self._first = _DIFFUSE * np.nan_to_num(solution.estimate_variances())

    def __call__(self, z: Floats, noise: OtherNoise | None = None) -> tuple[Floats, Floats]:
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
        innovations, spread = problem.innovations(z, residuals, self._first, noise)
        return innovations, units * spread


def _uniform(problem: Problem) -> Floats:
    """Evenly spread numbers, always in the same order, so that residuals can be reproduced."""
    count = len(problem.samples)
    return (np.random.default_rng(0).permutation(count) + 0.5) / max(count, 1)


class Influence:
    """A sample's score is the sum over its two channels, its value and its sigma, of weight·noise.

    If the noise model is right, each channel's noise is white with unit variance, and the weights'
    Gram matrices sum to the samples' Fisher information. In the coordinates used, the estimates'
    covariance is the identity, and `directions` maps them to z. The priors are one more channel.
    """

    def __init__(self, solution: Solution, directions: Floats | None = None) -> None:
        self.solution, problem, z = solution, solution.problem, solution.z
        self.directions = solution.principal_directions() if directions is None else directions
        innovations = Innovations(solution)
        (self.residuals, units), (self.values, sigmas) = innovations(z), problem.expected(z)
        outputs = [likelihood_of(output) for output in problem.equations.outputs]
        in_logs = np.array([noise.logarithmic for noise in outputs])[problem.samples.output]
        self.units = None if innovations.filtered else units * np.where(in_logs, self.values, 1)
        if innovations.filtered:
            # The fitted path follows the noise, so the signal is the value that was predicted.
            measured, errors = problem.samples.value, self.residuals * units
            self.values = np.where(in_logs, measured * np.exp(-errors * in_logs), measured - errors)
        self.spreads = units / sigmas if innovations.filtered else np.ones(len(units))
        count = len(problem.names)
        sizes = np.maximum(abs(z[:count]), problem.guess_sizes)
        self.steps = steps = _STEP / np.max(abs(self.directions[:count].T) / sizes, 1, initial=1)
        if innovations.filtered:
            self.channels = _filtered_channels(innovations, z, self.directions * steps, steps)
        else:
            self.channels = _channels(problem, z, solution.reading_slopes(self.directions, steps))
        priors = problem.shared(prior_costs)(solution.estimates)
        self.prior_roots = roots = np.sqrt(np.where(solution.held, 0.0, priors.information))
        noise = np.divide(priors.gradient, roots, out=np.zeros(count), where=roots > 0)
        self.priors = self.directions[:count] * roots[:, None], noise

    @property
    def prior_information(self) -> Floats:
        return self.priors[0].T @ self.priors[0]

    @property
    def information(self) -> Floats:
        return sum(weights.T @ weights for weights, _ in self.channels) + self.prior_information


def _channels(problem: Problem, z: Floats, slopes: Floats) -> Channels:
    costs = sample_costs(problem.equations.outputs, problem.samples, *problem.expected(z), 1)
    roots = np.sqrt(costs.information.diagonal(axis1=1, axis2=2)).T
    noises = np.divide(costs.gradient.T, roots, out=np.zeros(roots.shape), where=roots > 0)
    return [(slopes[k] * roots[k, :, None], noises[k]) for k in range(2)]


def _filtered_channels(
    innovations: Innovations, z: Floats, moves: Floats, steps: Floats
) -> Channels:
    """The innovations count as normal."""
    residuals = innovations(z)[0]
    shift, stretch = np.empty((2, len(residuals), len(steps)))
    for j, (move, step) in enumerate(zip(moves.T, steps, strict=True)):
        ahead, behind = innovations(z + move), innovations(z - move)
        stretch[:, j] = np.log(ahead[1] / behind[1]) / (2 * step)
        shift[:, j] = (behind[0] - ahead[0]) / (2 * step) - residuals * stretch[:, j]
    return [(shift, -residuals), (stretch * 2**0.5, (1 - residuals**2) / 2**0.5)]
