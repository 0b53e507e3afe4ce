"""A fit that only asks the dynamics to hold roughly, and then ever more strictly.

With the defects as a penalty the path can follow the data while the parameters are still wrong, so
the many local optima of an oscillating or unstable model are smoothed away. Each stage is a
least-squares problem. Its paths are eliminated from a band matrix, which leaves the common damped
step in the estimates.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from kktcov.arrays import Floats
from kktcov.arrow import Arrow, diagonal_of
from kktcov.arrow.matrix import damped_step
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.starts.effort import RELAXED_STEP, iteration_cost
from kktcov.engines.starts.sigmas import noise_places
from kktcov.engines.work import Work

# At each stage, a state may stray from the dynamics by this share of its range in one interval.
_SLACKS = np.geomspace(1e-1, 1e-5, 5)
_STEPS_PER_STAGE = 15
# A stage ends once a step gains less than this, or so many dampings have all failed.
_LEAST_GAIN, _DAMPINGS = 0.02, 8
_FIRST_DAMPING = 1e-3
_RIDGE, _PATH_RIDGE = 1e-10, 1e-13  # of the diagonal, against rounding
# The damping is multiplied by these after a whole step, a shortened one, and none.
_EASIER, _HARDER, _MUCH_HARDER = 0.1, 3, 30
# A step may change a parameter by this factor. It goes only this share of the way to a bound, as a
# model is often undefined on it.
_LARGEST_FACTOR, _TOWARDS_BOUND = 4.0, 0.9
# A state that hardly moves is given a range of this share of its size.
_LEAST_RANGE = 1e-2
_FAR = 1e3  # An estimate that has no size may move by so many standard deviations.


def relax(problem: Collocated, start: Floats, work: Work | None = None) -> Floats:
    """Move `start` towards an optimum. The sigmas stay, or the fit would give up on the data."""
    problem = problem.holding(noise_places(problem).estimates, start)
    z, work = start, work or Work()
    with np.errstate(all="ignore"):
        for slack in _SLACKS:
            stage = _Stage(problem, z, slack)
            for _ in range(_STEPS_PER_STAGE):
                work.spend(RELAXED_STEP * iteration_cost(problem))
                if not stage.improve():
                    break
            z = stage.z
    return z


class _Stage:
    """The least-squares problem at one slack, and the best point `z` found for it so far."""

    def __init__(self, problem: Collocated, z: Floats, slack: float) -> None:
        self.z, self._problem = z, problem
        self._multipliers = np.zeros(problem.n_constraints)
        self._scales = state_scales(problem, z)
        self._weights = self._defect_weights(slack)
        self._merit, self._defects = self._evaluate(z)
        self._damping = _FIRST_DAMPING

    def _defect_weights(self, slack: float) -> Floats:
        problem = self._problem
        solved = len(problem.intervals.element.constraints)
        determined = np.append(problem.first_nodes, problem.intervals.index[:, -solved:])
        # In a stiff equation a large defect means only a small error in the state.
        jacobian = problem.derivatives(self.z, self._multipliers, fisher=True)[1]
        stiffness = abs(jacobian[np.arange(len(determined)), determined]).clip(1)
        return 1 / (slack * self._scales[determined] * stiffness) ** 2

    def _evaluate(self, z: Floats) -> tuple[float, Floats]:
        cost, defects = self._problem.evaluate(z)
        return cost + float(self._weights @ defects**2) / 2, defects

    def improve(self) -> bool:
        """Take a step, and say whether another is worth taking."""
        count = len(self._problem.names)
        gradient, jacobian, fisher = self._problem.derivatives(self.z, self._multipliers, True)
        weighted = jacobian.T @ sparse.diags_array(self._weights)
        gradient = gradient + weighted @ self._defects
        matrix = sparse.csr_array(fisher + weighted @ jacobian)
        if not (np.isfinite(matrix.data).all() and np.isfinite(gradient + self._merit).all()):
            return False
        system = _Bordered(self._problem, matrix, gradient)
        path_metric = 1 / (self._scales[count:] ** 2 * (len(gradient) - count))
        for _ in range(_DAMPINGS):
            step = system.step(self._damping * path_metric, self._estimate_step)
            if step is None:
                self._damping *= _MUCH_HARDER
                continue
            for length in (1, 0.5, 0.25):
                trial = self.z + length * step
                merit, defects = self._evaluate(trial)
                if merit <= self._merit:
                    gain = self._merit - merit
                    self.z, self._merit, self._defects = trial, merit, defects
                    self._damping *= _EASIER if length == 1 else _HARDER
                    return gain > _LEAST_GAIN
            self._damping = max(_MUCH_HARDER * self._damping, -(gradient @ step))
        return False

    def _estimate_step(self, arrow: Arrow, gradient: Floats) -> Floats | None:
        """A step that keeps to the bounds, and changes no parameter by more than a few times."""
        problem, values = self._problem, self.z[: len(gradient)]
        curvature = abs(diagonal_of(arrow)) + np.finfo(float).tiny
        size = np.where(problem.is_parameter, abs(values), self._scales[: len(values)])
        radii = np.where(size > 0, size, _FAR / np.sqrt(curvature))
        below, above = (_TOWARDS_BOUND * (end - values) for end in (problem.lower, problem.upper))
        ends = np.outer([1 / _LARGEST_FACTOR - 1, _LARGEST_FACTOR - 1], values)
        limited = problem.is_parameter & (values != 0)
        below = np.where(limited, np.maximum(below, ends.min(axis=0)), below)
        above = np.where(limited, np.minimum(above, ends.max(axis=0)), above)
        arrow, held = arrow._replace(diagonal=_RIDGE * curvature), np.empty(len(values), dtype=bool)
        step = np.empty(len(values))
        length = damped_step(arrow, gradient, below, above, radii, self._damping, step, held)
        return step if length < np.inf else None


class _Bordered:
    """The normal equations: a band for the paths, which each meet one experiment's estimates."""

    def __init__(self, problem: Collocated, matrix: sparse.csr_array, gradient: Floats) -> None:
        self._table, count = problem.estimates, len(problem.names)
        columns, own, families = self._table.columns, self._table.own, self._table.families
        self._ends = [segment.states[-1, -1] + 1 - count for segment in problem.segments]
        self._band, self._gradient = _upper_band(matrix[count:, count:]), gradient[:count]
        # The paths are independent, so one column can hold every experiment's version of it.
        border = matrix[count:, :count].tocoo()
        self._sides = np.zeros((len(gradient) - count, 1 + len(own)))
        self._sides[:, 0] = gradient[count:]
        self._sides[border.row, 1 + families[border.col]] = border.data
        owners = np.zeros(count + 1, dtype=np.int64)
        owners[columns[:, own]] = np.arange(len(columns))[:, None]
        corner = matrix[:count, :count].tocoo()
        self._corner = np.zeros((len(columns), len(own), len(own)))
        owner = np.maximum(owners[corner.row], owners[corner.col])
        self._corner[owner, families[corner.row], families[corner.col]] = corner.data

    def step(
        self, damping: Floats, estimate_step: Callable[[Arrow, Floats], Floats | None]
    ) -> Floats | None:
        """Solve with `damping` on the paths' diagonal, or return None if that is not possible."""
        band, columns = self._band.copy(), self._table.columns
        band[-1] = band[-1] * (1 + _PATH_RIDGE) + damping
        try:
            solved = linalg.solveh_banded(band, self._sides, overwrite_ab=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        parts = np.split(self._sides, self._ends[:-1]), np.split(solved, self._ends[:-1])
        products = np.array([sides[:, 1:].T @ part for sides, part in zip(*parts, strict=True)])
        gradient = np.append(self._gradient, 0.0)
        np.subtract.at(gradient, columns, products[:, :, 0])
        blocks = self._corner - products[:, :, 1:]
        arrow = Arrow(columns, self._table.own, blocks, 0 * self._gradient)
        shift = estimate_step(arrow, gradient[:-1])
        if shift is None:
            return None
        shifts = np.append(shift, 0.0)[columns].repeat(np.diff(self._ends, prepend=0), axis=0)
        return np.append(shift, -solved[:, 0] - np.sum(solved[:, 1:] * shifts, axis=1))


def state_scales(problem: Collocated, z: Floats) -> Floats:
    """The scale of each entry of z, which is a state's range or a parameter's size."""
    paths = np.vstack([z[segment.states] for segment in problem.segments])
    ranges = np.ptp(paths, axis=0) + _LEAST_RANGE * abs(paths).max(axis=0)
    ranges[ranges == 0] = ranges.max() or 1
    scales = np.ones(problem.size)
    scales[: len(problem.names)] = abs(z[: len(problem.names)])
    states = problem.study.model.states
    for segment in problem.segments:
        scales[segment.states] = ranges
        scales[segment.stages] = ranges
        scales[segment.noise] = np.inf
        for state, index in segment.initial.items():
            scales[index] = ranges[states.index(state)]
    return scales


def _upper_band(matrix: sparse.csr_array) -> Floats:
    entries = sparse.triu(matrix, format="coo")
    offsets = entries.col - entries.row
    band = np.zeros((offsets.max(initial=0) + 1, matrix.shape[0]))
    band[len(band) - 1 - offsets, entries.col] = entries.data
    return band
