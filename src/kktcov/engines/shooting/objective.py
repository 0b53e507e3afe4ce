"""A condensed problem, as the trust region sees it."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import write_diagonal
from kktcov.engines.costs import Costs, sample_costs
from kktcov.engines.shooting.coordinates import Coordinates
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.trust_region import Quadratic
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError

# A variance that is off by more than this in its logarithm is set at once from the residuals.
_MISMATCH = 1.5
_EXACT_SWEEPS = 3  # what the Hessian costs, in sweeps of the sensitivities


class CondensedObjective:
    """`problem` is on the mesh of the accepted point."""

    def __init__(self, problem: Condensed, coordinates: Coordinates, work: Work) -> None:
        self.problem, self.coordinates, self._work = problem, coordinates, work
        self._adapts, self._free = problem.adapts, problem

    def cost(self, point: Floats, smooth: bool) -> float:
        problem = self._free if self._adapts and not smooth else self.problem
        z = self.coordinates.estimates(point)
        self._trial = problem, point, z
        cost = problem.evaluate(z)[0]
        self._work.spend(problem.operations(z))
        return cost

    def accept(self, exact: bool) -> Quadratic:
        (problem, point, z), coordinates = self._trial, self.coordinates
        self._expansion = expansion = problem.expand(z, exact)
        self._work.spend(problem.operations(z, expansion.slopes.shape[2]) * _EXACT_SWEEPS**exact)
        self._sigma, self._slopes = problem.expected(z)[1], coordinates.slopes(point)
        self.problem, self._free = problem.frozen(z), problem.adaptive(z)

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

    def bend(self, step: Floats) -> Floats:
        """The gradient of the residuals' departure from their forecast, at the old sigmas."""
        (problem, _, z), before = self._trial, self._expansion
        owners, slopes = problem.samples.experiment, before.slopes[:, 0]
        moves = np.append(step * self._slopes, 0.0)[problem.estimates.columns]
        after = sample_costs(
            problem.equations.outputs,
            problem.samples,
            problem.expected(z)[0],
            self._sigma,
            1,
            problem.rounding,
        )
        with np.errstate(all="ignore"):
            root = np.sqrt(before.samples.information[:, 0, 0])
            forecast = root * np.einsum("sp,sp->s", slopes, moves[owners])
            weights = np.nan_to_num(root * (_scores(after) - _scores(before.samples) - forecast))
        return problem.gathered(problem.by_experiment(weights[:, None] * slopes)) * self._slopes

    def shortcut(self) -> Floats | None:
        """Scoring in a variance finds it in one step, where in its logarithm it creeps."""
        elasticities, quadratic = self.coordinates.elasticities, self._quadratic
        information = np.empty(len(elasticities))
        write_diagonal(quadratic.information, information)
        with np.errstate(all="ignore"):
            change = np.log(
                np.maximum(1 - 2 * elasticities * quadratic.gradient / information, 1e-12)
            )
            far = (elasticities != 0) & (abs(change) > _MISMATCH) & (information > 0)
            step = np.where(far, change / (2 * elasticities), 0.0)
        return step if far.any() else None


def _scores(costs: Costs) -> Floats:
    """For normal noise these are the residuals, in sigmas."""
    return costs.gradient[:, 0] / np.sqrt(costs.information[:, 0, 0])
