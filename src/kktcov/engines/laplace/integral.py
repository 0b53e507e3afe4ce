"""The marginal cost at given parameters.

The integral is over the random effects, the estimated initial states and the process noise, which
together determine the path. Their density is Gaussian as it stands, so there is no divergence term
and no Jacobian. On a linear model the result is exactly the Kalman filter's likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.costs import Costs, prior_costs
from kktcov.engines.laplace.chart import Chart
from kktcov.engines.laplace.mode import Mode
from kktcov.engines.problem import Problem
from kktcov.errors import ConvergenceError
from kktcov.study import refusal

# The mode is taken to follow a scale in a straight line while that changes by under this share.
_STRAIGHT = 0.3


class Laplace(ABC):
    """The problem's first `count` estimates are the parameters, and `columns` each experiment's.

    A `batch` fit is one of many, and may stop a little sooner.
    """

    def __init__(self, problem: Problem, batch: bool = False) -> None:
        if cause := refusal(problem.study, "marginal"):
            raise ConvergenceError(cause)
        problem, model, table = _kept_positive(problem), problem.study.model, problem.estimates
        self.problem, self.batch, self.count = problem, batch, problem.n_parameters
        self.first = len(model.parameters) - len(model.random)
        self.columns, self.own = table.columns[:, : self.first].copy(), table.own[: self.first]
        self.chart = Chart(problem)
        self.inner = table.columns[:, self.first :]
        deviations = [effect.deviation for effect in model.random.values()]
        self.in_sigma = problem.involving(problem.study.roles.sigmas)
        self.in_diffusion = problem.involving([*problem.equations.diffusion, *deviations])
        self.scales = (self.in_sigma | self.in_diffusion)[: self.count]
        # The scales that may shrink towards zero, but not pass it.
        free = (problem.lower >= 0) & (problem.lower < problem.upper)
        self.vanishing = self.scales & free[: self.count]
        # An initial state counts in the volume even while a bound or a profile holds it, or the
        # cost would jump there.
        self._integrated = self._of_inner(np.less(*table.bounds))
        self._priors = problem.shared(prior_costs)

    @abstractmethod
    def at(self, parameters: Floats, start: Floats | Mode) -> Mode:
        """Raises ConvergenceError where there is no proper mode."""

    @abstractmethod
    def near(self, mode: Mode, change: Floats) -> Mode:
        """Find the mode after a change in the parameters, along the tangent if that is small."""

    def starting_at(self, z: Floats) -> Mode:
        """The mode at z's parameters, once they are within their bounds."""
        bounds = self.problem.lower[: self.count], self.problem.upper[: self.count]
        return self.at(np.clip(z[: self.count], *bounds), z)

    def toward(self, mode: Mode, coordinates: Floats) -> Mode:
        """Find the mode at a point of the chart, setting out from this one."""
        return self.near(mode, self.chart.parameters(coordinates) - mode.parameters)

    def check(self, mode: Mode) -> None:  # noqa: B027
        """Raises ConvergenceError if the search must not go on from this mode."""

    def rises(self, mode: Mode, changes: Sequence[Floats]) -> list[Floats]:
        """Return how each tiny change raises each experiment's volume, and its marginal cost."""
        moved = (self.near(mode, change) for change in changes)
        pairs = ((other.volumes - mode.volumes, other.costs - mode.costs) for other in moved)
        return [np.cumsum(pair, axis=0) for pair in pairs]

    def total(self, local: Floats) -> Floats:
        """Sum for each parameter what the experiments have in its column."""
        return np.bincount(self.columns.ravel(), local.ravel(), self.count).astype(float)

    def _is_straight(self, mode: Mode, change: Floats) -> bool:
        return bool(np.all((abs(change) <= _STRAIGHT * abs(mode.parameters))[self.scales]))

    def _of_inner(self, values: np.ndarray) -> np.ndarray:
        """Each experiment's inner estimates' values or flags, with zero where it has none."""
        return np.append(values, False)[self.inner]

    def _outer(self, priors: Costs) -> Costs:
        return Costs(*(part[: self.count] for part in priors))


def _kept_positive(problem: Problem) -> Problem:
    """Put a bound at zero on each factor of a scale, as in `2*s` or `sqrt(q)`.

    A part whose sign is lost gets one too, as in `sqrt(a^2 + (b*y)^2)`.
    """
    positive = problem.shared(_factors) & (problem.lower < 0) & (problem.upper > 0)
    return problem.with_bounds(np.where(positive, 0.0, problem.lower), problem.upper)


def _factors(problem: Problem) -> Bools:
    model, roles = problem.study.model, problem.study.roles
    scales = [*model.diffusion.values(), *(output.sigma for output in model.outputs.values())]
    factors = [p for scale in scales for p in scale.free_symbols if scale.subs(p, 0).is_zero]
    factors += [p for p in roles.noise if all(scale.subs(p, -p) == scale for scale in scales)]
    deviations = [effect.deviation for effect in model.random.values()]
    spreads = [p for size in deviations for p in size.free_symbols if size.subs(p, 0).is_zero]
    chosen = problem.involving(roles.noise.intersection(factors)) | problem.involving(spreads)
    return chosen & (problem.estimates.guesses > 0)
