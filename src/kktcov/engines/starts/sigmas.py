"""The estimates that describe only the noise, and values for them that suit a path."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.problem import Problem
from kktcov.engines.starts.least_squares import roughly_fitted
from kktcov.engines.starts.series import residuals, series_table
from kktcov.study import likelihood_of

_DIFFERENCE_STEP = 1e-6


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
    """Return `z` with the parameters of the sigmas fitted to its residuals, kept above `floor`."""
    return set_sigmas(problem, z, residuals(problem, z) ** 2 + floor**2)


def set_sigmas(problem: Problem, z: Floats, squares: Floats) -> Floats:
    """Return `z` with the parameters of the sigmas fitted to the samples' squared errors."""
    z, count = z.copy(), len(problem.names)
    wanted = np.sqrt(bare_means(problem, squares))
    inside = np.minimum(np.maximum(wanted, problem.lower), problem.upper)
    np.copyto(z[:count], inside, where=(wanted > 0) & (wanted < np.inf))
    compound = noise_places(problem).compound
    # Without the path in z, each trial of a compound sigma would take a simulation.
    if len(compound) and len(z) > count:
        z[:count] = _fit_compound(problem, z.copy(), squares, compound)
    return z


def _fit_compound(problem: Problem, z: Floats, squares: Floats, compound: Ints) -> Floats:
    usable = np.isfinite(squares) & (squares > 0)
    for series in series_table(problem).series:
        usable[series.samples] &= not series.likelihood.counts
    target = np.log(squares[usable]) / 2
    estimates = z[: len(problem.names)].copy()
    # Each experiment's own version of a parameter acts on its samples alone, so all move at once.
    columns = problem.estimates.columns
    places = np.searchsorted(compound, columns[:, np.isin(columns, compound).all(axis=0)])
    of_samples = places[problem.samples.experiment[usable]]

    def misfit(values: Floats) -> Floats:
        z[compound] = values
        return np.log(problem.expected(z)[1][usable]) - target

    def linearise(values: Floats) -> tuple[Floats, Floats]:
        centre, steps = misfit(values), _DIFFERENCE_STEP * np.where(values == 0, 1, values)
        changes = np.empty(of_samples.shape)
        for k, moved in enumerate(places.T):
            trial = values.copy()
            trial[moved] += steps[moved]
            changes[:, k] = misfit(trial) - centre
        return centre, changes / steps[of_samples]

    return roughly_fitted(problem, linearise, of_samples, estimates, compound, linear=False)
