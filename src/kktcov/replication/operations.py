"""The multiplications that all the variances take, counted on the factor of a KKT matrix."""

import numpy as np
import pandas as pd

from kktcov.arrays import Ints
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.kkt.inverse import invert, kkt_matrix
from kktcov.replication.mode import on_other_meshes

_STEPS = (1, 0.5, 0.25)  # in multiples of the study's own


def operation_table(
    mode: CollocatedSolution, study_file: str, data: str, solver: str
) -> pd.DataFrame:
    """A row for the study's own mesh, and for each finer one."""
    modes = on_other_meshes(mode, study_file, data, solver, _STEPS)
    return pd.DataFrame(map(_count_for, modes))


def multiplications(lengths: Ints, variables: int) -> dict[str, int]:
    """The counts for K = L D Lᵀ, given how many entries each column of L has below the diagonal.

    Eliminating a column of c entries scales them and updates a triangle. The selected inverse
    multiplies a c × c block by it, and that product by it again. A solve uses each entry of L twice
    and each of D once.
    """
    return {
        "factorisation": int((lengths * (lengths + 3) // 2).sum()),
        "selected_inverse": int((lengths * (lengths + 1)).sum()),
        "by_columns": variables * (2 * int(lengths.sum()) + len(lengths)),
    }


def _count_for(solution: CollocatedSolution) -> dict[str, int]:
    problem = solution.problem
    _, jacobian, hessian = problem.derivatives(solution.z, solution.multipliers)
    matrix = kkt_matrix(hessian, jacobian)
    factor = invert(matrix, problem.size, np.ones(matrix.shape[0], bool)).ldl
    sizes = {"intervals": len(problem.segments[0].mesh) - 1, "variables": problem.size}
    return sizes | multiplications(factor.column_lengths, problem.size)
