"""The covariance of a solved cyipopt problem."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.errors import Caveat, InputError
from kktcov.kkt import differences, existence, optimality
from kktcov.kkt.arguments import Names, Which, as_vector
from kktcov.kkt.callbacks import Callbacks
from kktcov.kkt.differences import DifferencedHessian
from kktcov.kkt.inverse import KktInverse, invert, kkt_matrix
from kktcov.kkt.optimality import KktPoint
from kktcov.kkt.result import Covariance

_HessianAt = Callable[..., sparse.csr_array]

_IPOPT_INFINITY = 1e19
_ACTIVE_SET_REVISIONS = 5
_DIFFERENCED = Caveat(
    "numerical_hessian",
    [],
    "the problem has no hessian() method, so the Hessian comes from differences of its gradient "
    "and Jacobian. Add the method if you need more than about five digits.",
)
_EXCESSIVE = 1e3
_LEAST_ROOM = 1e-4


def covariance(
    problem: Any,
    x: Any,
    multipliers: Any = None,
    *,
    cl: Any = None,
    cu: Any = None,
    lb: Any = None,
    ub: Any = None,
    names: Iterable[str] | None = None,
    focus: Which = None,
    check_derivatives: bool = False,
) -> Covariance:
    """The covariance of the solution of a cyipopt problem that minimises a negative log density.

    Raises CovarianceError if the point is not a strict minimum, and InputError for bad arguments.
    Whatever a callback raises is passed on. cyipopt itself is not needed.

    Args:
        problem: the object with the callbacks. Without `hessian`, its gradient is differenced.
        x: the solution.
        multipliers: `info["mult_g"]`.
        cl, cu: the constraints' limits, required if there are constraints.
        lb, ub: the variables' bounds.
        names: one for each variable; `x[0]`, `x[1]`, ... by default.
        focus: the variables that errors and warnings should name, such as the parameters.
        check_derivatives: first compare the Jacobian and the Hessian with finite differences.
    """
    x = as_vector(x, "x")
    if not x.size:
        raise InputError("x is empty")
    if multipliers is None and np.size(() if cl is None else cl):
        raise InputError('the constraints\' multipliers are required: pass info["mult_g"]')
    multipliers = as_vector(() if multipliers is None else multipliers, "the multipliers")
    n, m = len(x), len(multipliers)
    if m and (cl is None or cu is None):
        raise InputError("cl and cu are required: they tell equalities from inequalities")
    if not m and callable(getattr(problem, "constraints", None)):
        values = problem.constraints(x.copy())
        if values is not None and np.size(values):
            raise InputError('the problem has constraints: pass info["mult_g"], cl and cu')
    limits = np.hstack([_limits(lb, ub, ("lb", "ub"), n), _limits(cl, cu, ("cl", "cu"), m)])
    labels = Names(names, n)
    chosen = None if focus is None else np.unique(labels.indices(focus))

    callbacks = Callbacks(problem, limits[0, :n] == limits[1, :n], m)
    if multipliers.any():
        multipliers = _moderated(
            multipliers, lambda weights: _evaluated(callbacks, x, weights, limits)[0]
        )
    solved = _Solved(callbacks, *_evaluated(callbacks, x, multipliers, limits))
    point = solved.point
    undefined = np.flatnonzero(callbacks.undefined if callbacks.has_hessian else point.fixed[:n])
    if check_derivatives:
        differences.check_derivatives(callbacks, point, labels)
    optimality.check_first_order(point, labels)

    active, inverse = solved.settled()
    if not inverse.missing_curvature:
        optimality.check_newton_step(point, inverse, labels)
    inverse = existence.checked_inverse(inverse, labels, chosen, solved.surroundings(active))
    held = (active & ~point.fixed)[:n]
    if point.leverage is not None:  # other limits may hold a variable on its own bound
        held |= (point.at_limit & (point.leverage > 0))[:n] & (inverse.std == 0)
    caveats = () if callbacks.has_hessian else [_DIFFERENCED]
    return Covariance(inverse, labels, np.flatnonzero(held), chosen, caveats, undefined)


def _evaluated(
    callbacks: Callbacks, x: Floats, multipliers: Floats, limits: Floats
) -> tuple[KktPoint, _HessianAt]:
    hessian_at: _HessianAt = callbacks.hessian
    if not callbacks.has_hessian:
        hessian_at = DifferencedHessian(callbacks, x, multipliers, limits[:, : len(x)])
    callbacks.visit(x)
    gradient, constraints = callbacks.gradient(x), callbacks.constraints(x)
    jacobian, hessian = callbacks.jacobian(x), hessian_at(x, multipliers)
    return KktPoint(x, multipliers, gradient, constraints, jacobian, hessian, *limits), hessian_at


class _Solved:
    """A problem at a solver's answer, and its KKT matrix for any choice of active limits."""

    def __init__(self, callbacks: Callbacks, point: KktPoint, hessian_at: _HessianAt) -> None:
        self._callbacks, self._hessian_at = callbacks, hessian_at
        self._latest: tuple[Bools, KktInverse] | None = None
        self.point = replace(point, leverage=optimality.leverage(point))
        first = self._factorised(self.point.binding)
        self.point = replace(self.point, prices=first.prices, std=first.std)

    def settled(self) -> tuple[Bools, KktInverse]:
        """The active set once Newton steps no longer change it, and the inverse for it."""
        active = self.point.binding
        for remaining in reversed(range(_ACTIVE_SET_REVISIONS)):
            inverse = self._factorised(active)
            revised = optimality.revised_active_set(self.point, active, inverse)
            # Along a flat direction a Newton step is noise, and may reach any bound.
            arrives = np.any(revised & ~active)
            if arrives and existence.flat_anchors(inverse, self.surroundings(active)).size:
                revised &= active
            if not remaining or inverse.missing_curvature or np.array_equal(revised, active):
                break
            active = revised
        return active, inverse

    def surroundings(self, active: Bools) -> existence.Surroundings:
        point, callbacks, n = self.point, self._callbacks, len(self.point.x)
        multipliers = point.multipliers * active[n:]
        lower, upper = np.minimum(point.x, point.lower[:n]), np.maximum(point.x, point.upper[:n])

        def matrix_at(step: Floats) -> sparse.csr_array | None:
            moved, weights = point.x + step[:n], multipliers + step[n:] * active[n:]
            inside = np.clip(moved, lower, upper)
            if np.any((inside != moved) & ~point.at_limit[:n] & ~active[:n]):
                return None
            moved = np.where(active[:n], moved, inside)
            with np.errstate(all="ignore"):
                callbacks.visit(moved)
                callbacks.gradient(moved, finite=False)
                jacobian = callbacks.jacobian(moved, finite=False)
                matrix = kkt_matrix(self._hessian_at(moved, weights, finite=False), jacobian)
            return matrix if np.isfinite(matrix.data).all() else None

        noise = None
        if isinstance(self._hessian_at, DifferencedHessian):
            noise = self._hessian_at.noise(point.x, multipliers)
        residual, offset = point.residual(active), point.offset(active)
        return existence.Surroundings(residual, matrix_at, offset, noise)

    def _factorised(self, active: Bools) -> KktInverse:
        """A slack inequality counts for nothing, not even the trace of its multiplier."""
        if self._latest is not None and np.array_equal(active, self._latest[0]):
            return self._latest[1]
        point, n = self.point, len(self.point.x)
        multipliers = point.multipliers * active[n:]
        if np.any(multipliers != point.multipliers):
            self._callbacks.visit(point.x)
            point = replace(point, hessian=self._hessian_at(point.x, multipliers))
        inverse = invert(point.matrix, n, point.kept(active)).without_near_redundancy()
        self._latest = active, inverse
        return inverse


def _limits(lower: Any, upper: Any, keywords: tuple[str, str], size: int) -> Floats:
    limits = np.empty((2, size))
    for side, (given, keyword) in enumerate(zip((lower, upper), keywords, strict=True)):
        infinity = np.inf if side else -np.inf
        if given is None or np.isscalar(given):
            given = [given] * size
        if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
            given = [infinity if limit is None else limit for limit in given]
        values = as_vector(given, keyword, size, finite=False)
        limits[side] = np.where(np.sign(infinity) * values >= _IPOPT_INFINITY, infinity, values)
    low, high = limits
    for k in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise InputError(f"{' and '.join(keywords)} cross at entry {k}: {low[k]:g}, {high[k]:g}")
    return limits


def _moderated(given: Floats, point_with: Callable[[Floats], KktPoint]) -> Floats:
    """The given multipliers, or new ones if they are excessive and the equalities dependent.

    IPOPT often returns 1e12 and -1e12 for a constraint stated twice. The Lagrangian's gradient and
    Hessian are then mostly rounding error, though the solution itself is sound.

    A Hessian sets the units: first the objective's alone, then the Lagrangian's with the
    multipliers just found, since a variable's curvature may all come from a constraint.
    """
    found = np.zeros(len(given))
    for _ in range(2):
        found = _least_squares(replace(point_with(found), multipliers=given))
        if found is given:
            break
    return found


def _least_squares(point: KktPoint) -> Floats:
    n, given = len(point.x), point.multipliers
    free, equality, unit = ~point.fixed[:n], point.fixed[n:], point.unit[:n]

    def force(multipliers: Floats) -> float:
        terms = abs(multipliers * equality) @ abs(point.jacobian)
        return float((terms * unit)[free].max(initial=0.0))

    if force(given) <= _EXCESSIVE * (abs(point.gradient) * unit)[free].max(initial=0.0):
        return given

    # A slope counts for little where a bound can take it up.
    room = np.clip(point.slack[:n], _LEAST_ROOM * unit, unit)
    matrix = kkt_matrix(sparse.diags_array(room**-2, format="csr"), point.jacobian)
    active = point.at_limit[n:]
    inverse = invert(matrix, n, np.concatenate([free, active])).without_near_redundancy()
    if inverse.rank == active.sum():
        return given
    found = -inverse.solve(point.gradient)[n:]
    return found if force(given) > 10 * force(found) else given
