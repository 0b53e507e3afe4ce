"""Hold one estimate further and further from its optimum, and fit the others each time.

The walk watches the signed root of twice the cost's rise. That is the distance in standard
deviations where the cost is quadratic, and seldom far from straight where it is not.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from kktcov.arrays import Z95, Floats
from kktcov.engines import Problem, Solution, solve, solve_marginal
from kktcov.engines.mesh import halved
from kktcov.engines.refinement import Halving, refine
from kktcov.engines.work import Work
from kktcov.errors import Caveat, ConvergenceError, CovarianceError

_MESH_TOLERANCE, _REFINEMENTS = 5e-3, 3
# A side that has not risen this many standard deviations, or estimate's sizes, away is open.
_FAR_STDS, _FAR_SIZES = 1e4, 1e3
_MAX_POINTS, _MAX_FAILURES = 120, 12
_NO_RISE, _FAR_OFF = 1e-4, 3.0  # of twice the cost, and in standard deviations
_LEVEL = 1e-3  # of the root, over much of what is left of the way to a bound


End = Literal["closed", "bound", "flat", "unresolved"]
_ENDS = {
    "bound": "reaches its bound before the likelihood has fallen far enough",
    "flat": "has no {side} limit: the likelihood levels off",
    "unresolved": "could not be followed to its {side} limit, which is unknown",
}
# A limit this many standard deviations from the quadratic one, and twice the cost this much lower.
_ASYMMETRIC, _BETTER = 0.5, 0.02


class _Pace(NamedTuple):
    """Of the root: how far apart the points are, where they may end, and how near the last is."""

    stride: float
    beyond: float
    tolerance: float


_PLOTTED, _QUICK = _Pace(0.4, 2.4, 1e-4), _Pace(Z95, Z95, 0.05)


class _Point(NamedTuple):
    value: float
    rise: float  # twice the cost's
    solution: Solution
    root: float = 0.0


@dataclass(frozen=True)
class Side:
    """`limit` is NaN unless `end` is closed. `rises` are twice the cost's, at `values`.

    Along a side that `is_level`, other estimates go far at no cost.
    """

    limit: float
    end: End
    values: Floats
    rises: Floats
    last: Floats  # z at the limit, or as far as the side was followed
    is_level: bool = False

    @property
    def finds_better(self) -> bool:
        return bool(self.rises.min() < -_BETTER)


# A walk sets out from an optimum, and has a side and the point that decided it.
Walk = tuple[Solution, Side, _Point]


@dataclass(frozen=True)
class ProfileCurve:
    value: float
    std: float
    lower: Side
    upper: Side
    # The limits of a quadratic profile lie so many `std` away, where the rise is the threshold.
    reach: float = Z95
    threshold: float = Z95**2

    @property
    def points(self) -> tuple[Floats, Floats]:
        """The values tried, in order, and twice the cost's rise at each."""
        values = np.concatenate([self.lower.values[:0:-1], self.upper.values])
        return values, np.concatenate([self.lower.rises[:0:-1], self.upper.rises])

    @property
    def is_quadratic(self) -> bool:
        half_widths = np.array([self.value - self.lower.limit, self.upper.limit - self.value])
        return bool(np.all(abs(half_widths / self.std - self.reach) < _ASYMMETRIC))

    def warnings(self, name: str) -> Iterator[Caveat]:
        return side_warnings(name, self.lower, self.upper)


def side_warnings(
    name: str, lower: Side, upper: Side, on_bound: str = "open_interval"
) -> Iterator[Caveat]:
    """A side that ends on a bound gets the kind `on_bound`."""
    kinds = {"bound": on_bound, "flat": "open_interval", "unresolved": "unresolved_interval"}
    for word, side in (("lower", lower), ("upper", upper)):
        if kind := kinds.get(side.end):
            reason = _ENDS[side.end].format(side=word)
            reached = f"followed to {side.values[-1]:.4g}"
            yield Caveat(kind, [name], f"The interval of {name} {reason} ({reached}).")
    values, rises = np.append(lower.values, upper.values), np.append(lower.rises, upper.rises)
    if lower.finds_better or upper.finds_better:
        yield Caveat(
            "other_optimum",
            [name],
            f"With {name} = {values[rises.argmin()]:.4g} the log likelihood is higher by "
            f"{-rises.min() / 2:.2f}, so the fit is only a local optimum. Start from there.",
        )


def find_limit(
    best: Solution,
    index: int,
    half_width: float,
    root: float,
    direction: int,
    solver: str,
    work: Work,
) -> Side:
    """Where the root of twice the cost's rise reaches `root`, in as few fits as will do."""
    return _Walker(best, index, direction, solver, root, _QUICK, work).run(half_width / Z95)[0]


def walk(
    best: Solution, index: int, half_width: float, root: float, direction: int, solver: str
) -> Side:
    """The same, with points enough to plot. A mesh that the study leaves open is checked there."""

    def walked(optimum: Solution) -> Walk:
        return optimum, *_Walker(optimum, index, direction, solver, root).run(half_width / Z95)

    def halve(found: Walk) -> Halving[Walk]:
        coarse, side, last = found
        try:
            problem = coarse.problem.on_meshes(halved(coarse.problem.meshes))
            fine = _fit(coarse, problem, problem.transfer(coarse.problem, coarse.z), solver)
            walker, moved = _Walker(fine, index, direction, solver, root), math.inf
            if side.end != "unresolved":
                moved = abs(walker.hold(last.value, last.solution).root - last.root)
        except (ConvergenceError, CovarianceError):
            return Halving(found, math.nan)

        def refined(stalled: bool) -> Walk | None:
            again = walked(fine)
            # If it is unresolved again, the mesh was not the obstacle.
            return None if side.end == again[1].end == "unresolved" else again

        return Halving(found, moved / _MESH_TOLERANCE, refined)

    study, first = best.problem.study, walked(best)
    if study.mesh.step or study.model.discrete or not study.model.states:
        return first[1]
    halving = refine(first, halve, _REFINEMENTS)
    side = halving.result[1]
    return side if halving.excess <= 1 else replace(side, limit=math.nan, end="unresolved")


def _fit(
    like: Solution, problem: Problem, start: Floats, solver: str, work: Work | None = None
) -> Solution:
    if problem.study.estimator == "marginal":
        return solve_marginal(problem, start)
    warm = like.multipliers if problem.size == like.problem.size else None
    # A step that Newton's method cannot make is shortened, which is quicker than IPOPT.
    chosen = "ipopt" if solver == "ipopt" else "newton"
    return solve(
        problem,
        start,
        chosen,
        multipliers=warm,
        max_iterations=problem.iterations_nearby,
        work=work,
    )


class _Walker:
    """The roots are scaled so that the limit is at 1.96, whatever the threshold's `root`."""

    def __init__(
        self,
        best: Solution,
        index: int,
        direction: int,
        solver: str,
        root: float,
        pace: _Pace = _PLOTTED,
        work: Work | None = None,
    ) -> None:
        self._scale, self._pace, self._work = Z95 / root, pace, work
        self._best, self._index, self._direction, self._solver = best, index, direction, solver
        self._bound = float((best.problem.lower if direction < 0 else best.problem.upper)[index])

    def hold(self, value: float, near: Solution, other: Solution | None = None) -> _Point:
        """The fit sets out from `near`, along the line through `other`, or else the covariance."""
        problem, index = self._best.problem, self._index
        if near.problem.size != problem.size:
            start = problem.transfer(near.problem, near.z)
        else:
            start = self._predicted(value, near, other)
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[index] = upper[index] = value
        solution = _fit(near, problem.with_bounds(lower, upper), start, self._solver, self._work)
        rise = 2 * (solution.cost - self._best.cost)
        return _Point(value, rise, solution, self._scale * math.sqrt(max(rise, 0.0)))

    def _predicted(self, value: float, near: Solution, other: Solution | None) -> Floats:
        """No estimate changes its sign or reaches a bound by this, as the model may fail there."""
        problem, index, count = self._best.problem, self._index, len(near.held)
        slope = np.zeros(len(near.z))
        if other is not None and other.z[index] != near.z[index]:
            slope = (other.z - near.z) / (other.z[index] - near.z[index])
        elif near is self._best and self._column[index] > 0:
            slope[:count] = self._column / self._column[index]
        start, old = near.z + slope * (value - near.z[index]), near.estimates
        lower = np.where(old > 0, np.maximum(problem.lower, 0), problem.lower)
        upper = np.where(old < 0, np.minimum(problem.upper, 0), problem.upper)
        start[:count] = np.clip(start[:count], (lower + old) / 2, (upper + old) / 2)
        return start

    @cached_property
    def _column(self) -> Floats:
        places = np.arange(len(self._best.held))
        return np.nan_to_num(self._best.covariance_blocks().between(places, [self._index])[:, 0])

    def run(self, std: float) -> tuple[Side, _Point]:
        """The side, and the point that decided it."""
        points, end = self._follow(std)
        limit, decisive = math.nan, points[-1]
        inside = [k for k, point in enumerate(points) if point.root < Z95][-1]
        if inside < len(points) - 1:
            end = "unresolved"
            if crossing := self._crossing(points[inside], points[inside + 1]):
                limit, end, decisive = crossing.value, "closed", crossing
                points.insert(inside + 1, crossing)
        values, rises = np.array([point[:2] for point in points]).T
        best, stds = self._best.estimates, np.sqrt(self._best.estimate_variances())
        level = (point.solution.estimates for point in points if abs(point.rise) < _NO_RISE)
        is_level = any((abs(estimates - best) > _FAR_OFF * stds).any() for estimates in level)
        return Side(limit, end, values, rises, decisive.solution.z, is_level), decisive

    def _follow(self, std: float) -> tuple[list[_Point], End]:
        """The points, and why they end, should that be short of the limit."""
        best, index = self._best, self._index
        centre = float(best.z[index])
        size = max(abs(centre), best.problem.guess_sizes[index])
        std = std if std > 0 else 0.01 * size  # An estimate on a bound has none.
        far = max(min(_FAR_STDS * std, _FAR_SIZES * size), 30 * std)
        points, failures = [_Point(centre, 0.0, best)], 0
        nearest = min(centre - best.problem.lower[index], best.problem.upper[index] - centre)
        if best.at_bound[index] and abs(self._bound - centre) == nearest:
            return points, "bound"
        step = min(self._pace.stride * std, size)
        while len(points) < _MAX_POINTS and failures < _MAX_FAILURES:
            last = points[-1]
            room = abs(self._bound - last.value)
            if last.root > self._pace.beyond or room <= 1e-9 * min(std, size):
                return points, "bound"
            if abs(last.value - centre) > far:
                return points, "flat"
            step = min(step, room)
            try:
                value = self._bound if step == room else last.value + self._direction * step
                earlier = points[-2].solution if len(points) > 1 else None
                point = self.hold(value, last.solution, earlier)
            except (ConvergenceError, CovarianceError):
                # Many models are undefined on a bound itself, so it is neared by stages.
                failures, step = failures + (step < room), step * (0.5 if step < room else 0.9)
                continue
            gain = abs(point.root - last.root)
            if gain > 3 * self._pace.stride:  # A leap may have left the valley.
                if step < 1e-7 * min(std, size):
                    return points, "bound" if step == room else "unresolved"
                step /= 3
                continue
            points.append(point)
            if gain < _LEVEL and room / 4 < step < 0.01 * std:
                return points, "bound"
            wanted = min(self._pace.stride, self._pace.beyond + 0.05 - point.root)
            step *= min(max(wanted, 0.05) / max(gain, 1e-9), 3.0)
        return points, "unresolved"

    def _crossing(self, inner: _Point, outer: _Point) -> _Point | None:
        """False position, kept from stalling at either end. None if the cost jumps there."""
        with contextlib.suppress(ConvergenceError, CovarianceError):
            for _ in range(30):
                share = (Z95 - inner.root) / (outer.root - inner.root)
                nearer = min(inner, outer, key=lambda point: abs(point.root - Z95))
                if abs(nearer.root - Z95) < self._pace.tolerance:
                    value = inner.value + share * (outer.value - inner.value)
                    return _Point(value, (Z95 / self._scale) ** 2, nearer.solution, Z95)
                value = inner.value + np.clip(share, 0.02, 0.98) * (outer.value - inner.value)
                point = self.hold(value, inner.solution, outer.solution)
                inner, outer = (point, outer) if point.root < Z95 else (inner, point)
        nearer = min(inner, outer, key=lambda point: abs(point.root - Z95))
        return nearer if abs(nearer.root - Z95) < _MESH_TOLERANCE else None
