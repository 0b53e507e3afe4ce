"""From smoothed measurements to a path of every state.

The work is done on a table with a row per mesh node, and a column for each state, each parameter,
the time, each input and each constant.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled, call, kernel
from kktcov.compiler.lu import factorise, solve
from kktcov.engines.equations import Equations
from kktcov.study import Expr


@dataclass(frozen=True)
class Inversion:
    """An expression with a known value and one unknown state, to be solved for that state.

    `source` is the output, or the state whose rate of change, the expression equals. `equation`
    gives the expression and its derivative, and is `None` where it is the state itself.
    """

    source: int
    state: int
    equation: Compiled | None

    def apply(self, table: Floats, target: Floats) -> None:
        if self.equation is None:
            table[:, self.state] = target
        else:
            _solve_for_state(self.equation.handle, table, self.state, target)


class StatePlan:
    """Which states follow from the outputs, and which from the rates of those already found."""

    def __init__(self, equations: Equations, outputs: tuple[int, ...]) -> None:
        """`outputs` are those that the experiment measures."""
        self._symbols, self._states = equations.arguments, equations.states
        self._dynamics = dynamics = equations.dynamics
        self._parameters = set(equations.parameters)
        self._unknown = set(self._states)
        self._integrators: dict[tuple[int, ...], Compiled] = {}
        self.from_outputs: list[Inversion] = []
        self.from_rates: list[Inversion] = []
        measured = {k: equations.outputs[k].value for k in outputs}
        while step := self._next(measured):
            self.from_outputs.append(step)
        rates = {step.state: dynamics[step.state] for step in self.from_outputs}
        while step := self._next(rates):
            self.from_rates.append(step)
            rates[step.state] = dynamics[step.state]

    def _next(self, known: dict[int, Expr]) -> Inversion | None:
        """The solvable equation that leans least on the parameters' guesses."""
        ranked = [
            (len(expr.free_symbols & self._parameters), not expr.is_Symbol, source)
            for source, expr in known.items()
            if len(expr.free_symbols & self._unknown) == 1
        ]
        if not ranked:
            return None
        _, compound, source = min(ranked)
        expr = known[source]
        (state,) = expr.free_symbols & self._unknown
        self._unknown.remove(state)
        equation = None
        if compound:
            equation = Compiled([expr, expr.diff(state)], self._symbols)
        return Inversion(source, self._states.index(state), equation)

    def integrate(self, table: Floats, hidden: tuple[int, ...], steps: Floats | None) -> None:
        """Run the `hidden` states forward from the first row, driven by the others' columns.

        `steps` are the intervals' lengths, or `None` in discrete time.
        """
        if hidden not in self._integrators:
            rates = [self._dynamics[i] for i in hidden]
            slopes = [rate.diff(self._states[j]) for rate in rates for j in hidden]
            self._integrators[hidden] = Compiled(rates + slopes, self._symbols)
        handle = self._integrators[hidden].handle
        columns = np.array(hidden, dtype=np.int64)
        if steps is None:
            _iterate(handle, table, columns)
        else:
            _implicit_euler(handle, table, columns, steps)


plan_states = functools.lru_cache(maxsize=64)(StatePlan)


@kernel
def _solve_for_state(handle: Ints, table: Floats, column: int, target: Floats) -> None:
    """Damped Newton at each node from the root at the one before, so as to stay on one branch."""
    out = np.empty(2)
    root = table[0, column]
    for node in range(len(table)):
        row = table[node]
        row[column] = root
        call(handle, row, out)
        if not (math.isfinite(out[0]) and math.isfinite(out[1]) and out[1] != 0):
            row[column] = root + 1e-3 * abs(root) if root else 1.0
            call(handle, row, out)
        first = abs(out[0] - target[node])
        miss, trial = first, row[column]
        for _ in range(40):
            step = (target[node] - out[0]) / out[1]
            if not math.isfinite(step) or miss <= 1e-6 * first:
                break
            for _ in range(30):
                row[column] = trial + step
                call(handle, row, out)
                if abs(out[0] - target[node]) < miss:
                    break
                step /= 2
            else:
                break
            miss, trial = abs(out[0] - target[node]), row[column]
        # Noise can put a target out of the expression's range: keep the last true root then.
        if miss <= 1e-3 * first + 1e-12 * abs(target[node]):
            root = trial
        row[column] = root


@kernel
def _iterate(handle: Ints, table: Floats, columns: Ints) -> None:
    size = len(columns)
    out = np.empty(size + size * size)
    for node in range(1, len(table)):
        call(handle, table[node - 1], out)
        for i in range(size):
            held = table[node - 1, columns[i]]
            table[node, columns[i]] = out[i] if abs(out[i]) < 1e100 else held


@kernel
def _implicit_euler(handle: Ints, table: Floats, columns: Ints, steps: Floats) -> None:
    """Stable however stiff the guess makes the model. A step that fails holds the states."""
    size = len(columns)
    out = np.empty(size + size * size)
    matrix, changes = np.empty((size, size + 1)), np.empty((size, 1))
    for node in range(1, len(table)):
        before, row, h = table[node - 1], table[node], steps[node - 1]
        for column in columns:
            row[column] = before[column]
        for _ in range(25):
            call(handle, row, out)
            for i in range(size):
                for j in range(size):
                    slope = out[size + i * size + j]
                    matrix[i, j] = (i == j) - (h * slope if math.isfinite(slope) else 0.0)
                changes[i, 0] = before[columns[i]] + h * out[i] - row[columns[i]]
            factorise(matrix)
            solve(matrix, changes)
            settled = True
            for i in range(size):
                step = changes[i, 0]
                row[columns[i]] += step
                settled &= abs(step) <= 1e-6 * abs(row[columns[i]]) < 1e100
            if settled:
                break
        else:
            for column in columns:
                row[column] = before[column]
