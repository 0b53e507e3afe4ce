"""Which limits are active at a solver's answer, and whether that answer is a solution.

Variables and constraints are treated alike, as the rows of K. Each has a value, limits, and a
`push`: the rate at which the cost would fall if the value could go lower. Distances are measured in
the problem's own uncertainty, never in its units, so 1e-10 ± 1e-12 is far from a bound at zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.errors import CovarianceError
from kktcov.kkt.arguments import Names
from kktcov.kkt.inverse import KktInverse, invert, kkt_matrix
from kktcov.kkt.scaling import capped_by_size, equilibrate, lone_moves
from kktcov.words import in_words

# A solver may leave this distance, in standard deviations.
_NEGLIGIBLE = 0.01
# A violation of this many standard deviations is too much. IPOPT is laxer with these than slopes.
_INFEASIBLE = 0.1
_IDLE_LEVERAGE = 0.1
# IPOPT moves each limit outwards by 1e-8, relative to the limit where that is above one.
_RELAXATION = 2e-8
_ADVICE = "Check the solver's status, and solve again or with a tighter tolerance."
_LEAST_SLACK = 1e-14
_TOUCHING_STIFFNESS = 1e4


@dataclass(frozen=True)
class KktPoint:
    """A solver's answer, the derivatives there, and the limits of variables then constraints.

    `prices`, `std` and `leverage` need a factorisation, so they are filled in later.
    """

    x: Floats
    multipliers: Floats
    gradient: Floats
    constraints: Floats
    jacobian: sparse.csr_array
    hessian: sparse.csr_array
    lower: Floats
    upper: Floats
    prices: Floats | None = None
    std: Floats | None = None
    leverage: Floats | None = None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return kkt_matrix(self.hessian, self.jacobian)

    @cached_property
    def unit(self) -> Floats:
        """Roughly how far each value can move alone before the cost notices."""
        n, scale = len(self.x), equilibrate(self.matrix)
        guess = np.concatenate([scale[:n], 1 / scale[n:]])
        if self.prices is None:  # then one weak prior can make all around it look loose
            return guess
        return np.minimum(guess, lone_moves(self.hessian, self.jacobian, self.prices))

    @cached_property
    def capped_unit(self) -> Floats:
        """The variables' `unit`, for weighing slopes."""
        unit = self.unit[: len(self.x)]
        return unit if self.std is None else capped_by_size(unit, self.x, self.std)

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([self.x, self.constraints])

    @cached_property
    def push(self) -> Floats:
        return np.concatenate([self.gradient + self.multipliers @ self.jacobian, -self.multipliers])

    @cached_property
    def fixed(self) -> Bools:
        return self.lower == self.upper

    @cached_property
    def inwards(self) -> Floats:
        """1 where the lower limit is the nearer, -1 where the upper is."""
        return np.where(self.values - self.lower <= self.upper - self.values, 1.0, -1.0)

    @cached_property
    def slack(self) -> Floats:
        """The distance to the nearer limit; negative beyond it."""
        return np.minimum(self.values - self.lower, self.upper - self.values)

    @cached_property
    def press(self) -> Floats:
        """The push against the nearer limit."""
        return self.inwards * self.push

    @cached_property
    def touching(self) -> Bools:
        return self.slack <= 4 * np.finfo(float).eps * abs(self.values)

    @cached_property
    def at_limit(self) -> Bools:
        """The limits that press harder than they are far: a barrier leaves slack × push tiny."""
        alone = abs(self.matrix).sum(axis=1) == 0
        near = alone | (self.slack / self.unit < self.press * self.unit)
        with np.errstate(invalid="ignore"):
            pressed = near & (self.press > 0) & (self.slack * self.press < _NEGLIGIBLE)
        return self.fixed | self.touching | pressed

    @cached_property
    def idle(self) -> Bools:
        """The limits that hold nothing back, even all together."""
        idle = np.zeros(len(self.values), bool)
        if self.leverage is not None:
            order = np.argsort(self.leverage)
            idle[order] = np.cumsum(self.leverage[order]) < _IDLE_LEVERAGE
        return idle & ~self.fixed & (self.slack > -_NEGLIGIBLE * self.unit)

    @property
    def binding(self) -> Bools:
        """A first guess at the active set."""
        return self.at_limit & ~self.idle

    def kept(self, active: Bools) -> Bools:
        """The rows of K that count: free variables and active constraints."""
        return active ^ (np.arange(len(active)) < len(self.x))

    def offset(self, active: Bools) -> Floats:
        """The step that puts held variables on their bounds, and slack rows' multipliers at 0."""
        n = len(self.x)
        return np.concatenate([-self._gap(active)[:n], np.where(active, 0.0, self.push)[n:]])

    def residual(self, active: Bools) -> Floats:
        """The residual of the KKT equations with the active rows exactly at their limits."""
        n = len(self.x)
        here = np.concatenate([self.push[:n], self._gap(active)[n:]])
        return here + self.matrix @ self.offset(active)

    def _gap(self, active: Bools) -> Floats:
        return self.inwards * np.where(active, self.slack, 0.0)


def revised_active_set(point: KktPoint, active: Bools, inverse: KktInverse) -> Bools:
    """Hold what a Newton step takes over halfway to its limit; free what pulls away as far."""
    n, residual = len(point.x), point.residual(active)
    step = -inverse.solve(residual)
    after = residual + point.matrix @ step
    push = np.concatenate([after[:n], point.push[n:] - step[n:]])
    move = np.concatenate([step[:n], after[n:]])
    arrives = ~active & ~point.idle & (-point.inwards * move > point.slack / 2)
    pulls = point.inwards * (push + point.push) < 0
    return (active | arrives) & ~(active & ~point.fixed & pulls & (point.slack > 0))


def check_first_order(point: KktPoint, names: Names) -> None:
    """Refuse a point that is infeasible, or where the Lagrangian has a slope."""
    _check_feasible(point, names)
    n, active = len(point.x), point.at_limit
    unit = np.append(point.capped_unit, point.unit[n:])
    outwards = active & (point.press >= 0)
    slope = np.where(point.fixed | outwards, 0.0, abs(point.push) * unit)
    terms = abs(point.gradient) + abs(point.multipliers) @ abs(point.jacobian)

    flipped = abs(point.gradient - point.multipliers @ point.jacobian) * unit[:n]
    inside = ~active[:n] & ~(point.slack < _NEGLIGIBLE * unit)[:n]
    size = slope[:n][inside].max(initial=0.0)
    if size > 1e-6 and flipped[inside].max() < 1e-3 * size:
        raise CovarianceError(
            "the multipliers have the wrong sign: the point is stationary for f - λ·g, but IPOPT's "
            "Lagrangian is f + λ·g. Pass their negatives. If the solver maximised f, state the "
            "problem as the minimisation of -f."
        )
    sloped = np.flatnonzero((slope[:n] > _NEGLIGIBLE) & (abs(point.push[:n]) > 1e-3 * terms))
    if sloped.size:
        guilty = names.of(sloped[np.argsort(-slope[sloped])])
        worst = sloped[np.argmax(slope[sloped])]
        raise CovarianceError(
            f"the point is not stationary: the Lagrangian has a slope in {in_words(guilty)} "
            f"({point.push[worst]:.3g} in {guilty[0]}). {_ADVICE} Pass the multipliers of the same "
            "solve, and the bounds (lb, ub) if it had any.",
            guilty,
        )
    if np.any(slope[n:] > _NEGLIGIBLE):
        row = int(np.argmax(slope[n:]))
        fault = (
            "has the wrong sign for the limit that the constraint is at"
            if active[n + row]
            else "should be zero, as the constraint is not at a limit"
        )
        raise CovarianceError(
            f"the point is not stationary: the multiplier of constraint {row} "
            f"({point.multipliers[row]:.3g}) {fault}. {_ADVICE} Pass the cl and cu of that solve."
        )


def _check_feasible(point: KktPoint, names: Names) -> None:
    n = len(point.x)
    rounding = 1e-13 * np.concatenate([abs(point.x), abs(point.jacobian) @ abs(point.x)])
    relaxed = np.where(point.fixed, 0.0, _RELAXATION * np.maximum(1.0, abs(point.values)))
    excess = (-point.slack - rounding - relaxed) / point.unit
    row = int(np.argmax(excess))
    if excess[row] > _INFEASIBLE:
        guilty = names.of([row] if row < n else [])
        what = guilty[0] if guilty else f"constraint {row - n}"
        raise CovarianceError(
            f"the point is not feasible, so not a stationary point: {what} is "
            f"{point.values[row]:.8g}, outside [{point.lower[row]:.8g}, {point.upper[row]:.8g}]. "
            f"{_ADVICE} Pass the limits of that solve.",
            guilty,
        )


def check_newton_step(point: KktPoint, inverse: KktInverse, names: Names) -> None:
    """Refuse a slope that is small for each variable alone but adds up along the constraints."""
    n = len(point.x)
    step = inverse.solve(point.push[:n])[:n]
    distance = abs(step) / np.where(inverse.std > 0, inverse.std, np.inf)
    far = np.flatnonzero(distance > max(_NEGLIGIBLE, distance.max() / 2))
    if far.size:
        guilty = names.of(far[np.argsort(-distance[far])])
        raise CovarianceError(
            f"the point is not stationary: a Newton step moves {in_words(guilty)} by up to "
            f"{distance.max():.2g} standard deviations. {_ADVICE}",
            guilty,
        )


def leverage(point: KktPoint) -> Floats:
    """Return the share of each value's precision that comes from pressing against its limit.

    A limit acts as a spring of stiffness push / slack. The share is near one if the limit binds,
    and is split between limits that act as one. A concentration that has decayed to 1e-20 lies at
    its bound of zero with a multiplier, yet has no share: the model alone keeps it there.
    """
    n, unit = len(point.x), point.unit
    springs: Floats = np.maximum(
        point.press / np.maximum(abs(point.slack), _LEAST_SLACK * unit),
        point.touching * _TOUCHING_STIFFNESS / unit**2,
    )
    springs[point.fixed] = 0.0
    if not springs.any():
        return springs

    # The value of each inequality that presses becomes a variable, to carry its spring.
    rows = np.flatnonzero(springs[n:])
    owners = np.concatenate([np.arange(n), n + rows])
    hessian = sparse.block_diag([point.hessian, sparse.csr_array((len(rows),) * 2)], format="csr")
    values = sparse.eye_array(len(springs) - n, format="csc")[:, rows]
    matrix = kkt_matrix(
        hessian + sparse.diags_array(springs[owners], format="csr"),
        sparse.hstack([point.jacobian, -values], format="csr"),
    )
    kept = np.concatenate([~point.fixed[owners], (point.fixed | (springs > 0))[n:]])
    springs[owners] *= invert(matrix, len(owners), kept).without_near_redundancy().std ** 2
    return springs
