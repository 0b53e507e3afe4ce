"""What a comparison needs to know of a fit, and how it is written to fit.json and read back."""

import csv
import hashlib
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem, Samples
from kktcov.errors import InputError
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracks import TableColumns
from kktcov.study import Study


@dataclass(frozen=True)
class Measurements:
    count: int
    sha256: str


@dataclass(frozen=True)
class ComparedFit:
    """`outputs` are columns of outputs.csv. A fit of the first release leaves `terms` empty."""

    name: str
    log_likelihood: float
    estimates: dict[str, float]
    measurements: Measurements
    estimator: str
    has_process_noise: bool
    terms: "ModelTerms"
    outputs: TableColumns
    stored: StoredFit


class ModelTerms(NamedTuple):
    """The terms on which a fit was made. The `noise` estimates only set the size of a noise."""

    bounds: dict[str, list[float | None]]
    constants: dict[str, float]
    priors: list[str]
    noise: list[str]


def digest(times: Floats, values: Floats, sides: Ints) -> Measurements:
    """The measurements go in the order of time, so names, groups and the time's unit are free."""
    table = np.column_stack([values + 0.0, sides])[np.lexsort((sides, values, times))]
    return Measurements(len(values), hashlib.sha256(table.astype("<f8").tobytes()).hexdigest())


def measurements_of(study: Study, samples: Samples) -> Measurements:
    return digest(samples.times(study), samples.value, samples.side)


def comparison_entry(problem: Problem) -> dict[str, Any]:
    """The `comparison` entry of fit.json."""
    study, (first, *others) = problem.study, problem.study.experiments
    # Experiments' own estimates have the same terms, so each is listed once, by its plain name.
    names = [plain_name(name) for name in problem.names]
    limits = zip(names, problem.lower.tolist(), problem.upper.tolist(), strict=True)
    has_prior = [unknown.prior and not unknown.random for unknown in problem.unknowns]
    terms = ModelTerms(
        bounds={name: [low, high] for name, low, high in limits if np.isfinite([low, high]).any()},
        constants={
            name: value
            for name, value in first.constants.items()
            if all(other.constants.get(name) == value for other in others)
        },
        priors=sorted(set(itertools.compress(names, has_prior))),
        noise=sorted(set(itertools.compress(names, problem.involving(study.roles.noise)))),
    )
    return {"measurements": measurements_of(study, problem.samples), **terms._asdict()}


def plain_name(name: str) -> str:
    """A name without its part in brackets, such as an estimate's without its experiment's."""
    return name.partition("[")[0]


def parse_candidate(name: str, stored: StoredFit, outputs: TableColumns) -> ComparedFit:
    document = stored.document
    try:
        log_likelihood = float(document["log_likelihood"])
        if entry := document.get("comparison"):
            given = entry["measurements"]
            measurements = Measurements(int(given["count"]), str(given["sha256"]))
            bounds = {name: [low, high] for name, (low, high) in entry["bounds"].items()}
            constants = {name: float(value) for name, value in entry["constants"].items()}
            terms = ModelTerms(bounds, constants, list(entry["priors"]), list(entry["noise"]))
        else:
            present = ~np.isnan(outputs["measured"])
            uncensored = np.zeros(present.sum(), dtype=np.int64)
            measurements = digest(outputs["t"][present], outputs["measured"][present], uncensored)
            terms = ModelTerms({}, {}, [], [])
    except (KeyError, TypeError, ValueError, AttributeError):
        cause = "the stored fit is damaged: `log_likelihood` or `comparison` is malformed"
        raise InputError(f"{cause}; fit again", stored.file) from None
    return ComparedFit(
        name=name,
        log_likelihood=log_likelihood,
        # The subjects' effects are stored too, but are integrated out and count for nothing.
        estimates={key: stored.values[key] for key in document["estimates"]},
        measurements=measurements,
        estimator=str(document.get("estimator", "joint")),
        has_process_noise=any(np.any(g != 0) for g in stored.model.get("diffusion", {}).values()),
        terms=terms,
        outputs=outputs,
        stored=stored,
    )


def read_outputs(file: Path) -> TableColumns:
    try:
        with file.open(encoding="utf-8", newline="") as stream:
            rows = list(csv.DictReader(stream))
        labels = {key: np.array([row[key] for row in rows]) for key in ("experiment", "output")}
        return labels | {
            key: np.array([float(row[key] or "nan") for row in rows])
            for key in ("t", "measured", "fitted")
        }
    except OSError as error:
        raise InputError(f"cannot read the fit's outputs: {error.strerror}", file) from None
    except (KeyError, ValueError, csv.Error):
        raise InputError("this is not the outputs.csv that `kktcov fit` wrote", file) from None
