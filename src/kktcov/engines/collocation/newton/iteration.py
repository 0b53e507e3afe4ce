"""Newton's method with a line search.

Far from the optimum it takes the expected Hessian, which is never indefinite (Fisher scoring, or
Gauss-Newton); near it, the exact one. A trust region on the estimates keeps one that the data
hardly constrain from leaping out of reach.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.collocation.newton import packing, unrolled
from kktcov.engines.collocation.newton.merit import confine, reprice, write_radii
from kktcov.engines.collocation.newton.pivoted import pivoted_step
from kktcov.engines.collocation.newton.riccati import Riccati, Step
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.work import Iterate, Work
from kktcov.errors import ConvergenceError

MAX_ITERATIONS = 200

# Steps, in standard deviations: under which to try the exact Hessian, and under which rounding
# error is an excuse for coming no closer.
_NEAR, _CLOSE_ENOUGH = 10.0, 1e-3
_FIRST_RADIUS = 4.0  # in multiples of each estimate's magnitude
_SUFFICIENT_DECREASE, _HALVINGS, _CRAWLING = 1e-4, 25, 0.1
_NONE_HELD = np.zeros(0, dtype=bool)


class Converged(NamedTuple):
    """`riccati` is the exact Hessian's factorisation, where that is accurate and convex."""

    z: Floats
    multipliers: Floats
    held: Bools
    cost: float
    iterations: int
    riccati: Riccati | None


def minimise(
    problem: Collocated,
    start: Floats,
    multipliers: Floats | None = None,
    *,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
    specialised: bool = False,
    work: Work | None = None,
) -> Converged:
    """Stops once a step is under `tolerance` standard deviations, and takes that step too.

    `multipliers` say that the start is near the optimum.
    """
    work = work or Work()
    state = _NewtonState(problem, start, multipliers, specialised, work)
    near = multipliers is not None
    best, stalls = math.inf, 0
    for iteration in range(1, max_iterations + 1):
        work.count_iteration(Iterate(iteration, lambda: problem.log_likelihood(state.z)))
        step = state.step(fisher=False) if near else None
        # Where the exact Hessian is indefinite, damping it escapes a saddle, and the expected one
        # settles in a flat valley. They take turns.
        exact = step is not None and (step.decrement < math.inf or iteration % 2 == 1)
        step = step if exact else state.step(fisher=True)
        if step is None:
            raise ConvergenceError("the model's derivatives are not finite")
        slope, distance = state.assess(step)
        stalls = stalls + 1 if best / 2 < distance < _CLOSE_ENOUGH else 0
        best = min(best, distance)
        if near and (distance < tolerance or stalls >= 4):
            return state.finish(step, iteration, exact)
        length = state.advance(step, slope, trusted=distance < _CLOSE_ENOUGH and not step.damped)
        if length == 0 and not exact and distance >= _CLOSE_ENOUGH:
            raise ConvergenceError("the line search found no better point")
        near = distance < _CLOSE_ENOUGH or (length == 1 and (exact or step.decrement < _NEAR))
        near = near or (not exact and step.decrement < 1)
        del step  # It is as large as z, and the next is made before this name is bound again.
    raise ConvergenceError(f"no optimum within {max_iterations} iterations")


class _NewtonState:
    """The current point, and what carries over from one iteration to the next."""

    def __init__(
        self,
        problem: Collocated,
        start: Floats,
        multipliers: Floats | None,
        specialised: bool,
        work: Work,
    ) -> None:
        self.problem, self.n, self.work = problem, len(problem.names), work
        self.riccati = Riccati(problem, specialised)
        self.values = problem.shared(packing.functions, None).table
        self.weigher = problem.shared(unrolled.weigher).address if specialised else 0
        self.largest = np.empty(len(problem.equations.states))  # at the point last evaluated
        self.z = np.array(start, dtype=np.float64)
        confine(self.z, problem.lower, problem.upper, _NONE_HELD)
        self.weights = np.zeros(problem.n_constraints)
        self.multipliers = np.zeros(len(self.weights)) if multipliers is None else multipliers
        self.cost, self.penalty = self._evaluate(self.z)
        if not math.isfinite(self.cost + self.penalty):
            raise ConvergenceError("the model is undefined at the start")
        self.scales = self.largest.copy()
        guesses, states = problem.shared(_magnitudes)
        self.typical = np.concatenate((guesses, self.scales))[states]
        self.radius, self.magnitudes, self.radii = _FIRST_RADIUS, np.empty(self.n), np.empty(self.n)
        self.swept = False

    def step(self, fisher: bool) -> Step | None:
        radii = self.radii
        write_radii(self.z, self.typical, self.radius, self.magnitudes, radii)
        factorised = self.riccati.factorise(self.z, self.multipliers, fisher)
        self.swept = factorised and self.riccati.is_accurate(self.scales)
        if self.swept:
            return self.riccati.step(self.z, radii)
        if factorised or fisher or not self.riccati.fits:
            return pivoted_step(self.problem, self.z, self.multipliers, fisher, radii, self.work)
        return None

    def assess(self, step: Step) -> tuple[float, float]:
        """The merit's slope along the step, and how far the optimum is in standard deviations."""
        self.penalty, priced, violation = reprice(
            step.constraints, step.multipliers, self.scales, self.weights
        )
        slope = float(step.gradient @ step.change) - self.penalty
        if slope > -0.05 * self.penalty and self.penalty > 0:
            # Negative curvature across the constraints: they must weigh more for this to descend.
            boost = 2 * (1 + slope / self.penalty)
            self.weights *= boost
            slope, self.penalty = slope - (boost - 1) * self.penalty, boost * self.penalty
        if step.decrement < _CLOSE_ENOUGH < 1e3 * violation:
            # In a stiff model, rounding alone leaves large defects, which move the path little.
            moves = self.riccati.state_scales(step.change) / self.scales
            violation = min(violation, 1e3 * float(moves.max()))
        return slope, max(step.decrement, priced, violation)

    def advance(self, step: Step, slope: float, trusted: bool) -> float:
        """Move along the step for as far as the merit falls, and return that fraction of it."""
        merit, length = self.cost + self.penalty, 1.0
        # From a path that already obeys the model, a step's own defects can be simulated away.
        # Any other would lose its hold on the data, which is still better than to crawl.
        feasible = self.penalty < -0.2 * slope
        for _ in range(_HALVINGS):
            trial = self._along(step, length)
            cost, penalty = self._evaluate(trial)
            wanted = math.inf if trusted else merit + _SUFFICIENT_DECREASE * length * slope
            simulate = self.swept and (feasible or length < _CRAWLING)
            if simulate and not -math.inf < cost + penalty < wanted:
                trial = self.problem.propagate(trial)
                cost, penalty = self._evaluate(trial)
            if -math.inf < cost + penalty < wanted:
                break
            length /= 2
        else:
            return 0.0
        if length == 1:
            self.multipliers = step.multipliers
            self.radius *= 3 if step.damped else 1
        else:
            self.multipliers = self.multipliers + length * (step.multipliers - self.multipliers)
            if feasible and self.n:
                moved = length * float(np.max(np.abs(step.change[: self.n]) / self.magnitudes))
                self.radius = max(moved, self.radius / 10)
        self.z, self.cost = trial, cost
        self.scales = self.largest.copy()
        return length

    def finish(self, step: Step, iterations: int, exact: bool) -> Converged:
        z = self._along(step, 1.0)
        cost = self._evaluate(z)[0]
        if not cost <= self.cost + self.penalty + _CLOSE_ENOUGH:
            z, cost = self.z, self.cost  # A flat direction made the step long.
        usable = exact and self.swept and step.decrement < math.inf
        riccati = self.riccati if usable else None
        return Converged(z, step.multipliers, step.held, cost, iterations, riccati)

    def _along(self, step: Step, length: float) -> Floats:
        z = self.z + (step.change if length == 1 else length * step.change)
        confine(z, self.problem.lower, self.problem.upper, step.held if length == 1 else _NONE_HELD)
        return z

    def _evaluate(self, z: Floats) -> tuple[float, float]:
        return self.riccati.entries.evaluate(
            self.riccati.stages, self.values, self.weigher, z, self.weights, self.largest
        )


def _magnitudes(problem: Collocated) -> tuple[Floats, Ints]:
    """The guesses' sizes; and each estimate's place among those, and then among the states."""
    guesses = problem.guess_sizes
    states = np.arange(len(guesses))
    for segment in problem.segments:
        for state, index in segment.initial.items():
            states[index] = len(guesses) + problem.study.model.states.index(state)
    return guesses, states
