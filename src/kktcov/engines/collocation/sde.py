"""Paths of an SDE with additive noise, by the explicit strong scheme of order 1.5.

The scheme is that of Kloeden and Platen, Numerical Solution of Stochastic Differential Equations,
section 11.2. Time and the inputs enter it as further states without noise. Where no step is
stated, the same noise drives steps that adapt.
"""

import functools

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled, call, kernel
from kktcov.engines.collocation.meshes import modes_along
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.sde_steps import follow
from kktcov.engines.equations import KIND, Equations, fill_constants
from kktcov.errors import InputError
from kktcov.study import TIME
from kktcov.study.timeline import AMOUNT

STEPS_PER_INTERVAL = 10
STEPS_PER_TIME_CONSTANT = 10
MAX_STEPS = 20_000_000
# A pilot path must have so many steps in its fastest time constant, and is drawn so many times.
_IN_PILOT, _MOST_PILOTS = 4, 8
_NEGLIGIBLE = 1e-4  # A step's noise may be lost if it is this share of its state's range.
_INSIDE = 1e-6  # The signals are read this share of a step inside their interval.


class PathSampler:
    """Draws the paths of experiment `e` at some estimates, in steps of at most `step`.

    By default each interval of the mesh gets ten steps, or more where the model is fast: the scheme
    is explicit, and the mesh may have been made for an implicit one. `z` is the path without noise.
    """

    def __init__(self, problem: Collocated, e: int, z: Floats, step: float | None) -> None:
        self._equations = equations = problem.equations
        self._segment = segment = problem.segments[e]
        self._table = segment.node_table(z)
        constants = equations.constants_of(problem.study.experiments[e])
        self._cells = _compile_cells(problem, e) if step is None else None
        self._values = np.r_[z[list(segment.parameters.values())], constants]
        # The signals are the time and the inputs, which are straight lines within an interval.
        first = sum(len(earlier.noise) for earlier in problem.segments[:e])
        data, count = problem.intervals.data[first:][: len(segment.noise)], len(equations.inputs)
        starts, lengths, before, after, _ = np.hsplit(data, np.cumsum([1, 1, count, count]))
        self._levels = np.hstack([starts, before])
        self._slopes = np.hstack([lengths, after - before]) / lengths
        if step is None:
            self._count_steps(lengths[:, 0])
        else:
            self.counts = _within_limit(np.maximum(1, np.ceil(lengths[:, 0] / step * (1 - 1e-9))))

    def path(self, normals: Floats) -> Floats:
        """The states at the mesh's nodes, from standard normals of shape (steps, noisy states, 2).

        Over a step h, a pair (u, v) gives the Wiener increment √h u, and its integral
        h√h (u + v/√3)/2.
        """
        (drift, diffusion, jump), counts = _compile(self._equations), self.counts
        noisy, jumps = np.array(self._equations.noisy, dtype=np.int64), self._segment.jumps
        path = np.tile(self._table[0, : len(self._equations.states)], (len(counts) + 1, 1))
        steps, taken, first = np.diff(self._segment.mesh) / counts, np.append(0, counts.cumsum()), 0
        for end in (*jumps, len(counts)):
            own = slice(first, end)
            lines = (self._levels[own], self._slopes[own], steps[own], counts[own])
            noise = (noisy, diffusion(self._values), normals[taken[first] : taken[end]])
            if self._cells:
                watch = (self._cells.handle, self._cells.n_outputs)
                follow(drift.handle, watch, self._values, lines, noise, path[first : end + 1])
            else:
                _advance(drift.handle, self._values, lines, noise, path[first : end + 1])
            if (first := end + 1) < len(path):
                path[first] = jump(np.r_[path[end], self._levels[end], self._values, jumps[end]])
        return path

    def _count_steps(self, lengths: Floats) -> None:
        """The noise carries a path to where the drift may be far steeper, so a pilot is drawn."""
        needed = STEPS_PER_TIME_CONSTANT * self._fastest(self._table) * lengths
        self.counts = _within_limit(np.maximum(STEPS_PER_INTERVAL, np.ceil(needed)))
        rng, table = np.random.default_rng(0), self._table.copy()
        for _ in range(_MOST_PILOTS if len(lengths) else 0):
            path = self.path(
                rng.standard_normal((self.counts.sum(), len(self._equations.noisy), 2))
            )
            table[:, : path.shape[1]] = path
            longest = (lengths / self.counts).max(initial=0.0)
            rate = max(self._fastest(table), self._steepest(table, longest))
            if _IN_PILOT * rate * longest <= 1:
                return
            self.counts = _within_limit(np.maximum(self.counts, np.ceil(4 * lengths / longest)))

    def _fastest(self, table: Floats) -> float:
        """A path that cannot be followed to its end is judged as far as it goes."""
        finite = table[np.isfinite(table).all(axis=1)]
        return float(abs(modes_along(self._equations, finite)).max(initial=0.0))

    def _steepest(self, table: Floats, step: float) -> float:
        """The slope of a noisy state's rate across one step's noise, in which a jump shows too."""
        drift, diffusion, _ = _compile(self._equations)
        count, steepest = len(self._equations.states), 0.0
        signals = np.vstack([self._levels, self._levels[-1:]])
        points = np.hstack([table[:, :count], signals, np.tile(self._values, (len(table), 1))])
        points = points[np.isfinite(points).all(axis=1)]
        spreads = abs(diffusion(self._values)) * step**0.5
        for k, spread in zip(self._equations.noisy, spreads, strict=True):
            if len(points) and spread > _NEGLIGIBLE * np.ptp(points[:, k]):
                move = spread * (np.arange(points.shape[1]) == k)
                slopes = abs(drift(points + move) - drift(points - move))[:, k] / (2 * spread)
                steepest = np.fmax.reduce(slopes, initial=steepest)
        return steepest


def _within_limit(counts: Floats) -> Ints:
    if counts.sum() > MAX_STEPS:
        raise InputError(
            f"simulating this SDE would take {counts.sum():.2g} steps, over the limit of "
            f"{MAX_STEPS:,}: it is too stiff, or the record too long, for an explicit scheme"
        )
    return counts.astype(np.int64)


@functools.lru_cache(maxsize=8)
def _compile(equations: Equations) -> tuple[Compiled, Compiled, Compiled]:
    """Compile the drift, the diffusion and the jumps. The diffusion takes only the `values`."""
    values = [*equations.parameters, *equations.constants]
    point = [*equations.states, TIME, *equations.inputs, *values]
    jump = Compiled(equations.after_jump, [*point, KIND, AMOUNT])
    return Compiled(equations.dynamics, point), Compiled(equations.diffusion, values), jump


def _compile_cells(problem: Collocated, e: int) -> Compiled:
    equations, known = problem.equations, problem.study.experiments[e].constants
    point = [*equations.states, TIME, *equations.inputs, *equations.parameters]
    return Compiled([fill_constants(cell, known) for cell in problem.study.model.cells], point)


@kernel
def _advance(
    drift: Ints,
    values: Floats,
    lines: tuple[Floats, Floats, Floats, Ints],
    noise: tuple[Ints, Floats, Floats],
    path: Floats,
) -> None:
    levels, slopes, steps, counts = lines
    noisy, diffusion, normals = noise
    states, signals = path.shape[1], levels.shape[1]
    point = np.concatenate((path[0], np.zeros(signals), values))
    support, state = point.copy(), path[0].copy()
    rate, above, below = np.empty(states), np.empty(states), np.empty(states)
    taken = 0
    for interval, step in enumerate(steps):
        root, share = np.sqrt(step), step / len(noisy)
        for within in range(counts[interval]):
            # Just inside the interval, so as to be on its own side of a switch at either end.
            now = max(within, _INSIDE) * step
            later = min(within * step + share, (counts[interval] - _INSIDE) * step)
            for i in range(signals):
                point[states + i] = levels[interval, i] + slopes[interval, i] * now
                support[states + i] = levels[interval, i] + slopes[interval, i] * later
            for i in range(states):
                point[i] = state[i]
            call(drift, point, rate)
            for i in range(states):
                support[i] = state[i] + rate[i] * share
                state[i] += rate[i] * step
            for j, k in enumerate(noisy):
                centre, spread = support[k], diffusion[j] * root
                support[k] = centre + spread
                call(drift, support, above)
                support[k] = centre - spread
                call(drift, support, below)
                support[k] = centre
                u, v = normals[taken, j, 0], normals[taken, j, 1]
                area = u + v / np.sqrt(3.0)
                state[k] += spread * u
                for i in range(states):
                    slope, bend = above[i] - below[i], above[i] - 2 * rate[i] + below[i]
                    state[i] += step / 4 * (slope * area + bend)
            taken += 1
        for i in range(states):
            path[interval + 1, i] = state[i]
