"""A model as maps on one vector: the states, the time, coefficients and registers.

A coefficient is a part of the model that depends on the estimates and constants alone, so it is
computed once for an experiment. Registers hold data that the schedule sets, such as an input.
"""

import functools
from typing import NamedTuple

import numpy as np
import symengine
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler.unrolling.expressions import operations
from kktcov.engines.equations import fill_constants, numbered
from kktcov.engines.saturation import with_poles_cleared
from kktcov.engines.shooting.guards import Roots, margins_of
from kktcov.engines.shooting.maps import JUMPS, RATES, READINGS, Map, Table
from kktcov.engines.shooting.outline import ELAPSED, MIDTIME, START, Outline, constants_of
from kktcov.engines.shooting.sparse import Elimination, plan
from kktcov.engines.shooting.watched import Watched, Watching
from kktcov.study import TIME, Expr, Study
from kktcov.study.timeline import AMOUNT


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
        self.states = outline.states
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

        self._constants, self._varying = dict(outline.constants), {*self._states, *self._signals}
        self._roots = Roots(self._states, lambda x: fill_constants(x, self._constants))
        self.watching = watching = Watching(outline, self._roots)
        rows = watching.rows(self._prepared)
        readings = (outline.readings, *(dict(jump).values() for jump in outline.jumps))
        rows += [[self._prepared(row, margins_of([row])) for row in own] for own in readings]
        bands = [self._roots.bands[x] for x in self._states if x in self._roots.bands]
        # Each input has three: a value, its slope and their time.
        self._registers = [MIDTIME, AMOUNT, *registers, *watching.registers, *bands]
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
        return np.array([[own.get(name, np.nan) for name in names] for own in constants_of(study)])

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
            watched=self.watching.table(self._registers),
            loops=connected_components(coupling, connection="strong")[1].astype(np.int64),
            accumulating=outline.accumulating(),
            dynamic=np.array([symbol in used for symbol in self._coefficients.values()], bool),
            n_registers=len(self._registers),
        )

    @functools.cached_property
    def curvatures(self) -> Table:
        return Table.of(self.maps, [function.second for function in self.maps])

    def _prepared(self, expression: Expr, margins: set[Expr]) -> Expr:
        expression = with_poles_cleared(symengine.sympify(expression), self._varying)
        expression = self._roots.guarded(expression, margins)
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
