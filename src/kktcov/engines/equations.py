"""A model with its shared constants filled in, in the form that both engines compile."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import symengine

from kktcov.engines.saturation import is_exp, with_bounded_fractions, with_poles_cleared
from kktcov.study import TIME, Changes, Experiment, Expr, Output, Study, likelihood_of
from kktcov.study.expressions import kept_whole, steps_in
from kktcov.study.special import either

# An interval's data say which kind of jump it makes, counted from 1, or zero for none.
KIND = symengine.Symbol("<kind of jump>")
# This is added to the base of a fractional power, whose derivatives at zero would be 0 * inf.
_TINY = 1e-100
_LARGEST_EXPONENT = 300


@dataclass(frozen=True)
class Equations:
    """A model with its shared constants filled in. Equal equations share their compiled code.

    `constants` are those that differ between experiments, and `noisy` the positions of the states
    that have a `diffusion`. `censored` marks the outputs that may have such a sample.
    """

    states: tuple[Expr, ...]
    parameters: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    constants: tuple[Expr, ...]
    dynamics: tuple[Expr, ...]
    noisy: tuple[int, ...]
    diffusion: tuple[Expr, ...]
    outputs: tuple[Output, ...]
    traced: tuple[Expr, ...]
    censored: tuple[bool, ...]
    switches: tuple[Expr, ...]  # These are the comparisons that turn at known times.
    jumps: tuple[tuple[Expr, ...], ...]  # for each kind, the states after it

    @classmethod
    def of(cls, study: Study) -> "Equations":
        model = study.model
        shared, differing = split_constants([e.constants for e in study.experiments])
        fill = functools.partial(fill_constants, constants=shared)
        diffusion = {name: fill(g) for name, g in model.diffusion.items()}
        noisy = [name for name in model.states if name in diffusion and not diffusion[name].is_zero]
        states, cleared = _symbols(model.states), lambda x: with_poles_cleared(x, model.varying)
        rates = (_level_at_zero(cleared(rate), states) for rate in model.dynamics.values())
        return cls(
            states=states,
            parameters=_symbols(list(model.parameters)),
            inputs=_symbols(list(model.inputs)),
            constants=_symbols(differing),
            dynamics=tuple(map(fill, rates)),
            noisy=tuple(map(model.states.index, noisy)),
            diffusion=tuple(diffusion[name] for name in noisy),
            outputs=tuple(
                replace(output, value=fill(cleared(output.value)), sigma=fill(output.sigma))
                for output in model.outputs.values()
            ),
            traced=tuple(map(fill, model.traced.values())),
            jumps=tuple(
                tuple(fill(dict(changes).get(x, symengine.Symbol(x))) for x in model.states)
                for changes in (jumps_of(study) if model.diffusion else ())
            ),
            switches=tuple(
                fill(test)
                for test in (*model.switches, *model.stairs_in_time)
                if not model.is_estimated(model.switches.get(test))
            ),
            censored=tuple(_may_be_censored(study, name) for name in model.outputs),
        )

    @property
    def jacobian(self) -> list[Expr]:
        """This is the Jacobian of the dynamics in the states, row by row."""
        return [rate.diff(state) for rate in self.dynamics for state in self.states]

    @property
    def after_jump(self) -> list[Expr]:
        """The states, as the jump of the given KIND and AMOUNT leaves them."""
        forms = zip(self.states, *self.jumps, strict=True)
        return [own[0] if len(set(own)) == 1 else chosen(own, KIND) for own in forms]

    @property
    def arguments(self) -> list[Expr]:
        """All the symbols of the dynamics, in the order of a table with a row for each node."""
        return [*self.states, *self.parameters, TIME, *self.inputs, *self.constants]

    @property
    def relative(self) -> set[Expr]:
        """These symbols are in outputs with relative noise, and matter however small they get."""
        return {
            symbol
            for y in self.outputs
            if likelihood_of(y).logarithmic or not y.sigma.free_symbols.isdisjoint(self.states)
            for symbol in y.value.free_symbols | y.sigma.free_symbols
        }

    def constants_of(self, experiment: Experiment) -> list[float]:
        return [experiment.constants.get(str(symbol), math.nan) for symbol in self.constants]


def split_constants(given: list[dict[str, float]]) -> tuple[dict[str, float], list[str]]:
    """Those of the experiments' constants that all have alike, and the names of the others."""
    shared = {k: v for k, v in given[0].items() if all(own.get(k) == v for own in given)}
    return shared, sorted({name for own in given for name in own} - set(shared))


def jumps_of(study: Study) -> tuple[Changes, ...]:
    """The distinct changes that doses and events make, in any experiment."""
    return tuple(dict.fromkeys(jump for timeline in study.timelines for jump in timeline.jumps))


def _may_be_censored(study: Study, output: str) -> bool:
    """A repeat of the experiment may fall beyond a stated `limit` that no sample has reached."""
    column = study.columns.outputs.get(output)
    shown = (np.any(experiment.censored.get(output, 0)) for experiment in study.experiments)
    return bool(column and column.limits) or any(shown)


def fill_constants(expression: Expr, constants: dict[str, float], bounded: bool = True) -> Expr:
    """Unless it is `bounded`, a logistic or a Hill term keeps its written form."""
    numbers = {symengine.Symbol(name): symengine.Float(value) for name, value in constants.items()}
    expression, steep = symengine.sympify(expression), {}
    if bounded:
        expression = with_bounded_fractions(expression, numbers)
    for power in expression.atoms(symengine.Pow):
        base, exponent = power.args
        if base.is_Mul and (known := exponent.xreplace(numbers)).is_Number:
            steep[power] = kept_whole(base, float(known)) ** exponent
    filled = expression.xreplace(steep).xreplace(numbers)
    return _safe_powers(_safe_switches(filled))


def _safe_switches(expression: Expr) -> Expr:
    """Long before its dose, step(t - t0)*exp(-k*(t - t0)) would be zero times infinity."""
    if not (steps := set(steps_in(expression))):
        return expression
    capped = {}
    for product in expression.atoms(symengine.Mul):
        for power in product.atoms(symengine.Pow) if steps & set(product.args) else ():
            if is_exp(power):
                exponent, cap = power.args[1], _LARGEST_EXPONENT
                capped[power] = symengine.exp(either(symengine.Le(exponent, cap), exponent, cap))
    return expression.xreplace(capped)


def _level_at_zero(rate: Expr, states: tuple[Expr, ...]) -> Expr:
    """A root's slope at zero is so steep that Newton's method would never leave, so it is 0."""
    levelled = {}
    for power in rate.atoms(symengine.Pow):
        base, exponent = power.args
        if not (exponent.is_Integer or base.free_symbols.isdisjoint(states)):
            base = _level_at_zero(base, states)
            levelled[power] = (
                symengine.Piecewise((0, symengine.Eq(base, 0)), (base, True)) ** exponent
            )
    return rate.xreplace(levelled) if levelled else rate


def _safe_powers(expression: Expr) -> Expr:
    changes = {}
    for power in expression.atoms(symengine.Pow):
        base, exponent = power.args
        if not base.free_symbols or exponent.is_Integer:
            continue
        if exponent.is_Number and abs(float(exponent)) <= 64 and float(exponent).is_integer():
            changes[power] = _safe_powers(base) ** int(float(exponent))
        else:
            changes[power] = (_safe_powers(base) + _TINY) ** _safe_powers(exponent)
    return expression.xreplace(changes) if changes else expression


def _symbols(names: Sequence[str]) -> tuple[Expr, ...]:
    return tuple(symengine.Symbol(name) for name in names)


def chosen(forms: Sequence[Expr], choice: Expr, first: int = 0) -> Expr:
    """Return an expression that picks `forms[choice - first]` by bisection."""
    if len(forms) == 1:
        return forms[0]
    half = len(forms) // 2
    return symengine.Piecewise(
        (chosen(forms[:half], choice, first), symengine.Lt(choice, first + half)),
        (chosen(forms[half:], choice, first + half), True),
    )


def numbered(kind: str, count: int) -> tuple[Expr, ...]:
    """Symbols that no name of the user's can equal."""
    return _symbols([f"<{kind} {k}>" for k in range(count)])
