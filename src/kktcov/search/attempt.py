"""One start, from its generator's turn to where it ended. It may run in any process."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError
from kktcov.newton.local import solve
from kktcov.newton.solution import Solution
from kktcov.newton.work import Work, watched_by
from kktcov.problem import Collocated, Problem
from kktcov.search.effort import SHOOTING_ITERATION, SPARSE_FACTORISATION, iteration_cost
from kktcov.search.ending import Ending
from kktcov.search.scene import Scene
from kktcov.search.starts.base import Generator, Start, Turn
from kktcov.search.watch import OutOfTime, Watch

# The limits of a collocated start. Sparse factorisations mostly go on an unstable path that poor
# guesses made, from which few starts recover.
_ITERATIONS, _FACTORISATIONS = 100, 15
# Newton's method undoes exponential growth by only a constant factor at a time.
_BLOWN_UP = 1e15  # times the largest sample
# A start's rates may fall this many times by this factor, before they may cross zero.
_FALLS, _FALL = 3, 10.0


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
    """Runs a job. Its outcome depends on these fields and on the job, and on nothing else."""

    scene: Scene
    solver: str
    seed: int
    best: Ending | None
    max_operations: float
    watch: Watch

    def __call__(self, job: Job) -> Outcome:
        problem = self.scene.served(job.generator.serves)
        rng, work = np.random.default_rng([self.seed, job.place]), Work()
        turn = Turn(
            self.scene, problem, job.number, rng, self.best, self.solver, work, self.max_operations
        )
        endings: list[Ending] = []
        failure = None
        try:
            with np.errstate(all="ignore"), watched_by(self.watch):
                for start in job.generator.make(turn):
                    try:
                        endings.append(self._descend(problem, start, work))
                    except ConvergenceError as error:
                        failure = error.with_traceback(None)
                    if endings and endings[-1].plausible and not job.generator.polishes:
                        break
        except OutOfTime:
            failure = None
        if not endings:
            return Outcome(None, failure, work.operations)
        ending = min(endings, key=lambda found: found.cost)
        # Only a start that is sure to run in the search's own process can keep its solution.
        kept = (
            ending
            if self.best is None and not job.generator.repeats
            else replace(ending, solution=None)
        )
        return Outcome(kept, None, work.operations)

    def _descend(self, problem: Problem, start: Start, total: Work) -> Ending:
        if not np.isfinite(start.z).all():
            raise ConvergenceError("the model is undefined at the start")
        if isinstance(problem, Collocated):
            solution = self._collocate(problem, start, total)
        else:
            solution = self._shoot(problem, start, total)
        self.scene.floors.check(solution.problem, solution.z)
        return Ending.of(solution, self.scene.noise)

    def _shoot(self, problem: Problem, start: Start, total: Work) -> Solution:
        work = Work(max_operations=math.inf if start.unlimited else self.max_operations)
        try:
            return solve(problem, start.z, work=work)
        finally:
            total.operations += work.operations + SHOOTING_ITERATION * work.iterations

    def _collocate(self, problem: Collocated, start: Start, total: Work) -> Solution:
        largest = abs(problem.samples.value).max(initial=0)
        if 0 < _BLOWN_UP * largest < abs(problem.expected(start.z)[0]).max(initial=0):
            raise ConvergenceError("the simulation blew up")
        solver = start.solver or ("ipopt" if self.solver == "ipopt" else "newton")
        work = Work(math.inf if start.unlimited else _FACTORISATIONS)
        z, multipliers, iterations = start.z, None, _ITERATIONS
        try:
            if solver == "newton" and not start.unlimited:
                z, multipliers = _within_signs(problem, z, work)
            solution = solve(
                problem, z, solver, multipliers=multipliers, max_iterations=iterations, work=work
            )
            iterations = solution.iterations
            return solution
        finally:
            # IPOPT does not count its work, and factorises once in each iteration.
            factorisations = iterations if solver == "ipopt" else work.factorisations
            steps = work.iterations + SPARSE_FACTORISATION * factorisations
            total.operations += steps * iteration_cost(problem)


def _within_signs(problem: Collocated, z: Floats, work: Work) -> tuple[Floats, Floats | None]:
    """A point and multipliers to go on from, reached without a rate changing its sign.

    A rate that does makes the model unstable, and few searches come back from there.
    """
    count, rates = len(problem.names), problem.involving(problem.equations.dynamics)
    positive = rates & (z[:count] > 0) & np.isneginf(problem.lower)
    negative = rates & (z[:count] < 0) & np.isposinf(problem.upper)
    for _ in range(_FALLS if (positive | negative).any() else 0):
        limits = z[:count] / _FALL
        bounds = np.where([positive, negative], limits, [problem.lower, problem.upper])
        fenced = problem.with_bounds(*bounds)
        solution = solve(fenced, z, "newton", max_iterations=_ITERATIONS, work=work)
        z = solution.z
        if not (solution.estimates == limits)[positive | negative].any():
            return z, solution.multipliers
    return z, None
