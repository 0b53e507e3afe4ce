"""A rough least-squares fit of a few estimates, which is all that a guess needs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.estimates import keep_inside
from kktcov.engines.problem import Problem, sparse_rows

# Gives the misfits, and for each a row of its derivatives in the few estimates that it depends on.
Linearised = Callable[[Floats], tuple[Floats, Floats]]
# A guess needs no more than this many evaluations, nor a step that gains less than this share.
_EVALUATIONS, _LEAST_GAIN = 40, 1e-3
_RIDGE = 1e-8  # of the normal equations' diagonal, so that a flat direction stays put
_MOST_DENSE = 50  # estimates; more are experiments' own, and make the Jacobian sparse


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
    matrix = sparse_rows(derivatives, places, count)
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
        jacobian = _jacobian(derivatives[defined], places[defined], len(values))
        return misfits, jacobian[:, free] * units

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
