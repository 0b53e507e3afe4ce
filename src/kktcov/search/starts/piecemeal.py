"""A start pieced together from fits of the experiments one at a time.

Scattered guesses seldom get every experiment's own estimates right at once.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kktcov.arrays import Ints
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.estimates import ABSENT
from kktcov.search.quality import Quality
from kktcov.search.starts.base import Start, Turn

# Where so many more experiments fit no better alone than do, the model is at fault.
_DISAPPOINTMENTS = 2
# The operations for one experiment's search, and for all of them together.
_EACH, _ALL = 2e9, 1e10


def make(turn: Turn[Collocated]) -> Iterator[Start]:
    """The best fit so far, with a good fit of its own for each experiment that it fits poorly."""
    problem, best = turn.problem, turn.best
    if len(problem.segments) == 1:
        return
    z, qualities = turn.scene.from_data.copy(), np.full(len(problem.segments), Quality.SIGNAL)
    if best is not None and best.collocated:
        z, qualities = best.z.copy(), best.qualities
    credit, spent, proposals = _DISAPPOINTMENTS, 0.0, defaultdict(list)
    for e in np.argsort(qualities, kind="stable")[::-1]:
        if qualities[e] == Quality.NOISE or credit == 0 or spent > _ALL:
            break
        alone, places = _alone(problem, e)
        found, operations = turn.search_alone(alone, _EACH)
        spent += operations
        if found is None or found.quality > Quality.UNCLEAR:
            credit -= 1
            continue
        credit += 1
        first, path = problem.segments[e].states[0, 0], found.z[len(places) :]
        z[first : first + len(path)] = path
        for place, value in zip(places, found.estimates, strict=True):
            proposals[place].append(value)
    turn.work.spend(spent)
    if proposals:
        z[list(proposals)] = list(map(np.median, proposals.values()))
        yield Start(z)


def _alone(problem: Collocated, experiment: int) -> tuple[Collocated, Ints]:
    """One experiment's problem, and where its estimates are among those of all."""
    study = replace(problem.study, experiments=(problem.study.experiments[experiment],))
    meshes = [problem.segments[experiment].mesh]
    alone = Collocation.of(study, problem.scheme, meshes, divergence=problem.divergence)
    places = problem.estimates.columns[experiment]
    places = places[places != ABSENT]
    own = slice(*np.searchsorted(problem.samples.experiment, [experiment, experiment + 1]))
    alone = alone.with_samples(problem.samples.value[own], problem.samples.side[own])
    return alone.with_bounds(problem.lower[places], problem.upper[places]), places
