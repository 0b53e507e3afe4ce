"""A collocated problem's local optimum, by Newton's method or by IPOPT."""

import contextlib

from kktcov.arrays import Floats
from kktcov.engines.collocation.newton import ipopt, iteration
from kktcov.engines.collocation.newton.coarse import head_start
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.work import BATCH_LAST_STEP, LAST_STEP, Work
from kktcov.errors import ConvergenceError

# After IPOPT, these are enough to settle on the bounds that its barrier kept it from.
_CHECKING_ITERATIONS = 12
# To need more after a head start shows that its mesh misled, perhaps towards another optimum.
_FINISHING_ITERATIONS = 6


def by_newton(
    problem: Collocated,
    start: Floats,
    multipliers: Floats | None,
    max_iterations: int | None,
    batch: bool,
    work: Work | None,
) -> CollocatedSolution:
    max_iterations = max_iterations or iteration.MAX_ITERATIONS

    def finish(
        start: Floats, multipliers: Floats | None, spent: int, limit: int
    ) -> CollocatedSolution:
        z, multipliers, held, cost, iterations, riccati = iteration.minimise(
            problem,
            start,
            multipliers,
            tolerance=BATCH_LAST_STEP if batch else LAST_STEP,
            max_iterations=limit,
            specialised=batch,
            work=work,
        )
        return CollocatedSolution(
            problem, z, multipliers, held, cost, spent + iterations, "newton", riccati
        )

    if batch and multipliers is None and (ahead := head_start(problem, start)):
        with contextlib.suppress(ConvergenceError):
            return finish(*ahead, min(max_iterations, _FINISHING_ITERATIONS))
    return finish(start, multipliers, 0, max_iterations)


def by_ipopt(
    problem: Collocated, start: Floats, max_iterations: int | None, polish: bool
) -> CollocatedSolution:
    z, multipliers, iterations = ipopt.run_ipopt(
        problem, start, max_iterations or ipopt.MAX_ITERATIONS
    )
    try:
        checked = iteration.minimise(
            problem, z, multipliers, tolerance=LAST_STEP, max_iterations=_CHECKING_ITERATIONS
        )
    except ConvergenceError:
        raise ConvergenceError("IPOPT stopped at a point that is not an optimum") from None
    if polish:
        z, multipliers = checked.z, checked.multipliers
    return CollocatedSolution(
        problem, z, multipliers, checked.held, checked.cost, iterations, "ipopt", checked.riccati
    )
