"""The optimum of a condensed problem, with the covariance of what its data determine."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import Arrow, Inverse, diagonal_of, invert, step_in_region
from kktcov.arrow.blocks import dense
from kktcov.arrow.matrix import multiply
from kktcov.engines.problem import sparse_rows
from kktcov.engines.shooting import trust_region
from kktcov.engines.shooting.coordinates import Coordinates
from kktcov.engines.shooting.objective import CondensedObjective
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.solution import JointSolution
from kktcov.engines.work import SolveOptions, Work
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.words import in_words

# A saddle is left if a short way down its steepest directions gains this much log-likelihood.
_ESCAPE_GAIN, _ESCAPE_LENGTHS, _ESCAPE_DIRECTIONS, _ESCAPES = 1e-3, (0.1, -0.1, 0.01, -0.01), 2, 5
# A quadratic cost rises by a half over one standard deviation, and a flat one by nothing.
_LEAST_RISE, _MOST_RISE = 0.2, 2.0
# A bound holds nothing back if to pass it by the estimate's whole size would gain less than this.
_IDLE = 1e-4
# Costs are compared at this share of the tolerance, so that no error of a mesh passes for a gain.
_STRICTNESS = 1e-4


class IterationLimitError(ConvergenceError):
    """The iterations ran out while the cost still fell. `visited` has the estimates on the way."""

    visited: list[Floats]


@dataclass(frozen=True, eq=False, repr=False)
class CondensedSolution(JointSolution):
    """An optimum by shooting. With `fisher`, its covariance is from the expected Hessian."""

    problem: Condensed
    z: Floats
    held: Bools
    cost: float
    iterations: int
    coordinates: Coordinates
    minimum: trust_region.Minimum
    fisher: bool = False

    @property
    def converged(self) -> bool:
        return self.minimum.converged

    def with_information(self) -> Self:
        return replace(self, fisher=True)

    def unrounded(self, iterations: int) -> Self:
        problem = self.problem.with_rounding(0.0)
        objective = CondensedObjective(problem, self.coordinates, Work())
        objective.cost(self.minimum.point, smooth=True)
        minimum = self.minimum._replace(quadratic=objective.accept(exact=True))
        return replace(self, problem=problem, minimum=minimum, iterations=iterations)

    @functools.cached_property
    def flat(self) -> Bools:
        return np.isnan(self._local.diagonal)

    @functools.cached_property
    def inverse(self) -> Inverse:
        local = self._local
        if self.fisher:
            expected = invert(self.minimum.quadratic.information, self.held)
            local = Inverse(expected.root, sparse.hstack([local.flat, expected.flat], format="csr"))
        return local.mapped(sparse.diags_array(self.coordinates.slopes(self.minimum.point)).tocsr())

    @property
    def inflation(self) -> Floats:
        return np.nan_to_num(self._local.diagonal * diagonal_of(self._hessian)).clip(0)

    def sample_slopes(self) -> Floats:
        return self.problem.expand(self.z).slopes[:, 0]

    def reading_slopes(self, directions: Floats, steps: Floats) -> Floats:
        problem, padded = self.problem, np.vstack([directions, np.zeros(len(steps))])
        columns = problem.estimates.columns[problem.samples.experiment] % len(padded)
        slopes = problem.expand(self.z).slopes
        return np.array([sparse_rows(slopes[:, k], columns, len(padded)) @ padded for k in (0, 1)])

    def sensitivity(self, given: Ints) -> Floats:
        table, expansion = self.problem.estimates, self.problem.expand(self.z, exact=True)
        assert expansion.hessians is not None
        hessian = dense(Arrow(table.columns, table.own, expansion.hessians, 0 * self.z))
        forces = np.where(self.held[:, None], 0.0, hessian[:, given])
        return np.eye(len(self.z))[:, given] - self.inverse.among() @ forces

    def where_flat_directions_hold(self) -> Self:
        """The last step may have run along a curved valley, which turns its flat direction.

        That is long, so even a slight turn would make it seem to move what it does not.
        """
        if not self._local.flat.shape[1]:
            return self
        point = np.where(self.held, self.minimum.point, self.minimum.centre)
        minimum = self.minimum._replace(point=point)
        centred = replace(self, z=self.coordinates.estimates(point), minimum=minimum)
        vars(centred).update(_local=self._local)
        return centred

    def allowing_flat(self) -> "CondensedSolution":
        """A flat direction that happens to end on a bound is flat still, so the bound is let go."""
        quadratic = self.minimum.quadratic
        idle = self.at_bound & (abs(quadratic.gradient) * quadratic.magnitudes < _IDLE)

        def freeing(chosen: Bools) -> "CondensedSolution":
            held = self.held & ~chosen
            return replace(self, held=held, minimum=self.minimum._replace(held=held))

        with contextlib.suppress(CovarianceError):
            if idle.any() and (flat := idle & freeing(idle).flat).any():
                return freeing(flat)
        return self

    def downhill(self) -> Iterator[Floats]:
        """Points a short way along the directions in which the cost curves downwards most."""
        minimum, steps = self.minimum, []
        for direction in self._local.flat.T.tocsr()[: len(self.problem.estimates.own)].toarray():
            step = direction / max(abs(direction) / minimum.quadratic.magnitudes)
            product = np.empty(len(step))
            multiply(self._hessian, step, product)
            steps.append((step @ product / 2, step))
        for curvature, step in sorted(steps, key=lambda pair: pair[0])[:_ESCAPE_DIRECTIONS]:
            for length in _ESCAPE_LENGTHS:
                if curvature * length**2 < -_ESCAPE_GAIN:
                    yield self.coordinates.estimates(minimum.point + length * step)

    @property
    def _hessian(self) -> Arrow:
        if (hessian := self.minimum.quadratic.hessian) is not None:
            free = ~np.append(self.held, True)[hessian.columns]
            if np.isfinite(hessian.blocks[free[:, :, None] & free[:, None, :]]).all():
                return hessian
        raise CovarianceError("no covariance exists: the model's second derivatives are not finite")

    @functools.cached_property
    def _local(self) -> Inverse:
        """In the coordinates, where a way out to zero or infinity is a direction too."""
        quadratic = self.minimum.quadratic
        inverse = invert(self._hessian, self.held, quadratic.information, self._nearby)
        settled = inverse if self.minimum.corner else inverse.without_drift(quadratic.gradient)
        return inverse if settled is inverse or self._rises_around(inverse) else settled

    def _rises_around(self, inverse: Inverse) -> bool:
        """Whether one standard deviation along Newton's step costs about a half, either way.

        The solver may stall on a corner without knowing it, as where an event meets a sample.
        """
        step = inverse.root.T @ self.minimum.quadratic.gradient
        step = inverse.root @ step / np.linalg.norm(step)
        points = np.clip(self.minimum.point + np.outer([-1, 1], step), *self.coordinates.bounds)
        sides = map(self.coordinates.estimates, points)
        rises = (self.problem.evaluate(z)[0] - self.cost for z in sides)
        return all(_LEAST_RISE < rise < _MOST_RISE for rise in rises)

    def _nearby(self) -> Arrow:
        """The Hessian one Newton step on."""
        (point, held, _, quadratic, *_), step = self.minimum, np.empty(len(self.z))
        below, above = (np.where(held, 0, bound - point) for bound in self.coordinates.bounds)
        room = (below, above, quadratic.magnitudes)
        step_in_region(self._hessian, quadratic.gradient, *room, step, held.copy())
        objective = CondensedObjective(self.problem, self.coordinates, Work())
        if objective.cost(point + step, smooth=True) == np.inf:
            return quadratic.information
        return objective.accept(exact=True).hessian or quadratic.information


def solve_condensed(problem: Condensed, start: Floats, options: SolveOptions) -> CondensedSolution:
    """Descend to an optimum, past any saddle. The solution's problem has the last mesh."""
    start, iterations = start[: problem.size].clip(problem.lower, problem.upper), 0
    problem.check(start)
    limit, work = options.max_iterations or trust_region.MAX_ITERATIONS, options.work or Work()
    for _ in range(_ESCAPES):
        solution, visited = _descend(problem, start, options.tolerance, limit, work)
        if not solution.converged:
            error = IterationLimitError(f"no optimum within {limit} iterations")
            error.visited = visited
            raise error
        final, iterations = solution.problem, iterations + solution.iterations
        if not final.is_stable(solution.z):
            steady = np.array(final.system.states)[final.schedule.steady.any(axis=0)].tolist()
            raise ConvergenceError(
                f"the steady state of {in_words(steady)} is not stable, and the model stays "
                "there only because it sets out from it. Write `{steady: VALUE}` to set out from "
                "elsewhere"
            )
        solution, wanted = replace(solution, iterations=iterations), solution.cost - _ESCAPE_GAIN
        try:
            solution = solution.where_flat_directions_hold()
            start = next(z for z in solution.downhill() if final.evaluate(z)[0] < wanted)
        except (StopIteration, CovarianceError):
            break
    return solution


def best_visited(problem: Condensed, limit: IterationLimitError) -> CondensedSolution:
    """Return the best point that a solve passed before its iterations ran out, as unconverged.

    A long descent may come to feed on the mesh's error, so its last point, the one half way there,
    and so on back to the start are compared on strict meshes.
    """
    count = len(limit.visited)
    points = [limit.visited[(count - 1) >> k] for k in range(count.bit_length() + 1)]
    z = min(points, key=lambda z: strict_cost(problem, z))
    solution = _descend(_strict(problem, z).frozen(z), z, 0.0, 0, Work())[0]
    return replace(solution, iterations=count - 1)


def strict_cost(problem: Condensed, z: Floats) -> float:
    """Return the cost on a far finer mesh than a fit's, unless the study has fixed its step."""
    return _strict(problem, z).evaluate(z)[0]


def _strict(problem: Condensed, z: Floats) -> Condensed:
    return problem.adaptive(z, _STRICTNESS * problem.mesh.tolerance) if problem.adapts else problem


def _descend(
    problem: Condensed, start: Floats, tolerance: float, max_iterations: int, work: Work
) -> tuple[CondensedSolution, list[Floats]]:
    """Return where the trust region ended, and the estimates on the way there."""
    coordinates = Coordinates(problem, start)
    objective = CondensedObjective(problem, coordinates, work)
    with np.errstate(all="ignore"):
        end = trust_region.minimise(objective, tolerance, max_iterations, work)
    fields = (coordinates.estimates(end.point), end.held, end.cost, end.iterations)
    return CondensedSolution(objective.problem, *fields, coordinates, end), objective.visited
