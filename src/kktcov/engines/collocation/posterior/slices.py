"""The posterior with some estimates held, and the noise integrated out by Laplace's method."""

import contextlib
from dataclasses import dataclass
from typing import cast

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.local import solve
from kktcov.engines.posterior.reference import SLICE_ITERATIONS, Slice
from kktcov.errors import ConvergenceError


@dataclass(frozen=True)
class PathSlice(Slice):
    riccati: Riccati


def hold_path(problem: Collocated, start: Floats, held: Bools) -> PathSlice | None:
    """`problem` is in the noise's density, without the divergence term."""
    bounds = np.where(held, start[: len(held)], [problem.lower, problem.upper])
    with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
        fixed = problem.with_bounds(*bounds)
        found = cast(
            CollocatedSolution, solve(fixed, start, "newton", max_iterations=SLICE_ITERATIONS)
        )
        riccati = found.riccati or Riccati(problem)
        if found.riccati or riccati.factorise(found.z, found.multipliers):
            cost = found.cost + riccati.noise_log_determinants().sum() / 2
            return PathSlice(found.z, cost, riccati.arrow, riccati)
    return None
