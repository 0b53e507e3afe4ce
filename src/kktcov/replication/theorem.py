"""The inverse KKT matrix against a reduced Hessian that owes nothing to it.

The independent side only simulates and evaluates the cost: it sees no multiplier, no second
derivative and no factorisation.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.errors import KktcovError
from kktcov.replication.mode import find_mode, with_step

TOLERANCE = 1e-4  # of a product of two standard deviations
_PILOT_STEP = 1e-4  # relative
_STEP = 0.02  # standard deviations
_MOST_COLUMNS = 300


def theorem_table(
    van_der_pol: tuple[str, pd.DataFrame],
    duffing: tuple[str, pd.DataFrame],
    end: float,
    solver: str,
) -> pd.DataFrame:
    """A row for each study with its data. The Duffing record is cut at `end`."""
    study, record = duffing
    # The differences number the square of the intervals, so Duffing gets one for each sample.
    coarse = with_step(study, float(record["t"].diff().max())), record[record["t"] <= end]
    return pd.DataFrame(
        {
            "problem": name,
            **check_theorem(find_mode(problem[0], problem[1], solver)),
            "tolerance": TOLERANCE,
        }
        for name, problem in (("van_der_pol", van_der_pol), ("duffing", coarse))
    )


def check_theorem(solution: CollocatedSolution) -> dict[str, float]:
    """The largest errors of the theorem, of the lemma, and of a deliberately wrong covariance.

    The lemma is compared in every row of up to 300 evenly spread columns, and on the whole
    diagonal. Raises KktcovError if the theorem or the lemma is off by more than `TOLERANCE`.
    """
    free = _free_variables(solution)
    tangent, hessian = _reduce(solution, free)
    spread = tangent @ linalg.inv(linalg.cholesky(hessian))
    stds = np.linalg.norm(spread, axis=1)
    everything = np.arange(len(stds))

    def error(block: Floats, rows: Ints, columns: Ints) -> float:
        difference = block - spread[rows] @ spread[columns].T
        return float(np.abs(difference / np.outer(stds[rows], stds[columns])).max())

    covariance = solution.kkt
    chosen = everything[:: -(-len(stds) // _MOST_COLUMNS)]
    columns = np.column_stack([covariance.column(int(index)) for index in chosen])
    diagonal_error = float(np.abs((covariance.std() / stds) ** 2 - 1).max())
    errors = {
        "theorem": error(covariance.block(free), free, free),
        "lemma": max(error(columns, everything, chosen), diagonal_error),
    }
    for claim, size in errors.items():
        if not size <= TOLERANCE:
            raise KktcovError(f"the {claim} is off by {size:.2g}, over the limit of {TOLERANCE:g}")
    control = error(_without_multipliers(solution, free), free, free)
    return {"free": len(free), "variables": len(stds), **errors, "control": control}


def _free_variables(solution: CollocatedSolution) -> Ints:
    """The estimates and the process noise, from which a simulation finds all the rest."""
    problem = solution.problem
    noise = [segment.noise.ravel() for segment in problem.segments]
    return np.concatenate([np.arange(len(problem.names)), *noise])


def _reduce(solution: CollocatedSolution, free: Ints) -> tuple[Floats, Floats]:
    """The tangent Z and the reduced Hessian H, in coordinates where H is near the identity."""
    problem = solution.problem

    def feasible(step: Floats) -> Floats:
        z = solution.z.copy()
        z[free] += step
        return problem.propagate(z)

    def cost(step: Floats) -> float:
        return problem.evaluate(feasible(step))[0]

    def slopes(steps: Floats) -> Floats:
        return np.column_stack([feasible(step) - feasible(-step) for step in steps]) / 2

    # A first pass finds directions in which one step size suits all.
    pilot = np.diag(_PILOT_STEP * np.maximum(np.abs(solution.z[free]), 1))
    root = linalg.cholesky(_second_differences(cost, pilot), lower=True)
    steps = _STEP * linalg.solve_triangular(root, pilot, lower=True)
    tangent = (8 * slopes(steps / 2) - slopes(steps)) / 3
    hessian = (16 * _second_differences(cost, steps / 2) - _second_differences(cost, steps)) / 3
    return tangent, hessian


def _second_differences(function: Callable[[Floats], float], steps: Floats) -> Floats:
    """Entry (i, j) approximates steps[i] · Hessian · steps[j], at the origin."""
    centre = function(np.zeros(steps.shape[1]))

    def curvature(step: Floats) -> float:
        return function(step) + function(-step) - 2 * centre

    result = np.diag([curvature(step) for step in steps])
    for i, j in zip(*np.triu_indices(len(steps), 1), strict=True):
        both = curvature(steps[i] + steps[j])
        result[i, j] = result[j, i] = (both - result[i, i] - result[j, j]) / 2
    return result


def _without_multipliers(solution: CollocatedSolution, free: Ints) -> Floats:
    """The block that the cost's own Hessian would give in the place of the Lagrangian's."""
    no_multipliers = np.zeros_like(solution.multipliers)
    _, jacobian, hessian = solution.problem.derivatives(solution.z, no_multipliers)
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csc")
    units = np.zeros((matrix.shape[0], len(free)))
    units[free, np.arange(len(free))] = 1
    return splu(matrix).solve(units)[free]
