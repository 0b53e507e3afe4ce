"""Profile intervals in place of the plain ones, wherever the likelihood is not quadratic."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from kktcov.arrays import Z95, Bools, Floats, Ints
from kktcov.engines import Solution
from kktcov.engines.work import Iterate, Watcher, Work, watched_by
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.profile import Side, find_limit

# The cost's root at an end of the plain interval may be off by this share.
_CURVED, _SURELY = 0.1, 1e3
# The logarithm of a noise's size is far from normal once it has this standard deviation.
_ROUGH_NOISE = 0.3
# With more estimates than this, only the shared ones are tested.
_MOST_TESTED = 60
# The profiles may take twice the search's operations, or this many, which last about a second.
_SHARE, _LEAST_EFFORT = 2.0, 1e9


@dataclass(frozen=True)
class Profiled:
    """`sides` has the two sides of each estimate that was followed. The `pending` ones were not."""

    sides: dict[int, tuple[Side, Side]] = field(default_factory=dict)
    pending: tuple[int, ...] = ()

    @property
    def meets_flat(self) -> bool:
        return any(side.is_level for sides in self.sides.values() for side in sides)

    def better_start(self, solution: Solution, is_local: bool) -> dict[str, float] | None:
        """The estimates, with one of them where its profile has beaten the optimum the most.

        A fit that `is_local` by the user's wish only comes off a bound.
        """
        free = {k: own for k, own in self.sides.items() if solution.at_bound[k] or not is_local}
        better = [(k, side) for k, own in free.items() for side in own if side.finds_better]
        if not better:
            return None
        index, side = min(better, key=lambda pair: pair[1].rises.min())
        return solution.by_name | {solution.problem.names[index]: side.values[side.rises.argmin()]}

    def extremes(self, solution: Solution) -> Floats:
        found = [side.last[: len(solution.held)] for sides in self.sides.values() for side in sides]
        return np.array(found)

    def off_bounds(self, solution: Solution) -> Floats:
        """For each estimate on a bound, a column: the move of z that counts as its one std."""
        sides = (side for k, own in self.sides.items() if solution.at_bound[k] for side in own)
        moves = [(side.last - solution.z) / Z95 for side in sides if side.end == "closed"]
        return np.reshape(moves, (-1, len(solution.z))).T

    def ends(self, intervals: Intervals) -> Floats:
        """An open side ends at its bound, and one that is unresolved where it was last seen."""
        problem, ends = intervals.solution.problem, intervals.ends.copy()
        for index, sides in self.sides.items():
            bounds = problem.lower[index], problem.upper[index]
            for k, (side, further) in enumerate(zip(sides, (np.fmin, np.fmax), strict=True)):
                if side.end == "unresolved":
                    ends[k, index] = further(ends[k, index], side.values[-1])
                else:
                    ends[k, index] = side.limit if side.end == "closed" else bounds[k]
        return ends


def _charging(work: Work) -> Watcher:
    def charge(iterate: Iterate | None) -> None:
        if iterate and iterate.marginal:
            work.spend(iterate.operations)

    return charge


def thresholds(intervals: Intervals, plain_variances: Floats) -> tuple[Floats, Floats]:
    """Each interval's half-width in the inverse Hessian's stds, and the root of its threshold.

    That is where a linear model's profile, with its sigma fitted anew, would give the interval.
    """
    factors = intervals.factors
    with np.errstate(all="ignore"):
        widening = np.sqrt(intervals.variances / plain_variances / intervals.allowance)
        widening = np.where(widening > 0, widening, intervals.widening)
        reach, stated = factors.half_width * widening, intervals.freedom.of_estimates()
        count = stated.dof * stated.inflation
        return reach, np.sqrt(
            np.where(count < np.inf, count * np.log1p(reach**2 / count), reach**2)
        )


def profile_where_curved(intervals: Intervals, solver: str, operations: float) -> Profiled:
    """The most curved estimates come first, in case the effort allowed does not reach to all."""
    solution = intervals.solution
    problem, variances = solution.problem, solution.estimate_variances()
    is_joint = problem.equations.noisy and problem.study.estimator == "joint"
    if is_joint or not solution.converged or solution.correction is not None:
        return Profiled()
    reach, roots = thresholds(intervals, variances)
    with np.errstate(all="ignore"):
        tested = np.flatnonzero(_testable(intervals))
        misses = np.array([_miss(intervals, k, reach[k], tested) for k in tested.tolist()])
        curved = [int(tested[k]) for k in np.argsort(-misses, kind="stable") if misses[k] > _CURVED]
        work, sides = Work(max_operations=max(_SHARE * operations, _LEAST_EFFORT)), {}
        with watched_by(_charging(work)):
            for index in curved:
                aim = reach[index] * variances[index] ** 0.5, roots[index]
                low, high = (
                    find_limit(solution, index, *aim, way, solver, work) for way in (-1, 1)
                )
                if work.operations >= work.max_operations:
                    break
                sides[index] = low, high
    return Profiled(sides, tuple(index for index in curved if index not in sides))


def _testable(intervals: Intervals) -> Bools:
    solution, freedom = intervals.solution, intervals.freedom
    problem, table = solution.problem, solution.problem.estimates
    chosen = (problem.lower < problem.upper) & table.reported & ~solution.flat
    if problem.study.estimator == "marginal":
        chosen &= problem.is_parameter
    if chosen.sum() > _MOST_TESTED and len(table.columns) > 1:
        chosen &= ~table.own[table.families]
    chosen &= ~intervals.exact
    is_rough = ~(intervals.variances < (_ROUGH_NOISE * solution.estimates) ** 2)
    return chosen & (is_rough | ~freedom.grouping.sets_noise)


def _miss(intervals: Intervals, index: int, reach: float, tested: Ints) -> float:
    """By what share the cost's root is off at the plain ends, with the others where they should be.

    An estimate on a bound may come off it, and a noise that is barely known may be far larger. Then
    no plain interval holds.
    """
    solution = intervals.solution
    problem, values = solution.problem, solution.estimates
    is_noise = intervals.freedom.grouping.sets_noise
    is_loose = is_noise & (is_noise[index] or bool(problem.equations.noisy))
    if (solution.at_bound | is_loose)[tested].any():
        return _SURELY / 2 if solution.at_bound[index] or is_noise[index] else _SURELY
    column = np.nan_to_num(intervals.plain_blocks.between(np.arange(len(values)), [index])[:, 0])
    worst = 0.0
    for step in np.outer([-reach, reach], column / column[index] ** 0.5):
        moved = intervals.moved(values, step)
        rise = np.inf
        if np.all((problem.lower <= moved) & (moved <= problem.upper)):
            with contextlib.suppress(ConvergenceError, CovarianceError):
                rise = 2 * solution.rise_with(moved - values)
        worst = max(worst, np.nan_to_num(abs(np.sqrt(rise) / reach - 1), nan=_SURELY))
    return worst
