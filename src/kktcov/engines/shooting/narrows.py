"""Steps between two levels that lie close together, as within a table's peak.

There a state matters on the scale of their distance, and not of its own size. And the path through
such a place moves with the estimates by far more than a step's length, so the derivatives are only
accurate if the nodes move with it: each is held at its value of the watched function.
"""

import numpy as np

from kktcov.compiler import call, subroutine
from kktcov.engines.shooting.guards import STEEPNESS
from kktcov.engines.shooting.maps import TRIGGERS
from kktcov.engines.shooting.position import SimulationInput
from kktcov.engines.shooting.radau import POINTS, TRIGGERED, allowed_error

# Levels are close within the first share of a variable's size, and as one within the second.
_NARROW, _NARROWEST = 0.02, 1e-6
_STEADY_PACE = 0.3  # A node is held only if its function ends at this share of its mean pace.
# A state that drains is followed from this multiple of its floor, until so many instants are left.
_LOW, _DRAINED = 100.0, 100.0
_SOON = 1e-3  # An event is near within this share of the record.
_CORE = 3.0  # widths of a smooth feature
_JUST_BELOW_ZERO = -1e-200
_DOWN, _UP, _OWN = range(3)


@subroutine
def in_narrows(run: SimulationInput, step: float, error: float) -> tuple[float, int]:
    """Return the error of a step that is in such a place, or 0, and the function to hold, or -1.

    The step has just been solved for, with this `error` in the usual sense.
    """
    now, cursor, count = run.now, run.now.cursor[0], len(run.now.states)
    _measure_room(run)
    worst, held, duration = 0.0, -1, run.schedule.durations[cursor.experiment]
    for i in range(count + 1):
        size = abs(now.states[i]) + now.floors[i] if i < count else duration
        width = min(now.room[i, _DOWN] + now.room[i, _UP], now.room[i, _OWN])
        if not width < _NARROW * size:
            continue
        own = error
        if i < count:
            wanted = cursor.tolerance * max(width, _NARROWEST * size)
            own = abs(run.work.vector[i, 2]) / allowed_error(run.kernels, run.work, i, step, wanted)
        if own >= worst:
            worst, k = own, now.nearest[i]
            change, last = now.signs[2, k] - now.signs[3, k], now.signs[2, k] - now.signs[1, k]
            is_passing = (
                i == count or abs(now.stages[2, i] - now.states[i]) * duration > width * step
            )
            is_steady = last / change > _STEADY_PACE * (1 - POINTS[1])
            held = k if own >= error and is_passing and is_steady else -1
    return worst, held


@subroutine
def _measure_room(run: SimulationInput) -> None:
    """Find how far each state and the time may move either way before a function meets a level."""
    now, table, watched = run.now, run.kernels.slopes, run.kernels.watched
    first, room = table.first_row[TRIGGERS], now.room
    room.fill(np.inf)
    call(table.handles[TRIGGERS], run.work.point, run.work.values)
    for k in range(len(watched.effects), len(now.watches)):
        watch, lock = now.watches[k], watched.locks[k]
        if not watch.low < watch.high or (lock >= 0 and now.registers[lock + STEEPNESS]):
            continue
        for at in range(table.pointers[first + k], table.pointers[first + k + 1]):
            i, slope = table.variables[at, 0], run.work.values[at - table.pointers[first]]
            if i > len(now.states) or not abs(slope) > 0.0:
                continue
            behind, ahead = (watch.low, watch.high) if slope > 0.0 else (watch.high, watch.low)
            down, up = (now.signs[3, k] - behind) / slope, (ahead - now.signs[3, k]) / slope
            if k >= watched.first_smooth:
                # Its scale is its width, and in its tails the distance from its core.
                nearer = min(abs(now.signs[3, k]), abs(now.signs[2, k]))
                width = max(1.0, nearer - _CORE) / abs(slope)
                now.nearest[i] = k if width < room[i, _OWN] else now.nearest[i]
                room[i, _OWN] = min(room[i, _OWN], width)
            else:
                is_nearest = min(down, up) < min(room[i, _DOWN], room[i, _UP], room[i, _OWN])
                now.nearest[i] = k if is_nearest else now.nearest[i]
                room[i, _DOWN], room[i, _UP] = min(room[i, _DOWN], down), min(room[i, _UP], up)


@subroutine
def note_draining(run: SimulationInput, timing: int) -> None:
    """After a step, see whether a state under a root is nearing a zero that something waits for.

    That time is as uncertain as the root of the state's error. So the state is followed with no
    floor and with its nodes held, and is set to zero in the last instants.
    """
    now, cursor, roots = run.now, run.now.cursor[0], run.kernels.watched.timed_roots
    before, cursor.draining = cursor.draining, -1
    for k in range(len(roots)):
        level = now.states[roots[k, 0]]
        left = level / (now.recent[2, roots[k, 0]] - level) * (1 - POINTS[1]) * cursor.last_step
        is_low = k == before or level < _LOW * now.floors[roots[k, 0]]
        if not (is_low and level > 0.0 and 0.0 < left < run.schedule.durations[cursor.experiment]):
            continue
        if left < _DRAINED * cursor.instant and timing == TRIGGERED - roots[k, 1]:
            now.states[roots[k, 0]], cursor.last_step = _JUST_BELOW_ZERO, 0.0
        elif cursor.draining < 0:
            cursor.draining = k


@subroutine
def nearing_event(run: SimulationInput, step: float) -> int:
    """Return an event that the path is about to reach at its present pace, or -1.

    The way there may be far quicker than its time is certain, as in a neuron's spike.
    """
    signs, duration = run.now.signs, run.schedule.durations[run.now.cursor[0].experiment]
    for k in range(len(run.kernels.watched.effects)):
        change, last = signs[2, k] - signs[3, k], signs[2, k] - signs[1, k]
        is_steady = change > 0.0 and last > _STEADY_PACE * (1 - POINTS[1]) * change
        if (
            run.now.watches[k].armed
            and is_steady
            and 0.0 < -signs[2, k] * step < _SOON * duration * change
        ):
            return k
    return -1
