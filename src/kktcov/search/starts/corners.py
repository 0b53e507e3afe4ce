"""Starts across the corners that an estimated time makes.

The cost has a corner or a jump wherever an event passes a sample, and each stretch between two of
them may hold an optimum whose residuals look like noise.
"""

from collections.abc import Iterator

import numpy as np

from kktcov.engines.shooting.problem import Condensed
from kktcov.search.guess.parameters import keep_inside
from kktcov.search.starts.base import Start, Turn

_STDS = 3.0
_MOST_TIMES = 4  # kinds of estimate; with more, the scattered starts are the better use of work


def make(turn: Turn[Condensed]) -> Iterator[Start]:
    """The best optimum with each time moved either way, by a gap between rows and a few stds."""
    problem, best, families = turn.problem, turn.best, turn.scene.families
    timing = problem.involving(problem.study.roles.timing) & turn.scene.free
    if best is None or not timing.any():
        return
    gaps = np.concatenate([np.diff(np.unique(one.times)) for one in problem.study.experiments])
    moves = [np.median(gaps)] if len(gaps) else []
    moves += [] if best.std is None else [_STDS * np.nan_to_num(best.std)]
    for family in np.unique(families[timing])[:_MOST_TIMES]:
        for move in (sign * (families == family) * size for size in moves for sign in (-1, 1)):
            if move.any():
                moved = best.estimates + move
                inside = keep_inside(moved, best.estimates, problem.lower, problem.upper)
                yield Start(np.where(move == 0, best.estimates, inside))
