"""The fast factorisation: its step, and the covariance and determinant that it holds."""

import functools
import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, step_in_region
from kktcov.arrow.blocks import log_determinant
from kktcov.compiler import bare_kernel
from kktcov.engines.collocation.newton import packing, unrolled
from kktcov.engines.collocation.newton.merit import measure_states
from kktcov.engines.collocation.newton.sweeps import (
    Factor,
    empty_factor,
    factor_shapes,
    sweep_back,
    sweep_forward,
)
from kktcov.engines.collocation.newton.variances import propagate_covariance
from kktcov.engines.collocation.problem import Collocated

# Without process noise the sweep is single shooting in disguise: the cost-to-go's curvature grows
# as the square of a perturbation does, and rounding takes as many digits from the result.
_MAX_GROWTH = 1e9
# An interval with more variables costs more in dense form than in a sparse factorisation.
_MAX_INTERVAL = 150
# The gains are most of a fit's memory. Past this many bytes, they are worth a sweep to get back.
_MOST_KEPT = 10_000_000
# Past this many, the multipliers' half is not stored at all, and each step takes a second sweep.
_MOST_STORED = 100_000_000
_NO_STEP = np.empty(0)


class Step(NamedTuple):
    """`decrement` is the length of Newton's own step in standard deviations, inf if it has none.

    `change` is that step, unless `damped`.
    """

    change: Floats
    multipliers: Floats
    held: Bools
    decrement: float
    damped: bool
    gradient: Floats
    constraints: Floats


class Riccati:
    """Holds the factorisation at the last point given to `factorise`.

    `arrow` is the reduced Hessian there: that in the estimates, with the path following them.
    """

    arrow: Arrow

    def __init__(self, problem: Collocated, specialised: bool = False) -> None:
        self.problem, self.specialised = problem, specialised
        self.stages = packing.stages(problem)
        self._gain_bytes = problem.shared(_gain_bytes)
        self._is_compact = self._gain_bytes > _MOST_STORED and not specialised
        self._allocate()
        self._room = np.empty(len(problem.lower)), np.empty(len(problem.lower))
        self.entries = problem.shared(unrolled.unchecked) if specialised else unrolled.CHECKED
        self.fits = problem.intervals.index.shape[1] <= _MAX_INTERVAL
        self._follower = problem.shared(unrolled.follower).address if specialised else 0

    def factorise(
        self, z: Floats, multipliers: Floats, fisher: bool = False, force: bool = False
    ) -> bool:
        """Return False if it is not convex in the noise, or is too large and not forced."""
        if not (self.fits or force):
            return False
        z, multipliers = np.ascontiguousarray(z, float), np.ascontiguousarray(multipliers, float)
        self._point = z, multipliers, fisher
        functions = self.problem.shared(packing.functions, fisher)
        code = self.problem.shared(unrolled.eliminator, fisher).address if self.specialised else 0
        arrays = (z, multipliers, self.factor, _NO_STEP, _NO_STEP)
        if code and self.entries.sweep_back(self.stages, functions, code, *arrays):
            return True
        return sweep_back(self.stages, functions, 0, *arrays)

    def release(self, optimum: tuple[Floats, Floats] | None = None) -> None:
        """Free a large factor until it is next read. The arrow stays.

        It is then made at the `optimum`'s z and multipliers, so that no earlier ones are kept.
        """
        if "factor" in vars(self) and self._gain_bytes > _MOST_KEPT:
            arrow = self.arrow
            self.arrow = arrow._replace(blocks=arrow.blocks.copy(), diagonal=arrow.diagonal.copy())
            self._point = (*optimum, False) if optimum else self._point
            del self.factor

    @functools.cached_property
    def factor(self) -> Factor:
        self._allocate()
        self.factorise(*self._point, force=True)
        return self.factor

    def _allocate(self) -> None:
        self.factor = factor = empty_factor(self.problem, self._is_compact)
        table = self.problem.estimates
        self.arrow = Arrow(table.columns, table.own, factor.blocks, factor.prior_curvature)

    def state_scales(self, z: Floats) -> Floats:
        """Each state's largest magnitude over the nodes."""
        scales = np.empty(len(self.problem.equations.states))
        measure_states(self.stages.first_node, self.problem.stride, z, scales)
        return scales

    def is_accurate(self, state_scales: Floats) -> bool:
        """Whether perturbations grew little enough to trust the last factorisation."""
        largest, own = self.factor.stiffness.tolist()
        cost_to_go = sampled = 0.0
        for i, scale in enumerate(state_scales.tolist()):
            cost_to_go += largest[i] * scale * scale
            sampled += own[i] * scale * scale
        return cost_to_go <= _MAX_GROWTH * sampled

    def step(self, z: Floats, radii: Floats) -> Step | None:
        """Return the step within the trust region, or None if the derivatives are not finite."""
        problem, factor = self.problem, self.factor
        change, multipliers = np.empty(len(z)), np.empty(len(factor.constraints))
        held, (below, above) = np.empty(len(radii), dtype=np.bool_), self._room
        _write_room(z, problem.lower, problem.upper, below, above)
        squared, damping = step_in_region(
            self.arrow, factor.reduced_gradient, below, above, radii, change[: len(radii)], held
        )
        squared += self._complete(change, multipliers)
        if math.isnan(squared):
            return None
        decrement = math.sqrt(squared)
        return Step(
            change, multipliers, held, decrement, damping > 0, factor.gradient, factor.constraints
        )

    def follow(self, step: Floats) -> Floats:
        """Complete a step in z whose estimates are given. Returns the multipliers after it."""
        multipliers = np.empty(len(self.factor.constraints))
        self._complete(step, multipliers)
        return multipliers

    def _complete(self, step: Floats, new_multipliers: Floats) -> float:
        sweep = self.entries.sweep_forward if step.flags.c_contiguous else sweep_forward
        squared = sweep(self.stages, self._follower, self.factor, step, new_multipliers)
        if self._is_compact:
            z, multipliers, fisher = self._point
            functions = self.problem.shared(packing.functions, fisher)
            sweep_back(
                self.stages, functions, 0, z, multipliers, self.factor, step, new_multipliers
            )
        return squared

    def response(self, changes: Floats) -> Floats:
        """How z follows each column of changes in the estimates."""
        steps = np.zeros((changes.shape[1] + 1, self.problem.size))
        steps[1:, : len(changes)] = changes.T
        for step in steps:
            self.follow(step)
        return (steps[1:] - steps[0]).T

    def node_covariances(self, blocks: Floats) -> Floats:
        """Return each node's covariance of its states with [those states, the parameters]."""
        n_experiments, n_states, _ = self.factor.first_gains.shape
        n_nodes = len(self.stages.interval_index) + n_experiments
        nodes = np.empty((n_nodes, n_states, self.factor.first_cost.shape[1]))
        propagate_covariance(self.stages, self.factor, blocks, nodes)
        self.release()
        return nodes

    def noise_log_determinants(self) -> Floats:
        """Return log det of each experiment's Hessian in its noise, with the estimates held."""
        counts = np.diff(self.stages.first_interval)
        owners = np.repeat(np.arange(len(counts)), counts)
        return np.bincount(owners, np.log(self.factor.pivots).sum(axis=1), len(counts))

    def log_determinant(self, held: Bools) -> float:
        """Return log det of the Hessian in the noise and free estimates, or NaN if not convex."""
        return log_determinant(self.arrow, held) + float(np.log(self.factor.pivots).sum())


def _gain_bytes(problem: Collocated) -> int:
    return 8 * sum(map(math.prod, factor_shapes(problem)[:2]))


@bare_kernel
def _write_room(z: Floats, lower: Floats, upper: Floats, below: Floats, above: Floats) -> None:
    for i in range(len(lower)):
        below[i], above[i] = lower[i] - z[i], upper[i] - z[i]
