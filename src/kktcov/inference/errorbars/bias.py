"""How far an SDE's estimates are off where its noise is not as the study states it.

An ODE's estimates only scatter more. In an SDE the noise decides how the data are shared between
the path and the sensor, so a wrong one biases the drift. So a fuller model is fitted, whose
covariance and shift give the estimates' mean square error along the shared `moves`.
"""

import contextlib
from dataclasses import replace

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.engines import Solution
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.inference.errorbars.gram import LeastSquares
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel
from kktcov.search.marginal import optimise_marginal
from kktcov.search.options import SearchOptions
from kktcov.study import Expr, Unknown, likelihood_of
from kktcov.study.guesses import with_guesses

_GAIN = 1.0  # Akaike's price of a factor, in log-likelihood


def mean_square_errors(
    solution: Solution, moves: Floats, evidence: Evidence, model: NoiseModel
) -> list[Floats]:
    """A stated size that is wrong also colours the innovations, and is the simpler cause."""
    found = _with_free_noises(solution, moves)
    return found if found and not model.effects.size else found + _weighted(evidence, model)


def _weighted(evidence: Evidence, model: NoiseModel) -> list[Floats]:
    """By one step of generalised least squares."""
    white = evidence.whitened(model, evidence.rows(model.effects))
    probes = np.eye(white.shape[1])[model.effects.shape[1] + evidence.n_own : -1]
    fit = LeastSquares(evidence.whole(white))
    root = fit.orthogonalised(probes, np.zeros(len(probes), dtype=np.int64))
    return [root @ root.T]


def _with_free_noises(solution: Solution, moves: Floats) -> list[Floats]:
    """By another fit, with a free factor on each stated sigma and diffusion."""
    problem, factors = solution.problem, {}
    study = problem.study.as_written
    model = study.model

    def freed(name: str, size: Expr) -> Expr:
        if model.is_estimated(size) or size.is_zero:
            return size
        factors[name] = symengine.Symbol(f"<factor on {name}>")
        return size * factors[name]

    if study.estimator != "marginal":
        return []
    diffusion = {name: freed(name, size) for name, size in model.diffusion.items()}
    outputs = {
        name: y if likelihood_of(y).counts else replace(y, sigma=freed(f"'{name}'", y.sigma))
        for name, y in model.outputs.items()
    }
    if not factors:
        return []
    parameters = model.parameters | {x.name: Unknown(1.0, lower=0.0) for x in factors.values()}
    model = replace(model, diffusion=diffusion, outputs=outputs, parameters=parameters)
    with contextlib.suppress(ConvergenceError, CovarianceError):
        options = SearchOptions(starts=1, processes=1, allow_flat=True)
        other = optimise_marginal(
            with_guesses(replace(study, model=model), solution.by_name), "auto", options
        ).solution
        if other.log_likelihood > solution.log_likelihood + _GAIN * len(factors):
            table = problem.estimates
            is_own = table.own[table.families] & (len(table.columns) > 1)
            shared = np.flatnonzero(problem.is_parameter & ~is_own)
            places = [other.problem.names.index(problem.names[k]) for k in shared]
            shift = other.estimates[places] - solution.estimates[shared]
            square = np.nan_to_num(other.covariance_blocks().among(places)) + np.outer(shift, shift)
            sizes = np.linalg.norm(moves[shared], axis=1, keepdims=True).clip(1e-300)
            along = np.linalg.pinv(moves[shared] / sizes) / sizes.T * moves[shared].any(axis=1)
            return [along @ square @ along.T]
    return []
