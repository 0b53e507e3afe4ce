"""Starts and the mesh for a population of ODEs."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.laplace.mode import Mode
from kktcov.engines.shooting.laplace import EffectLaplace
from kktcov.engines.shooting.problem import Condensed
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.search.driver import Search
from kktcov.search.options import SearchOptions
from kktcov.search.scene import Scene
from kktcov.search.watch import Watch

# Further starts move each parameter by about this factor. So many are tried unless more are asked.
_SCATTER, _STARTS = 2.0, 7
_QUICK = 2  # starts of the first pooled fit


def population_starts(
    laplace: EffectLaplace, options: SearchOptions, watch: Watch
) -> Iterator[Mode]:
    """Raises the first failure if no start has a mode."""
    problem, count = laplace.problem, laplace.count
    most = _STARTS + (options.starts or 0)
    failures: list[ConvergenceError | CovarianceError] = []
    for start in itertools.islice(_guesses(problem, options, watch), most):
        start = start.clip(problem.lower, problem.upper)
        try:
            mode = laplace.at(start[:count], start)
        except (ConvergenceError, CovarianceError) as error:
            failures.append(error)
        else:
            yield mode
    if len(failures) == most:
        raise failures[0]


def _guesses(problem: Condensed, options: SearchOptions, watch: Watch) -> Iterator[Floats]:
    """A quick fit of all subjects as one, the guesses, a thorough such fit, and scattered ones."""
    guesses, rng = problem.first_guess(), np.random.default_rng(options.seed)
    held = problem.involving(one.value for one in problem.study.model.random.values())
    pooled = Scene(problem.with_bounds(*np.where(held, guesses, [problem.lower, problem.upper])))

    def pooled_fit(starts: int | None) -> list[Floats]:
        # Its log-likelihood is not the population's, so it does not show its own progress.
        search = Search(pooled, "newton", replace(options, starts=starts), watch.without_status())
        best = search.run().best
        return [best.estimates] if best else []

    yield from pooled_fit(_QUICK) if options.starts != 1 else []
    yield guesses
    yield from (thorough := pooled_fit(None))
    while True:
        yield [*thorough, guesses][0] * _SCATTER ** rng.standard_normal(len(guesses))
