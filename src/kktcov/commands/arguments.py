"""The arguments that the public functions share."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from kktcov.errors import InputError
from kktcov.inference.stored import StoredFit, fit_file, parse_fit, read_json
from kktcov.readers.load import load_study, study_files
from kktcov.results.fit import Fit
from kktcov.study import Study

if TYPE_CHECKING:
    from pandas import DataFrame

StudySource: TypeAlias = str | PathLike[str] | dict[str, Any] | Study
DataSource: TypeAlias = "str | PathLike[str] | DataFrame | None"
FitSource: TypeAlias = Fit | str | PathLike[str]


def as_study(study: StudySource, data: DataSource, *, require_measurements: bool = True) -> Study:
    if not isinstance(study, Study):
        return load_study(study, data, require_measurements=require_measurements)
    if data is not None:
        raise InputError("this study is already loaded, so its data cannot be replaced")
    return study


def input_files(study: StudySource, data: DataSource) -> list[Path]:
    """The files that saving must not overwrite."""
    files = [data] if isinstance(data, str | PathLike) else []
    if isinstance(study, str | PathLike):
        files += study_files(study, data_replaced=data is not None)
    elif isinstance(study, dict):
        listed = study.get("data")
        entries = listed if isinstance(listed, list | tuple) else [listed]
        named = (entry.get("file") if isinstance(entry, dict) else entry for entry in entries)
        files += [file for file in named if isinstance(file, str | PathLike)]
    return [Path(file).absolute() for file in files]


def fit_document(fit: FitSource) -> tuple[Any, Path | None]:
    """The content of a fit's fit.json, and that file if it has one."""
    if isinstance(fit, Fit):
        return fit.as_stored(), None
    file = fit_file(Path(fit))
    return read_json(file), file


def as_stored(fit: FitSource) -> StoredFit:
    return parse_fit(*fit_document(fit))
