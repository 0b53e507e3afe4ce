"""The study's guesses, and parameters that match the slopes of a given path."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler.compiled import Compiled
from kktcov.problem import Collocated, Problem
from kktcov.problem.stages import Equations
from kktcov.search.guess.states import table_columns
from kktcov.study.records import Unknown

# Gives the misfits, and for each a row of its derivatives in the few estimates that it depends on.
Linearised = Callable[[Floats], tuple[Floats, Floats]]

# A guess needs no more than this many evaluations, nor a step that gains less than this share.
_EVALUATIONS, _LEAST_GAIN = 40, 1e-3
_RIDGE = 1e-8  # of the normal equations' diagonal, so that a flat direction stays put
_MOST_DENSE = 50  # estimates; more are experiments' own, and make the Jacobian sparse
_SHORT_OF_BOUND = 0.1  # of the way there


def given_estimates(problem: Problem) -> Floats:
    """The study's guesses, within their bounds. NaN for an initial state that has none."""
    return np.clip(problem.shared(_guesses), problem.lower, problem.upper)


def _guesses(problem: Problem) -> Floats:
    return np.array([_guess(unknown) for unknown in problem.unknowns], dtype=float)


def _guess(unknown: Unknown) -> float:
    if unknown.guess is not None:
        return unknown.guess
    if unknown.lower == unknown.upper:
        return unknown.lower
    return np.nan if unknown.prior is None else unknown.prior.centre


def parameter_mask(problem: Problem) -> Bools:
    """Which estimates are parameters, and not initial states."""
    return np.arange(len(problem.names)) < problem.n_parameters


def families_of(problem: Problem) -> Ints:
    """Number each estimate's family, which holds every experiment's version of it."""
    columns = problem.estimates.columns
    families = np.zeros(len(problem.names) + 1, dtype=np.int64)  # The last takes the absent ones.
    families[columns] = np.arange(columns.shape[1])
    return families[:-1]


def keep_inside(wanted: Floats, anchor: Floats | float, lower: Floats, upper: Floats) -> Floats:
    """Where `wanted` is on or past a bound, stop short of it, as models often fail just there."""
    clipped = np.minimum(np.maximum(wanted, lower), upper)
    short = clipped + _SHORT_OF_BOUND * (anchor - clipped)
    return np.where((wanted > lower) & (wanted < upper), wanted, short)


def interior(value: float, lower: float, upper: float) -> float:
    """`value` if it is strictly within the bounds, else a point that is."""
    if lower < value < upper:
        return value
    if np.isfinite(upper - lower):
        return (lower + upper) / 2
    if np.isfinite(lower):
        return lower + (abs(lower) or 1)
    return upper - (abs(upper) or 1) if np.isfinite(upper) else 0.0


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
    function = Compiled([*equations.dynamics, *entries], table_columns(equations))
    return function, np.array(columns, dtype=np.int64), linear


def _rate_places(problem: Collocated, points: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The estimates in the dynamics, and where among them each misfit's parameters are."""
    index = problem.estimates.columns[:, _rate_function(problem.equations)[1]]
    involved = np.unique(index)
    counts = len(problem.equations.states) * np.array(points)
    return involved, np.searchsorted(involved, index).repeat(counts, axis=0)


def roughly_fitted(
    problem: Problem,
    linearise: Linearised,
    places: Ints,
    estimates: Floats,
    chosen: Ints,
    linear: bool,
) -> Floats:
    """Least squares in the `chosen` estimates, among which `places` puts each derivative.

    Misfits that are undefined at the given estimates are left out.
    """
    lower, upper, values = problem.lower[chosen], problem.upper[chosen], estimates[chosen]
    misfits, derivatives = linearise(values)
    free, estimates = lower < upper, estimates.copy()
    if linear and free.all():
        estimates[chosen] = wanted = values - _linear_fit(misfits, derivatives, places, len(values))
        if ((lower < wanted) & (wanted < upper)).all():
            return estimates
    defined = np.isfinite(misfits + derivatives.sum(axis=1))
    if defined.any() and free.any() and np.isfinite(values).all():
        values = _bounded_fit(linearise, defined, places, values, lower, upper)
    estimates[chosen] = values
    return estimates


def _jacobian(derivatives: Floats, places: Ints, count: int) -> Any:
    if places.shape[1] == count:
        return derivatives
    pointers = places.shape[1] * np.arange(len(places) + 1)
    matrix = sparse.csr_array((derivatives.ravel(), places.ravel(), pointers), (len(places), count))
    return matrix.toarray() if count <= _MOST_DENSE else matrix


def _linear_fit(misfits: Floats, derivatives: Floats, places: Ints, count: int) -> Floats:
    """Solve the normal equations, which take a tenth of a general solver's time in a batch."""
    jacobian = _jacobian(derivatives, places, count)
    normal, slope = jacobian.T @ jacobian, jacobian.T @ misfits
    ridge = _RIDGE * normal.diagonal() + np.finfo(float).tiny
    if not np.isfinite(ridge + slope).all():
        return np.full(count, np.nan)
    if sparse.issparse(normal):
        from scipy.sparse.linalg import spsolve

        return spsolve(sparse.csc_array(normal + sparse.diags_array(ridge)), slope)
    return np.linalg.solve(normal + np.diag(ridge), slope)


def _bounded_fit(
    linearise: Linearised,
    defined: Bools,
    places: Ints,
    values: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    from scipy.optimize import least_squares

    free = np.flatnonzero(lower < upper)
    units = np.where(values == 0, 1, abs(values))[free]

    @functools.lru_cache(maxsize=1)
    def at(*scaled: float) -> tuple[Floats, Any]:
        trial = values.copy()
        trial[free] = units * scaled
        misfits, derivatives = linearise(trial)
        # A point whose derivatives are undefined is refused like one whose misfits are.
        misfits = (misfits + 0 * derivatives.sum(axis=1))[defined]
        return misfits, _jacobian(derivatives[defined], places[defined], len(values))[
            :, free
        ] * units

    try:
        found = least_squares(
            lambda scaled: at(*scaled)[0],
            values[free] / units,
            lambda scaled: at(*scaled)[1],
            (lower[free] / units, upper[free] / units),
            ftol=_LEAST_GAIN,
            gtol=None,
            max_nfev=_EVALUATIONS,
        )
    except (ValueError, np.linalg.LinAlgError):  # The misfits overflow.
        return values
    wanted = values.copy()
    wanted[free] = units * found.x
    return keep_inside(wanted, values, lower, upper)
