"""A trust-region method with bounds, for a cost in the estimates alone.

It sets out with the expected Hessian. Near the optimum, or where that predicts poorly, it takes
whichever of that and the exact one predicted the last step better (Dennis, Gay and Welsch's rule).
A step that the curve of a valley spoils gets second-order corrections before the region shrinks.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, diagonal_of, step_in_region
from kktcov.arrow.matrix import damped_step, multiply
from kktcov.engines.shooting.objective import CondensedObjective, Quadratic
from kktcov.engines.work import Iterate, Work
from kktcov.errors import ConvergenceError

MAX_ITERATIONS = 1000

# A step must achieve these shares of its predicted gain to be taken, to keep the region's size, and
# to enlarge it, as in Nocedal and Wright.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1e3  # A radius counts in each estimate's magnitude.
# These are gains in log-likelihood. Over _FAR, a rough simulation will do. Under _SMOOTH, a change
# of mesh would drown the gain, and under _NOISE, rounding does. Under _NEAR, the exact Hessian is
# worth its price.
_FAR, _SMOOTH, _NEAR, _NOISE = 10.0, 1.0, 0.05, 1e-9
_TRUSTED = 1e-6  # A Newton step that predicts less than this is taken, unless it loses as much.
# Rough simulations begin after the steps in which an easy fit converges. They serve until a step is
# under so many standard deviations, or until they have had this share of the iterations.
_QUICK_STEPS, _ROUGH_TOLERANCE, _ROUGH_SHARE = 5, 0.01, 0.2
# Along a flat valley the steps never end. It is left once so many gain so little together, and no
# single estimate promises more than _STATIONARY.
_STALLS, _STATIONARY = ((4, 1e-6), (10, 1e-4), (40, 3e-3)), 2e-3
# Large residuals add curvature that the expected Hessian lacks. The exact one costs three times as
# much, so it waits for so many steps, in which most residuals shrink.
_SCORING_STEPS = 10
# A step gets so many corrections, and a solve passes so many corners.
_CORRECTIONS, _CORNERS = 6, 12


class Minimum(NamedTuple):
    """Where the iteration ended. The `quadratic` is that of `centre`, one tiny step before `point`.

    On a `corner`, the gradient is the one between its two sides that is nearest to zero.
    """

    point: Floats
    held: Bools
    cost: float
    quadratic: Quadratic
    iterations: int
    corner: bool
    centre: Floats
    converged: bool


def minimise(
    objective: CondensedObjective, tolerance: float, max_iterations: int, work: Work
) -> Minimum:
    """Stop at a step under `tolerance` standard deviations, or when a valley gains no more."""
    search = _TrustRegion(objective, work)
    if not (converged := search.run(tolerance, min(_QUICK_STEPS, max_iterations))):
        search.approach(int(_ROUGH_SHARE * max_iterations))
    if not (converged := converged or search.run(tolerance, max_iterations)):
        search.finish(take_step=False)
    held = (search.point <= search.lower) | (search.point >= search.upper)
    ending = (search.iterations, search.at_corner, search.centre, converged)
    return Minimum(search.point, held, search.cost, search.model, *ending)


class _TrustRegion:
    def __init__(self, objective: CondensedObjective, work: Work) -> None:
        self.objective, self.work = objective, work
        self.lower, self.upper = objective.coordinates.bounds
        self.point = self.centre = objective.coordinates.origin
        self.cost = objective.cost(self.point, smooth=False)
        if self.cost == np.inf:
            raise ConvergenceError("the model is undefined at the start")
        self.model = objective.accept(exact=False)
        self.radius, self.corners, self.iterations = _FIRST_RADIUS, 0, 0
        self.prefers_exact = self.at_corner = False
        self.history = [self.cost]
        self.step, self.held = np.empty(len(self.point)), np.empty(len(self.point), dtype=bool)

    def approach(self, max_iterations: int) -> None:
        """From far away, find a rough simulation's optimum first, and move there if it gains."""
        if not self.objective.adapts or self._gain(self._step()[0], self.step) < _FAR:
            return
        start, cost = self.point, self.cost
        self.objective.set_rough(True)
        with contextlib.suppress(ConvergenceError):
            self.run(_ROUGH_TOLERANCE, max_iterations)
        self.objective.set_rough(False)
        point, reached = self.point, self.objective.cost(self.point, smooth=False)
        if reached > cost:
            point, reached = start, self.objective.cost(start, smooth=False)
        self.history, self.radius, self.corners = [], max(self.radius, _FIRST_RADIUS), 0
        self._move(point, reached, exact=False)

    def run(self, tolerance: float, max_iterations: int) -> bool:
        """Return whether the optimum is reached before the iterations, in all, run out."""
        while self.iterations < max_iterations:
            self.iterations += 1
            self.work.count_iteration(Iterate(self.iterations, self.objective.log_likelihood))
            if self.iterate(tolerance):
                return True
        return False

    def iterate(self, tolerance: float) -> bool:
        """Take one step, and return whether the optimum is reached."""
        if (step := self.objective.sigma_step()) is not None:
            trial, cost = self._try(step, np.inf)
            if cost < self.cost:
                self._move(trial, cost, exact=False)
                return False
        while True:
            matrix, squared, damping = self._step()
            predicted = self._gain(matrix, self.step)
            if squared < tolerance**2 or self._has_stalled():
                return self.finish(squared < tolerance**2)
            trial, cost = self._try(self.step, predicted)
            if predicted < _TRUSTED and damping == 0 and cost < self.cost + _TRUSTED:
                self._move(trial, cost, exact=True)
                return False
            length = float(np.max(abs(self.step) / self.model.magnitudes))
            switched = self._choose_model(self.cost - cost)
            if predicted > _NOISE:
                trial, cost = self._corrected(matrix, damping, predicted, trial, cost)
            gain = self.cost - cost
            if gain > _GOOD * predicted:
                self.radius = min(max(self.radius, 2.5 * length), _LARGEST_RADIUS)
            elif gain < _FAIR * predicted:
                self.radius = min(self.radius, length) / (1.5 if switched else 3 if gain > 0 else 4)
            if gain > max(_ACCEPTABLE * predicted, 0):
                missed = abs(gain - predicted) > _FAIR * predicted
                exact = gain < _NEAR or (missed and len(self.history) > _SCORING_STEPS)
                self._move(trial, cost, exact)
                return False
            if not predicted > _NOISE:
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

    def _try(self, step: Floats, predicted: float) -> tuple[Floats, float]:
        trial = self._along(step)
        return trial, self.objective.cost(trial, smooth=predicted < _SMOOTH)

    def _choose_model(self, gain: float) -> bool:
        """Prefer the Hessian that predicted this gain better, and tell if that is a change."""
        model, before = self.model, self.prefers_exact
        if model.hessian is not None and np.isfinite(gain):
            exact, expected = (self._gain(m, self.step) for m in (model.hessian, model.information))
            self.prefers_exact = abs(exact - gain) < abs(expected - gain)
        return before != self.prefers_exact

    def _corrected(
        self, matrix: Arrow, damping: float, predicted: float, trial: Floats, cost: float
    ) -> tuple[Floats, float]:
        """Correct a trial that falls short, and leave the objective at the point returned.

        A simulation is spent only on a correction that promises half of the shortfall, and another
        follows only if that was achieved.
        """
        best = self.step
        for _ in range(_CORRECTIONS):
            shortfall = predicted - (self.cost - cost)
            if not (1 - _GOOD) * predicted < shortfall < np.inf:
                break
            bend, step = self.objective.bend(best), np.empty_like(best)
            gradient, held = self.model.gradient + bend, self.held.copy()
            length = damped_step(matrix, gradient, *self._room(), damping, step, held)
            promised = self._gain(matrix, step) - self._gain(matrix, best) - bend @ (step - best)
            if not (length < 2 and promised > shortfall / 2):
                break
            corrected, lower = self._try(step, predicted)
            if lower >= cost:
                return self._try(best, predicted) if cost < self.cost else (corrected, lower)
            trial, best, achieved, cost = corrected, step, cost - lower, lower
            if achieved < shortfall / 2:
                break
        return trial, cost

    def _move(self, trial: Floats, cost: float, exact: bool) -> None:
        self.point, self.cost, self.at_corner = trial, cost, False
        exact = exact or self.prefers_exact
        had_hessian, self.model = self.model.hessian is not None, self.objective.accept(exact)
        self.prefers_exact = exact and (self.prefers_exact or not had_hessian)
        self.history.append(cost)

    def _has_stalled(self) -> bool:
        history = self.history
        slow = any(len(history) > n and history[-1 - n] - history[-1] < gain for n, gain in _STALLS)
        return slow and self._is_stationary()

    def _is_stationary(self) -> bool:
        """Tell whether no estimate can gain noticeably by moving alone."""
        gradient, curvature = self.model.gradient, diagonal_of(self.model.information)
        below, above, _ = self._room()
        room = np.minimum(np.where(gradient > 0, -below, above), self.model.magnitudes)
        moves = np.minimum(abs(gradient) / (curvature + 1e-300), room)
        return bool(np.all(moves * abs(gradient) < 2 * _STATIONARY))

    def finish(self, take_step: bool) -> bool:
        """Get the exact Hessian, which the covariance needs, and perhaps take the last step."""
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
            return self.finish(take_step=False)
        self.corners += 1
        if self.corners > _CORNERS or cost == np.inf:
            raise ConvergenceError("the cost has a jump or an edge that no step gets past")
        near, beyond = self.model.gradient, self.objective.accept(exact=False).gradient
        self.cost = self._try(0 * self.step, 0.0)[1]
        self.model, self.radius = self.objective.accept(exact=True), _FIRST_RADIUS
        # Take the mixture of the two gradients that is shortest in the information's metric.
        below, above, radii = self._room()
        pinned = (below >= 0) | (above <= 0)
        free = np.where(pinned, 0.0, np.inf)
        damped_step(
            self.model.information, beyond - near, -free, free, radii, 1e-3, self.step, self.held
        )
        share = np.clip(near @ self.step / (1e-300 - (beyond - near) @ self.step), 0, 1)
        self.model = self.model._replace(gradient=near + share * (beyond - near))
        self.at_corner, self.prefers_exact = True, False
        return False
