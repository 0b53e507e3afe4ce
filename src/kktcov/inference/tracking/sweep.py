"""A window's KKT system, factorised forwards in square-root form and solved backwards.

After each row, s = mean + root·a with a ~ N(0, I). Nothing is inverted, so a state may be known
exactly. The factor that reaches a row, before that row's own samples, is its arrival cost: it holds
all earlier samples and no later one.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel, subroutine
from kktcov.engines.flow import triangularise

# The `parts` of the row before the first, which leads to the initial state.
START = -1
_MOST_SWEEPS = 500


class Window(NamedTuple):
    """Each row has its data, and the model linearised at its point."""

    rows: Floats
    points: Floats
    flows: Floats  # to the next row
    parts: Ints
    readings: Floats  # for each term: the cost's slope, the information, and the gradient
    actions: Floats  # what happens on arriving at the row, or zeros


class Sweep(NamedTuple):
    """What the forward pass leaves at each row. A Gaussian is stored as [mean, root]."""

    arrivals: Floats
    filtered: Floats
    updates: Floats  # for each term: its surprise, gain and shrinkage, and its direction in a
    reflectors: Floats


@kernel
def empty_sweep(count: int, size: int, n_states: int, terms: int) -> Sweep:
    return Sweep(
        np.empty((count, size, 1 + size)),
        np.empty((count, size, 1 + size)),
        np.empty((count, terms, 3 + size)),
        np.empty((count, size, size + n_states)),
    )


@kernel
def forward(window: Window, arrival: Floats, sweep: Sweep) -> None:
    count, size = window.points.shape
    n = window.flows.shape[1]
    spread = np.empty((size, size + n))
    for i, j in np.ndindex(size, 1 + size):
        sweep.arrivals[0, i, j] = arrival[i, j]
    for k in range(count):
        here, point, flow = sweep.filtered[k], window.points[k], window.flows[k]
        for i in range(size):
            for j in range(1 + size):
                here[i, j] = sweep.arrivals[k, i, j]
        for term in range(window.readings.shape[1]):
            _take_sample(here, point, window.readings[k, term], sweep.updates[k, term])
        if k == count - 1:
            break
        ahead = sweep.arrivals[k + 1]
        for i in range(size):
            ahead[i, 0] = flow[i, 0] if i < n else here[i, 0]
            for j in range(size):
                spread[i, j] = 0.0 if i < n else here[i, 1 + j]
            for j in range(n):
                spread[i, size + j] = flow[i, 1 + size + j] if i < n else 0.0
        for i in range(n):
            for m in range(size):
                slope = flow[i, 1 + m]
                if slope != 0:
                    ahead[i, 0] += slope * (here[m, 0] - point[m])
                    for j in range(size):
                        spread[i, j] += slope * here[m, 1 + j]
        triangularise(spread, sweep.reflectors[k])
        for i in range(size):
            for j in range(size):
                ahead[i, 1 + j] = spread[i, j]


@subroutine
def _take_sample(gaussian: Floats, point: Floats, reading: Floats, update: Floats) -> None:
    """Potter's update, for a cost of slope·r + information·r²/2 in r = gradient·(s − point)."""
    size, slope, information = len(point), reading[0], reading[1]
    direction, variance = update[3:], 0.0
    for j in range(size):
        slope += information * reading[2 + j] * (gaussian[j, 0] - point[j])
        direction[j] = 0.0
        for i in range(size):
            direction[j] += reading[2 + i] * gaussian[i, 1 + j]
        variance += direction[j] * direction[j]
    ratio = 1 + information * variance
    gain, shrinkage = -slope / ratio, information / (ratio + math.sqrt(ratio))
    update[0], update[1], update[2] = -slope / math.sqrt(information * ratio), gain, shrinkage
    for i in range(size):
        along = 0.0
        for j in range(size):
            along += gaussian[i, 1 + j] * direction[j]
        gaussian[i, 0] += gain * along
        for j in range(size):
            gaussian[i, 1 + j] -= shrinkage * along * direction[j]


@kernel
def backward(sweep: Sweep, bounds: Floats, path: Floats) -> None:
    """Carry the last row's best a back through the forward pass's changes of coordinates."""
    count, size = path.shape
    width = sweep.reflectors.shape[2]
    a = np.zeros(width)
    nearest_inside(sweep.filtered[-1], bounds, a)
    for k in range(count - 1, -1, -1):
        for i in range(size - 1 if k < count - 1 else -1, -1, -1):
            along = 0.0
            for j in range(i, width):
                along += sweep.reflectors[k, i, j] * a[j]
            for j in range(i, width):
                a[j] -= along * sweep.reflectors[k, i, j]
        a[size:].fill(0.0)
        for i in range(size):
            value = sweep.filtered[k, i, 0]
            for j in range(size):
                value += sweep.filtered[k, i, 1 + j] * a[j]
            path[k, i] = min(max(value, bounds[0, i]), bounds[1, i])
        for term in range(sweep.updates.shape[1] - 1, -1, -1):
            update, along = sweep.updates[k, term], 0.0
            for j in range(size):
                along += update[3 + j] * a[j]
            for j in range(size):
                a[j] += (update[1] - update[2] * along) * update[3 + j]


@kernel
def nearest_inside(gaussian: Floats, bounds: Floats, a: Floats) -> None:
    """Turn a from zero into the shortest that keeps mean + root·a within bounds (Hildreth)."""
    size = len(gaussian)
    multipliers = np.zeros(size)
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for i in range(size):
            value, variance = gaussian[i, 0], 0.0
            for j in range(size):
                value += gaussian[i, 1 + j] * a[j]
                variance += gaussian[i, 1 + j] * gaussian[i, 1 + j]
            if variance > 0:
                free = value - multipliers[i] * variance
                wanted = (min(max(free, bounds[0, i]), bounds[1, i]) - free) / variance
                change, multipliers[i] = wanted - multipliers[i], wanted
                largest = max(largest, change * change * variance)
                for j in range(size):
                    a[j] += change * gaussian[i, 1 + j]
        if largest < 1e-20:
            return
