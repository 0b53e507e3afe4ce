"""The most probable path over a window, by Gauss–Newton steps on its block-tridiagonal KKT system.

Under process noise the most probable path follows the very noise that a parameter is judged by, and
a parameter fitted along with it stays biased however long the record is. So the slopes in what is
learnt are taken at the filter's states, which know only the past: an instrumental variable.
"""

import math

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import call, kernel
from kktcov.engines.flow import choose_parts, integrate, is_finite
from kktcov.inference.tracking.actions import FORM
from kktcov.inference.tracking.sweep import START, Sweep, Window, backward, empty_sweep, forward
from kktcov.inference.tracking.system import TrackerCode

SOLVED, UNDEFINED, UNSETTLED = range(3)
# A row is linearised again once its estimate has moved by this many standard deviations.
_TOLERANCE = 0.01
# Its steps are chosen again once it has moved by this share of its own size too.
_FAR = 0.3
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 10


@kernel
def solve_window(
    system: TrackerCode, window: Window, known: int, arrival: Floats, bounds: Floats, stds: Floats
) -> tuple[int, Floats, Floats, Floats]:
    """Fit a window whose rows are new from `known` on. `stds` are the last fit's, at its last row.

    Returns the outcome, every row's arrival cost, the last row's Gaussian without the bounds, and
    the new samples' one-step prediction errors in their standard deviations.
    """
    count, size = window.points.shape
    n, terms, points = system.steps.n_states, len(system.term_outputs), window.points
    sweep = empty_sweep(count, size, n, terms)
    path, step, last_step = np.empty((count, size)), np.empty(size), np.zeros((count, size))
    surprises, damping = np.empty(terms), 1.0
    outcome = UNSETTLED
    for k in range(known - 1, count):
        for i in range(size if k >= known else 0):
            points[k, i] = window.flows[k - 1, i, 0] if i < n else points[k - 1, i]
        if outcome == UNSETTLED and not _linearise(system, window, k, stds, True):
            outcome = UNDEFINED
    for iteration in range(_MOST_ITERATIONS):
        if outcome != UNSETTLED:
            break
        forward(window, arrival, sweep)
        for term in range(terms if iteration == 0 else 0):
            surprises[term] = sweep.updates[-1, term, 0]
        backward(sweep, bounds, path)
        spreads, past = _spreads(sweep.filtered), _from_the_past(system, window, sweep, path)
        # A step that undoes most of the last one shows that they overshoot.
        along = earlier = 0.0
        for k in range(count):
            for i in range(size):
                own = (path[k, i] - points[k, i]) / spreads[k, i]
                along += own * last_step[k, i]
                earlier += last_step[k, i] * last_step[k, i]
                last_step[k, i] = own
        damping = damping / 2 if along < -earlier / 2 else min(1.0, 1.5 * damping)
        outcome = SOLVED if is_finite(path) else UNDEFINED
        for k in range(count):
            moved = False
            for i in range(size):
                step[i] = damping * (path[k, i] - points[k, i])
                moved |= abs(last_step[k, i]) > _TOLERANCE
            if moved and outcome != UNDEFINED:
                outcome = UNSETTLED if _move(system, window, k, step, spreads[k]) else UNDEFINED
                if len(system.learnt) and window.parts[k] != START:
                    _take_past_slopes(system, window, k, past)
    return outcome, sweep.arrivals, sweep.filtered[-1], surprises


@kernel
def _from_the_past(system: TrackerCode, window: Window, sweep: Sweep, path: Floats) -> Sweep:
    """Return the filter. At the start, where it knows too little, it is given the estimates."""
    if not len(system.learnt) or window.parts[0] != START:
        return sweep
    count, size = path.shape
    informed = empty_sweep(count, size, system.steps.n_states, sweep.updates.shape[1])
    given = np.zeros((size, 1 + size))
    for i in range(size):
        given[i, 0] = path[0, i]
    forward(window, given, informed)
    return informed


@kernel
def _take_past_slopes(system: TrackerCode, window: Window, k: int, past: Sweep) -> None:
    """The samples' slopes from before they were seen, and the flow's from just after."""
    point, flow = window.points[k].copy(), window.flows[k].copy()
    reading = window.readings[k].copy()
    for gaussian, of_samples in ((past.arrivals[k], True), (past.filtered[k], False)):
        for i in range(system.steps.n_states):
            point[i] = gaussian[i, 0]
        for i in system.learnt:
            point[i] = window.points[k, i]
        if of_samples and _read(system, point, window.rows[k], reading):
            for i in system.learnt:
                for term in range(len(reading)):
                    window.readings[k, term, 2 + i] = reading[term, 2 + i]
    if k + 1 < len(window.rows):
        integrate(system.steps, point, window.rows[k : k + 2], window.parts[k], flow)
        _jump(system, window, k + 1, point, flow)
        for i in system.learnt:
            for state in range(len(flow) if is_finite(flow) else 0):
                window.flows[k, state, 1 + i] = flow[state, 1 + i]


@kernel
def _spreads(filtered: Floats) -> Floats:
    """Each row's scale for a step: its own std, or the last row's where that is less."""
    count, size, _ = filtered.shape
    spreads, sizes = np.empty((count, size)), np.zeros(size)
    for k, i in np.ndindex(count, size):
        sizes[i] = max(sizes[i], abs(filtered[k, i, 0]))
    for k in range(count - 1, -1, -1):
        for i in range(size):
            variance = 0.0
            for j in range(size):
                variance += filtered[k, i, 1 + j] * filtered[k, i, 1 + j]
            std = math.sqrt(variance)
            last = std if k == count - 1 else spreads[-1, i]
            # The floors keep the scale clear of rounding error.
            spreads[k, i] = max(min(std, last), 1e-4 * std, 1e-10 * sizes[i], 1e-150)
    return spreads


@kernel
def _move(system: TrackerCode, window: Window, k: int, step: Floats, stds: Floats) -> bool:
    """Linearise a row at the end of the step, or nearer if the model has no value there."""
    point, far = window.points[k], False
    for i in range(len(point)):
        far |= abs(step[i]) > _FAR * abs(point[i]) + 3 * stds[i]
        point[i] += step[i]
    for _ in range(_MOST_HALVINGS):
        if _linearise(system, window, k, stds, far):
            return True
        for i in range(len(point)):
            step[i] /= 2
            point[i] -= step[i]
        far = True
    return False


@kernel
def _linearise(system: TrackerCode, window: Window, k: int, stds: Floats, adapt: bool) -> bool:
    """Linearise the model at row k's point, and return whether it has a value there."""
    point, flow = window.points[k], window.flows[k]
    size = len(point)
    if window.parts[k] == START:
        start = np.empty((len(flow), 1 + size))
        call(system.start, point, start)
        for i, j in np.ndindex(flow.shape):
            flow[i, j] = start[i, j] if j <= size else 0.0
    elif k + 1 < len(window.rows) and adapt:
        window.parts[k] = choose_parts(system.steps, point, window.rows[k : k + 2], stds, flow)
    elif k + 1 < len(window.rows):
        integrate(system.steps, point, window.rows[k : k + 2], window.parts[k], flow)
    if k + 1 < len(window.rows):
        _jump(system, window, k + 1, point, flow)
    return is_finite(flow) and _read(system, point, window.rows[k], window.readings[k])


@kernel
def _jump(system: TrackerCode, window: Window, k: int, point: Floats, flow: Floats) -> None:
    """Carry the flow from a point to row k through that row's action, if it has one."""
    n, size, row, action = len(flow), len(point), window.rows[k], window.actions[k]
    if action[FORM] == 0:
        return
    arguments, after = np.concatenate((point, row, action)), np.empty((n, 1 + size))
    for i in range(n):
        arguments[i] = flow[i, 0]
    call(system.jump, arguments, after)
    before = flow.copy()
    for i, j in np.ndindex(flow.shape):
        flow[i, j] = after[i, j] if j == 0 or n < j <= size else 0.0
        for state in range(n if j else 0):
            flow[i, j] += after[i, 1 + state] * before[state, j]


@kernel
def _read(system: TrackerCode, point: Floats, row: Floats, reading: Floats) -> bool:
    size = len(point)
    arguments = np.empty(size + len(row))
    for i in range(len(arguments)):
        arguments[i] = point[i] if i < size else row[i - size]
    call(system.sensor, arguments, reading)
    for term, output in enumerate(system.term_outputs):
        if math.isnan(row[1 + len(system.steps.ramps) + output]):
            reading[term].fill(0.0)
        elif not reading[term, 1] >= 0:
            return False
    return is_finite(reading)
