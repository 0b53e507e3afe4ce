"""From a study to its best joint optimum, on a mesh that is fine enough."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kktcov.arrays import Floats
from kktcov.engines import JointSolution, Problem, Solution, transcribe
from kktcov.engines.refinement import Settled
from kktcov.engines.starts.base import DISTORTED_COST, SAME_COST
from kktcov.engines.starts.floors import NoNoise
from kktcov.engines.work import watched_by
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.search.doubts import doubts, rank, with_cause
from kktcov.search.driver import Search
from kktcov.search.failure import below_guesses, explain_failure
from kktcov.search.finish import finish, restore
from kktcov.search.generators import GUESSES_BY_FALLBACK
from kktcov.search.joint import JointSearch, JointStrategy, has_no_noise
from kktcov.search.optima import RIVAL_COST, Basin, JointOptimum
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.quality import Quality
from kktcov.search.summary import Summary, describe
from kktcov.search.watch import Watch
from kktcov.study import Experiment, Study, refusal

_MOST_FINALISTS = 3

_Finalist = tuple[Basin[JointOptimum], Settled[JointSolution]]


@dataclass(frozen=True)
class Optimum:
    """`discretisation_error` is in standard deviations, and NaN if it could not be measured."""

    solution: Solution
    warnings: list[Caveat]
    refined: bool
    discretisation_error: float
    search: Summary = field(default_factory=Summary)
    operations: float = 0.0  # that the search took
    # By input: how far the estimates move under another hold, which the data cannot rule out.
    hold_shifts: dict[str, Floats] = field(default_factory=dict)

    def improved_to(self, better: "Optimum") -> "Optimum":
        """A refit from this optimum keeps the account of the search that found it."""
        best, *others = self.search.optima
        best = replace(best, log_likelihood=better.solution.log_likelihood)
        search = replace(self.search, optima=(best, *others))
        return replace(better, search=search, operations=self.operations)


def optimise(
    study: Study,
    solver: str = "auto",
    options: SearchOptions = DEFAULT_SEARCH,
    *,
    keep_empty_rows: bool = False,
) -> Optimum:
    """Return the joint estimate, or raise a ConvergenceError or CovarianceError with the cause."""
    study = study if keep_empty_rows else without_empty_rows(study)
    options = replace(options, allow_flat=options.allow_flat or study.allow_flat)
    with searching(options) as watch:
        strategy = JointStrategy(transcribe(study, solver), solver)
        search = Search(strategy, options, watch)
        with showing_best_if_interrupted(search, strategy.wanted):
            return _conclude(strategy, search.run())


@contextlib.contextmanager
def searching(options: SearchOptions, marginal: bool = False) -> Iterator[Watch]:
    """BLAS keeps to one thread, as in a worker, since its rounding depends on their number."""
    watch = Watch(options.time_limit, options.progress, marginal)
    with np.errstate(all="ignore"), threadpool_limits(1), watched_by(watch.show):
        try:
            yield watch
        finally:
            watch.status.clear()


@contextlib.contextmanager
def showing_best_if_interrupted(search: Search[Any], problem: Problem) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if best := search.best:
            names = problem.names[: len(best.estimates)]
            interrupt.add_note(describe(names, best.estimates, best.log_likelihood))
        raise


def best_solution(
    problem: Problem, solver: str, options: SearchOptions, watch: Watch
) -> JointSolution:
    """Return the best optimum on the problem's own scheme, with no check of the mesh."""
    strategy = JointStrategy(problem, solver)
    search = Search(strategy, options, watch).run()
    if search.best is None:
        raise explain_failure(strategy, search)
    return restore(strategy, search.best, strategy.starts)


def without_empty_rows(study: Study) -> Study:
    """A row without a measurement says nothing, unless it is a step or holds an input.

    Doses, events and increments count by rows, so a study with such stages keeps them all.
    """
    if study.model.discrete or study.model.inputs or study.model.routes or refusal(study, "scheme"):
        return study
    return replace(study, experiments=tuple(map(_measured_rows, study.experiments)))


def _measured_rows(experiment: Experiment) -> Experiment:
    kept = ~np.isnan(list(experiment.measured.values())).all(axis=0)
    kept[0] = True
    measured = {name: values[kept] for name, values in experiment.measured.items()}
    censored = {name: sides[kept] for name, sides in experiment.censored.items()}
    return replace(experiment, times=experiment.times[kept], measured=measured, censored=censored)


def _conclude(strategy: JointStrategy, search: JointSearch) -> Optimum:
    if strategy.has_fallback and not search.turns[GUESSES_BY_FALLBACK] and strategy.meets_kinks:
        # The search's mesh may have stepped over a narrow feature, and so seen another model.
        search.repeat_start(GUESSES_BY_FALLBACK)
    finish_best = functools.partial(_finish_best, strategy, search, {})
    finalists = finish_best()
    if _was_flattered(search, cost := finalists[0][1].fit.cost):
        known = list(search.basins)
        # As a poor fit, the best one no longer keeps the search from looking further.
        known[0].optimum = replace(known[0].optimum, quality=Quality.UNCLEAR)
        if any(basin.optimum.cost < cost for basin in search.run().basins if basin not in known):
            finalists = finish_best()
    loss = _loss_from_guesses(strategy, finalists)
    may_return = strategy.has_fallback and not search.turns[GUESSES_BY_FALLBACK]
    is_poor = not search.basins[0].optimum.plausible
    if may_return and (loss > SAME_COST or is_poor or strategy.starts.misses_guesses()):
        # The search's mesh was too coarse to show how good the guesses are.
        known = list(search.basins)
        search.repeat_start(GUESSES_BY_FALLBACK)
        rival = finalists[0][1].fit.cost + RIVAL_COST
        if any(basin.optimum.cost < rival for basin in search.basins if basin not in known):
            by_basin = dict(finalists) | dict(finish_best())
            finalists = _ranked(list(by_basin.items()), strategy)
            loss = _loss_from_guesses(strategy, finalists)
    if loss > SAME_COST:
        raise below_guesses(loss, search)
    (reported, settled), *others = finalists
    solution = settled.fit
    # What ranked higher in the search has not held up on a finer mesh, so was no optimum.
    least = reported.optimum.cost - SAME_COST
    search.basins = [basin for basin in search.basins if basin.optimum.cost >= least]
    unreported = (basin.optimum for basin in search.basins if basin is not reported)
    rivals = [optimum for optimum in unreported if strategy.starts_of(optimum).is_accurate]
    runners_up = [runner_up.fit for _, runner_up in others]
    warnings = settled.warnings + doubts(strategy, search, solution, [*runners_up, *rivals])
    summary = search.summary(reported, solution.log_likelihood)
    return Optimum(solution, warnings, settled.refined, settled.error, summary, search.operations)


def _loss_from_guesses(strategy: JointStrategy, finalists: list[_Finalist]) -> float:
    solution = finalists[0][1].fit
    return solution.problem.loss_from(strategy.starts.guesses, solution.z)


def _was_flattered(search: JointSearch, final_cost: float) -> bool:
    """Tell whether the search ended on a fit that looked good, but is worse on a finer mesh.

    Such an optimum is often an alias, whose frequency is too high for the search's mesh.
    """
    best = search.basins[0].optimum
    may_go_on = search.options.starts is None and not search.cut_short
    return may_go_on and best.plausible and final_cost > best.cost + DISTORTED_COST


def _finish_best(
    strategy: JointStrategy, search: JointSearch, done: dict[bytes, Settled[JointSolution]]
) -> list[_Finalist]:
    """Return the optima that may be the best, each on its final mesh, the chosen one first.

    Those that are `done` are kept by their estimates, and not finished again.
    """
    if not search.basins or has_no_noise(search):
        raise explain_failure(strategy, search)
    search.watch.say("checking the best optimum on a finer mesh")
    guesses, is_accurate = strategy.starts.guesses, strategy.starts.is_accurate
    finished: list[_Finalist] = []
    errors: list[tuple[JointOptimum, ConvergenceError | CovarianceError]] = []
    least, best = np.inf, search.basins[0].optimum.cost
    basins = sorted(search.basins, key=lambda basin: rank(basin.optimum, best, guesses))
    for basin in basins[:_MOST_FINALISTS]:
        if basin.optimum.cost > least + RIVAL_COST:
            break
        if finished and (search.cut_short or is_accurate):
            break
        try:
            if (key := basin.optimum.estimates.tobytes()) not in done:
                done[key] = finish(strategy, basin.optimum, search.options.allow_flat)
            finished.append((basin, done[key]))
            least = min(least, finished[-1][1].fit.cost)
        except NoNoise:
            raise
        except (ConvergenceError, CovarianceError) as error:
            errors.append((basin.optimum, error))
            if isinstance(error, CovarianceError) and is_accurate:
                break
    for optimum, failure in errors:
        # A better optimum that has no covariance is the answer still. One that a finer mesh does
        # not have was the coarse mesh's invention.
        is_better = isinstance(failure, CovarianceError) and optimum.cost < least - SAME_COST
        if is_better or not finished:
            raise with_cause(failure, strategy.starts_of(optimum).problem, optimum)
    return _ranked(finished, strategy)


def _ranked(finalists: list[_Finalist], strategy: JointStrategy) -> list[_Finalist]:
    least, guesses = min(settled.fit.cost for _, settled in finalists), strategy.starts.guesses
    return sorted(finalists, key=lambda finalist: rank(finalist[1].fit, least, guesses))
