"""The marginal estimator's strategies, for a noisy path and for a population of ODEs."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import settle_mesh, solve_marginal, transcribe
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode
from kktcov.engines.laplace.outer import MarginalMinimum, minimise_marginal
from kktcov.engines.laplace.scales import FACTOR, scan
from kktcov.errors import ConvergenceError, CovarianceError, KktcovError
from kktcov.processes import usable_cores
from kktcov.search.doubts import cut_short
from kktcov.search.driver import Attempt, Generator, Job, Search, Strategy
from kktcov.search.failure import out_of_time
from kktcov.search.joint import JointStrategy
from kktcov.search.optima import LocalOptimum
from kktcov.search.optimise import (
    Optimum,
    best_solution,
    searching,
    showing_best_if_interrupted,
    without_empty_rows,
)
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.watch import Watch
from kktcov.study import Study

# A population's first starts are its best, so it gives up after so many have failed.
_MOST_FAILURES = 3
# Its further starts move each parameter by about this factor. It has so many turns in all, besides
# those that the user asks for.
_SCATTER, _TURNS = 2.0, 7
_QUICK = 2  # The first pooled fit has so many starts.


def optimise_marginal(
    study: Study, solver: str = "auto", options: SearchOptions = DEFAULT_SEARCH
) -> Optimum:
    """`solver` finds the start. The integral itself needs Newton's factorisation."""
    with searching(options, marginal=True) as watch:
        problem = transcribe(without_empty_rows(study))
        laplace = problem.integral(threads=options.processes or usable_cores())
        kind = _PathStrategy if problem.size > len(problem.names) else _PopulationStrategy
        strategy = kind(laplace, solver, options, watch.without_status())
        search = Search(strategy, options, watch)
        with showing_best_if_interrupted(search, problem):
            if (best := search.run().best) is None:
                raise strategy.explain_failure(search)
            watch.say("checking the best optimum on a finer mesh")
            refit = functools.partial(solve_marginal, allow_flat=options.allow_flat)
            settled = settle_mesh(best.minimum.solution(options.allow_flat), refit)
    doubts = [cut_short(watch.time_limit, search.tried.total())] if search.cut_short else []
    summary = search.summary(search.basins[0], settled.fit.log_likelihood)
    warnings = settled.warnings + doubts
    return Optimum(settled.fit, warnings, settled.refined, settled.error, summary, watch.operations)


@dataclass(frozen=True, eq=False)
class _MarginalOptimum(LocalOptimum):
    minimum: MarginalMinimum


_MarginalSearch = Search[_MarginalOptimum]


class _MarginalStrategy(Strategy[_MarginalOptimum]):
    """The generators yield modes. All starts run in one process."""

    def __init__(self, laplace: Laplace, solver: str, options: SearchOptions, watch: Watch) -> None:
        self.laplace, self.problem = laplace, laplace.problem
        self._solver, self._options, self._watch = solver, options, watch
        self._without_mode: list[ConvergenceError | CovarianceError] = []

    def attempt(
        self, job: Job, rng: np.random.Generator, best: _MarginalOptimum | None
    ) -> Attempt[_MarginalOptimum]:
        try:
            mode = next(job.generator.make(rng), None)
        except (ConvergenceError, CovarianceError) as error:
            self._without_mode.append(error)
            mode = None
        if mode is None:
            return Attempt(None, None)
        try:
            minimum = minimise_marginal(self.laplace, mode)
        except ConvergenceError as error:
            return Attempt(None, error)
        mode = minimum.mode
        optimum = _MarginalOptimum(mode.parameters, mode.cost, mode.log_likelihood, minimum)
        return Attempt(optimum, None)

    def may_use(self, generator: Generator, search: _MarginalSearch) -> bool:
        return True

    def explain_failure(self, search: _MarginalSearch) -> KktcovError:
        if search.cut_short:
            return out_of_time(search.watch.time_limit)
        if self._without_mode and not search.failures:
            return self._without_mode[0]
        cause = search.failures[-1] if search.failures else "no path fits the data at any start"
        return ConvergenceError(
            f"the marginal fit did not converge: {cause}. Try other guesses for the sigmas "
            "and the other scales, or give them priors."
        )


class _PathStrategy(_MarginalStrategy):
    """The starts differ in the drift, and in how noise and diffusion share the scatter."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sigmas = np.flatnonzero(self.laplace.in_sigma & (self.problem.lower >= 0))
        self._scanned = functools.cache(self._scanned_guess)
        shares = (1.0, 1 / 2, 1 / FACTOR**2) if len(self._sigmas) else (1.0,)
        ways = {
            "a joint fit": self._from_joint_fit,
            "the smoothed data's slopes": self._from_slopes,
            "your guesses": self._from_guesses,
        }
        self.generators = [
            Generator(origin, functools.partial(make, share))
            for share in shares
            for origin, make in ways.items()
        ]
        self.local = self.generators[len(ways) - 1 :: len(ways)]

    def is_enough(self, search: _MarginalSearch) -> bool:
        """Without diffusion the path is an ODE's, whose optima are many, so none is trusted."""
        if search.options.starts is not None:
            return search.tried.total() >= search.options.starts
        best = search.best
        return best is not None and search.basins[0].hits > 1 and not best.minimum.on_bound.any()

    def _from_guesses(self, share: float, rng: np.random.Generator) -> Iterator[Mode]:
        yield from filter(None, [self._scanned(share, True)])

    def _from_slopes(self, share: float, rng: np.random.Generator) -> Iterator[Mode]:
        yield from filter(None, [self._scanned(share, False)])

    def _from_joint_fit(self, share: float, rng: np.random.Generator) -> Iterator[Mode]:
        """With the scales held the joint density is bounded, and its many starts find the rest."""
        problem, scales = self.problem, self.laplace.in_sigma | self.laplace.in_diffusion
        mode = self._scanned(share, False)
        start = mode.z if mode else self._guess(share, False)
        held = problem.holding(scales, np.clip(start[: len(scales)], problem.lower, problem.upper))
        with contextlib.suppress(ConvergenceError):
            options = replace(self._options, starts=None)
            joint = best_solution(held, self._solver, options, self._watch)
            yield from filter(None, [self._scan(problem.transfer(joint.problem, joint.z))])

    def _guess(self, share: float, keep_guesses: bool) -> Floats:
        start = self.problem.first_guess(keep_guesses)
        start[self._sigmas] *= share
        return start

    def _scanned_guess(self, share: float, keep_guesses: bool) -> Mode | None:
        return self._scan(self._guess(share, keep_guesses))

    def _scan(self, start: Floats) -> Mode | None:
        """Return the mode at the start, with its diffusions times the best power of four."""
        laplace, problem = self.laplace, self.problem
        scaled = laplace.in_diffusion & ~problem.involving(problem.equations.dynamics)
        scaled &= problem.lower < problem.upper

        def at(factor: float) -> Mode:
            z = start.copy()
            z[: len(scaled)] *= np.where(scaled, factor, 1.0)
            return laplace.starting_at(z)

        try:
            with contextlib.suppress(ConvergenceError):
                return scan(at) if scaled.any() else at(1.0)
        except CovarianceError as error:  # A guess of zero can hide an initial state.
            self._without_mode.append(error)
        return None


class _PopulationStrategy(_MarginalStrategy):
    """A pooled fit takes all subjects as one."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._guesses = self.problem.first_guess()
        self._pooled = functools.cache(self._pooled_fit)
        self.generators = [
            Generator("a quick pooled fit", functools.partial(self._from_pooled_fit, _QUICK)),
            Generator("your guesses", self._from_guesses),
            Generator("a pooled fit", functools.partial(self._from_pooled_fit, None)),
            Generator("scattered guesses", self._from_scatter, repeats=True),
        ]
        self.local = self.generators[1:]

    def is_enough(self, search: _MarginalSearch) -> bool:
        """The first start ends a search of its own, so only a spread on its bound is doubted."""
        wanted, best = search.options.starts, search.best
        if search.turns.total() >= _TURNS + (wanted or 0):
            return True
        if wanted is not None:
            return search.tried.total() >= wanted
        if best is None or len(search.failures) >= _MOST_FAILURES:
            return len(search.failures) >= _MOST_FAILURES
        spreads = best.minimum.on_bound & ~self.laplace.in_sigma[: self.laplace.count]
        return search.basins[0].hits > 1 or not spreads.any()

    def _from_guesses(self, rng: np.random.Generator) -> Iterator[Mode]:
        yield self._mode_at(self._guesses)

    def _from_pooled_fit(self, starts: int | None, rng: np.random.Generator) -> Iterator[Mode]:
        if (estimates := self._pooled(starts)) is not None:
            yield self._mode_at(estimates)

    def _from_scatter(self, rng: np.random.Generator) -> Iterator[Mode]:
        centre = self._guesses if (pooled := self._pooled(None)) is None else pooled
        yield self._mode_at(centre * _SCATTER ** rng.standard_normal(len(centre)))

    def _mode_at(self, estimates: Floats) -> Mode:
        return self.laplace.starting_at(estimates.clip(self.problem.lower, self.problem.upper))

    def _pooled_fit(self, starts: int | None) -> Floats | None:
        problem = self.problem
        held = problem.involving(effect.value for effect in problem.study.model.random.values())
        pooled = problem.holding(held, self._guesses)
        options = replace(self._options, starts=starts)
        best = Search(JointStrategy(pooled, "newton"), options, self._watch).run().best
        return best.estimates if best else None
