"""How a dose reaches its state: what it changes, by how much, and how long after it is given."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import symengine

from kktcov.study.actions import AMOUNT
from kktcov.study.expressions import ZERO, Expr, value_of, with_values
from kktcov.study.records import MODELLED_DURATION, Changes, Dose, Experiment, Model

ONE = symengine.Integer(1)


def infusion_of(state: str) -> str:
    """The name of a further state, which holds the rate of the infusions into this one."""
    return f"<{state} infusion>"


def gate_of(state: str) -> str:
    """The name of a further state, which is 1 while this one's compartment is off."""
    return f"<{state} off>"


def records_of(state: str) -> tuple[str, str]:
    """The names of the states behind `dose_time` and `dose_amount`.

    The first is the time since the dose, which is periodic under steady dosing as the rest are.
    """
    return f"since_dose({state})", f"dose_amount({state})"


def with_further_states(dynamics: Mapping[str, Expr], jumps: Iterable[Changes]) -> dict[str, Expr]:
    """The dynamics, with a state for all else that these jumps set, such as an infusion's rate."""
    targets, extended = dict.fromkeys((x for jump in jumps for x, _ in jump), ZERO), dict(dynamics)
    for state in dynamics:
        if (infusion := infusion_of(state)) in targets:
            extended |= {state: dynamics[state] + symengine.Symbol(infusion), infusion: ZERO}
        if (gate := gate_of(state)) in targets:
            extended[state] *= 1 - symengine.Symbol(gate)
    return extended | {name: ZERO for name in targets if name not in extended}


def dose_changes(target: str, factor: Expr) -> Changes:
    """What a dose does to the state that takes it, or to the rate of its infusions."""
    return ((target, symengine.Symbol(target) + factor * AMOUNT),)


def record_changes(model: Model, state: str) -> Changes:
    """What a dose does to those of the state's records that the model has."""
    pairs = zip(records_of(state), (ZERO, AMOUNT), strict=True)
    return tuple((name, value) for name, value in pairs if name in model.dynamics)


def never_negative(model: Model, span: Expr) -> Expr:
    """An estimated span of time, made undefined where it is negative, which rules a trial out."""
    if not model.is_estimated(span) or (span.is_Symbol and model.parameters[span.name].lower >= 0):
        return span
    # The test is strict, since SymEngine holds 0 <= 0.0 to be false.
    return symengine.Piecewise((symengine.log(span), symengine.Lt(span, 0)), (span, True))


class Offset(NamedTuple):
    """A span of time: a number, plus an expression of the estimates or zero."""

    known: float
    estimated: Expr

    def after(self, other: "Offset") -> "Offset":
        return Offset(self.known + other.known, self.estimated + other.estimated)


class Delivery(NamedTuple):
    """The `target` rises by `factor` times `size` at the `start`, and an infusion's falls again."""

    target: str
    factor: Expr
    size: float
    start: Offset
    stop: Offset | None


class Deliveries:
    """Works out one experiment's deliveries.

    Where a number from a dose's row meets an estimate, it gets a name among the `constants`. All
    experiments draw on the same few names, so they share their compiled code.
    """

    def __init__(self, model: Model, experiment: Experiment) -> None:
        self._model, self._experiment = model, experiment
        self._inputs = {state: route.uses(model.inputs) for state, route in model.routes.items()}
        self._found: dict[tuple[object, ...], Delivery] = {}
        self._symbols: dict[str, dict[float, Expr]] = {}
        self.constants: dict[str, float] = {}

    def of(self, dose: Dose) -> Delivery:
        signals = self._experiment.inputs
        inputs = {name: float(signals[name][dose.row]) for name in self._inputs[dose.state]}
        key = (dose.state, dose.amount, dose.rate, *inputs.values())
        if key not in self._found:
            self._found[key] = self._delivery(dose, inputs)
        return self._found[key]

    def at_guesses(self, offset: Offset) -> float:
        values = self._model.guesses | self._experiment.constants | self.constants
        return offset.known + value_of(with_values(offset.estimated, values))

    def _delivery(self, dose: Dose, inputs: dict[str, float]) -> Delivery:
        """The fraction scales an infusion's length if its rate is given, and else that rate."""
        route, target = self._model.routes[dose.state], infusion_of(dose.state)
        start = self._offset(route.lag, inputs)
        if not dose.rate:
            factor, size = self._factor(route.fraction, inputs)
            return Delivery(dose.state, factor, size * dose.amount, start, None)
        if dose.rate == MODELLED_DURATION:
            length = self._offset(route.duration, inputs)
            is_known = length.estimated == ZERO
            share = route.fraction if is_known else route.fraction / route.duration
            factor, size = self._factor(share, inputs)
            size *= dose.amount / (length.known if is_known else 1)
        elif self._model.is_estimated(route.rate) and dose.rate < 0:
            factor, size = self._factor(route.rate, inputs)
            length = self._offset(route.fraction / route.rate, inputs, dose.amount)
        else:
            factor, size = ONE, dose.rate if dose.rate > 0 else self._value(route.rate, inputs)
            length = self._offset(route.fraction, inputs, dose.amount / size)
        return Delivery(target, factor, size, start, length.after(start))

    def _offset(self, span: Expr, inputs: dict[str, float], scale: float | None = None) -> Offset:
        """A `scale` multiplies the span, if one is given."""
        if not self._model.is_estimated(span):
            return Offset(self._value(span, inputs) * (1 if scale is None else scale), ZERO)
        span = never_negative(self._model, self._named(span, inputs))
        return Offset(0.0, span if scale is None else span * self._symbol("dose's scale", scale))

    def _factor(self, factor: Expr, inputs: dict[str, float]) -> tuple[Expr, float]:
        """Part it into an expression that the rows share, and a number of this row's."""
        if self._model.is_estimated(factor) or inputs.keys().isdisjoint(
            map(str, factor.free_symbols)
        ):
            return self._named(factor, inputs), 1.0
        return ONE, self._value(factor, inputs)

    def _value(self, expression: Expr, inputs: dict[str, float]) -> float:
        return value_of(with_values(expression, self._experiment.constants | inputs))

    def _named(self, expression: Expr, inputs: dict[str, float]) -> Expr:
        used = (symbol for symbol in expression.free_symbols if symbol.name in inputs)
        return expression.xreplace({x: self._symbol(x.name, inputs[x.name]) for x in used})

    def _symbol(self, quantity: str, value: float) -> Expr:
        symbols = self._symbols.setdefault(quantity, {})
        if value not in symbols:
            name = f"<{quantity}, value {len(symbols)}>"
            symbols[value], self.constants[name] = symengine.Symbol(name), value
        return symbols[value]
