"""Every check of a finished fit against its data, with each cause ahead of its symptoms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.errorbars.auto import auto
from kktcov.inference.errorbars.inputs import input_warnings, shares_foretold
from kktcov.inference.errorbars.kinds import shortfall_warnings
from kktcov.inference.errorbars.lack_of_fit import NOTABLE_FACTOR, curve_warnings, widening_warnings
from kktcov.inference.errorbars.misfit import evenness_warnings, misfit_warnings
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.estimate import Estimate
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.profile import side_warnings
from kktcov.verdict import verdict_of
from kktcov.words import in_words

_HARMLESS = "That leaves these error bars about right."
# Under this, the degrees of freedom are themselves too rough, and an interval is mostly guesswork.
_FEWEST_DOF = 2.5
# A variance that is this much too small rests on many sigmas, each from next to no samples.
_MOST_INFLATION = 4.0
# With more samples to spare, a wide interval is due to the design, and not to scarce data.
_SCARCE = 30
# The sandwich and the coloured covariance estimate more than one number from the residuals.
_FEWEST_FOR_RESIDUALS = 15
# An interval that spans this factor reaches far beyond where the model was linearised.
_WIDEST_RATIO = 10.0
# Only a sigma that is one factor has an exact interval. Others hold while their std is this share.
_ROUGHEST_NOISE = 0.4


def fit_warnings(estimate: Estimate) -> list[Caveat]:
    solution, residuals = estimate.solution, estimate.residuals
    problem, kind = solution.problem, estimate.covariance_kind
    is_allowed_for = kind == "auto" and not problem.study.model.random
    foretold = shares_foretold(problem, residuals)
    symptoms = [] if is_allowed_for else _symptoms(problem, kind, residuals)
    best = estimate.uncertainty if kind == "auto" or not (symptoms or foretold) else auto(solution)
    if is_allowed_for:
        symptoms = [] if best.allows_for else list(misfit_warnings(problem, residuals))
    elif symptoms and np.any(estimate.uncertainty.estimate_variances() > 0):
        symptoms = [_weighed(warning, estimate, best) for warning in symptoms]
    curves = list(curve_warnings(best, residuals))
    of_inputs = list(input_warnings(best, foretold, residuals))
    is_wrong = verdict_of([*curves, *of_inputs]) == "red"
    said = {warning.kind for warning in curves}
    return [
        *(estimate.joint_bias.warnings if estimate.joint_bias else ()),
        *of_inputs,
        *estimate.optimum.warnings,
        *solution.warnings,
        *curves,
        *(warning for warning in symptoms if warning.kind not in said),
        *shortfall_warnings(problem, kind, residuals),
        *(() if is_wrong else widening_warnings(estimate.uncertainty)),
    ]


def _symptoms(problem: Problem, kind: str, residuals: Floats) -> list[Caveat]:
    return [
        *(evenness_warnings(problem, residuals) if kind != "sandwich" else ()),
        *whiteness_warnings(problem, residuals),
        *misfit_warnings(problem, residuals),
    ]


def _weighed(warning: Caveat, estimate: Estimate, best: Uncertainty) -> Caveat:
    """A symptom is grave only if allowing for it would widen an error bar by much."""
    reported = estimate.solution.problem.estimates.reported
    with np.errstate(all="ignore"):
        ratios = best.estimate_variances() / estimate.uncertainty.estimate_variances()
    factor = np.sqrt(np.nanmax(ratios[reported], initial=1.0))
    if factor < NOTABLE_FACTOR:
        return replace(warning, message=f"{warning.message} {_HARMLESS}", mild=True)
    advice = (
        f"The default `--covariance auto` makes the error bars up to {factor:,.1f} times as wide."
    )
    return replace(warning, message=f"{warning.message} {advice}")


def interval_warnings(estimate: Estimate) -> Iterator[Caveat]:
    intervals, profiled, solution = estimate.intervals, estimate.profiled, estimate.solution
    problem, places = solution.problem, np.arange(len(solution.held))
    free = (intervals.variances > 0) & problem.estimates.reported
    followed = np.isin(places, list(profiled.sides))
    if names := solution.named(free & _too_few(intervals, followed)):
        message = (
            f"The data are too few for a sure interval of {in_words(names)}, which may hold the "
            "truth less often than 95%."
        )
        if not estimate.uncertainty.allows_for:  # A calibration draws the noise as it is stated.
            message += " `kktcov calibrate` measures the coverage."
        yield Caveat("few_data", names, message)
    for name, shift in estimate.hold_shifts.items():
        with np.errstate(all="ignore"):
            moves = np.where(free, abs(shift) / np.sqrt(intervals.variances), 0.0)
        if names := solution.named(moves > 1):
            message = (
                f"The data cannot tell how {name} runs between its rows, which moves "
                f"{in_words(names)} by up to {moves.max():,.1f} standard deviations. The intervals "
                "span both readings, and the standard deviations do not. State its `hold`."
            )
            yield Caveat("widened", names, message)
    low, high = intervals.unconfined
    is_cut = free & ~followed & ((low < problem.lower) | (high > problem.upper))
    if names := solution.named(is_cut):
        message = (
            f"The interval of {in_words(names)} was cut at a bound, so the true one is lopsided. "
            "`kktcov profile` finds it."
        )
        yield Caveat("near_bound", names, message)
    if names := solution.named(np.isin(places, profiled.pending) & ~is_cut):
        message = (
            f"The likelihood is not quadratic in {in_words(names)}, and to follow it would take "
            "far longer than the fit. So those intervals are rough; `kktcov profile` finds them."
        )
        yield Caveat("not_quadratic", names, message)
    for index, sides in profiled.sides.items():
        found = side_warnings(problem.names[index], *sides, on_bound="near_bound")
        yield from (w for w in found if w.kind != "near_bound" or not solution.at_bound[index])


def _too_few(intervals: Intervals, followed: Bools) -> Bools:
    solution, freedom = intervals.solution, intervals.freedom
    problem, grouping = solution.problem, freedom.grouping
    dof = np.where(grouping.sets_noise, np.inf, intervals.factors.dof)
    few = dof < (_FEWEST_FOR_RESIDUALS if intervals.from_residuals else _FEWEST_DOF)
    few |= intervals.factors.inflation > _MOST_INFLATION

    spare = len(problem.samples) - np.count_nonzero(~solution.held)
    low, high = np.sort(intervals.unconfined * np.sign(solution.estimates), axis=0)
    few |= (
        grouping.nonlinear
        & ~followed
        & (np.minimum(dof, spare) < _SCARCE)
        & (high > _WIDEST_RATIO * low)
    )

    rough = intervals.variances > (_ROUGHEST_NOISE * solution.estimates) ** 2
    rough &= ~followed
    for group in grouping.groups:
        if not group.scale or group.scale.partial:
            which = problem.estimates.columns[:, group.columns]
            few[which] |= rough[which]
    return few
