"""The joint estimator's strategy: its local fit, its second engine, and when it has done enough."""

from functools import cached_property
from typing import Any

import numpy as np

from kktcov.engines import Problem, Work, alternative, has_alternative
from kktcov.engines.local import check_solver
from kktcov.engines.starts.base import SAME_COST, Start, Starts
from kktcov.engines.starts.floors import NoNoise
from kktcov.errors import ConvergenceError
from kktcov.search.driver import Attempt, Generator, Job, Search, Strategy
from kktcov.search.generators import GENERATORS, LOCAL, Request
from kktcov.search.optima import JointOptimum
from kktcov.search.watch import OutOfTime

# More kinds of estimate make more optima, so each adds to the budget, within these limits.
_PER_KIND, _LEAST, _MOST = 1.2e9, 4e9, 4e10
# However long the record, a poor fit gets the work of this many iterations.
_FEWEST_ITERATIONS = 600
_MOST_STARTS = 160
# No start but the first may take more than this share of the budget.
_LARGEST_SHARE = 0.25
# Once the residuals look like noise, all the work is still due at this many samples to an estimate
# for each kind. It falls in proportion as there are more, since less is then left to gain.
_SCANT = 0.25
# After a poor or flat fit, this share of starts may still lead to an optimum not yet seen.
_UNSEEN_IF_POOR = 0.02
# After a good fit, the share is this much for each sample to an estimate, up to a limit.
_UNSEEN_PER_SAMPLE, _MOST_UNSEEN = 0.012, 0.4
# The second engine takes a compilation of its own, and finds aliases that the samples' own mesh
# cannot hold. So a search with a poor optimum turns to it only after so many starts, while over
# this share of them fail, and until so many random ones have confirmed that optimum.
_STARTS_BEFORE_FALLBACK, _FAILING, _CONFIRMED = 16, 0.25, 2

JointSearch = Search[JointOptimum]


class JointStrategy(Strategy[JointOptimum]):
    """`wanted` is the study on the mesh that it gives, or on a first one."""

    generators, local = GENERATORS, LOCAL

    def __init__(self, wanted: Problem, solver: str = "auto") -> None:
        check_solver(solver)
        self.wanted, self.solver = wanted, solver
        self.has_fallback = has_alternative(wanted, solver, any_scheme=True)
        self.starts = wanted.starts(solver, self.has_fallback)

    @cached_property
    def fallback(self) -> Starts[Any]:
        other = alternative(self.wanted, self.solver, any_scheme=True)
        assert other is not None
        return other.starts(self.solver, has_fallback=False)

    @property
    def meets_kinks(self) -> bool:
        """Whether the path from the guesses crosses one that the first engine cannot follow."""
        problem, model = self.starts.problem, self.wanted.study.model
        return bool(model.cells) and problem.passes_kinks(problem.propagate(self.starts.guesses))

    def starts_of(self, optimum: JointOptimum) -> Starts[Any]:
        return self.fallback if optimum.by_fallback else self.starts

    def attempt(
        self, job: Job, rng: np.random.Generator, best: JointOptimum | None
    ) -> Attempt[JointOptimum]:
        """A generator's points are tried until one fits well, or all of them if it polishes."""
        generator, work = job.generator, Work()
        starts = self.fallback if generator.fallback else self.starts
        is_main = self._is_below_guesses(best) if best else not generator.fallback
        allowance = _LARGEST_SHARE * self._limits(None)[0]
        request = Request(starts, job.number, rng, best, is_main, work, allowance)
        found: list[JointOptimum] = []
        failure = None
        try:
            for start in generator.make(request):
                try:
                    found.append(self._descend(start, request))
                except ConvergenceError as error:
                    failure = error.with_traceback(None)
                if found and found[-1].plausible and not generator.polishes:
                    break
        except OutOfTime:
            failure = None
        if not found:
            return Attempt(None, failure, work.operations)
        optimum = min(found, key=lambda optimum: optimum.cost)
        # Only a start that is sure to run in the search's own process can keep its solution.
        is_here = not generator.repeats and (best is None or is_main)
        return Attempt(optimum if is_here else optimum.portable(), None, work.operations)

    def may_use(self, generator: Generator, search: JointSearch) -> bool:
        best = search.best
        if generator.fallback and not (self.has_fallback and self._is_in_trouble(search)):
            return False
        if generator.rescue and best is not None and best.plausible:
            return False
        return not generator.repeats or any(self.starts.free) or search.options.starts is not None

    def is_enough(self, search: JointSearch) -> bool:
        """After n random starts on w optima, the share that would lead to another is expected to
        be w(w + 1) / (n(n − 1)), by the Bayesian rule of Boender and Rinnooy Kan.
        """
        if has_no_noise(search):
            return True
        if search.options.starts is not None:
            return search.tried.total() >= search.options.starts
        if any(generator.polishes and not search.turns[generator] for generator in search.usable):
            return False
        hits = [basin.random_hits for basin in search.basins if basin.random_hits]
        w, n, (budget, unseen) = len(hits), sum(hits), self._limits(search.best)
        is_explored = w * (w + 1) < unseen * n * (n - 1)
        return is_explored or search.operations > budget or search.tried.total() >= _MOST_STARTS

    def has_local_answer(self, search: JointSearch) -> bool:
        best = search.best
        return has_no_noise(search) or (best is not None and not self._is_below_guesses(best))

    def _descend(self, start: Start, request: Request) -> JointOptimum:
        starts = request.starts
        if not np.isfinite(start.z).all():
            raise ConvergenceError("the model is undefined at the start")
        solution = starts.descend(start, request.work, request.allowance)
        starts.floors.check(solution.problem, solution.z)
        return JointOptimum.of(solution, self.starts.noise, by_fallback=starts is not self.starts)

    def _limits(self, best: JointOptimum | None) -> tuple[float, float]:
        """Return the budget of operations, and the share of starts that may go unexplored."""
        problem, free = self.starts.problem, self.starts.free
        kinds = max(len(np.unique(problem.estimates.families[free])), 1)
        budget = float(np.clip(_PER_KIND * kinds, _LEAST, _MOST))
        if best is None or not best.plausible:
            return max(budget, _FEWEST_ITERATIONS * self.starts.iteration_cost), _UNSEEN_IF_POOR
        samples = len(problem.samples) / max(int(free.sum()), 1)
        unseen = np.clip(_UNSEEN_PER_SAMPLE * samples, _UNSEEN_IF_POOR, _MOST_UNSEEN)
        share = _SCANT * kinds / max(samples, _SCANT * kinds)
        return share * budget, _UNSEEN_IF_POOR if best.flat else unseen

    def _is_in_trouble(self, search: JointSearch) -> bool:
        """Tell whether the first engine has no optimum, or a poor one that is seldom found."""
        best, starts = search.best, search.tried.total()
        if best is None or self._is_below_guesses(best):
            return True
        if best.by_fallback or best.plausible:
            return not best.plausible
        failing = len(search.failures) > _FAILING * starts
        unconfirmed = best.flat or (failing and search.basins[0].random_hits < _CONFIRMED)
        return unconfirmed and starts >= _STARTS_BEFORE_FALLBACK

    def _is_below_guesses(self, optimum: JointOptimum) -> bool:
        return optimum.cost > self._cost_of_guesses + SAME_COST

    @cached_property
    def _cost_of_guesses(self) -> float:
        problem = self.starts.problem
        return problem.evaluate(problem.propagate(self.starts.guesses))[0]


def has_no_noise(search: JointSearch) -> bool:
    return any(isinstance(failure, NoNoise) for failure in search.failures)
