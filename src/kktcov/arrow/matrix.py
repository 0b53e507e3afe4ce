"""The Hessian in the estimates, a block-arrow matrix, and the one trust-region step on it.

Each experiment's own estimates meet only each other and the shared ones. Eliminating them block
by block leaves a small corner, so everything here is linear in the number of experiments.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import bare_kernel, kernel

# A share of the diagonal that is added to it, so that a flat direction stays put.
_RIDGE = 1e-13
# A damped step is good enough once it goes this far towards the trust region's edge.
_NEAR_EDGE = 0.7
# The damping is bisected in its logarithm, over this range below one that is surely enough.
_DAMPING_RANGE, _BISECTIONS = 1e-18, 9
_CONVEXIFICATIONS = 40  # Each try has a hundred times the damping of the last.
# Every round of the active set lowers the quadratic, so stopping early still gives a descent.
_ROUNDS = 60


class Arrow(NamedTuple):
    """The sum of `blocks`, each in the estimates of its row of `columns`, and of `diagonal`.

    `columns` and `own` are those of `Estimates`: a negative entry is a column without an estimate.
    """

    columns: Ints
    own: Bools
    blocks: Floats
    diagonal: Floats


class Cholesky(NamedTuple):
    """`order` puts a block's `n_own` own columns first. `places` names each row's estimate, or -1.

    `factors` holds the lower factor's first `n_own` columns for each experiment, and then the
    corner's in the trailing part of one more block.
    """

    order: Ints
    n_own: int
    places: Ints
    factors: Floats


@kernel
def empty_cholesky(arrow: Arrow) -> Cholesky:
    count, width = arrow.columns.shape
    order, n_own, last = np.empty(width, np.int64), 0, width - 1
    for j in range(width):
        if arrow.own[j]:
            order[n_own], n_own = j, n_own + 1
        else:
            order[last], last = j, last - 1
    places = np.empty((count, width), np.int64)
    return Cholesky(order, n_own, places, np.empty((count + 1, width, width)))


@bare_kernel
def factorise(arrow: Arrow, ridge: Floats, held: Bools, out: Cholesky) -> bool:
    """Factorise with `ridge` on the diagonal and without the `held`, and say if it is convex."""
    order, n_own, places, factors = out
    count, width = places.shape
    for e in range(count + 1):
        block, is_corner = factors[e], e == count
        rows = places[0 if is_corner else e]
        if e == 0:
            factors[count].fill(0.0)
        for i in range(0 if is_corner else width):
            estimate = arrow.columns[e, order[i]]
            rows[i] = -1 if estimate < 0 or held[estimate] else estimate
            for j in range(i + 1):
                absent = rows[i] < 0 or rows[j] < 0
                block[i, j] = 0.0 if absent else arrow.blocks[e, order[i], order[j]]
        first, end = (n_own, width) if is_corner else (0, n_own)
        for i in range(first, width):
            if i < end:
                block[i, i] += 1.0 if rows[i] < 0 else arrow.diagonal[rows[i]] + ridge[rows[i]]
            for j in range(first, i + 1):
                total = block[i, j]
                for k in range(first, min(j, end)):
                    total -= block[i, k] * block[j, k]
                if j >= end:
                    factors[count, i, j] += total
                elif j < i:
                    block[i, j] = total / block[j, j]
                elif total > 0.0:
                    block[i, i] = np.sqrt(total)
                else:
                    return False
    return True


@bare_kernel
def substitute(cholesky: Cholesky, vector: Floats) -> None:
    """Replace `vector` by the solution for it. Its held entries are left as they are."""
    _, n_own, places, factors = cholesky
    count, width = places.shape
    for e in range(count + 1):
        block, rows = factors[e], places[0 if e == count else e]
        for j in range(n_own if e == count else 0, width if e == count else n_own):
            if rows[j] >= 0:
                vector[rows[j]] /= block[j, j]
                for i in range(j + 1, width):
                    if rows[i] >= 0:
                        vector[rows[i]] -= block[i, j] * vector[rows[j]]
    for e in range(count, -1, -1):
        block, rows = factors[e], places[0 if e == count else e]
        for j in range((width if e == count else n_own) - 1, n_own - 1 if e == count else -1, -1):
            if rows[j] >= 0:
                for i in range(j + 1, width):
                    if rows[i] >= 0:
                        vector[rows[j]] -= block[i, j] * vector[rows[i]]
                vector[rows[j]] /= block[j, j]


@bare_kernel
def multiply(arrow: Arrow, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = arrow.diagonal[i] * vector[i]
    for e in range(len(arrow.columns)):
        columns = arrow.columns[e]
        for i in range(len(columns)):
            for j in range(len(columns)):
                if columns[i] >= 0 and columns[j] >= 0:
                    out[columns[i]] += arrow.blocks[e, i, j] * vector[columns[j]]


@bare_kernel
def write_diagonal(arrow: Arrow, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = arrow.diagonal[i]
    for e in range(len(arrow.columns)):
        for i in range(arrow.columns.shape[1]):
            if arrow.columns[e, i] >= 0:
                out[arrow.columns[e, i]] += arrow.blocks[e, i, i]


def diagonal_of(arrow: Arrow) -> Floats:
    diagonal = np.empty(len(arrow.diagonal))
    write_diagonal(arrow, diagonal)
    return diagonal


@kernel
def step_in_region(
    arrow: Arrow,
    gradient: Floats,
    below: Floats,
    above: Floats,
    radii: Floats,
    step: Floats,
    held: Bools,
) -> tuple[float, float]:
    """Write a step between `below` and `above` that moves no estimate further than its radius.

    Marks the estimates that a bound holds. Returns the squared decrement of Newton's own step (inf
    where the quadratic is not convex, NaN where it is not finite), and the damping that was needed.
    """
    overshoot = damped_step(arrow, gradient, below, above, radii, 0.0, step, held)
    decrement, enough = 0.0, 0.0
    for i in range(len(step)):
        decrement -= gradient[i] * step[i]
        if below[i] < 0.0 if gradient[i] > 0.0 else above[i] > 0.0:
            enough += abs(gradient[i]) * radii[i]
    decrement = abs(decrement) if overshoot < np.inf else np.inf
    if overshoot <= 1.0:
        return decrement, 0.0
    enough, too_little = enough + 1e-14, 0.0
    for _ in range(_CONVEXIFICATIONS):
        overshoot = damped_step(arrow, gradient, below, above, radii, enough, step, held)
        if overshoot <= 1.0:
            break
        enough, too_little = 100 * enough, enough
    else:
        return np.nan, np.nan
    too_little = max(too_little, _DAMPING_RANGE * enough)
    for attempt in range(_BISECTIONS + 1):
        if _NEAR_EDGE <= overshoot <= 1.0:
            break
        damping = np.sqrt(too_little) * np.sqrt(enough) if attempt < _BISECTIONS else enough
        overshoot = damped_step(arrow, gradient, below, above, radii, damping, step, held)
        if overshoot <= 1.0:
            enough = damping
        else:
            too_little = damping
    return decrement, enough


@kernel
def damped_step(
    arrow: Arrow,
    gradient: Floats,
    below: Floats,
    above: Floats,
    radii: Floats,
    damping: float,
    step: Floats,
    held: Bools,
) -> float:
    """Minimise the quadratic plus ½ damping ‖step/radii‖² within the bounds.

    This is a projected Newton method, which can take up many bounds in a round. Returns the step's
    length in `radii`, or inf if the quadratic is not convex in the estimates left free.
    """
    n, cholesky = len(step), empty_cholesky(arrow)
    ridge, slope, direction = np.empty(n), np.empty(n), np.empty(n)
    move, response = np.empty(n), np.empty(n)
    write_diagonal(arrow, ridge)
    for i in range(n):
        ridge[i] = _RIDGE * abs(ridge[i]) + damping / radii[i] / radii[i] + 1e-300
        step[i], slope[i] = 0.0, gradient[i]
        held[i] = (below[i] >= 0.0 and slope[i] >= 0.0) or (above[i] <= 0.0 and slope[i] <= 0.0)
    for _ in range(_ROUNDS):
        if not factorise(arrow, ridge, held, cholesky):
            return np.inf
        for i in range(n):
            direction[i] = 0.0 if held[i] else -slope[i]
        substitute(cholesky, direction)
        first, descent = 1.0, 0.0
        for i in range(n):
            room = (below[i] if direction[i] < 0.0 else above[i]) - step[i]
            if abs(room) < first * abs(direction[i]):
                first = abs(room / direction[i])
            descent -= slope[i] * direction[i]
        if not np.isfinite(descent):
            return np.inf
        # A longer, projected move must do better than stopping at the first bound.
        length, least = 1.0, descent * first * (1 - first / 2)
        while True:
            for i in range(n):
                move[i] = min(max(length * direction[i], below[i] - step[i]), above[i] - step[i])
            multiply(arrow, move, response)
            gain = 0.0
            for i in range(n):
                response[i] += ridge[i] * move[i]
                gain -= move[i] * (slope[i] + response[i] / 2)
            if length <= first or gain > least:
                break
            length = length / 4 if length / 4 > max(first, 1e-3) else first
        changed = False
        for i in range(n):
            bound = below[i] if direction[i] < 0.0 else above[i]
            travel = (1 + 1e-12) * length * abs(direction[i])
            blocked = first < 1.0 and abs(bound - step[i]) <= travel
            step[i], slope[i] = step[i] + move[i], slope[i] + response[i]
            if blocked and direction[i] != 0.0:
                step[i], held[i], changed = bound, True, True
            elif first == 1.0 and held[i] and slope[i] != 0.0:
                held[i] = step[i] <= below[i] if slope[i] > 0.0 else step[i] >= above[i]
                changed |= not held[i]
        if not changed:
            break
    overshoot = 0.0
    for i in range(n):
        overshoot = max(overshoot, abs(step[i]) / radii[i])
    return overshoot
