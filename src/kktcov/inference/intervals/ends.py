"""The ends of the estimates' intervals, and the widths of the bands."""

import copy
from functools import cached_property

import numpy as np

from kktcov.arrays import Z95, Bools, Floats
from kktcov.arrow import CovarianceBlocks
from kktcov.engines import Problem, Solution
from kktcov.engines.laplace.chart import correlations
from kktcov.inference.intervals.freedom import Freedom, VarianceFactors
from kktcov.inference.intervals.groups import Scale, grouping_of
from kktcov.inference.tracks import IntervalWidth

# No end in a logarithm lies further out than this, so that it stays a positive number.
_LONGEST_LOG = 200.0
_TAILS = np.array([0.025, 0.975])
_SIDES = np.array([[-1.0], [1.0]])


class Intervals:
    """`variances` are the reported ones, which may hold an `allowance` for the lost freedom."""

    widening = 1.0  # of an estimate that has no standard deviation
    # The estimates at the ends of the profiles, each of which the data allow.
    extremes: Floats = np.empty((0, 0))
    open_ends: Bools = np.empty(0, dtype=bool)  # marks those that go on without limit
    # Each moves the estimates to where a model has them that fits as well.
    shifts: Floats = np.empty((0, 0))

    def __init__(
        self,
        solution: Solution,
        variances: Floats,
        allowance: float = 1.0,
        from_residuals: bool = False,
    ) -> None:
        self.solution, self.variances = solution, variances
        self.allowance, self.from_residuals = allowance, from_residuals

    @cached_property
    def freedom(self) -> Freedom:
        return Freedom(self.solution, self.variances / self.allowance, self.from_residuals)

    @cached_property
    def factors(self) -> VarianceFactors:
        """The inflation and the degrees of freedom of each estimate's variance."""
        return self.freedom.of_estimates()

    @cached_property
    def unconfined(self) -> Floats:
        """The lower ends and the upper ends, whatever the bounds. NaN where there is no std."""
        usual = self.allowance == 1 and not self.from_residuals
        ends = _plain_ends(self.solution, self.variances) if usual else None
        return self._unconfined(1.0) if ends is None else ends

    @cached_property
    def ends(self) -> Floats:
        """The truth lies within its bounds, so to cut an interval there costs no coverage."""
        return self.unconfined.clip(self.solution.problem.lower, self.solution.problem.upper)

    def with_ends(self, ends: Floats, extremes: Floats, open_ends: Bools) -> "Intervals":
        other = copy.copy(self)
        other.ends, other.extremes, other.open_ends = ends, extremes, open_ends
        return other

    def spanning(self, shifts: list[Floats]) -> "Intervals":
        other, problem = copy.copy(self), self.solution.problem
        other.shifts = np.array(shifts)
        other.ends = (self.ends + reach_of(other.shifts)).clip(problem.lower, problem.upper)
        return other

    @cached_property
    def exact(self) -> Bools:
        """Marks the sizes of noise whose intervals are from χ²."""
        columns, found = (
            self.solution.problem.estimates.columns,
            np.zeros(len(self.variances), bool),
        )
        for group in self.freedom.grouping.groups:
            if group.scale and not (group.scale.partial and group.outputs):
                found[columns[:, group.columns]] = True
        return found & ~self.solution.at_bound

    @cached_property
    def plain_blocks(self) -> CovarianceBlocks:
        return self.solution.covariance_blocks()

    def widened(self, factor: Floats) -> Floats:
        """`ends`, for standard deviations that are so many times as large."""
        problem = self.solution.problem
        return self._unconfined(factor).clip(problem.lower, problem.upper)

    @property
    def in_logarithm(self) -> Bools:
        """The estimates that are positive by their nature, and not just by a bound."""
        problem = self.solution.problem
        noise = self.freedom.grouping.sets_noise & (problem.lower >= 0)
        return (noise | problem.shared(_logarithmic)) & (self.solution.estimates > 0)

    def moved(self, values: Floats, steps: Floats) -> Floats:
        """Each step is taken in its estimate's own scale, which for a correlation is Fisher's z."""
        ends, logs = values + steps, self.in_logarithm
        ends[..., logs] = around(values[logs], steps[..., logs])[1]
        if (pairs := self.solution.problem.shared(correlations)).any():
            own = values[pairs]
            ends[..., pairs] = np.tanh(np.arctanh(own) + steps[..., pairs] / (1 - own**2))
        return ends

    def factors_of(self, experiment: int, gradient: Floats) -> VarianceFactors:
        """Those of one quantity, given its slope in each of an experiment's columns."""
        return self.freedom.of_gradient(experiment, gradient)

    def half_width(self, factors: VarianceFactors) -> Floats:
        """Half of a 95% interval, in the standard deviations that are reported."""
        return factors.half_width / self.allowance**0.5

    @cached_property
    def bands(self) -> list[dict[str, IntervalWidth]]:
        """The widths of each experiment's bands, by output."""
        return self._bands()

    def later_bands(self) -> dict[str, IntervalWidth]:
        """For each output, the median over the experiments. A prediction takes them over."""
        return {
            name: IntervalWidth(*np.median([own[name][:2] for own in self.bands], axis=0).tolist())
            for name in self.bands[0]
        }

    def _bands(self) -> list[dict[str, IntervalWidth]]:
        values = self.half_width(self.freedom.of_bands())
        noises = self.freedom.noise.half_width / Z95
        outputs = self.solution.problem.study.model.outputs
        groups = list(zip(outputs, self.freedom.grouping.of_output.tolist(), strict=True))
        return [
            {name: IntervalWidth(value[g], noise[g]) for name, g in groups}
            for value, noise in zip(values.tolist(), noises.tolist(), strict=True)
        ]

    def _unconfined(self, factor: Floats | float) -> Floats:
        values, freedom = self.solution.estimates, self.freedom
        stds, logs = factor * np.sqrt(self.variances / self.allowance), self.in_logarithm
        centres, half_width = values.copy(), self.factors.half_width * stds
        exact = []
        for g, group in enumerate(freedom.grouping.groups):
            which = self.solution.problem.estimates.columns[:, group.columns]
            if group.scale:
                own, moves = values[which[:, 0]], self._noise_ends(g) / group.scale.power
                moved = own + moves if group.scale.exponential else own * np.exp(moves)
                exact.append((which[:, 0], moved))
            else:
                growth = np.sqrt(freedom.noise.inflation[:, g, None])
                centres[which] = values[which] * np.where(logs[which], growth, 1.0)
                half_width[which] = freedom.noise.half_width[:, g, None] * stds[which]
        ends = self.moved(centres, _SIDES * half_width)
        for which, own in exact:
            ends[:, which] = own
        return np.where(self.variances > 0, ends, values + self.variances)

    def _noise_counts(self, group: int) -> tuple[Floats, Floats]:
        return self.freedom.count[:, group], self.freedom.dof[:, group]

    def _noise_ends(self, group: int) -> Floats:
        """χ²'s ends for the logarithm of the noise's size over its estimate. One may be -inf."""
        from scipy.special import chdtri

        count, dof = self._noise_counts(group)
        with np.errstate(all="ignore"):
            change = count / chdtri(dof, np.array([[0.025], [0.975]])) - 1
            ends = np.log1p(np.maximum(change / self.freedom.share[:, group], -1)) / 2
        scale = self.freedom.grouping.groups[group].scale
        return ends if scale and scale.power > 0 else ends[::-1]


def reach_of(shifts: Floats) -> Floats:
    """How far down and how far up the shifts along the first axis lead together."""
    return np.array([shifts.clip(max=0).sum(axis=0), shifts.clip(min=0).sum(axis=0)])


def around(value: Floats, half_width: Floats) -> Floats:
    """The ends of an interval taken in the logarithm."""
    exponents = np.array([-half_width, half_width]) / value
    return value * np.exp(exponents.clip(-_LONGEST_LOG, _LONGEST_LOG))


def _logarithmic(problem: Problem) -> Bools:
    unknowns = problem.unknowns
    return np.array([u.log or bool(u.prior and u.prior.family.logarithmic) for u in unknowns], bool)


def _plain_ends(solution: Solution, variances: Floats) -> Floats | None:
    """The ends by Student's t and χ² if one parameter is every sample's sigma, or else None.

    This is the commonest case, which a Monte Carlo study meets thousands of times.
    """
    from scipy.special import chdtri, stdtrit

    problem, values = solution.problem, solution.estimates
    sigma = problem.shared(_lone_sigma)
    if sigma is None or not variances.min() > 0:
        return None
    count = float(values[sigma] ** 2 / (2 * variances[sigma]))
    dof = count - (len(values) - 1) * min(count / len(problem.samples), 1)
    if dof < 1:
        return None
    ends = values + _SIDES * stdtrit(dof, 0.975) * np.sqrt(count / dof * variances)
    ends[:, sigma] = values[sigma] * np.sqrt(count / chdtri(dof, _TAILS))
    return ends


def _lone_sigma(problem: Problem) -> int | None:
    (group, *others) = problem.shared(grouping_of).groups
    special = any(problem.equations.censored) or any(u.log or u.prior for u in problem.unknowns)
    if others or special or group.own or group.has_corner or group.scale != Scale(1, False, False):
        return None
    return int(problem.estimates.columns[0, group.columns[0]])
