"""What a lock's function does at a level: it comes to rest on it, goes on, or slides along it.

Where both branches push towards the level, the path follows it as in Filippov's solution. The jump
becomes a ramp over a thin layer, which is stiff and so costs an implicit step nothing.
"""

import math

import numpy as np

from kktcov.compiler import call, subroutine
from kktcov.engines.shooting.crossings import side_of
from kktcov.engines.shooting.guards import STEEPNESS
from kktcov.engines.shooting.maps import TRIGGERS
from kktcov.engines.shooting.position import SimulationInput
from kktcov.engines.shooting.radau import place
from kktcov.engines.shooting.reactions import PILE_UP, levels_around, set_lock

# A layer is as wide as this share of its function's terms, plus what the function crosses in so
# many instants.
_LAYER, _LAYER_INSTANTS = 1e-7, 1e-2


@subroutine
def note_passage(run: SimulationInput, k: int, step: float) -> None:
    """Keep how a function moves in a trial step in which some level is crossed."""
    values, watch = run.now.signs[:, k], run.now.watches[k]
    watch.speed = abs(values[2] - values[3]) / step
    side = side_of(run, k, values[2])
    watch.under = values[2] if side < 0 else watch.under
    watch.over = values[2] if side > 0 else watch.over


@subroutine
def _level_passed(run: SimulationInput, k: int, side: int) -> float:
    watch = run.now.watches[k]
    if watch.low == watch.high:
        return watch.low
    return math.nextafter(watch.high if side > 0 else watch.low, side * np.inf)


@subroutine
def put_on_level(run: SimulationInput, k: int) -> None:
    """Take back a lock's overshoot, so that a state that stops there is on its level."""
    now, work, table = run.now, run.work, run.kernels.slopes
    watch, side = now.watches[k], side_of(run, k, now.signs[2, k])
    if (
        not side
        or watch.low == watch.high
        or now.registers[run.kernels.watched.locks[k] + STEEPNESS]
    ):
        return
    place(work.point, now.states, now.cursor[0].time)
    call(table.handles[TRIGGERS], work.point, work.values)
    first, level = table.first_row[TRIGGERS], _level_passed(run, k, side)
    for at in range(table.pointers[first + k], table.pointers[first + k + 1]):
        i, slope = table.variables[at, 0], work.values[at - table.pointers[first]]
        if i < len(now.states) and run.kernels.differential[i]:
            work.point[i] -= (now.signs[2, k] - level) / slope
            call(run.kernels.values[TRIGGERS], work.point, now.signs[3])
            speed = abs(now.states[i] - now.recent[0, i]) / now.cursor[0].last_step
            slight = _LAYER * abs(now.states[i]) + PILE_UP * now.cursor[0].instant * speed
            is_slight = abs(work.point[i] - now.states[i]) <= slight
            if now.signs[3, k] == level and is_slight:
                now.states[i] = work.point[i]
            return


@subroutine
def slide_if_chattering(run: SimulationInput, k: int, size: float) -> bool:
    """Note that a lock's function has reached a level, and tell whether it now slides along it."""
    cursor, watch, lock = run.now.cursor[0], run.now.watches[k], run.kernels.watched.locks[k]
    side = 1 if run.now.signs[2, k] > watch.high else -1
    is_back = side == -watch.direction and cursor.time - watch.passed <= PILE_UP * cursor.instant
    watch.direction, watch.passed = side, cursor.time
    if not is_back or run.now.registers[lock + STEEPNESS]:
        return False
    level = _level_passed(run, k, side)
    width = _LAYER * size + _LAYER_INSTANTS * cursor.instant * watch.speed
    width = max(width, 4 * abs(run.now.signs[2, k] - level))
    # A function such as max(x, 0) goes no further than its level, so its layer lies on one side.
    is_floor, is_ceiling = level - watch.under < width / 2, watch.over - level < width / 2
    if is_floor == is_ceiling:
        _open_layer(
            run, k, level - width / 2, level + width / 2, level - width / 2, level + width / 2
        )
    elif is_floor != (side > 0):
        return False
    elif is_floor:
        _open_layer(
            run, k, math.nextafter(level, np.inf), level + width, watch.under, level + width
        )
    else:
        _open_layer(
            run, k, level - width, math.nextafter(level, -np.inf), level - width, watch.over
        )
    return True


@subroutine
def meets_twin(run: SimulationInput, k: int) -> bool:
    """Tell whether another form of a sliding test, as T/c < 1 is of T < c, is at its level.

    The two would have to share one layer, which no width gives them for all the estimates.
    """
    now, watch = run.now, run.now.watches[k]
    for other in range(len(now.watches)):
        if run.kernels.watched.twins[k, other]:
            value, twin = now.signs[2, other], now.watches[other]
            below, above = levels_around(run, other, value)
            if (
                min(value - below, above - value)
                <= (watch.high - watch.low) * twin.speed / watch.speed
            ):
                return True
    return False


@subroutine
def _open_layer(
    run: SimulationInput, k: int, low: float, high: float, below: float, above: float
) -> None:
    """The function has the branches of the values `below` and `above` at the layer's two edges."""
    run.now.watches[k].low, run.now.watches[k].high, run.now.cursor[0].last_step = low, high, 0.0
    set_lock(
        run, run.kernels.watched.locks[k], below, above, 0.5, 1 / (high - low), (low + high) / 2
    )
