"""The kktcov that is running, packed as a wheel.

No build tool can make that: the source may be gone or have changed, or lie behind an SSH key.
"""

import base64
import csv
import hashlib
import io
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from kktcov.pipeline.places import PACKAGE, ROOT

_WHEEL = "Wheel-Version: 1.0\nGenerator: kktcov\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def own_wheel() -> tuple[str, bytes]:
    """Its file's name and content."""
    package = metadata.distribution("kktcov")
    stem = f"kktcov-{package.version}"
    files = dict(_files(PACKAGE, "kktcov"))
    for part in ("Snakefile", "workflow", "paper"):
        files |= _files(ROOT / part, f"kktcov/_project/{part}")
    described = {
        n: package.read_text(n) for n in ("METADATA", "entry_points.txt", "licenses/LICENSE")
    }
    for name, text in (described | {"WHEEL": _WHEEL}).items():
        files |= {f"{stem}.dist-info/{name}": text.encode()} if text else {}
    record, rows = f"{stem}.dist-info/RECORD", io.StringIO()
    listed = [(name, _checksum(content), len(content)) for name, content in files.items()]
    csv.writer(rows).writerows([*listed, (record, "", "")])
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in (files | {record: rows.getvalue().encode()}).items():
            # An entry made by hand has a fixed date, so the bytes are the same every time.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return f"{stem}-py3-none-any.whl", packed.getvalue()


def _files(place: Path, name: str) -> Iterator[tuple[str, bytes]]:
    for file in sorted([place, *place.rglob("*")]):
        if file.is_file() and "__pycache__" not in file.parts:
            yield Path(name, file.relative_to(place)).as_posix(), file.read_bytes()


def _checksum(content: bytes) -> str:
    return "sha256=" + base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip(
        "="
    )
