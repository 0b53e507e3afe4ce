"""How far an SDE's estimates depend on the noises that the study states.

An ODE's estimates hardly do. In an SDE the stated sizes decide how the scatter is shared between
the path and the sensor, so a wrong one biases the drift, which no error bar allows for.
"""

import contextlib
from dataclasses import replace

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.engines import Solution
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.search.marginal import optimise_marginal
from kktcov.search.options import SearchOptions
from kktcov.study import Expr, Unknown, likelihood_of
from kktcov.study.guesses import with_guesses
from kktcov.words import in_words

# Freed noises must gain this much log-likelihood, and move an estimate so many of its stds.
_GAIN, _SHIFT = 3.0, 1.5


def stated_noise_warnings(solution: Solution, stds: Floats) -> list[Caveat]:
    """Fit again with a free factor on each stated sigma and diffusion."""
    problem, factors = solution.problem, {}
    study = problem.study.as_written
    model = study.model

    def freed(name: str, size: Expr) -> Expr:
        if model.is_estimated(size) or size.is_zero:
            return size
        factors[name] = symengine.Symbol(f"<factor on {name}>")
        return size * factors[name]

    if study.estimator != "marginal" or not problem.equations.noisy or model.random:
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
        )
        moved = other.solution.by_name
        shifts = np.nan_to_num(abs([moved[x] for x in problem.names] - solution.estimates) / stds)
        shifts *= problem.is_parameter & ~problem.scales
        is_better = other.solution.log_likelihood > solution.log_likelihood + _GAIN
        if is_better and (names := solution.named(shifts > _SHIFT)):
            message = (
                "The stated sigmas and diffusions do not suit the data. Estimating them moves "
                f"{in_words(names)} by up to {shifts.max():.1f} standard deviations, so make them "
                "parameters."
            )
            return [Caveat("misfit", names, message)]
    return []
