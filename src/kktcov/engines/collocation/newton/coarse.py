"""A head start: the first iterations on a mesh of the sample times alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.interpolation import enclosing
from kktcov.engines.collocation.newton.iteration import minimise
from kktcov.engines.collocation.problem import Collocated
from kktcov.errors import ConvergenceError
from kktcov.study.schemes import LOBATTO, RADAU

# From within a standard deviation, the last step lands about as near as the coarse mesh allows.
# A mesh that is too coarse is given up quickly.
_TOLERANCE, _MAX_ITERATIONS = 1.0, 20
_ZERO = np.zeros(1)


class _CoarseMesh(NamedTuple):
    problem: Collocated
    down: sparse.csr_array
    up: sparse.csr_array
    multiplier_rows: Ints


def head_start(problem: Collocated, start: Floats) -> tuple[Floats, Floats, int] | None:
    """A point near the optimum, its multipliers, and the iterations spent; or None."""
    level = problem.shared(_coarse_level)
    if level is None:
        return None
    coarse = replace(
        level.problem, samples=problem.samples, lower=problem.lower, upper=problem.upper
    )
    try:
        found = minimise(
            coarse,
            level.down @ start,
            tolerance=_TOLERANCE,
            max_iterations=_MAX_ITERATIONS,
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
