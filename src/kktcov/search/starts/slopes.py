"""The smoothed data's path, with parameters that match its slopes."""

import itertools
from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.search.effort import DATA_PATH
from kktcov.search.guess.paths import data_guess
from kktcov.search.guess.relaxation import state_scales
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended
from kktcov.search.starts.relaxed import relaxed
from kktcov.search.starts.scattered import centre_of, draws

_DRAWS = 8
_SAME_ESTIMATES = 0.01  # relatively


def make(turn: Turn[Collocated]) -> Iterator[Start]:
    """With the guesses' signs, and then with any."""
    scene = turn.scene
    yield Start(mended(scene, scene.from_slopes))
    if scene.from_slopes is not scene.from_data:
        yield Start(mended(scene, scene.from_data))


def scattered(turn: Turn[Collocated]) -> Iterator[Start]:
    """Matched from the best of several draws. Every other one is then relaxed."""
    scene, problem, count = turn.scene, turn.problem, len(turn.problem.names)
    drawn = list(itertools.islice(draws(turn, centre_of(turn)), _DRAWS))
    turn.work.spend(_DRAWS * DATA_PATH.on(problem))
    z = min(map(scene.keeping_signs, drawn), key=lambda z: _strain(problem, z))
    if np.allclose(z[:count], scene.from_slopes[:count], rtol=_SAME_ESTIMATES, atol=0):
        # Where the rates are linear in the parameters, all draws lead to the same ones.
        z = data_guess(problem, drawn[0], hidden="dynamics", fit_parameters=False)
    yield relaxed(turn, z) if turn.number % 2 else Start(mended(scene, z))


def _strain(problem: Collocated, z: Floats) -> float:
    """How badly a path that follows the data breaks the dynamics."""
    ranges = state_scales(problem, z)[problem.segments[0].states[0]]
    defects = problem.evaluate(z)[1].reshape(-1, len(ranges)) / ranges
    return float(np.nan_to_num(np.sum(defects**2), nan=np.inf))
