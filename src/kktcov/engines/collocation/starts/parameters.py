"""Parameters that match the slopes of a given path."""

import functools

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.equations import Equations
from kktcov.engines.starts.least_squares import roughly_fitted


def match_slopes(
    problem: Collocated, estimates: Floats, tables: list[Floats], slopes: list[Floats]
) -> Floats:
    """Fit the dynamics at each experiment's points to the states' slopes there."""
    function, columns, linear = _rate_function(problem.equations)
    if not len(columns):
        return estimates
    n_states, n_parameters = len(problem.equations.states), len(problem.equations.parameters)
    table, slope = np.concatenate(tables), np.concatenate(slopes)
    involved, places = problem.shared(_rate_places, tuple(map(len, tables)))
    size = np.sqrt(np.add.reduce(slope**2))
    weights = np.divide(1, size, out=np.zeros(n_states), where=size > 0)

    def linearise(values: Floats) -> tuple[Floats, Floats]:
        table[:, n_states : n_states + n_parameters][:, columns] = values[places[::n_states]]
        rates = function(table)
        derivatives = rates[:, n_states:] * weights.repeat(len(columns))
        misfits = (rates[:, :n_states] - slope) * weights
        return misfits.ravel(), derivatives.reshape(-1, len(columns))

    return roughly_fitted(problem, linearise, places, estimates, involved, linear)


@functools.lru_cache(maxsize=32)
def _rate_function(equations: Equations) -> tuple[Compiled, Ints, bool]:
    """Compile the rates, followed by their derivatives in the parameters that they use.

    Those parameters' columns are returned too, and whether the rates are linear in them.
    """
    used = set().union(*(rate.free_symbols for rate in equations.dynamics))
    columns = [k for k, parameter in enumerate(equations.parameters) if parameter in used]
    entries = [rate.diff(equations.parameters[k]) for rate in equations.dynamics for k in columns]
    linear = all(entry.free_symbols.isdisjoint(equations.parameters) for entry in entries)
    function = Compiled([*equations.dynamics, *entries], equations.arguments)
    return function, np.array(columns, dtype=np.int64), linear


def _rate_places(problem: Collocated, points: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The estimates in the dynamics, and where among them each misfit's parameters are."""
    index = problem.estimates.columns[:, _rate_function(problem.equations)[1]]
    involved = np.unique(index)
    counts = len(problem.equations.states) * np.array(points)
    return involved, np.searchsorted(involved, index).repeat(counts, axis=0)
