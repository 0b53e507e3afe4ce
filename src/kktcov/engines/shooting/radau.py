"""One step of Radau IIA with three stages, which the three sweeps share.

With B the inverse of the tableau, the stages X solve B (X - x) = h f(X) for a state, and 0 = f(X)
for an algebraic variable. A step of length zero therefore only makes those consistent.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, subroutine
from kktcov.engines.shooting.maps import RATES
from kktcov.engines.shooting.sparse import factorise, solve
from kktcov.engines.shooting.system import Kernels
from kktcov.study.schemes import RADAU

POINTS = np.array(RADAU.points[1:])
INVERSE = np.linalg.inv(np.array(RADAU.weights)[:, 1:])
ROW_SUMS = INVERSE.sum(axis=1)
# Hairer and Wanner's embedded estimate of the error, and the real eigenvector of B that filters it.
_EMBEDDED = np.array([-13 - 7 * math.sqrt(6), -13 + 7 * math.sqrt(6), -1]) / 3
_VALUES, _VECTORS = np.linalg.eig(INVERSE)
_FILTER = (_VECTORS / _VECTORS[2])[:, abs(_VALUES.imag).argmin()].real.copy()

# Newton's method stops at this share of the tolerance, so that the cost is smooth enough for its
# own derivatives. Under _STALLED, to converge no further is put down to rounding.
_CONVERGED, _STALLED = 1e-5, 0.03
_SLOW = 0.1  # a contraction that calls for a new Jacobian
_ITERATIONS, _CONSISTENCY_ITERATIONS = 10, 100
_ROUNDING = 1e-12  # of the terms in a rate: the least error that is ever asked for

# What a tape's entry did. While a flow is HELD, the clock stands still.
FLOW, HELD, JUMPED, RESTARTED, OBSERVED = range(5)
# A node's time is FIXED, or follows the coefficient of that index, or trigger TRIGGERED - index.
FIXED, TRIGGERED = -1, -2
_INTEGERS = ("kind", "subject", "timing_before", "timing", "hidden")
ENTRY = np.dtype([(name, np.int64) for name in _INTEGERS] + [("time", float), ("step", float)])


class Tape(NamedTuple):
    """What a simulation did. An entry's last stage is the state after it.

    `subject` is a jump's map, or else the action. A jump keeps the state before as its first stage.
    A `hidden` entry belongs to the way to a steady state, and not to the record.
    """

    entries: np.ndarray
    stages: Floats
    registers: Floats
    first: Ints  # entry of each experiment, and one past the last


class Work(NamedTuple):
    """`point` is the maps' argument, and `values` has room for what any of them returns."""

    point: Floats
    values: Floats
    slopes: Floats  # of the rates, at each stage
    blocks: Floats
    vector: Floats  # (states, 3)
    last: Floats  # the same
    terms: Floats  # for each rate, the sum of its terms' sizes
    decay: Floats  # and its slope in its own state

    @classmethod
    def empty(cls, kernels: Kernels, longest: int = 0) -> "Work":
        count, table = len(kernels.differential), kernels.slopes
        return cls(
            np.zeros(count + 1 + len(kernels.felt) + kernels.n_registers),
            np.empty(max(table.longest, longest, table.first_row[-1])),
            np.empty((3, table.longest)),
            np.empty((kernels.elimination.n_blocks, 9)),
            *np.empty((2, count, 3)),
            *np.empty((2, count)),
        )


@subroutine
def place(point: Floats, states: Floats, time: float) -> None:
    for i in range(len(states)):
        point[i] = states[i]
    point[len(states)] = time


@subroutine
def linearise(
    kernels: Kernels, work: Work, stages: Floats, time: float, step: float, pace: float
) -> None:
    """Factorise the stage equations' Jacobian. The clock runs from `time`, if `pace` is 1."""
    table, blocks = kernels.slopes, work.blocks
    for b in range(len(blocks)):
        constant = b < len(kernels.differential) and kernels.differential[b]
        for k in range(9):
            blocks[b, k] = INVERSE[k // 3, k % 3] if constant else 0.0
    for j in range(3):
        slopes = work.slopes[j]
        place(work.point, stages[j], time + pace * POINTS[j] * step)
        call(table.handles[RATES], work.point, slopes)
        for i in range(stages.shape[1]):
            factor, terms, decay = step if kernels.differential[i] else 1.0, 0.0, 0.0
            for entry in range(table.pointers[i], table.pointers[i + 1]):
                block = kernels.blocks[entry]
                if block >= 0:
                    blocks[np.uint64(block), 4 * j] -= factor * slopes[entry]
                    terms += abs(slopes[entry] * work.point[table.variables[entry, 0]])
                    decay = abs(slopes[entry]) if block == i else decay
            work.terms[i], work.decay[i] = terms, decay
    factorise(kernels.elimination.factorisation, blocks)


@subroutine
def take_step(
    kernels: Kernels,
    work: Work,
    states: Floats,
    stages: Floats,
    time: float,
    step: float,
    pace: float,
    floors: Floats,
    tolerance: float,
) -> float:
    """Solve for the `stages`, which hold a guess. Returns the error in tolerances, or inf.

    A state's error is relative to its size plus its floor.
    """
    count, vector, program = len(states), work.vector, kernels.elimination.substitution
    before, stale, converged = np.inf, True, False
    for iteration in range(_ITERATIONS if step > 0.0 else _CONSISTENCY_ITERATIONS):
        if stale:
            linearise(kernels, work, stages, time, step, pace)
        for j in range(3):
            place(work.point, stages[j], time + pace * POINTS[j] * step)
            call(kernels.values[RATES], work.point, work.values)
            for i in range(count):
                vector[i, j] = work.values[i]
                if kernels.differential[i]:
                    vector[i, j] *= step
                    for k in range(3):
                        vector[i, j] -= INVERSE[j, k] * (stages[k, i] - states[i])
        solve(program, work.blocks, vector, False)
        size, total = 0.0, 0.0
        for i in range(count):
            change = abs(vector[i, 0]) + abs(vector[i, 1]) + abs(vector[i, 2])
            reached = max(abs(states[i]), abs(stages[2, i] + vector[i, 2]))
            allowed = _allowed(kernels, work, i, step, tolerance * (reached + floors[i]))
            size, total = max(size, change / allowed), total + change
        if not np.isfinite(total):
            if step > 0.0 or iteration == 0:
                return np.inf
            # A root is sought from a mere guess, so back off from where there is no value.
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
        converged = size * (min(2 * rate, 1.0) if before < np.inf else 1.0) < _CONVERGED
        converged |= size < _STALLED and rate > 0.5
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
    solve(program, work.blocks, vector, False)
    error = 0.0
    for i in range(count):
        reached = max(abs(states[i]), abs(stages[2, i]))
        allowed = _allowed(kernels, work, i, step, tolerance * (reached + floors[i]))
        if not np.isfinite(vector[i, 2]):
            return np.inf
        error = max(error, abs(vector[i, 2]) / allowed)
    return error


@subroutine
def _allowed(kernels: Kernels, work: Work, i: int, step: float, wanted: float) -> float:
    if kernels.differential[i]:
        response = step / (1.0 + step * work.decay[i])
    else:
        response = 1.0 / work.decay[i] if work.decay[i] > 0.0 else 0.0
    return wanted + _ROUNDING * work.terms[i] * response + 1e-300
