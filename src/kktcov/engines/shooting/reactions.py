"""What happens at a node: switches turn, and events fire by SBML's rules."""

import math

import numpy as np

from kktcov.compiler import call, optional_subroutine, subroutine
from kktcov.engines.shooting.branches import make_consistent
from kktcov.engines.shooting.guards import (
    ABOVE,
    BELOW,
    CENTRE,
    LOCK,
    SHARE,
    STEEPNESS,
)
from kktcov.engines.shooting.maps import TRIGGERS
from kktcov.engines.shooting.position import (
    DONE,
    FULL,
    PILED_UP,
    RETRIGGERED,
    UNORDERED,
    SimulationInput,
    jump,
)
from kktcov.engines.shooting.radau import place
from kktcov.engines.shooting.watched import NO_PRIORITY

_CASCADE = 10_000  # At most so many changes may follow each other at one time.
# A trigger that turns again within so many instants piles up, and a switch that does so chatters.
PILE_UP = 1e3


@subroutine
def react(run: SimulationInput, has_changed: bool) -> int:
    """Bring the switches and the algebraic variables up to date, and fire what is triggered."""
    now, cursor = run.now, run.now.cursor[0]
    is_algebraic = len(now.states) > 0 and not run.kernels.differential[-1]
    now.registers[0] = cursor.time + cursor.ahead
    return _cascade(run, has_changed, is_algebraic) if is_algebraic or len(now.watches) else DONE


@optional_subroutine
def _cascade(run: SimulationInput, has_changed: bool, is_algebraic: bool) -> int:
    kernels, now, cursor = run.kernels, run.now, run.now.cursor[0]
    for _ in range(_CASCADE):
        if len(now.watches):
            place(run.work.point, now.states, cursor.time)
            call(kernels.values[TRIGGERS], run.work.point, now.signs[3])
            if turn_switches(run):
                has_changed, cursor.last_step = True, 0.0
                continue
        if has_changed and is_algebraic:
            ending = make_consistent(run)
            if ending != DONE:
                return ending
            has_changed = False
            continue
        _finish_turns(run)
        if cursor.time >= cursor.deferred:
            return DONE
        ending = _judge_triggers(run)
        if ending != DONE:
            return ending
        event, is_unordered = _next_event(run)
        if event < 0 or is_unordered:
            return UNORDERED if is_unordered else DONE
        now.watches[event].due -= 1
        has_changed, cursor.restarting = True, True
        if jump(run, kernels.watched.effects[event]) != DONE:
            return FULL
    return PILED_UP


@subroutine
def turn_switches(run: SimulationInput) -> bool:
    """Give each switch the range that its function is in. Tells whether a lock has turned.

    A range ends just short of its levels, so that to reach one is a crossing. A lock that is on a
    level may have a branch of its own there.
    """
    watched, registers, turned = run.kernels.watched, run.now.registers, False
    for k in range(len(watched.effects), len(watched.locks)):
        watch, value, lock = run.now.watches[k], run.now.signs[3, k], watched.locks[k]
        if lock >= 0 and (watch.low <= value <= watch.high or np.isnan(value)):
            continue
        below, above = levels_around(run, k, value)
        if lock < 0 and value == below:
            below = levels_around(run, k, math.nextafter(value, -np.inf))[0]
        watch.low, watch.high = math.nextafter(below, np.inf), math.nextafter(above, -np.inf)
        if lock >= 0:
            anchor = (below + above) / 2 if np.isfinite(below + above) else value
            if value == below:
                watch.low = watch.high = anchor = value
            # The algebraic variables follow the share from 0 to 1, from the old branch to the new.
            old = anchor if registers[lock + STEEPNESS] else registers[lock + BELOW]
            set_lock(run, lock, old, anchor, 0.0, 0.0, 0.0)
            registers[lock + SHARE] = 1.0
            if not run.now.cursor[0].on_branch or not watched.has_branches:
                set_lock(run, lock, anchor, anchor, 0.0, 0.0, 0.0)
            turned = True
    return turned


@subroutine
def _finish_turns(run: SimulationInput) -> None:
    """The branch that a lock has left may soon have no value, and must not be read any more."""
    registers = run.now.registers
    for lock in run.kernels.watched.locks:
        if lock >= 0 and registers[lock + SHARE] == 1.0:
            set_lock(run, lock, registers[lock + ABOVE], registers[lock + ABOVE], 0.0, 0.0, 0.0)


@subroutine
def levels_around(run: SimulationInput, k: int, value: float) -> tuple[float, float]:
    """Return the last level that the value has reached, and the next."""
    watched = run.kernels.watched
    first, end = watched.first_level[k], watched.first_level[k + 1]
    if first == end:
        return np.floor(value), np.floor(value) + 1.0
    low, high = first, end
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if watched.levels[middle] <= value else (low, middle)
    below = watched.levels[low - 1] if low > first else -np.inf
    return below, watched.levels[low] if low < end else np.inf


@subroutine
def set_lock(
    run: SimulationInput,
    lock: int,
    below: float,
    above: float,
    share: float,
    steepness: float,
    centre: float,
) -> None:
    own = run.now.registers[lock:]
    own[BELOW], own[ABOVE], own[SHARE] = below, above, share
    own[STEEPNESS], own[CENTRE] = steepness, centre
    for i in range(LOCK):
        run.now.before[lock + i] = own[i]


@subroutine
def _judge_triggers(run: SimulationInput) -> int:
    """Judge all the triggers, before any event acts."""
    watched, cursor = run.kernels.watched, run.now.cursor[0]
    for k in range(len(watched.effects)):
        watch, holds = run.now.watches[k], run.now.signs[3, k] > 0.0
        if not watch.watching:
            continue
        if holds and watch.armed:
            if 0.0 < cursor.time - watch.passed < PILE_UP * cursor.instant:
                return PILED_UP
            watch.due, watch.passed = watch.due + 1, cursor.time
            if watched.captures[k] >= 0 and jump(run, watched.captures[k]) != DONE:
                return FULL
            # An event has room for the values of one firing.
            for i in range(
                len(run.now.states) if watch.due > 1 and watched.captures[k] >= 0 else 0
            ):
                if run.now.states[i] != run.now.stages[0, i]:
                    return RETRIGGERED
        watch.due = watch.due if holds or watched.persistent[k] else 0
        watch.armed = run.now.signs[3, k] <= 0.0 or (watch.armed and not holds)
        watch.low = -np.inf if watch.armed else math.nextafter(0.0, 1.0)
        watch.high = 0.0 if watch.armed else np.inf
    return DONE


@subroutine
def _next_event(run: SimulationInput) -> tuple[int, bool]:
    """Return the event to act next or -1, and whether only chance could put it before another."""
    watched, watches, chosen, is_unordered = run.kernels.watched, run.now.watches, -1, False
    priorities = run.now.signs[3, len(watches) :]
    for k in range(len(watched.effects)):
        if watches[k].due and (chosen < 0 or priorities[k] > priorities[chosen]):
            chosen = k
    for k in range(len(watched.effects) if chosen >= 0 else 0):
        is_tied = k != chosen and watches[k].due > 0 and priorities[k] == priorities[chosen]
        is_unordered |= is_tied and priorities[k] != NO_PRIORITY and watched.conflicts[k, chosen]
    return chosen, is_unordered
