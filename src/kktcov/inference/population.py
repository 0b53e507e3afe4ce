"""What a population's fit says of its subjects, and of the population without them."""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks
from kktcov.compiler import Compiled
from kktcov.engines import Problem


@dataclass(frozen=True)
class Effects:
    """Each array has a row per subject and a column per random effect.

    `stds` include the uncertainty of the population's parameters.
    """

    values: Floats
    stds: Floats
    deviations: Floats

    @property
    def shrinkage(self) -> Floats:
        """The share by which the estimated effects spread less than the population does."""
        with np.errstate(all="ignore"):
            return 1 - np.sqrt(np.mean((self.values / self.deviations) ** 2, axis=0))


def subject_effects(problem: Problem, z: Floats, covariance: CovarianceBlocks) -> Effects:
    """The standard deviations hold an estimate that lies on a bound there."""
    model, experiments = problem.study.model, problem.study.experiments
    parameters, columns = problem.equations.parameters, problem.estimates.columns
    count, effects = len(parameters), list(model.random.values())
    used = {symbol for one in effects for symbol in one.value.free_symbols}
    constants = sorted(used - set(parameters), key=str)
    rows = [[one.value, one.deviation, *map(one.value.diff, parameters)] for one in effects]
    function = Compiled([entry for row in rows for entry in row], [*parameters, *constants])
    given = np.array([[one.constants[str(name)] for name in constants] for one in experiments])
    table = function(np.hstack([z[columns[:, :count]], given])).reshape(len(given), len(rows), -1)

    slopes, blocks = table[:, :, 2:], covariance.blocks[:, :count, :count]
    variances = np.sum(slopes @ np.nan_to_num(blocks) * slopes, axis=2)
    estimates = z[columns[:, :count]]
    inside = (problem.lower[columns[:, :count]] < estimates) & (
        estimates < problem.upper[columns[:, :count]]
    )
    flat = np.isnan(blocks.diagonal(axis1=1, axis2=2)) & inside
    variances[(flat[:, None] & (slopes != 0)).any(axis=2)] = np.nan
    return Effects(table[:, :, 0], np.sqrt(variances.clip(0)), table[:, :, 1])


def typical_subjects(problem: Problem, z: Floats) -> Floats:
    """z with every random effect at zero, and no process noise."""
    return problem.propagate(np.where(problem.estimates.reported, z[: len(problem.names)], 0.0))
