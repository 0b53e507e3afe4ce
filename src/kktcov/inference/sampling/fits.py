"""The fits that sampling starts from, where a posterior may exist without the usual one."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from kktcov.engines.posterior.reference import MOST_PARAMETERS, within_support
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.inference.estimate import Estimate, estimate_study
from kktcov.inference.prediction.held import with_unknowns
from kktcov.kkt.collinearity import flat_error
from kktcov.search.options import SearchOptions
from kktcov.study import Study, Unknown
from kktcov.study.priors import Prior

# A normal prior this many times as wide as a range is level over it to 0.13%.
_WIDE = 10


def starting_fits(study: Study, solver: str, search: SearchOptions) -> tuple[Estimate, Estimate]:
    """The fit to compare the draws with, and the one whose mesh they take.

    The posterior does not depend on the estimator, so an SDE need have no joint mode. Where it has
    one, that may lie far from the bulk, on a mesh that suits only itself.
    """
    model, joint = study.model, None
    if not model.diffusion or study.estimator == "marginal":
        return (fit := _estimate(study, solver, search)), fit
    if not any(map(model.is_estimated, study.roles.diffusions)):
        with contextlib.suppress(ConvergenceError, CovarianceError):
            joint = _estimate(study, solver, search)
    fixed_mesh = study.mesh.step or model.discrete
    if joint and (fixed_mesh or joint.solution.problem.n_parameters > MOST_PARAMETERS):
        return joint, joint
    try:
        marginal = _estimate(replace(study, estimator="marginal"), solver, search)
    except (ConvergenceError, CovarianceError):
        if joint is None:
            raise
        return joint, joint
    return joint or marginal, marginal


def _estimate(study: Study, solver: str, search: SearchOptions) -> Estimate:
    """Bounds make a flat direction's posterior proper. With none, it is refused unless allowed."""
    try:
        fit = estimate_study(study, solver=solver, search=replace(search, allow_flat=True))
    except CovarianceError:
        if study.estimator == "marginal":  # That has no fit without curvature.
            with contextlib.suppress(ConvergenceError, CovarianceError):
                curved = with_unknowns(study, _with_wide_prior)
                return estimate_study(curved, solver=solver, search=search)
        raise
    problem, flat = fit.solution.problem, fit.solution.flat
    lower, upper = within_support(problem)
    confined = np.isfinite(upper - lower) | np.array([u.prior for u in problem.unknowns], bool)
    if flat.any() and not (confined[flat].any() or search.allow_flat):
        raise flat_error(fit.solution.named(flat))
    return fit


def _with_wide_prior(name: str, unknown: Unknown) -> Unknown:
    width = unknown.upper - unknown.lower
    if unknown.prior or not 0 < width < math.inf:
        return unknown
    return replace(unknown, prior=Prior("normal", unknown.lower + width / 2, _WIDE * width))
