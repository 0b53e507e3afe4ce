"""What a comparison needs to know of a fit, and how it is written to fit.json and read back."""

import csv
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem, Samples
from kktcov.errors import Caveat, InputError
from kktcov.inference.stored import fit_file, parse_fit, read_json
from kktcov.inference.tracks import TableColumns
from kktcov.study import Study


@dataclass(frozen=True)
class Measurements:
    count: int
    sha256: str


@dataclass(frozen=True)
class Candidate:
    """`outputs` are columns of outputs.csv. A fit of the first release leaves `terms` empty."""

    name: str
    log_likelihood: float
    estimates: dict[str, float]
    measurements: Measurements
    estimator: str
    has_process_noise: bool
    warnings: list[Caveat]
    terms: "ModelTerms"
    outputs: TableColumns
    time_label: str
    file: Path | None


class ModelTerms(NamedTuple):
    """On which the fit was made. `noise` are the estimates that only set the size of a noise."""

    bounds: dict[str, list[float | None]]
    constants: dict[str, float]
    priors: list[str]
    noise: list[str]


def digest(times: Floats, values: Floats, sides: Ints) -> Measurements:
    """Of the measurements in the order of time, so names, groups and the time's unit are free."""
    table = np.column_stack([values + 0.0, sides])[np.lexsort((sides, values, times))]
    return Measurements(len(values), hashlib.sha256(table.astype("<f8").tobytes()).hexdigest())


def measurements_of(study: Study, samples: Samples) -> Measurements:
    return digest(samples.times(study), samples.value, samples.side)


def comparison_entry(problem: Problem) -> dict[str, Any]:
    """fit.json's `comparison`."""
    model, (first, *others) = problem.study.model, problem.study.experiments
    outputs = model.outputs.values()
    noise = problem.involving([*(one.sigma for one in outputs), *model.diffusion.values()])
    noise &= ~problem.involving([*model.dynamics.values(), *(one.value for one in outputs)])
    # Experiments' own estimates have the same terms, so each is listed once, by its plain name.
    names = [plain_name(name) for name in problem.names]
    limits = zip(names, problem.lower.tolist(), problem.upper.tolist(), strict=True)
    terms = ModelTerms(
        bounds={name: [low, high] for name, low, high in limits if np.isfinite([low, high]).any()},
        constants={
            name: value
            for name, value in first.constants.items()
            if all(other.constants.get(name) == value for other in others)
        },
        priors=sorted(
            {
                name
                for name, u in zip(names, problem.unknowns, strict=True)
                if u.prior and not u.random
            }
        ),
        noise=sorted({names[index] for index in np.flatnonzero(noise)}),
    )
    return {
        "measurements": measurements_of(problem.study, problem.samples),
        **terms._asdict(),
    }


def plain_name(estimate: str) -> str:
    """Without the experiment's name."""
    return estimate.partition("[")[0]


def read_candidate(name: str, path: Path) -> Candidate:
    """From a folder written by `kktcov fit`, or from its fit.json."""
    file = fit_file(path)
    document = read_json(file)
    parse_fit(document, file)  # A damaged fit is named ahead of its table.
    return parse_candidate(name, document, _read_outputs(file.with_name("outputs.csv")), file)


def parse_candidate(
    name: str, document: Any, outputs: TableColumns, file: Path | None
) -> Candidate:
    stored = parse_fit(document, file)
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
        raise InputError(f"{cause}; fit again", file) from None
    return Candidate(
        name=name,
        log_likelihood=log_likelihood,
        # The subjects' effects are stored too, but are integrated out and count for nothing.
        estimates={key: stored.values[key] for key in document["estimates"]},
        measurements=measurements,
        estimator=str(document.get("estimator", "joint")),
        has_process_noise=any(np.any(g != 0) for g in stored.model.get("diffusion", {}).values()),
        warnings=stored.warnings,
        terms=terms,
        outputs=outputs,
        time_label=stored.time_label or "t",
        file=file,
    )


def _read_outputs(file: Path) -> TableColumns:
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
