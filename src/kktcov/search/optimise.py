"""From a study to its best optimum, on a mesh that is fine enough."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.newton.collocated import CollocatedSolution
from kktcov.newton.local import check_solver
from kktcov.newton.solution import Solution
from kktcov.newton.work import watched_by
from kktcov.problem import Collocated, Problem
from kktcov.problem.condensed import needs_stages
from kktcov.search.doubts import doubts, ranked, with_cause
from kktcov.search.driver import Search
from kktcov.search.ending import DISTORTED_COST, RIVAL_COST, SAME_COST, Ending
from kktcov.search.failure import explain_failure
from kktcov.search.finish import Finished, collocate, finish
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.refine.meshes import first_meshes, first_problem
from kktcov.search.scene import Scene
from kktcov.search.shooting import must_shoot, shooting_problem
from kktcov.search.summary import Level, Summary, describe
from kktcov.search.vanishing import NoNoise
from kktcov.search.watch import Watch
from kktcov.study.records import Experiment, Study
from kktcov.study.schemes import RADAU

_MOST_FINALISTS = 3
# A given mesh is too fine to search on if it has this many times the first one's nodes, and more.
_OVERSIZED, _FEW_NODES = 4, 5000


@dataclass(frozen=True)
class Optimum:
    """`discretisation_error` is in standard deviations, and NaN if it could not be measured."""

    solution: Solution
    warnings: list[Caveat]
    refined: bool
    discretisation_error: float
    search: Summary = field(default_factory=Summary)


def optimise(
    study: Study,
    solver: str = "auto",
    options: SearchOptions = DEFAULT_SEARCH,
    *,
    keep_empty_rows: bool = False,
) -> Optimum:
    """The joint estimate, or a ConvergenceError or CovarianceError that says why there is none."""
    study = study if keep_empty_rows else without_empty_rows(study)
    options = replace(options, allow_flat=options.allow_flat or study.allow_flat)
    with searching(options) as watch:
        wanted = shooting_problem(study) if must_shoot(study, solver) else first_problem(study)
        search = _search_for(wanted, solver, options, watch)
        try:
            return _conclude(search.run(), wanted)
        except KeyboardInterrupt as interrupt:
            if best := search.best:
                interrupt.add_note(describe(wanted.names, best.estimates, best.log_likelihood))
            raise


@contextlib.contextmanager
def searching(options: SearchOptions) -> Iterator[Watch]:
    """BLAS keeps to one thread, as in a worker, since its rounding depends on their number."""
    watch = Watch(options.time_limit, options.progress)
    with np.errstate(all="ignore"), threadpool_limits(1), watched_by(watch.status.refresh):
        try:
            yield watch
        finally:
            watch.status.clear()


def best_solution(
    problem: Collocated, solver: str, options: SearchOptions, watch: Watch
) -> CollocatedSolution:
    """The best optimum on the problem's own scheme, with no check of the mesh."""
    search = _search_for(problem, solver, options, watch).run()
    if search.best is None:
        raise explain_failure(search)
    return collocate(search, search.best, problem)


def without_empty_rows(study: Study) -> Study:
    """A row without a measurement says nothing, unless it is a step or holds an input.

    Doses, events and increments count by rows, so a study with such stages keeps them all.
    """
    if study.model.discrete or study.model.inputs or study.model.routes or needs_stages(study):
        return study
    return replace(study, experiments=tuple(map(_measured_rows, study.experiments)))


def _measured_rows(experiment: Experiment) -> Experiment:
    kept = ~np.isnan(list(experiment.measured.values())).all(axis=0)
    kept[0] = True
    measured = {name: values[kept] for name, values in experiment.measured.items()}
    censored = {name: sides[kept] for name, sides in experiment.censored.items()}
    return replace(experiment, times=experiment.times[kept], measured=measured, censored=censored)


def _search_for(wanted: Problem, solver: str, options: SearchOptions, watch: Watch) -> Search:
    """Starts are quicker on few nodes, and safer with a scheme that damps what is stiff."""
    check_solver(solver)
    study, noisy = wanted.study, bool(wanted.equations.noisy)
    if study.model.discrete or not isinstance(wanted, Collocated):
        return Search(Scene(wanted), solver, options, watch)
    problem, is_open = wanted, study.mesh.step is None
    meshes = wanted.meshes if is_open else first_meshes(study)
    oversized = sum(map(len, wanted.meshes)) > _OVERSIZED * sum(map(len, meshes)) + _FEW_NODES
    if oversized or (is_open and not noisy and wanted.scheme is not RADAU):
        problem = wanted.on_meshes(meshes, None if noisy else RADAU)
    scene = Scene(problem, may_shoot=not noisy and solver != "ipopt")
    return Search(scene, solver, options, watch)


def _conclude(search: Search, wanted: Problem) -> Optimum:
    finalists = _finish_best(search, wanted)
    if _was_flattered(search, cost := finalists[0].solution.cost):
        known = list(search.optima)
        search.distrust_best()
        if any(found.ending.cost < cost for found in search.run().optima if found not in known):
            finalists = _finish_best(search, wanted)
    chosen = finalists[0]
    reported = next(
        (found for found in search.optima if found.ending is chosen.ending), search.optima[0]
    )
    # What ranked higher in the search has not held up on a finer mesh, so was no optimum.
    least = reported.ending.cost - SAME_COST
    search.optima = [optimum for optimum in search.optima if optimum.ending.cost >= least]
    unreported = [optimum for optimum in search.optima if optimum is not reported]
    others = [Level(optimum.ending.log_likelihood, optimum.hits) for optimum in unreported]
    levels = (Level(chosen.solution.log_likelihood, reported.hits), *others)
    # Shooting's own mesh is accurate, so its rivals need not be finished to be compared.
    rivals = [optimum.ending for optimum in unreported if not optimum.ending.collocated]
    runners_up = [finalist.solution for finalist in finalists[1:]]
    warnings = chosen.warnings + doubts(search, chosen.solution, [*runners_up, *rivals])
    summary = Summary(search.tried.total(), levels)
    return Optimum(chosen.solution, warnings, chosen.refined, chosen.error, summary)


def _was_flattered(search: Search, final_cost: float) -> bool:
    """Whether the search ended on a fit that looked good, but is markedly worse on a finer mesh.

    Such an optimum is often an alias, whose frequency is too high for the search's mesh.
    """
    best = search.optima[0].ending
    may_go_on = search.options.starts is None and not search.cut_short
    return may_go_on and best.plausible and final_cost > best.cost + DISTORTED_COST


def _finish_best(search: Search, wanted: Problem) -> list[Finished]:
    """The optima that may be the best, each on its final mesh, the chosen one first."""
    if not search.optima or isinstance(search.vanished, NoNoise):
        raise explain_failure(search)
    search.watch.say("checking the best optimum on a finer mesh")
    guesses = search.scene.guesses
    finished: list[Finished] = []
    errors: list[tuple[Ending, ConvergenceError | CovarianceError]] = []
    for ending in ranked([optimum.ending for optimum in search.optima], guesses)[:_MOST_FINALISTS]:
        least = min((finalist.solution.cost for finalist in finished), default=np.inf)
        if ending.cost > least + RIVAL_COST or (finished and search.cut_short):
            break
        if finished and not isinstance(wanted, Collocated):
            break
        try:
            finished.append(finish(search, ending, wanted))
        except NoNoise:
            raise
        except (ConvergenceError, CovarianceError) as error:
            errors.append((ending, error))
            if isinstance(error, CovarianceError) and not isinstance(wanted, Collocated):
                break
    least = min((finalist.solution.cost for finalist in finished), default=np.inf)
    for ending, failure in errors:
        # A better optimum that has no covariance is the answer still. One that a finer mesh does
        # not have was the coarse mesh's invention.
        if not finished or (
            isinstance(failure, CovarianceError) and ending.cost < least - SAME_COST
        ):
            raise with_cause(failure, search, ending)
    order = ranked([finalist.solution for finalist in finished], guesses)
    return sorted(finished, key=lambda finalist: order.index(finalist.solution))
