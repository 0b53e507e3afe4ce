"""Processes that compile kernels into the cache, while this one goes on running them as Python."""

import contextlib
import importlib
import multiprocessing
import os
import threading
from collections.abc import Iterator
from typing import Any

from kktcov import processes

_MOST = 3  # A fit seldom waits for more kernels than this at once.


class _Helpers(contextlib.ExitStack):
    def __init__(self, most: int, may_spawn: bool) -> None:
        super().__init__()
        self.owner, self._most, self._may_spawn = _caller(), most, may_spawn
        self._offered: set[Any] = set()
        self._jobs: dict[Any, Any] = {}  # by each helper's pipe: what it compiles, or None

    def offer(self, job: tuple[Any, Any]) -> None:
        if job not in self._offered and (pipe := self._idle()):
            self._offered.add(job)
            self._jobs[pipe], (kernel, signature) = job, job
            pipe.send((0, (kernel.py_func.__module__, kernel.py_func.__name__, signature)))

    def busy_with(self) -> list[Any]:
        for pipe in (pipe for pipe, job in self._jobs.items() if job and pipe.poll()):
            # Whatever stopped a helper will show when this process compiles that kernel itself.
            with contextlib.suppress(EOFError, OSError):
                pipe.recv()
                self._jobs[pipe] = None
                continue
            self._jobs[pipe] = ()
        return [job for job in self._jobs.values() if job]

    def _idle(self) -> Any:
        self.busy_with()
        idle = [pipe for pipe, job in self._jobs.items() if job is None]
        if not idle and len(self._jobs) < self._most and (self._may_spawn or processes.can_fork()):
            return self.enter_context(processes.worker(_compile))
        return idle[0] if idle else None


_active: list[_Helpers] = []


@contextlib.contextmanager
def compiling_beside(count: int | None) -> Iterator[None]:
    """Let helpers take the other cores, or `count` processes in all. None outlives the block.

    Unless given a number, a library spawns no processes: they would import its caller again.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if _active or multiprocessing.current_process().daemon or not is_main:
        yield
        return
    may_spawn = bool(count) and processes.START_METHOD == "spawn"
    with _Helpers(min((count or processes.usable_cores()) - 1, _MOST), may_spawn) as helpers:
        _active.append(helpers)
        try:
            yield
        finally:
            _active.clear()


def offer(kernel: Any, signature: Any) -> None:
    """Have the kernel compiled, if there is a helper with nothing to do."""
    for helpers in _own():
        helpers.offer((kernel, signature))


def has(kernel: Any, signature: Any) -> bool:
    return any((kernel, signature) in helpers.busy_with() for helpers in _own())


def _own() -> list[_Helpers]:
    """A forked worker or another thread sees them too, and must leave them alone."""
    return [helpers for helpers in _active if helpers.owner == _caller()]


def _caller() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _compile(job: tuple[str, str, Any]) -> None:
    module, name, signature = job
    getattr(importlib.import_module(module), name).compile_if_unclaimed(signature)
