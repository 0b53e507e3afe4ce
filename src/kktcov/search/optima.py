"""Where starts ended, in a form that is cheap to keep and to send between processes."""

from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import JointSolution, Solution
from kktcov.engines.starts.base import DISTORTED_COST, SAME_COST
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.search.quality import Quality, judge

# An optimum within this cost of the best lies inside its 95% likelihood-ratio interval.
RIVAL_COST = 1.92
_SAME_PLACE = 0.5  # Optima are one if their estimates differ by fewer standard deviations.
# Along a flat valley, a gain of this much is worth a new round of starts.
_GAIN = SAME_COST / 4


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    estimates: Floats
    cost: float
    log_likelihood: float

    def is_same_as(self, other: Self) -> bool:
        return abs(self.cost - other.cost) < SAME_COST

    def improves_on(self, other: Self) -> bool:
        """Tell whether it should stand for a basin in place of the other, which is the same."""
        return self.cost < other.cost

    def portable(self) -> Self:
        """Return it without what cannot be sent to another process."""
        return self


Kept = TypeVar("Kept", bound=LocalOptimum)


@dataclass(eq=False)
class Basin(Generic[Kept]):
    """An optimum, with the number of starts that ended there and of random ones among them."""

    optimum: Kept
    hits: int = 0
    random_hits: int = 0


@dataclass(frozen=True, eq=False)
class JointOptimum(LocalOptimum):
    """If it is `flat`, its `std` is NaN for what the data leave free, or is None.

    With `multipliers`, one Newton step restores its solution. Without, it may keep the `solution`.
    """

    z: Floats
    multipliers: Floats | None
    std: Floats | None
    flat: bool
    quality: Quality
    by_fallback: bool
    solver: str
    iterations: int
    solution: JointSolution | None

    @classmethod
    def of(cls, solution: JointSolution, noise: Floats, by_fallback: bool) -> Self:
        std = _std(solution)
        return cls(
            estimates=solution.estimates,
            cost=solution.cost,
            log_likelihood=solution.log_likelihood,
            z=solution.z,
            multipliers=solution.multipliers,
            std=std,
            flat=std is None or bool(solution.flat.any()),
            quality=judge(solution.problem, solution.z, noise),
            by_fallback=by_fallback,
            solver=solution.solver,
            iterations=solution.iterations,
            solution=solution if solution.multipliers is None else None,
        )

    @property
    def plausible(self) -> bool:
        """Whether the fit leaves nothing but noise unexplained."""
        return self.quality is Quality.NOISE

    def is_same_as(self, other: Self) -> bool:
        """Two engines give one optimum costs that differ by the coarser mesh's error."""
        gap = abs(self.cost - other.cost)
        if self.std is None or self.flat:
            return gap < SAME_COST
        distances = abs(self.estimates - other.estimates)[self.std > 0] / self.std[self.std > 0]
        allowed = SAME_COST if self.by_fallback == other.by_fallback else DISTORTED_COST
        return gap < allowed and bool(distances.max(initial=0) < _SAME_PLACE)

    def improves_on(self, other: Self) -> bool:
        return other.flat and (not self.flat or self.cost < other.cost - _GAIN)

    def portable(self) -> Self:
        return replace(self, solution=None)


def _std(solution: Solution) -> Floats | None:
    try:
        return np.sqrt(solution.estimate_variances())
    except CovarianceError:
        return None
    except InputError:
        raise ConvergenceError("the model's second derivatives are not finite") from None
