"""Paths of an SDE, in steps that adapt to its drift and to the switches and poles in that.

Within a step the noise is the straight line that has the Wiener process's increment and its
integral. The ODE that remains is solved by Bogacki and Shampine's pair, with steps that pass a
level only where that makes no difference.
"""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, kernel

_NODES = np.array([0, 1 / 2, 3 / 4, 1])
_WEIGHTS = np.array([[0, 0, 0], [1 / 2, 0, 0], [0, 3 / 4, 0], [2 / 9, 1 / 3, 4 / 9]])
_ERROR = np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])
# An error is measured against a state's change, its size, and the noise of one step.
_OF_CHANGE, _OF_SIZE, _OF_NOISE = 1e-4, 1e-8, 1e-3
# These shares of a step: one that may pass a level, as where the path slides along it; and one
# that is taken whatever it passes.
_AT_A_LEVEL, _SHORTEST = 1e-3, 1e-13
_ROUNDING = 1e-13  # A step that moves no state by this share cannot part two levels that coincide.
_MOST_TRIES = 1_000_000
_INSIDE = 1e-6  # The signals are read this share of a step inside their interval.


@kernel
def follow(
    drift: Ints,
    watch: tuple[Ints, int],
    values: Floats,
    lines: tuple[Floats, Floats, Floats, Ints],
    noise: tuple[Ints, Floats, Floats],
    path: Floats,
) -> None:
    """Fill in the path from its first row, with NaN from where it cannot be followed."""
    (levels, slopes, steps, counts), (noisy, diffusion, normals) = lines, noise
    states, signals = path.shape[1], levels.shape[1]
    point, state = np.concatenate((path[0], np.zeros(signals), values)), path[0].copy()
    rates, cells, spreads = np.empty((4, states)), np.empty((2, watch[1])), np.zeros(states)
    taken, width = 0, 1.0
    path[1:] = np.nan
    for interval, step in enumerate(steps):
        for j, k in enumerate(noisy):
            spreads[k] = abs(diffusion[j]) * np.sqrt(step)
        for within in range(counts[interval]):
            done, tries = 0.0, 0
            while done < 1.0:
                share, tries = min(width, 1.0 - done), tries + 1
                for stage in range(4):
                    at = done + share * _NODES[stage]
                    now = min(max(within + at, _INSIDE), counts[interval] - _INSIDE) * step
                    for i in range(signals):
                        point[states + i] = levels[interval, i] + slopes[interval, i] * now
                    for i in range(states):
                        point[i] = state[i]
                        for earlier in range(stage):
                            point[i] += share * step * _WEIGHTS[stage, earlier] * rates[earlier, i]
                    call(drift, point, rates[stage])
                    for j, k in enumerate(noisy):
                        u, v = normals[taken, j, 0], normals[taken, j, 1]
                        white = (u + v * np.sqrt(3.0) * (1 - 2 * at)) / np.sqrt(step)
                        rates[stage, k] += diffusion[j] * white
                    if watch[1] and stage in (0, 3):
                        call(watch[0], point, cells[stage // 3])
                error, passed, has_moved = 0.0, 0.0, share > _AT_A_LEVEL * _AT_A_LEVEL
                for i in range(states):
                    has_moved |= abs(point[i] - state[i]) > _ROUNDING * abs(state[i])
                    miss = 0.0
                    for stage in range(4):
                        miss += share * step * _ERROR[stage] * rates[stage, i]
                    allowed = _OF_CHANGE * abs(point[i] - state[i]) + _OF_SIZE * abs(state[i])
                    allowed += _OF_NOISE * spreads[i] + 1e-300
                    error = max(error, abs(miss) / allowed if np.isfinite(miss) else np.inf)
                for k in range(watch[1]):
                    passed += abs(cells[1, k] - cells[0, k])
                is_brief = share <= (_AT_A_LEVEL if passed == 1 else _SHORTEST) or not has_moved
                if tries > _MOST_TRIES or (is_brief and error == np.inf):
                    return
                if (passed > 0 or error > 1) and not is_brief:
                    width = share / 2
                    continue
                done = 1.0 if share == 1.0 - done else done + share
                width = min(2 * width, 1.0) if error < 0.1 or is_brief else width
                for i in range(states):
                    state[i] = point[i]
            taken += 1
        for i in range(states):
            path[interval + 1, i] = state[i]
