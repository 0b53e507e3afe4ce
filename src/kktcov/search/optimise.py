"""From a study to its best optimum, on a mesh that is fine enough."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from kktcov.engines import Problem, Solution, transcribe
from kktcov.engines.collocation.meshes import first_meshes
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.local import check_solver
from kktcov.engines.work import watched_by
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.search.doubts import doubts, quality_of, ranked, with_cause
from kktcov.search.driver import Search
from kktcov.search.ending import DISTORTED_COST, RIVAL_COST, SAME_COST, Ending
from kktcov.search.failure import explain_failure
from kktcov.search.finish import Finished, collocate, finish
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.quality import Quality
from kktcov.search.scene import Scene
from kktcov.search.summary import Level, Summary, describe
from kktcov.search.vanishing import NoNoise
from kktcov.search.watch import Watch
from kktcov.study import Experiment, Study, refusal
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
        wanted = transcribe(study, solver)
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
    if study.model.discrete or study.model.inputs or study.model.routes or refusal(study, "scheme"):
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
    return Search(scene, solver, options, watch, may_refine=(is_open or oversized) and not noisy)


def _conclude(search: Search, wanted: Problem) -> Optimum:
    finalists = _finish_best(search, wanted)
    solution = finalists[0].solution
    if isinstance(solution, CollocatedSolution) and _was_distorted(search, solution):
        scene = search.scene.on(solution.problem)
        search.move_to(scene, Ending.of(solution, scene.noise))
        search.extend()
        if search.run().optima[0].ending.cost < solution.cost - SAME_COST:
            finalists = _finish_best(search, solution.problem)
    chosen = finalists[0]
    reported = next((one for one in search.optima if one.ending is chosen.ending), search.optima[0])
    others = [
        Level(one.ending.log_likelihood, one.hits) for one in search.optima if one is not reported
    ]
    levels = (Level(chosen.solution.log_likelihood, reported.hits), *others)
    # Shooting's own mesh is accurate, so its rivals need not be finished to be compared.
    rivals = [one.ending for one in search.optima if not (one.ending.collocated or one is reported)]
    warnings = chosen.warnings + doubts(
        search, chosen.solution, [*(one.solution for one in finalists[1:]), *rivals]
    )
    summary = Summary(search.tried.total(), levels)
    return Optimum(chosen.solution, warnings, chosen.refined, chosen.error, summary)


def _was_distorted(search: Search, final: Solution) -> bool:
    """Whether the search's mesh was so coarse that a finer one may have a better optimum."""
    if search.options.starts is not None or search.cut_short or not search.may_refine:
        return False
    loss = final.cost - search.optima[0].ending.cost
    if abs(loss) < DISTORTED_COST:
        return False
    return loss > 0 or quality_of(final, search.scene.noise) > Quality.UNCLEAR


def _finish_best(search: Search, wanted: Problem) -> list[Finished]:
    """The optima that may be the best, each on its final mesh, the chosen one first."""
    if not search.optima or isinstance(search.vanished, NoNoise):
        raise explain_failure(search)
    search.watch.say("checking the best optimum on a finer mesh")
    guesses = search.scene.guesses
    finished: list[Finished] = []
    errors: list[tuple[Ending, ConvergenceError | CovarianceError]] = []
    for ending in ranked([one.ending for one in search.optima], guesses)[:_MOST_FINALISTS]:
        least = min((one.solution.cost for one in finished), default=np.inf)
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
    least = min((one.solution.cost for one in finished), default=np.inf)
    for ending, failure in errors:
        # A better optimum that has no covariance is the answer still. One that a finer mesh does
        # not have was the coarse mesh's invention.
        if not finished or (
            isinstance(failure, CovarianceError) and ending.cost < least - SAME_COST
        ):
            raise with_cause(failure, search, ending)
    order = ranked([one.solution for one in finished], guesses)
    return sorted(finished, key=lambda one: order.index(one.solution))
