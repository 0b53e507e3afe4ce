"""Shooting's starts, each of which is only a value of the estimates."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.costs import sample_costs
from kktcov.engines.local import solve
from kktcov.engines.shooting.position import STUCK
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.solution import CondensedSolution, IterationLimitError, best_visited
from kktcov.engines.solution import JointSolution
from kktcov.engines.starts.base import (
    LOOK_FOR_CAUSE,
    Start,
    Starts,
    undefined_at_guesses,
    undefined_output,
)
from kktcov.engines.starts.sigmas import match_sigmas, noise_places, set_sigmas
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError, KktcovError

# The problem counts its own arithmetic. These are the operations of the Python around it.
_PER_SIMULATION, _PER_ITERATION = 4e5, 1.5e6
_SCREENING_TOLERANCE = 1e-3  # This is enough to rank draws.
# The shortest horizon has this many samples to an estimate, and at least this share of the rows.
_SAMPLES_PER_ESTIMATE, _SHORTEST = 2, 1 / 32
_HORIZON_ITERATIONS = 40


class ShootingStarts(Starts[Condensed]):
    is_accurate = True

    @cached_property
    def guesses(self) -> Floats:
        return self.stated.first_guess()

    def simulated(self, estimates: Floats, work: Work) -> Floats:
        return estimates

    def closest(self, centre: Floats, draws: Iterable[Floats], work: Work) -> Floats:
        rough = self.problem.adaptive(centre, _SCREENING_TOLERANCE)
        scored = (self._scored(rough, draw, work) for draw in draws)
        return min(scored, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]

    def from_guesses(self, work: Work, is_main: bool) -> Iterator[Start]:
        yield Start(self.guesses, unlimited=is_main)

    def from_horizons(self, estimates: Floats, work: Work, allowance: float) -> Iterator[Start]:
        """Over a short time, a wrong frequency has not yet put the model out of step with the data.

        Each fit is then near enough for one that is twice as long.
        """
        problem, noise = self.problem, noise_places(self.problem).estimates
        needed = _SAMPLES_PER_ESTIMATE * np.sum(self.free & ~noise)
        share = max(needed / max(len(problem.samples), 1), _SHORTEST)
        if share > 1 / 2:
            return
        # A few samples can be met exactly, so the sigmas are held.
        z = set_sigmas(problem, estimates, self.noise**2)
        held = problem.holding(noise, z)
        own = Work(max_operations=allowance)
        while share < 1:
            with contextlib.suppress(ConvergenceError):
                beginning = _beginning(problem, share).with_bounds(held.lower, held.upper)
                z = solve(beginning, z, batch=True, max_iterations=_HORIZON_ITERATIONS, work=own).z
            share *= 2
        work.spend(own.operations)
        yield Start(z)

    def descend(self, start: Start, work: Work, allowance: float) -> JointSolution:
        own = Work(max_operations=math.inf if start.unlimited else allowance)
        try:
            return solve(self.problem, start.z, work=own)
        except IterationLimitError as limit:
            # What the user's own start has gained is kept, lest a worse optimum take its place.
            if start.unlimited:
                return best_visited(self.problem, limit)
            raise
        finally:
            work.operations += own.operations + _PER_ITERATION * own.iterations

    def resume(
        self, z: Floats, multipliers: Floats | None, solver: str, iterations: int
    ) -> JointSolution:
        return self.adopt(solve(self.problem, z))

    def adopt(self, solution: JointSolution) -> JointSolution:
        found = cast(CondensedSolution, solution)
        self.floors.check(found.problem, found.z)
        if np.array_equal(found.problem.lower, self.stated.lower):
            return found
        return replace(found, problem=self.without_floors(found.problem))

    def refit(self, problem: Condensed, start: Floats) -> JointSolution:
        return solve(problem, start)

    def diagnosis(self) -> KktcovError | None:
        try:
            self.problem.check(self.guesses)
        except ConvergenceError as error:
            run = self.problem.run(self.guesses)
            is_stuck = bool(run.outcome.endings[run.failed[0]] == STUCK)
            return undefined_at_guesses(f"{error}." + f" {LOOK_FOR_CAUSE}" * is_stuck)
        cause = undefined_output(self.problem, self.guesses)
        return undefined_at_guesses(cause) if cause else None

    def _can_rest_on_floor(self) -> Bools:
        """In logarithms, a mere term of a sigma could not come to rest on so low a floor."""
        return noise_places(self.stated).factors

    def _scored(self, rough: Condensed, draw: Floats, work: Work) -> tuple[float, Floats]:
        """Return a draw's cost and point, with sigmas that suit its one simulation's residuals."""
        failed = rough.evaluate(draw)[0] == np.inf
        work.spend(rough.operations(draw) + _PER_SIMULATION)
        if failed:
            return np.inf, draw
        z, bare = match_sigmas(rough, draw, self.noise / 2), noise_places(rough).bare
        value, sigma = rough.expected(draw)
        sigma = np.where(bare >= 0, z[bare], sigma)
        costs = sample_costs(rough.equations.outputs, rough.samples, value, sigma, 0)
        return costs.cost.sum() + rough.priors(z).cost.sum(), z


def _beginning(problem: Condensed, share: float) -> Condensed:
    """Return the problem with only this share of each experiment's rows."""
    study, samples = problem.study, problem.samples
    counts = np.ceil([share * len(e.times) for e in study.experiments]).astype(int)
    experiments = tuple(e.first_rows(n) for e, n in zip(study.experiments, counts, strict=True))
    kept = samples.row < counts[samples.experiment]
    return problem.of(replace(study, experiments=experiments)).with_samples(samples.value[kept])
