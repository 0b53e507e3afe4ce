"""The arguments that the public functions share."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from kktcov.errors import InputError
from kktcov.inference.stored import StoredFit, parse_fit, read_json
from kktcov.readers.bare import study_at_times
from kktcov.readers.load import load_study, study_files
from kktcov.results.fit import Fit
from kktcov.results.result import Frame
from kktcov.study import Study

StudySource: TypeAlias = str | PathLike[str] | dict[str, Any] | Study
DataSource: TypeAlias = "str | PathLike[str] | Frame | None"
FitSource: TypeAlias = Fit | str | PathLike[str]


def open_study(
    study: StudySource,
    data: DataSource,
    *,
    times: ArrayLike | None = None,
    require_measurements: bool = True,
) -> Study:
    """The study on its data or on the given times, with the `files` that it was read from."""
    if times is not None:
        if data is not None or isinstance(study, Study):
            raise InputError("the data have their own times, so `times` cannot be given too")
        loaded = study_at_times(study, times)
    elif not isinstance(study, Study):
        loaded = load_study(study, data, require_measurements=require_measurements)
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


def as_stored(fit: FitSource) -> StoredFit:
    if isinstance(fit, Fit):
        return parse_fit(fit.as_stored())
    file = Path(fit, "fit.json") if Path(fit).is_dir() else Path(fit)
    return parse_fit(read_json(file), file)
