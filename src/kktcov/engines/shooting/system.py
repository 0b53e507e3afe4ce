"""A model as maps on one vector: the states, the time, coefficients and registers.

A coefficient is a part of the model that depends on the estimates and constants alone, so it is
computed once for an experiment. Registers hold data that the schedule sets, such as an input.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import symengine
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler.unrolling.expressions import operations
from kktcov.engines.equations import fill_constants, jumps_of, numbered, split_constants
from kktcov.engines.shooting.maps import JUMPS, RATES, READINGS, Map, Table
from kktcov.engines.shooting.sparse import Elimination, plan
from kktcov.engines.shooting.watched import (
    LOCK,
    NO_PRIORITY,
    Locks,
    Roots,
    Watched,
    conflicts_among,
    denominators,
    margins_of,
)
from kktcov.errors import InputError
from kktcov.study import TIME, ZERO, Changes, Event, Expr, Hold, Steady, Study, Unknown
from kktcov.study.expressions import symbols_in, value_of
from kktcov.study.switches import smooth_features_in, switches_in
from kktcov.study.timeline import AMOUNT, with_further_states

_AT_ZERO = 1e-200  # The margin of `h <= 0` has a tiny leeway.
ELAPSED, START = symengine.Symbol("<elapsed>"), symengine.Symbol("<start>")
# The registers are this, a dose's AMOUNT, and for each input a value, its slope and their time.
# Those of `watched.py` follow.
MIDTIME = symengine.Symbol("<midtime>")


@dataclass(frozen=True)
class Outline:
    """All that a system's code depends on. Equal outlines share it.

    `constants` have the same value in every experiment, and `data` do not. `switches` are the
    comparisons that the clock turns, and `times_and_origins` the schedule's coefficients.
    """

    dynamics: Changes
    algebraic: Changes
    readings: tuple[Expr, ...]
    jumps: tuple[Changes, ...]
    cycled: tuple[Changes, ...]
    triggers: tuple[Event, ...]
    inputs: tuple[tuple[str, Expr, Hold], ...]
    switches: tuple[Expr, ...]
    times_and_origins: tuple[Expr, ...]
    estimates: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    data: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, initial: list[str]) -> "Outline":
        """`initial` are the states that some experiment estimates."""
        model, experiments, jumps = study.model, study.experiments, jumps_of(study)
        shared, data = split_constants(_constants(study))
        needed = [lag for timeline in study.timelines for lag in timeline.lags]
        needed += [origin_of(x, value) for e in experiments for x, value in e.initial.items()]
        readings = [part for y in model.outputs.values() for part in (y.value, y.sigma)]
        triggers = _distinct(event for timeline in study.timelines for event in timeline.triggers)
        # A lag that is known is already in the times of the knots.
        inputs = (
            (name, delay.lag if model.is_estimated(delay.lag) else ZERO, model.inputs[delay.input])
            for name, delay in model.signals.items()
        )
        return cls(
            dynamics=tuple(with_further_states(model.dynamics, jumps).items()),
            algebraic=tuple(model.algebraic.items()),
            readings=(*readings, *model.traced.values()),
            jumps=jumps,
            cycled=_distinct(jump for timeline in study.timelines for jump in timeline.cycled),
            triggers=tuple(sorted(triggers, key=lambda event: event.row)),
            inputs=tuple(inputs),
            switches=(*model.switches, *model.stairs_in_time),
            times_and_origins=_distinct(part for part in needed if part.free_symbols),
            estimates=(*model.parameters, *(f"<{state} at first>" for state in initial)),
            constants=tuple(shared.items()),
            data=tuple(data),
        )


def origin_of(state: str, initial: Expr | Unknown | Steady) -> Expr:
    if isinstance(initial, Unknown):
        return symengine.Symbol(f"<{state} at first>")
    if isinstance(initial, Steady):
        return ZERO if initial.origin is None else initial.origin
    return initial


def _constants(study: Study) -> list[dict[str, float]]:
    """An experiment borrows those of the timelines' that it lacks, so that none is undefined."""
    lent = {name: value for line in study.timelines for name, value in line.constants.items()}
    pairs = zip(study.experiments, study.timelines, strict=True)
    return [e.constants | lent | line.constants | {START.name: e.start} for e, line in pairs]


def _distinct(items: Iterable) -> tuple:
    return tuple(dict.fromkeys(items))


class Kernels(NamedTuple):
    """A system as the arrays that kernels take."""

    values: Ints  # each map's handle
    slopes: Table
    differential: Bools  # for each state; the others are algebraic
    blocks: Ints  # of the stage matrix, for each of the rates' slopes; -1 if not in a state
    elimination: Elimination
    targets: Ints  # for each row of a jump, the state that it sets
    watched: Watched
    loops: Ints  # for each state, a number that it shares with those in a feedback loop with it
    accumulating: Bools  # for each state, whether it only adds up what the others do
    dynamic: Bools  # for each coefficient, whether it reaches the states
    n_registers: int


class System:
    """The compiled maps. `start` gives the coefficients from [an experiment's estimates, data]."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.states = [name for name, _ in (*outline.dynamics, *outline.algebraic)]
        self._states = list(map(symengine.Symbol, self.states))
        given = list(map(symengine.Symbol, (*outline.estimates, *outline.data)))
        self._static = set(given)
        self._coefficients: dict[Expr, Expr] = {}
        registers = numbered("register", 3 * len(outline.inputs))
        self._signals = {TIME: START + ELAPSED}
        for k, (name, lag, hold) in enumerate(outline.inputs):
            value, slope, since = registers[3 * k : 3 * k + 3]
            ramp = slope * (ELAPSED - lag - since) if hold == "linear" else 0
            self._signals[symengine.Symbol(name)] = value + ramp

        self._constants = dict(outline.constants)
        self._roots = Roots(self._states, lambda x: fill_constants(x, self._constants))
        rows, further = self._watching()
        readings = (outline.readings, *(dict(jump).values() for jump in outline.jumps))
        rows += [[self._prepared(row, margins_of([row])) for row in own] for own in readings]
        bands = [self._roots.bands[x] for x in self._states if x in self._roots.bands]
        self._registers = [MIDTIME, AMOUNT, *registers, *further, *bands]
        rows = [[self._hoisted(row) for row in group] for group in rows]
        self._places = {
            expression: self._coefficient(self._prepared(expression, set()))
            for expression in outline.times_and_origins
        }
        estimates = set(given[: len(outline.estimates)])
        self.start = Map(list(self._coefficients), given, estimates)
        symbols = list(self._coefficients.values())
        varying = {c for part, c in self._coefficients.items() if part.free_symbols & estimates}
        arguments = [*self._states, ELAPSED, *symbols, *self._registers]
        self.maps = [Map(group, arguments, {*self._states, ELAPSED, *varying}) for group in rows]

    def place(self, expression: Expr) -> tuple[float, int]:
        """One of the outline's times and origins, as a number plus a coefficient.

        The latter is an index, or -1 for none.
        """
        if not expression.free_symbols:
            return float(expression), -1
        return 0.0, int(self._places[expression].name[len("<coefficient ") : -1])

    def data(self, study: Study) -> Floats:
        """A row for each experiment."""
        names = self.outline.data
        return np.array([[own.get(name, np.nan) for name in names] for own in _constants(study)])

    @functools.cached_property
    def kernels(self) -> Kernels:
        outline, count = self.outline, len(self.states)
        entries = list(map(tuple, self.maps[RATES].first.entries.tolist()))
        in_states = [entry for entry in entries if entry[1] < count]
        elimination, blocks = plan(count, in_states)
        places = np.array(in_states, dtype=np.int64).reshape(-1, 2).T
        coupling = csr_array((np.ones(len(in_states)), tuple(places)), shape=(count, count))
        slopes = Table.of(self.maps, [function.first for function in self.maps])
        targets = [self.states.index(state) for jump in outline.jumps for state, _ in jump]
        moving = [row for k, own in enumerate(self.maps) if k != READINGS for row in own.rows]
        used = {symbol for row in moving for symbol in row.free_symbols} | {*self._places.values()}
        return Kernels(
            values=np.array([function.values.handle for function in self.maps]),
            slopes=slopes,
            differential=np.arange(count) < len(outline.dynamics),
            blocks=np.array([blocks.get(entry, -1) for entry in entries], dtype=np.int64),
            elimination=elimination,
            targets=np.array([0] * slopes.first_row[JUMPS] + targets, dtype=np.int64),
            watched=self._watched(),
            loops=connected_components(coupling, connection="strong")[1].astype(np.int64),
            accumulating=self._accumulating(),
            dynamic=np.array([symbol in used for symbol in self._coefficients.values()], bool),
            n_registers=len(self._registers),
        )

    @functools.cached_property
    def curvatures(self) -> Table:
        return Table.of(self.maps, [function.second for function in self.maps])

    def jump(self, changes: Changes) -> int:
        """The index of its map."""
        return JUMPS + self.outline.jumps.index(changes)

    def _matched(self) -> list[Expr]:
        """The algebraic equations, ordered so that each holds its own variable."""
        equations = [equation for _, equation in self.outline.algebraic]
        variables = self._states[len(self.outline.dynamics) :]
        holds = np.array(
            [[x in equation.free_symbols for x in variables] for equation in equations]
        )
        if not equations or holds.diagonal().all():
            return equations
        order = maximum_bipartite_matching(csr_array(holds), perm_type="row")
        if (order < 0).any():
            raise InputError(
                f"no equation determines {variables[order.argmin()]}: the index is over 1"
            )
        return [equations[k] for k in order]

    def _watching(self) -> tuple[list[list[Expr]], list[Expr]]:
        """The rows of the rates' map and the triggers', and the registers that they add."""
        outline, equations = self.outline, self._matched()
        # A switch in time has a node, and each step sees the side that its middle is on.
        midway = {test: test.xreplace({TIME: START + MIDTIME}) for test in outline.switches}
        rates = [rate.xreplace(midway) for _, rate in outline.dynamics]
        events = [event.when for event in outline.triggers if event.when is not None]
        # A held input turns a switch only at a node, where an algebraic variable must follow it.
        ramps = {symengine.Symbol(name) for name, _, hold in outline.inputs if hold == "linear"}
        varying = {*self._states, TIME, *ramps} | (symbols_in(equations) & set(self._signals))
        self._switches = switches_in([*rates, *equations, *events], varying)
        self._draining, self._locks = self._roots.draining(outline.dynamics), Locks(self._switches)
        self._smooth = smooth_features_in([*rates, *equations], varying)
        self.locked = self._locks.switches
        poles = denominators(equations, set(self._states[len(rates) :]))
        self._sides = numbered("side", len(poles))
        # Where the equations have no value, a step is shortened and Newton's method backs off.
        for pole, side in zip(poles, self._sides, strict=True):
            equations[0] += symengine.Piecewise((symengine.nan, side * pole < 0), (0, True))
        priorities = [NO_PRIORITY if e.priority is None else e.priority for e in outline.triggers]
        functions = [*events, *(switch.function for switch in self._switches), *self._draining]
        functions += [feature.function for feature in self._smooth]
        rows = [*rates, *equations, *functions, *map(symengine.sympify, priorities), *poles]
        margins = margins_of([*rates, *equations, *events])
        rows = self._locks.applied(rows, lambda row: self._prepared(row, margins))
        count = len(self._states)
        return [rows[:count], rows[count:]], [*self._locks.registers, *self._sides]

    def _watched(self) -> Watched:
        events, register = self.outline.triggers, self._registers.index
        zero, firsts = np.zeros(1), map(register, self._locks.registers[::LOCK])
        levels = (
            [zero] * len(events) + [s.levels for s in self._switches] + [zero] * len(self._draining)
        )
        first_smooth = len(levels)
        levels += [feature.levels for feature in self._smooth]
        locks = [next(firsts) if switch.jumps else -1 for switch in self._switches]
        bands = [(self._states.index(x), register(band)) for x, band in self._roots.bands.items()]
        algebraic = set(self._states[len(self.outline.dynamics) :])
        slopes = (
            row.diff(x) for _, row in self.outline.algebraic for x in row.free_symbols & algebraic
        )

        def integers(values: Sequence[object]) -> Ints:
            return np.array(values, dtype=np.int64)

        has_branches = not algebraic.isdisjoint(symbols_in(slopes))
        rates = (
            rate.diff(x) for _, rate in self.outline.dynamics for x in rate.free_symbols & algebraic
        )
        is_linear = not has_branches and algebraic.isdisjoint(symbols_in(rates))
        parts = (x for _, row in self.outline.algebraic for x in row.atoms(symengine.Piecewise))
        tests = {test for part in parts for test in part.args[1::2]}
        return Watched(
            n_followed=len(events) + len(self._switches),
            first_smooth=first_smooth,
            levels=np.concatenate([zero[:0], *levels]),
            first_level=np.cumsum([0, *map(len, levels)]),
            locks=integers([-1] * len(events) + locks + [-1] * len(self._draining + self._smooth)),
            captures=integers([self.jump(e.captured) if e.captured else -1 for e in events]),
            effects=integers([self.jump(event.changes) for event in events]),
            persistent=np.array([event.persistent for event in events], dtype=bool),
            armed=np.array([event.armed for event in events], dtype=bool),
            conflicts=conflicts_among(events, algebraic),
            sides=integers(list(map(register, self._sides))),
            bands=integers(bands).reshape(-1, 2),
            may_slide=np.array(
                [False] * len(events)
                + [is_linear or tests.isdisjoint(s.tests) for s in self._switches],
                dtype=bool,
            ),
            timed_roots=integers(self._timed_roots()).reshape(-1, 2),
            has_narrows=sum(len(own) or 2 for own in levels[len(events) :]) > 1,
            has_branches=has_branches,
        )

    def _timed_roots(self) -> list[tuple[int, int]]:
        """Each state that may drain to zero, with each event or jump that turns when it does."""
        events = [event.when for event in self.outline.triggers]
        found = []
        for state in set(self._states).intersection(self._draining):
            for k, margin in enumerate(events):
                if (
                    margin.free_symbols == {state}
                    and abs(value_of(margin.xreplace({state: 0}))) < _AT_ZERO
                ):
                    found.append((self._states.index(state), k))
            for k, switch in enumerate(self._switches, len(events)):
                if switch.jumps and switch.function == state and 0 in switch.levels:
                    found.append((self._states.index(state), k))
        return sorted(found)

    def _accumulating(self) -> Bools:
        """Such a state is read by no other, but for those that accumulate in turn.

        Only the jumps within a cycle count, so a state may be emptied or stored outside it.
        """
        outline = self.outline
        reads = {name: set(row.free_symbols) for name, row in outline.dynamics}
        fired = (event.captured + event.changes for event in outline.triggers)
        for name, value in (change for jump in (*outline.cycled, *fired) for change in jump):
            reads[name] |= (value - symengine.Symbol(name)).free_symbols
        rest = [*dict(outline.algebraic).values(), *(e.when for e in outline.triggers)]
        read_anyway = symbols_in(rest)
        while True:
            read = read_anyway.union(*reads.values())
            if not (unread := [name for name in reads if symengine.Symbol(name) not in read]):
                return np.array([name not in reads for name in self.states], dtype=bool) & (
                    np.arange(len(self.states)) < len(outline.dynamics)
                )
            for name in unread:
                del reads[name]

    def _prepared(self, expression: Expr, margins: set[Expr]) -> Expr:
        expression = self._roots.guarded(symengine.sympify(expression), margins)
        return fill_constants(expression.xreplace(self._signals), self._constants)

    def _hoisted(self, expression: Expr) -> Expr:
        """With a coefficient for each largest part that is static."""
        static: dict[Expr, bool] = {}
        parts = []
        for node, operands in operations([expression], static):
            fixed = (
                all(static[operand] for operand in operands) if operands else node in self._static
            )
            static[node] = fixed or not (operands or node.is_Symbol)
            if not static[node]:
                parts += [operand for operand in operands if static[operand]]
        parts += [expression] if static[expression] else []
        parts = [part for part in parts if not part.is_Boolean and part.free_symbols]
        expression = expression.xreplace({part: self._coefficient(part) for part in parts})
        left = sorted(expression.free_symbols & self._static, key=str)
        return expression.xreplace({part: self._coefficient(part) for part in left})

    def _coefficient(self, part: Expr) -> Expr:
        name = f"<coefficient {len(self._coefficients)}>"
        return self._coefficients.setdefault(part, symengine.Symbol(name))


compile_system = functools.lru_cache(maxsize=32)(System)
