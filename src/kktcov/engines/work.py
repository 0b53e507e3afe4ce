"""What a solve may do and what it has cost, for a caller that shares its effort among many."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError

# A solver stops at a step of this many standard deviations, and takes it. The estimates' error is
# then about its square, and the covariance comes from where that step began.
LAST_STEP, BATCH_LAST_STEP = 1e-6, 1e-3


class Iterate(NamedTuple):
    """Where a solver stands. Its `log_likelihood` is computed only if it is to be shown.

    A `marginal` fit counts no work of its own, and gives an iteration's `operations` instead.
    """

    number: int
    log_likelihood: Callable[[], float]
    marginal: bool = False
    operations: float = 0.0


Watcher = Callable[[Iterate | None], None]

_WATCHER: ContextVar[Watcher] = ContextVar("watcher", default=lambda iterate: None)


def notify_watcher(iterate: Iterate | None = None) -> None:
    """Let the progress line and the time limit in. A solver calls this between its slow steps."""
    _WATCHER.get()(iterate)


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Have every solve within call `watcher` as it works. That may show progress, or raise."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


@dataclass
class Work:
    """`factorisations` are the pivoted ones, each of which costs many Riccati sweeps.

    `operations` are counted from a problem's sizes, so they are the same on any machine. One is
    about a nanosecond's arithmetic.
    """

    max_factorisations: float = math.inf
    iterations: int = 0
    factorisations: int = 0
    max_operations: float = math.inf
    operations: float = 0.0

    def spend(self, operations: float) -> None:
        notify_watcher()
        if self.operations >= self.max_operations:
            raise ConvergenceError("slow progress")
        self.operations += operations

    def count_iteration(self, iterate: Iterate) -> None:
        notify_watcher(iterate)
        self.iterations += 1

    def count_factorisation(self) -> None:
        if self.factorisations >= self.max_factorisations:
            raise ConvergenceError("slow progress on an unstable path")
        self.factorisations += 1


class SolveOptions(NamedTuple):
    """IPOPT's stopping test depends on units, so Newton's method confirms its answer.

    Without `polish`, the point returned is still IPOPT's own, as an independent check needs.
    """

    multipliers: Floats | None = None  # of a nearby solution, for a warm start
    max_iterations: int | None = None
    batch: bool = False  # Hundreds of fits may be prepared for at length, and each stop sooner.
    polish: bool = True
    work: Work | None = None  # counts and limits what Newton's method does

    @property
    def tolerance(self) -> float:
        return BATCH_LAST_STEP if self.batch else LAST_STEP
