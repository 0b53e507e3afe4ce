"""A collocated problem's local optimum, by Newton's method or by IPOPT."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.interpolation import enclosing
from kktcov.engines.collocation.newton import ipopt, iteration
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.work import LAST_STEP, SolveOptions
from kktcov.errors import ConvergenceError
from kktcov.study.schemes import LOBATTO, RADAU

# After IPOPT, these are enough to settle on the bounds that its barrier kept it from.
_CHECKING_ITERATIONS = 12
# To need more after a head start shows that its mesh misled, perhaps towards another optimum.
_FINISHING_ITERATIONS = 6
# From within a standard deviation, the last step lands about as near as the coarse mesh allows.
# A mesh that is too coarse is given up quickly.
_COARSE_TOLERANCE, _COARSE_ITERATIONS = 1.0, 20
_ZERO = np.zeros(1)


def by_newton(problem: Collocated, start: Floats, options: SolveOptions) -> CollocatedSolution:
    max_iterations = options.max_iterations or iteration.MAX_ITERATIONS

    def finish(
        start: Floats, multipliers: Floats | None, spent: int, limit: int
    ) -> CollocatedSolution:
        found = iteration.minimise(
            problem,
            start,
            multipliers,
            tolerance=options.tolerance,
            max_iterations=limit,
            specialised=options.batch,
            work=options.work,
        )
        return CollocatedSolution(problem, *found._replace(iterations=spent + found.iterations))

    if options.batch and options.multipliers is None and (ahead := _head_start(problem, start)):
        with contextlib.suppress(ConvergenceError):
            return finish(*ahead, min(max_iterations, _FINISHING_ITERATIONS))
    return finish(start, options.multipliers, 0, max_iterations)


def by_ipopt(problem: Collocated, start: Floats, options: SolveOptions) -> CollocatedSolution:
    limit = options.max_iterations or ipopt.MAX_ITERATIONS
    z, multipliers, iterations = ipopt.run_ipopt(problem, start, limit)
    try:
        checked = iteration.minimise(
            problem, z, multipliers, tolerance=LAST_STEP, max_iterations=_CHECKING_ITERATIONS
        )
    except ConvergenceError:
        raise ConvergenceError("IPOPT stopped at a point that is not an optimum") from None
    if not options.polish:
        checked = checked._replace(z=z, multipliers=multipliers)
    return CollocatedSolution(problem, *checked._replace(iterations=iterations), "ipopt")


class _CoarseMesh(NamedTuple):
    problem: Collocated
    down: sparse.csr_array
    up: sparse.csr_array
    multiplier_rows: Ints


def _head_start(problem: Collocated, start: Floats) -> tuple[Floats, Floats, int] | None:
    """Solve on the sample times alone, and return z, its multipliers and the iterations spent."""
    level = problem.shared(_coarse_level)
    if level is None:
        return None
    coarse = replace(
        level.problem, samples=problem.samples, lower=problem.lower, upper=problem.upper
    )
    try:
        found = iteration.minimise(
            coarse,
            level.down @ start,
            tolerance=_COARSE_TOLERANCE,
            max_iterations=_COARSE_ITERATIONS,
            specialised=True,
        )
    except ConvergenceError:
        return None
    multipliers = np.concatenate((found.multipliers, _ZERO)).take(level.multiplier_rows)
    return level.up @ found.z, multipliers, found.iterations


def _coarse_level(problem: Collocated) -> _CoarseMesh | None:
    meshes = [s.mesh[np.union1d(s.row_nodes, [0, len(s.mesh) - 1])] for s in problem.segments]
    # A higher order makes up for long steps, but only Radau's is safe where the model may be stiff.
    scheme = problem.scheme if problem.equations.noisy or problem.scheme is RADAU else LOBATTO
    n_first, n_states = problem.root.n_constraints, len(problem.equations.states)
    n_solved = n_states * (1 + scheme.stages)
    if 2 * n_solved * sum(len(mesh) - 1 for mesh in meshes) >= problem.intervals.n_constraints:
        return None
    coarse = problem.on_meshes(meshes, scheme)
    # A last node's multiplier is the costate, whatever the step; the stages' shrink with the step.
    rows, offset = [np.arange(n_first)], n_first
    for segment, mesh in zip(problem.segments, coarse.meshes, strict=True):
        ends = offset + n_solved * (1 + enclosing(mesh, segment.mesh[:-1]))
        own = np.full((len(ends), n_states * (1 + problem.scheme.stages)), -1)
        own[:, -n_states:] = ends[:, None] + np.arange(-n_states, 0)
        rows.append(own.ravel())
        offset += n_solved * (len(mesh) - 1)
    down, up = coarse.interpolation(problem), problem.interpolation(coarse)
    return _CoarseMesh(coarse, down, up, np.concatenate(rows))
