"""The smoothed data's path, with parameters that match its slopes."""

import itertools
from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Floats
from kktcov.problem import Collocated
from kktcov.search.effort import SLOPE_MATCH, iteration_cost
from kktcov.search.guess.relaxation import state_scales
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended
from kktcov.search.starts.scattered import draws

_DRAWS = 8


def make(turn: Turn[Collocated]) -> Iterator[Start]:
    """Match the slopes with parameters of the guesses' signs, and then with any signs."""
    scene = turn.scene
    yield Start(mended(scene, scene.from_slopes))
    if scene.from_slopes is not scene.from_data:
        yield Start(mended(scene, scene.from_data))


def scattered(turn: Turn[Collocated]) -> Iterator[Start]:
    """Match the slopes from each of several draws, and start from the closest match.

    A parameter that enters nonlinearly, such as the frequency of a forcing, is then screened with
    the others already at their best values.
    """
    scene, problem = turn.scene, turn.problem
    drawn = itertools.islice(draws(turn, scene.guesses), _DRAWS)
    turn.work.spend(_DRAWS * SLOPE_MATCH * iteration_cost(problem))
    z = min(map(scene.keeping_signs, drawn), key=lambda z: _mismatch(problem, z))
    yield Start(mended(scene, z))


def _mismatch(problem: Collocated, z: Floats) -> float:
    """How far a path that follows the data is from obeying the dynamics."""
    ranges = state_scales(problem, z)[problem.segments[0].states[0]]
    defects = problem.evaluate(z)[1].reshape(-1, len(ranges)) / ranges
    return float(np.nan_to_num(np.sum(defects**2), nan=np.inf))
