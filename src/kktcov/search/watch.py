"""The only part of the search that reads a clock: the time limit, and the progress line."""

import copy
import math
import time

from kktcov.engines.work import Iterate
from kktcov.progress import Status


class OutOfTime(Exception):
    """Ends a local fit. It is no ConvergenceError, which would only bring on another solver."""


class Watch:
    """Every solve calls this as it works, which shows progress and raises past the time limit.

    A `marginal` fit shows its own iterations, and not those of the joint fits within it.
    """

    def __init__(
        self, time_limit: float | None = None, progress: bool = False, marginal: bool = False
    ) -> None:
        self.time_limit = math.inf if time_limit is None else time_limit
        self._deadline = time.monotonic() + self.time_limit
        self.status, self._marginal, self._speaks = Status(progress), marginal, True
        self._stage = self._best = ""
        self._latest: Iterate | None = None
        self.operations = 0.0  # of the marginal iterations

    @property
    def expired(self) -> bool:
        return time.monotonic() > self._deadline

    def without_status(self) -> "Watch":
        """Return a copy for a search within another, which leaves the outer one's line as it is."""
        quiet = copy.copy(self)
        quiet._speaks = False
        return quiet

    def say(self, stage: str, best: str = "") -> None:
        if self._speaks:
            self._stage, self._latest, self._best = stage, None, best
        self.show()

    def show(self, iterate: Iterate | None = None) -> None:
        self.operations += iterate.operations if iterate else 0.0
        if iterate and self._speaks and iterate.marginal == self._marginal:
            self._latest = iterate
        if self.status.is_due():
            line, latest = self._stage, self._latest
            if latest:
                line += f", iteration {latest.number}, log-likelihood {latest.log_likelihood():.2f}"
            self.status.write(f"{line}; {self._best}" if self._best else line)

    def __getstate__(self) -> dict[str, object]:
        """An iterate refers to a solver's memory, and another process shows nothing anyway."""
        return vars(self) | {"_latest": None}

    def __call__(self, iterate: Iterate | None = None) -> None:
        self.show(iterate)
        if self.expired:
            raise OutOfTime
