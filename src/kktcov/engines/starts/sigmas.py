"""The estimates that describe only the noise, and values for them that suit a path."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.problem import Problem
from kktcov.engines.starts.series import residuals
from kktcov.study import likelihood_of


class NoisePlaces(NamedTuple):
    """Where the estimates of the noise are among all the estimates.

    `estimates` marks those that appear in an output's noise and nowhere else. `bare` has, for each
    sample, the one of them that is its sigma, or else -1. The `compound` ones are parts of a sigma,
    and the others, such as the dispersion of counts, are no scale at all. A sigma is in proportion
    to each of its `factors`.
    """

    estimates: Bools
    bare: Ints
    compound: Ints
    factors: Bools


def noise_places(problem: Problem) -> NoisePlaces:
    return problem.shared(_noise_places)


def _noise_places(problem: Problem) -> NoisePlaces:
    outputs, names = problem.equations.outputs, list(problem.study.model.parameters)
    own = problem.involving(problem.study.roles.measurement_noise)
    bare, scales = np.full(len(problem.samples), -1), []
    for index, output in enumerate(outputs):
        chosen = problem.samples.output == index
        if likelihood_of(output).counts or not chosen.any():
            continue
        scales.append(output.sigma)
        if str(output.sigma) in names:
            column = problem.estimates.columns[:, names.index(str(output.sigma))]
            bare[chosen] = np.where(own[column], column, -1)[problem.samples.experiment[chosen]]
    compound = own & problem.involving(scales)
    compound[bare[bare >= 0]] = False
    factors = own & problem.involving(scales) & problem.involving(problem.study.roles.factors)
    return NoisePlaces(own, bare, np.flatnonzero(compound), factors)


def bare_means(problem: Problem, values: Floats) -> Floats:
    """For each estimate, the mean of these over the samples whose sigma it is; NaN if none."""
    places, count = noise_places(problem).bare + 1, len(problem.names) + 1
    with np.errstate(invalid="ignore"):
        return (np.bincount(places, values, count) / np.bincount(places, minlength=count))[1:]


def match_sigmas(problem: Problem, z: Floats, floor: Floats) -> Floats:
    """`z` with each estimate that is a bare sigma matched to its residuals, and above `floor`."""
    return set_sigmas(problem, z, residuals(problem, z) ** 2 + floor**2)


def set_sigmas(problem: Problem, z: Floats, squares: Floats) -> Floats:
    """`z` with each estimate that is a bare sigma matched to the samples' squared errors."""
    z, count = z.copy(), len(problem.names)
    wanted = np.sqrt(bare_means(problem, squares))
    inside = np.minimum(np.maximum(wanted, problem.lower), problem.upper)
    np.copyto(z[:count], inside, where=(wanted > 0) & (wanted < np.inf))
    return z
