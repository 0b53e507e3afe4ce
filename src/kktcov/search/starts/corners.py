"""Starts across the corners that an estimated time makes.

The cost has a corner or a jump wherever an event passes a sample, and each stretch between two of
them may hold an optimum whose residuals look like noise.
"""

from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Bools
from kktcov.problem.condensed import Condensed
from kktcov.problem.stages import steps_in, switching_functions
from kktcov.search.guess.parameters import keep_inside
from kktcov.search.starts.base import Start, Turn
from kktcov.study.records import TIME

_STDS = 3.0
# Only so many families of times are moved. For more, scattered starts are the better use of work.
_MOST_TIMES = 4


def make(turn: Turn[Condensed]) -> Iterator[Start]:
    """Move each time of the best optimum either way, by a gap between rows and by a few stds."""
    problem, best, families = turn.problem, turn.best, turn.scene.families
    timing = _times(problem) & turn.scene.free
    if best is None or not timing.any():
        return
    gaps = np.concatenate([np.diff(np.unique(e.times)) for e in problem.study.experiments])
    moves = [np.median(gaps)] if len(gaps) else []
    moves += [] if best.std is None else [_STDS * np.nan_to_num(best.std)]
    for family in np.unique(families[timing])[:_MOST_TIMES]:
        for move in (sign * (families == family) * size for size in moves for sign in (-1, 1)):
            if move.any():
                moved = best.estimates + move
                inside = keep_inside(moved, best.estimates, problem.lower, problem.upper)
                yield Start(np.where(move == 0, best.estimates, inside))


def _times(problem: Condensed) -> Bools:
    """Which estimates set a lag, or the time of an event or a switch."""
    model = problem.study.model
    times = [route.lag for route in model.routes.values()]
    times += [delay.lag for delay in model.delays.values()]
    for experiment in problem.study.experiments:
        times += [event.at for event in experiment.events if event.at is not None]
    steps = (step for rate in model.dynamics.values() for step in steps_in(rate))
    times += [g for step in steps for g in switching_functions(step) if TIME in g.free_symbols]
    return problem.involving(times)
