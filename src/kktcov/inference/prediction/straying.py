"""Whether a fitted path can be had again from its estimates, as later rows need."""

import numpy as np

from kktcov.engines import Solution
from kktcov.engines.mesh import halved

# A simulation errs by this share. It has strayed if it ends so many stds from the fitted path, and
# more than this share of a state's size.
_SIMULATED, _ASTRAY, _CLOSE = 1e-8, 0.3, 1e-4


def straying(solution: Solution) -> list[bool]:
    """Marks the experiments whose fitted path is too unstable to follow from the estimates again.

    Shooting's path is that simulation, and an SDE's is estimated anew from its measurements.
    """
    problem, model = solution.problem, solution.problem.study.model
    experiments = range(len(problem.study.experiments))
    if problem.size == len(problem.names) or model.diffusion or model.discrete:
        return [False for _ in experiments]
    finer = problem.on_meshes(halved(problem.meshes))
    with np.errstate(all="ignore"):
        again = finer.propagate(solution.estimates * (1 + _SIMULATED))

    def strays(e: int) -> bool:
        fitted, simulated = problem.path(solution.z, e), finer.path(again, e)
        for name in model.states:
            _, values, gradients = fitted[name]
            std = np.sqrt(np.nan_to_num(solution.variances(gradients[[-1]])[0], nan=np.inf).clip(0))
            if (
                not abs(simulated[name].value[-1] - values[-1])
                <= _ASTRAY * std + _CLOSE * abs(values).max()
            ):
                return True
        return False

    return list(map(strays, experiments))
