"""Fits in which the dynamics need hold only roughly at first."""

from collections.abc import Iterator

from kktcov.problem import Collocated
from kktcov.search.guess.relaxation import relax
from kktcov.search.guess.sigmas import match_sigmas, set_sigmas
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended

# A relaxed path follows some of the noise, so its sigmas are kept above this share of the scatter.
_LEAST_SIGMA = 0.1


def make(turn: Turn[Collocated]) -> Iterator[Start]:
    """Relax the estimates that match the data's slopes, and then the study's own guesses."""
    problem, scene = turn.problem, turn.scene
    for rough in (scene.from_slopes, scene.from_guess):
        z = set_sigmas(problem, mended(scene, rough), scene.noise**2)
        z = relax(problem, z, turn.work)
        yield Start(match_sigmas(problem, z, _LEAST_SIGMA * scene.noise))
