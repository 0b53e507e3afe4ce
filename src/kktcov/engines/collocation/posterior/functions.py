"""The model's compiled functions, in the form that a simulation and its adjoint need."""

import functools
from collections.abc import Sized
from typing import NamedTuple

import numpy as np
import symengine

from kktcov.arrays import Ints
from kktcov.compiler import Compiled
from kktcov.engines.collocation.element import Element
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.equations import numbered
from kktcov.study import Expr

# After the adjoints, which are in the rows that `newton.packing` gives their elements.
FIRST_NODES, DEFECTS, DIFFUSION = -3, -2, -1

# With fewer equations in all, or more in an interval, compiling takes longer than it saves.
_FEWEST_EQUATIONS, _LARGEST_INTERVAL = 1500, 16


class Sizes(NamedTuple):
    """Each has the length that it is named for; `solved` that of an interval's constraints.

    The length of a tuple is part of its type, so tuples compile a kernel for just those sizes,
    while arrays let one compilation serve every model.
    """

    states: Sized
    parameters: Sized
    noise: Sized
    solved: Sized


class AdjointFunctions(NamedTuple):
    table: Ints  # with the first four columns of `newton.packing`'s
    pattern: Ints  # the (row, column) of the Jacobian's entries that follow the defects


def sizes(problem: Collocated) -> Sizes:
    equations = problem.equations
    n_constraints = len(problem.intervals.element.constraints)
    unroll = problem.n_constraints >= _FEWEST_EQUATIONS and n_constraints <= _LARGEST_INTERVAL

    def of_length(length: int) -> Sized:
        return (0,) * length if unroll else np.zeros(length, dtype=np.int8)

    return Sizes(
        of_length(len(equations.states)),
        of_length(len(equations.parameters)),
        of_length(len(equations.noisy)),
        of_length(n_constraints),
    )


def functions(problem: Collocated) -> tuple[AdjointFunctions, list[Compiled]]:
    """The table, and the code that must outlive it."""
    interval, equations = problem.intervals.element, problem.equations
    defects, pattern = _defects(interval)
    code = [_adjoint(block.element) for block in problem.blocks]
    code += [problem.root.element.values, defects]
    code.append(diffusion(interval, equations.diffusion, equations.parameters))
    table = [[*function.handle, function.n_inputs, function.n_outputs] for function in code]
    return AdjointFunctions(np.array(table, dtype=np.int64), pattern), code


@functools.lru_cache(maxsize=128)
def _adjoint(element: Element) -> Compiled:
    """[variables, data, multipliers] to [cost, the Lagrangian's gradient]."""
    multipliers = numbered("multiplier", len(element.constraints))
    terms: list[list[Expr]] = [[] for _ in element.variables]
    for weight, slopes in zip((1, *multipliers), element.slopes, strict=True):
        for index, slope in slopes.items():
            terms[index].append(weight * slope)
    gradient = [symengine.Add(*own) for own in terms]
    return Compiled([element.cost, *gradient], [*element.variables, *element.data, *multipliers])


@functools.lru_cache(maxsize=32)
def _defects(interval: Element) -> tuple[Compiled, Ints]:
    """[variables, data] to [constraints, their Jacobian in the variables that they determine]."""
    n_given = len(interval.variables) - len(interval.constraints)
    entries = {
        (row, index - n_given): slope
        for row, slopes in enumerate(interval.slopes[1:])
        for index, slope in slopes.items()
        if index >= n_given
    }
    function = Compiled(
        [*interval.constraints, *entries.values()], [*interval.variables, *interval.data]
    )
    return function, np.array(list(entries), dtype=np.int64)


@functools.lru_cache(maxsize=32)
def diffusion(interval: Element, sizes: tuple[Expr, ...], parameters: tuple[Expr, ...]) -> Compiled:
    """An interval's [variables, data] to each diffusion, then its slope in each parameter."""
    rows = [[size, *(size.diff(parameter) for parameter in parameters)] for size in sizes]
    return Compiled([entry for row in rows for entry in row], [*interval.variables, *interval.data])
