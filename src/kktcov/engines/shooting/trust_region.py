"""A trust-region method with bounds, for a cost in the estimates alone.

It sets out with the expected Hessian. Near the optimum, or where that creeps, it takes whichever of
that and the exact one foresaw the last step better (Dennis, Gay and Welsch's rule). A step that the
curve of a valley spoils gets a second-order correction before the region shrinks.
"""

from typing import NamedTuple, Protocol

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, step_in_region, write_diagonal
from kktcov.arrow.matrix import damped_step, multiply
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError

MAX_ITERATIONS = 1000

# Shares of the foreseen gain, as in Nocedal and Wright: to take a step, to keep the region's size,
# and to enlarge it.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1e3  # in each estimate's magnitude
# The rest are gains in log-likelihood. Under _NEAR the exact Hessian is worth its price; under
# _SMOOTH a change of mesh would drown the gain; and under _NOISE, rounding does.
_NEAR, _SMOOTH, _NOISE = 0.05, 1.0, 1e-9
_TRUSTED = 1e-6  # Newton's own step is taken on trust, unless it loses as much.
# Along a flat valley the steps never end. It is left once so many gain so little together.
_STALLS = ((4, 1e-6), (10, 1e-4), (40, 3e-3))
_STATIONARY = 2e-3  # what moving any one estimate may still promise then
# Large residuals add curvature that the expected Hessian lacks, which keeps its region small. The
# exact one costs three times as much, so it is tried there only once in so many steps.
_RETRIAL = 10
_CORNERS = 12  # that one solve may run into


class Quadratic(NamedTuple):
    """`magnitudes` are the sizes that the trust region measures the estimates in."""

    gradient: Floats
    information: Arrow
    hessian: Arrow | None
    magnitudes: Floats


class Objective(Protocol):
    def cost(self, point: Floats, smooth: bool) -> float:
        """Inf where it is undefined. If `smooth`, it must compare closely with the accepted one."""

    def accept(self, exact: bool) -> Quadratic:
        """Move to the point last given to `cost`. The Hessian is needed if `exact`."""

    def bend(self, step: Floats) -> Floats | None:
        """What the model's nonlinearity over the last trial step adds to the gradient, if known."""

    def shortcut(self) -> Floats | None:
        """A step from the accepted point that is worth a try, however long."""


class Minimum(NamedTuple):
    """With a `corner`, the gradient is the one between its two sides that is nearest to zero.

    The `quadratic` is that of `centre`, one negligible step before `point`.
    """

    point: Floats
    held: Bools
    cost: float
    quadratic: Quadratic
    iterations: int
    corner: bool
    centre: Floats


def minimise(
    objective: Objective,
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
    work: Work | None = None,
) -> Minimum:
    """Stops at a step under `tolerance` standard deviations, or when a valley gains no more."""
    search, work = _Search(objective, start, *bounds), work or Work()
    for iteration in range(1, max_iterations + 1):
        work.count_iteration()
        if search.iterate(tolerance):
            point = search.point
            held = (point <= bounds[0]) | (point >= bounds[1])
            return Minimum(
                point, held, search.cost, search.model, iteration, search.at_corner, search.centre
            )
    raise ConvergenceError(f"no optimum within {max_iterations} iterations")


class _Search:
    def __init__(self, objective: Objective, start: Floats, lower: Floats, upper: Floats) -> None:
        self.objective, self.lower, self.upper = objective, lower, upper
        self.point = self.centre = start.clip(lower, upper)
        self.cost = objective.cost(self.point, smooth=False)
        if self.cost == np.inf:
            raise ConvergenceError("the model is undefined at the start")
        self.model = objective.accept(exact=False)
        self.radius, self.corners = _FIRST_RADIUS, 0
        self.prefers_exact = self.at_corner = False
        self.history = [self.cost]
        self.step, self.held = np.empty(len(start)), np.empty(len(start), dtype=bool)

    def iterate(self, tolerance: float) -> bool:
        """Returns whether the optimum is reached."""
        if (leap := self.objective.shortcut()) is not None:
            trial, cost = self._try(leap, np.inf)
            if cost < self.cost:
                self._move(trial, cost, exact=False)
                return False
        while True:
            matrix, squared, damping = self._step()
            foreseen = self._gain(matrix, self.step)
            if squared < tolerance**2 or self._has_stalled():
                return self._finish(squared < tolerance**2)
            trial, cost = self._try(self.step, foreseen)
            if foreseen < _TRUSTED and damping == 0 and cost < self.cost + _TRUSTED:
                self._move(trial, cost, exact=True)
                return False
            length = float(np.max(abs(self.step) / self.model.magnitudes))
            switched = self._choose_model(self.cost - cost)
            if self.cost - cost < _GOOD * foreseen and foreseen > _NOISE:
                trial, cost = self._corrected(matrix, damping, foreseen, trial, cost)
            gain = self.cost - cost
            if gain > _GOOD * foreseen:
                self.radius = min(max(self.radius, 2.5 * length), _LARGEST_RADIUS)
            elif gain < _FAIR * foreseen:
                self.radius = min(self.radius, length) / (1.5 if switched else 3 if gain > 0 else 4)
            if gain > max(_ACCEPTABLE * foreseen, 0):
                self._move(trial, cost, exact=gain < _NEAR)
                return False
            if not foreseen > _NOISE:
                return self._at_standstill(cost)

    def _step(self) -> tuple[Arrow, float, float]:
        model = self.model
        matrix = model.hessian if self.prefers_exact and model.hessian else model.information
        squared, damping = step_in_region(
            matrix, model.gradient, *self._room(), self.step, self.held
        )
        if np.isnan(squared):
            raise ConvergenceError("the model's derivatives are not finite")
        return matrix, squared, damping

    def _room(self) -> tuple[Floats, Floats, Floats]:
        return self.lower - self.point, self.upper - self.point, self.radius * self.model.magnitudes

    def _gain(self, matrix: Arrow, step: Floats) -> float:
        product = np.empty(len(step))
        multiply(matrix, step, product)
        return -float(step @ (self.model.gradient + product / 2))

    def _along(self, step: Floats) -> Floats:
        below, above, _ = self._room()
        return np.where(
            step <= below, self.lower, np.where(step >= above, self.upper, self.point + step)
        )

    def _try(self, step: Floats, foreseen: float) -> tuple[Floats, float]:
        trial = self._along(step)
        return trial, self.objective.cost(trial, smooth=foreseen < _SMOOTH)

    def _choose_model(self, gain: float) -> bool:
        """Returns whether the choice has changed."""
        model, before = self.model, self.prefers_exact
        if model.hessian is not None and np.isfinite(gain):
            exact, expected = (self._gain(m, self.step) for m in (model.hessian, model.information))
            self.prefers_exact = abs(exact - gain) < abs(expected - gain)
        return before != self.prefers_exact

    def _corrected(
        self, matrix: Arrow, damping: float, foreseen: float, trial: Floats, cost: float
    ) -> tuple[Floats, float]:
        """The better of a trial and its correction. The objective is left at that one."""
        bend = self.objective.bend(self.step) if cost < np.inf else None
        if bend is None or not np.isfinite(bend).all():
            return trial, cost
        step, held = np.empty_like(self.step), np.empty_like(self.held)
        reached = damped_step(
            matrix, self.model.gradient + bend, *self._room(), damping, step, held
        )
        if not reached < 2:
            return trial, cost
        second, lower = self._try(step, foreseen)
        if lower < cost or cost >= self.cost:
            return second, lower
        return self._try(self.step, foreseen)

    def _move(self, trial: Floats, cost: float, exact: bool) -> None:
        self.point, self.cost, self.at_corner = trial, cost, False
        steps = len(self.history)
        creeping = steps > _RETRIAL and self.radius < _FIRST_RADIUS
        exact = exact or self.prefers_exact or (creeping and steps % _RETRIAL == 0)
        had_hessian, self.model = self.model.hessian is not None, self.objective.accept(exact)
        self.prefers_exact = exact and (self.prefers_exact or not had_hessian)
        self.history.append(cost)

    def _has_stalled(self) -> bool:
        history = self.history
        slow = any(len(history) > n and history[-1 - n] - history[-1] < gain for n, gain in _STALLS)
        return slow and self._is_stationary()

    def _is_stationary(self) -> bool:
        gradient, curvature = self.model.gradient, np.empty(len(self.point))
        write_diagonal(self.model.information, curvature)
        below, above, _ = self._room()
        room = np.minimum(np.where(gradient > 0, -below, above), self.model.magnitudes)
        moves = np.minimum(abs(gradient) / (curvature + 1e-300), room)
        return bool(np.all(moves * abs(gradient) < 2 * _STATIONARY))

    def _finish(self, take_step: bool) -> bool:
        self.centre = self.point
        if self.model.hessian is None:
            self.cost, gradient = self._try(0 * self.step, 0.0)[1], self.model.gradient
            self.model = self.objective.accept(exact=True)._replace(gradient=gradient)
        if take_step and not self.at_corner:
            trial, cost = self._try(self.step, 0.0)
            if cost < self.cost + _TRUSTED:
                self.point, self.cost = trial, cost
        return True

    def _at_standstill(self, cost: float) -> bool:
        """No step gains, however short: this is an optimum, or a corner whose edge may lead on."""
        if self._is_stationary():
            return self._finish(take_step=False)
        self.corners += 1
        if self.corners > _CORNERS or cost == np.inf:
            raise ConvergenceError("the cost has a jump or an edge that no step gets past")
        near, beyond = self.model.gradient, self.objective.accept(exact=False).gradient
        self.cost = self._try(0 * self.step, 0.0)[1]
        self.model, self.radius = self.objective.accept(exact=True), _FIRST_RADIUS
        # The mixture of the two gradients that is shortest in the information's metric.
        below, above, reach = self._room()
        pinned = (below >= 0) | (above <= 0)
        free = np.where(pinned, 0.0, np.inf)
        damped_step(
            self.model.information, beyond - near, -free, free, reach, 1e-3, self.step, self.held
        )
        share = np.clip(near @ self.step / (1e-300 - (beyond - near) @ self.step), 0, 1)
        self.model = self.model._replace(gradient=near + share * (beyond - near))
        self.at_corner, self.prefers_exact = True, False
        return False
