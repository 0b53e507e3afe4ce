"""Where a start ended, in a form that is cheap to keep and to send between processes."""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.newton.collocated import CollocatedSolution
from kktcov.newton.condensed import CondensedSolution
from kktcov.newton.solution import Solution
from kktcov.search.quality import Quality, judge

# Costs that differ by less are those of one optimum, or of its mirror images.
SAME_COST = 0.02
# A finer mesh that changes the cost by more shows that the search saw a distorted problem.
DISTORTED_COST = 2.0
# An optimum within this cost of the best lies inside its 95% likelihood-ratio interval.
RIVAL_COST = 1.92
_SAME_PLACE = 0.5  # standard deviations


@dataclass(frozen=True, eq=False)
class Ending:
    """A local optimum. If it is `flat`, its `std` is NaN for what the data leave free, or is None.

    A collocated optimum has `multipliers`, from which one Newton step restores its solution. An
    optimum found by shooting may keep its `solution` instead.
    """

    z: Floats
    estimates: Floats
    multipliers: Floats | None
    cost: float
    log_likelihood: float
    std: Floats | None
    flat: bool
    quality: Quality
    solver: str
    iterations: int
    solution: Solution | None

    @classmethod
    def of(cls, solution: Solution, noise: Floats) -> "Ending":
        std = _std(solution)
        return cls(
            solution.z,
            solution.estimates,
            solution.multipliers if isinstance(solution, CollocatedSolution) else None,
            solution.cost,
            solution.log_likelihood,
            std,
            std is None or bool(solution.flat.any()),
            judge(solution.problem, solution.z, noise),
            solution.solver,
            solution.iterations,
            None if isinstance(solution, CollocatedSolution) else solution,
        )

    @property
    def collocated(self) -> bool:
        return self.multipliers is not None

    @property
    def plausible(self) -> bool:
        """Whether the fit leaves nothing but noise unexplained."""
        return self.quality is Quality.NOISE

    def is_same_as(self, other: "Ending") -> bool:
        """Two transcriptions give one optimum costs that differ by the coarser mesh's error."""
        gap = abs(self.cost - other.cost)
        if self.std is None or self.flat:
            return gap < SAME_COST
        distances = abs(self.estimates - other.estimates)[self.std > 0] / self.std[self.std > 0]
        allowed = SAME_COST if self.collocated == other.collocated else DISTORTED_COST
        return gap < allowed and bool(distances.max(initial=0) < _SAME_PLACE)


def _std(solution: Solution) -> Floats | None:
    try:
        if isinstance(solution, CondensedSolution):
            solution = solution.allowing_flat()
        return np.sqrt(solution.estimate_variances())
    except CovarianceError:
        return None
    except InputError:
        raise ConvergenceError("the model's second derivatives are not finite") from None
