"""A collocated path that no measurement pulls on, and how it depends on estimates and noise.

Uncertainty then only runs forward in time, so the Riccati sweep is as well conditioned as the
simulation itself.
"""

import functools
from typing import cast

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Inverse
from kktcov.engines.collocation.crossings import beyond_poles
from kktcov.engines.collocation.meshes import following_parts, node_limit, stable_parts
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.newton.variances import local_variances
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.mesh import cut
from kktcov.engines.problem import Problem
from kktcov.engines.refinement import Settled, settle_mesh
from kktcov.engines.solution import Propagated
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.study import Study
from kktcov.study.schemes import RUNGE_KUTTA

_DIFFERENCE = 1e-6  # An output is differenced over this share of an estimate.
# A step that cannot be solved is cut into parts, and the part that fails again, so many times.
_PARTS, _MOST_CUTS, _MOST_ATTEMPTS = 8, 12, 300


def forecast(problem: Collocated, estimates: Floats, inverse: Inverse) -> Settled[Propagated]:
    def simulated(on: Problem, start: Floats) -> Propagated:
        on, z = _solvable(cast(Collocated, on), start)
        riccati, given = linearised(on, z), np.arange(len(estimates))
        sensitivity = riccati.response(np.eye(len(given)))
        blocks = np.zeros(riccati.arrow.blocks.shape)
        nodes = riccati.node_covariances(blocks)
        if not (np.isfinite(sensitivity).all() and np.isfinite(nodes).all()):
            raise _no_band()
        noise = functools.partial(local_variances, on, blocks, nodes)
        return Propagated(on, z, sensitivity, inverse, given, noise if on.equations.noisy else None)

    with np.errstate(all="ignore"):
        return settle_mesh(simulated(*_following(problem, estimates)), simulated)


def check_path(problem: Collocated, z: Floats) -> None:
    """Raise ConvergenceError, with the place, unless the whole path is finite."""
    for experiment, segment in zip(problem.study.experiments, problem.segments, strict=True):
        for node in np.flatnonzero(~np.isfinite(z[segment.states]).all(axis=1))[:1]:
            raise ConvergenceError(
                f"the simulation{experiment.whose} breaks down "
                f"at time {segment.times[node]:.10g}: a state grows without bound there, or leaves "
                "the domain of its equation"
                + (", or the mesh step is too long" if problem.study.mesh.step else "")
            )


def linearised(problem: Collocated, z: Floats) -> Riccati:
    check_path(problem, z)
    riccati = Riccati(problem)
    if not riccati.factorise(z, np.zeros(problem.n_constraints), fisher=True, force=True):
        raise _no_band()
    return riccati


def sample_slopes(problem: Collocated, estimates: Floats) -> tuple[Floats, Floats]:
    """The path follows the estimates exactly, and only the outputs are differenced."""
    z, steps = problem.propagate(estimates), _DIFFERENCE * np.where(estimates, abs(estimates), 1.0)
    moves = linearised(problem, z).response(np.diag(steps)).T
    changes = [np.subtract(problem.expected(z + m), problem.expected(z - m)) for m in moves]
    return np.column_stack(problem.expected(z)), np.transpose(changes) / (2 * steps)


def _no_band() -> CovarianceError:
    return CovarianceError(
        "the simulation has no finite band: its uncertainty overflows, "
        "or the model has no derivative somewhere along the path"
    )


def _is_adaptable(study: Study) -> bool:
    return study.mesh.step is None and not study.model.discrete


def _following(problem: Collocated, start: Floats) -> tuple[Collocated, Floats]:
    """Refine the mesh until it follows the model, as far as the limit on nodes allows."""
    if not _is_adaptable(problem.study) or not len(problem.intervals.index):
        return problem, start
    limit = node_limit(problem) // 4
    for _ in range(_MOST_CUTS):
        problem, start = _solvable(problem, start)
        parts = following_parts(problem, start)
        if problem.scheme is RUNGE_KUTTA:
            parts = np.maximum(parts, 2 * stable_parts(problem, start))
        parts = parts.clip(max=_PARTS**2)
        if parts.max() <= 2 or parts.sum() > limit or _first_failure(problem, start) is not None:
            break
        coarse, problem = problem, problem.on_meshes(cut(problem.meshes, parts))
        start = problem.transfer(coarse, start)
    return problem, start


def _solvable(problem: Collocated, start: Floats) -> tuple[Collocated, Floats]:
    """Return the problem and its path. An open mesh is cut wherever a step cannot be solved."""
    shortest = np.diff(problem.meshes[0]).max(initial=0) / _PARTS**_MOST_CUTS
    z = problem.propagate(start)
    for _ in range(_MOST_ATTEMPTS if _is_adaptable(problem.study) else 0):
        node, mesh = _first_failure(problem, z), problem.meshes[0]
        if not (node and mesh[node] - mesh[node - 1] > shortest):
            break
        # The step before may have been solved, but so coarsely that this one has no solution.
        parts = np.ones(len(mesh) - 1)
        parts[max(node - 2, 0) : node] = _PARTS
        problem = problem.on_meshes(cut([mesh], parts))
        z = problem.propagate(start[: len(problem.names)])
    return problem, z


def _first_failure(problem: Collocated, z: Floats) -> int | None:
    reached = np.isfinite(z[problem.segments[0].states]).all(axis=1)
    reached[beyond_poles(problem, z)[0]] = False
    return None if reached.all() else int(reached.argmin())
