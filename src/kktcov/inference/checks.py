"""Every check of a finished fit against its data, with each cause ahead of its symptoms."""

from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Bools
from kktcov.errors import Caveat
from kktcov.inference.errorbars.inputs import hold_warnings, input_residual_warnings
from kktcov.inference.errorbars.kinds import shortfall_warnings
from kktcov.inference.errorbars.misfit import misfit_warnings
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.estimate import Estimate
from kktcov.inference.intervals.ends import Intervals
from kktcov.words import in_words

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
    problem, residuals = estimate.solution.problem, estimate.residuals
    of_inputs = [*hold_warnings(problem.study), *input_residual_warnings(problem, residuals)]
    suspects = list(dict.fromkeys(name for warning in of_inputs for name in warning.names))
    return [
        *(estimate.joint_bias.warnings if estimate.joint_bias else ()),
        *of_inputs,
        *estimate.warnings,
        *whiteness_warnings(problem, residuals, estimate.covariance_kind == "coloured", suspects),
        *shortfall_warnings(problem, estimate.covariance_kind, residuals),
        *misfit_warnings(problem, residuals),
    ]


def interval_warnings(intervals: Intervals) -> Iterator[Caveat]:
    problem = intervals.solution.problem
    free = (intervals.variances > 0) & problem.estimates.reported
    if names := intervals.solution.named(free & _too_few(intervals)):
        message = (
            f"The data are too few for a simple interval of {in_words(names)}, which may hold the "
            "truth less often than 95%. `kktcov profile` follows the likelihood itself, and "
            "`kktcov calibrate` measures the coverage."
        )
        yield Caveat("few_data", names, message)
    low, high = intervals.unconfined
    if names := intervals.solution.named(free & ((low < problem.lower) | (high > problem.upper))):
        message = (
            f"The interval of {in_words(names)} was cut at a bound, so the true one is lopsided. "
            "`kktcov profile` finds it."
        )
        yield Caveat("near_bound", names, message)


def _too_few(intervals: Intervals) -> Bools:
    solution, freedom = intervals.solution, intervals.freedom
    problem, grouping = solution.problem, freedom.grouping
    dof = np.where(grouping.sets_noise, np.inf, intervals.factors.dof)
    few = dof < (_FEWEST_FOR_RESIDUALS if intervals.from_residuals else _FEWEST_DOF)
    few |= intervals.factors.inflation > _MOST_INFLATION

    spare = len(problem.samples) - np.count_nonzero(~solution.held)
    low, high = np.sort(intervals.unconfined * np.sign(solution.estimates), axis=0)
    few |= grouping.nonlinear & (np.minimum(dof, spare) < _SCARCE) & (high > _WIDEST_RATIO * low)

    rough = intervals.variances > (_ROUGHEST_NOISE * solution.estimates) ** 2
    for group in grouping.groups:
        if not group.scale or group.scale.partial:
            which = problem.estimates.columns[:, group.columns]
            few[which] |= rough[which]
    return few
