"""Algebraic variables, kept on the branch that their guesses selected.

Another root lies beyond a pole of the equations, or where their Jacobian is singular. So no
denominator and no pivot may change its sign, over a step or across a jump.
"""

import numpy as np

from kktcov.compiler import call, optional_subroutine, subroutine
from kktcov.compiler.lanes import LANES
from kktcov.engines.shooting.crossings import cubic_through
from kktcov.engines.shooting.maps import TRIGGERS
from kktcov.engines.shooting.position import NO_ROOT, SimulationInput, accept, attempt
from kktcov.engines.shooting.radau import HELD, linearise, place
from kktcov.engines.shooting.signs import EITHER, POSITIVE

# A jump is made in shares, from the first size up to the second. A sign that still changes within
# the third does so along the branch itself.
_FIRST, _WIDEST, _NARROWEST = 1e-3, 0.125, 1e-12
# Newton's method finds the nearest root if the pivots change by less than this share on its way.
_NEARLY_LINEAR = 0.2
_FOLDED = 1e-3  # A branch ends where a pivot falls to this share, and the root then hops by it.
_VALUE, _SLOPE, _AT_START, _AT_GUESS = range(4)
_UNSEEN = 1e-4  # A hop is more than this share of its variable.
_FIRST_INPUT = 2
_OUTWARD, _OUTWARD_TRIES = 30.0, 14


@optional_subroutine
def keeps_branch(run: SimulationInput, span: float, anyway: bool) -> bool:
    """Tell whether a step has kept it. A root may also hop to one of the same kind, by a whole turn
    of an angle, and no cubic then follows the variable.
    """
    now = run.now
    for i in range(0 if anyway else len(now.states)):
        start, first, second, end = (
            now.states[i],
            now.stages[0, i],
            now.stages[1, i],
            now.stages[2, i],
        )
        swing = max(start, first, second, end) - min(start, first, second, end)
        twist = cubic_through(start, first, second, end)[2]
        if not run.kernels.differential[i] and abs(twist) > swing + _UNSEEN * (
            abs(end) + now.floors[i]
        ):
            return False
    return _keeps_pivots(run, span, anyway)


@subroutine
def _keeps_pivots(run: SimulationInput, span: float, anyway: bool) -> bool:
    """Tell whether the pivots have their old signs at each stage. `anyway` they take the new."""
    kernels, now, same = run.kernels, run.now, True
    linearise(kernels, run.work, now.stages, now.cursor[0].time, 0.0, span)
    for i in range(len(now.states)):
        for j in range(0 if kernels.differential[i] else 3):
            is_positive = run.work.blocks[i, (LANES + 1) * j] > 0.0
            same &= is_positive == now.pivots[i]
            now.pivots[i] = is_positive if anyway else now.pivots[i]
    return same or anyway


@subroutine
def passes_pole(run: SimulationInput) -> bool:
    """Tell whether a denominator of the rates has another sign at the step's end."""
    now, watched = run.now, run.kernels.watched
    first = len(watched.locks) + len(watched.effects)
    for j in range(2):
        place(run.work.point, now.stages[2] if j else now.states, now.cursor[0].time)
        call(run.kernels.values[TRIGGERS], run.work.point, now.signs[j])
    passes = False
    for k in range(first, first + watched.n_poles):
        passes |= now.signs[0, k] * now.signs[1, k] < 0.0
    return passes


@subroutine
def hold_sides(run: SimulationInput, held: bool) -> None:
    """Let each denominator keep the sign that it has now, or else take any."""
    now, sides = run.now, run.kernels.watched.sides
    if len(sides):
        place(run.work.point, now.states, now.cursor[0].time)
        call(run.kernels.values[TRIGGERS], run.work.point, now.signs[3])
    for k in range(len(sides)):
        run.now.registers[sides[k]] = np.sign(now.signs[3, k - len(sides)]) if held else 0.0


@subroutine
def make_consistent(run: SimulationInput) -> int:
    """Solve for the algebraic variables, after the states or the registers have changed."""
    now, cursor, registers = run.now, run.now.cursor[0], run.now.registers
    has_branches = run.kernels.watched.has_branches
    if has_branches:
        is_found = _continue(run) if cursor.on_branch else _select(run)
    else:
        hold_sides(run, True)
        is_found = _solve(run, True)
    if not is_found:
        return NO_ROOT
    cursor.on_branch = True
    for i in range(len(registers)):
        now.before[i] = registers[i]
    return accept(run, HELD, 0.0, cursor.timing)


@subroutine
def _select(run: SimulationInput) -> bool:
    """Solve from the guesses. One that keeps its sign, and has lost it, is sought further out."""
    now, count = run.now, len(run.now.states)
    for i in range(count):
        now.given[i] = now.states[i]
    if not _from_guesses(run, 0.0):
        return False
    opposed = 0
    for i in range(count):
        size = max(abs(now.states[i]), abs(now.given[i])) * _is_opposed(run, i)
        now.after[i], opposed = -size if now.given[i] < 0.0 else size, opposed + (size > 0.0)
    reach = 1.0
    for _ in range(_OUTWARD_TRIES if opposed else 0):
        reach, left = reach * _OUTWARD, 0
        if _from_guesses(run, reach):
            for i in range(count):
                left += _is_opposed(run, i)
            if left < opposed:
                return True
    return not opposed or _from_guesses(run, 0.0)


@subroutine
def _from_guesses(run: SimulationInput, reach: float) -> bool:
    """Each guess is moved by this multiple of its entry in `after`."""
    for i in range(len(run.now.states)):
        run.now.states[i] = run.now.given[i] + (reach * run.now.after[i] if reach else 0.0)
    hold_sides(run, True)
    return _solve(run, True)


@subroutine
def _is_opposed(run: SimulationInput, i: int) -> bool:
    kind, guess, root = run.kernels.watched.kept_signs[i], run.now.given[i], run.now.states[i]
    if guess == 0.0:
        return kind == POSITIVE and root < 0.0
    return kind != EITHER and guess * root < 0.0


@subroutine
def _solve(run: SimulationInput, on_any_branch: bool) -> bool:
    now, watched = run.now, run.kernels.watched
    is_found = attempt(run, 0.0, 0.0, now.cursor[0].ahead) == 0.0
    if not is_found and on_any_branch and len(watched.sides):
        hold_sides(run, False)
        is_found = attempt(run, 0.0, 0.0, now.cursor[0].ahead) == 0.0
    if not is_found or (watched.has_branches and not _keeps_pivots(run, 0.0, on_any_branch)):
        return False
    for i in range(len(now.states)):
        now.states[i] = now.stages[2, i]
    hold_sides(run, True)
    return True


@subroutine
def _continue(run: SimulationInput) -> bool:
    """Follow the root while the states and the inputs go in a straight line to their new values."""
    kernels, now, registers, count = run.kernels, run.now, run.now.registers, len(run.now.states)
    last = len(registers) - len(kernels.watched.sides) - len(kernels.watched.bands)
    has_moved = False
    for i in range(count):
        now.after[i] = now.states[i]
        has_moved |= now.states[i] != now.recent[3, i]
    for i in range(_FIRST_INPUT, last):
        now.after[count + i] = registers[i]
        has_moved |= registers[i] != now.before[i]
    done, width = 0.0, _FIRST if has_moved else 1.0
    for i in range(count):
        now.path[_VALUE, i], now.path[_SLOPE, i] = now.states[i], 0.0
    while done < 1.0:
        left, is_narrowest = max(1.0 - done - width, 0.0), width < _NARROWEST
        for i in range(count):
            if kernels.differential[i]:
                now.states[i] = now.after[i] + left * (now.recent[3, i] - now.after[i])
            else:
                reach = 0.0 if is_narrowest else 1.0 - left - done
                now.states[i] = now.path[_VALUE, i] + reach * now.path[_SLOPE, i]
        for i in range(_FIRST_INPUT, last):
            gap = now.before[i] - now.after[count + i]
            registers[i] = now.after[count + i] + (left * gap if np.isfinite(gap) else 0.0)
        _note_pivots(run, done == 0.0)
        if _solve(run, is_narrowest) and _has_followed(run, is_narrowest):
            for i in range(count):
                change = 0.0 if is_narrowest else now.states[i] - now.path[_VALUE, i]
                now.path[_VALUE, i], now.path[_SLOPE, i] = now.states[i], change / width
            done, width = 1.0 - left, min(2 * width, _WIDEST)
        elif is_narrowest:
            return False
        else:
            width /= 4
    return True


@subroutine
def _note_pivots(run: SimulationInput, is_start: bool) -> None:
    now = run.now
    for i in range(len(now.states)):
        for j in range(3):
            now.stages[j, i] = now.states[i]
    linearise(run.kernels, run.work, now.stages, now.cursor[0].time, 0.0, 0.0)
    for i in range(len(now.states)):
        now.path[_AT_GUESS, i] = run.work.blocks[i, 0]
        now.path[_AT_START, i] = run.work.blocks[i, 0] if is_start else now.path[_AT_START, i]


@subroutine
def _has_followed(run: SimulationInput, is_narrowest: bool) -> bool:
    """Tell whether the root is the one next to the guess. A branch may jump with its equations, in
    the narrowest share, but not where it has folded. The factorisation holds inverse pivots.
    """
    now, follows = run.now, True
    for i in range(len(now.states)):
        if not run.kernels.differential[i]:
            inverse, guessed = run.work.blocks[i, 0], now.path[_AT_GUESS, i]
            moved = abs(now.states[i] - now.path[_VALUE, i])
            if is_narrowest:
                hops = moved > _FOLDED * (abs(now.after[i]) + abs(now.states[i]) + now.floors[i])
                follows &= not (hops and abs(now.path[_AT_START, i]) < _FOLDED * abs(guessed))
            else:
                follows &= abs(inverse - guessed) <= _NEARLY_LINEAR * abs(inverse)
    return follows
