"""A steady state under dosing: the fixed point of the map over one interval, by Newton's method.

The tape holds two laps from that point, each closed by Newton's step with its matrix held fixed.
Differentiating the first gives the fixed point's slopes, and the second its curvatures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats

_MOST_ROUNDS = 200
# A cycle is steady once Newton's step is under this share of the steps' tolerance, or has stopped
# shrinking under the second. Neither is asked to be under the rounding.
_STEADY, _STALLED, _ROUNDING = 0.01, 1.0, 1e-9
_CONSERVED = 1e-11  # A mode that changes by less than this in a lap is a conservation law.
_UNSTABLE = 1e-6  # A mode that grows by more than this in a lap would leave the cycle.
# A step stands for so many laps at most, and this factor shortens or lengthens the next one. It is
# kept if the map's bend alters it by less than the last share, as in Deuflhard's test.
_MOST_LAPS, _FACTOR, _BEND = 1e12, 8.0, 0.6


class Laps(NamedTuple):
    """One lap of each cycle: its first and last states, its Jacobian, and the states' floors.

    All but `first` are NaN for a lap that failed, and that too for one that was not reached.
    """

    first: Floats
    last: Floats
    jacobians: Floats
    floors: Floats


def steady_cycles(
    run: Callable[[Floats], Laps], count: int, free: Bools, tolerance: float
) -> tuple[Floats, Bools]:
    """Leave the last `run` at the fixed points. Returns Newton's matrices, and which cycles failed.

    Only the `free` states move. Far from the fixed point, or where the map is not contracting, a
    step is that of the linearised map over fewer laps, down to one lap of the map itself.
    """
    troughs, size = np.full((count, len(free)), np.nan), int(free.sum())
    anchors, residuals, steps = np.zeros((3, count, size))
    scales, slopes, identity = np.ones((count, size)), np.zeros((count, size, size)), np.eye(size)
    laps, errors = np.full(count, _MOST_LAPS), np.full(count, np.inf)
    is_begun, is_done = np.zeros((2, count), dtype=bool)
    matrices = np.zeros((count, len(free), len(free)))
    for _ in range(_MOST_ROUNDS):
        lap = run(troughs)
        first, change = lap.first[:, free], (lap.last - lap.first)[:, free]
        jacobians = lap.jacobians[np.ix_(range(count), free, free)]
        is_finite = np.isfinite(change).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        is_trial = is_begun & ~is_done & ~np.isnan(first).any(axis=1) & (laps > 1)
        is_kept = is_finite & ~is_done
        if is_trial.any():
            expected = residuals + _times(slopes - identity, steps)
            bend = _step(slopes, np.nan_to_num(change / scales) - expected, laps)
            is_kept &= ~is_trial | (_size(bend) <= _BEND * _size(steps) + _STALLED * tolerance)
        laps[is_trial] *= np.where(is_kept[is_trial], _FACTOR, 1 / _FACTOR)
        laps[is_kept & is_begun & ~is_trial] = _FACTOR

        scale = (abs(first) + abs(first + change) + lap.floors[:, free])[is_kept]
        scales[is_kept], anchors[is_kept] = scale, first[is_kept]
        residuals[is_kept] = change[is_kept] / scale
        slopes[is_kept] = jacobians[is_kept] * scale[:, None, :] / scale[:, :, None]
        inverses, drift = _group_inverse(identity - slopes)
        matrices[np.ix_(range(count), free, free)] = inverses * scales[:, :, None] / scales[:, None]
        newton = _times(inverses, residuals)
        error = np.fmax(_size(newton), _size(_times(drift, residuals)))
        limit = np.where(error > errors / 2, _STALLED, _STEADY) * tolerance
        is_done |= is_kept & (error <= np.maximum(limit, _ROUNDING))
        is_begun, errors = is_begun | is_kept, np.where(is_kept, error, errors)
        growth = abs(np.linalg.eigvals(slopes)).max(axis=1, initial=0) - 1
        if not (is_moving := (is_kept | is_trial) & ~is_done).any():
            break

        slowest = np.where(growth > _UNSTABLE, growth, 1 / _MOST_LAPS)
        laps = np.minimum(laps, 1 + 0.5 / slowest if (growth > _UNSTABLE).any() else _MOST_LAPS)
        # A step that has just failed is shortened from the slowest mode's own time.
        span = 1 + _size(inverses.reshape(count, -1))
        laps = np.where(is_trial & ~is_kept, np.minimum(laps, span / _FACTOR), laps).clip(1)
        is_whole = (laps > _MOST_LAPS / _FACTOR) & (_size(newton) >= error)
        steps = np.where(is_whole[:, None], newton, _step(slopes, residuals, laps))
        troughs[np.ix_(is_moving, free)] = (anchors + scales * steps)[is_moving]
    return matrices, ~np.isnan(lap.first).any(axis=1) & (~is_done | (growth > _UNSTABLE))


def _step(slopes: Floats, residuals: Floats, laps: Floats) -> Floats:
    """What the linearised map adds up to, with each further lap discounted by 1 − 1/laps."""
    matrices = np.eye(slopes.shape[1]) - (1 - 1 / laps)[:, None, None] * slopes
    return np.linalg.solve(matrices, residuals[:, :, None])[:, :, 0]


def _group_inverse(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverse that keeps what is conserved, and the projection on that."""
    left, values, right = np.linalg.svd(matrices)
    is_null = values <= _CONSERVED * np.maximum(values[:, :1], 1)
    left, right = left.mT * is_null[:, :, None], right.mT * is_null[:, None, :]
    projection = right @ np.linalg.pinv(left @ right) @ left if is_null.any() else 0 * matrices
    return np.linalg.pinv(matrices + projection, rtol=1e-15) - projection, projection


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("cij,cj->ci", matrices, vectors)


def _size(vectors: Floats) -> Floats:
    return abs(vectors).max(axis=1, initial=0)
