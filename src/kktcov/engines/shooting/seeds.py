"""Seeds: states that grow of themselves from far below their size.

Under its floor a state's error is absolute, which does no harm while it decays or is fed by others.
But growth keeps a relative error. So where a feedback loop grows under its floors, and has lost
digits there, the simulation asks to be repeated with lower ones.
"""

import numpy as np

from kktcov.compiler import subroutine
from kktcov.engines.shooting.position import SLACK, SimulationInput
from kktcov.engines.shooting.sparse import determinant

LEAST_FLOOR = 1e-290
_BLURRED = 10  # A state has lost digits once its relative error in a step is so many tolerances.


@subroutine
def note_seeds(run: SimulationInput, step: float) -> bool:
    """Look at a step that is about to be accepted, whose errors are still in the workspace.

    Returns whether it has lost a seed.
    """
    kernels, now, cursor = run.kernels, run.now, run.now.cursor[0]
    limit, is_blurred = _BLURRED * cursor.tolerance * min(cursor.slack, SLACK), False
    for i in range(len(now.states)):
        size = max(abs(now.states[i]), abs(now.stages[2, i]))
        if kernels.differential[i] and 0.0 < size < now.floors[i]:
            now.submerged[i] += step
            now.blur[i] = max(now.blur[i], abs(run.work.vector[i, 2]) / size)
            is_blurred |= now.blur[i] > limit
        else:
            now.submerged[i], now.blur[i] = 0.0, 0.0
    if not is_blurred:
        return False
    _find_growth(run)
    is_lost = False
    for k in range(len(now.states)):
        for i in range(len(now.states) if now.factors[k] < 0.0 else 0):
            if kernels.loops[i] == kernels.loops[k] and now.blur[i] > limit:
                # What lies below a floor is unknown, and may be far lower yet.
                size = max(abs(now.states[i]), abs(now.stages[2, i]))
                floor = max(0.1 * size * (size / now.floors[i]), LEAST_FLOOR)
                run.out.seeds[cursor.experiment, i] = min(
                    run.out.seeds[cursor.experiment, i], floor
                )
                is_lost = True
    return is_lost


@subroutine
def damps_growth(run: SimulationInput) -> bool:
    """Whether the step is so long against a growing mode that it would make that decay.

    The stage equations' determinant is then negative in that mode's loop.
    """
    kernels, now, signs = run.kernels, run.now, run.now.factors
    for i in range(len(now.states)):
        signs[i] = 1.0
    for i in range(len(now.states)):
        if not kernels.differential[i]:
            signs[kernels.loops[i]] = 0.0
        elif now.stages[2, i] != now.states[i] and determinant(run.work.blocks, i) < 0.0:
            signs[kernels.loops[i]] *= -1.0
    for i in range(len(now.states)):  # noqa: SIM110, since Numba takes no generator.
        if signs[i] < 0.0:
            return True
    return False


@subroutine
def _find_growth(run: SimulationInput) -> None:
    """Factorise 1/τ − J over the submerged states, where τ is the time that each has been so.

    A negative pivot shows a real mode that grows by more than e in such a time. A loop may pass
    through algebraic variables, whose rows are given a positive diagonal.
    """
    kernels, now, table, factors = run.kernels, run.now, run.kernels.slopes, run.now.factors
    factors.fill(0.0)
    for i in range(len(now.states)):
        factors[i] = 1 / now.submerged[i] if now.submerged[i] else 1.0
        sign, first, end = -1.0, table.pointers[i], table.pointers[i + 1]
        for at in range(first, first if kernels.differential[i] else end):
            if kernels.blocks[at] == i:
                factors[i], sign = 0.0, np.sign(run.work.slopes[2, at])
        for at in range(first, end):
            if kernels.blocks[at] >= 0 and _is_in(run, i) and _is_in(run, table.variables[at, 0]):
                factors[np.uint64(kernels.blocks[at])] += sign * run.work.slopes[2, at]
    program = kernels.elimination.factorisation
    for row in range(len(program)):
        target, left, right = program[row, 0], program[row, 1], program[row, 2]
        if target == right:
            factors[target] = 1 / factors[target]
        elif target == left:
            factors[target] *= factors[right]
        else:
            factors[target] -= factors[left] * factors[right]


@subroutine
def _is_in(run: SimulationInput, i: int) -> bool:
    return run.now.submerged[i] > 0.0 or not run.kernels.differential[i]
