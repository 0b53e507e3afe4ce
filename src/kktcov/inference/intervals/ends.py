"""The ends of the estimates' intervals, and the widths of the bands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kktcov.arrays import Z95, Bools, Floats
from kktcov.engines import Problem, Solution
from kktcov.inference.intervals.freedom import Freedom, Width
from kktcov.inference.intervals.plain import plain_ends
from kktcov.inference.tracks import IntervalWidth

# No end in a logarithm lies further out than this, so that it stays a positive number.
_LONGEST_LOG = 200.0


@dataclass(frozen=True)
class Intervals:
    """`variances` are the reported ones, which may hold an `allowance` for the lost freedom."""

    solution: Solution
    variances: Floats
    allowance: float = 1.0
    from_residuals: bool = False

    @cached_property
    def freedom(self) -> Freedom:
        return Freedom(self.solution, self.variances / self.allowance, self.from_residuals)

    @cached_property
    def width(self) -> Width:
        """Of each estimate."""
        return self.freedom.of_estimates()

    @cached_property
    def unconfined(self) -> Floats:
        """The lower ends and the upper ends, whatever the bounds. NaN where there is no std."""
        usual = self.allowance == 1 and not self.from_residuals
        ends = plain_ends(self.solution, self.variances) if usual else None
        return self._unconfined(1.0) if ends is None else ends

    @cached_property
    def ends(self) -> Floats:
        """The truth lies within its bounds, so to cut an interval there costs no coverage."""
        return self.unconfined.clip(self.solution.problem.lower, self.solution.problem.upper)

    def widened(self, factor: Floats) -> Floats:
        """`ends`, for standard deviations that are so many times as large."""
        return self._unconfined(factor).clip(
            self.solution.problem.lower, self.solution.problem.upper
        )

    @property
    def in_logarithm(self) -> Bools:
        """The estimates that are positive by their nature, and not just by a bound."""
        problem = self.solution.problem
        noise = self.freedom.grouping.sets_noise & (problem.lower >= 0)
        return (noise | problem.shared(_logarithmic)) & (self.solution.estimates > 0)

    def reach(self, width: Width) -> Floats:
        """In reported standard deviations."""
        return width.reach / self.allowance**0.5

    def bands(self) -> list[dict[str, IntervalWidth]]:
        """For each experiment, by output."""
        values, noises = self.reach(self.freedom.of_bands()), self.freedom.noise.reach / Z95
        outputs = self.solution.problem.study.model.outputs
        groups = list(zip(outputs, self.freedom.grouping.of_output.tolist(), strict=True))
        return [
            {name: IntervalWidth(value[g], noise[g]) for name, g in groups}
            for value, noise in zip(values.tolist(), noises.tolist(), strict=True)
        ]

    def _unconfined(self, factor: Floats | float) -> Floats:
        values, freedom = self.solution.estimates, self.freedom
        stds, logs = factor * np.sqrt(self.variances / self.allowance), self.in_logarithm
        centres, reach = values.copy(), self.width.reach * stds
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
                reach[which] = freedom.noise.reach[:, g, None] * stds[which]
        ends = centres + np.array([-reach, reach])
        ends[:, logs] = around(centres[logs], reach[logs])
        for which, own in exact:
            ends[:, which] = own
        return np.where(self.variances > 0, ends, values + self.variances)

    def _noise_ends(self, group: int) -> Floats:
        """Of the logarithm of the noise's size over its estimate, from χ². It may be -inf."""
        from scipy.special import chdtri

        count, dof = self.freedom.count[:, group], self.freedom.dof[:, group]
        with np.errstate(all="ignore"):
            change = count / chdtri(dof, np.array([[0.025], [0.975]])) - 1
            ends = np.log1p(np.maximum(change / self.freedom.share[:, group], -1)) / 2
        scale = self.freedom.grouping.groups[group].scale
        return ends if scale and scale.power > 0 else ends[::-1]


def around(value: Floats, reach: Floats) -> Floats:
    """The ends of an interval taken in the logarithm."""
    return value * _exp(np.array([-reach, reach]) / value)


def _exp(exponent: Floats) -> Floats:
    return np.exp(exponent.clip(-_LONGEST_LOG, _LONGEST_LOG))


def _logarithmic(problem: Problem) -> Bools:
    unknowns = problem.unknowns
    return np.array([u.log or bool(u.prior and u.prior.family.logarithmic) for u in unknowns], bool)
