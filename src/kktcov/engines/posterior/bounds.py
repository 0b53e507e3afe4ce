"""How the sampler keeps within the bounds: a centre strictly inside, and bent coordinates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import bare_kernel
from kktcov.engines.problem import Problem

# Each search evaluates the whole study several times. For the rest, the first guess serves.
_MOST_SEARCHED = 50


class Box(NamedTuple):
    """The estimates that are sampled. Each is its centre plus y, bent to stay within its bounds."""

    free: Ints
    nearness: Floats  # 1 / the centre's distance from each bound
    in_log: Bools  # whether the cost is a density in the estimate's logarithm

    @classmethod
    def around(cls, problem: Problem, centre: Floats) -> "Box":
        free = np.flatnonzero(problem.lower < problem.upper)
        room = [centre[free] - problem.lower[free], problem.upper[free] - centre[free]]
        in_log = np.array([problem.unknowns[index].density_in_log for index in free], dtype=bool)
        return cls(free, 1 / np.column_stack(room), in_log)

    @property
    def bounded(self) -> Bools:
        return np.any(self.nearness, axis=1)

    @property
    def stretch(self) -> Floats:
        """The slope of each estimate in its y, at the centre."""
        return 1 / np.where(self.bounded, self.nearness.sum(axis=1), 1)


@bare_kernel
def bend(y: float, below: float, above: float) -> tuple[float, float, float]:
    """An estimate's distance from its centre, the slope of that in y, and of the slope's log.

    With one bound y is the log of the distance from it, and with two the log of the odds.
    """
    if below + above == 0.0:
        return y, 1.0, 0.0
    growth = math.exp(y)
    scale = 1.0 / (below + growth * above)
    stretch = growth * scale * (below + above) * scale
    return math.expm1(y) * scale, stretch, 1.0 - 2.0 * growth * above * scale


@bare_kernel
def place_estimates(box: Box, centre: Floats, position: Floats, z: Floats) -> None:
    for i, index in enumerate(box.free):
        z[index] = centre[index] + bend(position[i], box.nearness[i, 0], box.nearness[i, 1])[0]


@bare_kernel
def change_variables(
    box: Box, position: Floats, z: Floats, slopes: Floats, gradient: Floats
) -> float:
    """Add to `gradient` what the cost's `slopes` in the estimates and the Jacobian give in y.

    Returns the Jacobian's share of the potential.
    """
    total = 0.0
    for i, index in enumerate(box.free):
        _, stretch, log_stretch_slope = bend(position[i], box.nearness[i, 0], box.nearness[i, 1])
        total -= math.log(stretch / z[index] if box.in_log[i] else stretch)
        slope = slopes[index] + (1.0 / z[index] if box.in_log[i] else 0.0)
        gradient[i] += stretch * slope - log_stretch_slope
    return total


def off_bounds(
    problem: Problem, z: Floats, steepness: Floats, cost: Callable[[Floats], float]
) -> Floats:
    """Move each estimate inwards from its bound, to about where the density has fallen by e^-½.

    `steepness` is a first guess of each one's reciprocal distance.
    """
    lower, upper, estimates = problem.lower, problem.upper, z[: len(problem.names)]
    on_bound = np.flatnonzero((lower < upper) & ((estimates <= lower) | (estimates >= upper)))
    for count, index in enumerate(on_bound.tolist()):
        searched = cost if count < _MOST_SEARCHED else None
        z = _off_bound(problem, z, index, steepness[index], searched)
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
