"""One start, from its generator's turn to where it ended. It may run in any process."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution, Work, solve
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.solution import IterationLimitError, best_visited
from kktcov.engines.work import watched_by
from kktcov.errors import ConvergenceError
from kktcov.search.effort import ITERATION, SHOOTING_ITERATION, SPARSE_FACTORISATION
from kktcov.search.ending import Ending
from kktcov.search.scene import Scene
from kktcov.search.starts.base import Generator, Start, Turn
from kktcov.search.watch import OutOfTime, Watch

# Iterations allowed to a collocated start, before and after there is an optimum.
_ITERATIONS, _ITERATIONS_TO_IMPROVE = 150, 60
# Sparse factorisations mostly go on an unstable path that poor guesses made, so a start gets few,
# unless every optimum so far is a poor one.
_FEW_FACTORISATIONS, _FACTORISATIONS = 8, 30
# Newton's method undoes exponential growth by only a constant factor at a time.
_BLOWN_UP = 1e15  # times the largest sample
# A signed start's rates may fall this many times by this factor, before they may cross zero.
_FALLS, _FALL = 3, 10.0
_BOOKKEEPING = 1e6  # operations of any start


class Job(NamedTuple):
    """A generator's turn of this `number`, which has that `place` among all the search's turns."""

    generator: Generator
    number: int
    place: int


class Outcome(NamedTuple):
    """A generator that had nothing to offer leaves neither an `ending` nor a `failure`."""

    ending: Ending | None
    failure: ConvergenceError | None
    operations: float


@dataclass(frozen=True)
class Attempts:
    """Does jobs. An outcome depends on these fields and on the job, and on nothing else."""

    scene: Scene
    solver: str
    seed: int
    best: Ending | None
    max_operations: float
    watch: Watch
    search_alone: Callable[[Collocated, float], tuple[Ending | None, float]]

    def __call__(self, job: Job) -> Outcome:
        problem = self.scene.served(job.generator.serves)
        rng, work = np.random.default_rng([self.seed, job.place]), Work(operations=_BOOKKEEPING)
        turn = Turn(
            self.scene,
            problem,
            job.number,
            rng,
            self.best,
            self.solver,
            work,
            self.max_operations,
            self.search_alone,
        )
        endings: list[Ending] = []
        failure = None
        try:
            with np.errstate(all="ignore"), watched_by(self.watch):
                for start in job.generator.make(turn):
                    try:
                        endings.append(self._descend(problem, start, job, work))
                    except ConvergenceError as error:
                        failure = error.with_traceback(None)
                    if endings and endings[-1].plausible and not job.generator.polishes:
                        break
        except OutOfTime:
            failure = None
        if not endings:
            return Outcome(None, failure, work.operations)
        ending = min(endings, key=lambda one: one.cost)
        # Only a start that is sure to run in the search's own process can keep its solution.
        kept = (
            ending
            if self.best is None and not job.generator.repeats
            else replace(ending, solution=None)
        )
        return Outcome(kept, None, work.operations)

    def _descend(self, problem: Problem, start: Start, job: Job, total: Work) -> Ending:
        if not np.isfinite(start.z).all():
            raise ConvergenceError("the model is undefined at the start")
        if isinstance(problem, Collocated):
            solution = self._collocate(problem, start, job, total)
        else:
            solution = self._shoot(problem, start, total)
        self.scene.floors.check(solution.problem, solution.z)
        return Ending.of(solution, self.scene.noise)

    def _shoot(self, problem: Problem, start: Start, total: Work) -> Solution:
        work = Work(max_operations=math.inf if start.patient else self.max_operations)
        try:
            return solve(problem, start.z, work=work)
        except IterationLimitError as limit:
            # What the user's own start has gained is kept, lest a worse optimum take its place.
            if start.patient and isinstance(problem, Condensed):
                return best_visited(problem, limit)
            raise
        finally:
            total.operations += work.operations + SHOOTING_ITERATION * work.iterations

    def _collocate(self, problem: Collocated, start: Start, job: Job, total: Work) -> Solution:
        largest = abs(problem.samples.value).max(initial=0)
        if 0 < _BLOWN_UP * largest < abs(problem.expected(start.z)[0]).max(initial=0):
            raise ConvergenceError("the simulation blew up")
        solver = start.solver or ("ipopt" if self.solver == "ipopt" else "newton")
        iterations = _ITERATIONS_TO_IMPROVE if self.best else _ITERATIONS
        hasty = job.place < 2 or (self.best is not None and self.best.plausible)
        limit = _FEW_FACTORISATIONS if hasty else _FACTORISATIONS
        work, z, multipliers = Work(math.inf if start.patient else limit), start.z, None
        try:
            if start.signed and solver == "newton":
                z, multipliers = _within_signs(problem, z, iterations, work)
            solution = solve(
                problem, z, solver, multipliers=multipliers, max_iterations=iterations, work=work
            )
            iterations = solution.iterations
            return solution
        finally:
            sparse = iterations if solver == "ipopt" else work.factorisations
            total.operations += work.iterations * ITERATION.on(problem)
            total.operations += (sparse + 1) * SPARSE_FACTORISATION.on(problem) * (sparse > 0)


def _within_signs(
    problem: Collocated, z: Floats, iterations: int, work: Work
) -> tuple[Floats, Floats | None]:
    """A point and multipliers to go on from, reached without a rate changing its sign.

    One that does makes the model unstable, and few searches come back from there.
    """
    count, rates = len(problem.names), problem.involving(problem.equations.dynamics)
    positive = rates & (z[:count] > 0) & np.isneginf(problem.lower)
    negative = rates & (z[:count] < 0) & np.isposinf(problem.upper)
    for _ in range(_FALLS if (positive | negative).any() else 0):
        limits = z[:count] / _FALL
        bounds = np.where([positive, negative], limits, [problem.lower, problem.upper])
        fenced = problem.with_bounds(*bounds)
        solution = solve(fenced, z, "newton", max_iterations=iterations, work=work)
        z = solution.z
        if not (solution.estimates == limits)[positive | negative].any():
            return z, solution.multipliers
    return z, None
