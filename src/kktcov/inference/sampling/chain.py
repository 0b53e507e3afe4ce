"""One Markov chain: its warm-up, and its draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.posterior.metric import adapt
from kktcov.engines.posterior.reference import Phase, Reference
from kktcov.engines.posterior.trajectory import draw_momentum
from kktcov.errors import ConvergenceError

MAX_STEPS = 256
# These are radians of a unit Gaussian's orbit. A quarter turn gives an independent draw, and a
# little more makes up for the rejections.
_TURN, _LONGEST_STEP = 1.95, 1.4
# Lengths vary by this fraction, so that no direction's orbit keeps closing on itself.
_JITTER = 0.2
# A posterior counts as Gaussian if its variance is at most this many times what its curvature
# suggests, and it allows steps this long.
_GAUSSIAN, _GAUSSIAN_STEP = 1.25, 1.25
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.8, 0.95
_FIRST_WINDOW, _LONGEST_WINDOW = 30, 500
# A short warm-up sees no tails. It misjudged them if more than this share of the trajectories
# then gain more than this energy, which at a Gaussian's acceptance almost none do.
_RARE, _LARGE_GAIN = 0.005, 5.0
# The path's moments are taken from every so many draws, as they cost a good part of a step.
_PATH_STRIDE = 4


@dataclass(frozen=True)
class ChainRecord:
    """What a chain leaves. The first five have an entry per draw."""

    draws: Floats
    acceptance: Floats
    diverging: Bools
    steps: Ints
    log_density: Floats  # in the sampler's coordinates, up to a constant
    path_mean: Floats  # of `Reference.path`
    path_variance: Floats
    step_size: float
    warmup: int
    evaluations: int
    seemed_gaussian: bool
    is_thorough: bool


def misjudged(records: list[ChainRecord]) -> bool:
    """Whether the chains that took the posterior for Gaussian met tails that it does not have."""
    shortened = [record for record in records if record.seemed_gaussian]
    if not shortened:
        return False
    rough = np.mean([record.acceptance < math.exp(-_LARGE_GAIN) for record in shortened])
    return bool(rough > _RARE) or any(record.diverging.any() for record in shortened)


class Chain:
    """`tick` is called after every transition."""

    def __init__(
        self, reference: Reference, rng: np.random.Generator, tick: Callable[[], object]
    ) -> None:
        self._reference, self._rng, self._tick = reference, rng, tick
        self._density, self._metric = reference.density(), reference.metric
        self._step, self._length = 0.5, _TURN
        self._transitions = self._evaluations = 0
        self._gaussian = False
        self._start(reference.dimension)

    def draw(self, draws: int, see: Callable[[Floats], None] | None = None) -> ChainRecord:
        """`see` is shown each draw's z."""
        warmup, n_estimates = self._transitions, len(self._reference.problem.names)
        estimates, figures = np.empty((draws, n_estimates)), np.empty((draws, 4))
        origin = self._reference.path(self._z)
        sums, squares = np.zeros((2, *origin.shape))
        for draw in range(draws):
            figures[draw] = *self.transition(), self._value
            estimates[draw] = self._z[:n_estimates]
            if see:
                see(self._z)
            if draw % _PATH_STRIDE == 0:
                away = self._reference.path(self._z) - origin
                sums += away
                squares += away * away
        accepted, diverged, steps, values = figures.T
        count = math.ceil(draws / _PATH_STRIDE)
        return ChainRecord(
            estimates,
            accepted,
            diverged > 0,
            steps.astype(int),
            -values,
            origin + sums / count,
            squares / count - (sums / count) ** 2,
            self._step,
            warmup,
            self._evaluations,
            self._gaussian,
            self._is_thorough,
        )

    def _start(self, dimension: int) -> None:
        """Start twice as far out as the Gaussian approximation's draws, so that R-hat can tell."""
        n_free, self._gradient = self._metric.size, np.empty(dimension)
        centre = self._density.potential(np.zeros(dimension), self._gradient)
        for attempt in range(40):
            position = self._rng.standard_normal(dimension) * 0.7 ** max(attempt - 10, 0)
            position[:n_free] = 2 * 0.7**attempt * self._metric.colour(position[:n_free])
            self._value = self._density.potential(position, self._gradient)
            if self._value < centre + dimension + 4 * n_free and np.isfinite(self._gradient).all():
                self._position, self._z = position, self._density.z.copy()
                return
        raise ConvergenceError("the model cannot be simulated near the fit, so no chain can start")

    def transition(self) -> tuple[float, bool, int]:
        """Returns the probability of acceptance, whether it diverged, and the steps taken."""
        length = self._length * self._rng.uniform(1 - _JITTER, 1 + _JITTER)
        steps = math.ceil(length / self._step)
        angle = length / steps
        position, gradient = self._position.copy(), self._gradient.copy()
        phase = Phase(position, gradient, draw_momentum(self._rng, len(position)))
        value, gained, taken = self._density.leapfrog(
            self._metric, angle, min(steps, MAX_STEPS), self._value, phase
        )
        probability = math.exp(min(0.0, -gained))
        if self._rng.random() < probability:
            self._position, self._gradient, self._value = position, gradient, value
            self._z = self._density.z.copy()
        self._transitions += 1
        self._evaluations += taken
        self._tick()
        return probability, math.isinf(gained), taken

    def warm_up(self, draws: int, acceptance: float | None, thorough: bool) -> None:
        """Learn the metric in doubling windows. Unless `thorough`, a Gaussian ends them."""
        self._is_thorough = thorough
        self._tune(_FIRST_WINDOW // 2, acceptance or _ACCEPTANCE)
        window = max(_FIRST_WINDOW, 2 * len(self._metric.own))
        last = min(max(draws // 2, 2 * window), max(_LONGEST_WINDOW, 2 * window))
        while True:
            positions, gradients, diverged = self._tune(window, acceptance or _ACCEPTANCE)
            adapted = adapt(self._metric, positions, gradients)
            self._metric, excess = adapted or (self._metric, _GAUSSIAN)
            self._length = _TURN * math.sqrt(excess)
            gaussian = self._step > _GAUSSIAN_STEP and excess < _GAUSSIAN and not diverged
            self._gaussian = gaussian and not thorough
            if self._gaussian or 2 * window > last:
                break
            window *= 2
        wanted = acceptance or (_ACCEPTANCE if self._gaussian else _CAREFUL_ACCEPTANCE)
        self._tune(window, wanted)

    def _tune(self, count: int, acceptance: float) -> tuple[Floats, Floats, bool]:
        """Adapt the step by stochastic approximation, and end with its later values' mean.

        Returns the estimates' coordinates, their gradients, and whether a later one diverged.
        """
        n_free = self._metric.size
        positions, gradients = np.empty((2, count, n_free))
        steps, diverged = np.empty(count), np.empty(count, dtype=bool)
        for i in range(count):
            probability, diverged[i], _ = self.transition()
            gain = 0.2 / math.sqrt((1 - acceptance) * (1 + i / 4))
            self._step *= math.exp(gain * (probability - acceptance))
            steps[i] = self._step = min(max(self._step, 1e-8), _LONGEST_STEP)
            positions[i], gradients[i] = self._position[:n_free], self._gradient[:n_free]
        self._step = math.exp(np.log(steps[count // 2 :]).mean())
        return positions, gradients, bool(diverged[count // 2 :].any())
