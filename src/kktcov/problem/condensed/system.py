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
from kktcov.errors import InputError
from kktcov.problem.condensed.maps import JUMPS, RATES, Map, Table
from kktcov.problem.condensed.sparse import Elimination, plan
from kktcov.problem.stages import fill_constants, numbered, steps_in, switching_functions
from kktcov.study.records import TIME, Delay, Event, Expr, Hold, Steady, Study, Unknown

ELAPSED, START = symengine.Symbol("<elapsed>"), symengine.Symbol("<start>")
# The first two registers. Each input then has three: a value, its slope, and their time.
MIDTIME, AMOUNT = symengine.Symbol("<midtime>"), symengine.Symbol("<amount>")

Changes = tuple[tuple[str, Expr], ...]
_ZERO = symengine.Integer(0)


def needs_stages(study: Study) -> bool:
    """Whether the study has a part that only the condensed transcription can run."""
    model = study.model
    if model.algebraic or model.delays or not model.dynamics:
        return True
    for one in study.experiments:
        steady = any(isinstance(value, Steady) for value in one.initial.values())
        # With process noise, doses and events at known times are stages of the collocation.
        if steady or one.resets or ((one.events or one.doses) and not model.diffusion):
            return True
    if any(output.increment for output in model.outputs.values()):
        return True
    if model.diffusion or model.discrete or study.mesh.scheme not in (None, "radau"):
        return False
    parameters = set(map(symengine.Symbol, model.parameters))
    static = parameters | set(map(symengine.Symbol, study.experiments[0].constants))
    steps = (step for rate in model.dynamics.values() for step in steps_in(rate))
    crossings = (crossing(g, static) for step in steps for g in switching_functions(step))
    return any(time is not None and time.free_symbols & parameters for time in crossings)


def crossing(function: Expr, static: set[Expr]) -> Expr | None:
    """The time at which it passes zero, if it is linear in the time and depends on no signal."""
    if function.free_symbols - static != {TIME}:
        return None
    slope = function.diff(TIME)
    if any(TIME in part.free_symbols for part in (slope, *function.atoms(symengine.Piecewise))):
        return None
    return -function.xreplace({TIME: _ZERO}) / slope


def timed(event: Event, static: set[Expr]) -> Expr | None:
    """The event's time, also where its trigger is only the clock passing one."""
    if event.when is None:
        return event.at
    time, slope = crossing(event.when, static), event.when.diff(TIME)
    return time if time is not None and slope.is_Number and float(slope) > 0 else None


@dataclass(frozen=True)
class Outline:
    """All that a system's code depends on. Equal outlines share it.

    `constants` have the same value in every experiment, and `data` do not. `times_and_origins` are
    the expressions that the schedule needs as coefficients.
    """

    dynamics: Changes
    algebraic: Changes
    readings: tuple[Expr, ...]
    jumps: tuple[Changes, ...]
    triggers: tuple[tuple[Expr, Changes], ...]
    inputs: tuple[tuple[str, Delay, Hold], ...]
    times_and_origins: tuple[Expr, ...]
    estimates: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    data: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, initial: list[str]) -> "Outline":
        """`initial` are the states that some experiment estimates."""
        model, experiments = study.model, study.experiments
        given = [one.constants | {START.name: one.start} for one in experiments]
        shared = {k: v for k, v in given[0].items() if all(g.get(k) == v for g in given)}
        static = set(map(symengine.Symbol, [*model.parameters, *given[0]]))
        events = _distinct(event for one in experiments for event in one.events)
        times = [timed(event, static) for event in events]
        dosed = _distinct((d.state, d.duration > 0) for one in experiments for d in one.doses)
        dynamics = dict(model.dynamics)
        for state in (state for state, infused in dosed if infused):
            dynamics[state] += symengine.Symbol(infusion_of(state))
            dynamics[infusion_of(state)] = _ZERO
        delays = {name: Delay(name, _ZERO) for name in model.inputs} | model.delays
        needed = [*times, *(one.lag for one in model.routes.values())]
        needed += [one.lag for one in delays.values()]
        needed += [origin_of(x, value) for one in experiments for x, value in one.initial.items()]
        readings = [part for one in model.outputs.values() for part in (one.value, one.sigma)]
        jumps = [*(one.changes for one in events), *(dose_changes(study, *one) for one in dosed)]
        watched = (one for one, time in zip(events, times, strict=True) if time is None)
        return cls(
            dynamics=tuple(dynamics.items()),
            algebraic=tuple(model.algebraic.items()),
            readings=(*readings, *model.traced.values()),
            jumps=_distinct(jumps),
            triggers=_distinct((one.when, one.changes) for one in watched),
            inputs=tuple((name, one, model.inputs[one.input]) for name, one in delays.items()),
            times_and_origins=_distinct(e for e in needed if e is not None and e.free_symbols),
            estimates=(*model.parameters, *(f"<{state} at first>" for state in initial)),
            constants=tuple(shared.items()),
            data=tuple(sorted({name for one in given for name in one} - set(shared))),
        )


def infusion_of(state: str) -> str:
    """The name of a further state, which holds the rate of the infusions into this one."""
    return f"<{state} infusion>"


def dose_changes(study: Study, state: str, infused: bool) -> Changes:
    target = infusion_of(state) if infused else state
    return ((target, symengine.Symbol(target) + study.model.routes[state].fraction * AMOUNT),)


def origin_of(state: str, initial: Expr | Unknown | Steady) -> Expr:
    if isinstance(initial, Unknown):
        return symengine.Symbol(f"<{state} at first>")
    return (
        (_ZERO if initial.origin is None else initial.origin)
        if isinstance(initial, Steady)
        else initial
    )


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
        for k, (name, delay, hold) in enumerate(outline.inputs):
            value, slope, since = registers[3 * k : 3 * k + 3]
            # A lag that is a number is already in the time of the knot.
            lag = delay.lag if delay.lag.free_symbols else 0
            ramp = slope * (ELAPSED - lag - since) if hold == "linear" else 0
            self._signals[symengine.Symbol(name)] = value + ramp

        equations = [rate for _, rate in outline.dynamics] + self._matched()
        rates, self.switches = self._with_switches(equations)
        rows = [
            [self._prepared(rate, amounts=True) for rate in rates],
            [self._prepared(trigger) for trigger, _ in outline.triggers],
            [self._prepared(reading) for reading in outline.readings],
            *([self._prepared(value) for _, value in jump] for jump in outline.jumps),
        ]
        rows = [[self._hoisted(row) for row in one] for one in rows]
        self._places = {
            expression: self._coefficient(self._prepared(expression))
            for expression in _distinct((*outline.times_and_origins, *self.switches))
            if expression.free_symbols
        }
        estimates = set(given[: len(outline.estimates)])
        self.start = Map(list(self._coefficients), given, estimates)
        symbols = list(self._coefficients.values())
        varying = {c for part, c in self._coefficients.items() if part.free_symbols & estimates}
        arguments = [*self._states, ELAPSED, *symbols, MIDTIME, AMOUNT, *registers]
        self.maps = [Map(one, arguments, {*self._states, ELAPSED, *varying}) for one in rows]

    def place(self, expression: Expr) -> tuple[float, int]:
        """One of the outline's times and origins, or a switch, as a number plus a coefficient.

        The latter is an index, or -1 for none.
        """
        if not expression.free_symbols:
            return float(expression), -1
        return 0.0, int(self._places[expression].name[len("<coefficient ") : -1])

    def data(self, study: Study) -> Floats:
        """A row for each experiment."""
        given = (one.constants | {START.name: one.start} for one in study.experiments)
        return np.array([[one.get(name, np.nan) for name in self.outline.data] for one in given])

    @functools.cached_property
    def kernels(self) -> Kernels:
        outline, count = self.outline, len(self.states)
        entries = list(map(tuple, self.maps[RATES].first.entries.tolist()))
        elimination, blocks = plan(count, (entry for entry in entries if entry[1] < count))
        slopes = Table.of(self.maps, [one.first for one in self.maps])
        targets = [self.states.index(state) for jump in outline.jumps for state, _ in jump]
        moving = [row for k, one in enumerate(self.maps) if k != JUMPS - 1 for row in one.rows]
        used = {symbol for row in moving for symbol in row.free_symbols} | {*self._places.values()}
        return Kernels(
            values=np.array([one.values.handle for one in self.maps]),
            slopes=slopes,
            differential=np.arange(count) < len(outline.dynamics),
            blocks=np.array([blocks.get(entry, -1) for entry in entries], dtype=np.int64),
            elimination=elimination,
            targets=np.array([0] * slopes.first_row[JUMPS] + targets, dtype=np.int64),
            effects=np.array([self.jump(one) for _, one in outline.triggers], dtype=np.int64),
            dynamic=np.array([one in used for one in self._coefficients.values()], dtype=bool),
            n_registers=2 + 3 * len(outline.inputs),
        )

    @functools.cached_property
    def curvatures(self) -> Table:
        return Table.of(self.maps, [one.second for one in self.maps])

    def jump(self, changes: Changes) -> int:
        """The index of its map."""
        return JUMPS + self.outline.jumps.index(changes)

    def _matched(self) -> list[Expr]:
        """The algebraic equations, ordered so that each holds its own variable."""
        equations = [equation for _, equation in self.outline.algebraic]
        variables = self._states[len(self.outline.dynamics) :]
        holds = np.array([[x in one.free_symbols for x in variables] for one in equations])
        if not equations or holds.diagonal().all():
            return equations
        order = maximum_bipartite_matching(csr_array(holds), perm_type="row")
        if (order < 0).any():
            raise InputError(
                f"no equation determines {variables[order.argmin()]}: the index is over 1"
            )
        return [equations[k] for k in order]

    def _with_switches(self, rates: list[Expr]) -> tuple[list[Expr], tuple[Expr, ...]]:
        """A switch in time gets a node, and each step then sees the side that its middle is on."""
        static = self._static | {symengine.Symbol(name) for name, _ in self.outline.constants}
        conditions = (
            condition
            for rate in rates
            for part in sorted(rate.atoms(symengine.Piecewise), key=str)
            for condition in part.args[1::2]
            if len(condition.args) == 2 and condition.is_Relational
        )
        times = {one: crossing(one.args[1] - one.args[0], static) for one in _distinct(conditions)}
        midway = {c: c.xreplace({TIME: START + MIDTIME}) for c, t in times.items() if t is not None}
        return [rate.xreplace(midway) for rate in rates], _distinct(map(times.get, midway))

    def _prepared(self, expression: Expr, amounts: bool = False) -> Expr:
        expression = symengine.sympify(expression).xreplace(self._signals)
        if amounts:
            expression = expression.xreplace(dict(self._rooted_amounts(expression)))
        return fill_constants(expression, dict(self.outline.constants))

    def _rooted_amounts(self, rate: Expr) -> Iterator[tuple[Expr, Expr]]:
        """A stage may dip below zero where a state rises from it, and a root there counts as 0."""
        constants = dict(self.outline.constants)
        estimates, states = set(map(symengine.Symbol, self.outline.estimates)), set(self._states)
        for power in rate.atoms(symengine.Pow):
            base, exponent = power.args
            if base in states or (base.is_Mul and states & set(base.args)):
                known = fill_constants(exponent, constants)
                if known.free_symbols & estimates or (known.is_Number and float(known) % 1):
                    amount = symengine.Piecewise((base, symengine.Lt(0, base)), (0, True))
                    yield power, amount**exponent

    def _hoisted(self, expression: Expr) -> Expr:
        """With a coefficient for each largest part that is static."""
        static: dict[Expr, bool] = {}
        parts = []
        for node, operands in operations([expression], static):
            fixed = all(static[one] for one in operands) if operands else node in self._static
            static[node] = fixed or not (operands or node.is_Symbol)
            if not static[node]:
                parts += [one for one in operands if static[one]]
        parts += [expression] if static[expression] else []
        parts = [one for one in parts if not one.is_Boolean and one.free_symbols]
        expression = expression.xreplace({one: self._coefficient(one) for one in parts})
        left = sorted(expression.free_symbols & self._static, key=str)
        return expression.xreplace({one: self._coefficient(one) for one in left})

    def _coefficient(self, part: Expr) -> Expr:
        name = f"<coefficient {len(self._coefficients)}>"
        return self._coefficients.setdefault(part, symengine.Symbol(name))


compile_system = functools.lru_cache(maxsize=32)(System)
