"""From estimates, or from a rough path, to a point at which the model is defined."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.problem import Collocated
from kktcov.problem.condensed import Condensed
from kktcov.problem.costs import sample_costs
from kktcov.search.effort import SHOT, iteration_cost
from kktcov.search.guess.paths import simulated_guess
from kktcov.search.guess.sigmas import match_sigmas, noise_places
from kktcov.search.scene import Scene
from kktcov.search.starts.base import Turn

_SCREENING_TOLERANCE = 1e-3  # enough to rank draws
_LEAST_AMOUNT = 1e-3  # of a state's largest


def best_of(turn: Turn[Any], centre: Floats, draws: Iterable[Floats]) -> Floats:
    """The point of the draw whose simulation fits best. All lie around the `centre`."""
    problem = turn.problem
    if isinstance(problem, Condensed):
        rough = problem.adaptive(centre, _SCREENING_TOLERANCE)
        scored = (_shot(turn, rough, draw) for draw in draws)
    else:
        scored = ((problem.evaluate(z)[0], z) for z in (simulated(turn, draw) for draw in draws))
    return min(scored, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]


def _shot(turn: Turn[Condensed], rough: Condensed, draw: Floats) -> tuple[float, Floats]:
    """A draw's cost and point, with sigmas that suit its residuals, from one simulation."""
    failed = rough.evaluate(draw)[0] == np.inf
    turn.work.spend(rough.operations(draw) + SHOT)
    if failed:
        return np.inf, draw
    z, bare = match_sigmas(rough, draw, turn.scene.noise / 2), noise_places(rough).bare
    value, sigma = rough.expected(draw)
    sigma = np.where(bare >= 0, z[bare], sigma)
    costs = sample_costs(rough.equations.outputs, rough.samples, value, sigma, 0)
    return costs.cost.sum() + rough.priors(z).cost.sum(), z


def simulated(turn: Turn[Collocated], estimates: Floats) -> Floats:
    """The model run from these estimates, with sigmas that suit its residuals."""
    problem = turn.problem
    turn.work.spend(iteration_cost(problem))
    return match_sigmas(problem, simulated_guess(problem, estimates), turn.scene.noise / 2)


def mended(scene: Scene, z: Floats) -> Floats:
    """Lift the path's amounts above zero, if the model is undefined on it.

    Noise can take a smoothed amount below zero, where it has no root or logarithm.
    """
    problem: Collocated = scene.collocated
    cost, defects = problem.evaluate(z)
    if np.isfinite(cost + defects.sum()):
        return z
    paths = [z[segment.states] for segment in problem.segments]
    stacked = np.vstack(paths)
    floor = np.where(stacked.mean(axis=0) > 0, _LEAST_AMOUNT * stacked.max(axis=0), -np.inf)
    z = problem.assemble(z[: len(problem.names)], [np.maximum(path, floor) for path in paths])
    for segment in problem.segments:
        for state, index in segment.initial.items():
            z[index] = z[segment.states[0, problem.study.model.states.index(state)]]
    return match_sigmas(problem, z, scene.noise / 2)
