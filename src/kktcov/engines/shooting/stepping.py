"""Adaptive steps: on to the next node, or with the clock held until the states are steady."""

import numpy as np

from kktcov.arrays import Bools
from kktcov.compiler import optional_subroutine, subroutine
from kktcov.engines.shooting.branches import hold_sides, keeps_branch, passes_pole
from kktcov.engines.shooting.crossings import (
    SHORTEST_FOLLOWED,
    crossed,
    is_followed,
    locate,
    magnitude,
    pass_over_harmless,
    read_stages,
    safe_share,
    side_of,
)
from kktcov.engines.shooting.guards import STEEPNESS
from kktcov.engines.shooting.narrows import in_narrows, nearing_event, note_draining
from kktcov.engines.shooting.position import (
    CHATTERS,
    DONE,
    GROWTH,
    SLACK,
    STUCK,
    UNSETTLED,
    SimulationInput,
    accept,
    attempt,
)
from kktcov.engines.shooting.radau import FIXED, FLOW, HELD, TRIGGERED
from kktcov.engines.shooting.reactions import react, turn_switches
from kktcov.engines.shooting.seeds import LEAST_FLOOR, damps_growth, note_seeds
from kktcov.engines.shooting.sliding import (
    meets_twin,
    note_passage,
    put_on_level,
    slide_if_chattering,
)

_SHRINKAGE, _SAFETY = 0.1, 0.9  # These factors limit the change of step length.
# Where a function is followed, steps grow slowly, so that none can leap over a whole swing of it.
_FOLLOWED_GROWTH = 2.0
_FLEETING = 1e-20
_ON_ANY_BRANCH = 1e-3  # What changes sign within so many instants does so along the branch itself.
# A state is steady once it changes by this share over a step as long as all before it. The step
# must also span so many time constants, or its sensitivities would not have settled with it.
_SETTLED, _FASTEST_SPANNED, _SLOWEST_SPANNED, _LONGEST_SPAN = 1e-10, 1e3, 1e2, 1e9
# A path whose seeds are followed may pass through many deep troughs, and gets the second number.
_SETTLING_STEPS, _SEEDED_STEPS = 5000, 100_000
_LEAST_SEED, _FADED = 1e-300, 1e-250
_EXACT = 1e-6  # A lower tolerance is that of a simulation that is run once, and not of a fit.


@subroutine
def advance(run: SimulationInput, target: float, timing: int, to_switch: bool) -> int:
    """Flow to a node. Where the two times move differently, even a step of no length counts."""
    cursor = run.now.cursor[0]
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
        is_good, taken, error, crossing, held = _try_step(run, step, 1.0, offset, slack)
        if not is_good:
            cursor.step, cursor.at_node = taken, False
            # A spike may reach its trigger in less time than the clock can show.
            if (
                not cursor.step
                > 4e-16 * abs(time) * (_FLEETING if cursor.nearing else 1.0) + 1e-200
            ):
                return STUCK
            continue
        if not cursor.restarting:
            growth = _FOLLOWED_GROWTH if is_followed(run) else GROWTH
            growth = min(growth, _SAFETY * (error + 1e-10) ** -0.25)
            cursor.step = max(step * growth, cursor.step if step == gap and growth > 1 else 0.0)
            cursor.at_node = step == gap
        cursor.restarting, cursor.nearing = False, 0 <= held < len(run.kernels.watched.effects)
        if taken > 0.0:
            note_seeds(run, taken)
        if crossing >= 0:
            cursor.step = max(cursor.step, cursor.instant)
        cursor.time = time + taken if taken < gap else stop
        after = timing if lands else TRIGGERED - held if held >= 0 else FIXED
        after = TRIGGERED - crossing if crossing >= 0 else after
        ending = _arrive(run, FLOW, taken, after, crossing)
        if ending != DONE:
            return ending
        lock = run.kernels.watched.locks[crossing] if crossing >= 0 else -1
        if lock >= 0 and not run.now.registers[lock + STEEPNESS]:
            # A jump may set off a pulse that a long step would not see.
            cursor.step = min(cursor.step, SHORTEST_FOLLOWED * cursor.instant)
    return DONE


@subroutine
def _try_step(
    run: SimulationInput, step: float, clock_rate: float, offset: float, slack: float
) -> tuple[bool, float, float, int, int]:
    """Solve for a step, or for its part up to the first crossing.

    Returns whether that will do; its length, or else the one to try next; the whole step's error;
    the function that it ends on, or -1; and one whose value its end should hold, or -1.
    """
    now, watched = run.now, run.kernels.watched
    is_instant = step < _ON_ANY_BRANCH * now.cursor[0].instant
    if is_instant:
        hold_sides(run, False)
    error = attempt(run, step, clock_rate, offset)
    if not error <= slack or error == np.inf:
        return False, _shortened(step, error), error, -1, -1
    if now.cursor[0].tolerance < _EXACT and clock_rate * step > 0.0 and damps_growth(run):
        return False, step / 2, error, -1, -1
    if watched.has_branches and not keeps_branch(run, clock_rate * step, is_instant):
        return False, step / 2, error, -1, -1
    if watched.n_poles and not is_instant and passes_pole(run):
        return False, step / 2, error, -1, -1
    if not len(now.watches):
        return True, step, error, -1, -1
    return _watch_step(run, step, clock_rate, offset, slack, error)


@optional_subroutine
def _watch_step(
    run: SimulationInput, step: float, clock_rate: float, offset: float, slack: float, error: float
) -> tuple[bool, float, float, int, int]:
    """The rest of `_try_step`, for a whole step that has this error."""
    now, watched = run.now, run.kernels.watched
    for i in range(len(now.states)):
        # What only decays never reaches zero, and no test may find that it has by underflow.
        if 0.0 < abs(now.states[i]) < _FADED and abs(now.stages[2, i]) < LEAST_FLOOR:
            for j in range(3):
                now.stages[j, i] = np.copysign(LEAST_FLOOR, now.states[i])
    read_stages(run, step, clock_rate)
    share = safe_share(run, step, slack) if clock_rate else 1.0
    if share < 1.0:
        # A step that is barely shorter would be stretched to its node again, without end.
        return False, step * min(share, _SAFETY), error, -1, -1
    has_narrows = watched.has_narrows and clock_rate * step > 0.0
    narrow, held = in_narrows(run, step, error) if has_narrows else (0.0, -1)
    if now.cursor[0].draining >= 0 and clock_rate * step > 0.0:
        narrow, held = max(narrow, error), watched.timed_roots[now.cursor[0].draining, 1]
    if held < 0 and len(watched.effects) and clock_rate * step > 0.0:
        held = nearing_event(run, step)
        narrow = max(narrow, error) if held >= 0 else narrow
    pass_over_harmless(run, step)
    taken, crossing, own = step, crossed(run, 0), 0.0
    if crossing >= 0:
        for k in range(len(now.watches)):
            note_passage(run, k, step)
        # The whole step may have missed a narrow feature, which the part up to its edge then shows.
        taken, crossing, own = locate(run, step, clock_rate, offset)
        if crossing < len(watched.effects) and now.cursor[0].time + taken >= now.cursor[0].deferred:
            now.watches[crossing].high = np.inf
            return False, step, error, -1, -1
        if offset < 0.0 and crossing >= len(watched.effects) and step - taken < -offset:
            # A sawtooth in time may reach a level just as it falls, where there is a node anyway.
            taken, crossing, own = step, -1, attempt(run, step, clock_rate, offset)
        narrow = in_narrows(run, taken, own)[0] if has_narrows and own < np.inf else 0.0
    if not (own <= min(slack, SLACK) and narrow <= 1.0):
        turn_switches(run)  # This brings back the kinks that were passed over.
        return False, _shortened(taken, max(own, narrow)), error, -1, -1
    return True, taken, max(error, narrow), crossing, held


@subroutine
def _shortened(step: float, error: float) -> float:
    return step * max(_SHRINKAGE, _SAFETY * error**-0.25)


@subroutine
def _arrive(run: SimulationInput, kind: int, step: float, timing: int, crossing: int) -> int:
    ending = accept(run, kind, step, timing)
    if len(run.now.watches) or run.kernels.watched.has_branches:
        return _watch_node(run, ending, kind == FLOW and step > 0.0, step, timing, crossing)
    return ending


@optional_subroutine
def _watch_node(
    run: SimulationInput, ending: int, has_moved: bool, step: float, timing: int, crossing: int
) -> int:
    watched, slides = run.kernels.watched, False
    for k in range(len(watched.effects), watched.n_followed if crossing >= 0 else 0):
        if watched.locks[k] >= 0 and side_of(run, k, run.now.signs[2, k]) and not slides:
            slides = slide_if_chattering(run, k, magnitude(run, k, step)[0])
            if slides and (meets_twin(run, k) or not watched.may_slide[k]):
                ending = CHATTERS
            put_on_level(run, k)
    if has_moved:
        note_draining(run, timing)
    # A trigger that has turned false may be true again as soon as a switch has turned.
    for k in range(len(watched.effects)):
        run.now.watches[k].armed |= run.now.watches[k].watching and run.now.signs[2, k] <= 0.0
    if watched.has_branches:
        hold_sides(run, True)
    return react(run, slides) if ending == DONE and len(watched.locks) else ending


@subroutine
def settle(run: SimulationInput, steady: Bools, all_states: bool) -> int:
    """Flow with the clock held, in steps that grow without limit as the states come to rest.

    Runge-Kutta steps keep every linear conservation law, so none has to be found.
    """
    now, work, cursor = run.now, run.work, run.now.cursor[0]
    step, elapsed, cursor.last_step = 1e6 * cursor.instant + 1e-9, 0.0, 0.0
    was_hidden, cursor.hidden, steady_steps, tries = cursor.hidden, True, 0, 0
    most = _SETTLING_STEPS
    for depth in run.depths[cursor.experiment]:
        most = _SEEDED_STEPS if depth < np.inf else most
    while tries < most + 2 * len(run.kernels.watched.levels) and 1e-200 < step < 1e100:
        tries += 1
        is_good, taken, error, crossing, _ = _try_step(run, step, 0.0, cursor.ahead, 1.0)
        if not is_good:
            step = taken
            continue
        is_lost = taken > 0.0 and note_seeds(run, taken)
        fastest, slowest, unchanged = 0.0, np.inf, taken >= elapsed / 2
        for i in range(len(now.states)):
            if now.submerged[i] > 0.0 and 0.0 < abs(now.stages[2, i]) < _LEAST_SEED:
                # At exactly zero, nothing would show that it can grow again.
                now.stages[2, i] = np.copysign(_LEAST_SEED, now.stages[2, i])
            if run.kernels.differential[i] and (all_states or steady[i]):
                allowed = _SETTLED * (abs(now.states[i]) + now.floors[i])
                allowed += 1e-14 * taken * work.terms[i]
                unchanged &= abs(now.stages[2, i] - now.states[i]) <= allowed
            if run.kernels.differential[i] and work.decay[i] > 0.0:
                fastest, slowest = max(fastest, work.decay[i]), min(slowest, work.decay[i])
        spans = taken * slowest > _SLOWEST_SPANNED and taken * fastest > _FASTEST_SPANNED
        spans |= taken * fastest > _LONGEST_SPAN or (fastest == 0.0 and elapsed > _LONGEST_SPAN)
        steady_steps, elapsed = steady_steps + 1 if unchanged and spans else 0, elapsed + taken
        ending = _arrive(run, HELD, taken, cursor.timing, crossing)
        if ending != DONE:
            return ending
        if steady_steps == 2:
            cursor.hidden, cursor.last_step = was_hidden, 0.0
            now.submerged.fill(0.0)
            now.blur.fill(0.0)
            # Long steps hold a seed down, where the model itself would leave that equilibrium.
            return UNSETTLED if is_lost else DONE
        step *= min(GROWTH, _SAFETY * (error + 1e-10) ** -0.25)
    return UNSETTLED
