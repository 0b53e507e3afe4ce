"""A collocated optimum with flat directions.

One estimate of each direction is held, as an anchor. That gives a generalised inverse, which is the
covariance of whatever does not move when the anchors do.
"""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import Inverse
from kktcov.arrow.inverse import undetermined
from kktcov.engines.local import solve
from kktcov.engines.solution import JointSolution, Refit
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.kkt.collinearity import flat_warnings

# A direction is flat if moving its anchor by this share of its size changes the cost by less.
_PROBE, _LEVEL = 0.1, 1e-3
# A flat direction counts as this many of its anchor's sizes long. Rounding moves the quantities
# that are determined by about 1e-8 of theirs.
_FAR = 100.0


def anchored(solution: JointSolution) -> JointSolution:
    """Give the optimum an anchor for each flat direction. A saddle still raises."""
    problem, held = solution.problem, solution
    while (anchor := _next_anchor(held)) is not None:
        held = _holding(held, anchor, held.z[anchor])
    return solution if held is solution else AnchoredSolution(held, problem.lower, problem.upper)


def _next_anchor(solution: JointSolution) -> int | None:
    """A bound hides a flat direction that ends on it, so what lies on one is tried too."""
    try:
        _ = solution.warnings
    except CovarianceError as error:
        names = solution.problem.names
        for index in (names.index(name) for name in error.names if name in names):
            if _is_level(solution, index):
                return index
        raise
    bound = np.flatnonzero(solution.at_bound).tolist()
    return next((index for index in bound if _is_level(solution, index)), None)


def _holding(solution: JointSolution, index: int, value: float) -> JointSolution:
    bounds = np.array([solution.problem.lower, solution.problem.upper])
    bounds[:, index] = value
    return solve(solution.problem.with_bounds(*bounds), solution.z, "newton")


def _is_level(solution: JointSolution, index: int) -> bool:
    problem, value, rises = solution.problem, solution.z[index], []
    step = _PROBE * (abs(value) or problem.guess_sizes[index])
    for moved in (value - step, value + step):
        if problem.lower[index] <= moved <= problem.upper[index]:
            with contextlib.suppress(ConvergenceError):
                rises.append(_holding(solution, index, moved).cost - solution.cost)
    return abs(min(rises, default=np.inf)) < _LEVEL


class AnchoredSolution(JointSolution):
    """The `base` solution holds the anchors by equal bounds, and this has the study's bounds."""

    def __init__(self, base: JointSolution, lower: Floats, upper: Floats) -> None:
        self._base, self.problem = base, base.problem.with_bounds(lower, upper)
        self._anchors = (base.problem.lower == base.problem.upper) & (lower < upper)
        self.z, self.multipliers, self.held = base.z, base.multipliers, base.held
        self.cost, self.iterations, self.solver = base.cost, base.iterations, base.solver

    @property
    def at_bound(self) -> Bools:
        return self._base.at_bound

    @cached_property
    def inverse(self) -> Inverse:
        flat = sparse.csr_array(self._directions[: len(self.held)])
        return Inverse(self._base.inverse.root, flat)

    @property
    def inflation(self) -> Floats:
        return self._base.inflation

    @property
    def warnings(self) -> list[Caveat]:
        return [*flat_warnings(self.named(self.flat)), *self._base.warnings]

    def variances(self, gradients: sparse.csr_array) -> Floats:
        regular = self._base.variances(gradients)
        drift = np.sum((gradients @ self._directions) ** 2, axis=1)
        return np.where(undetermined(regular, drift), np.nan, regular)

    def state_variances(self) -> list[Floats]:
        """The variances are conditional on the anchors, which a check of the mesh keeps fixed."""
        return self._base.state_variances()

    def response(self, changes: Floats) -> Floats:
        return self._base.response(changes)

    def sample_slopes(self) -> Floats:
        return self._base.sample_slopes()

    def principal_directions(self) -> Floats:
        return self._base.principal_directions()

    def sensitivity(self, given: Ints) -> Floats:
        return self._base.sensitivity(given)

    def covariance_of(self, gradients: sparse.csr_array) -> Floats:
        return self._base.covariance_of(gradients)

    def on_meshes(self, meshes: Sequence[Floats], refit: Refit[Any]) -> "AnchoredSolution":
        return self._around(self._base.on_meshes(meshes, refit))

    def with_information(self) -> "AnchoredSolution":
        return self._around(self._base.with_information())

    def unrounded(self, iterations: int) -> "AnchoredSolution":
        return self._around(self._base.unrounded(iterations))

    def allowing_flat(self) -> "AnchoredSolution":
        return self

    def _around(self, base: JointSolution) -> "AnchoredSolution":
        return AnchoredSolution(base, self.problem.lower, self.problem.upper)

    @cached_property
    def _directions(self) -> Floats:
        anchors = np.flatnonzero(self._anchors)
        sizes = np.maximum(abs(self.z[anchors]), self.problem.guess_sizes[anchors])
        return self.sensitivity(anchors) * _FAR * sizes
