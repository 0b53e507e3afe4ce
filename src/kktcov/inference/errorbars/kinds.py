"""The kinds of covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines import JointSolution, Problem, Solution
from kktcov.errors import Caveat, CovarianceError
from kktcov.inference.errorbars.autoregression import NoiseGroups
from kktcov.inference.errorbars.evenness import evenness_warnings
from kktcov.inference.errorbars.influence import Influence
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.intervals.groups import grouping_of
from kktcov.words import in_words

# A corrected variance this far under the inverse Hessian's is no estimate, but a lack of data.
_COLLAPSED = 1e-9


class Uncertainty(ABC):
    """What a kind of covariance supplies. Only `covariance` may be quadratic in the experiments.

    Its variances may hold an `allowance` for the lost degrees of freedom, or be measured
    `from_residuals` whatever the sigmas are.
    """

    allowance = 1.0
    from_residuals = False

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """Of the estimates, with NaN in the row and column of one on a bound."""

    @property
    @abstractmethod
    def blocks(self) -> CovarianceBlocks:
        """The same, for each experiment's estimates."""

    @abstractmethod
    def variances(self, gradients: csr_array) -> Floats:
        """Of functions of all the unknowns, given the gradient of each as a row."""

    @abstractmethod
    def generalised_inverse(self) -> Inverse:
        """In the estimates, for a solution that has flat directions."""

    def estimate_variances(self) -> Floats:
        return self.blocks.variances


class InverseHessian(Uncertainty):
    """The leading block of the inverse KKT matrix."""

    def __init__(self, solution: Solution) -> None:
        self._curved = solution

    @cached_property
    def covariance(self) -> Floats:
        return self.allowance * self._curved.estimate_covariance()

    @cached_property
    def blocks(self) -> CovarianceBlocks:
        plain = self._curved.covariance_blocks()
        return replace(plain, blocks=self.allowance * plain.blocks)

    def variances(self, gradients: csr_array) -> Floats:
        return self.allowance * self._curved.variances(gradients)

    def estimate_variances(self) -> Floats:
        return self.allowance * self._curved.estimate_variances()

    def generalised_inverse(self) -> Inverse:
        return replace(self._curved.inverse, root=self.allowance**0.5 * self._curved.inverse.root)


class InverseInformation(InverseHessian):
    """The inverse of the expected Hessian, with the degrees of freedom of least squares."""

    def __init__(self, solution: JointSolution) -> None:
        self._curved, self.allowance = solution.with_information(), _freedom_factor(solution)


class Corrected(Uncertainty):
    """The inverse Hessian, with `spread` for the covariance along its principal directions.

    For an ODE those are all there is. An SDE's path keeps its own variance, given the parameters.
    """

    def __init__(
        self, solution: Solution, directions: Floats, spread: Floats, allowance: float | None = None
    ) -> None:
        self.allowance, self.from_residuals = allowance or 1.0, allowance is None
        self._solution, self._directions, self._spread = solution, directions, spread
        self._whole = not solution.problem.equations.noisy
        plain, own = solution.estimate_covariance(), directions[: len(solution.held)]
        covariance = plain + own @ (spread - np.eye(len(spread))) @ own.T
        self._covariance = (covariance + covariance.T) / 2
        collapsed = np.diag(self.covariance) < _COLLAPSED * np.diag(plain)
        if collapsed.any():
            names = [solution.problem.names[i] for i in np.flatnonzero(collapsed)]
            raise CovarianceError(
                f"the residuals cannot show how uncertain {in_words(names)} is, since the fit "
                "passes through every sample that bears on it; take the `hessian` covariance",
                names,
            )

    @property
    def covariance(self) -> Floats:
        return self._covariance

    @cached_property
    def blocks(self) -> CovarianceBlocks:
        table = self._solution.problem.estimates
        return CovarianceBlocks.of(self.covariance, table.columns, table.own)

    def variances(self, gradients: csr_array) -> Floats:
        along = gradients @ self._directions
        corrected = np.sum((along @ self._spread) * along, axis=1)
        if self._whole and not self._solution.flat.any():
            return corrected
        rest = self._solution.variances(gradients) - np.sum(along**2, axis=1)
        return corrected + np.maximum(rest, 0.0)

    def generalised_inverse(self) -> Inverse:
        root = self._directions[: len(self._solution.held)] @ _power(self._spread, 0.5, least=0.0)
        return replace(self._solution.inverse, root=csr_array(root))


def gauss_newton(solution: Solution) -> Uncertainty:
    if isinstance(solution, JointSolution):
        return InverseInformation(solution)
    influence = Influence(solution)
    allowance = _freedom_factor(solution)
    spread = allowance * _power(influence.information, -1.0)
    return Corrected(solution, influence.directions, spread, allowance)


def sandwich(solution: Solution) -> Uncertainty:
    """A prior has no scatter to measure, so its information joins the scores' as it stands."""
    influence = Influence(solution)
    scores = influence.scores
    return Corrected(
        solution, influence.directions, scores.T @ scores + influence.prior_information
    )


def coloured(solution: Solution) -> Uncertainty:
    """Widens each direction by what colour does to its score, so white noise changes nothing."""
    influence, problem = Influence(solution), solution.problem
    whiten = _power(influence.information, -0.5)
    spread = whiten @ influence.prior_information @ whiten
    groups = NoiseGroups(problem, influence.residuals)
    for weights, noise in influence.channels:
        spread += groups.covariance_of_sum(weights @ whiten, noise)
    if not whiteness_warnings(problem, influence.residuals, allowed_for=True):
        # Fitting leaves a short record's residuals alternating, which is no ground to narrow.
        spread = _power(spread, 1.0, least=1.0)
    return Corrected(solution, influence.directions, spread)


COVARIANCES: dict[str, Callable[[Solution], Uncertainty]] = {
    "hessian": InverseHessian,
    "gauss-newton": gauss_newton,
    "sandwich": sandwich,
    "coloured": coloured,
}


def shortfall_warnings(problem: Problem, kind: str, residuals: Floats) -> list[Caveat]:
    """Where an SDE's residuals call for the correction, which `Corrected` makes only in part."""
    if not problem.equations.noisy or not (
        (kind == "coloured" and whiteness_warnings(problem, residuals, allowed_for=True))
        or (kind == "sandwich" and evenness_warnings(problem, residuals))
    ):
        return []
    message = (
        f"In an SDE, `{kind}` corrects the parameters' error bars. Those of the path and its "
        "initial state follow them, but otherwise assume the stated noise, and may be too narrow. "
        "To mend them, model the noise: by its `sigma`, or by a state for the sensor's error."
    )
    return [Caveat("partly_corrected", problem.names[problem.n_parameters :], message)]


def _power(matrix: Floats, exponent: float, least: float = 1e-12) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T


def _free_sigmas(solution: Solution) -> int:
    """The number of free estimates that set nothing but the size of the measurements' noise."""
    problem = solution.problem
    sigmas = problem.shared(grouping_of).sets_noise & ~solution.held
    return int(np.count_nonzero(sigmas & ~problem.involving(problem.equations.diffusion)))


def _freedom_factor(solution: Solution) -> float:
    sigmas, count = _free_sigmas(solution), len(solution.problem.samples)
    free = solution.inverse.root.shape[1] if solution.flat.any() else np.sum(~solution.held)
    others = int(free) - sigmas
    if sigmas and count <= others:
        raise CovarianceError(
            f"{count} measurements leave no degrees of freedom for a sigma after {others} other "
            "estimates; take the `hessian` covariance"
        )
    return count / (count - others) if sigmas else 1.0
