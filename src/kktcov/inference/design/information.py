"""Fisher's information in a plan's samples, what is known before them, and the stds that follow."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, invert
from kktcov.engines import Estimates, Problem, Samples, sample_costs, transcribe
from kktcov.engines.estimates import first_samples
from kktcov.engines.mesh import default_mesh
from kktcov.errors import InputError
from kktcov.inference.derived import evaluate_derived
from kktcov.inference.stored import StoredFit
from kktcov.study import MeshOptions, Study, by_likelihood, require
from kktcov.words import in_words

MOST_ESTIMATES = 2000
# Plans are compared by many simulations, each in one pass and to about five digits.
ROUGH_TOLERANCE = 1e-3
MOST_NUMBERS = 10**6  # So many points, times samples, times estimates, are simulated at once.
# The fewest steps of a simulation: for the figures that are reported, and for comparing plans.
_FINE, COARSE = 200, 16


class Knowledge(NamedTuple):
    """The estimates' assumed values, and the information before the experiment.

    Those that are `held` lay on a bound in the earlier fit, and stay there.
    """

    names: list[str]
    values: Floats
    information: Floats
    held: Bools


class Readings(NamedTuple):
    """Each sample's value and sigma, their `slopes` in the estimates, and their information."""

    values: Floats
    slopes: Floats
    weights: Floats


def knowledge(study: Study, stored: StoredFit | None) -> Knowledge:
    """A fit gives values to all that it has, and information on the shared parameters alone."""
    require(study, "design")
    table, fitted = Estimates.of(study), stored.values if stored else {}
    if not 0 < len(table.names) <= MOST_ESTIMATES:
        raise InputError(
            f"a plan is for 1 to {MOST_ESTIMATES:,} estimates, and here are {len(table.names):,}"
        )
    guesses = np.where(np.isnan(table.guesses), first_samples(study, at_start=True), table.guesses)
    values = np.array(list(map(fitted.get, table.names, guesses)), dtype=float)
    precisions = np.zeros(len(values))
    for index, prior in enumerate(unknown.prior for unknown in table.unknowns):
        if prior:
            std = prior.sd * (values[index] if prior.family.logarithmic else 1)
            precisions[index] = std**-2
    if names := [table.names[index] for index in np.flatnonzero(np.isnan(values))]:
        raise InputError(
            f"a plan needs a value to assume for {in_words(names)}: give it one under `initial`, "
            "as a number if it is known, or as `{guess: ...}` if it will be estimated"
        )
    information, held = np.diag(precisions), np.zeros(len(values), dtype=bool)
    if stored:
        shared = stored.determined(study.model)
        places = np.array(list(map(table.names.index, shared)), int)
        covariance = stored.block(shared)
        stds = np.sqrt(covariance.diagonal())
        held[places[stds == 0]], units = True, np.outer(stds[stds > 0], stds[stds > 0])
        # The fit's covariance has these parameters' priors in it already.
        correlation = covariance[np.ix_(stds > 0, stds > 0)] / units
        information[np.ix_(places[stds > 0], places[stds > 0])] = np.linalg.inv(correlation) / units
    return Knowledge(table.names, values, information, held)


def plan_problem(plan: Study, nodes: int) -> Problem:
    """It has at least so many steps, since states at rest would get too few for their slopes."""
    rows = [default_mesh(experiment, None) for experiment in plan.experiments]
    even = [np.linspace(0, mesh[-1], nodes + 1) for mesh in rows]
    # A node within rounding error of a row would make a step of no length.
    apart = [
        e[abs(e - m[np.searchsorted(m[:-1] / 2 + m[1:] / 2, e)]) > m[-1] / nodes / 4]
        for e, m in zip(even, rows, strict=True)
    ]
    plan = replace(plan, mesh=MeshOptions())
    return transcribe(plan, fitting=False, meshes=list(map(np.union1d, rows, apart)))


def readings(problem: Problem, estimates: Floats) -> Readings:
    """Raises ConvergenceError if the plan cannot be simulated."""
    found = readings_at(problem, estimates[None])[0]
    if np.isnan(found.values).all():
        problem.simulate(estimates)
    return Readings._make(part[0] for part in found)


def readings_at(problem: Problem, points: Floats) -> tuple[Readings, list[Any]]:
    """The readings at each row of estimates, and the meshes on which to difference their slopes."""
    values, slopes, meshes = problem.slopes(points)
    weights = weights_of(problem, values)
    # A value that is zero at any estimates, as before a dose, says nothing under any noise.
    if not (finite := np.isfinite(weights)).all():
        silent = ~slopes[..., 0, :].any(axis=-1) & ~finite.all(axis=(-2, -1))
        weights = np.where(silent[..., None, None], 0.0, weights)
    return Readings(values, slopes, weights), meshes


def weights_of(problem: Problem, values: Floats) -> Floats:
    """Each sample's information, given its value and sigma at each of some points."""
    samples = problem.shared(_repeated_samples, len(values))
    value, sigma = values.reshape(-1, 2).T
    with np.errstate(all="ignore"):
        costs = sample_costs(problem.equations.outputs, samples, value, sigma, 1)
    return costs.information.reshape(len(values), -1, 2, 2)


def _repeated_samples(problem: Problem, count: int) -> Samples:
    return Samples(*(np.tile(column, count) for column in vars(problem.samples).values()))


def summed(slopes: Floats, weights: Floats) -> Floats:
    flat = slopes.reshape(*slopes.shape[:-3], -1, slopes.shape[-1])
    return flat.mT @ (weights @ slopes).reshape(flat.shape)


@dataclass(frozen=True)
class PlanPrecision:
    """What a plan would tell. The std of what it leaves undetermined is NaN."""

    plan: Study
    problem: Problem
    information: Floats
    values: dict[str, float]
    stds: dict[str, float]
    gradients: dict[str, Floats]


def precision_of_plan(plan: Study, known: Knowledge) -> PlanPrecision:
    problem = plan_problem(plan, _FINE)
    found = readings(problem, known.values)
    for k in np.flatnonzero(~np.isfinite(found.weights @ found.slopes).all(axis=(1, 2)))[:1]:
        samples, time = problem.samples, problem.samples.times(plan)[k]
        raise InputError(
            f"at the guesses, {list(plan.model.outputs)[samples.output[k]]} has the value "
            f"{found.values[k, 0]:.3g} and the sigma {found.values[k, 1]:.3g} at t = {time:.15g}, "
            "where its noise is undefined; leave that sample out, or change the guesses"
        )
    information, count = known.information + summed(found.slopes, found.weights), len(known.names)
    values = dict(zip(known.names, known.values.tolist(), strict=True))
    gradients = dict(zip(known.names, np.eye(count), strict=True))
    for name, which, (value, *slopes) in evaluate_derived(problem, known.values):
        values[name], gradients[name] = float(value), np.zeros(count)
        gradients[name][which] = slopes
    whole = Arrow(np.arange(count)[None], np.zeros(count, bool), information[None], np.zeros(count))
    variances = invert(whole, known.held).variances(sparse.csr_array(list(gradients.values())))
    stds = dict(zip(gradients, np.sqrt(variances).tolist(), strict=True))
    return PlanPrecision(plan, problem, information, values, stds, gradients)


def expected_measurements(problem: Problem, estimates: Floats) -> Floats:
    """The samples without noise, and NaN for what a file of that output could not hold."""
    value, sigma = problem.expected(problem.propagate(estimates))
    expected = np.empty(len(value))
    for likelihood, own in by_likelihood(problem.equations.outputs, problem.samples.output):
        centre = likelihood.centre(value[own], sigma[own])
        centre = centre.round() if likelihood.counts else centre
        expected[own] = np.where(likelihood.impossible(centre)[0], np.nan, centre)
    return expected
