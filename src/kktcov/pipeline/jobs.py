"""A job's share of the runs, its log, its threads, and outputs that appear whole or not at all."""

import contextlib
import functools
import os
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kktcov.garbage import collect_seldom

# The live build's folder for unfinished files. The next build removes it, so a job that has
# outlived a killed build can no longer publish anything.
SCRATCH_VARIABLE = "KKTCOV_BUILD_SCRATCH"

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
MOST_CHUNKS = 10_000


def job(snakemake: Any) -> None:
    """Call first in a rule's script: sends all output to the rule's log, and pins BLAS to a thread.

    A threaded BLAS sums in an order that depends on the number of cores, and so would the results.
    """
    from threadpoolctl import threadpool_limits

    collect_seldom()
    # Having freed a block this large, glibc keeps smaller ones instead of mapping each anew.
    bytes(30 * 2**20)
    sys.stdout.flush()
    sys.stderr.flush()
    sys.excepthook = functools.partial(_report_failure, snakemake.rule, os.dup(sys.stderr.fileno()))
    with Path(snakemake.log[0]).open("wb") as log:
        # Redirecting the descriptors catches compiled libraries and child processes too.
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    # On Windows the old streams write to a console, and fail once their descriptor is a file's.
    sys.stdout = sys.stderr = os.fdopen(
        sys.stdout.fileno(), "w", 1, "utf-8", "backslashreplace", closefd=False
    )
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # For libraries not yet loaded.
    threadpool_limits(1)


def _report_failure(rule: str, terminal: int, kind: type, error: BaseException, _: object) -> None:
    """The cause goes to the terminal, as a full disk has no room for a log; the rest to the log."""
    if not isinstance(error, KeyboardInterrupt):
        os.write(terminal, f"kktcov: {rule} failed: {kind.__name__}: {error}\n".encode())
    traceback.print_exception(error)


@contextlib.contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """A file of the same name in a temporary folder; it becomes `path` if the block ends well."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(os.environ.get(SCRATCH_VARIABLE, path.parent))
    if scratch.stat().st_dev != path.parent.stat().st_dev:
        scratch = path.parent  # A rename is atomic only within one file system.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=scratch) as folder:
        partial = Path(folder, path.name)
        yield partial
        with partial.open("r+b") as file:
            # A network disk may report that it is full only now. Windows needs write access.
            os.fsync(file.fileno())
        partial.replace(path)


def chunks(runs: int, size: int) -> list[str]:
    """Names such as "0-2500" for consecutive ranges of runs, the last number left out of each."""
    return [f"{first}-{min(first + size, runs)}" for first in range(0, runs, size)]


def chunk_range(name: str) -> range:
    first, stop = name.split("-")
    return range(int(first), int(stop))
