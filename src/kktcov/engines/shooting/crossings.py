"""Where a watched function leaves the range that it is in, within a step.

The position's `signs` have a column for each function: its values at the three stages, and then
at the step's first node.
"""

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import call, subroutine
from kktcov.engines.shooting.maps import TRIGGERS
from kktcov.engines.shooting.position import SimulationInput, attempt
from kktcov.engines.shooting.radau import POINTS, allowed_error, place

# A function is followed in steps down to so many instants. Below the first, it must change by the
# last of these times its error, or its rounding would be followed too.
SHORTEST_FOLLOWED, _SHORTEST_SWING, _REAL_CHANGE = 1e6, 1e2, 1e3
# A cubic through the four values follows a sine to 0.2% while its last coefficient is under this
# share of them.
_RESOLVED = 0.25
_LOOKS, _BEYOND = 32, 3  # The cubic is evaluated at so many points, and so many past either end.
_NEAR = 0.25  # A peak of the cubic must miss a level by this share of the function's change.
_AT_REST = 1e-6  # A kink is not followed while it changes by less than this share of its swing.
_LOCATIONS = 100  # At most so many trial steps locate a crossing.
# An event acts when its margin is the first share of its terms, or the second of the tolerance. It
# waits for that no longer than so many times that share of the record.
_CLEARANCE, _RESOLVING, _MOST_CLEARANCE = 1e-11, 1e-4, 100.0
_ROUNDING = 1e-13
_WIDTHS_IN_A_STEP = 3.0


@subroutine
def is_followed(run: SimulationInput) -> bool:
    """Whether something must be followed through a step that the states' errors do not bound."""
    return run.kernels.watched.n_followed > 0 or run.kernels.watched.has_branches


@subroutine
def cubic_through(
    start: float, first: float, second: float, end: float
) -> tuple[float, float, float]:
    """Return the divided differences of the values at a step's first node and its stages."""
    slope = (first - start) / POINTS[0]
    middle = (second - first) / (POINTS[1] - POINTS[0])
    bend = (middle - slope) / POINTS[1]
    return slope, bend, ((end - second) / (1 - POINTS[1]) - middle) / (1 - POINTS[0]) - bend


@subroutine
def read_stages(run: SimulationInput, step: float, clock_rate: float) -> None:
    now = run.now
    for j in range(3):
        place(run.work.point, now.stages[j], now.cursor[0].time + clock_rate * POINTS[j] * step)
        call(run.kernels.values[TRIGGERS], run.work.point, now.signs[j])


@subroutine
def side_of(run: SimulationInput, k: int, value: float) -> int:
    """Return 1 above the function's range, -1 below it, and 0 within."""
    return int(value > run.now.watches[k].high) - int(value < run.now.watches[k].low)


@subroutine
def crossed(run: SimulationInput, first: int) -> int:
    """Return the next function that must be stopped for at the step's end, or -1.

    A trigger that turns false needs no stop.
    """
    for k in range(first, len(run.now.watches)):
        side = side_of(run, k, run.now.signs[2, k])
        if side > 0 or (side < 0 and k >= len(run.kernels.watched.effects)):
            return k
    return -1


@subroutine
def magnitude(run: SimulationInput, k: int, step: float) -> tuple[float, float]:
    """Return the size of a function's terms at the last stage, and its rounding error there."""
    kernels, work, count = run.kernels, run.work, len(run.now.states)
    table, size, error = kernels.slopes, abs(run.now.signs[2, k]), 0.0
    call(table.handles[TRIGGERS], work.point, work.values)
    row = table.first_row[TRIGGERS]
    for at in range(table.pointers[row + k], table.pointers[row + k + 1]):
        slope, i = abs(work.values[at - table.pointers[row]]), table.variables[at, 0]
        size += slope * abs(work.point[i]) if i <= count else 0.0
        error += slope * allowed_error(kernels, work, i, step, 0.0) if i < count else 0.0
    return size, error + _ROUNDING * size


@subroutine
def pass_over_harmless(run: SimulationInput, step: float) -> None:
    """A step that is short against a smooth feature sees it, and needs no stop.

    Nor does a kink that only rounding crosses: that time's derivatives would mean nothing.
    """
    now, watched, k = run.now, run.kernels.watched, crossed(run, len(run.kernels.watched.effects))
    while k >= 0:
        allowed = _WIDTHS_IN_A_STEP if k >= watched.first_smooth else magnitude(run, k, step)[1]
        if watched.locks[k] < 0 and abs(now.signs[2, k] - now.signs[3, k]) <= allowed < np.inf:
            now.watches[k].low, now.watches[k].high = -np.inf, np.inf
        k = crossed(run, k + 1)


@subroutine
def safe_share(run: SimulationInput, step: float, slack: float) -> float:
    """Return the share of the step in which no function leaves its range, and returns, unseen."""
    share, instant, watched = 1.0, run.now.cursor[0].instant, run.kernels.watched
    for k in range(watched.n_followed if step > instant else 0):
        values, watch = run.now.signs[:, k], run.now.watches[k]
        least = min(values[0], values[1], values[2], values[3])
        most = max(values[0], values[1], values[2], values[3])
        is_kink = k >= len(watched.effects) and watched.locks[k] < 0
        watch.swing = max(watch.swing, most - least)
        if not watch.watching or (is_kink and most - least < _AT_REST * watch.swing):
            continue
        for j in range(2):
            side = side_of(run, k, values[j])
            if side and side != side_of(run, k, values[2]):
                share = min(share, POINTS[j])
        own = _between_stages(run, k, values, least, most, slack)
        if own < share and (
            step > SHORTEST_FOLLOWED * instant
            or (
                step > _SHORTEST_SWING * instant
                and most - least > _REAL_CHANGE * magnitude(run, k, step)[1]
            )
        ):
            share = own
    return share


@subroutine
def _between_stages(
    run: SimulationInput, k: int, values: Floats, least: float, most: float, slack: float
) -> float:
    """The states' errors do not bound a function such as a sine of the time, so a cubic must."""
    low, high = run.now.watches[k].low, run.now.watches[k].high
    start, end = values[3], values[2]
    slope, bend, twist = cubic_through(start, values[0], values[1], end)
    distance = min(max(most - low, low - least), max(high - least, most - high))
    if abs(twist) > slack * _RESOLVED * distance:
        return 0.5
    if side_of(run, k, end) or min(least - low, high - most) > most - least:
        return 1.0
    last, rise = np.nan, np.nan
    for look in range(-_BEYOND, _LOOKS + _BEYOND + 1):
        at = look / _LOOKS
        value = start + at * (slope + (at - POINTS[0]) * (bend + (at - POINTS[1]) * twist))
        if 0 < look < _LOOKS and side_of(run, k, value):
            return at
        gap = high - last if rise > 0 else last - low
        if rise * (value - last) <= 0 < abs(rise) and slack * abs(gap) < _NEAR * (most - least):
            return 0.5
        last, rise = value, value - last
    return 1.0


@subroutine
def locate(
    run: SimulationInput, step: float, clock_rate: float, offset: float
) -> tuple[float, int, float]:
    """Return the shortest step that ends on a crossing, its function, and the step's error.

    This is the Illinois method. The error is inf if some trial step fails.
    """
    now, cursor, whole = run.now, run.now.cursor[0], step
    low, high, k, moved, error = 0.0, step, crossed(run, 0), 0, 0.0
    side = side_of(run, k, now.signs[2, k])
    below, above = _excess(run, k, side, 3), _excess(run, k, side, 2)
    for iteration in range(_LOCATIONS):
        resolution = 1e-14 * (abs(cursor.time) + step) + 1e-6 * cursor.instant
        closed = high - low <= 2 * resolution or iteration == _LOCATIONS - 1
        step = (low + high) / 2
        if iteration % 4 < 3 and below <= 0.0 and above - below < np.inf:
            step = low + (high - low) * below / (below - above)
        step = high if closed else min(max(step, low + resolution), high - resolution)
        error = attempt(run, step, clock_rate, offset)
        if error == np.inf:
            return step, k, error
        read_stages(run, step, clock_rate)
        if closed:
            break
        turned = crossed(run, 0)
        if turned < 0:
            low, below, above = step, _excess(run, k, side, 2), above / 2 if moved < 0 else above
        else:
            way = side_of(run, turned, now.signs[2, turned])
            below = np.nan if (turned, way) != (k, side) else below / 2 if moved > 0 else below
            high, k, side = step, turned, way
            above = _excess(run, k, side, 2)
        moved = -1 if turned < 0 else 1
    if k < len(run.kernels.watched.effects):
        # Its assignments must see that the comparison holds, and a `<=` has turned just before.
        share, least = _CLEARANCE, 0.0
        if len(now.states) and not run.kernels.differential[-1]:
            # To solve for the algebraic variables again must not take the margin back.
            share, least = max(share, _RESOLVING * cursor.tolerance), cursor.instant
        beyond = max(share * magnitude(run, k, high)[0] / now.watches[k].speed, least)
        if beyond > 0.0:
            most = _MOST_CLEARANCE * share * run.schedule.durations[cursor.experiment]
            high = min(high + min(beyond, most), whole)
            error = attempt(run, high, clock_rate, offset)
            read_stages(run, high, clock_rate)
    if k < len(run.kernels.watched.effects) and len(run.kernels.watched.effects) > 1:
        # Triggers that differ only in their form turn within an instant, and so at one time.
        count, later = _triggered(run), min(high + cursor.instant, whole)
        for end in (later, high):
            error, high = attempt(run, end, clock_rate, offset), end
            read_stages(run, end, clock_rate)
            if _triggered(run) > count:
                break
    return high, k, error


@subroutine
def _excess(run: SimulationInput, k: int, side: int, row: int) -> float:
    watch, value = run.now.watches[k], run.now.signs[row, k]
    return value - watch.high if side > 0 else watch.low - value


@subroutine
def _triggered(run: SimulationInput) -> int:
    count = 0
    for k in range(len(run.kernels.watched.effects)):
        count += side_of(run, k, run.now.signs[2, k]) > 0
    return count
