"""A steady state under dosing: the fixed point of the map over one interval, by Newton's method.

The tape holds two laps from that point, each closed by Newton's step with its matrix held fixed.
Differentiating the first gives the fixed point's slopes, and the second its curvatures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats

_MOST_ROUNDS = 200
_SUNK, _DEEPEST = 1e-3, 1e-60  # These are shares of a state's floor.
# A cycle is steady once Newton's step is under this share of the steps' tolerance, or has stopped
# shrinking under the second. Neither is asked to be under the rounding.
_STEADY, _STALLED, _ROUNDING = 0.01, 1.0, 1e-9
_CONSERVED = 1e-11  # A mode that changes by less than this in a lap is a conservation law.
_DRIFTING = 1e-12  # Such a mode drifts if the doses change it by more than this.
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

    Only the `free` states move. One that the doses hold far under its floor may grow again after
    them, so it is sought to its own digits, unless it is mere rounding and has none.
    """
    troughs = np.full((count, len(free)), np.nan)
    matrices, failed, lap = _sought(run, troughs, free, tolerance, 1.0)
    sizes = (abs(lap.first) + abs(lap.last))[:, free]
    if failed.any() or not ((sizes > 0) & (sizes < _SUNK * lap.floors[:, free])).any():
        return matrices, failed
    finer, is_lost, _ = _sought(run, lap.first.copy(), free, tolerance, _DEEPEST)
    if is_lost.any():
        run(troughs)
    return matrices if is_lost.any() else finer, failed


def _sought(
    run: Callable[[Floats], Laps], troughs: Floats, free: Bools, tolerance: float, depth: float
) -> tuple[Floats, Bools, Laps]:
    """Move the `troughs` to the fixed points. A sunken state's floor is lowered by this `depth`."""
    count, matrices = len(troughs), np.zeros((len(troughs), len(free), len(free)))
    search, among = _Search(count, int(free.sum()), tolerance), np.ix_(range(count), free, free)
    is_sunk = None
    for _ in range(_MOST_ROUNDS):
        lap = run(troughs)
        if is_sunk is None:
            is_sunk = abs(lap.first) + abs(lap.last) < _SUNK * lap.floors
        floors = np.where(is_sunk, depth, 1.0) * lap.floors
        own = Laps(lap.first[:, free], lap.last[:, free], lap.jacobians[among], floors[:, free])
        if not (is_moving := search.learn(own)).any():
            break
        troughs[np.ix_(is_moving, free)] = search.next_troughs()[is_moving]
    matrices[among] = search.inverses * search.scales[:, :, None] / search.scales[:, None]
    return matrices, ~np.isnan(lap.first).any(axis=1) & ~search.is_steady, lap


class _Search:
    """Each cycle's last accepted point, with the map linearised there in units of its `scales`.

    Far from the fixed point, or where the map is not contracting, a step is that of the linearised
    map over so many laps only, down to one lap of the map itself.
    """

    def __init__(self, count: int, size: int, tolerance: float) -> None:
        self._tolerance, self._identity = tolerance, np.eye(size)
        self._anchors, self._residuals, self._steps, self._newton = np.zeros((4, count, size))
        self._slopes, self.inverses = np.zeros((2, count, size, size))
        self.scales, self._laps = np.ones((count, size)), np.full(count, _MOST_LAPS)
        self._errors, self._drifts = np.full(count, np.inf), np.zeros(count)
        self._is_done, self._is_drifting, self.is_steady = np.zeros((3, count), dtype=bool)

    def learn(self, lap: Laps) -> Bools:
        """Accept or refuse each cycle's new point. Returns the cycles that are to move on."""
        change, is_open = lap.last - lap.first, ~self._is_done & ~np.isnan(lap.first).any(axis=1)
        is_begun = self._errors < np.inf
        is_trial = is_open & is_begun & (self._laps > 1)
        scales = _scales(lap)
        slopes = lap.jacobians * scales[:, None, :] / scales[:, :, None]
        is_kept = is_open & np.isfinite(change.sum(axis=1) + slopes.sum(axis=(1, 2)))
        if is_trial.any():
            expected = self._residuals + _times(self._slopes - self._identity, self._steps)
            bend = self._step(np.nan_to_num(change / self.scales) - expected)
            is_kept &= ~is_trial | (_size(bend) <= _BEND * _size(self._steps) + self._tolerance)
            # A step that fails is shortened from the slowest mode's own time.
            span = np.fmin(self._laps, 1 + _size(self.inverses.reshape(len(change), -1)))
            self._laps = np.where(is_trial & ~is_kept, span / _FACTOR, self._laps).clip(1)
        self._laps[is_kept & is_begun] *= _FACTOR
        scales = scales[is_kept]
        self.scales[is_kept], self._anchors[is_kept] = scales, lap.first[is_kept]
        self._residuals[is_kept] = change[is_kept] / scales
        self._slopes[is_kept] = slopes[is_kept]
        self._judge(is_kept)
        return (is_kept | is_trial) & ~self._is_done

    def next_troughs(self) -> Floats:
        is_whole = (self._laps >= _MOST_LAPS) & ~self._is_drifting
        self._steps = np.where(is_whole[:, None], self._newton, self._step(self._residuals))
        return self._anchors + self.scales * self._steps

    def _judge(self, is_kept: Bools) -> None:
        self.inverses, conserved = _group_inverse(self._identity - self._slopes)
        self._newton, drift = (_times(m, self._residuals) for m in (self.inverses, conserved))
        errors, self._is_drifting = _size(self._newton), _size(drift) > _DRIFTING
        limits = np.where(errors > self._errors / 2, _STALLED, _STEADY) * self._tolerance
        has_ended = is_kept & (errors <= np.maximum(limits, _ROUNDING)) & ~self._is_drifting
        # A state that has grown until its drift looks like rounding has no steady state.
        drifts = _size(drift * self.scales)
        has_stopped = (drifts <= self._drifts / 2) | (self._drifts == 0)
        # A state that stays at exactly zero seeds nothing, while the least trace of one may grow.
        is_present = (self._anchors != 0) | (self._residuals != 0)
        modes = np.linalg.eigvals(self._slopes * is_present[:, None])
        growth = abs(modes).max(axis=1, initial=0) - 1
        self.is_steady |= has_ended & has_stopped & (growth <= _UNSTABLE)
        self._is_done |= has_ended & ((growth <= _UNSTABLE) | (errors == 0))
        self._errors[is_kept] = errors[is_kept]
        self._drifts = np.where(self._is_drifting, drifts, self._drifts)
        self._laps = np.fmin(self._laps, np.where(growth > _UNSTABLE, 1 + 0.5 / growth, _MOST_LAPS))

    def _step(self, residuals: Floats) -> Floats:
        """What the linearised map adds up to, with each further lap discounted by 1 − 1/laps."""
        matrices = self._identity - (1 - 1 / self._laps)[:, None, None] * self._slopes
        return np.linalg.solve(matrices, residuals[:, :, None])[:, :, 0]


def _scales(lap: Laps) -> Floats:
    """A state that has always been zero gets the size at which it would matter to another."""
    sizes = abs(lap.first) + abs(lap.last) + lap.floors
    matters = np.where(sizes > 0, sizes, np.inf)[:, :, None] / abs(lap.jacobians)
    least = matters.min(axis=1, initial=np.inf)
    return np.where(sizes > 0, sizes, np.where(least < np.inf, least, 1.0))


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
