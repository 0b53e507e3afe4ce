"""How far Laplace's approximation is from the integral, by importance sampling at the optimum.

The draws come from the approximation itself. By Fisher's identity their weighted gradients are the
true marginal likelihood's, and a Newton step with that says how far the estimates are off.
"""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines import Solution
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.errors import Caveat
from kktcov.words import in_words

# Each pair is a draw and its mirror image. The batches' scatter gives the Monte Carlo error.
_BATCHES, _PAIRS = 8, 5
# A shift is worth a warning from this many standard deviations, if it is so many times its error.
_NOTICEABLE, _CERTAIN = 0.5, 3.0


@dataclass(frozen=True)
class ImportanceCheck:
    """What the exact integral would add to the log-likelihood and, in stds, to each parameter."""

    log_likelihood: float
    log_likelihood_error: float
    shifts: dict[str, float]
    shift_errors: dict[str, float]

    @property
    def warnings(self) -> list[Caveat]:
        off = {
            name: abs(shift)
            for name, shift in self.shifts.items()
            if abs(shift) > max(_NOTICEABLE, _CERTAIN * self.shift_errors[name])
        }
        if not off:
            return []
        message = (
            f"Laplace's approximation is poor here: importance sampling moves {in_words([*off])} "
            f"by up to {max(off.values()):.1f} standard deviations, and the log-likelihood by "
            f"{self.log_likelihood:+.1f}. Each subject has few data, or they depend on its effects "
            "far from linearly. `kktcov sample` needs no such approximation."
        )
        return [Caveat("approximate_likelihood", [*off], message)]


def importance_check(solution: Solution) -> ImportanceCheck | None:
    """None but for a population of ODEs: an SDE's path has too many dimensions to be drawn so."""
    problem = solution.problem
    if not isinstance(solution, MarginalSolution):
        return None
    mode, rng, roots = solution.mode, np.random.default_rng(0), solution.mode.reduced.roots
    normals = rng.standard_normal((_BATCHES, _PAIRS, *roots.shape[:2]))
    normals = np.concatenate([normals, -normals], axis=1) * roots.any(axis=1)
    with np.errstate(all="ignore"):
        found = list(filter(None, map(mode.weighed, np.concatenate(normals))))
    if not found:
        return None
    weights = np.array([weight for weight, _ in found]).reshape(normals.shape[:3])
    pulls = np.array([weight[:, None] * slope for weight, slope in found])
    pulls = pulls.reshape(*normals.shape[:3], mode.first)
    count, root = len(mode.parameters), solution.parameters.root
    stds = np.sqrt(solution.estimate_variances()[:count])

    def estimate(batches: Bools) -> Floats:
        total = weights[batches].sum(axis=(0, 1))
        local = pulls[batches].sum(axis=(0, 1)) / total[:, None]
        columns = problem.estimates.columns[:, : mode.first]
        gradient = np.bincount(columns.ravel(), local.ravel(), count) + mode.priors.gradient
        shifts = np.divide(-root @ (root.T @ gradient), stds, out=np.zeros(count), where=stds > 0)
        return np.append(shifts, np.log(total / (2 * _PAIRS * batches.sum())).sum())

    with np.errstate(all="ignore"):
        *shifts, gain = estimate(np.ones(_BATCHES, dtype=bool)).tolist()
        jackknife = np.array([estimate(~left) for left in np.eye(_BATCHES, dtype=bool)])
        *errors, gain_error = (np.sqrt(_BATCHES - 1) * jackknife.std(axis=0)).tolist()
    names = problem.names[:count]
    return ImportanceCheck(
        gain,
        gain_error,
        dict(zip(names, shifts, strict=True)),
        dict(zip(names, errors, strict=True)),
    )
