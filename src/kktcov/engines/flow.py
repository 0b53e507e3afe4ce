"""The way from one row to the next, linearised: x' = end + F (s − point) + G w, with w ~ N(0, I).

A flow is stored as the matrix [end, F, G], with a row for each state.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled, call, kernel, lu, on_stack, subroutine
from kktcov.engines.implicit_step import solve_interval

_MOST_PARTS, _MOST_STEPS = 2**16, 2**20
# A step may pass one level at the first share of its full length, and several at the second.
_AT_A_LEVEL, _SHORTEST = 2.0**-12, 2.0**-44
_PROBES = 512  # The switches are looked at so many times from one row to the next.
# A state that may grow again keeps these digits as it falls, down to this share of its last value,
# if so many parts are enough.
_TROUGH_ERROR, _DEEPEST, _MOST_IN_TROUGH = 1e-4, 1e-30, 256
# Without process noise the steps' errors add up, so each must be small against the state itself.
_RELATIVE_ERROR = 1e-7
# A state that is only leaving zero has no size of its own, and gets this share of the largest.
_NEGLIGIBLE = 1e-4


class Steps(NamedTuple):
    """A scheme's step as handles of compiled functions, and their sizes."""

    step: Ints  # This gives an interval's defects, and their derivatives.
    step_data: Ints  # This gives what those derive from the interval's data.
    cells: Ints  # This gives how many levels each switch has reached, from a point and its row.
    n_switches: int
    points: Floats  # These are the shares of a step at which its nodes and stages lie.
    pattern: Ints  # These are the rows and columns of the Jacobian's entries.
    ramps: Floats  # An input has 1 if interpolated, 0 if held after its row, and -1 if before.
    n_states: int
    n_parameters: int
    n_noise: int
    n_dependent: int  # These are the stages and the last node.
    n_arguments: int
    n_results: int
    discrete: bool
    longest_step: float  # It is zero where the step is adapted.
    tolerance: float


class Stepper(NamedTuple):
    """The `code` must outlive the `steps`, which point to it."""

    steps: Steps
    code: tuple[Compiled, ...]


@subroutine
def triangularise(matrix: Floats, reflectors: Floats) -> None:
    """Householder's LQ factorisation, in place. Each reflector is I − v vᵀ, stored as its v."""
    rows, columns = matrix.shape
    for i in range(rows):
        largest, squares = 0.0, 0.0
        for j in range(i, columns):
            largest = max(largest, abs(matrix[i, j]))
        for j in range(i, columns):
            reflectors[i, j] = matrix[i, j] / largest if largest != 0 else matrix[i, j]
            squares += reflectors[i, j] * reflectors[i, j]
        if squares == 0:
            continue
        norm = math.copysign(math.sqrt(squares), reflectors[i, i])
        reflectors[i, i] += norm
        scale = 1 / math.sqrt(norm * reflectors[i, i])
        for j in range(i, columns):
            reflectors[i, j] *= scale
            matrix[i, j] = 0.0
        matrix[i, i] = -norm * largest
        for row in range(i + 1, rows):
            along = 0.0
            for j in range(i, columns):
                along += matrix[row, j] * reflectors[i, j]
            for j in range(i, columns):
                matrix[row, j] -= along * reflectors[i, j]


@subroutine
def is_finite(values: Floats) -> bool:
    total = 0.0
    for value in values.flat:
        total += value
    return math.isfinite(total)


@kernel
def choose_parts(steps: Steps, point: Floats, rows: Floats, stds: Floats, flow: Floats) -> int:
    """The fewest equal steps that twice as many agree with, whose flow is left in `flow`."""
    span = rows[1, 0] - rows[0, 0]
    if span == 0 or steps.discrete or steps.longest_step:
        parts = 1 if span else 0
        if steps.longest_step:
            parts = math.ceil(min(span / steps.longest_step * (1 - 1e-9), _MOST_PARTS))
        integrate(steps, point, rows, parts, flow)
        return parts
    finer, parts = np.empty_like(flow), int(span > 0)
    integrate(steps, point, rows, parts, flow)
    while parts < _MOST_PARTS:
        is_worth_halving = integrate(steps, point, rows, 2 * parts, finer)
        if _agree(flow, finer, point, stds, steps.tolerance, parts < _MOST_IN_TROUGH):
            return parts
        if not is_worth_halving:
            break
        parts *= 2
        for i, j in np.ndindex(flow.shape):
            flow[i, j] = finer[i, j]
    flow[0, 0] = np.nan
    return parts


@subroutine
def _agree(
    flow: Floats, finer: Floats, point: Floats, stds: Floats, tolerance: float, is_deep: bool
) -> bool:
    """Compare two flows' end states, and the standard deviations in all and from the noise."""
    n, size, largest = len(flow), len(point), 0.0
    for i in range(n):
        largest = max(largest, abs(finer[i, 0]))
    for i in range(n):
        noise = coarse_noise = variance = finer_variance = 0.0
        for j in range(size + n):
            spread = stds[j] if j < size else 1.0
            coarse, fine = flow[i, 1 + j] * spread, finer[i, 1 + j] * spread
            variance += coarse * coarse
            finer_variance += fine * fine
            noise += fine * fine if j >= size else 0.0
            coarse_noise += coarse * coarse if j >= size else 0.0
        allowed = _RELATIVE_ERROR * (abs(point[i]) + abs(finer[i, 0]) + _NEGLIGIBLE * largest)
        if is_deep and point[i] * flow[i, 0] > 0 and point[i] * finer[i, 0] > 0:
            allowed = min(allowed, _TROUGH_ERROR * abs(finer[i, 0]) + _DEEPEST * abs(point[i]))
        std, finer_std = math.sqrt(variance), math.sqrt(finer_variance)
        if not (
            abs(flow[i, 0] - finer[i, 0]) <= allowed + tolerance * math.sqrt(noise)
            and abs(noise - coarse_noise) <= 4 * tolerance * (noise + 0.01 * variance)
            and abs(std - finer_std) <= allowed + tolerance * (finer_std + _NEGLIGIBLE * stds[i])
        ):
            return False
    return True


@kernel
def integrate(steps: Steps, point: Floats, rows: Floats, parts: int, flow: Floats) -> bool:
    """Go from `rows[0]` to `rows[1]` in equal steps. Where that fails, the flow holds a NaN.

    An adapted step shrinks towards a switch, or where it has no solution. It does so the more
    gently the more `parts` there are, so that doubling them refines every stretch. The result is
    False if the steps ran out.
    """
    n, n_noise, dependent = steps.n_states, steps.n_noise, steps.n_dependent
    size, given = len(point), n + steps.n_parameters
    data = given + n_noise + dependent
    arguments, results = np.zeros(steps.n_arguments), np.empty(steps.n_results)
    slopes, factors = np.empty((dependent, given + n_noise)), np.empty((dependent, dependent + 1))
    moved, reflectors = np.empty((n, given)), np.empty((n, n + 2 * n_noise))
    noise = np.empty((n, n + 2 * n_noise))
    for i, j in np.ndindex(flow.shape):
        flow[i, j] = point[i] if j == 0 else 1.0 * (j == 1 + i)
    for j in range(n, given):
        arguments[j] = point[j]
    span, n_inputs = rows[1, 0] - rows[0, 0], len(steps.ramps)
    is_adapted = not (steps.discrete or steps.longest_step)
    # These count in full steps.
    done, width = 0.0, 1.0
    for _ in range(_MOST_STEPS):
        if done >= parts:
            return True
        end = min(done + width, parts)
        step = (end - done) * (span / parts)
        arguments[data], arguments[data + 1] = rows[0, 0] + done * (span / parts), step
        for u in range(n_inputs):
            first = rows[1 if steps.ramps[u] < 0 else 0, 1 + u]
            rise = steps.ramps[u] * (rows[1, 1 + u] - first) / parts
            arguments[data + 2 + u] = first + done * rise
            arguments[data + 2 + n_inputs + u] = first + end * rise
        call(steps.step_data, arguments[data:], arguments[data + 2 + 2 * n_inputs :])
        for i in range(n):
            arguments[i] = flow[i, 0]
        is_solved = _solve_step(steps, arguments, results, factors, slopes)
        passed = 0.0
        if is_solved and is_adapted and steps.n_switches:
            passed = _levels_passed(steps, arguments, data, math.ceil(_PROBES * step / span))
        shortest = _AT_A_LEVEL if passed == 1 else _SHORTEST * parts
        if is_adapted and (passed > 0 or not is_solved) and width > shortest:
            width /= 1 + parts
            continue
        if not is_solved:
            flow[0, 0] = np.nan
            return True
        done, width = end, min(width * (1 + 1 / parts), 1.0)
        # The noise's mean over a step has a variance of one over its length. Its slope within the
        # step adds (F − I) G / √12 to G, which a stated mesh leaves out as a fit does.
        spread = 1.0 if steps.discrete else 1 / math.sqrt(step)
        tilt = 0.0 if steps.discrete or steps.longest_step else spread / math.sqrt(12)
        for i in range(n):
            own = slopes[dependent - n + i]
            for j in range(given):
                moved[i, j] = own[j] if j >= n else 0.0
                for k in range(n):
                    moved[i, j] += own[k] * flow[k, 1 + j]
            for j in range(n):
                noise[i, j] = 0.0
                for k in range(j, n):
                    noise[i, j] += own[k] * flow[k, 1 + size + j]
            for j in range(n_noise):
                noise[i, n + j] = spread * own[given + j]
                noise[i, n + n_noise + j] = -own[given + j]
                for k in range(n):
                    noise[i, n + n_noise + j] += own[k] * slopes[dependent - n + k, given + j]
                noise[i, n + n_noise + j] *= tilt
        triangularise(noise, reflectors)
        for i in range(n):
            flow[i, 0] = arguments[data - n + i]
            for j in range(given):
                flow[i, 1 + j] = moved[i, j]
            for j in range(n):
                flow[i, 1 + size + j] = noise[i, j]
    flow[0, 0] = np.nan
    return False


@subroutine
def _levels_passed(steps: Steps, arguments: Floats, data: int, probes: int) -> float:
    """Count them along the polynomial of the step that the arguments hold, up to its `data`."""
    n, given, n_inputs = steps.n_states, steps.n_states + steps.n_parameters, len(steps.ramps)
    point, cells = on_stack((given + 1 + n_inputs,)), on_stack((2, steps.n_switches))
    points, passed = steps.points, 0.0
    for probe in range(probes + 1):
        at = probe / probes
        for j in range(given):
            point[j] = arguments[j]
        for k in range(1, len(points)):
            weight, first = 1.0, data - n * (len(points) - k)
            for other in range(len(points)):
                weight *= (at - points[other]) / (points[k] - points[other]) if other != k else 1.0
            for j in range(n):
                point[j] += weight * (arguments[first + j] - arguments[j])
        point[given] = arguments[data] + at * arguments[data + 1]
        for u in range(n_inputs):
            before, after = arguments[data + 2 + u], arguments[data + 2 + n_inputs + u]
            point[given + 1 + u] = before + at * (after - before)
        call(steps.cells, point, cells[probe % 2])
        for k in range(steps.n_switches if probe else 0):
            passed += abs(cells[1, k] - cells[0, k])
    return passed


@subroutine
def _solve_step(
    steps: Steps, arguments: Floats, results: Floats, factors: Floats, slopes: Floats
) -> bool:
    """Find the stages and the end, and their `slopes` in the other variables."""
    n, (dependent, first), largest = steps.n_states, slopes.shape, 0.0
    change, scale = on_stack((dependent, 1)), on_stack((n,))
    for i in range(dependent):
        arguments[first + i] = arguments[i % n]
        largest = max(largest, abs(arguments[i % n]))
    scale.fill(_NEGLIGIBLE * largest)
    pattern = steps.pattern
    if not solve_interval(steps.step, pattern, arguments, results, factors, change, scale, first):
        return False
    slopes.fill(0.0)
    for entry in range(len(pattern)):
        if pattern[entry, 1] < first:
            slopes[pattern[entry, 0], pattern[entry, 1]] = -results[first + 2 * dependent + entry]
    lu.solve(factors, slopes)
    return True
