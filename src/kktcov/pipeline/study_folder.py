"""The study files in a user's folder, and the files that each one reads."""

import contextlib
import hashlib
import itertools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kktcov.errors import InputError

_SUFFIXES = (".yaml", ".yml")
_LONGEST_NAME = 50  # characters, of up to four bytes each


def find_studies(place: Path) -> dict[str, Path]:
    """Every YAML file in a folder or below it, or the one file given, by a name fit for a folder.

    `a/b.yaml` is named `a-b`, and `a/study.yaml` is named `a`. What is hidden is skipped.
    """
    place = place.expanduser()
    folder = place if place.is_dir() else place.parent
    files = sorted(filter(_is_yaml, place.rglob("*"))) if place.is_dir() else [place]
    studies: dict[str, Path] = {}
    taken = set()
    for file in files:
        *folders, stem = file.relative_to(folder).with_suffix("").parts
        if place.is_dir() and any(part.startswith(".") for part in (*folders, stem)):
            continue
        parts = (folders or [folder.resolve().name]) if stem == "study" else [*folders, stem]
        name = re.sub(r"[^\w-]", "_", "-".join(parts))[-_LONGEST_NAME:] or "study"
        variants = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        # Some file systems ignore case.
        unique = next(variant for variant in variants if variant.casefold() not in taken)
        taken.add(unique.casefold())
        studies[unique] = file
    if not studies:
        raise InputError("there is no .yaml or .yml file in this folder or below it", place)
    return studies


def checksum(study: Path, options: Mapping[str, Any]) -> str:
    """A digest of the files that an analysis reads. It will itself report one that is bad."""
    from kktcov.readers.load import study_files

    try:
        files = study_files(study)
    except InputError:
        files = [study]
    named = [Path(x) for key in ("data", "guesses") if isinstance(x := options.get(key), str)]
    return digest_of([*files, *(path / "fit.json" if path.is_dir() else path for path in named)])


def digest_of(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        with contextlib.suppress(OSError), file.open("rb") as content:
            digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.is_dir()
