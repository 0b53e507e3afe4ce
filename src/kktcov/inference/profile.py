"""Hold one estimate further and further from its optimum, and fit the others each time.

The walk watches the signed root of twice the cost's rise. That is the distance in standard
deviations where the cost is quadratic, and seldom far from straight where it is not.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kktcov.arrays import Z95, Floats
from kktcov.engines import Problem, Solution, solve, solve_marginal
from kktcov.engines.mesh import halved
from kktcov.engines.refinement import Halving, refine
from kktcov.errors import Caveat, ConvergenceError, CovarianceError

_MESH_TOLERANCE, _REFINEMENTS = 5e-3, 3
# A side that has not risen this many standard deviations, or estimate's sizes, away is open.
_FAR_STDS, _FAR_SIZES = 1e4, 1e3
_MAX_POINTS, _MAX_FAILURES = 120, 12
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
    """Of the root: how far apart the points are, where they may end, and the limit's error."""

    stride: float
    beyond: float
    tolerance: float


_PLOTTED, _QUICK = _Pace(0.4, 2.4, 1e-4), _Pace(1.05, Z95, 5e-3)


class _Point(NamedTuple):
    value: float
    rise: float  # twice the cost's
    solution: Solution
    root: float = 0.0


@dataclass(frozen=True)
class Side:
    """`limit` is NaN unless `end` is closed. `rises` are twice the cost's, at `values`."""

    limit: float
    end: End
    values: Floats
    rises: Floats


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


def side_warnings(name: str, lower: Side, upper: Side, at_bound: bool = False) -> Iterator[Caveat]:
    """An estimate that is known to be `at_bound` needs no word that its interval ends there."""
    for word, side in (("lower", lower), ("upper", upper)):
        if side.end != "closed" and not (at_bound and len(side.values) == 1):
            kind = "unresolved_interval" if side.end == "unresolved" else "open_interval"
            reason = _ENDS[side.end].format(side=word)
            reached = f"followed to {side.values[-1]:.4g}"
            yield Caveat(kind, [name], f"The interval of {name} {reason} ({reached}).")
    values, rises = np.append(lower.values, upper.values), np.append(lower.rises, upper.rises)
    if rises.min() < -_BETTER:
        yield Caveat(
            "other_optimum",
            [name],
            f"With {name} = {values[rises.argmin()]:.4g} the log likelihood is higher by "
            f"{-rises.min() / 2:.2f}, so the fit is only a local optimum. Start from there.",
        )


def find_limit(
    best: Solution, index: int, half_width: float, root: float, direction: int, solver: str
) -> Side:
    """Where the root of twice the cost's rise reaches `root`, in as few fits as will do."""
    return _Walker(best, index, direction, solver, root, _QUICK).run(half_width / Z95)[0]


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
    return side if halving.excess <= 1 else Side(math.nan, "unresolved", side.values, side.rises)


def _fit(like: Solution, problem: Problem, start: Floats, solver: str) -> Solution:
    if problem.study.estimator == "marginal":
        return solve_marginal(problem, start)
    warm = like.multipliers if problem.size == like.problem.size else None
    # A step that Newton's method cannot make is shortened, which is quicker than IPOPT.
    chosen = "ipopt" if solver == "ipopt" else "newton"
    return solve(problem, start, chosen, multipliers=warm, max_iterations=problem.iterations_nearby)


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
    ) -> None:
        self._scale, self._pace = Z95 / root, pace
        self._best, self._index, self._direction, self._solver = best, index, direction, solver
        self._bound = float((best.problem.lower if direction < 0 else best.problem.upper)[index])

    def hold(self, value: float, near: Solution) -> _Point:
        problem, index = self._best.problem, self._index
        start = (
            near.z if near.problem.size == problem.size else problem.transfer(near.problem, near.z)
        )
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[index] = upper[index] = value
        solution = _fit(near, problem.with_bounds(lower, upper), start, self._solver)
        rise = 2 * (solution.cost - self._best.cost)
        return _Point(value, rise, solution, self._scale * math.sqrt(max(rise, 0.0)))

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
        return Side(limit, end, values, rises), decisive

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
                point = self.hold(value, last.solution)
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
            step *= min(self._pace.stride / max(gain, 1e-9), 3.0)
        return points, "unresolved"

    def _crossing(self, inner: _Point, outer: _Point) -> _Point | None:
        """False position, kept from stalling at either end. None if the cost jumps there."""
        with contextlib.suppress(ConvergenceError, CovarianceError):
            for _ in range(30):
                share = np.clip((Z95 - inner.root) / (outer.root - inner.root), 0.02, 0.98)
                point = self.hold(inner.value + share * (outer.value - inner.value), inner.solution)
                if abs(point.root - Z95) < self._pace.tolerance:
                    return point
                inner, outer = (point, outer) if point.root < Z95 else (inner, point)
        nearer = min(inner, outer, key=lambda point: abs(point.root - Z95))
        return nearer if abs(nearer.root - Z95) < _MESH_TOLERANCE else None
