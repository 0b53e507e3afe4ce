"""The arguments that the public functions share."""

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from kktcov.engines import Samples
from kktcov.engines.estimates import Estimates
from kktcov.errors import InputError
from kktcov.inference.candidates import measurements_of
from kktcov.inference.prediction.history import resumption_notes, with_history
from kktcov.inference.stored import StoredFit, parse_fit, read_json
from kktcov.readers.bare import study_at_times
from kktcov.readers.load import load_study, study_files
from kktcov.results.fit import Fit
from kktcov.results.result import Frame
from kktcov.study import Study
from kktcov.study.guesses import with_guesses
from kktcov.study.starts import FittedStarts, record_digest

StudySource: TypeAlias = str | PathLike[str] | dict[str, Any] | Study
DataSource: TypeAlias = "str | PathLike[str] | Frame | None"
FitSource: TypeAlias = Fit | str | PathLike[str]


def open_study(
    study: StudySource,
    data: DataSource,
    *,
    times: ArrayLike | None = None,
    require_measurements: bool = True,
    fitted: FittedStarts | None = None,
) -> Study:
    """The study on its data or on the given times, with the `files` that it was read from."""
    if times is not None:
        if data is not None or isinstance(study, Study):
            raise InputError("the data have their own times, so `times` cannot be given too")
        loaded = study_at_times(study, times, fitted)
    elif not isinstance(study, Study):
        loaded = load_study(study, data, require_measurements=require_measurements, fitted=fitted)
    elif data is not None:
        raise InputError("this study is already loaded, so its data cannot be replaced")
    else:
        return study
    files = [data] if isinstance(data, str | PathLike) else []
    if isinstance(study, str | PathLike):
        files += study_files(study, data_replaced=data is not None or times is not None)
    elif isinstance(study, dict):
        listed = study.get("data")
        entries = listed if isinstance(listed, list | tuple) else [listed]
        named = (entry.get("file") if isinstance(entry, dict) else entry for entry in entries)
        files += [file for file in named if isinstance(file, str | PathLike)]
    return replace(loaded, files=tuple(Path(file).absolute() for file in files))


def going_on(
    loaded: Study, study: StudySource, fit: FitSource, stored: StoredFit
) -> tuple[Study, Study]:
    """The loaded study, and the same with the fitted rows ahead of any that go on from them."""

    @functools.cache
    def fitted() -> Study | None:
        if isinstance(fit, Fit):
            return fit.study
        try:
            own = open_study(study, None, fitted=holds_of(stored))
        except InputError:
            return None
        digest = vars(measurements_of(own, Samples.of(own)))
        if stored.document.get("comparison", {}).get("measurements") != digest:
            return None
        if not (own.model.inputs or own.model.routes):
            return own
        same = (
            e for e in own.experiments if stored.record_of(e.name).get("record") == record_digest(e)
        )
        return replace(own, experiments=tuple(same))

    @functools.cache
    def first_doses() -> dict[str, float]:
        try:
            own = open_study(study, None, require_measurements=False, fitted=holds_of(stored))
        except InputError:
            return {}
        return {
            e.name: e.doses[0].time for e in own.experiments if e.doses and not e.is_measured.any()
        }

    loaded = replace(loaded, notes=(*loaded.notes, *resumption_notes(loaded)))
    return loaded, loaded if loaded.exchange else with_history(loaded, stored, fitted, first_doses)


def as_stored(fit: FitSource) -> StoredFit:
    if isinstance(fit, Fit):
        return parse_fit(fit.as_stored())
    file = Path(fit, "fit.json") if Path(fit).is_dir() else Path(fit)
    return parse_fit(read_json(file), file)


def holds_of(stored: StoredFit | None) -> FittedStarts | None:
    """For a command that takes a fit's holds, and begins afresh."""
    return None if stored is None else FittedStarts({}, holds=stored.holds)


def guessed(study: Study, guesses: FitSource | Mapping[str, float] | None) -> Study:
    """A mapping must name only estimates. A fit may be of another model that shares some."""
    if guesses is None:
        return study
    names = Estimates.of(study).names
    known = {*names, *(name.partition("[")[0] for name in names)}
    if isinstance(guesses, Fit | str | PathLike):
        stored = as_stored(guesses)
        values = {name: stored.values[name] for name in stored.document["estimates"]}
        if known.isdisjoint(values):
            raise InputError("this fit has none of the study's estimates to guess", stored.file)
        return with_guesses(study, {name: x for name, x in values.items() if name in known})
    for name, value in guesses.items():
        if name not in known:
            raise InputError(f"`guesses` names {name!r}, which the study does not estimate")
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"the guess of {name} is {value!r}, which is not a finite number")
    return with_guesses(study, {name: float(value) for name, value in guesses.items()})
