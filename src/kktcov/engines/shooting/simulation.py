"""The sweep forward that solves the stages: a schedule's actions, run and written on a tape."""

import numpy as np

from kktcov.compiler import bare_kernel, call, subroutine
from kktcov.compiler.reference import by_reference
from kktcov.engines.shooting.crossings import SHORTEST_FOLLOWED, is_followed
from kktcov.engines.shooting.maps import READINGS
from kktcov.engines.shooting.position import (
    DONE,
    FULL,
    OVERLAPPING,
    UNDEFINED_TIME,
    SimulationInput,
    jump,
    record,
    set_floors,
)
from kktcov.engines.shooting.radau import CLOSED, FIXED, OBSERVED, OPENED, RESTARTED, place
from kktcov.engines.shooting.reactions import react
from kktcov.engines.shooting.schedule import Schedule
from kktcov.engines.shooting.stepping import advance, settle
from kktcov.engines.shooting.system import Kernels
from kktcov.study import timeline as act

_INSTANT = 1e-10  # This share of the record is a moment in which nothing happens.


@bare_kernel
def simulate(simulation: SimulationInput) -> None:
    """Run every experiment, unless the tape is FULL. One that fails leaves its readings alone."""
    run = by_reference(simulation)
    schedule, order, tape, out = run.schedule, run.order, run.tape, run.out
    cursor, actions, registers, end = run.now.cursor[0], schedule.actions, run.now.registers, 0
    cursor.entries, cursor.tolerance, cursor.slack = 0, run.mesh.tolerance, run.mesh.slack
    for e in range(len(run.coefficients)):
        position = end
        while end < len(actions) and actions[end].experiment == e:
            end += 1
        last = end - 1
        while actions[order[last]].kind != act.READ:
            last -= 1
        _begin(run, e)
        tape.first[e], ending, started, cleared = cursor.entries, DONE, False, -1
        cycle, is_second_lap = 0, False

        while position <= last and ending == DONE:
            index = order[position]
            action, time = actions[index], run.times[index]
            position += 1
            if action.option == act.DOSE and action.rank < cleared:
                continue  # A reset has ended its infusion, or come within its lag.
            early = time < cursor.time - cursor.instant
            if np.isnan(time) or (early and action.kind == act.REPEAT):
                ending = UNDEFINED_TIME if np.isnan(time) else OVERLAPPING
                break
            if len(run.kernels.watched.effects):
                cursor.deferred = _next_leading(run, position - 1, last)
            if not early:
                target = max(time, cursor.time)
                ending = advance(run, target, action.lag, action.kind == act.SWITCH)
            if ending != DONE or (early and action.option == act.NOT_IF_EARLY):
                continue
            if action.kind == act.READ:
                ending = _read(run, index)
                continue
            if action.kind == act.KNOT:
                registers[action.subject] = action.amount
                registers[action.subject + 1] = action.slope
                registers[action.subject + 2] = action.time
            elif action.kind == act.JUMP:
                registers[1] = action.amount
                ending = jump(run, action.subject)
                if action.option == act.LEADING:
                    cursor.deferred = _next_leading(run, position, last)
            elif action.kind == act.RESET:
                ending, started, cleared = _reset(run, index), True, action.rank
            elif action.kind == act.SETTLE:
                ending = settle(run, schedule.steady[e], action.option == act.ALL)
            elif action.kind == act.CYCLE:
                cycle = run.cycles[index]
                ending = _open_cycle(run, cycle, time - action.amount, is_second_lap)
            elif action.kind == act.REPEAT:
                ending, is_second_lap = _close_cycle(run, cycle), not is_second_lap
                position -= action.subject + 1 if is_second_lap else 0
            if ending == DONE and started and not (action.kind == act.REPEAT and is_second_lap):
                ending = react(run, True)
        out.endings[e], out.times[e], tape.first[e + 1] = ending, cursor.time, cursor.entries
        if ending == FULL:
            return
        for entry in range(tape.first[e], cursor.entries):
            for i in range(len(run.now.states)):
                out.peaks[e, i] = max(out.peaks[e, i], abs(tape.stages[entry, 2, i]))


@subroutine
def _begin(run: SimulationInput, e: int) -> None:
    now, cursor, watched = run.now, run.now.cursor[0], run.kernels.watched
    for k in range(run.coefficients.shape[1]):
        run.work.point[len(now.states) + 1 + k] = run.coefficients[e, k]
    for k in range(len(now.watches)):
        watch, is_event = now.watches[k], k < len(watched.effects)
        watch.watching = run.schedule.watching[e, k] if is_event else True
        watch.low, watch.high, watch.passed, watch.swing = np.nan, np.nan, -np.inf, 0.0
        watch.direction, watch.armed, watch.due = 0, False, 0
        watch.under, watch.over = -np.inf, np.inf
    run.now.registers.fill(0.0)
    now.states.fill(0.0)
    now.submerged.fill(0.0)
    now.blur.fill(0.0)
    cursor.experiment, cursor.rough = e, len(now.states) > 0 and run.mesh.floors[e, 0] < 0.0
    cursor.time, cursor.last_step, cursor.largest, cursor.timing = 0.0, 0.0, 0.0, FIXED
    cursor.instant = _INSTANT * run.schedule.durations[e] + run.schedule.resolutions[e]
    cursor.step = SHORTEST_FOLLOWED * cursor.instant if is_followed(run) else np.inf
    cursor.node, cursor.last_node = run.mesh.first[e], run.mesh.first[e + 1]
    cursor.hidden, cursor.at_node, cursor.restarting = False, True, False
    cursor.deferred, cursor.draining, cursor.ahead = np.inf, -1, cursor.instant
    cursor.nearing = False
    set_floors(run)


@subroutine
def _next_leading(run: SimulationInput, position: int, last: int) -> float:
    """Return the time just before a LEADING jump that comes with the next action, or else inf."""
    instant = run.now.cursor[0].instant
    for later in range(position, last + 1):
        action, time = run.schedule.actions[run.order[later]], run.times[run.order[later]]
        if action.option == act.LEADING:
            return time - instant
        if (
            action.kind not in (act.SWITCH, act.KNOT)
            or time > run.times[run.order[position]] + instant
        ):
            break
    return np.inf


@subroutine
def _read(run: SimulationInput, index: int) -> int:
    work, schedule, cursor = run.work, run.schedule, run.now.cursor[0]
    action = schedule.actions[index]
    if action.last > action.first:
        place(work.point, run.now.states, cursor.time)
        call(run.kernels.values[READINGS], work.point, work.values)
    for k in range(action.first, action.last):
        for j in range(2):
            run.out.readings[schedule.slots[k], j] = work.values[2 * schedule.outputs[k] + j]
    return record(run, OBSERVED, index, 0.0, cursor.timing)


@subroutine
def resets(kernels: Kernels, schedule: Schedule, e: int, option: int, state: int) -> bool:
    """Tell whether a RESET with this option puts the state back to its initial value."""
    is_given = kernels.differential[state] and not schedule.steady[e, state]
    return option == act.ALL or (option == act.GIVEN and is_given)


@subroutine
def _reset(run: SimulationInput, index: int) -> int:
    """To a trigger, a reset within the record is one jump, even if the model settles on the way."""
    kernels, schedule, now, cursor = run.kernels, run.schedule, run.now, run.now.cursor[0]
    e, action, settles = cursor.experiment, schedule.actions[index], False
    for i in range(len(now.states)):
        settles |= schedule.steady[e, i]
        if resets(kernels, schedule, e, action.option, i):
            source = schedule.sources[e, i]
            now.states[i] = schedule.origins[e, i]
            now.states[i] += run.coefficients[e, source] if source >= 0 else 0.0
    for k in range(len(kernels.watched.effects)):
        watch = now.watches[k]
        if action.option == act.GIVEN:
            watch.armed = watch.was_armed
        elif settles or action.rank < 0:
            watch.was_armed, watch.armed = watch.armed, kernels.watched.armed[k]
    # A steady state is that of the equations at this very time, and not just after it.
    cursor.ahead = 0.0 if settles and action.option == act.ALL else cursor.instant
    cursor.last_step, cursor.on_branch = 0.0, cursor.on_branch and action.option == act.GIVEN
    return record(run, RESTARTED, index, 0.0, cursor.timing)


@subroutine
def _open_cycle(run: SimulationInput, cycle: int, time: float, is_second_lap: bool) -> int:
    """Both laps set out from the same states. `cycles.py` says why there are two."""
    now, cursor = run.now, run.now.cursor[0]
    for i in range(len(now.states)):
        if run.kernels.differential[i]:
            trough = now.saved[i] if is_second_lap else run.troughs[cycle, i]
            now.saved[i] = now.states[i] = now.states[i] if np.isnan(trough) else trough
    for k in range(len(now.watches)):
        now.watches[k].armed, now.watches[k].passed = False, -np.inf
    cursor.time, cursor.last_step, cursor.hidden = time, 0.0, True
    cursor.step = SHORTEST_FOLLOWED * cursor.instant if is_followed(run) else np.inf
    return record(run, OPENED, cycle, 0.0, cursor.timing)


@subroutine
def _close_cycle(run: SimulationInput, cycle: int) -> int:
    """What only accumulates has no steady state, and goes back to where the reset put it."""
    now, cursor = run.now, run.now.cursor[0]
    for i in range(len(now.states)):
        now.states[i] = now.saved[i] if run.kernels.accumulating[i] else now.states[i]
    ending = record(run, CLOSED, cycle, 0.0, cursor.timing)
    cursor.hidden, cursor.last_step = False, 0.0
    return ending
