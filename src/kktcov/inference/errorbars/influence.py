"""How each sample pulls on the estimates, in coordinates where their covariance is the identity."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution, sample_costs
from kktcov.engines.costs import PriorCosts
from kktcov.inference.errorbars.innovations import Innovations

_STEP = 1e-4  # in standard deviations, or as a share of an estimate's size if that is less

# The value and the sigma each have a channel, with every sample's weights and its noise.
Channels = list[tuple[Floats, Floats]]


class Influence:
    """A sample's score is the sum over its two channels, its value and its sigma, of weight·noise.

    If the noise model is right, each channel's noise is white with unit variance, and the weights'
    Gram matrices sum to the samples' Fisher information. `directions` maps the coordinates to z.
    """

    def __init__(self, solution: Solution) -> None:
        problem, z = solution.problem, solution.z
        self.directions = directions = solution.principal_directions()
        innovations = Innovations(solution)
        self.residuals = innovations(z)[0]
        count = len(problem.names)
        sizes = np.maximum(abs(z[:count]), problem.guess_sizes)
        steps = _STEP / np.max(abs(directions[:count].T) / sizes, 1, initial=1)
        moves = directions * steps
        if innovations.filtered:
            self.channels = _filtered_channels(innovations, z, moves, steps)
        else:
            self.channels = _channels(problem, z, moves, steps)
        precisions = PriorCosts(problem.unknowns)(solution.estimates).information
        rows = directions[:count] * np.where(solution.held, 0.0, precisions)[:, None] ** 0.5
        self.prior_information: Floats = rows.T @ rows

    @property
    def information(self) -> Floats:
        return sum(weights.T @ weights for weights, _ in self.channels) + self.prior_information


def _channels(problem: Problem, z: Floats, moves: Floats, steps: Floats) -> Channels:
    costs = sample_costs(problem.equations.outputs, problem.samples, *problem.expected(z), 1)
    slopes = np.empty((2, len(problem.samples), len(steps)))
    for j, (move, step) in enumerate(zip(moves.T, steps, strict=True)):
        ahead, behind = problem.expected(z + move), problem.expected(z - move)
        slopes[..., j] = np.subtract(ahead, behind) / 2 / step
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
