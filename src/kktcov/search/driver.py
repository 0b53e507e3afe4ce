"""Give the generators their turns, until the best optimum is believable or the work is spent.

A round is the turns that follow from one best optimum. Its outcomes are read in order, and it ends
with the first that changes the best, so any number of processes gives the same search.
"""

import contextlib
import itertools
import math
from collections import Counter, abc
from dataclasses import dataclass, field, replace

from kktcov.errors import ConvergenceError
from kktcov.processes import can_fork, map_in_processes
from kktcov.search.attempt import Attempts, Job, Outcome
from kktcov.search.ending import SAME_COST, Ending
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.patience import Patience
from kktcov.search.quality import Quality
from kktcov.search.scene import Scene
from kktcov.search.starts import GENERATORS, LOCAL
from kktcov.search.starts.base import Generator
from kktcov.search.vanishing import NoNoise, VanishingSigma
from kktcov.search.watch import Watch

_LONGEST_ROUND = 256  # turns
# Other processes pay for themselves after so many operations: forked ones, and ones that must
# import and compile everything again.
_WORTH_FORKING, _WORTH_SPAWNING = 5e8, 1e10
# No start but the first may take more than this share of the budget.
_LARGEST_SHARE = 0.25
# Shooting takes a compilation of its own, and finds aliases that the samples' own mesh cannot hold.
# So a collocated search with a poor optimum turns to it only after so many starts, while over this
# share of them fail, and until so many random ones have confirmed that optimum.
_STARTS_BEFORE_SHOOTING, _FAILING, _CONFIRMED = 16, 0.25, 2
# Along a flat valley, a gain of this much is worth a new round.
_GAIN = SAME_COST / 4


@dataclass(eq=False)
class Candidate:
    """An optimum, with the number of starts that ended there and of random ones among them."""

    ending: Ending
    hits: int = 0
    random_hits: int = 0


@dataclass(eq=False)
class Search:
    """One search of a problem. Its `optima` are the distinct ones found, the best first."""

    scene: Scene
    solver: str = "auto"
    options: SearchOptions = DEFAULT_SEARCH
    watch: Watch = field(default_factory=Watch)

    def __post_init__(self) -> None:
        self.optima: list[Candidate] = []
        self.tried: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self.vanished: ConvergenceError | None = None
        self.operations, self.cut_short = 0.0, False
        self._turns: Counter[Generator] = Counter()
        self._index = 0

    @property
    def best(self) -> Ending | None:
        return self.optima[0].ending if self.optima else None

    def run(self) -> "Search":
        self._tell()
        if self.options.starts == 1:
            return self._run_locally()
        while not self._finished() and (jobs := self._next_jobs()):
            with contextlib.closing(self._outcomes(jobs)) as outcomes:
                for job, outcome in zip(jobs, outcomes, strict=True):
                    changed = self._read(job, outcome)
                    # Past the time limit the rest end at once, and some may have ended in time.
                    if changed or (self._finished() and not self.cut_short):
                        break
        return self

    def distrust_best(self) -> None:
        """Treat the best fit as a poor one, so that another `run` looks further."""
        self.optima[0].ending = replace(self.optima[0].ending, quality=Quality.UNCLEAR)

    def _run_locally(self) -> "Search":
        """Make the one start that was asked for, by the first way that converges."""
        for generator in filter(self._may_use, LOCAL):
            if not self.optima and not isinstance(self.vanished, NoNoise):
                job = Job(generator, 0, 0)
                self._read(job, self._attempts()(job))
        self.tried = Counter({LOCAL[0].origin: 1})
        self.cut_short = self.watch.expired and not self.optima
        return self

    def _may_use(self, generator: Generator) -> bool:
        native = isinstance(self.scene.problem, generator.serves)
        if not native and (generator.polishes or not (self.scene.may_shoot and self._in_trouble())):
            return False
        if generator.rescue and self.best is not None and self.best.plausible:
            return False
        return not generator.repeats or any(self.scene.free) or self.options.starts is not None

    def _in_trouble(self) -> bool:
        """Whether collocation has found no optimum, or a poor one that is flat or seldom found."""
        best = self.best
        if best is None or not best.collocated:
            return best is None or not best.plausible
        failing = self.failures.total() > _FAILING * self.tried.total()
        unconfirmed = best.flat or (failing and self.optima[0].random_hits < _CONFIRMED)
        return not best.plausible and unconfirmed and self.tried.total() >= _STARTS_BEFORE_SHOOTING

    def _unpolished(self) -> list[Generator]:
        return [g for g in GENERATORS if g.polishes and not self._turns[g] and self._may_use(g)]

    def _next_jobs(self) -> list[Job]:
        """The next planned start alone, as each depends on those before it, or else a round."""
        for generator in GENERATORS:
            if not (generator.repeats or self._turns[generator]) and self._may_use(generator):
                return [Job(generator, 0, self._index)]
        repeating = [g for g in GENERATORS if g.repeats and self._may_use(g)]
        jobs, turns = [], self._turns.copy()
        # A generator that was passed over for a while does not make up its missed turns.
        level = max((turns[generator] for generator in repeating), default=0)
        due = next((k for k, generator in enumerate(repeating) if turns[generator] < level), 0)
        order = itertools.islice(itertools.cycle(repeating), due, due + _LONGEST_ROUND)
        for index, generator in enumerate(order, self._index):
            jobs.append(Job(generator, turns[generator], index))
            turns[generator] += 1
        return jobs

    def _attempts(self) -> Attempts:
        allowed = _LARGEST_SHARE * Patience.with_best(self.scene, None).operations
        best = self.best and replace(self.best, solution=None)
        return Attempts(self.scene, self.solver, self.options.seed, best, allowed, self.watch)

    def _outcomes(self, jobs: list[Job]) -> abc.Generator[Outcome, None, None]:
        """Unless asked to, a library spawns no processes: they would import its caller again."""
        attempts, processes = self._attempts(), self.options.processes
        worth = _WORTH_FORKING if can_fork() else _WORTH_SPAWNING if processes else math.inf
        for done, job in enumerate(jobs):
            if self.operations >= worth and done < len(jobs) - 1:
                yield from map_in_processes(attempts, jobs[done:], processes)
                return
            yield attempts(job)

    def _read(self, job: Job, outcome: Outcome) -> bool:
        """Record an outcome, and say whether it changes what the round's other turns assumed."""
        self._index += 1
        self._turns[job.generator] += 1
        self.operations += outcome.operations
        before, was_in_trouble = self.best, self._in_trouble()
        if outcome.ending is not None:
            self._record(outcome.ending, job.generator.repeats)
        elif isinstance(outcome.failure, VanishingSigma | NoNoise):
            self.vanished = outcome.failure
            self.failures["a sigma fell to zero"] += 1
        elif outcome.failure is not None:
            self.failures[str(outcome.failure)] += 1
        else:
            return False
        self.tried[job.generator.origin] += 1
        self._tell()
        if self.best is not before:
            self._turns -= Counter({g: self._turns[g] for g in GENERATORS if g.polishes})
        return self.best is not before or self._in_trouble() != was_in_trouble

    def _record(self, ending: Ending, random: bool) -> None:
        known = next((found for found in self.optima if found.ending.is_same_as(ending)), None)
        if known is None:
            self.optima.append(known := Candidate(ending))
        elif known.ending.flat and (not ending.flat or ending.cost < known.ending.cost - _GAIN):
            known.ending = ending
        known.hits += 1
        known.random_hits += random
        self.optima.sort(key=lambda optimum: optimum.ending.cost)

    def _tell(self) -> None:
        text = f"start {self.tried.total() + 1}"
        if self.best is not None:
            text += f"; best log-likelihood {self.best.log_likelihood:.2f}"
            text += f", from {self.optima[0].hits} of them" * (self.optima[0].hits > 1)
        self.watch.say(text)

    def _finished(self) -> bool:
        if isinstance(self.vanished, NoNoise):
            return True
        if self.options.starts is not None:
            enough = self.tried.total() >= self.options.starts
        else:
            patience = Patience.with_best(self.scene, self.best)
            hits = [optimum.random_hits for optimum in self.optima if optimum.random_hits]
            enough = patience.is_spent(self.operations, self.tried.total(), hits)
            enough &= not self._unpolished()
        self.cut_short |= self.watch.expired and not enough
        return enough or self.cut_short
