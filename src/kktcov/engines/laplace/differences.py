"""Derivatives of the marginal cost, a block for each experiment.

The mode's cost has exact ones, so only the log-determinant is differenced. A sigma is the
exception: as it shrinks both terms diverge, while their sum stays smooth and is differenced whole.

An experiment's cost depends on its own columns alone. So one column is moved in all experiments at
once, and the work does not grow with the number of parameters that they each have of their own.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode

# A step is this share of a parameter's scale, and errs by about its square. A long path's volume
# has too much rounding error for the shorter one, which a population gets.
RELATIVE_STEP, _PRECISE_STEP = 1e-3, 1e-4


class Differences:
    """Differences the `moving` parameters around a mode, solving each neighbour when needed.

    `curvature` is the last Hessian's diagonal, which sizes the steps. A block of the Hessian is
    the exact part, plus the differenced `diagonals` and `cross_terms`.
    """

    def __init__(
        self,
        laplace: Laplace,
        mode: Mode,
        moving: Bools,
        curvature: Floats | None,
        stretch: float = 1.0,
    ) -> None:
        self._laplace, self._mode = laplace, mode
        problem, count, columns = laplace.problem, laplace.count, laplace.columns
        self._values = values = laplace.chart.coordinates(mode.parameters)
        lower, upper = problem.lower[:count], problem.upper[:count]
        self._slopes, self._exact = mode.reduced.gradients.copy(), mode.reduced.hessians.copy()
        own = laplace.total(self._exact.diagonal(axis1=1, axis2=2)) + mode.priors.hessian
        # The exact part is in the parameters, and so of no use for correlations that are charted.
        self._whole = whole = (laplace.in_sigma[:count] | laplace.chart.curved)[columns[0]]
        self._slopes[:, whole] = self._exact[:, whole] = self._exact[:, :, whole] = 0.0
        own[laplace.chart.curved] = len(columns)  # Each subject is one sample of a correlation.

        # The cost curves on the scale of a parameter's size, or of what one sample can tell of it.
        curvature = own if curvature is None else np.where(curvature == 0, own, curvature)
        samples = np.bincount(problem.samples.experiment, minlength=len(columns)).clip(1)
        with np.errstate(divide="ignore"):
            resolved = np.sqrt(laplace.total(samples[:, None] + 0 * columns) / abs(curvature))
        self.scales = np.minimum(np.maximum(abs(values), problem.guess_sizes[:count]), resolved)
        relative = _PRECISE_STEP if problem.study.model.random else RELATIVE_STEP
        steps = np.minimum(stretch * relative * self.scales, (upper - lower) / 4)
        # Beside a bound, the stencil lies to one side.
        shifts = (values - steps <= lower) * 1 - (values + steps >= upper) * 1
        self._steps = np.where(shifts < 0, -steps, steps) * moving
        self._one_sided = ((shifts != 0) & moving)[columns]
        self._reciprocals = 1 / np.where(self._steps == 0, np.inf, self._steps)[columns]
        self._moving = np.flatnonzero(moving[columns].any(axis=0)).tolist()
        # So many gradients with their diagonals cost as much as the rough cross terms.
        self.patience = (len(self._moving) - 1) / 4
        self._rises: dict[tuple[int, ...], Floats] = {}

    def gradient(self, diagonals: Floats) -> Floats:
        """With `diagonals` from a mode nearby, it takes half the solves."""
        self._solve((1, i) for i in self._moving)
        slopes = self._slopes - diagonals * self._steps[self._laplace.columns] / 2
        for i in self._moving:
            slopes[:, i] += self._rises[1, i][int(self._whole[i])] * self._reciprocals[:, i]
        return self._laplace.total(slopes) + self._mode.priors.gradient

    def hessian(self, diagonals: Floats, cross_terms: Floats) -> Arrow:
        laplace, blocks = self._laplace, self._exact + cross_terms
        blocks[:, *np.diag_indices(laplace.first)] += diagonals
        return Arrow(laplace.columns, laplace.own, blocks, self._mode.priors.hessian.copy())

    def diagonals(self) -> Floats:
        self._solve((side, i) for i in self._moving for side in (1, -1))
        diagonals = np.zeros(self._slopes.shape)
        for i in self._moving:
            ahead, other = (self._rises[side, i][int(self._whole[i])] for side in (1, -1))
            second = np.where(self._one_sided[:, i], other - 2 * ahead, ahead + other)
            diagonals[:, i] = second * self._reciprocals[:, i] ** 2
        return diagonals

    def cross_terms(self, rough: bool = False) -> Floats:
        """The `rough` ones take half the solves. They serve for a step, but not for error bars."""
        pairs = list(itertools.combinations(self._moving, 2))
        sides = (1, 1) if rough else (1, -1)
        self._solve((side, *which) for which in [*pairs, *zip(self._moving)] for side in {*sides})
        terms, rises = np.zeros(self._exact.shape), self._rises
        for i, j in pairs:
            part = int(self._whole[i] or self._whole[j])
            ahead, other = ((rises[s, i, j] - rises[s, i] - rises[s, j])[part] for s in sides)
            mixed = np.where(self._one_sided[:, [i, j]].any(axis=1), ahead, (ahead + other) / 2)
            terms[:, i, j] = mixed * self._reciprocals[:, i] * self._reciprocals[:, j]
        return terms + terms.mT

    def _solve(self, keys: Iterable[tuple[int, ...]]) -> None:
        """A key is a side and some columns. Beside a bound, the other side is twice the step."""
        missing, changes = [key for key in keys if key not in self._rises], []
        for side, *which in missing:
            change, chosen = np.zeros(len(self._steps)), self._laplace.columns[:, which]
            multiples = np.where(self._one_sided[:, which] & (side < 0), 2, side)
            change[chosen] = multiples * self._steps[chosen]
            changes.append(self._laplace.chart.change(self._values, change))
        self._rises |= zip(missing, self._laplace.rises(self._mode, changes), strict=True)
