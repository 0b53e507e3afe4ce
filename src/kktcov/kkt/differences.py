"""Central differences of a problem's callbacks: a check of its derivatives, and a sparse Hessian.

The Hessian is for problems solved with IPOPT's limited-memory one, as all of opty's are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import kernel
from kktcov.errors import InputError
from kktcov.kkt.arguments import Names
from kktcov.kkt.callbacks import Callbacks
from kktcov.kkt.inverse import invert, kkt_matrix
from kktcov.kkt.optimality import KktPoint
from kktcov.kkt.ordering import dense_rows
from kktcov.kkt.scaling import capped_by_size, equilibrate, lone_moves

_RELATIVE_STEP = 3e-5
_ALWAYS_ONE_BY_ONE = 50
_MOST_ONE_BY_ONE = 20_000
_CHECKING_STEPS = (1e-3, 1e-5, 1e-7, 1e-1)
_CHECKING_TOLERANCE = 1e-4


class DifferencedHessian:
    """Chooses the pattern and the steps at one point, and then gives the Hessian at any nearby.

    Two variables are taken to interact only if they share a constraint, so that many can move at
    once and the cost does not grow with the length of a path. A trial direction checks that guess.
    """

    def __init__(
        self, callbacks: Callbacks, x: Floats, multipliers: Floats, bounds: Floats
    ) -> None:
        self._callbacks, self._bounds = callbacks, bounds
        n, jacobian = len(x), callbacks.jacobian(x)
        dense = dense_rows(kkt_matrix(sparse.csr_array((n, n)), jacobian))
        local = jacobian[~dense[n:]]
        local.data[:] = 1.0
        single = dense[:n] | (local.sum(axis=0) == 0) | (n <= _ALWAYS_ONE_BY_ONE)
        for alone in (single, np.ones(n, bool)):
            if alone.sum() > _MOST_ONE_BY_ONE:
                break
            self._group(local, alone)
            self._steps = _RELATIVE_STEP * np.where(x == 0, 1.0, abs(x))
            for _ in range(2):  # the first steps know only the values, the next the curvature too
                scale = self._scale(x, self(x, multipliers), jacobian)
                self._steps = _RELATIVE_STEP * scale * np.cbrt(np.maximum(1.0, abs(x) / scale))
            if self._confirmed(x, multipliers, scale):
                return
        raise InputError(
            "the problem has no hessian() method, and differences of its gradient do not give one: "
            "it is too large and dense, or its derivatives are noisy or wrong. Add the method, or "
            "pass the matrix to Covariance.from_kkt."
        )

    def __call__(self, x: Floats, multipliers: Floats, *, finite: bool = True) -> sparse.csr_array:
        return self._hessian(x, multipliers, self._steps, finite)

    def noise(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        """A sample of the error: the change when other steps are taken."""
        return self._hessian(x, multipliers, 0.618 * self._steps, True) - self(x, multipliers)

    def _hessian(
        self, x: Floats, multipliers: Floats, steps: Floats, finite: bool
    ) -> sparse.csr_array:
        rows, columns, values = [], [], []
        for members in self._groups:
            change, width = self._difference(x, multipliers, members, steps[members], finite)
            if self._alone[members[0]]:
                row = np.flatnonzero(change)
                column = np.full(len(row), members[0])
                share = np.where(self._alone[row], 0.5, 1.0)
            else:
                index, row = self._pattern[members].nonzero()
                column, share = members[index], np.full(len(row), 0.5)
            rows.append(row)
            columns.append(column)
            values.append(share * change[row] / np.where(width > 0, width, np.inf)[column])
        places = np.concatenate(rows), np.concatenate(columns)
        half = sparse.csr_array((np.concatenate(values), places), shape=(len(x), len(x)))
        return half + half.T

    def _scale(self, x: Floats, hessian: sparse.csr_array, jacobian: sparse.csr_array) -> Floats:
        matrix, n = kkt_matrix(hessian, jacobian), hessian.shape[0]
        kept = np.ones(matrix.shape[0], bool)
        kept[:n] = self._bounds[0] < self._bounds[1]
        inverse = invert(matrix, n, kept).without_near_redundancy()
        alone = np.minimum(equilibrate(matrix), lone_moves(hessian, jacobian, inverse.prices))
        return capped_by_size(alone[:n], x, inverse.std)

    def _group(self, local: sparse.csr_array, alone: Bools) -> None:
        together = sparse.diags_array(1.0 * ~alone)
        self._alone = alone
        self._pattern = sparse.csr_array((local @ together).T @ (local @ together) + together)
        clashes = self._pattern @ self._pattern
        colours = _colour(clashes.indptr.astype(np.int64), clashes.indices.astype(np.int64))
        self._groups = [np.flatnonzero((colours == c) & ~alone) for c in np.unique(colours[~alone])]
        self._groups.extend(np.flatnonzero(alone)[:, None])

    def _difference(
        self, x: Floats, multipliers: Floats, members: Ints, steps: Floats, finite: bool
    ) -> tuple[Floats, Floats]:
        """The change in the gradient across a step that keeps the bounds, and that step."""
        move = np.zeros(len(x))
        move[members] = steps
        # Only halfway to a bound, where a model may have a pole.
        lower, upper = (x + self._bounds) / 2
        lower, upper = np.minimum(x, lower), np.maximum(x, upper)
        ahead, behind = np.clip(x + move, lower, upper), np.clip(x - move, lower, upper)
        slope = partial(self._callbacks.lagrangian_gradient, multipliers=multipliers, finite=finite)
        return slope(ahead) - slope(behind), ahead - behind

    def _confirmed(self, x: Floats, multipliers: Floats, scale: Floats) -> bool:
        room = np.minimum(x - self._bounds[0], self._bounds[1] - x)
        free = np.flatnonzero(room > 2 * self._steps)
        steps = self._steps[free] * np.random.default_rng(0).uniform(-1, 1, len(free))
        change, width = self._difference(x, multipliers, free, steps, True)
        hessian = self(x, multipliers)
        error = abs(change - hessian @ width)
        allowed = 1e-5 * (abs(hessian) @ abs(width) + self._steps / scale**2)
        return bool(np.all(error[free] <= allowed[free]))


@kernel
def _colour(starts: Ints, neighbours: Ints) -> Ints:
    """Give each node in turn the least colour that no earlier neighbour has."""
    size = len(starts) - 1
    colours, barred_for = np.empty(size, np.int64), np.empty(size + 1, np.int64)
    for node in range(size + 1):
        barred_for[node] = -1
    for node in range(size):
        for entry in range(starts[node], starts[node + 1]):
            if neighbours[entry] < node:
                barred_for[colours[neighbours[entry]]] = node
        colours[node] = 0
        while barred_for[colours[node]] == node:
            colours[node] += 1
    return colours


def check_derivatives(callbacks: Callbacks, point: KktPoint, names: Names) -> None:
    """Raise an InputError that names a wrong entry of the Jacobian or the Hessian.

    All the variables move at once, at random, so a right problem costs a few evaluations.
    """
    x, multipliers, n = point.x, point.multipliers, callbacks.variables
    gradient = partial(callbacks.lagrangian_gradient, multipliers=multipliers, finite=False)
    constraints = partial(callbacks.constraints, finite=False)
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
    wrong = _wrong_entry(gradient, point.hessian, x, direction, row_scale)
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
        """Return each row's least error of a difference quotient, and that quotient."""
        errors, quotients = np.full(len(row_scale), np.inf), np.full(len(row_scale), np.nan)
        for step in _CHECKING_STEPS:
            ahead, behind = x + step * along, x - step * along
            with np.errstate(all="ignore"):
                quotient = (function(ahead) - function(behind)) / (2 * step)
                error = abs(quotient - derivative @ (ahead - behind) / (2 * step)) * row_scale
            better = error < errors
            errors[better], quotients[better] = error[better], quotient[better]
        return np.where(np.isfinite(errors), errors, 0.0), quotients

    errors, _ = slopes(direction)
    if not np.any(errors > _CHECKING_TOLERANCE):
        return None
    row, low, high = int(np.argmax(errors)), 0, len(x)
    columns = np.arange(len(x))
    while high - low > 1:
        middle = (low + high) // 2
        left = slopes(direction * ((low <= columns) & (columns < middle)))[0][row]
        right = slopes(direction * ((middle <= columns) & (columns < high)))[0][row]
        low, high = (low, middle) if left >= right else (middle, high)
    return row, low, slopes(direction * (columns == low))[1][row] / direction[low]
