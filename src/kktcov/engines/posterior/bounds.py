"""A point strictly inside the bounds, for the sampler to centre on."""

from collections.abc import Callable

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.problem import Problem

# Each search evaluates the whole study several times. For the rest, the first guess serves.
_MOST_SEARCHED = 50


def off_bounds(
    problem: Problem, z: Floats, steepness: Floats, cost: Callable[[Floats], float]
) -> Floats:
    """Move each estimate inwards from its bound, to about where the density has fallen by e^-½.

    `steepness` is a first guess of each one's reciprocal distance.
    """
    lower, upper, estimates = problem.lower, problem.upper, z[: len(problem.names)]
    on_bound = np.flatnonzero((lower < upper) & ((estimates <= lower) | (estimates >= upper)))
    for count, index in enumerate(on_bound.tolist()):
        z = _off_bound(
            problem, z, index, steepness[index], cost if count < _MOST_SEARCHED else None
        )
    return z


def _off_bound(
    problem: Problem,
    z: Floats,
    index: int,
    steepness: float,
    cost: Callable[[Floats], float] | None,
) -> Floats:
    lower, upper = problem.lower[index], problem.upper[index]
    bound, sign = (lower, 1) if z[index] <= lower else (upper, -1)
    room = (upper - lower) / 2

    def moved(distance: float) -> Floats:
        start = z.copy()
        start[index] = bound + sign * distance
        return start

    # A diffusion of zero has neither slope nor curvature, so the steepness is only a first guess.
    guess = abs((problem.unknowns[index].guess or 0) - bound) or 1.0
    distance = min(1 / steepness if steepness > 0 else np.inf, guess, room)
    distance = max(distance, 1e3 * np.spacing(abs(bound)))
    if cost is None or not np.isfinite(limit := cost(z) + 0.5):
        return moved(min(distance, room))
    near = cost(moved(distance)) < limit
    for _ in range(30):
        further = distance * 3 if near else distance / 3
        if further > room or moved(further)[index] == bound:
            break
        if (cost(moved(further)) < limit) != near:
            break
        distance = further
    return moved(min(distance, room))
