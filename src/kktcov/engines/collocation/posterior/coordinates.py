"""Coordinates in which the posterior is nearly a unit Gaussian.

A position is one y per free estimate, then one u per noise variable. An estimate is its centre plus
y, bent so as to stay within its bounds. A noise variable is

    η = s (η° + K d + u / √pivot),

where ° marks the reference path, d is how far the node, the parameters and the interval's earlier
noise lie from it, and K and the pivot are the Riccati factor's. So the map from u to η is
triangular, its Jacobian is known, and its feedback keeps even a chaotic path beside the data.

An uncertain diffusion or sigma would make a funnel of this, and two things widen it:

- s = (1 - w + w r²)^(-1/2), with r = g / g°, holds η fixed as a diffusion g moves where the prior
  determines it (w = 0), and g η where the data do (w = 1).
- η°, K and the pivot are tabulated along each such scale, and interpolated linearly in the
  scale itself, to which the path's width is proportional as a sigma goes to zero.

None of these choices changes the posterior, only how quickly it is explored.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import inline
from kktcov.engines.posterior.bounds import Box, bend

# In a table's entry, the change in K is followed by the change in η° and the factor on u.
SHIFT, WIDENING = -2, -1
# These are the columns of `locate`'s result.
CELL, FRACTION, RATE = range(3)


class Tables(NamedTuple):
    scales: Ints  # (experiments, scales): their places in a position
    knots: Floats  # (experiments, scales, knots): rising distances from the centre
    entries: Floats  # (scales, knots, intervals, noisy states, columns)


class WhitenedCoordinates(NamedTuple):
    """What defines the map from a position to z. The last five have an entry per interval."""

    reference: Floats  # z°
    box: Box
    diffusion: Floats  # g°, per experiment and noisy state; no rows if none is estimated
    tables: Tables
    noise_gains: Floats  # K
    spread: Floats  # 1 / √pivot
    centring: Floats  # w
    state_gains: Floats  # d to a first guess of the stages and the last node
    tolerance: Floats  # per state, on the last correction of that guess


@inline
def locate(coordinates: WhitenedCoordinates, e: int, position: Floats, places: Floats) -> None:
    """Write where each of an experiment's scales lies in its table, and how fast y moves it.

    A table is level beyond its ends.
    """
    knots, nearness = coordinates.tables.knots, coordinates.box.nearness
    for j in range(len(places)):
        i, cell = coordinates.tables.scales[e, j], 0
        change, stretch, _ = bend(position[i], nearness[i, 0], nearness[i, 1])
        while cell < knots.shape[2] - 2 and change > knots[e, j, cell + 1]:
            cell += 1
        width = knots[e, j, cell + 1] - knots[e, j, cell]
        fraction = (change - knots[e, j, cell]) / width
        places[j, CELL], places[j, FRACTION] = cell, min(max(fraction, 0.0), 1.0)
        places[j, RATE] = stretch / width if 0.0 <= fraction <= 1.0 else 0.0


@inline
def look_up(
    entries: Floats, places: Floats, j: int, k: int | np.uint64, i: int, column: int
) -> tuple[float, float]:
    """A column of scale j's table for noise i of interval k, and its change over the cell."""
    cell = np.uint64(places[j, CELL])
    low = entries[j, cell, k, i, column]
    change = entries[j, cell + np.uint64(1), k, i, column] - low
    return low + places[j, FRACTION] * change, change


@inline
def adjusted_noise(
    coordinates: WhitenedCoordinates,
    places: Floats,
    k: int,
    i: int,
    offset: Floats,
    n_before: int,
    u: float,
) -> float:
    """What the tables add to η / s. `offset` is d, of which `n_before` entries count."""
    entries, shift, widening = coordinates.tables.entries, 0.0, 1.0
    for j in range(len(places)):
        widening *= look_up(entries, places, j, k, i, WIDENING)[0]
        shift += look_up(entries, places, j, k, i, SHIFT)[0]
        for column in range(n_before):
            shift += look_up(entries, places, j, k, i, column)[0] * offset[column]
    return shift + (widening - 1.0) * coordinates.spread[k, i] * u


@inline
def adjoint_of_tables(
    coordinates: WhitenedCoordinates,
    places: Floats,
    k: int | np.uint64,
    i: int,
    offset: Floats,
    n_before: int,
    u: float,
    adjoint: float,
    slope: Floats,
    scale_slope: Floats,
) -> float:
    """The adjoint of `adjusted_noise` with its Jacobian's cost, given the slope in η / s.

    Adds to the slopes in d and in each FRACTION, and returns the factor on u.
    """
    entries, widening = coordinates.tables.entries, 1.0
    for j in range(len(places)):
        widening *= look_up(entries, places, j, k, i, WIDENING)[0]
    in_log_widening = adjoint * widening * coordinates.spread[k, i] * u - 1.0
    for j in range(len(places)):
        factor, change = look_up(entries, places, j, k, i, WIDENING)
        moved = look_up(entries, places, j, k, i, SHIFT)[1]
        for column in range(n_before):
            gain, gain_change = look_up(entries, places, j, k, i, column)
            slope[column] += adjoint * gain
            moved += gain_change * offset[column]
        scale_slope[j] += adjoint * moved + in_log_widening * change / factor
    return widening
