"""All-or-nothing writing of a command's result files into a folder that may hold anything else.

`patterns` are globs for all that the command may write, its main file first.
"""

import contextlib
import importlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from kktcov.errors import InputError

_STAGING, _CLAIM = ".kktcov-", "claim"


def refuse_bad_folder(folder: Path, patterns: Sequence[str], inputs: Sequence[Path] = ()) -> None:
    """Refuse a folder that cannot take the results, or in which they would replace an input."""
    with _explaining_failure(folder):
        for parent in dict.fromkeys((folder / pattern).parent for pattern in patterns):
            nearest = next(path for path in (parent, *parent.parents) if os.path.lexists(path))
            if not nearest.is_dir():
                raise InputError("this is not a folder, so results cannot go in it", nearest)
            tempfile.TemporaryFile(dir=nearest).close()
        for target in _earlier(folder, patterns):
            if target.is_dir():
                raise InputError("this folder has the name of a result file", target)
            if target.exists() and any(file.exists() and file.samefile(target) for file in inputs):
                raise InputError(
                    "a result would overwrite this input file; choose another --out", target
                )


@contextlib.contextmanager
def staged(folder: Path, patterns: Sequence[str]) -> Iterator[Path]:
    """A place to write in. If the block fails, the folder is as it was.

    If it ends well, the staged files replace whatever matches, so nothing stale remains.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    with _explaining_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(folder)
        # Inside the folder, because a rename is atomic only within one file system.
        scratch = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
        try:
            with contextlib.ExitStack() as claims:
                with contextlib.suppress(OSError):  # Without locks, no run clears another's.
                    claims.enter_context(_claimed(scratch))
                (scratch / "new").mkdir()
                yield scratch / "new"
                _publish(scratch / "new", scratch / "old", folder, patterns)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            for path in created:
                with contextlib.suppress(OSError):  # It holds results, so it stays.
                    path.rmdir()


@contextlib.contextmanager
def _claimed(scratch: Path) -> Iterator[None]:
    """Raises OSError while another run has the claim, which ends with that run's process."""
    fcntl = None
    try:
        fcntl = importlib.import_module("fcntl")
    except ImportError:
        (scratch / _CLAIM).unlink(missing_ok=True)  # Windows refuses this for an open file.
    with (scratch / _CLAIM).open("wb") as claim:
        if fcntl:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _clear_abandoned(folder: Path) -> None:
    """Remove what killed runs have staged. One with nothing in it may be about to be claimed."""
    for scratch in folder.glob(f"{_STAGING}*"):
        with contextlib.suppress(OSError):
            if not scratch.is_symlink() and any(x.name != _CLAIM for x in scratch.iterdir()):
                with _claimed(scratch):
                    pass
                shutil.rmtree(scratch)


def _publish(new: Path, old: Path, folder: Path, patterns: Sequence[str]) -> None:
    """The main file leaves first and arrives last, so no kill leaves it beside another run's."""
    names = [path.relative_to(new) for path in new.rglob("*") if path.is_file()]
    names.sort(key=lambda name: name.match(patterns[0]))
    replaced = [folder / name for name in names if (folder / name).is_file()]
    earlier = dict.fromkeys(_earlier(folder, patterns) + replaced)
    moves = [(path, old / str(number)) for number, path in enumerate(earlier)]
    moves += [(new / name, folder / name) for name in names]
    started = 0
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            started += 1
            shutil.move(source, target)
    except BaseException:
        for source, target in reversed(moves[:started]):
            if not os.path.lexists(source):
                shutil.move(target, source)
        raise


def _earlier(folder: Path, patterns: Sequence[str]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


@contextlib.contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot write the results here: {cause}", folder) from None
