"""The fast factorisation: its step, and the covariance and determinant that it holds."""

import functools
import math

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, step_in_region, write_diagonal
from kktcov.arrow.blocks import log_determinant
from kktcov.engines.collocation.newton import entries, packing, unrolled
from kktcov.engines.collocation.newton.merit import measure_states
from kktcov.engines.collocation.newton.step import Step, write_room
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


class Riccati:
    """Holds the factorisation at the last point given to `factorise`.

    `arrow` is the reduced Hessian there: that in the estimates, with the path following them.
    """

    arrow: Arrow

    def __init__(self, problem: Collocated, specialised: bool = False) -> None:
        self.problem, self.specialised = problem, specialised
        self.stages = packing.stages(problem)
        self._gain_bytes = problem.shared(_gain_bytes)
        self._lean = self._gain_bytes > _MOST_STORED and not specialised
        self._allocate()
        self._room = np.empty(len(problem.lower)), np.empty(len(problem.lower))
        self.entries = problem.shared(entries.unchecked) if specialised else entries.CHECKED
        self.fits = problem.intervals.index.shape[1] <= _MAX_INTERVAL
        self._follower = problem.shared(unrolled.follower).address if specialised else 0

    def factorise(
        self, z: Floats, multipliers: Floats, fisher: bool = False, force: bool = False
    ) -> bool:
        """False if the problem is not convex in the noise there, or too large, unless `force`."""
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
        self.factor = factor = empty_factor(self.problem, self._lean)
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

    def step(self, z: Floats, reach: Floats) -> Step | None:
        """None where the derivatives are not finite."""
        problem, factor = self.problem, self.factor
        change, multipliers = np.empty(len(z)), np.empty(len(factor.constraints))
        held, (below, above) = np.empty(len(reach), dtype=np.bool_), self._room
        write_room(z, problem.lower, problem.upper, below, above)
        squared, damping = step_in_region(
            self.arrow, factor.reduced_gradient, below, above, reach, change[: len(reach)], held
        )
        squared += self._complete(change, multipliers)
        if math.isnan(squared):
            return None
        decrement = math.sqrt(squared)
        return Step(
            change, multipliers, held, decrement, damping > 0, factor.gradient, factor.constraints
        )

    def curvatures(self) -> Floats:
        """The reduced Hessian's diagonal."""
        diagonal = np.empty_like(self.arrow.diagonal)
        write_diagonal(self.arrow, diagonal)
        return diagonal

    def follow(self, step: Floats) -> Floats:
        """Complete a step in z whose estimates are given. Returns the multipliers after it."""
        multipliers = np.empty(len(self.factor.constraints))
        self._complete(step, multipliers)
        return multipliers

    def _complete(self, step: Floats, new_multipliers: Floats) -> float:
        sweep = self.entries.sweep_forward if step.flags.c_contiguous else sweep_forward
        squared = sweep(self.stages, self._follower, self.factor, step, new_multipliers)
        if self._lean:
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
        """Of each node's states with [those states, the parameters], given the estimates'."""
        n_experiments, n_states, _ = self.factor.first_gains.shape
        n_nodes = len(self.stages.interval_index) + n_experiments
        nodes = np.empty((n_nodes, n_states, self.factor.first_cost.shape[1]))
        propagate_covariance(self.stages, self.factor, blocks, nodes)
        self.release()
        return nodes

    def noise_log_determinants(self) -> Floats:
        """For each experiment, of the Hessian in its noise with the estimates held."""
        counts = np.diff(self.stages.first_interval)
        owners = np.repeat(np.arange(len(counts)), counts)
        return np.bincount(owners, np.log(self.factor.pivots).sum(axis=1), len(counts))

    def log_determinant(self, held: Bools) -> float:
        """Of the reduced Hessian in the noise and the estimates not held; NaN if not convex."""
        return log_determinant(self.arrow, held) + float(np.log(self.factor.pivots).sum())


def _gain_bytes(problem: Collocated) -> int:
    return 8 * sum(map(math.prod, factor_shapes(problem)[:2]))
