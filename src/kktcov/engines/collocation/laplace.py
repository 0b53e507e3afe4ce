"""The mode of a collocated problem, whose path has process noise."""

import contextlib
import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kktcov.arrays import Bools, Floats
from kktcov.engines.collocation.newton.iteration import minimise
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.costs import Costs
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Blocks, Mode, Reduced, inner_volumes
from kktcov.engines.problem import sparse_rows
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.kkt import Covariance

_TOLERANCE, _MAX_ITERATIONS = 1e-3, 60
# Where samples tell this much more of the noise than its own density does, the sweep's
# determinant has too few digits left to be differenced.
_SHARPEST = 1e7


@dataclass(frozen=True)
class PathMode(Mode):
    """The `path` is solved with the parameters held. Without a sweep, `moves` is its response."""

    path: CollocatedSolution
    moves: Floats | None

    def sample_slopes(self) -> Floats:
        return self.path.sample_slopes()

    def given_variances(self, gradients: sparse.csr_array) -> Floats:
        return self.path.variances(gradients)

    def path_response(self) -> sparse.csr_array:
        """A column is followed in all experiments at once."""
        problem, moves = self.path.problem, self.moves
        columns, count = problem.estimates.columns, len(problem.names)
        if moves is None:
            assert self.path.riccati is not None
            changes = np.zeros((count + 1, self.first))
            changes[columns] = self.reduced.lift
            moves = self.path.riccati.response(changes[:-1])
        owners = problem.owners(np.arange(count, len(self.z)))
        return sparse_rows(moves[count:], columns[owners, : self.first], len(self.parameters))


class PathLaplace(Laplace):
    """`problem` has no divergence term."""

    problem: Collocated

    def __init__(self, problem: Collocated, batch: bool = False) -> None:
        super().__init__(problem, batch)
        # The noise's own normalising constant, but for the 2π that integrating it cancels.
        self._constants, self._precisions = np.zeros(len(problem.segments)), np.ones((1, 1))
        if not problem.study.model.discrete:
            steps = [np.diff(mesh) for mesh in problem.meshes]
            self._precisions = np.concatenate(steps)[:, None]
            self._constants -= [len(problem.equations.noisy) * np.log(h).sum() / 2 for h in steps]

    def at(self, parameters: Floats, start: Floats | Mode) -> Mode:
        if isinstance(start, Mode):
            return self._solve(parameters, start.z, cast(PathMode, start).path.multipliers)
        return self._solve(parameters, start, None)

    def near(self, mode: Mode, change: Floats) -> Mode:
        """From the tangent, a small change takes one Newton step."""
        riccati = cast(PathMode, mode).path.riccati
        if riccati and self._is_straight(mode, change):
            with contextlib.suppress(ConvergenceError):
                move = np.zeros(len(mode.z))
                move[: len(self.problem.names)] = mode.tangent(change)
                multipliers = riccati.follow(move)
                return self._solve(mode.parameters + change, mode.z + move, multipliers)
        return self.at(mode.parameters + change, mode)

    def _solve(self, parameters: Floats, start: Floats, multipliers: Floats | None) -> Mode:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[: self.count] = upper[: self.count] = parameters
        problem = self.problem.with_bounds(lower, upper)
        found = minimise(
            problem,
            start,
            multipliers,
            tolerance=_TOLERANCE,
            max_iterations=_MAX_ITERATIONS,
            specialised=True,  # A fit takes hundreds of these.
        )
        z, multipliers, held, cost, _, riccati = found
        # The determinant is differenced, so it must be that of the final point.
        if riccati and not riccati.factorise(z, multipliers):
            riccati = None
        if riccati and np.any(riccati.factor.pivots > _SHARPEST * self._precisions):
            riccati = None
        path = CollocatedSolution(problem, *found._replace(riccati=riccati))
        table, priors = problem.estimates, self._priors(z[: len(held)])
        only = np.array([cost - priors.cost.sum()])
        costs = problem.experiment_costs(z) if len(table.columns) > 1 else only
        costs = costs + self._of_inner(priors.cost).sum(axis=1)
        free, moves = self._of_inner(~held), None
        # Where a bound makes the mode, the cost need not be convex in what it holds.
        for integrated in (self._integrated, free):
            try:
                if riccati:
                    volumes, reduced = self._swept(riccati, priors, integrated, free)
                else:
                    volumes, reduced, moves = self._pivoted(path, priors, integrated, free)
            except ConvergenceError:
                continue
            volumes += self._constants
            return PathMode(problem, z, costs, volumes, self._outer(priors), reduced, path, moves)
        raise ConvergenceError("the path has no proper mode at these parameters")

    def _swept(
        self, riccati: Riccati, priors: Costs, integrated: Bools, free: Bools
    ) -> tuple[Floats, Reduced]:
        factor, problem = riccati.factor, riccati.problem
        blocks = Blocks(np.zeros(len(free)), factor.block_gradients, factor.blocks)
        blocks = blocks.with_inner_priors(problem.estimates.columns, self.first, priors)
        volumes = inner_volumes(problem, blocks.hessians, integrated)
        return volumes + riccati.noise_log_determinants() / 2, Reduced.of(blocks, free)

    def _pivoted(
        self, path: CollocatedSolution, priors: Costs, integrated: Bools, free: Bools
    ) -> tuple[Floats, Reduced, Floats]:
        """Find the volumes and the reduced cost by sparse factorisations, and z's response too."""
        problem, first, (count, width) = path.problem, self.first, free.shape
        gradient, jacobian, hessian = problem.derivatives(path.z, path.multipliers)
        gradient, by_column = gradient + jacobian.T @ path.multipliers, jacobian.tocsc()
        shapes = [(first,), (first, first), (width, width), (first + width, first), (width,), ()]
        reduced = Reduced(*(np.zeros((count, *shape)) for shape in shapes))
        volumes, moves = np.empty(count), np.zeros((problem.size, first))
        for e, segment in enumerate(problem.segments):
            outer, present = self.columns[e], np.flatnonzero(self.inner[e] >= 0)
            own = np.arange(segment.states[0, 0], segment.states[-1, -1] + 1)
            variables = np.concatenate([outer, self.inner[e, present], own])
            last, local = first + len(present), hessian[variables][:, variables]
            constraints = jacobian[np.unique(by_column[:, own].indices)]
            names = [problem.names[i] for i in variables[:last]]
            given, whole = _factorised(
                local, constraints[:, variables], names, free[e, present], integrated[e, present]
            )
            response = given.sensitivity(np.arange(first))
            moves[own] = response[last:]
            reduced.lift[e, np.append(np.arange(first), first + present)] = response[:last]
            reduced.conditional[e][np.ix_(present, present)] = given.block(np.arange(first, last))
            # The matrices hold all experiments' terms in the shared estimates, which count once.
            counted = self.own | (e == 0)
            repeated = local[:first, :first].toarray() * np.outer(~counted, ~counted)
            repeated += np.diag(priors.hessian[outer] * counted)
            reduced.hessians[e] = response.T @ (local @ response) - repeated
            reduced.gradients[e] = (gradient[outer] - priors.gradient[outer]) * counted
            # This is block triangular, so pivoting in its transpose's columns stays in each block.
            solved = constraints[:, np.setdiff1d(own, segment.noise)].T.tocsc()
            pivots = splu(solved, permc_spec="NATURAL").U.diagonal()
            volumes[e] = whole.log_determinant / 2 - np.log(abs(pivots)).sum()
        return volumes - integrated.sum(axis=1) * math.log(2 * math.pi) / 2, reduced, moves


def _factorised(
    hessian: sparse.csr_array,
    jacobian: sparse.csr_array,
    names: list[str],
    free: Bools,
    integrated: Bools,
) -> tuple[Covariance, Covariance]:
    """Factorise over the path and the `free` inner estimates, and again with the `integrated`."""
    labels = [*names, *map(str, range(len(names), hessian.shape[0]))]

    def factorise(varied: Bools) -> Covariance:
        constant = np.flatnonzero(np.append(np.ones(len(names) - len(varied), bool), ~varied))
        focus = np.arange(len(names))
        return Covariance.from_kkt(hessian, jacobian, names=labels, constant=constant, focus=focus)

    try:
        given = factorise(free)
    except CovarianceError as error:
        if set(error.names) & set(names):
            raise  # An initial state that nothing determines cannot be integrated out.
        raise ConvergenceError(str(error)) from None
    try:
        return given, given if np.array_equal(free, integrated) else factorise(integrated)
    except CovarianceError as error:
        raise ConvergenceError(str(error)) from None
