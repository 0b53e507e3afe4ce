"""The sweeps as a batch runs them: unrolled for its model, and entered without checks."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from kktcov.compiler.unrolling.tracing import Argument, Unrolled, unroll
from kktcov.engines.collocation.element import Derivatives
from kktcov.engines.collocation.newton import interval, packing
from kktcov.engines.collocation.newton.merit import evaluate
from kktcov.engines.collocation.newton.sweeps import (
    empty_factor,
    factor_shapes,
    sweep_back,
    sweep_forward,
)
from kktcov.engines.collocation.problem import Collocated


class _ArrayLayout:
    """The arrays that an interval sees, as a sweep in this `direction` moves along them."""

    def __init__(self, problem: Collocated, direction: int) -> None:
        def rows(shape: tuple[int, ...]) -> Argument:
            return Argument(shape, direction * math.prod(shape))

        element, equations = problem.intervals.element, problem.equations
        n_states, n_parameters = len(equations.states), len(equations.parameters)
        length = len(element.variables) - n_parameters
        self.n_kept = n_states + n_parameters
        self.path = Argument((length,), direction * (length - n_states))
        self.states, self.parameters = Argument((n_states,)), Argument((n_parameters,))
        self.solved = rows((len(element.constraints),))
        self.inputs = (self.path, self.parameters, rows((len(element.data),)), self.solved)
        self.gains = tuple(rows(shape[1:]) for shape in factor_shapes(problem)[:4])


def eliminator(problem: Collocated, fisher: bool) -> Unrolled:
    at = _ArrayLayout(problem, -1)
    carried = (Argument((at.n_kept, 1 + at.n_kept)), at.states)
    arguments = (*at.inputs, *carried, at.path, at.parameters, at.solved, *at.gains)
    return _unrolled(interval.eliminate, arguments, problem.intervals.element.derivatives(fisher))


def follower(problem: Collocated) -> Unrolled:
    at = _ArrayLayout(problem, 1)
    arguments = (*at.gains, Argument((at.n_kept,)), at.path, at.solved, Argument((1,)))
    return _unrolled(interval.follow, arguments)


def weigher(problem: Collocated) -> Unrolled:
    at = _ArrayLayout(problem, 1)
    arguments = (*at.inputs, Argument((2,)), at.states)
    return _unrolled(interval.weigh, arguments, problem.intervals.element.values)


@functools.lru_cache(maxsize=96)
def _unrolled(kernel: Any, arguments: tuple[Argument, ...], *code: Any) -> Unrolled:
    if code and isinstance(local := code[0], Derivatives):
        code = local.function, local.jacobian, local.hessian
    return unroll(kernel, code, arguments)


class Entries(NamedTuple):
    sweep_back: Callable[..., bool]
    sweep_forward: Callable[..., float]
    evaluate: Callable[..., tuple[float, float]]


CHECKED = Entries(sweep_back, sweep_forward, evaluate)


def unchecked(problem: Collocated) -> Entries:
    """Return entry points that check nothing: z and the other vectors must be contiguous floats.

    Numba finds a kernel's version from the types of all its arrays, at every call. For a small
    model that is a tenth of a whole fit, so a batch finds them once.
    """
    stages, factor, vector = packing.stages(problem), empty_factor(problem, False), np.empty(0)
    functions = problem.shared(packing.functions, None)
    return Entries(
        _entry(sweep_back, stages, functions, 0, vector, vector, factor, vector, vector),
        _entry(sweep_forward, stages, 0, factor, vector, vector),
        _entry(evaluate, stages, functions.table, 0, vector, vector, vector),
    )


def _entry(kernel: Any, *arguments: object) -> Any:
    return kernel.compile(tuple(map(numba.typeof, arguments)))
