"""Estimates drawn at random around a centre."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.starts.base import Starts
from kktcov.engines.starts.sigmas import noise_places


class _Width(NamedTuple):
    """A draw is off by about this `factor`, or by this `share` of the range between its bounds."""

    factor: float
    share: float


_WIDTHS = (_Width(3, 0.05), _Width(30, 0.25), _Width(10, 0.12))
# An initial state without a guess comes from the data, and is off by no more than this factor.
_FROM_DATA = 1.5
# Bounds are a range to draw from if they are on both sides of zero and within this many sizes of
# the estimate, or else within this ratio. Such an estimate is often a logarithm or an offset.
_RANGE_IN_SIZES, _RANGE_RATIO = 100, 10


def draw_estimates(
    starts: Starts[Any], centre: Floats, turn: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Draw without end, as widely as is due in this turn.

    All experiments' versions of an estimate move together.
    """
    problem, width = starts.problem, _WIDTHS[turn % len(_WIDTHS)]
    lower, upper, families = problem.lower, problem.upper, problem.estimates.families
    logs = np.array([unknown.log for unknown in problem.unknowns], dtype=bool)
    span, nearer = upper - lower, np.minimum(abs(lower), abs(upper))
    ranged = np.where(
        (lower < 0) & (upper >= 0),
        span < _RANGE_IN_SIZES * np.maximum(abs(centre), 1),
        span < _RANGE_RATIO * nearer,
    )
    log_span = np.where(logs & (lower > 0), np.log(upper / lower), np.inf)
    factors = np.where(np.isnan(problem.guesses), _FROM_DATA, width.factor)
    sizes = np.where(abs(starts.typical) > 0, abs(starts.typical), 1)
    # A sigma is matched to each draw's residuals instead.
    kept, count = ~starts.free | noise_places(problem).estimates, families.max(initial=0) + 1
    while True:
        normal = rng.standard_normal(count)[families]
        drawn = np.where(centre == 0, normal * sizes, centre * factors**normal)
        drawn = np.where(ranged & ~logs, centre + width.share * span * normal, drawn)
        drawn = np.where(log_span < np.inf, centre * np.exp(width.share * log_span * normal), drawn)
        # What passes a bound falls anywhere short of it, so that draws do not pile up there.
        edge = drawn.clip(lower, upper)
        drawn = edge + (edge != drawn) * rng.random(count)[families] * (centre - edge)
        yield np.where(kept, centre, drawn)
