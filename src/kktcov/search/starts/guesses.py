"""The study's own guesses."""

from collections.abc import Iterator

from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.shooting.problem import Condensed
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended, simulated


def shot(turn: Turn[Condensed]) -> Iterator[Start]:
    yield Start(
        turn.scene.guesses, patient=turn.best is None and turn.problem is turn.scene.problem
    )


def along_paths(turn: Turn[Collocated]) -> Iterator[Start]:
    """On the data's path, which suits an unstable model, and then on the model's own."""
    yield Start(mended(turn.scene, turn.scene.from_guess))
    yield Start(simulated(turn, turn.scene.guesses))
