"""What a solve has cost, for a caller that shares its effort among many."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from kktcov.errors import ConvergenceError

# A solver stops at a step of this many standard deviations, and takes it. The estimates' error is
# then about its square, and the covariance comes from where that step began.
LAST_STEP, BATCH_LAST_STEP = 1e-6, 1e-3

_WATCHER: ContextVar[Callable[[], None]] = ContextVar("watcher", default=lambda: None)


@contextlib.contextmanager
def watched_by(watcher: Callable[[], None]) -> Iterator[None]:
    """Has every solve within call `watcher` as it works. That may show progress, or raise."""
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
        _WATCHER.get()()
        if self.operations >= self.max_operations:
            raise ConvergenceError("slow progress")
        self.operations += operations

    def count_iteration(self, operations: float = 0.0) -> None:
        self.spend(operations)
        self.iterations += 1

    def count_factorisation(self) -> None:
        if self.factorisations >= self.max_factorisations:
            raise ConvergenceError("slow progress on an unstable path")
        self.factorisations += 1
