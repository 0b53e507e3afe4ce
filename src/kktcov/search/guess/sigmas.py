"""The estimates that describe only the noise, and values for them that suit a path."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.problem import Problem
from kktcov.search.guess.series import residuals
from kktcov.study.noise import likelihood_of
from kktcov.study.records import Expr, Steady, Unknown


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
    own = problem.involving(output.sigma for output in outputs)
    own &= ~problem.involving(_other_expressions(problem))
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
    parts = [part for sigma in scales for part in (sigma.args if sigma.is_Mul else [sigma])]
    factors = own & problem.involving(part for part in parts if part.is_Symbol)
    return NoisePlaces(own, bare, np.flatnonzero(compound), factors)


def _other_expressions(problem: Problem) -> set[Expr]:
    model = problem.study.model
    found = {*model.dynamics.values(), *model.diffusion.values(), *model.algebraic.values()}
    found.update(output.value for output in model.outputs.values())
    for experiment in problem.study.experiments:
        found.update(x for x in experiment.initial.values() if not isinstance(x, Unknown | Steady))
        found.update(value for event in experiment.events for _, value in event.changes)
    return found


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
