"""Estimates drawn at random. A draw costs far less than a fit, so the best of several is taken."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.search.guess.sigmas import noise_places
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import best_of


class _Width(NamedTuple):
    """A draw is off by about this `factor`, or by this `share` of the range between its bounds."""

    factor: float
    share: float


_WIDTHS = (_Width(3, 0.05), _Width(30, 0.25), _Width(10, 0.12))
# Few draws give starts that lie apart, and many find a narrow valley. They take turns.
_DRAWS = (2, 24)
# An initial state without a guess comes from the data, and is off by no more than this factor.
_FROM_DATA = 1.5
# Bounds are a range to draw from if they are on both sides of zero and within this many sizes of
# the estimate, or else within this ratio. Such an estimate is often a logarithm or an offset.
_RANGE_IN_SIZES, _RANGE_RATIO = 100, 10


def around_guesses(turn: Turn[Any]) -> Iterator[Start]:
    yield from _screened(turn, turn.scene.guesses)


def beside_guesses(turn: Turn[Any]) -> Iterator[Start]:
    """Step aside from guesses that cannot be simulated, as where a state blows up."""
    guesses = turn.scene.guesses
    yield Start(best_of(turn, guesses, itertools.islice(draws(turn, guesses), max(_DRAWS))))


def around_best(turn: Turn[Any]) -> Iterator[Start]:
    yield from _screened(turn, turn.scene.guesses if turn.best is None else turn.best.estimates)


def _screened(turn: Turn[Any], centre: Floats) -> Iterator[Start]:
    """After a good fit the aim is to find a rival, which takes quick starts that lie apart."""
    count = _DRAWS[0 if turn.has_good_fit else turn.number % len(_DRAWS)]
    yield Start(best_of(turn, centre, itertools.islice(draws(turn, centre), count)))


def draws(turn: Turn[Any], centre: Floats) -> Iterator[Floats]:
    """Draw estimates without end. All experiments' versions of an estimate move together."""
    scene, rng, width = turn.scene, turn.rng, _WIDTHS[turn.number % len(_WIDTHS)]
    lower, upper, count = turn.problem.lower, turn.problem.upper, scene.families.max(initial=0) + 1
    logs = np.array([unknown.log for unknown in turn.problem.unknowns], dtype=bool)
    span, nearer = upper - lower, np.minimum(abs(lower), abs(upper))
    ranged = np.where(
        (lower < 0) & (upper >= 0),
        span < _RANGE_IN_SIZES * np.maximum(abs(centre), 1),
        span < _RANGE_RATIO * nearer,
    )
    log_span = np.where(logs & (lower > 0), np.log(upper / lower), np.inf)
    factors = np.where(np.isnan(scene.given), _FROM_DATA, width.factor)
    sizes = abs(scene.typical)
    sizes = np.where(sizes > 0, sizes, 1)
    # A sigma is matched to each draw's residuals instead.
    kept = ~scene.free | noise_places(turn.problem).estimates
    while True:
        normal = rng.standard_normal(count)[scene.families]
        drawn = np.where(centre == 0, normal * sizes, centre * factors**normal)
        drawn = np.where(ranged & ~logs, centre + width.share * span * normal, drawn)
        drawn = np.where(log_span < np.inf, centre * np.exp(width.share * log_span * normal), drawn)
        # What passes a bound falls anywhere short of it, so that draws do not pile up there.
        edge = drawn.clip(lower, upper)
        drawn = edge + (edge != drawn) * rng.random(count)[scene.families] * (centre - edge)
        yield np.where(kept, centre, drawn)
