"""The optimum that one start leads to, for either estimator."""

import functools
import importlib
from typing import Any

from kktcov.arrays import Floats
from kktcov.engines.laplace.outer import minimise_marginal
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.engines.problem import Problem
from kktcov.engines.solution import JointSolution
from kktcov.engines.work import SolveOptions
from kktcov.errors import InputError
from kktcov.study.corners import ROUNDINGS

SOLVERS = ("auto", "newton", "ipopt")
HOW_TO_INSTALL = (
    "`conda install -c conda-forge cyipopt` adds it, or `pip install cyipopt` where IPOPT's "
    "libraries are present"
)


def solve(problem: Problem, start: Floats, solver: str = "auto", **given: Any) -> JointSolution:
    """The joint estimate. `auto` is Newton's method, and then IPOPT where that can take over.

    The keywords are those of `SolveOptions`.
    """
    check_solver(solver)
    options = SolveOptions(**given)
    if not problem.has_corners:
        return problem.solve(start, solver, options)
    # Least absolute residuals end with some of them on the corner, and no curvature elsewhere.
    iterations, options = 0, options._replace(multipliers=None, batch=False)
    for rounding in ROUNDINGS:
        solution = problem.with_rounding(rounding).solve(start, solver, options)
        start, iterations = solution.z, iterations + solution.iterations
    return solution.unrounded(iterations)


def solve_marginal(
    problem: Problem, start: Floats, *, batch: bool = False, allow_flat: bool = False
) -> MarginalSolution:
    """The marginal estimate, on the problem's own mesh."""
    laplace = problem.integral(batch)
    return minimise_marginal(laplace, laplace.starting_at(start)).solution(allow_flat)


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    if solver == "ipopt" and not ipopt_available():
        raise InputError(f"IPOPT is not installed: {HOW_TO_INSTALL}")


@functools.cache
def ipopt_available() -> bool:
    try:
        importlib.import_module("cyipopt")
    except ImportError:
        return False
    return True
