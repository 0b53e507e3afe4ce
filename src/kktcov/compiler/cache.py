"""Machine code on disk, in a folder that many processes and machines can share.

Numba's own cache numbers its entries in an index file, so two processes that compile different
signatures at once can be handed each other's code, and it overlooks edits to a callee in another
file. Here every entry is one file, named by a hash of all that went into it and renamed into place.
It opens with a checksum, since damaged machine code would crash the process or give wrong numbers.

A full or read-only disk costs a compilation, never the result.
"""

import contextlib
import hashlib
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_CHECKSUM_SIZE = hashlib.sha256().digest_size
_DAY = 24 * 3600
_LONGEST_UNUSED = 30 * _DAY
# A process that holds a lock for longer has probably been suspended.
_LONGEST_WAIT = 120
# The folder may be the user's own, so nothing else in it is ever removed.
_OURS = re.compile(r"(kktcov\.[\w.<>]+|partial)-[0-9a-f]{32}(\.lock|\.spent)?")


def cache_folder() -> Path:
    return Path(os.environ.get("KKTCOV_CACHE") or platformdirs.user_cache_dir("kktcov"))


class Entry:
    """The place of one kernel's code for one signature, and of the time spent without it."""

    def __init__(self, name: str, key: str) -> None:
        self._path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        self._ledger = Path(f"{self._path}.spent")

    def exists(self) -> bool:
        return os.path.exists(self._path)  # noqa: PTH110  Path's raises in a forbidden folder.

    def read(self) -> bytes | None:
        """The content, or None if it is missing or damaged."""
        try:
            content = self._path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path)  # This keeps it from eviction.
        checksum, payload = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
        return payload if checksum == self._checksum(payload) else None

    def write(self, payload: bytes) -> None:
        partial = self._path.with_name(f"partial-{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(self._checksum(payload) + payload)
                partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)
            self._ledger.unlink(missing_ok=True)
            _evict(self._path.parent)

    @contextlib.contextmanager
    def claimed(self, wait: bool = True) -> Iterator[bool]:
        """Keep other processes from compiling this entry. False if one is at it already."""
        import filelock  # It is slow to import, and most runs compile nothing.

        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(f"{self._path}.lock", _LONGEST_WAIT * wait))
                is_free = True
            except (OSError, NotImplementedError) as error:
                is_free = not isinstance(error, filelock.Timeout)
            yield is_free

    def spent(self) -> float:
        """The seconds for which all processes have run this kernel as Python."""
        try:
            return self._ledger.stat().st_size / 100
        except OSError:
            return 0.0

    def spend(self, seconds: float) -> None:
        """The ledger grows by a byte for each hundredth, so that many can add to it at once."""
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._ledger.open("ab") as ledger:
                ledger.write(b"." * round(100 * seconds))

    def _checksum(self, payload: bytes) -> bytes:
        """The checksum covers the name too, so that no entry's content is taken for another's."""
        return hashlib.sha256(self._path.name.encode() + payload).digest()


def _evict(folder: Path) -> None:
    oldest = time.time() - _LONGEST_UNUSED
    for file in folder.iterdir():
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(file.name) and file.stat().st_mtime < oldest:
                file.unlink()
