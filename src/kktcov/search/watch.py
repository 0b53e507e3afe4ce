"""The only part of the search that reads a clock: the time limit, and the progress line."""

import copy
import math
import time

from kktcov.progress import Status


class OutOfTime(Exception):
    """Ends a local fit. It is no ConvergenceError, which would only bring on another solver."""


class Watch:
    """Every solve calls this as it works, which shows progress and raises past the time limit."""

    def __init__(self, time_limit: float | None = None, progress: bool = False) -> None:
        self.time_limit = math.inf if time_limit is None else time_limit
        self._deadline = time.monotonic() + self.time_limit
        self.status, self._speaks = Status(progress), True

    @property
    def expired(self) -> bool:
        return time.monotonic() > self._deadline

    def without_status(self) -> "Watch":
        """A copy for a search within another, which leaves the outer one's line as it is."""
        quiet = copy.copy(self)
        quiet._speaks = False
        return quiet

    def say(self, text: str) -> None:
        if self._speaks:
            self.status.say(text)
        else:
            self.status.refresh()

    def __call__(self) -> None:
        self.status.refresh()
        if self.expired:
            raise OutOfTime
