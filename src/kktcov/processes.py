"""Independent jobs spread over processes, with the same results as in one."""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.pool import ExceptionWithTraceback  # type: ignore[attr-defined]
from pathlib import Path
from typing import Any, TypeVar, cast

from threadpoolctl import threadpool_limits

from kktcov.errors import KktcovError

Item = TypeVar("Item")
Returned = TypeVar("Returned")

# Forking is unsafe on macOS, and Windows cannot do it.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"

# Windows cannot wait for more processes at once.
_MOST_WORKERS = 61 if sys.platform == "win32" else sys.maxsize
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """The cores that `taskset`, a batch scheduler or a container leaves to this process."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # No quota reads "max".
        quota, period = map(int, _CPU_QUOTA.read_text(encoding="ascii").split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def can_fork() -> bool:
    """Forking is safe only in a process with no other thread."""
    return START_METHOD == "fork" and threading.active_count() == 1


def map_in_processes(
    function: Callable[[Item], Returned], items: Sequence[Item], processes: int | None = None
) -> Generator[Returned, None, None]:
    """Yield `function(item)` in the order of `items`, on all usable cores by default.

    Each worker gets `function` once. On Linux it inherits it, compiled code included, so call it
    once beforehand to compile only once; elsewhere it is pickled. BLAS runs on one thread, since
    its rounding depends on their number.
    """
    workers = min(processes or usable_cores(), len(items), _MOST_WORKERS)
    with threadpool_limits(1):
        if workers <= 1 or multiprocessing.current_process().daemon:
            yield from map(function, items)
            return
        with contextlib.ExitStack() as stack:
            pipes = [stack.enter_context(worker(function)) for _ in range(workers)]
            for failed, outcome in _outcomes(pipes, items):
                if failed:
                    raise outcome
                yield outcome


@contextlib.contextmanager
def worker(function: Callable[[Any], Any]) -> Iterator[Any]:
    """A worker has a pipe to itself, so that it can be ended at any moment.

    The standard library's pools share one, and wait for ever on a result that was half sent.
    """
    context: Any = multiprocessing.get_context(START_METHOD)
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(function, theirs), daemon=True)
    with ours:
        with theirs:
            process.start()
        try:
            yield ours
        finally:
            process.kill()
            process.join()


def _outcomes(pipes: list[Any], items: Sequence[Any]) -> Iterator[tuple[bool, Any]]:
    """Each worker is given the next item as soon as it has answered."""
    waiting, answered = enumerate(items), {}
    try:
        for pipe in pipes:
            pipe.send(next(waiting))
        for place in range(len(items)):
            while place not in answered:
                for pipe in cast(list[Connection], wait(pipes)):
                    answered.update(pipe.recv())
                    if job := next(waiting, None):
                        pipe.send(job)
            yield answered.pop(place)
    except (EOFError, OSError):
        raise KktcovError("a worker process died; if memory ran out, use fewer processes") from None


def _serve(function: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=_follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):  # The parent has gone.
        while True:
            place, item = pipe.recv()
            try:
                pipe.send({place: (False, function(item))})
            except Exception as error:
                pipe.send({place: (True, ExceptionWithTraceback(error, error.__traceback__))})


def _follow_parent() -> None:
    """A parent that is killed cannot end its workers."""
    cast(Any, multiprocessing.parent_process()).join()
    os._exit(1)
