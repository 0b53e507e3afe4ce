"""What halving the mesh of a shooting fit does to it.

No refit is needed to measure: the change in the residuals, in sigmas, bounds how far any estimate
moves in standard deviations.
"""

import contextlib

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Arrow, invert
from kktcov.engines.mesh import halved, node_count
from kktcov.engines.refinement import Halving
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.solution import Fitted, Refit, Trajectory
from kktcov.errors import ConvergenceError
from kktcov.study.limits import MESH_NODES

# A standard deviation is watched unless rounding, inflated by this much, could change it as well.
_MOST_INFLATION = 1e6


def halve(
    problem: Condensed, fit: Fitted, refit: Refit[Fitted], tolerance: float
) -> Halving[Fitted]:
    meshes = halved(problem.meshes)
    if node_count(meshes) > MESH_NODES:
        cause = f"checking the mesh would take over the limit of {MESH_NODES:,} nodes"
        return Halving(fit, np.nan, effect=cause)
    finer = problem.on_meshes(meshes)
    if finer.evaluate(fit.z)[0] == np.inf:
        return Halving(fit, np.nan, effect="the model could not be simulated on the halved mesh")
    error = _change(problem, finer, fit)

    def refined(stalled: bool) -> Fitted | None:
        with contextlib.suppress(ConvergenceError):
            return refit(finer, fit.z)
        return None

    effect = f"may move the results by {error:.2g} standard deviations"
    return Halving(fit, error / tolerance, refined, error, effect)


def _change(problem: Condensed, finer: Condensed, fit: Trajectory) -> float:
    """The larger of the residuals' shift and the relative change in any standard deviation."""
    z, weights = fit.z, problem.sample_costs(fit.z, 1).information
    changes = np.subtract(finer.expected(z), problem.expected(z)).T
    shift = np.sqrt(np.einsum("si,sij,sj->", changes, weights, changes))
    held, determined = (z <= problem.lower) | (z >= problem.upper), fit.estimate_variances() > 0
    coarse, fine = _curvature(problem, z), _curvature(finer, z)
    before, after = invert(coarse, held).diagonal, invert(fine, held).diagonal
    inflation = before * problem.gathered(coarse.blocks.diagonal(axis1=1, axis2=2))
    watched = (before > 0) & (after > 0) & (inflation < _MOST_INFLATION) & determined
    return float(np.max(abs(np.sqrt(after[watched] / before[watched]) - 1), initial=shift))


def _curvature(problem: Condensed, z: Floats) -> Arrow:
    """The information is cheaper, but across a narrow feature the Hessian may be off alone."""
    if not problem.system.kernels.watched.has_narrows:
        return problem.information(z)
    table, expansion = problem.estimates, problem.expand(z, exact=True)
    if expansion.hessians is None or not np.isfinite(expansion.hessians).all():
        return problem.information(z)
    return Arrow(table.columns, table.own, expansion.hessians, expansion.priors.hessian)
