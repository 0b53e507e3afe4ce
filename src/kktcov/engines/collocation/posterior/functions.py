"""The model's compiled functions, in the form that a simulation and its adjoint need."""

import functools
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Ints
from kktcov.compiler import Compiled
from kktcov.engines.collocation.element import Element, weighted_sum
from kktcov.engines.collocation.newton.packing import Functions
from kktcov.engines.collocation.problem import Collocated
from kktcov.study import Expr

# These rows follow the adjoints, which are in the rows that `newton.packing` gives their elements.
FIRST_NODES, DEFECTS, DIFFUSION = -3, -2, -1

# With fewer equations in all, or more in an interval, compiling takes longer than it saves.
_FEWEST_EQUATIONS, _LARGEST_INTERVAL = 1500, 16


class Sizes(NamedTuple):
    """Each field is as long as what it names, and `solved` as an interval's constraints.

    The length of a tuple is part of its type, so tuples compile a kernel for just those sizes,
    while arrays let one compilation serve every model.
    """

    states: Sized
    parameters: Sized
    noise: Sized
    solved: Sized


def sizes(problem: Collocated) -> Sizes:
    equations, solved = problem.equations, problem.intervals.element.constraints
    unroll = problem.n_constraints >= _FEWEST_EQUATIONS and len(solved) <= _LARGEST_INTERVAL
    lengths = map(len, (equations.states, equations.parameters, equations.noisy, solved))
    return Sizes(*((0,) * n if unroll else np.zeros(n, dtype=np.int8) for n in lengths))


def functions(problem: Collocated) -> tuple[Functions, list[Compiled]]:
    """Return the functions, and the code that must outlive them.

    The table ends at N_OUTPUTS, and the patterns are those of the Jacobian that DEFECTS gives.
    """
    interval, equations = problem.intervals.element, problem.equations
    defects, pattern = _defects(interval)
    code = [_adjoint(block.element) for block in problem.blocks]
    code += [problem.root.element.values, defects]
    code.append(diffusion(interval, equations.diffusion, equations.parameters))
    table = [[*function.handle, function.n_inputs, function.n_outputs] for function in code]
    return Functions(np.array(table, dtype=np.int64), pattern), code


@functools.lru_cache(maxsize=128)
def _adjoint(element: Element) -> Compiled:
    """Compile the map from [variables, data, multipliers] to [cost, the Lagrangian's gradient]."""
    slopes = weighted_sum([1, *element.multipliers], element.slopes)
    gradient = [slopes.get(index, 0) for index in range(len(element.variables))]
    arguments = [*element.variables, *element.data, *element.multipliers]
    return Compiled([element.cost, *gradient], arguments)


@functools.lru_cache(maxsize=32)
def _defects(interval: Element) -> tuple[Compiled, Ints]:
    """Compile the constraints, and their Jacobian in the variables that they determine."""
    n_given = len(interval.variables) - len(interval.constraints)
    entries = {
        (row, index - n_given): slope
        for row, slopes in enumerate(interval.slopes[1:])
        for index, slope in slopes.items()
        if index >= n_given
    }
    arguments = [*interval.variables, *interval.data]
    function = Compiled([*interval.constraints, *entries.values()], arguments)
    return function, np.array(list(entries), dtype=np.int64)


@functools.lru_cache(maxsize=32)
def diffusion(interval: Element, sizes: tuple[Expr, ...], parameters: tuple[Expr, ...]) -> Compiled:
    """Compile each diffusion and its slope in each parameter, from an interval's arguments."""
    rows = [[size, *(size.diff(parameter) for parameter in parameters)] for size in sizes]
    return Compiled([entry for row in rows for entry in row], [*interval.variables, *interval.data])
