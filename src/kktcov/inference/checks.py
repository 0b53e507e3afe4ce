"""Every check of a finished fit against its data, with each cause ahead of its symptoms."""

from kktcov.errors import Caveat
from kktcov.inference.errorbars.inputs import hold_warnings, input_residual_warnings
from kktcov.inference.errorbars.kinds import shortfall_warnings
from kktcov.inference.errorbars.misfit import misfit_warnings
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.estimate import Estimate


def fit_warnings(estimate: Estimate, covariance_kind: str) -> list[Caveat]:
    problem, residuals = estimate.solution.problem, estimate.residuals
    of_inputs = [*hold_warnings(problem.study), *input_residual_warnings(problem, residuals)]
    suspects = list(dict.fromkeys(name for warning in of_inputs for name in warning.names))
    return [
        *(estimate.joint_bias.warnings if estimate.joint_bias else ()),
        *of_inputs,
        *estimate.warnings,
        *whiteness_warnings(problem, residuals, covariance_kind == "coloured", suspects),
        *shortfall_warnings(problem, covariance_kind, residuals),
        *misfit_warnings(problem, residuals),
    ]
