"""Independent jobs spread over processes, with the same results as in one."""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from kktcov.errors import KktcovError

Item = TypeVar("Item")
Returned = TypeVar("Returned")

# Forking is unsafe on macOS, and Windows cannot do it.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"

# Windows cannot wait for more processes at once.
_MOST_WORKERS = 61 if sys.platform == "win32" else sys.maxsize
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_worker_function: Callable[[Any], Any]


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
        context = multiprocessing.get_context(START_METHOD)
        watched, held = context.Pipe(duplex=False)
        pool = ProcessPoolExecutor(workers, context, _start_worker, (function, watched, held))
        with watched, held:
            try:
                yield from pool.map(_work, items)
            except BrokenProcessPool:
                raise KktcovError(
                    "a worker process died; if memory ran out, use fewer processes"
                ) from None
            except BaseException:
                held.close()
                raise
            finally:
                pool.shutdown(cancel_futures=True)


def _start_worker(function: Callable[[Any], Any], watched: Connection, held: Connection) -> None:
    global _worker_function
    _worker_function = function
    held.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=_follow_parent, args=(watched,), daemon=True).start()


def _follow_parent(watched: Connection) -> None:
    """The pipe closes when the parent gives up or is killed."""
    with contextlib.suppress(BrokenPipeError):  # That is how Windows reports it.
        watched.poll(None)
    os._exit(1)


def _work(item: Any) -> Any:
    return _worker_function(item)
