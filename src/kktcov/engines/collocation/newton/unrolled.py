"""The kernels of `interval`, unrolled for a problem's model and scheme."""

import functools
import math

from kktcov.compiler.unrolling.loop import Argument
from kktcov.compiler.unrolling.tracing import Unrolled, unroll
from kktcov.engines.collocation.element import Element
from kktcov.engines.collocation.newton import interval
from kktcov.engines.collocation.newton.sweeps import factor_shapes
from kktcov.engines.collocation.problem import Collocated

Arguments = tuple[Argument, ...]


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
    return _eliminator(problem.intervals.element, fisher, arguments)


def follower(problem: Collocated) -> Unrolled:
    at = _ArrayLayout(problem, 1)
    return _follower((*at.gains, Argument((at.n_kept,)), at.path, at.solved, Argument((1,))))


def weigher(problem: Collocated) -> Unrolled:
    at = _ArrayLayout(problem, 1)
    return _weigher(problem.intervals.element, (*at.inputs, Argument((2,)), at.states))


@functools.lru_cache(maxsize=32)
def _eliminator(element: Element, fisher: bool, arguments: Arguments) -> Unrolled:
    local = element.derivatives(fisher)
    return unroll(interval.eliminate, (local.function, local.jacobian, local.hessian), arguments)


@functools.lru_cache(maxsize=32)
def _follower(arguments: Arguments) -> Unrolled:
    return unroll(interval.follow, (), arguments)


@functools.lru_cache(maxsize=32)
def _weigher(element: Element, arguments: Arguments) -> Unrolled:
    return unroll(interval.weigh, (element.values,), arguments)
