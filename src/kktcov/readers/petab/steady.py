"""The clock is held while a model settles, which is right only once time has ceased to matter."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import symengine

from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import as_float
from kktcov.readers.petab.events import EventTranslator
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.tables import TsvRow
from kktcov.readers.spelling import quoted
from kktcov.study import TIME, Expr, Model, Unknown, value_of, with_values
from kktcov.study.expressions import comparisons_in, crossing, switching_function, symbols_in

# A record is not drawn out beyond this many times its first span: its resolution would suffer.
_FURTHEST = 1e4
# A model settles this share of its record after the last switch, so as to be clearly past it.
_PAST = 0.01


class SteadyStates:
    def __init__(
        self,
        system: NetworkOde,
        model: Model,
        translator: EventTranslator,
        measurements: Sequence[TsvRow],
    ) -> None:
        self._system, self._model, self._translator = system, model, translator
        self._measurements = measurements
        self._checked: set[tuple[float | None, ...]] = set()
        equations = (*model.dynamics.values(), *model.algebraic.values())
        self._equations = [equation for equation in equations if TIME in equation.free_symbols]

    @cached_property
    def _preequilibrating(self) -> list[Expr]:
        """The equations, in which a state that only later periods change has its first value."""
        assigned = {x for event in self._system.network.events for x in event.assignments}
        fixed = {
            symengine.Symbol(state): as_float(origin)
            for state, origin in self._translator.origins.items()
            if self._model.dynamics[state].is_zero and state not in assigned
        }
        return [with_values(x.xreplace(fixed), {SETTLING: 1.0}) for x in self._equations]

    def check_preequilibration(self, position: int) -> None:
        """Many experiments share a pre-equilibration, which is checked once."""
        protocol, constants = self._system.protocols[position], self._system.constants.values
        used = sorted(symbol.name for symbol in symbols_in(self._preequilibrating))
        if (case := (protocol.start, *map(constants[position].get, used))) in self._checked:
            return
        self._checked.add(case)
        if not self._dependence(self._preequilibrating, position).ends_by(protocol.start):
            raise self._measurements[protocol.measurements[0]].error(
                "the rates change with time during the pre-equilibration of "
                f"{quoted(protocol.name)}, so its steady state depends on how long it lasts; let "
                "the pre-equilibration's condition switch off what depends on time"
            )

    def settling_time(self, position: int, last: float) -> float:
        """When to settle for the measurements at `inf`, given the `last` finite time."""
        protocol = self._system.protocols[position]
        own = (self._measurements[k] for k in protocol.measurements)
        rows = [row for row in own if row.number("time") == math.inf]
        observed = [
            expression
            for name, output in self._model.outputs.items()
            if name.partition("[")[0] in {row.cells["observableId"] for row in rows}
            for expression in (output.value, output.sigma)
        ]
        expressions = [*self._equations, *self._translator.timed_parts, *observed]
        dependence = self._dependence(expressions, position)
        if (end := dependence.end(protocol.start, last)) is None:
            raise rows[0].error(
                "a measurement at steady state is not supported where the model still depends on "
                f"time long after {last:g}, the experiment's last finite time; give it a late time"
            )
        return end

    def _dependence(self, expressions: Sequence[Expr], position: int) -> "_TimeDependence":
        constants = self._system.constants.values[position] | {SETTLING: 0.0}
        return _TimeDependence(expressions, constants, self._model.parameters)


class _TimeDependence:
    """How some expressions depend on the time, for any estimates within their bounds."""

    def __init__(
        self,
        expressions: Iterable[Expr],
        constants: Mapping[str, float],
        parameters: Mapping[str, Unknown],
    ) -> None:
        self._parameters = parameters
        self._guesses = {
            name: min(max(unknown.guess or 0.0, unknown.lower), unknown.upper)
            for name, unknown in parameters.items()
        }
        timed = (expression for expression in expressions if TIME in expression.free_symbols)
        self._expressions = [_collapsed(with_values(x, constants)) for x in timed]
        tests = set().union(*map(comparisons_in, self._expressions))
        self._latest = {test: self._latest_turn(test) for test in tests}

    def ends_by(self, time: float) -> bool:
        """Whether each has at this time the value that it keeps for ever."""
        decided = {}
        for test in (test for test, latest in self._latest.items() if latest <= time):
            times = (time, time + abs(time) + 1)
            now, later = (with_values(test, self._guesses | {TIME.name: t}) for t in times)
            if now == later:
                decided[test] = now
        remaining = (_collapsed(expression.xreplace(decided)) for expression in self._expressions)
        return not any(TIME in expression.free_symbols for expression in remaining)

    def end(self, start: float, earliest: float) -> float | None:
        """A time, not before the `earliest`, by which it has ended; or None."""
        turns = sorted({turn for turn in self._latest.values() if earliest <= turn < math.inf})
        first_span = min((time - start for time in (earliest, *turns) if time > start), default=1.0)
        past = (turn + _PAST * max(turn - start, first_span) for turn in turns)
        times = (time for time in (earliest, *past) if time - start <= _FURTHEST * first_span)
        return next(filter(self.ends_by, times), None)

    def _latest_turn(self, test: Expr) -> float:
        """It is infinite unless the comparison is linear in the time and in the estimates."""
        varying = {symbol for symbol in test.free_symbols if symbol.name not in self._parameters}
        if (time := crossing(switching_function(test), varying)) is None:
            return math.inf
        if time.atoms(symengine.Piecewise):
            return math.inf
        worst = {}
        for symbol in time.free_symbols:
            if not (slope := time.diff(symbol)).is_Number:
                return math.inf
            unknown = self._parameters[symbol.name]
            worst[symbol.name] = unknown.upper if float(slope) > 0 else unknown.lower
        latest = value_of(with_values(time, worst))
        return math.inf if math.isnan(latest) else latest


def _collapsed(expression: Expr) -> Expr:
    """A choice between equal values is no choice, as that between no dose and a dose of zero."""
    while needless := {
        part: part.args[0]
        for part in expression.atoms(symengine.Piecewise)
        if _equal(part.args[::2])
    }:
        expression = expression.xreplace(needless)
    return expression


def _equal(values: Sequence[Expr]) -> bool:
    return all((value - values[0]).is_zero for value in values[1:])
