"""Estimates drawn at random. A draw costs far less than a fit, so the best of several is taken."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.search.guess.sigmas import noise_places
from kktcov.search.starts.base import Start, Turn
from kktcov.search.starts.points import best_of


class _Width(NamedTuple):
    """A draw is off by about `factor`, or by this `share` of a range, and so often `flips` sign."""

    factor: float
    share: float
    flips: float


_WIDTHS = (_Width(3, 0.05, 0), _Width(30, 0.25, 0.1), _Width(10, 0.12, 0))
# Few draws give starts that lie apart, and many find a narrow valley. They take turns.
_DRAWS = (2, 24)
# An initial state without a guess comes from the data, and is off by no more than this factor.
_FROM_DATA = 1.5
_AS_IMPLIED = 1 / 3  # of the starts take hidden initial states from the guesses
# Bounds are a range to draw from if they are on both sides of zero and within this many sizes of
# the estimate, or else within this ratio. Such an estimate is often a logarithm or an offset.
_RANGE_IN_SIZES, _RANGE_RATIO = 100, 10


def around_guesses(turn: Turn[Any]) -> Iterator[Start]:
    yield from _screened(turn, centre_of(turn))


def beside_guesses(turn: Turn[Any]) -> Iterator[Start]:
    """For guesses that cannot be simulated, as where a state blows up within the record."""
    guesses = turn.scene.guesses
    yield Start(best_of(turn, guesses, itertools.islice(draws(turn, guesses), max(_DRAWS))))


def around_best(turn: Turn[Any]) -> Iterator[Start]:
    yield from _screened(turn, centre_of(turn) if turn.best is None else turn.best.estimates)


def _screened(turn: Turn[Any], centre: Floats) -> Iterator[Start]:
    """Once satisfied, the aim is to find a rival, which takes many quick starts that lie apart."""
    count = _DRAWS[0 if turn.satisfied else turn.number % len(_DRAWS)]
    yield Start(best_of(turn, centre, itertools.islice(draws(turn, centre), count)))


def centre_of(turn: Turn[Any]) -> Floats:
    """The guesses. The hidden initial states that they imply can be absurd, so are not always."""
    scene = turn.scene
    unguessed = isinstance(scene.problem, Collocated) and np.isnan(scene.given).any()
    if turn.rng.random() < _AS_IMPLIED or not unguessed:
        return scene.guesses
    return scene.neutral[: len(scene.given)]


def draws(turn: Turn[Any], centre: Floats) -> Iterator[Floats]:
    """Every experiment's version of an estimate moves along with the others'."""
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
        flipped = (rng.random(count) < width.flips)[scene.families] & (lower < 0) & (upper > 0)
        drawn = centre * factors**normal * np.where(flipped & ~logs, -1, 1)
        drawn = np.where(centre == 0, normal * sizes, drawn)
        drawn = np.where(ranged & ~logs, centre + width.share * span * normal, drawn)
        drawn = np.where(log_span < np.inf, centre * np.exp(width.share * log_span * normal), drawn)
        # What passes a bound falls anywhere short of it, so that draws do not pile up there.
        edge = drawn.clip(lower, upper)
        drawn = edge + (edge != drawn) * rng.random(count)[scene.families] * (centre - edge)
        yield np.where(kept, centre, drawn)
