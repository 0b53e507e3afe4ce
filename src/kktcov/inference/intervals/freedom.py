"""By how much a maximum-likelihood variance is too small, and its degrees of freedom.

A group of n samples whose leverages add up to h leaves ν = n - h degrees of freedom, and its
estimated noise variance is too small by ν / n. A quantity's variance is a sum over the groups. Each
part is inflated by its own group's factor, and Satterthwaite's rule combines their ν.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines import Problem, Solution
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.inference.intervals.groups import Grouping, grouping_of
from kktcov.inference.intervals.shares import Shares

# A fit that passes through its samples leaves none. Its interval is then merely very wide.
_LEAST_FREEDOM = 0.5
_LEAST_REVEALED = 1e-6
# E|Z|. Least absolute residuals reach their limiting variance slowly: the median of n samples of
# Laplace noise has 1 + 2 E|Z| / √n times it.
_MEAN_ABSOLUTE = (2 / np.pi) ** 0.5


class VarianceFactors(NamedTuple):
    """What a variance must be multiplied by, and its degrees of freedom."""

    inflation: Floats
    dof: Floats

    @property
    def half_width(self) -> Floats:
        """Half of a 95% interval, in maximum-likelihood standard deviations."""
        from scipy.special import stdtrit

        return stdtrit(self.dof, 0.975) * np.sqrt(self.inflation)


class Freedom:
    """`variances` are the estimates'. With `from_residuals`, no noise counts as known.

    `count` and `dof` have a row per experiment and a column per group. They are those of a normal
    sample that would tell as much about the size of its noise. `share` is the part of the variance
    that is estimated.
    """

    def __init__(self, solution: Solution, variances: Floats, from_residuals: bool = False) -> None:
        problem = solution.problem
        self._table = problem.estimates
        self.grouping = grouping = problem.shared(grouping_of)
        fitted = int(np.count_nonzero(~solution.held & ~grouping.sets_noise))
        sizes = self._totals(problem.samples.experiment, problem.samples.side == 0)
        self._subjects = len(sizes) if problem.study.model.random else 0
        effects = np.array([not group.outputs for group in grouping.groups])
        sizes[:, effects] = self._subjects
        self.count = _counts(solution, grouping, variances, sizes, from_residuals)
        partial = [bool(group.scale and group.scale.partial) for group in grouping.groups]
        whole = np.where(partial, np.maximum(self.count, sizes), self.count)
        self.share = np.sqrt(
            np.divide(self.count, whole, np.ones(whole.shape), where=whole < np.inf)
        )
        self.count = whole

        self._shares, self.roughness = None, np.ones(sizes.shape)
        lost = np.full(sizes.shape, float(fitted))
        if self._subjects:
            # The marginal likelihood has allowed for what each subject's effects take.
            self._between = _between_subjects(solution, grouping)
            for g, group in enumerate(grouping.groups):
                lost[:, g] = 0.0 if group.outputs else self._between.lost[group.effect]
        elif _needs_shares(solution, grouping, self.count):
            self._shares = Shares.of(solution, grouping)
            leverages = self._shares.leverages
            lost = self._totals(problem.samples.experiment, leverages)
            typical = self._totals(problem.samples.experiment, leverages**1.5) / lost.clip(1e-300)
            corner = np.array([group.has_corner for group in grouping.groups])
            self.roughness += corner * _MEAN_ABSOLUTE * (1 + 1 / max(fitted, 1)) * typical
        elif grouping.groups[0].own:
            lost *= sizes / max(sizes.sum(), 1)
        with np.errstate(invalid="ignore"):
            dof = self.count - lost * np.minimum(self.count / np.maximum(sizes, 1), 1)
            self.dof = np.maximum(dof, np.minimum(_LEAST_FREEDOM, self.count))
            self.noise = VarianceFactors(np.nan_to_num(self.count / self.dof, nan=1.0), self.dof)
        if self._shares:
            self._parts, self._part_dof = self._split(self._shares)

    def of_estimates(self) -> VarianceFactors:
        if self._subjects:
            columns, factors = self._table.columns, np.empty((2, len(self._table.names) + 1))
            factors[:, columns] = np.array(self._of_subjects(np.eye(columns.shape[1])))[:, None]
            return VarianceFactors(*factors[:, :-1])
        if self._shares is None:
            return self._even(len(self._table.names))
        roots = self._shares.roots[:, None]
        parts = np.sum(roots @ self._parts * roots, axis=-1).mT
        found = _combined(parts, np.sum(roots[:, 0] ** 2, axis=-1), self._part_dof[:, None])
        widths = np.empty((2, len(self._table.names) + 1))  # The last takes the absent columns.
        widths[:, self._table.columns] = found
        return VarianceFactors(*widths[:, :-1])

    def of_gradient(self, experiment: int, gradient: Floats) -> VarianceFactors:
        """The factors of one quantity, given its slope in each of an experiment's columns."""
        if self._subjects:
            return self._of_subjects(gradient[None])
        if self._shares is None:
            return self._even(1)
        along = gradient @ self._shares.roots[experiment]
        parts = self._parts[experiment] @ along @ along
        return _combined(parts[None], along[None] @ along, self._part_dof[experiment])

    def of_bands(self) -> VarianceFactors:
        """The fitted values' factors, on average over the samples of each experiment's groups."""
        if self._shares is None:
            return self.noise
        own = self._shares.information
        unmeasured = ~own.any(axis=(2, 3), keepdims=True)
        own = np.where(unmeasured, own.sum(axis=1, keepdims=True) + self._parts[:, -1:], own)
        parts = np.einsum("egij,epij->egp", own, self._parts, optimize=True)
        return _combined(parts, own.trace(axis1=2, axis2=3), self._part_dof[:, None])

    def _of_subjects(self, gradients: Floats) -> VarianceFactors:
        """They are a population's samples. Each effect counts by its share of the variance."""
        lost, parts = self._between
        own = gradients[:, : parts.shape[1]]
        shares = np.einsum("qi,gij,qj->qg", own, parts, own).clip(1e-300)
        dof = np.maximum(self._subjects - shares @ lost / shares.sum(axis=1), _LEAST_FREEDOM)
        return VarianceFactors(self._subjects / dof, dof)

    def _even(self, count: int) -> VarianceFactors:
        """Where all the samples are one group, every quantity has its width."""
        inflation, dof = self.noise.inflation.max(), self.dof.min()
        return VarianceFactors(np.full(count, inflation), np.full(count, dof))

    def _totals(self, experiment: Ints, terms: Floats | Bools) -> Floats:
        """Sum over the samples of each experiment's groups, some of which all experiments share."""
        shape = len(self._table.columns), len(self.grouping.groups)
        places = experiment * shape[1] + self.grouping.of_sample
        totals = np.bincount(places, terms, shape[0] * shape[1]).reshape(shape).astype(float)
        return np.where([group.own for group in self.grouping.groups], totals, totals.sum(axis=0))

    def _split(self, shares: Shares) -> tuple[Floats, Floats]:
        """Matrices whose quadratic forms are the inflated parts of a variance; and their dof."""
        own = np.array([group.own for group in self.grouping.groups])
        far = shares.of_others(shares.information)
        near = shares.information + far * ~own[:, None, None]
        plain = (shares.information + far).sum(axis=1, keepdims=True)
        # Where groups compete, the estimates also carry the error of their weights (Meier, 1953).
        near = near + (4 / self.dof)[..., None, None] * (near - near @ near)
        near *= (self.noise.inflation * self.roughness)[..., None, None]
        known = np.isinf(self.dof[:, own])
        finite = np.where(known, 0.0, self.dof[:, own])
        pooled = np.where((others := finite.sum(axis=0) - finite) > 0, others, np.inf)
        parts = [near, shares.of_others(near[:, own]), np.eye(len(shares.own)) - plain]
        return np.hstack(parts), np.hstack([self.dof, pooled, np.full((len(near), 1), np.inf)])


class _Between(NamedTuple):
    """For each random effect: the subjects that the parameters use up, and its part of their
    covariance.
    """

    lost: Floats
    parts: Floats


def _between_subjects(solution: Solution, grouping: Grouping) -> _Between:
    """What an effect inherits from the parameters is its leverage, as in restricted likelihood."""
    assert isinstance(solution, MarginalSolution)
    first, reduced = solution.mode.first, solution.mode.reduced
    count, columns = len(solution.problem.study.model.random), solution.problem.estimates.columns
    shared = ~grouping.sets_noise[columns[0, :first]] & ~solution.problem.estimates.own[:first]
    covariance = np.nan_to_num(solution.covariance_blocks().blocks[0, :first, :first])
    covariance *= np.outer(shared, shared)
    lift = reduced.lift[:, first : first + count]
    products = np.einsum("egi,egj->gij", lift, lift)
    revealed = 1 - reduced.conditional.diagonal(axis1=1, axis2=2)[:, :count].mean(axis=0)
    lost = np.sum(products * covariance, axis=(1, 2)) / revealed.clip(_LEAST_REVEALED)
    return _Between(lost.clip(1, max(shared.sum(), 1)), covariance @ products @ covariance)


def _combined(parts: Floats, plain: Floats, dof: Floats) -> VarianceFactors:
    """Satterthwaite's rule, over the last axis."""
    parts = parts.clip(0)
    total = parts.sum(axis=-1)
    with np.errstate(all="ignore"):
        combined = 1 / np.sum((parts / total[..., None]) ** 2 / dof, axis=-1)
        inflation = np.maximum(total / plain, 1)
    return VarianceFactors(
        np.where(plain > 0, inflation, 1.0), np.where(total > 0, combined, np.inf)
    )


def _needs_shares(solution: Solution, grouping: Grouping, count: Floats) -> bool:
    problem, (first, *others) = solution.problem, grouping.groups
    if problem.equations.noisy:
        return False
    if any(group.has_corner for group in grouping.groups):
        return True
    uneven = others or (first.own and len(count) > 1) or problem.shared(_has_priors)
    return bool(np.isfinite(count).any() and (uneven or solution.flat.any()))


def _has_priors(problem: Problem) -> bool:
    return any(unknown.prior for unknown in problem.unknowns)


def _counts(
    solution: Solution, grouping: Grouping, variances: Floats, sizes: Floats, from_residuals: bool
) -> Floats:
    """From n normal samples, the logarithm of sigma has a variance of 1 / 2n."""
    counts = np.empty(sizes.shape)
    for g, group in enumerate(grouping.groups):
        which = solution.problem.estimates.columns[:, group.columns]
        free, size = variances[which] > 0, np.maximum(sizes[:, g], 1)
        units = 1.0 if group.scale and group.scale.exponential else solution.z[which]
        power = group.scale.power if group.scale else 1.0
        implied = np.sum(
            (units / power) ** 2 / np.where(free, 2 * variances[which], np.inf), axis=1
        )
        if not group.scale:
            # Several parameters in one sigma divide its samples among them.
            implied = size / np.maximum(free.sum(axis=1), 1)
        if from_residuals:
            implied = np.where(free.any(axis=1), np.minimum(implied, size), size)
        counts[:, g] = np.where(
            (free.any(axis=1) | from_residuals) & (implied > 0), implied, np.inf
        )
    return counts
