"""What a simulation watches besides its error: triggers, switches, roots and poles.

Each is a function of the path, and a step ends where one reaches a level.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.equations import numbered
from kktcov.engines.shooting.guards import LOCK, Locks, Roots, margins_of
from kktcov.engines.shooting.outline import MIDTIME, START, Outline
from kktcov.engines.shooting.signs import kept_signs
from kktcov.study import TIME, Event, Expr, value_of, with_values
from kktcov.study.expressions import symbols_in
from kktcov.study.switches import implied_by, poles_in, smooth_features_in, switches_in

_AT_ZERO = 1e-200  # The margin of `h <= 0` has a tiny leeway.
NO_PRIORITY = -1e300


class Watched(NamedTuple):
    """The triggers' map has a row for each event, switch, root and smooth feature, in this order.

    It goes on with each event's priority, the states' poles, and the denominators that hold an
    algebraic variable.
    """

    n_followed: int  # The events and switches are followed between a step's ends too.
    first_smooth: int
    n_poles: int
    levels: Floats
    first_level: Ints  # A function with no levels has one at each whole number.
    locks: Ints  # for each function, its first register, or -1
    captures: Ints  # for each event, the map of the jump when it is triggered, or -1
    effects: Ints  # for each event, the map of the jump when it acts
    persistent: Bools
    armed: Bools
    conflicts: Bools  # for each pair of events, whether their order matters
    sides: Ints  # for each denominator, the register with the sign that it must keep
    bands: Ints  # pairs of a state, and the register with the error that it may have at zero
    may_slide: Bools  # for each function; not if it acts through nonlinear algebraic variables
    twins: Bools  # for each pair of functions, whether they are jumps that may be at one surface
    timed_roots: Ints  # pairs of a state that drains, and a function that waits for its zero
    kept_signs: Ints  # for each state, as `signs.py` has them
    has_narrows: bool  # There are several levels, which may lie close together.
    has_branches: bool  # The algebraic equations are nonlinear, and may have several roots.


class Watching:
    """Finds what is to be watched in an outline's equations."""

    def __init__(self, outline: Outline, roots: Roots) -> None:
        self._outline, self._roots, self._equations = outline, roots, outline.matched()
        self._states = list(map(symengine.Symbol, outline.states))
        self._algebraic = set(self._states[len(outline.dynamics) :])
        # A switch in time has a node, and each step sees the side that its middle is on.
        midway = {test: test.xreplace({TIME: START + MIDTIME}) for test in outline.switches}
        self._rates = [rate.xreplace(midway) for _, rate in outline.dynamics]
        self._margins = [event.when for event in outline.triggers if event.when is not None]
        # A held input turns a switch only at a node, where an algebraic variable must follow it.
        holds = {symengine.Symbol(name): hold for name, _, hold in outline.inputs}
        followed = symbols_in(self._equations)
        inputs = (u for u, hold in holds.items() if hold == "linear" or u in followed)
        varying, equations = {*self._states, TIME, *inputs}, self._rates + self._equations
        switches, steep = (
            switches_in(equations + self._margins, varying),
            roots.steep_tests(self._rates),
        )
        self.jumps = [switch.function for switch in switches if switch.jumps]
        # A state may come to rest on such a kink, where no Newton's method could keep it.
        self._switches = [
            x if steep.isdisjoint(x.tests) else replace(x, jumps=True) for x in switches
        ]
        self._kept_signs = kept_signs(
            self._equations, self._states[len(outline.dynamics) :], {*varying, *holds}
        )
        self._draining = roots.draining(outline.dynamics)
        implied = implied_by(self._equations, self._algebraic)
        self._smooth = smooth_features_in(equations + self._margins + implied, varying)
        self._barriers = poles_in(self._rates, set(self._states) - self._algebraic)
        self._poles = _denominators(self._equations, self._algebraic)
        self.locks, self._sides = Locks(self._switches), numbered("side", len(self._poles))
        self.registers = [*self.locks.registers, *self._sides]

    def rows(self, prepare: Callable[[Expr, set[Expr]], Expr]) -> list[list[Expr]]:
        """Those of the rates' map and the triggers', each prepared for the switches' margins."""
        equations, events = [*self._equations], self._outline.triggers
        margins = margins_of([*self._rates, *equations, *self._margins])
        # Where the equations have no value, a step is shortened and Newton's method backs off.
        for pole, side in zip(self._poles, self._sides, strict=True):
            equations[0] += symengine.Piecewise((symengine.nan, side * pole < 0), (0, True))
        rows = [*self._rates, *equations, *self._margins, *(x.function for x in self._switches)]
        rows += [*self._draining, *(feature.function for feature in self._smooth)]
        rows += [symengine.Float(NO_PRIORITY) if x.priority is None else x.priority for x in events]
        rows += self._barriers + self._poles
        rows = self.locks.applied(rows, lambda row: prepare(row, margins))
        return [rows[: len(self._states)], rows[len(self._states) :]]

    def table(self, registers: list[Expr]) -> Watched:
        outline, events, zero = self._outline, self._outline.triggers, np.zeros(1)
        levels = [zero] * len(events) + [switch.levels for switch in self._switches]
        levels += [zero] * len(self._draining) + [feature.levels for feature in self._smooth]
        locks, may_slide = np.full(len(levels), -1), np.zeros(len(levels), dtype=bool)
        firsts = map(registers.index, self.locks.registers[::LOCK])
        has_branches = self._is_nonlinear(self._equations)
        is_linear = not (has_branches or self._is_nonlinear(self._rates))
        parts = (part for row in self._equations for part in row.atoms(symengine.Piecewise))
        tests = {test for part in parts for test in part.args[1::2]}
        for k, switch in enumerate(self._switches, len(events)):
            locks[k] = next(firsts) if switch.jumps else -1
            may_slide[k] = is_linear or tests.isdisjoint(switch.tests)
        bands = self._roots.bands.items()
        return Watched(
            n_followed=len(events) + len(self._switches),
            first_smooth=len(levels) - len(self._smooth),
            n_poles=len(self._barriers),
            levels=np.concatenate([zero[:0], *levels]),
            first_level=np.cumsum([0, *map(len, levels)]),
            locks=locks,
            captures=_integers(outline.jump(x.captured) if x.captured else -1 for x in events),
            effects=_integers(outline.jump(event.changes) for event in events),
            persistent=np.array([event.persistent for event in events], dtype=bool),
            armed=np.array([event.armed for event in events], dtype=bool),
            conflicts=_conflicts_among(events, self._algebraic),
            sides=_integers(map(registers.index, self._sides)),
            bands=_integers((self._states.index(x), registers.index(b)) for x, b in bands).reshape(
                -1, 2
            ),
            may_slide=may_slide,
            twins=self._twins(len(levels)),
            timed_roots=_integers(self._timed_roots()).reshape(-1, 2),
            kept_signs=np.pad(self._kept_signs, (len(outline.dynamics), 0)),
            has_narrows=sum(len(own) or 2 for own in levels[len(events) :]) > 1,
            has_branches=has_branches,
        )

    def _twins(self, count: int) -> Bools:
        """They read the same states, or one reads an algebraic variable, which may follow any."""
        twins, states = np.zeros((count, count), dtype=bool), set(self._states)
        switches = enumerate(self._switches, len(self._margins))
        reads = {
            k: x.function.free_symbols & states for k, x in switches if x.function in self.jumps
        }
        for (k, own), (other, its) in itertools.permutations(reads.items(), 2):
            twins[k, other] = own == its or bool(self._algebraic & (own | its))
        return twins

    def _is_nonlinear(self, rows: list[Expr]) -> bool:
        """Whether they are so in the algebraic variables."""
        slopes = (row.diff(x) for row in rows for x in row.free_symbols & self._algebraic)
        return not self._algebraic.isdisjoint(symbols_in(slopes))

    def _timed_roots(self) -> Iterator[tuple[int, int]]:
        """Each state that may drain to zero, with each event or jump that turns when it does."""
        for state in (base for base in self._draining if base in self._states):
            for k, margin in enumerate(self._margins):
                at_zero = value_of(with_values(margin, {state.name: 0.0}))
                if state in margin.free_symbols and abs(at_zero) < _AT_ZERO:
                    yield self._states.index(state), k
            for k, switch in enumerate(self._switches, len(self._margins)):
                if switch.function == state and state in self.jumps and 0 in switch.levels:
                    yield self._states.index(state), k


def _integers(values: Iterable[object]) -> Ints:
    return np.array(list(values), dtype=np.int64)


def _denominators(equations: Sequence[Expr], variables: set[Expr]) -> list[Expr]:
    """Those that hold an algebraic variable. Beyond a pole lies another branch."""
    powers = (power.args for equation in equations for power in equation.atoms(symengine.Pow))
    found = {base for base, exponent in powers if exponent.is_Number and float(exponent) < 0}
    return sorted((base for base in found if base.free_symbols & variables), key=str)


def _conflicts_among(events: Sequence[Event], algebraic: set[Expr]) -> Bools:
    """Whether one event changes what the other changes or reads."""
    writes = [{symengine.Symbol(state) for state, _ in event.changes} for event in events]
    uses = []
    for event, own in zip(events, writes, strict=True):
        parts = [event.priority, None if event.persistent else event.when]
        read = symbols_in([*(x for x in parts if x is not None), *dict(event.changes).values()])
        # An algebraic variable may follow any state.
        uses.append(own | read | (set().union(*writes) if read & algebraic else set()))
    touches = np.array([[bool(own & used) for used in uses] for own in writes], dtype=bool)
    return (touches | touches.T).reshape(len(events), len(events))
