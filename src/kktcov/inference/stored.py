"""Reading fit.json back, and telling whether it belongs to a model."""

import json
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.errors import Caveat, InputError, names_in
from kktcov.inference.errorbars.kinds import COVARIANCES
from kktcov.inference.fingerprint import another_model, changes_since, parse_fingerprint
from kktcov.inference.stored_covariance import FORMATS, DamageError, read_covariance, read_inverse
from kktcov.inference.tracks import IntervalWidth, NoiseSizes
from kktcov.study import Experiment, Model, Study
from kktcov.study.columns import Conventions
from kktcov.study.records import Dates, Hold
from kktcov.study.starts import FittedStarts, StoredStart, record_digest

# Warnings of the stored fit that have no bearing on its bands.
_NOT_INHERITED = {"high_correlation", "near_bound", "undefined", "widened"}


@dataclass(frozen=True)
class StoredFit:
    """In `blocks`, an estimate on a bound counts as exact.

    `model`, `starts` and `time_label` are empty in a file that has only the required keys.
    """

    values: dict[str, float]
    blocks: CovarianceBlocks
    kind: str
    warnings: list[Caveat]
    model: dict[str, Any]
    starts: dict[str, StoredStart]
    time_label: str
    file: Path | None
    inverse: Inverse | None  # only where some directions are flat
    intervals: dict[str, tuple[float, float]]
    band_widths: dict[str, IntervalWidth]
    document: dict[str, Any]  # the whole content of the file

    @property
    def is_early(self) -> bool:
        """Whether it is from before doses followed NONMEM's rules, when no forms were stored."""
        return bool(self.model) and not self.model["forms"]

    def fitted_starts(self, takes_initial: bool = False) -> FittedStarts:
        last = max((entry.get("end", 0.0) for entry in self._records.values()), default=0.0)
        conventions = _conventions(self.document)
        return FittedStarts(self.starts, takes_initial, self.holds, conventions, last)

    @property
    def holds(self) -> Mapping[str, Hold] | None:
        """None in a file that names none, whose inputs were `linear` unless they stated a hold."""
        return self.document.get("holds")

    def record_of(self, name: str) -> dict[str, Any]:
        """An experiment's entry, which in an early fit lacks what `record_entry` gives."""
        return self._records.get(name, {})

    @cached_property
    def _records(self) -> dict[str, dict[str, Any]]:
        entries = self.document.get("experiments", [])
        return {unicodedata.normalize("NFC", entry["name"]): entry for entry in entries}

    def block(self, names: list[str]) -> Floats:
        return self.blocks.among([self._positions[name] for name in names])

    def inverse_of(self, names: list[str]) -> Inverse:
        """Their covariance, which is a generalised inverse if there are flat directions."""
        if self.inverse is None:
            return Inverse.of(self.block(names) + self._off_bounds(names))
        rows = np.array([self._positions[name] for name in names], dtype=np.int64)
        flat = self.inverse.flat[rows]
        return Inverse.of(
            self.inverse.among(rows) + self._off_bounds(names),
            flat[:, np.unique(flat.indices)].toarray(),
        )

    def _off_bounds(self, names: list[str]) -> Floats:
        """What the covariance gains as the estimates on a bound come off it."""
        moves = [
            [own.get(name, 0.0) for name in names] for own in self.document.get("off_bounds", [])
        ]
        rows = np.reshape(moves, (len(moves), len(names)))
        return rows.T @ rows

    def determined(self, model: Model) -> list[str]:
        """The parameters that all experiments share, but for those that the fit left flat."""
        flat = names_in(self.warnings, "not_identifiable")
        return [name for name in shared_parameters(model) if name not in flat]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.values)}


def record_entry(study: Study, experiment: Experiment) -> dict[str, Any]:
    """What tells later whether a data file is still the one that was fitted."""
    entry = {"end": float(experiment.times[-1]), "record": record_digest(experiment)}
    entry |= {"start_is_stated": True} if experiment.start_is_stated else {}
    read = {} if study.exchange else experiment.constants
    return entry | ({"constants": read} if read else {})


def shared_parameters(model: Model) -> list[str]:
    return [name for name, unknown in model.parameters.items() if not unknown.per_experiment]


def read_json(file: Path, what: str = "fit") -> Any:
    try:
        return json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the stored {what}: {error.strerror}", file) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not whole, valid JSON: {error.msg}", file, error.lineno
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"this is not the {what}.json of a {what}", file) from None


def parse_fit(document: Any, file: Path | None = None) -> StoredFit:
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int:
        raise InputError("this is not the fit.json of a fit: it has no `format` number", file)
    if version not in FORMATS:
        raise InputError(f"this fit has format {version}, and this kktcov reads 1 and 2", file)
    part = "estimates"
    try:
        # A population's second covariance has its subjects' standard normal variables too.
        whole = document.get("random", document)
        estimates = document["estimates"] | whole.get("standard", {})
        values = {name: _number(entry["value"]) for name, entry in estimates.items()}
        stds = np.array([entry["std"] for entry in estimates.values()], dtype=float)
        intervals = {
            name: (_number(entry["lower95"]), _upper(entry))
            for name, entry in document["estimates"].items()
            if entry.get("lower95") is not None
        }
        part = "reaches"
        band_widths = {name: _width(entry) for name, entry in document.get("reaches", {}).items()}
        part = "covariance"
        covariance = read_covariance(whole["covariance"], whole["format"], list(values), stds)
        inverse = read_inverse(whole["covariance"], list(values))
        kind = document["covariance"].get("kind", "hessian")
        if kind not in COVARIANCES:
            raise DamageError("is of an unknown kind")
        part = "warnings"
        warnings = [_caveat(entry, kind) for entry in document.get("warnings", [])]
        part = "off_bounds"
        for move in document.get("off_bounds", []):
            list(map(_number, move.values()))
        part = "holds"
        if not set(document.get("holds", {}).values()) <= set(get_args(Hold)):
            raise DamageError("has an unknown hold")
        part = "conventions"
        _conventions(document)
        part = "model"
        model = parse_fingerprint(document["model"]) if "model" in document else {}
        part = "experiments"
        starts = {entry["name"]: _start(entry) for entry in document.get("experiments", [])}
        part = "time"
        time_label = str(document.get("time", {}).get("label", ""))
    except (DamageError, KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = error if isinstance(error, DamageError) else "is missing or malformed"
        raise InputError(f"the stored fit is damaged: `{part}` {cause}; fit again", file) from None
    return StoredFit(
        values,
        covariance,
        kind,
        warnings,
        model,
        starts,
        time_label,
        file,
        inverse,
        intervals,
        band_widths,
        document,
    )


def stored_fit_warnings(stored: StoredFit | None, study: Study) -> list[Caveat]:
    """What has changed since the fit, and those of its own warnings that bear on its use."""
    if stored is None:
        return []
    return check_same_model(stored, study) + [
        replace(warning, message=f"In the stored fit: {warning.message}")
        for warning in stored.warnings
        if warning.kind not in _NOT_INHERITED
    ]


def check_same_model(stored: StoredFit, study: Study) -> list[Caveat]:
    """Refuse a fit of another model; warn of differences that may be meant."""
    if absent := [name for name in shared_parameters(study.model) if name not in stored.values]:
        raise another_model(f"it has no estimate of {', '.join(absent)}", stored.file)
    changes = changes_since(stored.model, study, stored.file) if stored.model else {}
    if stored.is_early and study.model.routes and (cause := _changed_meaning(stored, study)):
        raise InputError(f"this fit is from an earlier release, {cause}, or fit again", stored.file)
    for name in stored.values:
        if any(name in experiment.constants for experiment in study.experiments):
            changes[name] = f"{name} is a constant in this study, so its estimate is not used."
    if stored.time_label.casefold() not in ("", study.time_label.casefold()):
        changes["t"] = (
            f"The time is '{study.time_label}' here but was '{stored.time_label}' in the fit: "
            "check that the unit is the same."
        )
    return [Caveat("study_changed", [name], message) for name, message in changes.items()]


def _changed_meaning(stored: StoredFit, study: Study) -> str | None:
    model = study.model
    if (stored.time_label, study.time_label) == ("time (seconds)", "time (hours)"):
        return "whose clock times counted seconds; write `time: {unit: s}`"
    for experiment in study.experiments:
        for name, values in experiment.inputs.items():
            if model.inputs[name] == "next" and len(np.unique(values)) > 1:
                return f"which had no `hold: next`; give {name} its `hold: linear`"
        for dose in experiment.doses:
            if (
                dose.rate > 0
                and dose.amount
                and not (model.routes[dose.state].fraction - 1).is_zero
            ):
                return (
                    f"in which the `fraction` of {dose.state} slowed an infusion, and did not "
                    "shorten it; give the infusion a `duration`"
                )
    return None


def _caveat(entry: dict[str, Any], covariance: str) -> Caveat:
    """In a file without `mild`, only colour under the covariance that allows for it was so."""
    kind, names = str(entry["kind"]), list(map(str, entry["names"]))
    mild = entry.get("mild", (kind, covariance) == ("coloured_residuals", "coloured"))
    return Caveat(kind, names, str(entry["message"]), bool(mild))


def width_entry(width: IntervalWidth) -> dict[str, Any]:
    sizes = {"signal": width.sizes.knots, "sizes": width.sizes.factors} if width.sizes else {}
    return {"value": width.value, "noise": width.noise} | sizes


def _width(entry: dict[str, Any]) -> IntervalWidth:
    sizes = None
    if "sizes" in entry:
        table = [
            [*map(_number, pair)] for pair in zip(entry["signal"], entry["sizes"], strict=True)
        ]
        knots, factors = np.transpose(table)
        sizes = NoiseSizes(knots, factors, by_signal=True)
    return IntervalWidth(_number(entry["value"]), _number(entry["noise"]), sizes)


def _upper(estimate: dict[str, Any]) -> float:
    """JSON has no infinity for an interval that is open above."""
    return np.inf if estimate["upper95"] is None else _number(estimate["upper95"])


def _number(item: Any) -> float:
    if isinstance(item, bool) or not isinstance(item, int | float) or not np.isfinite(float(item)):
        raise DamageError("holds a value that is not a finite number")
    return float(item)


def _conventions(document: dict[str, Any]) -> Conventions | None:
    if "conventions" not in document:
        return None
    found = Conventions(*(document["conventions"].get(key) for key in vars(Conventions())))
    orders = {found.day_first, found.guessed_day_first}
    if found.decimal not in (None, ".", ",") or not orders <= {None, True, False}:
        raise DamageError("has an unknown order or decimal mark")
    return found


def _start(entry: Any) -> StoredStart:
    dates = entry.get("dates") and Dates(*(str(entry["dates"][k]) for k in ("origin", "start")))
    return StoredStart(_number(entry["start"]), dates or None, bool(entry.get("start_is_stated")))
