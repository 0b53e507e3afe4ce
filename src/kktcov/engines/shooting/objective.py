"""A condensed problem, as the trust region sees it."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Arrow, diagonal_of
from kktcov.engines.costs import Costs, sample_costs
from kktcov.engines.shooting.coordinates import Coordinates
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError

# A variance that is off by more than this in its logarithm is set at once from the residuals.
_MISMATCH = 1.5
_EXACT_SWEEPS = 3  # The Hessian costs as much as so many sweeps of the sensitivities.
_ROUGHNESS = 50  # A tolerance that is so many times looser takes about 40% of the steps.


class Quadratic(NamedTuple):
    """The cost around a point. The trust region measures each estimate in its `magnitudes`."""

    gradient: Floats
    information: Arrow
    hessian: Arrow | None
    magnitudes: Floats


class CondensedObjective:
    """`visited` has the estimates of each accepted point, and `problem` the last one's mesh."""

    def __init__(self, problem: Condensed, coordinates: Coordinates, work: Work) -> None:
        self.problem, self.coordinates, self._work = problem, coordinates, work
        self.adapts, self._free, self._tolerance = problem.adapts, problem, problem.mesh.tolerance
        self.visited: list[Floats] = []

    def set_rough(self, rough: bool) -> None:
        """Choose the tolerance of the simulations that adapt their mesh from now on."""
        tolerance = self._tolerance * (_ROUGHNESS if rough else 1)
        self._free = self.problem.adaptive(self.visited[-1], tolerance)

    def cost(self, point: Floats, smooth: bool) -> float:
        """Return inf where it is undefined. A `smooth` cost keeps the accepted point's mesh."""
        problem = self._free if self.adapts and not smooth else self.problem
        z = self.coordinates.estimates(point)
        self._trial = problem, point, z
        cost = problem.evaluate(z)[0]
        self._work.spend(problem.operations(z))
        return cost

    def accept(self, exact: bool) -> Quadratic:
        """Move to the point last given to `cost`. The Hessian is computed only if `exact`."""
        (problem, point, z), coordinates = self._trial, self.coordinates
        self._expansion = expansion = problem.expand(z, exact)
        self._work.spend(problem.operations(z, expansion.slopes.shape[2]) * _EXACT_SWEEPS**exact)
        self._sigma, self._slopes = problem.expected(z)[1], coordinates.slopes(point)
        self.problem, self._free = problem.frozen(z), problem.adaptive(z)
        self.visited.append(z)

        priors, hessian = expansion.priors, None
        with np.errstate(all="ignore"):
            gradient = (problem.gathered(expansion.gradients) + priors.gradient) * self._slopes
            information = coordinates.arrow(
                problem, point, expansion.information, priors.information
            )
            if expansion.hessians is not None:
                hessian = coordinates.arrow(problem, point, expansion.hessians, priors.hessian)
                hessian.diagonal[:] += gradient * coordinates.logs
        gradient[problem.lower == problem.upper] = 0.0
        if not np.isfinite(gradient).all():
            raise ConvergenceError("the model's derivatives are not finite")
        magnitudes = coordinates.magnitudes(point, information)
        self._quadratic = Quadratic(gradient, information, hessian, magnitudes)
        return self._quadratic

    def log_likelihood(self) -> float:
        """Return it for the accepted point."""
        return -float(self._expansion.costs.sum())

    def bend(self, step: Floats) -> Floats:
        """Return what the model's nonlinearity over the last trial step adds to the gradient."""
        (problem, _, z), before = self._trial, self._expansion
        owners, slopes = problem.samples.experiment, before.slopes[:, 0]
        moves = np.append(step * self._slopes, 0.0)[problem.estimates.columns]
        outputs, value = problem.equations.outputs, problem.expected(z)[0]
        after = sample_costs(outputs, problem.samples, value, self._sigma, 1, problem.rounding)
        with np.errstate(all="ignore"):
            root = np.sqrt(before.samples.information[:, 0, 0])
            forecast = root * np.einsum("sp,sp->s", slopes, moves[owners])
            weights = np.nan_to_num(root * (_scores(after) - _scores(before.samples) - forecast))
        return problem.gathered(problem.by_experiment(weights[:, None] * slopes)) * self._slopes

    def sigma_step(self) -> Floats | None:
        """Return a step that sets far-off sigmas by scoring. In a logarithm they would creep."""
        elasticities, quadratic = self.coordinates.elasticities, self._quadratic
        information = diagonal_of(quadratic.information)
        with np.errstate(all="ignore"):
            ratio = 1 - 2 * elasticities * quadratic.gradient / information
            change = np.log(np.maximum(ratio, 1e-12))
            far = (elasticities != 0) & (abs(change) > _MISMATCH) & (information > 0)
            step = np.where(far, change / (2 * elasticities), 0.0)
        return step if far.any() else None


def _scores(costs: Costs) -> Floats:
    """For normal noise these are the residuals, in sigmas."""
    return costs.gradient[:, 0] / np.sqrt(costs.information[:, 0, 0])
