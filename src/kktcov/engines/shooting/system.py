"""A model as maps on one vector: the states, the time, coefficients and registers.

A coefficient is a part of the model that depends on the estimates and constants alone, so it is
computed once for an experiment. Registers hold data that the schedule sets, such as an input.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import symengine
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler.unrolling.expressions import operations
from kktcov.engines.equations import fill_constants, jumps_of, numbered, split_constants
from kktcov.engines.shooting.maps import JUMPS, RATES, READINGS, Map, Table
from kktcov.engines.shooting.sparse import Elimination, plan
from kktcov.errors import InputError
from kktcov.study import TIME, ZERO, Changes, Event, Expr, Hold, Steady, Study, Unknown
from kktcov.study.timeline import AMOUNT, with_further_states

ELAPSED, START = symengine.Symbol("<elapsed>"), symengine.Symbol("<start>")
# The registers are this, a dose's AMOUNT, and for each input a value, its slope and their time.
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
            triggers=_distinct(t for timeline in study.timelines for t in timeline.triggers),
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
    effects: Ints  # for each trigger, its jump's map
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

        equations = [rate for _, rate in outline.dynamics] + self._matched()
        # A switch in time has a node, and each step sees the side that its middle is on.
        midway = {test: test.xreplace({TIME: START + MIDTIME}) for test in outline.switches}
        rates = [equation.xreplace(midway) for equation in equations]
        rows = [
            [self._prepared(rate, amounts=True) for rate in rates],
            [self._prepared(event.when) for event in outline.triggers],
            [self._prepared(reading) for reading in outline.readings],
            *([self._prepared(value) for _, value in jump] for jump in outline.jumps),
        ]
        rows = [[self._hoisted(row) for row in group] for group in rows]
        self._places = {
            expression: self._coefficient(self._prepared(expression))
            for expression in outline.times_and_origins
        }
        estimates = set(given[: len(outline.estimates)])
        self.start = Map(list(self._coefficients), given, estimates)
        symbols = list(self._coefficients.values())
        varying = {c for part, c in self._coefficients.items() if part.free_symbols & estimates}
        arguments = [*self._states, ELAPSED, *symbols, MIDTIME, AMOUNT, *registers]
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
        elimination, blocks = plan(count, (entry for entry in entries if entry[1] < count))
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
            effects=np.array([self.jump(event.changes) for event in outline.triggers], np.int64),
            dynamic=np.array([symbol in used for symbol in self._coefficients.values()], bool),
            n_registers=2 + 3 * len(outline.inputs),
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

    def _prepared(self, expression: Expr, amounts: bool = False) -> Expr:
        expression = symengine.sympify(expression).xreplace(self._signals)
        if amounts:
            expression = expression.xreplace(dict(self._rooted_amounts(expression)))
        return fill_constants(expression, dict(self.outline.constants))

    def _rooted_amounts(self, rate: Expr) -> Iterator[tuple[Expr, Expr]]:
        """Give each root of the states a slope of 0 at zero, lest it stall Newton's method.

        A stage may also dip below zero where a state rises from it, and its root then counts as 0.
        """
        constants = dict(self.outline.constants)
        estimates, states = set(map(symengine.Symbol, self.outline.estimates)), set(self._states)
        for power in rate.atoms(symengine.Pow):
            base, exponent = power.args
            if states.isdisjoint(base.free_symbols):
                continue
            known = fill_constants(exponent, constants)
            if known.free_symbols & estimates or (known.is_Number and float(known) % 1):
                is_amount = base in states or (base.is_Mul and states & set(base.args))
                # Replacing a power hides those within it, so they are guarded first.
                base = base.xreplace(dict(self._rooted_amounts(base)))
                # Both tests are false for NaN, so what is undefined stays so.
                is_zero = symengine.Le(base, 0) if is_amount else symengine.Eq(base, 0)
                yield power, symengine.Piecewise((0, is_zero), (base, True)) ** exponent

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
