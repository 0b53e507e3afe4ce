"""One step of Radau IIA with three stages, which the three sweeps share.

With B the inverse of the tableau, the stages X solve B (X - x) = h f(X) for a state, and 0 = f(X)
for an algebraic variable. A step of length zero therefore only makes those consistent.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, subroutine
from kktcov.compiler.lanes import LANES
from kktcov.engines.shooting.maps import RATES
from kktcov.engines.shooting.sparse import BLOCK, factorise, solve
from kktcov.engines.shooting.system import Kernels
from kktcov.study.schemes import RADAU

POINTS = np.array(RADAU.points[1:])
INVERSE = np.linalg.inv(np.array(RADAU.weights)[:, 1:])
ROW_SUMS = INVERSE.sum(axis=1)
_CONSTANT_BLOCK = np.pad(INVERSE.T, ((0, 0), (0, LANES - 3))).ravel()
# The error is estimated by Hairer and Wanner's embedded formula, filtered by B's real eigenvector.
_EMBEDDED = np.array([-13 - 7 * math.sqrt(6), -13 + 7 * math.sqrt(6), -1]) / 3
_VALUES, _VECTORS = np.linalg.eig(INVERSE)
_FILTER = (_VECTORS / _VECTORS[2])[:, abs(_VALUES.imag).argmin()].real.copy()

# Newton's method stops at this share of the tolerance, so that the cost is smooth enough for its
# own derivatives. Under _STALLED, to converge no further is put down to rounding.
_CONVERGED, _STALLED = 1e-5, 0.03
_SLOW = 0.1  # A slower contraction than this calls for a new Jacobian.
_DAMPED = 100.0  # A correction so many times under its residual rests on the Jacobian's stiffness.
_OVERSHOT = 1e3  # A step of more tolerances must not raise a root's residual so many times.
_ITERATIONS, _CONSISTENCY_ITERATIONS = 10, 100
# An algebraic variable has no error but Newton's, so it keeps its digits far below its floor.
_ALGEBRAIC_FLOOR = 1e-6
_ROUNDING = 1e-12  # No error is asked to be under this share of the terms in a rate.

# These are the kinds of entry on a tape. In a HELD flow, the clock stands still.
# A dosing cycle at steady state lies between an OPENED and a CLOSED one.
FLOW, HELD, JUMPED, RESTARTED, OBSERVED, OPENED, CLOSED = range(7)
# A node's time is FIXED, or follows the coefficient of that index, or trigger TRIGGERED - index.
FIXED, TRIGGERED = -1, -2
_INTEGERS = ("kind", "subject", "timing_before", "timing", "hidden")
ENTRY = np.dtype([(name, np.int64) for name in _INTEGERS] + [("time", float), ("step", float)])
_LOCAL = 0.1  # A slope is trusted over this share of its state's size.


class Tape(NamedTuple):
    """The record of a simulation, for the sweeps. An entry's last stage is the state after it.

    `subject` is a jump's map, a cycle's number, or else the action. A jump keeps the state before
    as its first stage. A `hidden` entry is on the way to a steady state, and not in the record.
    """

    entries: np.ndarray
    stages: Floats
    registers: Floats
    first: Ints  # each experiment's first entry, and then the number of entries


class Workspace(NamedTuple):
    """`point` is the maps' argument, and `values` has room for what any of them returns."""

    point: Floats
    values: Floats
    slopes: Floats  # the rates' derivatives at each stage
    blocks: Floats
    vector: Floats  # (states, LANES): a right-hand side, with a column for each stage
    last: Floats  # (states, LANES): the last Newton step, or the stages' slopes in a node's time
    terms: Floats  # for each rate, the sum of its terms' sizes
    decay: Floats  # for each rate, the size of its slope in its own state
    damped: Floats  # for each equation, its residual if the Jacobian made little of it, or else 0

    @classmethod
    def empty(cls, kernels: Kernels, longest: int = 0) -> "Workspace":
        count, table = len(kernels.differential), kernels.slopes
        return cls(
            np.zeros(count + 1 + len(kernels.dynamic) + kernels.n_registers),
            np.empty(max(table.longest, longest, table.first_row[-1])),
            np.empty((3, table.longest)),
            np.empty((kernels.elimination.n_blocks, BLOCK)),
            *np.zeros((2, count, LANES)),
            *np.empty((3, count)),
        )


@subroutine
def place(point: Floats, states: Floats, time: float) -> None:
    for i in range(len(states)):
        point[i] = states[i]
    point[len(states)] = time


@subroutine
def linearise(
    kernels: Kernels, work: Workspace, stages: Floats, time: float, step: float, span: float
) -> None:
    """Factorise the stage equations' Jacobian. Over the step, the clock advances by `span`."""
    table, blocks = kernels.slopes, work.blocks
    blocks.fill(0.0)
    for i in range(len(kernels.differential)):
        for k in range(BLOCK if kernels.differential[i] else 0):
            blocks[i, k] = _CONSTANT_BLOCK[k]
    for j in range(3):
        slopes = work.slopes[j]
        place(work.point, stages[j], time + POINTS[j] * span)
        call(table.handles[RATES], work.point, slopes)
        for i in range(stages.shape[1]):
            factor, terms, decay = step if kernels.differential[i] else 1.0, 0.0, 0.0
            for entry in range(table.pointers[i], table.pointers[i + 1]):
                block = kernels.blocks[entry]
                if block >= 0:
                    blocks[np.uint64(block), (LANES + 1) * j] -= factor * slopes[entry]
                if block >= 0 and j == 2:
                    terms += abs(slopes[entry] * work.point[table.variables[entry, 0]])
                    decay = abs(slopes[entry]) if block == i else decay
            work.terms[i], work.decay[i] = terms, decay
    factorise(kernels.elimination.factorisation, blocks)


@subroutine
def take_step(
    kernels: Kernels,
    work: Workspace,
    states: Floats,
    stages: Floats,
    time: float,
    step: float,
    clock_rate: float,
    floors: Floats,
    tolerance: float,
) -> float:
    """Solve for the `stages`, which hold a guess. Returns the error in tolerances, or inf.

    A state's error is relative to its size plus its floor.
    """
    count, vector, program = len(states), work.vector, kernels.elimination.substitution
    before, stale, converged, ceiling = np.inf, True, False, np.inf
    for iteration in range(_ITERATIONS if step > 0.0 else _CONSISTENCY_ITERATIONS):
        if stale:
            linearise(kernels, work, stages, time, step, clock_rate * step)
        for j in range(3):
            place(work.point, stages[j], time + clock_rate * POINTS[j] * step)
            call(kernels.values[RATES], work.point, work.values)
            for i in range(count):
                vector[i, j] = work.values[i]
                if kernels.differential[i]:
                    vector[i, j] *= step
                    for k in range(3):
                        vector[i, j] -= INVERSE[j, k] * (stages[k, i] - states[i])
        residual = 0.0
        for i in range(count):
            work.damped[i] = abs(vector[i, 0]) + abs(vector[i, 1]) + abs(vector[i, 2])
            residual += work.damped[i]
        solve(program, work.blocks, vector)
        size, total, is_damped = 0.0, 0.0, False
        for i in range(count):
            change = abs(vector[i, 0]) + abs(vector[i, 1]) + abs(vector[i, 2])
            reached = max(abs(states[i]), abs(stages[2, i] + vector[i, 2]))
            floor = floors[i] if kernels.differential[i] else _ALGEBRAIC_FLOOR * floors[i]
            allowed = allowed_error(kernels, work, i, step, tolerance * (reached + floor))
            if kernels.differential[i] and work.damped[i] < _DAMPED * change + _STALLED * allowed:
                work.damped[i] = 0.0
            is_damped |= work.damped[i] > 0.0
            if kernels.differential[i] and change > _LOCAL * reached:
                # A root's slope at zero is so steep that any correction is tiny. The slope holds
                # only over a part of the state's own size, so beyond that the residual decides.
                allowed /= 1.0 + step * work.decay[i]
            size, total = max(size, change / allowed), total + change
        if not np.isfinite(total) or residual > ceiling:
            if step > 0.0 or iteration == 0:
                return np.inf
            # A root is sought from a mere guess, so back off from a huge value, or from none.
            for i in range(count):
                for j in range(3):
                    work.last[i, j] /= 2
                    stages[j, i] -= work.last[i, j]
            before, stale = np.inf, True
            continue
        for i in range(count):
            for j in range(3):
                stages[j, i] += vector[i, j]
                work.last[i, j] = vector[i, j]
        rate = size / before
        ceiling = _OVERSHOT * residual if step == 0.0 and size > _OVERSHOT else np.inf
        converged = size * (min(2 * rate, 1.0) if before < np.inf else 1.0) < _CONVERGED
        converged |= size < _STALLED and rate > 0.5
        if converged and is_damped and not stale and _has_softened(kernels, work):
            before, stale, converged, ceiling = np.inf, True, False, np.inf
            continue
        if converged or (rate > 1.0 and stale and step > 0.0):
            break
        before, stale = size, rate > _SLOW or step == 0.0
    if not converged or step == 0.0:
        return 0.0 if converged else np.inf

    place(work.point, states, time)
    call(kernels.values[RATES], work.point, work.values)
    for i in range(count):
        defect = 0.0
        if kernels.differential[i]:
            defect = step * work.values[i]
            for j in range(3):
                defect += _EMBEDDED[j] * (stages[j, i] - states[i])
        for j in range(3):
            vector[i, j] = _FILTER[j] * defect
    solve(program, work.blocks, vector)
    error = 0.0
    for i in range(count):
        reached = max(abs(states[i]), abs(stages[2, i]))
        allowed = allowed_error(kernels, work, i, step, tolerance * (reached + floors[i]))
        if not np.isfinite(vector[i, 2]):
            return np.inf
        error = max(error, abs(vector[i, 2]) / allowed)
    return error


@subroutine
def _has_softened(kernels: Kernels, work: Workspace) -> bool:
    """Tell whether a damped equation has lost a slope since the Jacobian was taken.

    A Jacobian that is too stiff shrinks the corrections and the error alike, so that any stages
    would pass. `work.point` holds the last stage.
    """
    table = kernels.slopes
    call(table.handles[RATES], work.point, work.values)
    for i in range(len(work.damped)):
        for entry in range(table.pointers[i], table.pointers[i + 1] if work.damped[i] else 0):
            is_halved = abs(work.slopes[2, entry]) > 2 * abs(work.values[entry])
            if is_halved and kernels.blocks[entry] >= 0:
                return True
    return False


@subroutine
def allowed_error(kernels: Kernels, work: Workspace, i: int, step: float, wanted: float) -> float:
    """Return the error that state i may have: what is `wanted`, plus what rounding causes."""
    if kernels.differential[i]:
        response = step / (1.0 + step * work.decay[i])
    else:
        response = 1.0 / work.decay[i] if work.decay[i] > 0.0 else 0.0
    return wanted + _ROUNDING * work.terms[i] * response + 1e-300
