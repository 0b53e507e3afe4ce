"""How far the joint estimate of an SDE's parameters lies from the marginal one.

The most probable path takes up part of the noise, and the parameters that go with it stay biased
however long the record is. The marginal estimate has no such bias, so the gap measures it.
"""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution, solve_marginal
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.inference.derived import Quantity
from kktcov.search.marginal import optimise_marginal

# At a bias of so many standard deviations, a 95% interval covers 83%.
NOTABLE_BIAS = 1.0
_QUOTED = 4


@dataclass(frozen=True)
class JointBias:
    """Each free parameter's marginal estimate, and the joint one's distance from it in its stds."""

    marginal: dict[str, Quantity]
    bias: dict[str, float]
    warnings: list[Caveat]


def joint_bias(solution: Solution, stds: Floats) -> JointBias | None:
    """This is None where there is no process noise, no free parameter, or no joint estimate."""
    problem = solution.problem
    free = np.flatnonzero((problem.lower < problem.upper)[: problem.n_parameters])
    joint = problem.study.model.diffusion and problem.study.estimator == "joint"
    if not (joint and len(free)):
        return None
    try:
        with np.errstate(all="ignore"):
            other = _marginal(problem, solution.z)
            other_stds = np.sqrt(other.estimate_variances())
    except (ConvergenceError, CovarianceError) as error:
        message = (
            "The joint estimator can be biased by many standard deviations, and here that could "
            f"not be measured: check it with `kktcov calibrate`. The marginal fit failed: {error}"
        )
        return JointBias({}, {}, [Caveat("unmeasured_bias", [], message)])
    # A joint estimate on a bound has no std of its own.
    units = np.where(stds > 0, stds, other_stds)
    gaps = np.nan_to_num((solution.estimates - other.estimates) / units)
    names = problem.names
    marginal = {names[i]: Quantity(float(other.z[i]), float(other_stds[i])) for i in free}
    biased = sorted(free[abs(gaps[free]) > NOTABLE_BIAS], key=lambda i: -abs(gaps[i]))
    warnings = []
    if biased:
        figures = "; ".join(
            f"{names[i]} = {_figure(solution.z[i], stds[i])} against "
            f"{_figure(other.z[i], other_stds[i])}"
            for i in biased[:_QUOTED]
        )
        message = (
            f"The joint estimate is biased: it lies {abs(gaps[biased[0]]):.1f} of its standard "
            f"deviations from the marginal estimate ({figures}). Write `estimator: marginal` in "
            "the study."
        )
        if any(warning.kind == "approximate_likelihood" for warning in other.warnings):
            message += " Under this heavy-tailed noise that is rough too; `kktcov sample` is not."
        warnings.append(Caveat("joint_bias", [names[i] for i in biased], message))
    return JointBias(marginal, {names[i]: float(gaps[i]) for i in free}, warnings)


def _marginal(problem: Problem, start: Floats) -> Solution:
    try:
        return solve_marginal(problem, start)
    except ConvergenceError:
        return optimise_marginal(problem.study).solution


def _figure(value: float, std: float) -> str:
    return f"{value:.4g} ± {std:.2g}" if std > 0 else f"{value:.4g} (on a bound)"
