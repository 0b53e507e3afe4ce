"""One file that stands for all the library files that a script uses, as the input of its rule.

Snakemake looks at every input of every waiting job whenever it picks one. With a hundred sources
for each, that took an eighth of a build.
"""

import functools
import hashlib
import os
from pathlib import Path

from kktcov.pipeline.imports import LIBRARY, sources
from kktcov.pipeline.jobs import atomic


def record_sources(script: Path, stamp: Path, library: Path = LIBRARY) -> None:
    """List the files and their checksums in `stamp`, which is written only if they have changed."""
    files = sources(script, library)[1:]
    text = "".join(_line(file, library) for file in files)
    # With no earlier list to compare, the files' own dates say what is out of date.
    write_stamp(stamp, text, max((file.stat().st_mtime_ns for file in files), default=1))


def write_stamp(stamp: Path, text: str, first_date_ns: int) -> None:
    """Write the file only if its text has changed. A new one gets the given date."""
    if stamp.exists() and stamp.read_text(encoding="utf-8") == text:
        return
    with atomic(stamp) as partial:
        partial.write_text(text, encoding="utf-8")
        if not stamp.exists():
            os.utime(partial, ns=(first_date_ns, first_date_ns))


@functools.cache
def _line(file: Path, library: Path) -> str:
    checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    return f"{checksum}  {file.relative_to(library).as_posix()}\n"
