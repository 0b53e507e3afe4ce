"""The workflow's config, checked before any job starts. Light to import."""

import importlib.util
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kktcov.pipeline.config import conforming
from kktcov.pipeline.jobs import MOST_CHUNKS

_CHUNKED = {
    "runs": "chunk_size",
    "loose_runs": "chunk_size",
    "calibration_runs": "chunk_size",
    "estimator_runs": "estimator_chunk_size",
}


def checked(config: Mapping[str, Any], schema_file: Path) -> dict[str, Any]:
    return conforming(config, schema_file, _conflicts)


def has_ipopt() -> bool:
    return importlib.util.find_spec("cyipopt") is not None


def _conflicts(settings: Mapping[str, Any]) -> Iterator[str]:
    """The faults of the settings that a schema cannot express."""
    if settings["solver"] == "ipopt" and not has_ipopt():
        yield "solver: ipopt needs cyipopt; in kktcov's source folder, run: pip install '.[ipopt]'"
    if settings["studies"] is not None and not Path(settings["studies"]).expanduser().exists():
        yield f"studies: there is no file or folder {settings['studies']!r}"
    if settings["calibration_runs"] and settings["studies"] is None:
        yield "calibration_runs: this calibrates your own studies, so it needs studies=FOLDER"
    if settings["calibration_runs"] == 1:
        yield "calibration_runs: a standard deviation needs at least 2 runs"
    for runs, size in _CHUNKED.items():
        if settings[runs] > MOST_CHUNKS * settings[size]:
            yield f"{size}: {settings[size]} cuts {runs} into more than {MOST_CHUNKS:,} jobs"
    for name, noise in settings["noises"].items():
        if not _stationary(noise.get("ar", [])):
            yield f"noises.{name}.ar: {noise['ar']} is not a stationary autoregression"


def _stationary(coefficients: list[float]) -> bool:
    """The Levinson recursion run backwards: every partial correlation must be inside (-1, 1)."""
    while coefficients:
        *rest, last = coefficients
        if abs(last) >= 1:
            return False
        pairs = zip(rest, reversed(rest), strict=True)
        coefficients = [(a + last * b) / (1 - last**2) for a, b in pairs]
    return True
