"""The noise's Gaussian approximation at held estimates, tabulated along each uncertain scale."""

import contextlib
from dataclasses import dataclass
from typing import cast

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.posterior import functions
from kktcov.engines.collocation.posterior.coordinates import (
    SHIFT,
    WIDENING,
    Tables,
    WhitenedCoordinates,
)
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.local import solve
from kktcov.engines.posterior.bounds import bend
from kktcov.engines.posterior.reference import SLICE_ITERATIONS, Slice
from kktcov.errors import ConvergenceError

# A table repays its time where the scale's variance in y, times the information that the data
# hold on the noise, exceeds this.
_FUNNEL = 0.25
_MOST_NUMBERS = 30_000_000
# The knots are in standard deviations of y. A scale's tail may run to its lower bound, so the first
# lies further out by `_TAIL` in y, the log of the distance from there.
_KNOTS, _CENTRE, _TAIL = np.arange(-5.0, 5.0), 5, 5.0


@dataclass(frozen=True)
class PathSlice(Slice):
    riccati: Riccati


def hold_path(problem: Collocated, start: Floats, held: Bools | bool = True) -> PathSlice | None:
    """Optimise all but the `held` estimates, and integrate the noise out by Laplace's method.

    `problem` is in the noise's density, without the divergence term.
    """
    with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
        fixed = problem.holding(held, start)
        solution = solve(fixed, start, "newton", max_iterations=SLICE_ITERATIONS)
        found = cast(CollocatedSolution, solution)
        riccati = found.riccati or Riccati(problem)
        if found.riccati or riccati.factorise(found.z, found.multipliers):
            cost = found.cost + riccati.noise_log_determinants().sum() / 2
            return PathSlice(found.z, cost, riccati.arrow, riccati)
    return None


def tabulate(problem: Collocated, coordinates: WhitenedCoordinates, stds: Floats) -> Tables:
    """Make a table for each uncertain scale. `stds` are those of y, and space the knots."""
    places = np.full(len(problem.names), -1)
    places[coordinates.box.free] = np.arange(len(stds))
    information = np.log((1 + coordinates.centring) / (1 - coordinates.centring)).sum()
    uncertain = problem.scales & (places >= 0)
    uncertain[coordinates.box.free] &= stds**2 * information > _FUNNEL
    parameters = np.array([list(s.parameters.values()) for s in problem.segments], dtype=np.int64)
    chosen = uncertain[parameters].any(axis=0) & (places[parameters] >= 0).all(axis=0)

    count, n_noise, n_given = coordinates.noise_gains.shape
    shape = len(_KNOTS), count, n_noise, n_given + 2
    scales = places[parameters[:, chosen]][:, : _MOST_NUMBERS // max(1, int(np.prod(shape)))]
    entries = np.zeros((scales.shape[1], *shape))
    entries[..., WIDENING] = 1.0
    knots = np.empty((*scales.shape, len(_KNOTS)))
    for at, place in np.ndenumerate(scales):
        knots[at] = _knots(stds[place], *coordinates.box.nearness[place])
    for j, table in enumerate(entries):
        own = coordinates.box.free[scales[:, j]]
        for side, end in ((-1, -1), (1, len(_KNOTS))):
            z = coordinates.reference
            for knot in range(_CENTRE + side, end, side):
                start = z.copy()
                start[own] = coordinates.reference[own] + knots[:, j, knot]
                found = hold_path(problem, start)
                if found:
                    z, table[knot] = found.z, _entries(problem, coordinates, found)
                else:
                    table[knot] = table[knot - side]
    return Tables(np.ascontiguousarray(scales), knots, entries)


def diffusions(problem: Collocated, z: Floats) -> Floats:
    """Return a row for each interval, with the diffusion of each noisy state."""
    equations, intervals = problem.equations, problem.intervals
    function = functions.diffusion(intervals.element, equations.diffusion, equations.parameters)
    values = function(np.hstack([z[intervals.index], intervals.data]))
    return values[:, :: 1 + len(equations.parameters)]


def _knots(std: float, below: float, above: float) -> list[float]:
    positions = std * _KNOTS
    positions[0] -= _TAIL if below else 0.0
    return [bend(y, below, above)[0] for y in positions]


def _entries(problem: Collocated, coordinates: WhitenedCoordinates, found: PathSlice) -> Floats:
    """What turns the reference's law for each noise variable into that of this slice."""
    count, n_noise, n_given = coordinates.noise_gains.shape
    index, reference = problem.intervals.index[:, :n_given], coordinates.reference
    noise, centre = found.z[index[:, -n_noise:]], reference[index[:, -n_noise:]]
    w, r = coordinates.centring, np.ones((count, n_noise))
    if len(coordinates.diffusion):
        intervals = [len(segment.noise) for segment in problem.segments]
        r = diffusions(problem, found.z) / np.repeat(coordinates.diffusion, intervals, axis=0)
    s, factor = (1 - w + w * r * r) ** -0.5, found.riccati.factor
    gains = factor.noise_gains[:, :, 1:] / s[..., None]
    explained = np.einsum("kij,kj->ki", gains, (found.z - reference)[index])

    entries = np.empty((count, n_noise, n_given + 2))
    entries[..., :n_given] = gains - coordinates.noise_gains
    entries[..., SHIFT] = noise / s - explained - centre * (1 + w * (r - 1))
    entries[..., WIDENING] = factor.pivots**-0.5 / (s * coordinates.spread)
    return entries
