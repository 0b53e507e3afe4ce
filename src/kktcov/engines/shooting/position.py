"""What a simulation is given, where it stands, and the moves that it writes on its tape."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import call, subroutine
from kktcov.compiler.parts import Plain
from kktcov.engines.shooting.radau import JUMPED, POINTS, Tape, Workspace, place, take_step
from kktcov.engines.shooting.schedule import Schedule
from kktcov.engines.shooting.system import Kernels

# These are the ways in which an experiment's simulation can end.
DONE, FULL, STUCK, NO_ROOT, PILED_UP, UNSETTLED, UNDEFINED_TIME, OVERLAPPING, CHATTERS = range(9)
# The model itself is at fault in these.
UNORDERED, RETRIGGERED = 9, 10

GROWTH = 5.0  # A step is at most so many times as long as the one before.
# A mesh is kept until its error is this many tolerances. The cost is smooth until then.
SLACK = 30.0
# Until the states' sizes are known, each one's floor is this share of the largest.
_FIRST_FLOOR = 1e-6
_BAND = 0.01  # A state may dip below zero by this share of its floor, which is many tolerances.

# `draining` is the one of the timed roots that is on its way to zero, or -1.
# At a node, switches in time are read so far `ahead`. While `nearing`, the nodes follow an event.
# From the time `deferred` on, the triggers wait for a jump that leads them.
_NUMBERS = (
    "largest",
    "time",
    "step",
    "last_step",
    "instant",
    "tolerance",
    "slack",
    "deferred",
    "ahead",
)
_NASCENT = 1e5  # instants
_NOTHING = 1e-20  # A power of zero leaves less than this, as its base is kept from zero itself.
_INTEGERS = ("experiment", "entries", "timing", "node", "last_node", "draining")
_FLAGS = ("hidden", "at_node", "restarting", "rough", "on_branch", "nearing")
CURSOR = np.dtype(
    [(name, float) for name in _NUMBERS] + [(name, np.int64) for name in _INTEGERS + _FLAGS]
)
# A watched function stays between `low` and `high`. It last passed a level at the time `passed`, in
# this `direction` and at this `speed`. The last trial steps across ended `under` and `over` it.
# `swing` is the most that it has changed in a step. An event is `due` so many times, and
# `was_armed` is from before a reset.
WATCH = np.dtype(
    [(name, float) for name in ("low", "high", "passed", "speed", "swing", "under", "over")]
    + [(name, np.int64) for name in ("direction", "watching", "armed", "was_armed", "due")]
)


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
    registers: Floats  # a view of the end of the maps' argument
    stages: Floats
    recent: Floats  # the last step's first node and stages
    saved: Floats  # the states when a cycle began
    floors: Floats
    signs: Floats  # the triggers' map at the three stages, and at the first node
    watches: np.ndarray
    # These serve the algebraic variables: the registers when they were last consistent, room for
    # the states and registers after a jump, and the signs of the pivots of their Jacobian. Within
    # a jump, `path` has their last values and slopes, and the pivots at its start and at a guess.
    before: Floats
    after: Floats
    pivots: Bools
    path: Floats
    given: Floats  # the initial states, with the algebraic variables' guesses
    # These serve seeds: each state's time under its floor, its largest relative error there, and
    # room for a factorisation.
    submerged: Floats
    blur: Floats
    factors: Floats
    # For each state and the time: its room between levels, and the function that limits that.
    room: Floats
    nearest: Ints

    @classmethod
    def empty(cls, kernels: Kernels, work: Workspace) -> "Position":
        count, watched = len(kernels.differential), kernels.watched
        rows = len(watched.locks) + len(watched.effects) + watched.n_poles + len(watched.sides)
        return cls(
            cursor=np.zeros(1, CURSOR),
            states=np.zeros(count),
            registers=work.point[-kernels.n_registers :],
            stages=np.zeros((3, count)),
            recent=np.zeros((4, count)),
            saved=np.zeros(count),
            floors=np.zeros(count),
            signs=np.zeros((4, rows)),
            watches=np.zeros(len(watched.locks), WATCH),
            before=np.zeros(kernels.n_registers),
            after=np.zeros(count + kernels.n_registers),
            pivots=np.zeros(count, dtype=bool),
            path=np.zeros((4, count)),
            given=np.zeros(count),
            submerged=np.zeros(count),
            blur=np.zeros(count),
            factors=np.zeros(kernels.elimination.n_blocks),
            room=np.zeros((count + 1, 3)),
            nearest=np.zeros(count + 1, dtype=np.int64),
        )


class Outcome(NamedTuple):
    readings: Floats  # a value and a sigma in each slot
    endings: Ints
    times: Floats  # the time at which each experiment ended
    peaks: Floats  # (experiments, states)
    seeds: Floats  # (experiments, states): a floor that would follow a seed that was lost, or inf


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
    depths: Floats  # (experiments, states): no floor is above these
    cycles: Ints  # for each action, the number of the latest dosing cycle
    troughs: Floats  # the states that each cycle sets out from, or NaN to keep those it meets
    tape: Tape
    out: Outcome


class PlainInput(SimulationInput, Plain):
    """With nothing to watch and no algebraic variable, half of the kernel is never compiled."""

    __slots__ = ()


def input_type(kernels: Kernels) -> type[SimulationInput]:
    is_plain = kernels.differential.all() and not len(kernels.watched.locks)
    return PlainInput if is_plain else SimulationInput


@subroutine
def set_floors(run: SimulationInput) -> None:
    now, cursor, bands = run.now, run.now.cursor[0], run.kernels.watched.bands
    # A rough floor follows the largest state so far, since a tank may run empty in a finite time.
    # What has only just set out from zero is too small to be told from the clock's rounding.
    is_nascent = cursor.largest == 0.0 and 0.0 < cursor.last_step < _NASCENT * cursor.instant
    for i in range(len(now.states) if cursor.rough and not is_nascent else 0):
        if abs(now.states[i]) > _NOTHING:
            cursor.largest = max(cursor.largest, abs(now.states[i]))
    for i in range(len(now.states)):
        floor = run.mesh.floors[cursor.experiment, i]
        floor = _FIRST_FLOOR * (cursor.largest or 1.0) if cursor.rough else floor
        now.floors[i] = min(floor, run.depths[cursor.experiment, i])
    if cursor.draining >= 0:
        state = run.kernels.watched.timed_roots[cursor.draining, 0]
        now.floors[state] = _BAND * abs(now.states[state])
    for k in range(len(bands)):
        run.now.registers[bands[k, 1]] = _BAND * now.floors[bands[k, 0]]


@subroutine
def attempt(run: SimulationInput, step: float, clock_rate: float, offset: float) -> float:
    """Solve for the stages of a step, from the last step's polynomial. Returns the error.

    Switches in time are read at the step's middle plus `offset`, which picks the side of a switch
    for a step of no length.
    """
    now, cursor = run.now, run.now.cursor[0]
    run.now.registers[0] = cursor.time + clock_rate * step / 2 + offset
    for j in range(3):
        for i in range(len(now.states)):
            now.stages[j, i] = now.states[i]
        if 0.0 < step < 2 * GROWTH * cursor.last_step:
            at = 1 + POINTS[j] * step / cursor.last_step
            for k in range(3):
                own, weight = POINTS[k - 1] if k else 0.0, 1.0
                for m in range(4):
                    other = POINTS[m - 1] if m else 0.0
                    weight *= (at - other) / (own - other) if m != k else 1.0
                for i in range(len(now.states)):
                    now.stages[j, i] += weight * (now.recent[k, i] - now.recent[3, i])
    if cursor.rough or len(run.kernels.watched.timed_roots):
        set_floors(run)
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
def accept(run: SimulationInput, kind: int, step: float, timing: int) -> int:
    now = run.now
    for i in range(len(now.states)):
        now.recent[0, i], now.states[i] = now.states[i], now.stages[2, i]
        for j in range(3):
            now.recent[1 + j, i] = now.stages[j, i]
    now.cursor[0].last_step = step
    return record(run, kind, 0, step, timing)


@subroutine
def record(run: SimulationInput, kind: int, subject: int, step: float, timing: int) -> int:
    now, tape, cursor, registers = run.now, run.tape, run.now.cursor[0], run.now.registers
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
    for i in range(len(registers)):
        tape.registers[k, i] = registers[i]
    return DONE


@subroutine
def jump(run: SimulationInput, which: int) -> int:
    kernels, work, now, cursor = run.kernels, run.work, run.now, run.now.cursor[0]
    place(work.point, now.states, cursor.time)
    call(kernels.values[which], work.point, work.values)
    for i in range(len(now.states)):
        now.stages[0, i] = now.states[i]
    first = kernels.slopes.first_row[which]
    for row in range(first, kernels.slopes.first_row[which + 1]):
        now.states[kernels.targets[row]] = work.values[row - first]
    cursor.last_step, cursor.draining = 0.0, -1
    return record(run, JUMPED, which, 0.0, cursor.timing)
