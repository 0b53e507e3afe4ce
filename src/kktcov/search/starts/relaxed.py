"""Fits in which the dynamics need hold only roughly at first."""

from collections.abc import Iterator

from kktcov.arrays import Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.search.guess.paths import data_guess
from kktcov.search.guess.relaxation import relax
from kktcov.search.guess.sigmas import match_sigmas, set_sigmas
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended

# Unsmoothed samples are held to as if they were so many times less noisy than they seem.
_TRUST = 5
_LEAST_SIGMA = 0.1  # of the scatter, as a relaxed path follows some of the noise


def from_slopes(turn: Turn[Collocated]) -> Iterator[Start]:
    yield relaxed(turn, turn.scene.from_slopes)


def varied(turn: Turn[Collocated]) -> Iterator[Start]:
    """From each of the other rough paths, once."""
    scene = turn.scene
    match turn.number:
        case 0:
            yield relaxed(turn, scene.neutral)
        case 1:
            yield relaxed(turn, scene.from_guess)
        case 2:
            yield relaxed(turn, scene.from_data, keep_signs=False)
        case 3:
            # Sparse samples of a fast signal look like noise, which the smoother removes.
            smooth = turn.problem.study.model.discrete
            z = data_guess(turn.problem, hidden="dynamics", smooth=smooth)
            yield relaxed(turn, z, trust=_TRUST)


def relaxed(turn: Turn[Collocated], z: Floats, keep_signs: bool = True, trust: float = 1) -> Start:
    problem, noise = turn.problem, turn.scene.noise
    z = set_sigmas(problem, mended(turn.scene, z), (noise / trust) ** 2)
    z = relax(problem, z, keep_signs, turn.work)
    return Start(match_sigmas(problem, z, _LEAST_SIGMA * noise), keep_signs)
