"""Progress on standard error: a bar for counted work, and a line for a search."""

import os
import shutil
import sys
import time
from typing import Any

from tqdm import tqdm

# Seconds between updates. A terminal overwrites its line, and a log keeps every one.
_TERMINAL_PAUSE, _LOG_PAUSE = 0.2, 2.0


class Progress(tqdm):
    monitor_interval = 0  # Its thread would stay on, and make forking unsafe.


def passing_bar(shown: bool, delay: float = 2, **options: Any) -> Progress:
    """A bar that only a terminal shows, from `delay` seconds on and until the work is done."""
    return Progress(delay=delay, leave=False, disable=None if shown else True, **options)


class Status:
    """One line that says what is going on, and for how long. Worker processes stay silent."""

    def __init__(self, shown: bool) -> None:
        self._speaker = os.getpid() if shown and sys.stderr else None
        self._began = self._written = time.monotonic()
        self._width = 0

    def is_due(self) -> bool:
        if self._speaker != os.getpid():
            return False
        pause = _TERMINAL_PAUSE if sys.stderr.isatty() else _LOG_PAUSE
        return time.monotonic() - self._written >= pause

    def write(self, text: str) -> None:
        self._written = time.monotonic()
        line = f"{self._written - self._began:.0f} s: {text}"
        if sys.stderr.isatty():
            self._overwrite(line[: shutil.get_terminal_size().columns - 1])
        else:
            print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            self._overwrite("")

    def _overwrite(self, line: str) -> None:
        print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(line)
