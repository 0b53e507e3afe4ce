"""Reading a file's bytes, and its text."""

import contextlib
from pathlib import Path

import chardet

from kktcov.errors import InputError
from kktcov.readers.spelling import nearest, quoted
from kktcov.study import limits

# Data files have too few letters for further code pages to be told apart, so those are stated.
_UNICODE = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be"
_DETECTED = (*_UNICODE.split(), "cp1252")


def missing_file_cause(path: Path) -> str:
    """Says that there is no such file, and names the nearest one beside it."""
    with contextlib.suppress(OSError, ValueError):
        match = nearest(path.name, (other.name for other in path.parent.iterdir()), cutoff=0.7)
        if match is not None:
            return f"does not exist; did you mean {quoted(match)}?"
    return "does not exist"


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1) if path.stat().st_size <= limit else None
    except FileNotFoundError:
        raise InputError(f"the file {missing_file_cause(path)}", path) from None
    except IsADirectoryError:
        raise InputError("this is a folder, not a file", path) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read: {reason}", path) from None
    if raw is None or len(raw) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 10**6} MB", path)
    return raw


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with Unix line ends. `encoding` is the one that the study states."""
    if encoding is None:
        found = chardet.detect(raw, include_encodings=_DETECTED, max_bytes=limits.DATA_BYTES)
        # A title in another code page must not keep the table under it from being read.
        text = raw.decode(found["encoding"] or "utf-8", "backslashreplace")
    else:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            cause = f"the file is not text in the study's `encoding`, {quoted(encoding)}"
            raise InputError(cause, path) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("the file is not text: it holds zero bytes", path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int = limits.DATA_BYTES) -> str:
    return decode(read_bytes(path, limit), path)
