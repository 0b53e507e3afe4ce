"""Give a strategy's generators their turns, until the strategy says that enough has been done.

A round is the turns that follow from one best optimum. Its attempts are read in order, and it ends
with the first that changes the best, so any number of processes gives the same search.
"""

import contextlib
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter, abc
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from kktcov.engines.work import watched_by
from kktcov.errors import ConvergenceError
from kktcov.processes import can_fork, map_in_processes
from kktcov.search.optima import Basin, LocalOptimum
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.summary import Plateau, Summary
from kktcov.search.watch import OutOfTime, Watch

Found = TypeVar("Found", bound=LocalOptimum)

_LONGEST_ROUND = 256
# Other processes pay for themselves after so many operations: forked ones, and ones that must
# import and compile everything again.
_WORTH_FORKING, _WORTH_SPAWNING = 5e8, 1e10


@dataclass(frozen=True)
class Generator:
    """A way to make starts. `make` yields the points of one start, or none if it has none to offer.

    A generator that `repeats` draws at random, and has turn after turn. A `rescue` has no turn
    while the best fit leaves only noise unexplained. One that `polishes` has a turn for each new
    best optimum, whatever the budget. A `fallback` runs on the study's second engine.
    """

    origin: str
    make: abc.Callable[..., abc.Iterator[Any]]
    repeats: bool = False
    rescue: bool = False
    polishes: bool = False
    fallback: bool = False


class Job(NamedTuple):
    """A generator's turn of this `number`, which has that `place` among all the search's turns."""

    generator: Generator
    number: int
    place: int


class Attempt(NamedTuple, Generic[Found]):
    """A generator that had nothing to offer leaves neither an `optimum` nor a `failure`."""

    optimum: Found | None
    failure: ConvergenceError | None
    operations: float = 0.0


class Strategy(ABC, Generic[Found]):
    """What is particular to an estimator: its starts, its local fit, and when to stop.

    The likeliest and cheapest `generators` come first, and those that repeat take turns once the
    others have had one. A single start is made by the first of the `local` ones that succeeds.
    """

    generators: abc.Sequence[Generator]
    local: abc.Sequence[Generator]

    @abstractmethod
    def attempt(self, job: Job, rng: np.random.Generator, best: Found | None) -> Attempt[Found]:
        """Make one start. It may run in any process, so it must depend on its arguments alone."""

    @abstractmethod
    def may_use(self, generator: Generator, search: "Search[Found]") -> bool: ...

    @abstractmethod
    def is_enough(self, search: "Search[Found]") -> bool: ...

    def has_local_answer(self, search: "Search[Found]") -> bool:
        return bool(search.basins)


@dataclass(eq=False)
class Search(Generic[Found]):
    """One search. Its `basins` hold the distinct optima that it has found, the best first."""

    strategy: Strategy[Found]
    options: SearchOptions = DEFAULT_SEARCH
    watch: Watch = field(default_factory=Watch)

    def __post_init__(self) -> None:
        self.basins: list[Basin[Found]] = []
        self.tried: Counter[str] = Counter()
        self.failures: list[ConvergenceError] = []
        self.turns: Counter[Generator] = Counter()
        self.operations, self.cut_short = 0.0, False
        self._place = 0

    @property
    def best(self) -> Found | None:
        return self.basins[0].optimum if self.basins else None

    @property
    def usable(self) -> list[Generator]:
        return [g for g in self.strategy.generators if self.strategy.may_use(g, self)]

    def run(self) -> "Search[Found]":
        self._tell()
        if self.options.starts == 1:
            return self._run_locally()
        while not self._finished() and (jobs := self._next_jobs()):
            with contextlib.closing(self._attempts(jobs)) as attempts:
                for job, attempt in zip(jobs, attempts, strict=True):
                    changed = self._read(job, attempt)
                    # Past the time limit the rest end at once, and some may have ended in time.
                    if changed or (self._finished() and not self.cut_short):
                        break
        return self

    def make_start(self, generator: Generator) -> None:
        """Give a generator a turn here and now, whatever the strategy would say."""
        self._read(job := Job(generator, 0, 0), self._runner()(job))

    def repeat_start(self, generator: Generator) -> None:
        """Solve from a point again in another way, which counts only if it ends somewhere new."""
        tried, hits = self.tried.copy(), [(basin, basin.hits) for basin in self.basins]
        self.make_start(generator)
        if len(self.basins) == len(hits):
            self.tried = tried
            for basin, count in hits:
                basin.hits = count

    def summary(self, reported: Basin[Found], log_likelihood: float) -> Summary:
        """The reported optimum has this log-likelihood on its final mesh."""
        others = (basin for basin in self.basins if basin is not reported)
        levels = [Plateau(basin.optimum.log_likelihood, basin.hits) for basin in others]
        return Summary(self.tried.total(), (Plateau(log_likelihood, reported.hits), *levels))

    def _run_locally(self) -> "Search[Found]":
        strategy = self.strategy
        for generator in strategy.local:
            if not strategy.has_local_answer(self) and strategy.may_use(generator, self):
                self.make_start(generator)
        self.tried = Counter({strategy.local[0].origin: 1})
        self.cut_short = self.watch.expired and not self.basins
        return self

    def _next_jobs(self) -> list[Job]:
        """Return the next planned start alone, as each depends on those before it, or a round."""
        usable = self.usable
        for generator in usable:
            if not (generator.repeats or self.turns[generator]):
                return [Job(generator, 0, self._place)]
        repeating = [generator for generator in usable if generator.repeats]
        jobs, turns = [], self.turns.copy()
        # A generator that was passed over for a while does not make up its missed turns.
        level = max((turns[generator] for generator in repeating), default=0)
        due = next((k for k, generator in enumerate(repeating) if turns[generator] < level), 0)
        order = itertools.islice(itertools.cycle(repeating), due, due + _LONGEST_ROUND)
        for place, generator in enumerate(order, self._place):
            jobs.append(Job(generator, turns[generator], place))
            turns[generator] += 1
        return jobs

    def _runner(self) -> abc.Callable[[Job], Attempt[Found]]:
        best = self.best and self.best.portable()
        return functools.partial(_run, self.strategy, self.options.seed, best, self.watch)

    def _attempts(self, jobs: list[Job]) -> abc.Generator[Attempt[Found], None, None]:
        """Unless asked to, a library spawns no processes: they would import its caller again."""
        run, processes = self._runner(), self.options.processes
        worth = _WORTH_FORKING if can_fork() else _WORTH_SPAWNING if processes else math.inf
        for done, job in enumerate(jobs):
            if self.operations >= worth and done < len(jobs) - 1:
                yield from map_in_processes(run, jobs[done:], processes)
                return
            yield run(job)

    def _read(self, job: Job, attempt: Attempt[Found]) -> bool:
        """Record an attempt, and say whether it changes what the round's other turns assumed."""
        best, usable = self.best, self.usable
        self._place += 1
        self.turns[job.generator] += 1
        self.operations += attempt.operations
        if attempt.optimum is not None:
            self._record(attempt.optimum, job.generator.repeats)
        elif attempt.failure is not None:
            self.failures.append(attempt.failure)
        else:
            return False
        self.tried[job.generator.origin] += 1
        self._tell()
        if self.best is not best:
            self.turns = Counter({g: n for g, n in self.turns.items() if not g.polishes})
        return self.best is not best or self.usable != usable

    def _record(self, optimum: Found, is_random: bool) -> None:
        basin = next((basin for basin in self.basins if basin.optimum.is_same_as(optimum)), None)
        if basin is None:
            self.basins.append(basin := Basin(optimum))
        elif optimum.improves_on(basin.optimum):
            basin.optimum = optimum
        basin.hits += 1
        basin.random_hits += is_random
        self.basins.sort(key=lambda basin: basin.optimum.cost)

    def _tell(self) -> None:
        best = ""
        if self.best is not None:
            best = f"best log-likelihood {self.best.log_likelihood:.2f}"
            best += f", from {self.basins[0].hits} starts" * (self.basins[0].hits > 1)
        self.watch.say(f"start {self.tried.total() + 1}", best)

    def _finished(self) -> bool:
        enough = self.strategy.is_enough(self)
        self.cut_short |= self.watch.expired and not enough
        return enough or self.cut_short


def _run(
    strategy: Strategy[Found], seed: int, best: Found | None, watch: Watch, job: Job
) -> Attempt[Found]:
    with contextlib.suppress(OutOfTime), np.errstate(all="ignore"), watched_by(watch):
        return strategy.attempt(job, np.random.default_rng([seed, job.place]), best)
    return Attempt(None, None)
