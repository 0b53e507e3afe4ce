"""The derivatives of a taped simulation: the multipliers back, and the sensitivities Z forward.

With W the Lagrangian's Hessian in a stage, the Hessian in the estimates is the sum of ZᵀWZ. The
time of a node is a variable like a state, so both sweeps allow for an event's moving.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import bare_kernel, call, inline, subroutine
from kktcov.compiler.lanes import LANES, combine, load, store
from kktcov.compiler.reference import by_reference
from kktcov.engines.shooting.maps import RATES, READINGS, TRIGGERS, Table
from kktcov.engines.shooting.radau import (
    CLOSED,
    FIXED,
    FLOW,
    HELD,
    JUMPED,
    OPENED,
    POINTS,
    RESTARTED,
    ROW_SUMS,
    TRIGGERED,
    Tape,
    Workspace,
    linearise,
    place,
)
from kktcov.engines.shooting.schedule import Schedule
from kktcov.engines.shooting.simulation import resets
from kktcov.engines.shooting.sparse import solve, solve_columns, solve_transposed
from kktcov.engines.shooting.system import Kernels


class Taped(NamedTuple):
    kernels: Kernels
    work: Workspace
    schedule: Schedule
    coefficients: Floats
    tape: Tape
    # (2, states, 3): the stage equations' slopes in a step's first and last time
    time_slopes: Floats
    corrections: Floats  # for each dosing cycle, the matrix of Newton's step on it
    bypass: Floats  # (2, states): the multipliers that go around a cycle, and a spare row


class Multipliers(NamedTuple):
    """`weights` are the cost's slopes in the readings. The others have a row per tape entry."""

    weights: Floats
    stages: Floats  # (entries, states, 3); a jump's are in the first column
    triggers: Floats


class Sensitivities(NamedTuple):
    """The sensitivities of one experiment. `z` has a row for each variable, and one of zeros.

    Its columns are the estimates in `columns`, padded with zeros to a multiple of LANES. Those that
    reach the states come first, and only they are carried through the steps.
    """

    z: Floats
    columns: Ints
    touched: Ints  # room to list the rows of the response that are not zero
    stages: Floats  # (states, 3, columns)
    ends: Floats  # (3, columns): a step's first time, its last time, and a spare row
    response: Floats  # W z, of which the coefficients' rows are summed over all stages
    half: Floats  # this plus its transpose is ZᵀWZ
    opening: Floats  # the states' rows of z when a cycle began

    @classmethod
    def empty(cls, kernels: Kernels, width: int) -> "Sensitivities":
        count, columns = len(kernels.differential), np.empty(width, np.int64)
        rows, width = count + 2 + len(kernels.dynamic), width + -width % LANES
        shapes = [(count, 3, width), (3, width), (rows, width), (width, width), (count, width)]
        return cls(
            np.empty((rows, width)), columns, np.empty(rows + 3, np.int64), *map(np.zeros, shapes)
        )


@subroutine
def _restore(taped: Taped, e: int, k: int) -> float:
    """Put back the maps' argument of entry k, and linearise a flow.

    Returns the rate at which its trigger passes zero, if one ends it. The stages' slopes in that
    time are then in `work.last`, and the trigger's derivatives in `work.values`.
    """
    kernels, work, tape = taped.kernels, taped.work, taped.tape
    entry, count, table = tape.entries[k], tape.stages.shape[2], kernels.slopes
    is_end = k in (tape.first[e], tape.first[e + 1] - 1)
    for i in range(taped.coefficients.shape[1] if is_end else 0):
        work.point[count + 1 + i] = taped.coefficients[e, i]
    for i in range(kernels.n_registers):
        work.point[len(work.point) - kernels.n_registers + i] = tape.registers[k, i]
    if entry.kind > HELD:
        place(work.point, tape.stages[k, 0 if entry.kind == JUMPED else 2], entry.time)
        return 0.0
    step, clock_rate = entry.step, 1.0 if entry.kind == FLOW else 0.0
    linearise(
        kernels, work, tape.stages[k], entry.time - clock_rate * step, step, clock_rate * step
    )
    if entry.timing == FIXED and entry.timing_before == FIXED:
        return 0.0
    for j in range(3):
        place(work.point, tape.stages[k, j], entry.time - clock_rate * (1 - POINTS[j]) * step)
        call(kernels.values[RATES], work.point, work.values)
        for i in range(count):
            drift, rate = 0.0, clock_rate * work.values[i] if kernels.differential[i] else 0.0
            for at in range(table.pointers[i], table.pointers[i + 1]):
                if table.variables[at, 0] == count:
                    drift = work.slopes[j, at] * (step if kernels.differential[i] else 1.0)
            taped.time_slopes[0, i, j] = (1 - POINTS[j]) * drift - rate
            taped.time_slopes[1, i, j] = work.last[i, j] = POINTS[j] * drift + rate
    if entry.kind == HELD or entry.timing > TRIGGERED:
        return 0.0
    solve(kernels.elimination.substitution, work.blocks, work.last)
    call(table.handles[TRIGGERS], work.point, work.values)
    first, end, offset = _row(table, TRIGGERS, TRIGGERED - entry.timing)
    passing = 0.0
    for at in range(first, end):
        variable = table.variables[at, 0]
        if variable <= count:
            speed = work.last[variable, 2] if variable < count else 1
            passing += work.values[at - offset] * speed
    return passing or np.inf


@subroutine
def _row(table: Table, which: int, row: int) -> tuple[int, int, int]:
    """Return the range of entries of a map's row, and the first entry of the whole map."""
    first = table.first_row[which]
    return table.pointers[first + row], table.pointers[first + row + 1], table.pointers[first]


@subroutine
def _pull_back(
    table: Table, which: int, row: int, values: Floats, weight: float, out: Floats
) -> None:
    """Add the weighted gradient of a map's row to `out`."""
    first, end, offset = _row(table, which, row)
    for at in range(first, end if weight != 0.0 else first):
        out[table.variables[at, 0]] += weight * values[at - offset]


@bare_kernel
def sweep_back(given: Taped, written: Multipliers, adjoints: Floats) -> None:
    """Write the multipliers, and for each experiment the cost's slopes in the maps' variables."""
    taped, multipliers = by_reference(given), by_reference(written)
    kernels, work, schedule, tape = taped.kernels, taped.work, taped.schedule, taped.tape
    time_slopes = taped.time_slopes
    table, count = kernels.slopes, tape.stages.shape[2]
    for e in range(len(adjoints)):
        adjoint = adjoints[e]
        for k in range(tape.first[e + 1] - 1, tape.first[e] - 1, -1):
            entry, own, passing = tape.entries[k], multipliers.stages[k], _restore(taped, e, k)
            if entry.kind <= HELD:
                if entry.kind == FLOW and entry.timing <= TRIGGERED:
                    # The trigger's multiplier makes the Lagrangian level in the event's time.
                    slope = adjoint[count]
                    for i in range(count):
                        slope += adjoint[i] * work.last[i, 2]
                    multipliers.triggers[k] = weight = -slope / passing
                    trigger = TRIGGERED - entry.timing
                    _pull_back(table, TRIGGERS, trigger, work.values, weight, adjoint)
                for i in range(count):
                    own[i, 0], own[i, 1], own[i, 2] = 0.0, 0.0, adjoint[i]
                solve_transposed(kernels.elimination.substitution, work.blocks, own)
                before, after = 0.0, adjoint[count]
                moving = entry.timing != FIXED or entry.timing_before != FIXED
                for i in range(count):
                    adjoint[i], factor = 0.0, entry.step if kernels.differential[i] else 1.0
                    for j in range(3):
                        adjoint[i] += ROW_SUMS[j] * own[i, j] if kernels.differential[i] else 0.0
                        before += time_slopes[0, i, j] * own[i, j] if moving else 0.0
                        after += time_slopes[1, i, j] * own[i, j] if moving else 0.0
                        for at in range(table.pointers[i], table.pointers[i + 1]):
                            variable = table.variables[at, 0]
                            if variable > count:
                                adjoint[variable] += factor * own[i, j] * work.slopes[j, at]
                if entry.kind == FLOW and entry.timing >= 0:
                    adjoint[count + 1 + entry.timing] += after
                adjoint[count] = before + (after if entry.kind == HELD else 0.0)
            elif entry.kind == JUMPED:
                call(table.handles[entry.subject], work.point, work.values)
                first, end = table.first_row[entry.subject], table.first_row[entry.subject + 1]
                for row in range(end - first):
                    target = kernels.targets[first + row]
                    own[row, 0], adjoint[target] = adjoint[target], 0.0
                for row in range(end - first):
                    _pull_back(table, entry.subject, row, work.values, own[row, 0], adjoint)
            elif entry.kind == RESTARTED:
                for i in range(count):
                    if resets(kernels, schedule, e, schedule.actions[entry.subject].option, i):
                        if schedule.sources[e, i] >= 0:
                            adjoint[count + 1 + schedule.sources[e, i]] += adjoint[i]
                        adjoint[i] = 0.0
            elif entry.kind == CLOSED:
                around, through = taped.bypass[0], taped.bypass[1]
                for j in range(count):
                    through[j] = 0.0
                    for i in range(count):
                        through[j] += adjoint[i] * taped.corrections[entry.subject, i, j]
                for i in range(count):
                    around[i], adjoint[i] = adjoint[i] - through[i], through[i]
            elif entry.kind == OPENED:
                for i in range(count):
                    adjoint[i] += taped.bypass[0, i]
            else:
                action = schedule.actions[entry.subject]
                call(table.handles[READINGS], work.point, work.values)
                for r in range(action.first, action.last):
                    for j in range(2):
                        row = 2 * schedule.outputs[r] + j
                        weight = multipliers.weights[schedule.slots[r], j]
                        _pull_back(table, READINGS, row, work.values, weight, adjoint)


@bare_kernel
def sweep_forward(
    given: Taped,
    space: Sensitivities,
    starts: Floats,
    experiments: Ints,
    slopes: Floats,
    kept: Floats,
    second: Table,
    known: Multipliers,
    hessians: Floats,
    laps: Floats,
) -> None:
    """Write the readings' `slopes`, given those of the coefficients in `starts`.

    Unless they are empty, `kept` gets the states' and the time's after each entry of the last
    experiment, and `hessians` gets the sums of ZᵀWZ. With `laps`, the columns are the states when
    a dosing cycle begins, and all that is written is each cycle's Jacobian.
    """
    taped, now = by_reference(given), by_reference(space)
    curvatures, multipliers = by_reference(second), by_reference(known)
    kernels, work, schedule, tape = taped.kernels, taped.work, taped.schedule, taped.tape
    table, count, z, full = kernels.slopes, tape.stages.shape[2], now.z, len(now.columns)
    exact, spare = len(hessians) > 0, now.ends[2]
    for e in experiments:
        width = _begin(kernels, now, starts[e])
        width = z.shape[1] if len(laps) else width
        for k in range(tape.first[e], tape.first[e + 1]):
            if len(laps) and not tape.entries[k].hidden and k > tape.first[e]:
                continue
            entry, passing = tape.entries[k], _restore(taped, e, k)
            if entry.kind <= HELD:
                _flow(taped, now, k, passing, width)
                if exact:
                    _add_flow_curvature(taped, now, curvatures, multipliers, k, width)
            elif entry.kind == JUMPED:
                which, first = entry.subject, table.first_row[entry.subject]
                rows = table.first_row[which + 1] - first
                if exact:
                    call(curvatures.handles[which], work.point, work.values)
                    for row in range(rows):
                        weight = multipliers.stages[k, row, 0]
                        _add_curvature(curvatures, which, row, work.values, weight, now, width)
                    _flush(now, 0, count + 1, width)
                call(table.handles[which], work.point, work.values)
                for row in range(rows):
                    _push(table, which, row, work.values, z, now.stages[row, 0], width)
                for row in range(rows):
                    _scale(1.0, now.stages[row, 0], z[kernels.targets[first + row]], width)
            elif entry.kind == RESTARTED:
                for i in range(count):
                    if resets(kernels, schedule, e, schedule.actions[entry.subject].option, i):
                        source = schedule.sources[e, i]
                        for c in range(width):
                            z[i, c] = z[count + 1 + source, c] if source >= 0 else 0.0
            elif entry.kind >= OPENED:
                _turn_cycle(taped, now, entry.kind, entry.subject, laps, width)
            elif len(slopes):
                action = schedule.actions[entry.subject]
                call(table.handles[READINGS], work.point, work.values)
                for r in range(action.first, action.last):
                    for j in range(2):
                        row = 2 * schedule.outputs[r] + j
                        _push(table, READINGS, row, work.values, z, spare, full)
                        for c in range(full):
                            slopes[schedule.slots[r], j, now.columns[c]] = spare[c]
                if exact:
                    call(curvatures.handles[READINGS], work.point, work.values)
                    for r in range(action.first, action.last):
                        for j in range(2):
                            row = 2 * schedule.outputs[r] + j
                            weight = multipliers.weights[schedule.slots[r], j]
                            _add_curvature(
                                curvatures, READINGS, row, work.values, weight, now, full
                            )
                    _flush(now, 0, count + 1, full)
            for i in range(count + 1 if len(kept) else 0):
                for c in range(full):
                    kept[k - tape.first[e], i, now.columns[c]] = z[i, c]
        if exact:
            _flush(now, count + 1, len(z), full)
            for a in range(full):
                for b in range(full):
                    hessians[e, now.columns[a], now.columns[b]] = now.half[a, b] + now.half[b, a]


@subroutine
def _begin(kernels: Kernels, now: Sensitivities, start: Floats) -> int:
    """Order the columns, and return how many reach the states, rounded up to whole vectors."""
    width, last, first = 0, len(now.columns) - 1, len(now.stages) + 1
    now.z.fill(0.0)
    now.response.fill(0.0)
    now.half.fill(0.0)
    for c in range(len(now.columns)):
        reaches = False
        for i in range(len(start)):
            reaches |= kernels.dynamic[i] and start[i, c] != 0.0
        position, width, last = width if reaches else last, width + reaches, last - (not reaches)
        now.columns[position] = c
        for i in range(len(start)):
            now.z[first + i, position] = start[i, c]
    return width + -width % LANES


@subroutine
def _turn_cycle(
    taped: Taped, now: Sensitivities, kind: int, cycle: int, laps: Floats, width: int
) -> None:
    """A lap ends with Newton's step, which takes the sensitivities to those of the fixed point."""
    z, count = now.z, len(now.stages)
    for i in range(count):
        for c in range(count if len(laps) else 0):
            z[i, c] = 1.0 * (i == c) if kind == OPENED else z[i, c]
            laps[cycle, i, c] = z[i, c]
        if kind == OPENED:
            _scale(1.0, z[i], now.opening[i], width)
        _scale(1.0, z[i], now.stages[i, 0], width)
        _add(-1.0, now.opening[i], now.stages[i, 0], width)
    for i in range(count if kind == CLOSED and not len(laps) else 0):
        _scale(1.0, now.opening[i], z[i], width)
        for j in range(count):
            _add(taped.corrections[cycle, i, j], now.stages[j, 0], z[i], width)


@subroutine
def _flow(taped: Taped, now: Sensitivities, k: int, passing: float, width: int) -> None:
    """Carry the sensitivities through the step of entry k, whose matrix is already factorised."""
    kernels, work, entry = taped.kernels, taped.work, taped.tape.entries[k]
    z, stages = now.z, now.stages
    table, count, before, after = kernels.slopes, len(stages), now.ends[0], now.ends[1]
    moving = entry.timing != FIXED or entry.timing_before != FIXED
    for c in range(width):
        before[c] = z[count, c]
        after[c] = z[count + 1 + entry.timing, c] if entry.timing >= 0 else 0.0
        after[c] = before[c] if entry.kind == HELD else after[c]
    for i in range(count):
        factor = entry.step if kernels.differential[i] else 1.0
        for j in range(3):
            _scale(ROW_SUMS[j] if kernels.differential[i] else 0.0, z[i], stages[i, j], width)
        for at in range(table.pointers[i], table.pointers[i + 1]):
            if table.variables[at, 0] > count:
                for j in range(3):
                    weight = factor * work.slopes[j, at]
                    _add(weight, z[table.variables[at, 0]], stages[i, j], width)
        for j in range(3 if moving else 0):
            _add(taped.time_slopes[0, i, j], before, stages[i, j], width)
            _add(taped.time_slopes[1, i, j], after, stages[i, j], width)
    solve_columns(kernels.elimination.substitution, work.blocks, stages, width)
    if entry.kind == FLOW and entry.timing <= TRIGGERED:
        _at_stage(now, 2, width)
        _push(table, TRIGGERS, TRIGGERED - entry.timing, work.values, z, now.ends[2], width)
        _add(-1.0 / passing, now.ends[2], after, width)
        for i in range(count):
            for j in range(3):
                _add(work.last[i, j], after, stages[i, j], width)
    _at_stage(now, 2, width)


@subroutine
def _add_flow_curvature(
    taped: Taped,
    now: Sensitivities,
    curvatures: Table,
    multipliers: Multipliers,
    k: int,
    width: int,
) -> None:
    """Add the curvature of the step of entry k, at each of its stages, to the sum ZᵀWZ."""
    kernels, work, tape, entry = taped.kernels, taped.work, taped.tape, taped.tape.entries[k]
    count, clock_rate, spare = len(now.stages), 1.0 if entry.kind == FLOW else 0.0, now.ends[2]
    stretching = entry.kind == FLOW and (entry.timing != FIXED or entry.timing_before != FIXED)
    for j in range(3):
        _at_stage(now, j, width)
        place(work.point, tape.stages[k, j], entry.time - clock_rate * (1 - POINTS[j]) * entry.step)
        call(curvatures.handles[RATES], work.point, work.values)
        for i in range(count):
            own = multipliers.stages[k, i, j]
            weight = own * (entry.step if kernels.differential[i] else 1.0)
            _add_curvature(curvatures, RATES, i, work.values, weight, now, width)
            if stretching and kernels.differential[i]:  # The step's length multiplies the rate.
                _push(kernels.slopes, RATES, i, work.slopes[j], now.z, spare, width)
                for c in range(width):
                    _add(own * (now.ends[1, c] - now.ends[0, c]), spare, now.half[c], width)
        if j == 2 and entry.kind == FLOW and entry.timing <= TRIGGERED:
            call(curvatures.handles[TRIGGERS], work.point, work.values)
            trigger, weight = TRIGGERED - entry.timing, multipliers.triggers[k]
            _add_curvature(curvatures, TRIGGERS, trigger, work.values, weight, now, width)
        _flush(now, 0, count + 1, width)


@subroutine
def _at_stage(now: Sensitivities, j: int, width: int) -> None:
    """Put the sensitivities of stage j, and of its time, into z."""
    count = len(now.stages)
    for i in range(count):
        _scale(1.0, now.stages[i, j], now.z[i], width)
    for c in range(width):
        now.z[count, c] = (1 - POINTS[j]) * now.ends[0, c] + POINTS[j] * now.ends[1, c]


@subroutine
def _push(
    table: Table, which: int, row: int, values: Floats, z: Floats, out: Floats, width: int
) -> None:
    """Write the slopes of a map's row in the estimates to `out`."""
    first, end, offset = _row(table, which, row)
    out.fill(0.0)
    for at in range(first, end):
        _add(values[at - offset], z[table.variables[at, 0]], out, width)


@subroutine
def _add_curvature(
    table: Table,
    which: int,
    row: int,
    values: Floats,
    weight: float,
    now: Sensitivities,
    width: int,
) -> None:
    """Add the lower triangle of a row's weighted Hessian, times z, to the response."""
    first, end, offset = _row(table, which, row)
    for at in range(first, end if weight != 0.0 else first):
        a, b = table.variables[at, 0], table.variables[at, 1]
        curvature = weight * values[at - offset] * (0.5 if a == b else 1.0)
        _add(curvature, now.z[b], now.response[a], width)


@subroutine
def _flush(now: Sensitivities, first: int, end: int, width: int) -> None:
    """Move these rows of the response, times their z, to the sum. Four at a time spare memory."""
    z, response, half, touched, count = now.z, now.response, now.half, now.touched, 0
    for i in range(first, end):
        nonzero = False
        for c in range(width):
            nonzero |= response[i, c] != 0.0
        touched[count], count = i, count + nonzero
    touched[count] = touched[count + 1] = touched[count + 2] = len(z) - 1
    for g in range(0, count, 4):
        i, j, k, m = touched[g], touched[g + 1], touched[g + 2], touched[g + 3]
        p, q, r, s = response[i], response[j], response[k], response[m]
        for c in range(width):
            weights, total = (1.0, z[i, c], z[j, c], z[k, c], z[m, c]), half[c]
            for at in range(0, width if weights[1:] != (0.0, 0.0, 0.0, 0.0) else 0, LANES):
                terms = (load(total, at), load(p, at), load(q, at), load(r, at), load(s, at))
                store(total, at, combine(weights, terms))
    for g in range(count):
        response[touched[g]].fill(0.0)


@inline
def _add(weight: float, source: Floats, target: Floats, width: int) -> None:
    for c in range(0, width, LANES):
        store(target, c, combine((1.0, weight), (load(target, c), load(source, c))))


@inline
def _scale(weight: float, source: Floats, target: Floats, width: int) -> None:
    for c in range(0, width, LANES):
        store(target, c, combine((weight,), (load(source, c),)))


@bare_kernel
def add_squares(slopes: Floats, weights: Floats, experiments: Ints, blocks: Floats) -> None:
    """Add each sample's slopesᵀ weights slopes to its experiment's block."""
    width = slopes.shape[2]
    for s in range(len(experiments)):
        for c in range(width):
            for j in range(2):
                weight = slopes[s, 0, c] * weights[s, 0, j] + slopes[s, 1, c] * weights[s, 1, j]
                if weight != 0.0:
                    for k in range(width):
                        blocks[experiments[s], c, k] += weight * slopes[s, j, k]
