"""The posterior of any function that gives a cost and its gradient in the estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Arrow, write_diagonal
from kktcov.engines.collocation.posterior.coordinates import change_variables, place_estimates
from kktcov.engines.posterior.bounds import off_bounds
from kktcov.engines.posterior.metric import Metric, first_metric
from kktcov.engines.posterior.reference import (
    Box,
    Phase,
    Reference,
    nothing_to_sample,
    within_support,
)
from kktcov.engines.posterior.trajectory import DIVERGENT, kick, kick_and_drift
from kktcov.engines.problem import Problem

# The negative log posterior, which is infinite where the model has no value, and its gradient.
Cost = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True)
class FunctionReference(Reference):
    """z is the estimates. A subclass may add a path to report, and a mesh to check."""

    cost: Cost

    def density(self) -> "FunctionDensity":
        return FunctionDensity(self)


def function_reference(
    problem: Problem, optimum: Floats, cost: Cost, hessian_at: Callable[[Floats], Arrow]
) -> FunctionReference:
    """`problem` gives the estimates' table and bounds, and `hessian_at` a guess of the curvature.

    A poor guess makes the chains slower, and leaves the posterior as it is.
    """
    problem = problem.with_bounds(*within_support(problem))
    if (problem.lower >= problem.upper).all():
        raise nothing_to_sample()
    hessian, curvatures = hessian_at(optimum), np.empty(len(optimum))
    write_diagonal(hessian, curvatures)
    steepness = abs(cost(optimum)[1]) + np.sqrt(abs(curvatures))
    centre = off_bounds(problem, optimum, steepness, lambda z: cost(z)[0])
    hessian = hessian if centre is optimum else hessian_at(centre)
    box = Box.around(problem, centre)
    metric = first_metric([hessian], box.free, box.stretch, box.bounded)
    return FunctionReference(problem, centre, box, metric, cost)


class FunctionDensity:
    def __init__(self, reference: FunctionReference) -> None:
        self._reference, self.z = reference, reference.centre.copy()

    def potential(self, position: Floats, gradient: Floats) -> float:
        box = self._reference.box
        place_estimates(box, self._reference.centre, position, self.z)
        if not np.isfinite(self.z).all():
            return math.inf
        with np.errstate(all="ignore"):
            value, slopes = self._reference.cost(self.z)
        gradient.fill(0.0)
        value += change_variables(box, position, self.z, slopes, gradient)
        return value if math.isfinite(value) else math.inf

    def leapfrog(
        self, metric: Metric, angle: float, steps: int, value: float, phase: Phase
    ) -> tuple[float, float, int]:
        size = len(phase.position)
        start, gained = value + kick(metric, size, 0.0, phase), 0.0
        for taken in range(1, steps + 1):
            kick_and_drift(metric, size, angle, phase)
            value = self.potential(phase.position, phase.gradient)
            if not (gained := value + kick(metric, size, angle, phase) - start) < DIVERGENT:
                return value, math.inf, taken
        return value, gained, steps
