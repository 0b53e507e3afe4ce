"""Faults of a model that make every collocated start fail."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.starts.base import LOOK_FOR_CAUSE
from kktcov.errors import CovarianceError
from kktcov.kkt import Covariance


def undefined_dynamics(problem: Collocated, z: Floats) -> str | None:
    """Describe the first part of the model that has no usable value on this path."""
    equations, model = problem.equations, problem.study.model
    rates = Compiled(equations.dynamics, equations.arguments)
    for experiment, segment in zip(problem.study.experiments, problem.segments, strict=True):
        within = f" in experiment {experiment.name}" if experiment.name else ""
        for state in np.flatnonzero(~np.isfinite(z[segment.states[0]])):
            cause = f"the initial value of {model.states[state]} is not a number{within}"
            return f"{cause}. {LOOK_FOR_CAUSE}"
        values = rates(segment.node_table(z))
        for node, state in np.argwhere(~np.isfinite(values)):
            return (
                f"the right-hand side of {model.states[state]} is {values[node, state]} "
                f"at t = {segment.times[node]:.15g}{within}. {LOOK_FOR_CAUSE}"
            )
    return None


def flat_everywhere(problem: Collocated, points: list[Floats]) -> CovarianceError | None:
    """Return the error that names estimates which have no effect at any of these points."""
    errors = []
    for z in points:
        _, jacobian, information = problem.derivatives(z, np.zeros(problem.n_constraints), True)
        if not (np.isfinite(jacobian.data).all() and np.isfinite(information.data).all()):
            continue
        try:
            Covariance.from_kkt(
                information,
                jacobian,
                names=problem.variable_names(),
                constant=np.flatnonzero(problem.lower == problem.upper),
                focus=np.arange(len(problem.names)),
            )
        except CovarianceError as error:
            errors.append(error)
        else:
            return None
    return min(errors, key=lambda error: len(error.names), default=None)
