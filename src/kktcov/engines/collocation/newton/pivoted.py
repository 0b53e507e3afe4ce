"""Newton's step from the pivoted sparse factorisation, for unstable paths and large intervals.

On such a path the estimates cannot be held while the rest is eliminated, so the whole matrix is
factorised with them free. That gives their covariance, whose inverse is the arrow matrix. Bounds
and damping act on that alone, as a force on the estimates, and one more solve completes the step.
"""

import math

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.arrow import step_in_region
from kktcov.arrow.blocks import precision_of, probed_blocks
from kktcov.arrow.matrix import multiply
from kktcov.engines.collocation.newton.riccati import Step
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.work import Work
from kktcov.errors import CovarianceError
from kktcov.kkt.inverse import KktInverse, invert, kkt_matrix

# These ridges, in units of 1/radius², are tried on a matrix that has no inverse without. The slight
# one leaves Newton's step as it is in every direction that the data determine.
_SLIGHT_RIDGE = 1e-6
_RIDGES = (0.0, _SLIGHT_RIDGE, 1.0, 1e6, 1e12)
# A force that takes back a step of more than this many radii leaves too few of its digits.
_LONGEST = 1e4


def pivoted_step(
    problem: Collocated, z: Floats, multipliers: Floats, fisher: bool, radii: Floats, work: Work
) -> Step | None:
    """There is no step where the derivatives are not finite, or the exact Hessian is not convex."""
    system = _KktSystem(problem, z, multipliers, fisher, work)
    if not system.finite:
        return None
    for ridge in _RIDGES:
        if not system.factorise(ridge / radii**2):
            if not fisher:
                return None
        elif ridge or np.all(abs(system.newton[: len(radii)]) <= _LONGEST * radii):
            return system.step(radii, is_newtons=ridge <= _SLIGHT_RIDGE)
    return None


class _KktSystem:
    """`factorise` leaves the `inverse`, and `newton`: the step in z, then the new multipliers."""

    inverse: KktInverse
    newton: Floats
    held: Bools

    def __init__(
        self, problem: Collocated, z: Floats, multipliers: Floats, fisher: bool, work: Work
    ) -> None:
        self.table, self.work = problem.estimates, work
        self.gradient, self.jacobian, self.hessian = problem.derivatives(z, multipliers, fisher)
        self.defects = problem.evaluate(z)[1]
        self.offset = np.concatenate([self.gradient, self.defects])
        arrays = (self.offset, self.jacobian.data, self.hessian.data)
        self.finite = all(np.isfinite(array).all() for array in arrays)
        estimates = z[: len(problem.names)]
        self.below, self.above = problem.lower - estimates, problem.upper - estimates

    def factorise(self, ridge: Floats) -> bool:
        """Hold the estimates that press on their bounds, and return whether the rest is convex."""
        n, size = len(ridge), len(self.gradient)
        diagonal = sparse.diags_array(np.pad(ridge, (0, size - n)), format="csr")
        matrix = kkt_matrix(self.hessian + diagonal, self.jacobian)
        self.held = (self.below >= 0) | (self.above <= 0)
        for is_last in (False, True):
            self.work.count_factorisation()
            try:
                self.inverse = invert(matrix, size, ~np.pad(self.held, (0, len(self.offset) - n)))
            except CovarianceError:
                return False
            if self.inverse.missing_curvature:
                return False
            self.newton = self._solve(self.offset)
            slope = (self.offset + matrix @ self.newton)[:n]
            leaving = self.held & np.where(slope > 0, self.below < 0, self.above > 0)
            if is_last or not leaving.any():
                break
            self.held = self.held & ~leaving
        return True

    def step(self, radii: Floats, is_newtons: bool) -> Step | None:
        size, answer, held, damping = len(self.gradient), self.newton, self.held.copy(), 0.0
        wanted = answer[: len(radii)]
        if np.any((wanted < self.below) | (wanted > self.above) | (abs(wanted) > radii)):
            columns, own = self.table.columns, self.table.own
            blocks = probed_blocks(self.inverse.solve, columns, own, self.inverse.std[: len(held)])
            arrow = precision_of(blocks, columns, own)
            gradient, change, force = np.empty((3, len(held)))
            multiply(arrow, -wanted, gradient)
            below, above = (np.where(held, 0.0, room) for room in (self.below, self.above))
            _, damping = step_in_region(arrow, gradient, below, above, radii, change, held)
            if math.isnan(damping):
                return None
            offset = self.offset.copy()
            for _ in range(2):  # The second pass makes up for the arrow's rounding error.
                multiply(arrow, answer[: len(held)] - change, force)
                offset[: len(held)] += force
                answer = self._solve(offset)
            held |= self.held
        undamped = (self.newton if damping else answer)[:size]
        decrement = math.sqrt(abs(undamped @ (self.hessian @ undamped))) if is_newtons else math.inf
        damped = damping > 0 or not is_newtons
        return Step(
            answer[:size], answer[size:], held, decrement, damped, self.gradient, self.defects
        )

    def _solve(self, offset: Floats) -> Floats:
        """Solve for the step, with one pass of iterative refinement."""
        answer = -self.inverse.solve(offset)
        return answer - self.inverse.solve(offset + self.inverse.matrix @ answer)
