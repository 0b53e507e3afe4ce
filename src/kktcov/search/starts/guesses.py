"""The study's own guesses."""

from collections.abc import Iterator

from kktcov.problem import Collocated
from kktcov.problem.condensed import Condensed
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended, simulated


def shot(turn: Turn[Condensed]) -> Iterator[Start]:
    """Shoot from the guesses, with no limit on the work if that is the search's first start."""
    is_first = turn.best is None and turn.problem is turn.scene.problem
    yield Start(turn.scene.guesses, unlimited=is_first)


def along_paths(turn: Turn[Collocated]) -> Iterator[Start]:
    """Start on the data's path, which suits an unstable model, and then on the model's own."""
    yield Start(mended(turn.scene, turn.scene.from_guess))
    yield Start(simulated(turn, turn.scene.guesses))
