"""Compares a problem's derivatives with central differences."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats
from kktcov.errors import InputError
from kktcov.kkt.callbacks import Callbacks
from kktcov.kkt.naming import Names
from kktcov.kkt.optimality import KktPoint

_STEPS = (1e-3, 1e-5, 1e-7, 1e-1)
_TOLERANCE = 1e-4


def check_derivatives(callbacks: Callbacks, point: KktPoint, names: Names) -> None:
    """Raise an InputError that names a wrong entry of the Jacobian or the Hessian.

    All the variables move at once, at random, so a right problem costs a few evaluations.
    """
    x, multipliers, n = point.x, point.multipliers, callbacks.variables

    def lagrangian_gradient(at: Floats) -> Floats:
        return callbacks.lagrangian_gradient(at, multipliers, finite=False)

    def constraints(at: Floats) -> Floats:
        return callbacks.constraints(at, finite=False)

    direction = point.capped_unit * np.random.default_rng(0).uniform(0.5, 1.5, n)
    direction *= np.random.default_rng(1).choice([-1, 1], n) * ~point.fixed[:n]
    wrong = _wrong_entry(constraints, point.jacobian, x, direction, 1 / point.unit[n:])
    if wrong:
        row, column, estimate = wrong
        raise InputError(
            f"jacobian() gives {point.jacobian[row, column]:.6g} for constraint {row} and "
            f"{names.of([column])[0]}, but differences of constraints() give {estimate:.6g}. "
            "Mend it and solve again."
        )
    if not callbacks.has_hessian:
        return
    row_scale = point.capped_unit * ~point.fixed[:n]
    wrong = _wrong_entry(lagrangian_gradient, point.hessian, x, direction, row_scale)
    if wrong:
        row, column, estimate = wrong
        given = point.hessian[row, column]
        doubled = row != column and abs(given - 2 * estimate) < 0.01 * abs(given)
        advice = (
            "It is doubled: IPOPT adds the entries (i, j) and (j, i), so hessianstructure() "
            "must list the lower triangle only."
            if doubled
            else "It must be obj_factor times the objective's Hessian plus each constraint's "
            "Hessian times its multiplier."
        )
        raise InputError(
            f"hessian() gives {given:.6g} for ({', '.join(names.of([row, column]))}), but "
            f"differences of the gradient give {estimate:.6g}. {advice}"
        )


def _wrong_entry(
    function: Callable[[Floats], Floats],
    derivative: sparse.csr_array,
    x: Floats,
    direction: Floats,
    row_scale: Floats,
) -> tuple[int, int, float] | None:
    """The row, the column and the right value of an entry that no step size confirms."""

    def slopes(along: Floats) -> tuple[Floats, Floats]:
        """For each row, the difference quotient's least error in scaled units, and its value."""
        errors, quotients = np.full(len(row_scale), np.inf), np.full(len(row_scale), np.nan)
        for step in _STEPS:
            ahead, behind = x + step * along, x - step * along
            with np.errstate(all="ignore"):
                quotient = (function(ahead) - function(behind)) / (2 * step)
                error = abs(quotient - derivative @ (ahead - behind) / (2 * step)) * row_scale
            better = error < errors
            errors[better], quotients[better] = error[better], quotient[better]
        return np.where(np.isfinite(errors), errors, 0.0), quotients

    errors, _ = slopes(direction)
    if not np.any(errors > _TOLERANCE):
        return None
    row, low, high = int(np.argmax(errors)), 0, len(x)
    columns = np.arange(len(x))
    while high - low > 1:
        middle = (low + high) // 2
        left = slopes(direction * ((low <= columns) & (columns < middle)))[0][row]
        right = slopes(direction * ((middle <= columns) & (columns < high)))[0][row]
        low, high = (low, middle) if left >= right else (middle, high)
    return row, low, slopes(direction * (columns == low))[1][row] / direction[low]
