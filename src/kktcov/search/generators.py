"""The generators of the joint estimator's starts. A new one is a function and a row below."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Work
from kktcov.engines.estimates import keep_inside
from kktcov.engines.starts.base import Start, Starts
from kktcov.search.driver import Generator
from kktcov.search.optima import JointOptimum
from kktcov.search.scatter import draw_estimates

# Few draws give starts that lie apart, and many find a narrow valley. They take turns.
_DRAWS, _MATCHED_DRAWS = (2, 24), 8
# An estimated time is moved by so many standard deviations. Only so many families of times are
# moved, since for more, scattered starts are the better use of work.
_STDS, _MOST_TIMES = 3.0, 4


@dataclass(frozen=True)
class Request:
    """What a generator is given each time that it is asked for a start.

    `number` counts its earlier turns, and `rng` is this turn's own. The generator adds what it
    costs to `work`, and keeps any fits of its own within the `allowance` of operations. The start
    `is_main` if the search has nothing that is as good as the guesses themselves.
    """

    starts: Starts[Any]
    number: int
    rng: np.random.Generator
    best: JointOptimum | None
    is_main: bool
    work: Work
    allowance: float

    def draws(self, centre: Floats, count: int) -> Iterator[Floats]:
        return itertools.islice(draw_estimates(self.starts, centre, self.number, self.rng), count)


def _slopes(request: Request) -> Iterator[Start]:
    return request.starts.from_slopes()


def _guesses(request: Request) -> Iterator[Start]:
    return request.starts.from_guesses(request.work, request.is_main)


def _relaxed(request: Request) -> Iterator[Start]:
    return request.starts.from_relaxation(request.work)


def _slower_solvers(request: Request) -> Iterator[Start]:
    return iter(()) if request.best else request.starts.by_slower_solvers()


def _across_corners(request: Request) -> Iterator[Start]:
    """Move each estimated time either way, by a gap between rows and by a few stds.

    The cost has a corner or a jump wherever an event passes a sample, and each stretch between two
    of them may hold an optimum whose residuals look like noise.
    """
    starts, problem, best = request.starts, request.starts.problem, request.best
    timing = problem.involving(problem.study.roles.timing) & starts.free
    if best is None or not timing.any():
        return
    gaps = np.concatenate([np.diff(np.unique(e.times)) for e in problem.study.experiments])
    sizes = [np.median(gaps)] if len(gaps) else []
    sizes += [] if best.std is None else [_STDS * np.nan_to_num(best.std)]
    families, centre = problem.estimates.families, best.estimates
    for family in np.unique(families[timing])[:_MOST_TIMES]:
        for move in (sign * (families == family) * size for size in sizes for sign in (-1, 1)):
            if move.any():
                inside = keep_inside(centre + move, centre, problem.lower, problem.upper)
                yield Start(starts.simulated(np.where(move == 0, centre, inside), request.work))


def _around_guesses(request: Request) -> Iterator[Start]:
    yield _screened(request, request.starts.guesses)


def _around_best(request: Request) -> Iterator[Start]:
    yield _screened(request, request.best.estimates if request.best else request.starts.guesses)


def _beside_guesses(request: Request) -> Iterator[Start]:
    """Step aside from guesses that cannot be simulated, as where a state blows up."""
    yield _screened(request, request.starts.guesses, max(_DRAWS))


def _matched_draws(request: Request) -> Iterator[Start]:
    draws = request.draws(request.starts.guesses, _MATCHED_DRAWS)
    return request.starts.from_matched_draws(draws, request.work)


def _horizons(request: Request) -> Iterator[Start]:
    """Begin at the guesses in the first turn, and at scattered ones in later turns."""
    guesses = request.starts.guesses
    estimates = next(request.draws(guesses, 1)) if request.number else guesses
    return request.starts.from_horizons(estimates, request.work, request.allowance)


def _screened(request: Request, centre: Floats, count: int = 0) -> Start:
    """A draw costs far less than a fit, so the best of several is taken.

    After a good fit the aim is to find a rival, which takes quick starts that lie apart.
    """
    is_good = request.best is not None and request.best.plausible
    count = count or _DRAWS[0 if is_good else request.number % len(_DRAWS)]
    return Start(request.starts.closest(centre, request.draws(centre, count), request.work))


def _by_fallback(generator: Generator) -> Generator:
    return replace(generator, origin=f"{generator.origin} by the second engine", fallback=True)


_GUESSES = Generator("your guesses", _guesses)
_SLOWER = Generator("slower solvers", _slower_solvers, rescue=True)
_SCATTERED = Generator("scattered guesses", _around_guesses, repeats=True)
_HORIZONS = Generator("growing horizons", _horizons, repeats=True, rescue=True)
_AROUND_BEST = Generator("around the best optimum", _around_best, repeats=True)
GUESSES_BY_FALLBACK = _by_fallback(_GUESSES)
_BESIDE = Generator("beside your guesses", _beside_guesses)

GENERATORS = (
    Generator("the smoothed data's slopes", _slopes),
    _GUESSES,
    Generator("the dynamics relaxed", _relaxed, rescue=True),
    GUESSES_BY_FALLBACK,
    Generator("across corners", _across_corners, polishes=True),
    _SLOWER,
    _SCATTERED,
    Generator("scattered guesses fitted to slopes", _matched_draws, repeats=True, rescue=True),
    _HORIZONS,
    _AROUND_BEST,
    *map(_by_fallback, (_SCATTERED, _HORIZONS, _AROUND_BEST)),
)
LOCAL = (_GUESSES, GUESSES_BY_FALLBACK, _SLOWER, _by_fallback(_BESIDE), _BESIDE)
