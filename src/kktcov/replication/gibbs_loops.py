"""The loops of `gibbs_path`, each recorded once for a model and run as machine code.

A loop is called with its number of iterations and then its arrays, each from its first row.
"""

import ctypes
import math
from collections.abc import Sequence

from kktcov.arrays import Floats
from kktcov.compiler.unrolling.expressions import record
from kktcov.compiler.unrolling.program import Scalar
from kktcov.compiler.unrolling.tracing import Argument, Loop
from kktcov.replication.gibbs_node import MeshNode
from kktcov.study import Expr

_ITERATIONS = 10  # of Newton's method on an implicit step, which starts from the node before
_TOLERANCE = 1e-9  # on its last correction, whose square is about the error that remains

Scalars = Sequence[Scalar]


class NodeLoop:
    """The first array of every loop holds the node's constants."""

    def __init__(self, node: MeshNode, *arguments: Argument) -> None:
        self._node, self._loop = node, Loop((Argument((len(node.constants),)), *arguments))
        self.program = self._loop.program
        self._constants, *self.arrays = self._loop.arrays

    def evaluate(
        self, body: Sequence[Expr], previous: Scalars, own: Scalars, data: Scalars
    ) -> list[Scalar]:
        node = self._node
        symbols = [*node.previous, *node.own, *node.constants, *node.columns]
        values = [*previous, *own, *self._constants, *data]
        return record(self.program, body, dict(zip(symbols, values, strict=True)))

    def advance(
        self, previous: Scalars, given: Scalars, data: Scalars
    ) -> tuple[list[Scalar], Scalar]:
        """A node's states, of which the noisy are `given`, and its cost.

        The cost is infinite where the trapezoid rule has no solution.
        """
        node = self._node
        own = [(previous if i in node.clean else given)[i] for i in range(len(given))]
        for _ in range(1 if node.linear else _ITERATIONS):
            steps = self.evaluate(node.correction, previous, own, data)
            for i, step in zip(node.clean, steps, strict=True):
                own[i] -= step
        (cost,) = self.evaluate([node.cost], previous, own, data)
        for i, step in () if node.linear else zip(node.clean, steps, strict=True):
            allowed = _TOLERANCE * (abs(own[i]) + abs(previous[i]))
            converged = self.program.compare("ole", abs(step), allowed)
            cost = self.program.select(converged, cost, math.inf)
        return own, cost

    def compiled(self) -> "NodeLoop":
        self._engine = self._loop.compile()
        pointers = [ctypes.c_void_p] * len(self._loop.arrays)
        address = self._engine.get_function_address("loop")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_int64, *pointers)(address)
        return self

    def __call__(self, iterations: int, *arrays: Floats) -> None:
        if not all(array.flags.c_contiguous and array.dtype == float for array in arrays):
            raise ValueError("a loop takes contiguous arrays of floats")
        self._function(iterations, *(array.ctypes.data for array in arrays))


def walking_loop(node: MeshNode) -> NodeLoop:
    """Fills in the clean states of the second row of the path on, and sums those nodes' costs."""
    loop = NodeLoop(node, _rows(2, len(node.own)), _rows(1, len(node.columns)), Argument((1,)))
    path, (data,), total = loop.arrays
    path[1], cost = loop.advance(path[0], path[1], data)
    total[0] += cost
    return loop.compiled()


def summing_loop(node: MeshNode) -> NodeLoop:
    """Going backwards, it puts the coefficients of the cost from node k on into row k."""
    shapes = (2, len(node.own)), (1, len(node.columns)), (1, len(node.coefficients))
    backwards = [Argument(shape, -shape[1]) for shape in shapes]
    loop = NodeLoop(node, *backwards, Argument((len(node.coefficients),)))
    path, (data,), (series,), total = loop.arrays
    for k, coefficient in enumerate(loop.evaluate(node.coefficients, path[0], path[1], data)):
        series[k] = total[k] = total[k] + coefficient
    return loop.compiled()


def sweeping_loop(node: MeshNode) -> NodeLoop:
    """A Metropolis step on each noisy value of the middle one of three nodes.

    The tally counts the steps accepted, and sums what they add to the cost.
    """
    rows = _rows(3, len(node.own)), _rows(2, len(node.columns)), _rows(1, len(node.coefficients))
    noise = _rows(1, len(node.noisy))
    loop = NodeLoop(node, *rows, noise, noise, Argument((2,)))
    path, data, (series,), (jumps,), (thresholds,), tally = loop.arrays
    select = loop.program.select

    def cost_from_here(given: Scalars) -> tuple[list[Scalar], Scalar]:
        own, cost = loop.advance(path[0], given, data[0])
        following, next_cost = loop.advance(own, path[2], data[1])
        # The third row's clean states are still those around which the series was made.
        shifts = [following[i] - path[2, i] for i in node.clean]
        monomials = [math.prod(shifts[i] for i in factors) for factors in node.monomials[1:]]
        later = sum(c * monomial for c, monomial in zip(series, monomials, strict=True))
        return own, cost + next_cost + later

    own, cost = cost_from_here(path[1])
    for state, jump, threshold in zip(node.noisy, jumps, thresholds, strict=True):
        moved, moved_cost = cost_from_here([x + jump * (i == state) for i, x in enumerate(own)])
        accepted = loop.program.compare("olt", moved_cost - cost, threshold)
        tally[0] += select(accepted, 1.0, 0.0)
        tally[1] += select(accepted, moved_cost - cost, 0.0)
        own = [select(accepted, new, old) for new, old in zip(moved, own, strict=True)]
        cost = select(accepted, moved_cost, cost)
    path[1] = own
    return loop.compiled()


def _rows(count: int, width: int) -> Argument:
    """So many rows of an array, from one row further on at each iteration."""
    return Argument((count, width), width)
