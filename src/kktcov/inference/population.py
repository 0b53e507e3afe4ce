"""What a population's fit says of its subjects, and how far Laplace's approximation is off."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import CovarianceBlocks
from kktcov.compiler import Compiled
from kktcov.engines import Problem, Solution
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.errors import Caveat, ConvergenceError
from kktcov.study.expressions import symbols_in
from kktcov.words import in_words

# Each pair is a draw and its mirror image. The batches' scatter gives the Monte Carlo error.
_BATCHES, _PAIRS = 8, 5
# A shift is worth a warning from this many standard deviations, if it is so many times its error.
_NOTICEABLE, _CERTAIN = 0.5, 3.0
# A correction has more draws. It takes so many steps at most, between these lengths in stds.
_CORRECTING_PAIRS, _CORRECTIONS, _SETTLED, _LONGEST = 40, 12, 0.05, 2.0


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
    parameters, effects = problem.equations.parameters, list(model.random.values())
    count, columns = len(parameters), problem.estimates.columns[:, : len(parameters)]
    constants = sorted(symbols_in(effect.value for effect in effects) - set(parameters), key=str)
    rows = [[eta.value, eta.deviation, *map(eta.value.diff, parameters)] for eta in effects]
    function = Compiled([entry for row in rows for entry in row], [*parameters, *constants])
    given = [[subject.constants[str(name)] for name in constants] for subject in experiments]
    table = function(np.hstack([z[columns], given])).reshape(len(given), len(rows), -1)

    slopes, blocks = table[:, :, 2:], covariance.blocks[:, :count, :count]
    variances = np.sum(slopes @ np.nan_to_num(blocks) * slopes, axis=2)
    inside = (problem.lower[columns] < z[columns]) & (z[columns] < problem.upper[columns])
    flat = np.isnan(blocks.diagonal(axis1=1, axis2=2)) & inside
    variances[(flat[:, None] & (slopes != 0)).any(axis=2)] = np.nan
    return Effects(table[:, :, 0], np.sqrt(variances.clip(0)), table[:, :, 1])


def typical_subjects(problem: Problem, z: Floats) -> Floats:
    """z with every random effect at zero, and no process noise."""
    return problem.propagate(np.where(problem.estimates.reported, z[: len(problem.names)], 0.0))


@dataclass(frozen=True)
class ImportanceCheck:
    """What the exact integral would add to the log-likelihood and, in stds, to each parameter."""

    log_likelihood: float
    log_likelihood_error: float
    shifts: dict[str, float]
    shift_errors: dict[str, float]

    @property
    def is_doubtful(self) -> bool:
        """Whether more draws may show a shift that these do not."""
        reach = (abs(x) + _CERTAIN * self.shift_errors[name] for name, x in self.shifts.items())
        return not self.warnings and max(reach, default=0.0) > _NOTICEABLE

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


def with_exact_integral(solution: Solution) -> Solution:
    """Where Laplace's method is off, go to the optimum of the importance-sampled likelihood.

    Each step is Newton's, with the same normal draws about the subjects' new modes. If the steps
    do not settle, Laplace's optimum stands, and is warned of.
    """
    study = solution.problem.study
    if not (study.model.random and study.integration == "auto"):
        return solution
    if (check := importance_check(solution)) and check.is_doubtful:
        check = importance_check(solution, _CORRECTING_PAIRS)
    if not (check and check.warnings):
        return solution
    assert isinstance(solution, MarginalSolution)
    found, count = solution, len(solution.curvatures)
    stds = np.nan_to_num(np.sqrt(solution.estimate_variances()[:count]))
    lower, upper = solution.problem.lower[:count], solution.problem.upper[:count]
    best, least, share, last = solution, _NOTICEABLE, 1.0, np.zeros(count)
    with contextlib.suppress(ConvergenceError):
        for _ in range(_CORRECTIONS):
            if not (check := importance_check(found, _CORRECTING_PAIRS)):
                break
            shifts, values = np.array(list(check.shifts.values())), found.estimates[:count]
            if (size := float(abs(shifts).max())) < least:
                best, least = replace(found, correction=check.log_likelihood), size
            if not size > _SETTLED:
                break
            # The Hessian is only Laplace's, so a step that turns back was too long.
            share, last = share / 2 if shifts @ last < 0 else share, shifts
            change = share * stds * shifts / max(size / _LONGEST, 1.0)
            found = found.moved(change.clip((lower - values) / 2, (upper - values) / 2))
    return best


def importance_check(solution: Solution, pairs: int = _PAIRS) -> ImportanceCheck | None:
    """Check a population of ODEs. An SDE gets None, since its path has too many dimensions.

    The draws come from the approximation itself. By Fisher's identity their weighted gradients are
    the true marginal likelihood's, and a Newton step with that says how far the estimates are off.
    """
    problem = solution.problem
    if not isinstance(solution, MarginalSolution):
        return None
    mode, rng, roots = solution.mode, np.random.default_rng(0), solution.mode.reduced.roots
    normals = rng.standard_normal((_BATCHES, pairs, *roots.shape[:2]))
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
        return np.append(shifts, np.log(total / (2 * pairs * batches.sum())).sum())

    with np.errstate(all="ignore"):
        *shifts, gain = estimate(np.ones(_BATCHES, dtype=bool)).tolist()
        jackknife = np.array([estimate(~left) for left in np.eye(_BATCHES, dtype=bool)])
        *errors, gain_error = (np.sqrt(_BATCHES - 1) * jackknife.std(axis=0)).tolist()
    names = problem.names[:count]
    by_name = (dict(zip(names, values, strict=True)) for values in (shifts, errors))
    return ImportanceCheck(gain, gain_error, *by_name)
