"""The kinds of covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines import JointSolution, Problem, Solution
from kktcov.errors import Caveat, CovarianceError
from kktcov.inference.errorbars.auto import auto
from kktcov.inference.errorbars.autoregression import NoiseGroups
from kktcov.inference.errorbars.gram import power
from kktcov.inference.errorbars.innovations import Influence
from kktcov.inference.errorbars.misfit import evenness_warnings
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.intervals.groups import grouping_of
from kktcov.words import in_words

# A corrected variance this far under the inverse Hessian's is no estimate, but a lack of data.
_COLLAPSED = 1e-9


class Corrected(Uncertainty):
    """The inverse Hessian, with `spread` for the covariance along its principal directions.

    For an ODE those are all there is. An SDE's path keeps its own variance, given the parameters.
    """

    def __init__(
        self, solution: Solution, directions: Floats, spread: Floats, allowance: float | None = None
    ) -> None:
        super().__init__(solution, allowance or 1.0)
        self.from_residuals, self._directions, self._spread = allowance is None, directions, spread
        self._whole = not solution.problem.equations.noisy
        plain, own = solution.estimate_covariance(), directions[: len(solution.held)]
        covariance = plain + own @ (spread - np.eye(len(spread))) @ own.T
        self.covariance = (covariance + covariance.T) / 2
        if names := solution.named(np.diag(self.covariance) < _COLLAPSED * np.diag(plain)):
            raise CovarianceError(
                f"the residuals cannot show how uncertain {in_words(names)} is, since the fit "
                "passes through every sample that bears on it; take the `hessian` covariance",
                names,
            )

    @cached_property
    def blocks(self) -> CovarianceBlocks:
        table = self.solution.problem.estimates
        return CovarianceBlocks.of(self.covariance, table.columns, table.own)

    def estimate_variances(self) -> Floats:
        return self.blocks.variances

    def variances(self, gradients: csr_array, experiment: int = 0) -> Floats:
        along = gradients @ self._directions
        corrected = np.sum((along @ self._spread) * along, axis=1)
        if self._whole and not self.solution.flat.any():
            return corrected
        rest = self.solution.variances(gradients) - np.sum(along**2, axis=1)
        return corrected + np.maximum(rest, 0.0)

    def generalised_inverse(self) -> Inverse:
        root = self._directions[: len(self.solution.held)] @ power(self._spread, 0.5, least=0.0)
        return replace(self.solution.inverse, root=csr_array(root))


def gauss_newton(solution: Solution) -> Uncertainty:
    """The inverse of the expected Hessian, with the degrees of freedom of least squares."""
    if isinstance(solution, JointSolution):
        return Uncertainty(solution.with_information(), _freedom_factor(solution))
    influence = Influence(solution)
    allowance = _freedom_factor(solution)
    spread = allowance * power(influence.information, -1.0)
    return Corrected(solution, influence.directions, spread, allowance)


def sandwich(solution: Solution) -> Uncertainty:
    """A prior has no scatter to measure, so its information joins the scores' as it stands."""
    influence = Influence(solution)
    scores = np.sum([weights * noise[:, None] for weights, noise in influence.channels], axis=0)
    spread = scores.T @ scores + influence.prior_information
    return Corrected(solution, influence.directions, spread)


def coloured(solution: Solution) -> Uncertainty:
    """Widens each direction by what colour does to its score, so white noise changes nothing."""
    influence, problem = Influence(solution), solution.problem
    whiten = power(influence.information, -0.5)
    spread = whiten @ influence.prior_information @ whiten
    groups = NoiseGroups(problem, influence.residuals)
    for weights, noise in influence.channels:
        spread += groups.covariance_of_sum(weights @ whiten, noise)
    if not whiteness_warnings(problem, influence.residuals):
        # Fitting leaves a short record's residuals alternating, which is no ground to narrow.
        spread = power(spread, 1.0, least=1.0)
    return Corrected(solution, influence.directions, spread)


COVARIANCES: dict[str, Callable[[Solution], Uncertainty]] = {
    "auto": auto,
    "hessian": Uncertainty,
    "gauss-newton": gauss_newton,
    "sandwich": sandwich,
    "coloured": coloured,
}


def shortfall_warnings(problem: Problem, kind: str, residuals: Floats) -> list[Caveat]:
    """Warn where an SDE's residuals call for a correction that is made only in part."""
    if not problem.equations.noisy or not (
        (kind == "coloured" and whiteness_warnings(problem, residuals))
        or (kind == "sandwich" and evenness_warnings(problem, residuals))
    ):
        return []
    message = (
        f"In an SDE, `{kind}` corrects the parameters' error bars. Those of the path and its "
        "initial state follow them, but otherwise assume the stated noise, and may be too narrow. "
        "To mend them, model the noise: by its `sigma`, or by a state for the sensor's error."
    )
    return [Caveat("partly_corrected", problem.names[problem.n_parameters :], message)]


def _freedom_factor(solution: Solution) -> float:
    """The free estimates that only size the measurements' noise take no degree of freedom."""
    problem = solution.problem
    diffusions = problem.involving(problem.study.roles.diffusions)
    sizing = problem.shared(grouping_of).sets_noise & ~diffusions
    sigmas, count = int(np.count_nonzero(sizing & ~solution.held)), len(problem.samples)
    free = solution.inverse.root.shape[1] if solution.flat.any() else np.sum(~solution.held)
    others = int(free) - sigmas
    if sigmas and count <= others:
        raise CovarianceError(
            f"{count} measurements leave no degrees of freedom for a sigma after {others} other "
            "estimates; take the `hessian` covariance"
        )
    return count / (count - others) if sigmas else 1.0
