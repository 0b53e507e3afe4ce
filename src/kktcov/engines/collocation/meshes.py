"""Where to put nodes: at first, and then where the local error is."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.collocation.element import Block
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.equations import Equations
from kktcov.engines.forcing import with_forcing_nodes
from kktcov.engines.mesh import cut, cut_mesh, default_mesh, node_count
from kktcov.study import Study
from kktcov.study.limits import MESH_NODES

# Refinement stops at this many unknowns, or at four times those of the first mesh if more.
MAX_UNKNOWNS = 1_000_000
FEWEST_INTERVALS = 40
_GRADED_NODES = 4
_MOST_PARTS = 8
_STABLE_STEP = 2.6  # of the classical Runge-Kutta method, in the fastest mode's time constants
_GONE, _UNDERFLOW = -10.0, -700.0  # logarithms of what is left of a mode


def first_meshes(study: Study) -> list[Floats]:
    """The rows, with long gaps cut, and graded towards the start where a transient may hide."""
    meshes = []
    for experiment in study.experiments:
        mesh = default_mesh(experiment, None)
        if len(mesh) > 1 and not study.model.discrete:
            gaps = np.diff(mesh)
            # A gap in a long record is crossed at the pace of the rest, but for a limit.
            step = min(mesh[-1] / FEWEST_INTERVALS, 1.25 * mesh[-1] / len(gaps))
            mesh = cut_mesh(mesh, np.ceil(gaps / step - 1e-6).astype(np.int64).clip(1))
            if not study.model.diffusion:
                mesh = np.insert(mesh, 1, mesh[1] * 3.0 ** np.arange(-_GRADED_NODES, 0))
        meshes.append(mesh)
    return with_forcing_nodes(study, meshes)


def stable_parts(problem: Collocated, z: Floats) -> Floats:
    """Into how many parts each interval must be cut for an explicit step along `z` to be stable.

    Halving cannot show this need: on two unstable meshes a fit finds the same wrong path, the one
    that never excites the fast mode.
    """
    return _parts(problem, z, lambda modes, *_: abs(modes) / _STABLE_STEP)


def half_turns(problem: Collocated, z: Floats) -> Floats:
    """Count the half turns that the fastest oscillation makes in each interval, rounded up."""
    return _parts(problem, z, lambda modes, *_: abs(modes.imag) / np.pi)


def following_parts(problem: Collocated, z: Floats) -> Floats:
    """Count the parts an interval needs to follow the modes that do not die out within it.

    A longer step damps an oscillation away, and halving it shows no error in what is left. Where
    the noise is relative, a decay matters however small it gets, and is followed to its end.
    """
    if problem.equations.relative:
        return _parts(
            problem, z, lambda modes, begins, _: 4 * abs(modes) * (modes.real * begins > _UNDERFLOW)
        )
    return _parts(problem, z, lambda modes, _, steps: abs(modes) * (modes.real * steps > _GONE))


def _parts(problem: Collocated, z: Floats, rates: Callable[..., Floats]) -> Floats:
    """`rates(modes, begins, steps)` has the steps that each mode needs in unit time."""
    parts = []
    for segment in problem.segments:
        modes, steps = modes_along(problem.equations, segment.node_table(z)), np.diff(segment.mesh)
        places = segment.mesh[:-1, None], steps[:, None]
        first, last = (rates(m, *places).max(axis=1) for m in (modes[:-1], modes[1:]))
        # A root's slope is infinite where its state starts from zero, but only for an instant.
        first[:1] = np.minimum(first[:1], last[:1])
        parts.append(np.maximum(first, last) * steps)
    return np.ceil(np.concatenate(parts)).clip(1)


def modes_along(equations: Equations, table: Floats) -> np.ndarray:
    """The eigenvalues of the dynamics' Jacobian, at each row of a table of their arguments."""
    jacobians = _jacobian(equations)(table)
    jacobians[~np.isfinite(jacobians)] = 0
    return np.linalg.eigvals(jacobians.reshape(len(table), len(equations.states), -1))


@functools.lru_cache(maxsize=8)
def _jacobian(equations: Equations) -> Compiled:
    return Compiled(equations.jacobian, equations.arguments)


def cut_where_needed(
    problem: Collocated, z: Floats, scales: list[Floats], reduction: float, everywhere: bool
) -> list[Floats]:
    """Meshes on which the local errors should sum to `reduction` times less.

    `z` is a more accurate path than the problem's own, and `scales` weigh each state at each node.
    With `everywhere`, no interval is left whole.
    """
    with np.errstate(all="ignore"):
        errors = (_local_errors(problem, z) / np.vstack([s[1:] for s in scales])).max(axis=1)
    if not np.isfinite(errors).all():
        parts = np.where(np.isfinite(errors), 2, _MOST_PARTS)
    elif not errors.any():
        parts = np.full(len(errors), 2)
    else:
        order, allowed = problem.scheme.order, errors.max()
        goal = errors.sum() / min(reduction, _MOST_PARTS**order / 4)
        while True:
            allowed /= 2
            parts = np.ceil((errors / allowed) ** (1 / (order + 1))).clip(1, _MOST_PARTS)
            if (errors / parts**order).sum() <= goal:
                break
    return cut(problem.meshes, np.maximum(parts, 2 if everywhere else 1))


def _local_errors(problem: Collocated, z: Floats) -> Floats:
    """How far one step of the scheme from each node of `z` lands from the next."""
    block, n_states = problem.intervals, len(problem.equations.states)
    solved = len(block.element.constraints)
    rows, columns = block.element.derivatives(fisher=True).jacobian.T
    columns = columns - (block.index.shape[1] - solved)
    errors = []
    batch = max(2**22 // solved**2, 1)
    for first in range(0, len(block.index), batch):
        part = Block(block.element, block.index[first:][:batch], block.data[first:][:batch])
        defects = part.values(z)[1].reshape(-1, solved, 1)
        entries = part.derivatives(z, np.zeros(defects.size), fisher=True)[1]
        matrices = np.zeros((len(defects), solved, solved))
        matrices[:, rows[columns >= 0], columns[columns >= 0]] = entries[:, columns >= 0]
        # Failing this, the raw defects are a cruder guide to the same places.
        with contextlib.suppress(np.linalg.LinAlgError):
            defects = np.linalg.solve(matrices, defects)
        errors.append(abs(defects[:, -n_states:, 0]))
    return np.vstack(errors)


def node_limit(problem: Collocated) -> int:
    """However long the records are, there is room to halve each of their intervals twice."""
    rows = node_count([default_mesh(experiment, None) for experiment in problem.study.experiments])
    return min(max(MAX_UNKNOWNS * node_count(problem.meshes) // problem.size, 4 * rows), MESH_NODES)
