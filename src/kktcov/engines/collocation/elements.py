"""A model as elements: an interval, a measurement of an output, an initial state and a prior.

Each lists its independent variables first, and last those that its constraints determine. One
element serves all places of its kind, so the compiled code does not grow with their number.
"""

import functools
from collections.abc import Sequence

import numpy as np
import symengine

from kktcov.compiler import Compiled
from kktcov.engines.collocation.element import Block, Element, Gradient
from kktcov.engines.collocation.layout import Segment
from kktcov.engines.costs import PriorCosts
from kktcov.engines.equations import (
    KIND,
    Equations,
    chosen,
    fill_constants,
    numbered,
    split_constants,
)
from kktcov.engines.estimates import ABSENT, Estimates
from kktcov.study import TIME, Expr, Output, Study, Unknown, likelihood_of
from kktcov.study.expressions import steps_in
from kktcov.study.likelihoods.terms import MEASURED, SIDE, SIGMA, VALUE, terms_of
from kktcov.study.priors import PRIOR_SYMBOLS, prior_terms
from kktcov.study.schemes import DISCRETE, RADAU, SCHEMES, TRAPEZOID, Scheme
from kktcov.study.terms import Terms
from kktcov.study.timeline import AMOUNT


@functools.lru_cache(maxsize=32)
def interval_element(equations: Equations, scheme: Scheme, divergence: bool) -> Element:
    """The variables are the first node, the parameters, the noise, the stages and the last node.

    The data are the start time, the step, the inputs at the start and at the end, the constants,
    and in a model with jumps their kind and amount.
    """
    states, inputs = equations.states, equations.inputs
    start, step = numbered("interval", 2)
    before, after = numbered("input before", len(inputs)), numbered("input after", len(inputs))
    noise = numbered("noise", len(equations.noisy))
    points = [numbered(f"point {k}", len(states)) for k in range(len(scheme.points))]
    data = [start, step, *before, *after, *equations.constants]
    data += [KIND, AMOUNT] if equations.jumps else []

    slopes = list(equations.dynamics)
    if scheme is DISCRETE:
        step, spread = symengine.Integer(1), symengine.Integer(0)
        slopes = [slope - state for slope, state in zip(slopes, states, strict=True)]
    else:
        # A step in time or in an input has a node at its jump. Each interval sees its own side.
        middle = {u: (a + b) / 2 for u, a, b in zip(inputs, before, after, strict=True)}
        middle[TIME] = start + step / 2
        fixed = {*middle, *equations.constants}
        timed = (part for slope in slopes for part in steps_in(slope) if part.free_symbols <= fixed)
        midway = {part: part.xreplace(middle) for part in (*timed, *equations.switches)}
        slopes = [slope.xreplace(midway) for slope in slopes]
        spread = symengine.Add(*(slopes[i].diff(states[i]) for i in equations.noisy))
    driven = zip(equations.noisy, equations.diffusion, noise, strict=True)
    kicks = {i: g * eta for i, g, eta in driven}

    places = []
    for fraction, point in zip(scheme.points, points, strict=True):
        place = dict(zip(states, point, strict=True)) | {TIME: start + fraction * step}
        for symbol, first, last in zip(inputs, before, after, strict=True):
            place[symbol] = (1 - fraction) * first + fraction * last
        places.append(place)

    def mean(expression: Expr, weights: tuple[float, ...]) -> Expr:
        terms = zip(weights, places, strict=True)
        return symengine.Add(*(w * expression.xreplace(place) for w, place in terms if w))

    first_node = [state.xreplace(places[0]) for state in equations.after_jump]
    constraints = [
        point[i] - first_node[i] - step * (mean(slopes[i], weights) + fraction * kicks.get(i, 0))
        for point, fraction, weights in zip(
            points[1:], scheme.points[1:], scheme.weights, strict=True
        )
        for i in range(len(states))
    ]
    cost = step * symengine.Add(*(eta**2 for eta in noise)) / 2
    precision = tuple(tuple(step if a == b else 0 for b in noise) for a in noise)
    terms = Terms(cost, tuple(step * eta for eta in noise), precision, precision)
    plain_cost = step * mean(spread, scheme.weights[-1]) / 2 if divergence else symengine.S.Zero
    variables = [*points[0], *equations.parameters, *noise, *(x for p in points[1:] for x in p)]
    return Element(variables, data, terms, {eta: eta for eta in noise}, constraints, plain_cost)


class Sensor:
    """An output, whose variables are the states and parameters, given time, inputs and constants.

    The element's data have the measurement in front, and then its side if it may be `censored`.
    """

    def __init__(
        self, equations: Equations, output: Output, censored: bool = False, rounding: float = 0.0
    ) -> None:
        self._output, self.censored = output, censored
        self._variables = [*equations.states, *equations.parameters]
        self._data = [TIME, *equations.inputs, *equations.constants]
        terms = terms_of(likelihood_of(output).rounded(rounding), censored)
        data = [MEASURED, *[SIDE] * censored, *self._data]
        inner = {VALUE: output.value, SIGMA: output.sigma}
        self.element = Element(self._variables, data, terms, inner)

    @functools.cached_property
    def slopes(self) -> Gradient:
        return self.element.gradient(self._output.value)

    @functools.cached_property
    def reading(self) -> Compiled:
        """This maps [variables, data] to [value, sigma, the value's `slopes`]."""
        expressions = [self._output.value, self._output.sigma, *self.slopes.values()]
        return Compiled(expressions, self._variables + self._data)


@functools.lru_cache(maxsize=32)
def sensors(equations: Equations, rounding: float = 0.0) -> tuple[Sensor, ...]:
    pairs = zip(equations.outputs, equations.censored, strict=True)
    return tuple(Sensor(equations, *pair, rounding) for pair in pairs)


@functools.lru_cache(maxsize=32)
def tracers(equations: Equations) -> tuple[Sensor, ...]:
    """The traced quantities, read as outputs are."""
    return tuple(Sensor(equations, Output(value, symengine.S.One)) for value in equations.traced)


def root_block(
    study: Study, equations: Equations, estimates: Estimates, segments: Sequence[Segment]
) -> Block:
    """A place for each experiment, whose constraints are its first node less its initial state.

    Experiments may write an initial state differently. Each of those forms is compiled once, and
    an experiment's data say which is its own.
    """
    states, experiments = study.model.states, study.experiments
    shared, _ = split_constants([experiment.constants for experiment in experiments])
    filled = functools.cache(functools.partial(fill_constants, constants=shared))
    estimated = numbered("initial estimate", len(estimates.initial))
    given = numbered("initial value", len(states))

    forms: list[dict[Expr, int]] = [{} for _ in states]
    values, choices = np.zeros((2, len(experiments), len(states)))
    for e, experiment in enumerate(experiments):
        for i, state in enumerate(states):
            initial = experiment.initial[state]
            if isinstance(initial, Unknown):
                form = estimated[estimates.initial.index(state)]
            elif (form := filled(initial)).is_Number and form.is_real:
                form, values[e, i] = given[i], float(form)
            choices[e, i] = forms[i].setdefault(form, len(forms[i]))
    element = _root_element(
        (*equations.parameters, *estimated),
        (*equations.constants, *given),
        tuple(map(tuple, forms)),
    )

    nodes = np.array([segment.states[0] for segment in segments], dtype=np.int64)
    index = np.hstack([estimates.columns, nodes])
    # An experiment that knows a state does not read its estimate, so any variable can stand there.
    absent = index == ABSENT
    index[absent] = np.broadcast_to(nodes[:, :1], index.shape)[absent]
    constants = np.array([equations.constants_of(experiment) for experiment in experiments])
    return Block(element, index, element.extend(np.hstack([constants, values, choices])))


@functools.lru_cache(maxsize=32)
def _root_element(
    estimates: tuple[Expr, ...], data: tuple[Expr, ...], forms: tuple[tuple[Expr, ...], ...]
) -> Element:
    """The variables are the estimates and the first node. Each state's choice follows `data`."""
    nodes, choices = numbered("first node", len(forms)), numbered("initial form", len(forms))
    constraints = [
        node - chosen(own, choice) for node, own, choice in zip(nodes, forms, choices, strict=True)
    ]
    no_cost = Terms(symengine.S.Zero, (), (), ())
    return Element([*estimates, *nodes], [*data, *choices], no_cost, {}, constraints)


def prior_blocks(unknowns: Sequence[Unknown], rounding: float = 0.0) -> list[Block]:
    """A block for each kind of prior, with a place for each estimate that has one."""
    blocks = []
    for kind, (index, arguments) in PriorCosts(unknowns).by_kind.items():
        element = _prior_element(kind, rounding)
        blocks.append(Block(element, index[:, None], element.extend(arguments)))
    return blocks


@functools.cache
def _prior_element(kind: str, rounding: float) -> Element:
    """The data are the family's two arguments, and its constant."""
    estimate, *data = PRIOR_SYMBOLS
    return Element([estimate], data, prior_terms(kind, rounding), {estimate: estimate})


def choose_scheme(study: Study, scheme: Scheme | str | None, equations: Equations) -> Scheme:
    if study.model.discrete:
        return DISCRETE
    scheme = scheme or study.mesh.scheme or (TRAPEZOID if equations.noisy else RADAU)
    return SCHEMES[scheme] if isinstance(scheme, str) else scheme
