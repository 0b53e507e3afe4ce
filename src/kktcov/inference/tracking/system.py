"""A one-experiment study, compiled for the tracker's kernels.

They work on a point s: the states, followed by the estimates, which are constant. A row of data is
its time, the inputs and the measurements.
"""

from typing import NamedTuple

import numpy as np
import symengine

from kktcov.arrays import Ints
from kktcov.compiler import Compiled
from kktcov.engines import Equations, stepper_for
from kktcov.engines.equations import fill_constants, numbered
from kktcov.engines.flow import Steps
from kktcov.inference.tracking.actions import ACTION_SYMBOLS, Actions, with_gradient
from kktcov.study import TIME, Expr, Study, Unknown, likelihood_of


class TrackerCode(NamedTuple):
    """Handles of compiled functions. A term is a scalar that a sample bears on: its output's value,
    or its sigma where that varies with s.
    """

    steps: Steps
    start: Ints  # This takes s to each initial state and its gradient.
    jump: Ints  # This takes s, a row and its action to each state after that, and its gradient.
    # This takes s and a row to each term's slope of the cost, information and gradient.
    sensor: Ints
    term_outputs: Ints
    # Under process noise, these places in s are parameters, or states that only drift.
    learnt: Ints


class TrackedModel:
    """Keeps alive the code that `system` points to. `fixed` parameters count as constants."""

    def __init__(self, actions: Actions, fixed: set[str]) -> None:
        study = actions.study
        equations, stepper = Equations.of(study), stepper_for(study)
        symbols, start = _start(study, equations)
        row = [TIME, *equations.inputs, *numbered("measured", len(equations.outputs))]
        term_outputs, sensor = _sensor(equations, symbols, row, fixed)
        after = actions.after_jump(equations) if actions.forms else []
        jumped = [part for state in after for part in with_gradient(state, symbols)]
        jump = Compiled(jumped, [*symbols, *row, *ACTION_SYMBOLS]) if after else start
        self._code = stepper, start, jump, sensor
        self.system = TrackerCode(
            stepper.steps,
            start.handle,
            jump.handle,
            sensor.handle,
            np.array(term_outputs, dtype=np.int64),
            _learnt(equations, study.model.discrete, fixed),
        )


def _learnt(equations: Equations, discrete: bool, fixed: set[str]) -> Ints:
    pairs = zip(equations.states, equations.dynamics, strict=True)
    still = [bool((rate - state if discrete else rate).is_zero) for state, rate in pairs]
    varying = [str(parameter) not in fixed for parameter in equations.parameters]
    return np.flatnonzero(np.array([*still, *varying]) & bool(equations.noisy))


def _start(study: Study, equations: Equations) -> tuple[list[Expr], Compiled]:
    (experiment,) = study.experiments
    symbols, values = [*equations.states, *equations.parameters], []
    for state in study.model.states:
        if isinstance(given := experiment.initial[state], Unknown):
            symbols.append(symengine.Symbol(f"<first {state}>"))
            values.append(symbols[-1])
        else:
            values.append(fill_constants(given, experiment.constants))
    return symbols, Compiled([e for x in values for e in with_gradient(x, symbols)], symbols)


def _sensor(
    equations: Equations, symbols: list[Expr], row: list[Expr], fixed: set[str]
) -> tuple[list[int], Compiled]:
    measured = row[-len(equations.outputs) :]
    varying = {symbol for symbol in symbols if str(symbol) not in fixed}
    value, sigma = numbered("argument", 2)
    term_outputs, results = [], []
    for position, (output, sample) in enumerate(zip(equations.outputs, measured, strict=True)):
        likelihood, actual = likelihood_of(output), {value: output.value, sigma: output.sigma}
        cost, fisher = likelihood.cost(sample, value, sigma), likelihood.fisher(value, sigma)
        for term in (value, sigma) if output.sigma.free_symbols & varying else (value,):
            information = symengine.Add(*(w * inner.diff(term) ** 2 for w, inner in fisher))
            results += [cost.diff(term).xreplace(actual), information.xreplace(actual)]
            results += with_gradient(actual[term], symbols)[1:]
            term_outputs.append(position)
    return term_outputs, Compiled(results, [*symbols, *row])
