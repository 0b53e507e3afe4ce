"""The sweep forward that solves the stages: an adaptive simulation, written on a tape."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import bare_kernel, call, subroutine
from kktcov.compiler.reference import by_reference
from kktcov.engines.shooting.maps import READINGS, TRIGGERS
from kktcov.engines.shooting.radau import (
    FIXED,
    FLOW,
    HELD,
    JUMPED,
    OBSERVED,
    POINTS,
    RESTARTED,
    TRIGGERED,
    Tape,
    Workspace,
    place,
    take_step,
)
from kktcov.engines.shooting.schedule import Schedule
from kktcov.engines.shooting.system import Kernels
from kktcov.engines.shooting.triggers import first_turn, hidden_turn
from kktcov.study import timeline as act

# These are the ways in which an experiment's simulation can end.
DONE, FULL, STUCK, NO_ROOT, PILED_UP, UNSETTLED, UNDEFINED_TIME, OVERLAPPING = range(8)

# These two are shares of the record: a moment in which nothing happens, and the least time between
# two firings of a trigger.
_INSTANT, _PILE_UP = 1e-10, 1e-7
_GROWTH, _SHRINKAGE, _SAFETY = 5.0, 0.1, 0.9  # These factors limit the change of step length.
# A trigger is followed in steps down to so many instants. They grow slowly, so that none can leap
# over a whole swing of it.
_TRIGGER_STEP, _TRIGGER_GROWTH = 1e6, 2.0
_CASCADE = 100  # At most so many jumps may follow each other at one time.
_LOCATIONS = 100  # At most so many trial steps locate the time of a trigger.
# A state is steady once it changes by this share over a step as long as all before it. The step
# must also span so many time constants, or its sensitivities would not have settled with it.
_SETTLED, _FASTEST_SPANNED, _SLOWEST_SPANNED, _LONGEST_SPAN = 1e-10, 1e3, 1e2, 1e9
_SETTLING_STEPS, _CYCLES = 5000, 5000
# Until the states' sizes are known, each one's floor is this share of the largest.
_FIRST_FLOOR = 1e-6

_NUMBERS = ("largest", "time", "step", "last_step", "instant", "tolerance", "slack")
_INTEGERS = ("entries", "timing", "node", "last_node", "hidden", "at_node", "restarting", "rough")
CURSOR = np.dtype([(name, float) for name in _NUMBERS] + [(name, np.int64) for name in _INTEGERS])


class Mesh(NamedTuple):
    """Steps end at each of the `nodes`, and more are put in where the error passes the tolerance.

    With a `slack` over 1, it must pass that many tolerances, so a mesh is kept while it will do.
    """

    nodes: Floats
    first: Ints
    floors: Floats  # (experiments, states); negative where the sizes are not yet known
    tolerance: float
    slack: float


class Position(NamedTuple):
    """Where one experiment's simulation stands."""

    cursor: np.ndarray
    states: Floats
    stages: Floats
    recent: Floats  # the last step's first node and stages
    saved: Floats  # the states when a cycle began
    floors: Floats
    signs: Floats  # the triggers at the three stages, and at the first node
    fired: Floats  # the time at which each trigger last fired
    armed: Bools
    watching: Bools

    @classmethod
    def empty(cls, kernels: Kernels) -> "Position":
        count, triggers = len(kernels.differential), len(kernels.effects)
        return cls(
            cursor=np.zeros(1, CURSOR),
            states=np.zeros(count),
            stages=np.zeros((3, count)),
            recent=np.zeros((4, count)),
            saved=np.zeros(count),
            floors=np.zeros(count),
            signs=np.zeros((4, triggers)),
            fired=np.zeros(triggers),
            armed=np.zeros(triggers, dtype=bool),
            watching=np.zeros(triggers, dtype=bool),
        )


class Outcome(NamedTuple):
    readings: Floats  # a value and a sigma in each slot
    endings: Ints
    times: Floats  # the time at which each experiment ended
    peaks: Floats  # (experiments, states)


class SimulationInput(NamedTuple):
    """`order` and `times` are those of the schedule's actions."""

    kernels: Kernels
    work: Workspace
    now: Position
    schedule: Schedule
    order: Ints
    times: Floats
    coefficients: Floats
    mesh: Mesh
    tape: Tape
    out: Outcome


@bare_kernel
def simulate(simulation: SimulationInput) -> None:
    """Run every experiment, unless the tape is FULL. One that fails leaves its readings alone."""
    run = by_reference(simulation)
    kernels, work, now, schedule, mesh = run.kernels, run.work, run.now, run.schedule, run.mesh
    order, times, coefficients = run.order, run.times, run.coefficients
    tape, out = run.tape, run.out
    cursor, count = now.cursor[0], len(now.states)
    registers, actions = work.point[len(work.point) - kernels.n_registers :], schedule.actions
    cursor.entries, cursor.tolerance, cursor.slack, end = 0, mesh.tolerance, mesh.slack, 0
    for e in range(len(coefficients)):
        position = end
        while end < len(actions) and actions[end].experiment == e:
            end += 1
        last = end - 1
        while actions[order[last]].kind != act.READ:
            last -= 1
        for k in range(coefficients.shape[1]):
            work.point[count + 1 + k] = coefficients[e, k]
        for i in range(count):
            now.floors[i] = mesh.floors[e, i]
            cursor.rough = now.floors[i] < 0.0
        for k in range(len(now.armed)):
            now.watching[k], now.armed[k], now.fired[k] = schedule.watching[e, k], False, -np.inf
        cursor.time, cursor.last_step, cursor.largest, cursor.timing = 0.0, 0.0, 0.0, FIXED
        cursor.instant = _INSTANT * schedule.durations[e] + schedule.resolutions[e]
        cursor.step = _TRIGGER_STEP * cursor.instant if len(now.armed) else np.inf
        cursor.node, cursor.last_node = mesh.first[e], mesh.first[e + 1]
        cursor.hidden, cursor.at_node, cursor.restarting = False, True, False
        tape.first[e], ending, cycles, started = cursor.entries, DONE, 0, False
        cleared = -1

        while position <= last and ending == DONE:
            index = order[position]
            action, time = actions[index], times[index]
            position += 1
            if action.option == act.DOSE and action.rank < cleared:
                continue  # A reset has ended its infusion, or come within its lag.
            early = time < cursor.time - cursor.instant
            if np.isnan(time) or (early and action.kind == act.REPEAT):
                ending = UNDEFINED_TIME if np.isnan(time) else OVERLAPPING
                break
            if not early:
                target = max(time, cursor.time)
                ending = _advance(run, target, action.lag, action.kind == act.SWITCH)
            if ending != DONE or (early and action.option == act.NOT_IF_EARLY):
                continue
            if action.kind == act.READ:
                ending = _record(run, OBSERVED, index, 0.0, cursor.timing)
                if action.last > action.first:
                    place(work.point, now.states, cursor.time)
                    call(kernels.values[READINGS], work.point, work.values)
                for k in range(action.first, action.last):
                    slot, row = schedule.slots[k], 2 * schedule.outputs[k]
                    for j in range(2):
                        out.readings[slot, j] = work.values[row + j]
                continue
            if action.kind == act.KNOT:
                registers[action.subject] = action.amount
                registers[action.subject + 1] = action.slope
                registers[action.subject + 2] = action.time
            elif action.kind == act.JUMP:
                registers[1] = action.amount
                ending = _jump(run, action.subject)
            elif action.kind == act.RESET:
                for i in range(count):
                    if resets(kernels, schedule, e, action.option, i):
                        source = schedule.sources[e, i]
                        now.states[i] = schedule.origins[e, i]
                        now.states[i] += coefficients[e, source] if source >= 0 else 0.0
                now.armed.fill(False)
                cursor.last_step, started, cleared = 0.0, True, action.rank
                ending = _record(run, RESTARTED, index, 0.0, cursor.timing)
            elif action.kind == act.SETTLE:
                ending = _settle(run, schedule.steady[e], action.option == act.ALL)
            elif action.kind == act.CYCLE:
                for i in range(count):
                    now.saved[i] = now.states[i]
                cursor.time, cursor.step, cursor.hidden = time - action.amount, np.inf, True
            elif action.kind == act.REPEAT:
                cycles, cursor.hidden, periodic = cycles + 1, False, True
                for i in range(count):
                    size = abs(now.states[i]) + abs(now.floors[i])
                    periodic &= abs(now.states[i] - now.saved[i]) <= _SETTLED * size
                cycles = 0 if periodic else cycles
                position -= 0 if periodic else action.subject + 1
                ending = UNSETTLED if cycles > _CYCLES else DONE
            if ending == DONE and started:
                ending = _react(run)
        out.endings[e], out.times[e], tape.first[e + 1] = ending, cursor.time, cursor.entries
        if ending == FULL:
            return
        for entry in range(tape.first[e], cursor.entries):
            for i in range(count):
                out.peaks[e, i] = max(out.peaks[e, i], abs(tape.stages[entry, 2, i]))


@subroutine
def resets(kernels: Kernels, schedule: Schedule, e: int, option: int, state: int) -> bool:
    """Tell whether a RESET with this option puts the state back to its initial value."""
    is_given = kernels.differential[state] and not schedule.steady[e, state]
    return option == act.ALL or (option == act.GIVEN and is_given)


@subroutine
def _advance(run: SimulationInput, target: float, timing: int, to_switch: bool) -> int:
    """Flow to a node. Where the two times move differently, even a step of no length counts."""
    now, cursor = run.now, run.now.cursor[0]
    while cursor.time < target or cursor.timing != timing:
        time, slack, stop = cursor.time, 1.0, target
        if not cursor.hidden:
            passed = time * (1 + 1e-13)
            while cursor.node < cursor.last_node and run.mesh.nodes[cursor.node] <= passed:
                cursor.node += 1
            if cursor.node < cursor.last_node:
                slack, node = cursor.slack, run.mesh.nodes[cursor.node]
                stop = node if node < target - 2 * cursor.instant else target
        gap = stop - time
        step = gap if slack > 1.0 and cursor.at_node else cursor.step
        step = gap if 1.1 * step >= gap else min(step, gap / 2)
        # A trigger that has just fired must be seen on its other side before it can fire again.
        step = min(step, cursor.instant) if cursor.restarting else step
        lands = step == gap and stop == target
        offset = -cursor.instant if lands and to_switch else cursor.instant
        error = _attempt(run, step, 1.0, offset)
        share = 0.0
        if error <= slack and error < np.inf:
            _read_triggers(run, step, 1.0)
            share = _safe_share(now, step, slack)
        if share < 1.0:
            share = share or max(_SHRINKAGE, _SAFETY * error**-0.25)
            cursor.step, cursor.at_node = step * share, False
            if not cursor.step > 4e-16 * abs(time) + 1e-200:
                return STUCK
            continue
        if not cursor.restarting:
            growth = _TRIGGER_GROWTH if len(now.armed) else _GROWTH
            growth = min(growth, _SAFETY * (error + 1e-10) ** -0.25)
            cursor.step = max(step * growth, cursor.step if step == gap and growth > 1 else 0.0)
            cursor.at_node = step == gap
        cursor.restarting = False
        trigger = _crossed(now, 2)
        if trigger >= 0:
            step, trigger = _locate(run, step, 1.0, offset)
            if trigger < 0:
                # A rate may jump at the trigger too, and only a short step gets across that.
                cursor.step, cursor.at_node = step * _SHRINKAGE, False
                if not cursor.step > 4e-16 * abs(time) + 1e-200:
                    return STUCK
                continue
        cursor.time = time + step if trigger >= 0 or step < gap else stop
        after = TRIGGERED - trigger if trigger >= 0 else timing if lands else FIXED
        ending = _accept(run, FLOW, step, after)
        if ending == DONE and len(now.armed):
            ending = _react(run)
        if ending != DONE:
            return ending
    return DONE


@subroutine
def _attempt(run: SimulationInput, step: float, clock_rate: float, offset: float) -> float:
    """Solve for the stages of a step, from the last step's polynomial. Returns the error.

    Switches in time are read at the step's middle plus `offset`, which picks the side of a switch
    for a step of no length.
    """
    now, cursor, point = run.now, run.now.cursor[0], run.work.point
    point[len(point) - run.kernels.n_registers] = cursor.time + clock_rate * step / 2 + offset
    for j in range(3):
        for i in range(len(now.states)):
            now.stages[j, i] = now.states[i]
        if 0.0 < step < 2 * _GROWTH * cursor.last_step:
            at = 1 + POINTS[j] * step / cursor.last_step
            for k in range(3):
                own, weight = POINTS[k - 1] if k else 0.0, 1.0
                for m in range(4):
                    other = POINTS[m - 1] if m else 0.0
                    weight *= (at - other) / (own - other) if m != k else 1.0
                for i in range(len(now.states)):
                    now.stages[j, i] += weight * (now.recent[k, i] - now.recent[3, i])
    if cursor.rough:
        # The floor follows the largest state so far, since a tank may run empty in a finite time.
        for i in range(len(now.states)):
            cursor.largest = max(cursor.largest, abs(now.states[i]))
        now.floors.fill(_FIRST_FLOOR * (cursor.largest or 1.0))
    return take_step(
        run.kernels,
        run.work,
        now.states,
        now.stages,
        cursor.time,
        step,
        clock_rate,
        now.floors,
        cursor.tolerance,
    )


@subroutine
def _accept(run: SimulationInput, kind: int, step: float, timing: int) -> int:
    now = run.now
    for i in range(len(now.states)):
        now.recent[0, i], now.states[i] = now.states[i], now.stages[2, i]
        for j in range(3):
            now.recent[1 + j, i] = now.stages[j, i]
    now.cursor[0].last_step = step
    return _record(run, kind, 0, step, timing)


@subroutine
def _record(run: SimulationInput, kind: int, subject: int, step: float, timing: int) -> int:
    now, tape, cursor, point = run.now, run.tape, run.now.cursor[0], run.work.point
    k = cursor.entries
    if k == len(tape.entries):
        return FULL
    entry = tape.entries[k]
    entry.kind, entry.subject, entry.hidden = kind, subject, cursor.hidden
    entry.timing_before, entry.timing = cursor.timing, timing
    entry.time, entry.step = cursor.time, step
    cursor.entries, cursor.timing = k + 1, timing
    for i in range(len(now.states)):
        tape.stages[k, 0, i], tape.stages[k, 1, i] = now.stages[0, i], now.stages[1, i]
        tape.stages[k, 2, i] = now.states[i]
    for i in range(run.kernels.n_registers):
        tape.registers[k, i] = point[len(point) - run.kernels.n_registers + i]
    return DONE


@subroutine
def _jump(run: SimulationInput, which: int) -> int:
    kernels, work, now, cursor = run.kernels, run.work, run.now, run.now.cursor[0]
    place(work.point, now.states, cursor.time)
    call(kernels.values[which], work.point, work.values)
    for i in range(len(now.states)):
        now.stages[0, i] = now.states[i]
    first = kernels.slopes.first_row[which]
    for row in range(first, kernels.slopes.first_row[which + 1]):
        now.states[kernels.targets[row]] = work.values[row - first]
    cursor.last_step = 0.0
    return _record(run, JUMPED, which, 0.0, cursor.timing)


@subroutine
def _react(run: SimulationInput) -> int:
    """Make the algebraic variables consistent, and fire each trigger that has turned true."""
    kernels, now, cursor = run.kernels, run.now, run.now.cursor[0]
    for _ in range(_CASCADE):
        if len(now.states) and not kernels.differential[-1]:
            if _attempt(run, 0.0, 0.0, cursor.instant) > 0.0:
                return NO_ROOT
            if _accept(run, HELD, 0.0, cursor.timing) != DONE:
                return FULL
        if not len(now.armed):
            return DONE
        place(run.work.point, now.states, cursor.time)
        call(kernels.values[TRIGGERS], run.work.point, now.signs[3])
        trigger = _crossed(now, 3)
        for k in range(len(now.armed)):
            now.armed[k] = (
                now.watching[k] and k != trigger and (now.armed[k] or now.signs[3, k] <= 0)
            )
        if trigger < 0:
            return DONE
        if abs(cursor.time - now.fired[trigger]) < cursor.instant * (_PILE_UP / _INSTANT):
            return PILED_UP
        now.fired[trigger], cursor.restarting = cursor.time, True
        if _jump(run, kernels.effects[trigger]) != DONE:
            return FULL
    return PILED_UP


@subroutine
def _crossed(now: Position, at: int) -> int:
    """Return the first armed trigger that is true in row `at` of the signs, or -1."""
    for k in range(len(now.armed)):
        if now.armed[k] and now.signs[at, k] > 0.0:
            return k
    return -1


@subroutine
def _read_triggers(run: SimulationInput, step: float, clock_rate: float) -> None:
    now = run.now
    for j in range(3 if len(now.armed) else 0):
        place(run.work.point, now.stages[j], now.cursor[0].time + clock_rate * POINTS[j] * step)
        call(run.kernels.values[TRIGGERS], run.work.point, now.signs[j])


@subroutine
def _safe_share(now: Position, step: float, slack: float) -> float:
    """Return the share of the step in which no trigger turns, and turns back, unseen."""
    share, instant = 1.0, now.cursor[0].instant
    for k in range(len(now.armed) if step > instant else 0):
        if now.watching[k]:
            share = min(share, first_turn(now.signs, k, now.armed[k]))
            if step > _TRIGGER_STEP * instant:
                share = min(share, hidden_turn(now.signs, k, now.armed[k], slack))
    return share


@subroutine
def _locate(
    run: SimulationInput, step: float, clock_rate: float, offset: float
) -> tuple[float, int]:
    """Return the shortest step that makes a trigger true, and the trigger (Illinois method)."""
    now, cursor = run.now, run.now.cursor[0]
    low, high, trigger, side = 0.0, step, _crossed(now, 2), 0
    below, above = now.signs[3, trigger], now.signs[2, trigger]
    for iteration in range(_LOCATIONS):
        resolution = 1e-14 * (abs(cursor.time) + step)
        closed = high - low <= 2 * resolution or iteration == _LOCATIONS - 1
        step = (low + high) / 2
        if iteration % 4 < 3 and below < 0.0:
            step = low + (high - low) * below / (below - above)
        step = high if closed else min(max(step, low + resolution), high - resolution)
        if _attempt(run, step, clock_rate, offset) == np.inf:
            return step, -1
        _read_triggers(run, step, clock_rate)
        if closed:
            break
        turned = _crossed(now, 2)
        if turned < 0:
            low, below, above = step, now.signs[2, trigger], above / 2 if side < 0 else above
        else:
            below = 0.0 if turned != trigger else below / 2 if side > 0 else below
            high, above, trigger = step, now.signs[2, turned], turned
        side = -1 if turned < 0 else 1
    return high, trigger


@subroutine
def _settle(run: SimulationInput, steady: Bools, all_states: bool) -> int:
    """Flow with the clock held, in steps that grow without limit as the states come to rest.

    Runge-Kutta steps keep every linear conservation law, so none has to be found.
    """
    now, work, cursor = run.now, run.work, run.now.cursor[0]
    step, elapsed, cursor.last_step = 1e6 * cursor.instant + 1e-9, 0.0, 0.0
    was_hidden, cursor.hidden, steady_steps = cursor.hidden, True, 0
    for _ in range(_SETTLING_STEPS):
        error = _attempt(run, step, 0.0, 0.0)
        if error <= 1.0:
            _read_triggers(run, step, 0.0)
            if _crossed(now, 2) >= 0:
                step, trigger = _locate(run, step, 0.0, 0.0)
                error = error if trigger >= 0 else np.inf
        if error <= 1.0:
            fastest, slowest, unchanged = 0.0, np.inf, step >= elapsed / 2
            for i in range(len(now.states)):
                if run.kernels.differential[i] and (all_states or steady[i]):
                    allowed = _SETTLED * (abs(now.states[i]) + now.floors[i])
                    allowed += 1e-14 * step * work.terms[i]
                    unchanged &= abs(now.stages[2, i] - now.states[i]) <= allowed
                if run.kernels.differential[i] and work.decay[i] > 0.0:
                    fastest, slowest = max(fastest, work.decay[i]), min(slowest, work.decay[i])
            spans = step * slowest > _SLOWEST_SPANNED and step * fastest > _FASTEST_SPANNED
            spans |= step * fastest > _LONGEST_SPAN or (fastest == 0.0 and elapsed > _LONGEST_SPAN)
            steady_steps, elapsed = steady_steps + 1 if unchanged and spans else 0, elapsed + step
            ending = _accept(run, HELD, step, cursor.timing)
            if ending == DONE and len(now.armed):
                now.fired.fill(-np.inf)
                ending = _react(run)
            if ending != DONE:
                return ending
            if steady_steps == 2:
                now.fired.fill(-np.inf)
                cursor.hidden, cursor.last_step = was_hidden, 0.0
                return DONE
        step *= min(_GROWTH, max(_SHRINKAGE, _SAFETY * (error + 1e-10) ** -0.25))
        if not 1e-200 < step < 1e100:
            break
    return UNSETTLED
