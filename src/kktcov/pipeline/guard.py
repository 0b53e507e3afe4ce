"""One build at a time in a folder, and a clean start after one that was cut short.

Snakemake's own lock is a file that outlives a killed process, and it refuses outputs that were
being written until told what to do. Here the lock is the kernel's, and ends with its process.
Whoever holds it therefore knows that all such leftovers are dead, and removes them.
"""

import atexit
import base64
import errno
import ntpath
import os
import shlex
import shutil
import sys
import uuid
from pathlib import Path

from kktcov.errors import KktcovError
from kktcov.pipeline.jobs import SCRATCH_VARIABLE, atomic

STATE = Path(".snakemake")
_SCRATCH = STATE / "scratch"


def begin_build(*, dry_run: bool) -> None:
    """Claim the working folder for this process, and clear what a dead build left in it."""
    if Path(os.environ.get(SCRATCH_VARIABLE, "")).parent == _SCRATCH.absolute():
        return  # A job of the live build, which has the claim.
    try:
        if _lock():
            _recover()
            _open_scratch()
    except BlockingIOError:
        if not dry_run:
            raise KktcovError(
                "another run is live in this folder; when it has ended, run again"
            ) from None
    except OSError as error:
        raise KktcovError(
            f"cannot write in {Path.cwd()} ({error.strerror}); check with: df -h . && ls -ld ."
        ) from None


def shell_safe_python() -> str:
    """This interpreter, by a path that needs no quotes: Snakemake gives it to a shell with none."""
    path = sys.executable.replace("\\", "/") if sys.platform == "win32" else sys.executable
    if shlex.quote(path) == path:
        return sys.executable
    if sys.platform == "win32":  # Its shell takes a launcher's slashes for options.
        folder, name = ntpath.split(sys.executable)
        os.environ["PATH"] = f"{folder};{os.environ['PATH']}"
        return name
    launcher = STATE / "python"
    text = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n'
    if not launcher.exists() or launcher.read_text(encoding="utf-8") != text:
        with atomic(launcher) as partial:
            partial.write_text(text, encoding="utf-8")
            partial.chmod(0o755)
    return str(launcher)


def _lock() -> bool:
    """False where the system has no `flock`, which leaves Snakemake's own lock in charge."""
    STATE.mkdir(exist_ok=True)
    if sys.platform == "win32":
        return False
    import fcntl

    descriptor = os.open(STATE / "build.lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            return False
        raise
    return True


def _recover() -> None:
    partials = Path("results").rglob(".partial-*")
    for leftovers in (_SCRATCH, STATE / "locks", STATE / "scripts", *partials):
        shutil.rmtree(leftovers, ignore_errors=True)
    markers = STATE / "incomplete"
    for marker in [path for path in markers.rglob("*") if path.is_file()]:
        # A marker's name is its output's in base 64, cut into "@" folders where it is long.
        name = "".join(marker.relative_to(markers).parts).replace("@", "")
        if name != "migration_underway":
            output = Path(base64.urlsafe_b64decode(name).decode())
            shutil.rmtree(output, ignore_errors=True)  # An output may be a folder.
            output.unlink(missing_ok=True)
            marker.unlink()


def _open_scratch() -> None:
    scratch = _SCRATCH.absolute() / uuid.uuid4().hex
    scratch.mkdir(parents=True)
    os.environ[SCRATCH_VARIABLE] = str(scratch)
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
