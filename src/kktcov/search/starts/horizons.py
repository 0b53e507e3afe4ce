"""Fits to ever longer beginnings of the records.

Over a short time, a wrong frequency or a wrong bounce has not yet put the model out of step with
the data. Each fit is then near enough for one that is twice as long.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kktcov.errors import ConvergenceError
from kktcov.newton.local import solve
from kktcov.newton.work import Work
from kktcov.problem.condensed import Condensed, condense
from kktcov.search.guess.sigmas import noise_places, set_sigmas
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.scattered import draws

# The first fit has this many samples to an estimate, and at least this share of the rows.
_SAMPLES_PER_ESTIMATE, _SHORTEST = 2, 1 / 32
_ITERATIONS = 40


def make(turn: Turn[Condensed]) -> Iterator[Start]:
    """Begin at the guesses in the first turn, and at scattered ones in later turns."""
    problem, scene = turn.problem, turn.scene
    noise = noise_places(problem).estimates
    needed = _SAMPLES_PER_ESTIMATE * np.sum(scene.free & ~noise)
    share = max(needed / max(len(problem.samples), 1), _SHORTEST)
    if share > 1 / 2:
        return
    z = next(draws(turn, scene.guesses)) if turn.number else scene.guesses
    # A few samples can be met exactly, so the sigmas are held.
    z = set_sigmas(problem, z, scene.noise**2)
    lower, upper = np.where(noise, z, [problem.lower, problem.upper])
    work = Work(max_operations=turn.allowance)
    while share < 1:
        with contextlib.suppress(ConvergenceError):
            beginning = _beginning(problem, share).with_bounds(lower, upper)
            z = solve(beginning, z, batch=True, max_iterations=_ITERATIONS, work=work).z
        share *= 2
    turn.work.spend(work.operations)
    yield Start(z)


def _beginning(problem: Condensed, share: float) -> Condensed:
    """The problem with only this share of each experiment's rows."""
    study, samples = problem.study, problem.samples
    counts = np.ceil([share * len(e.times) for e in study.experiments]).astype(int)
    experiments = tuple(
        e.with_rows(slice(n)) for e, n in zip(study.experiments, counts, strict=True)
    )
    kept = samples.row < counts[samples.experiment]
    return condense(replace(study, experiments=experiments)).with_samples(samples.value[kept])
