"""Solvers that are slow to fail, and so wait until the planned starts have found nothing."""

from collections.abc import Iterator

from kktcov.newton import ipopt
from kktcov.problem import Collocated
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import mended


def make(turn: Turn[Collocated]) -> Iterator[Start]:
    if turn.best is not None or turn.solver == "ipopt":
        return
    z = mended(turn.scene, turn.scene.from_guess)
    yield Start(z, unlimited=True)
    if turn.solver == "auto" and ipopt.ipopt_available():
        yield Start(z, solver="ipopt")
