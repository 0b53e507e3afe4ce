"""A model as two kinds of element: an interval, and a measurement of an output.

Each lists its independent variables first, and last those that its constraints determine.
"""

import functools

import symengine

from kktcov.compiler import Compiled
from kktcov.engines.collocation.composite import Composite
from kktcov.engines.collocation.element import Element
from kktcov.engines.equations import KIND, Equations, numbered
from kktcov.study import TIME, Expr, Output, likelihood_of
from kktcov.study.expressions import steps_in
from kktcov.study.likelihoods.terms import MEASURED, SIDE, SIGMA, VALUE, terms_of
from kktcov.study.schemes import DISCRETE, Scheme
from kktcov.study.timeline import AMOUNT


@functools.lru_cache(maxsize=32)
def interval_element(equations: Equations, scheme: Scheme, divergence: bool) -> Element:
    """Variables: first node, parameters, noise, stages, last node.

    Data: start time, step, inputs at the start, inputs at the end, constants; and in a model with
    jumps, the kind and the amount.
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
    kicks = dict.fromkeys(range(len(states)), symengine.Integer(0))
    kicks |= {
        i: g * eta for i, g, eta in zip(equations.noisy, equations.diffusion, noise, strict=True)
    }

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
        point[i] - first_node[i] - step * (mean(slopes[i], weights) + fraction * kicks[i])
        for point, fraction, weights in zip(
            points[1:], scheme.points[1:], scheme.weights, strict=True
        )
        for i in range(len(states))
    ]
    cost = step * symengine.Add(*(eta**2 for eta in noise)) / 2
    if divergence:
        cost += step * mean(spread, scheme.weights[-1]) / 2
    variables = [*points[0], *equations.parameters, *noise, *(x for p in points[1:] for x in p)]
    return Element(variables, data, cost, constraints, [(step, eta) for eta in noise])


class Sensor:
    """An output. Variables: the states and the parameters. Data: time, inputs, constants.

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
        self.element = Composite(self._variables, data, terms, inner)

    @functools.cached_property
    def slopes(self) -> dict[int, Expr]:
        return self.element.gradient(self._output.value)

    @functools.cached_property
    def reading(self) -> Compiled:
        """[variables, data] to [value, sigma, the value's `slopes`]."""
        expressions = [self._output.value, self._output.sigma, *self.slopes.values()]
        return Compiled(expressions, self._variables + self._data)


@functools.lru_cache(maxsize=32)
def sensors(equations: Equations, rounding: float = 0.0) -> tuple[Sensor, ...]:
    pairs = zip(equations.outputs, equations.censored, strict=True)
    return tuple(Sensor(equations, *pair, rounding) for pair in pairs)


@functools.lru_cache(maxsize=32)
def tracers(equations: Equations) -> tuple[Sensor, ...]:
    """The traced quantities, read as outputs are."""
    return tuple(Sensor(equations, Output(one, symengine.Integer(1))) for one in equations.traced)
