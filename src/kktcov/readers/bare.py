"""A study without its data: with no rows at all, or with given times in their place."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.errors import InputError
from kktcov.readers.entry import Entry, section
from kktcov.readers.listing import EXPERIMENT_COLUMN, list_experiments
from kktcov.readers.load import (
    hold_in,
    load_study,
    mesh_options,
    open_study,
    refuse_unsupported,
    study_sections,
    title_of,
)
from kktcov.readers.lookup import read_lookup
from kktcov.readers.model import ModelReader
from kktcov.readers.petab.listing import is_petab
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.times import read_time_options
from kktcov.study import Experiment, Study
from kktcov.study.starts import FittedStarts


def load_bare(
    source: str | os.PathLike[str] | Mapping[str, Any], fitted: FittedStarts | None = None
) -> tuple[Study, dict[str, Any]]:
    """The study with one experiment that has no rows, and a dict that gives the same again."""
    document = open_study(source)
    if is_petab(document):
        raise InputError("a PEtab problem has no model apart from its data", document.file)
    sections = {key: entry for key, entry in study_sections(document).items() if key != "data"}
    reader = ModelReader(sections, [{}], lambda name: False, [], partial(hold_in, fitted))
    reader.refuse_missing_constants(0, document)
    constants = {}
    for name, value in reader.constants[0].items():
        if isinstance(value, str):
            raise section(sections, "constants")[name].error("there is no file to read it from")
        constants[name] = value
    events = tuple(planned.on(None) for planned in reader.events(0))
    initial = reader.initial(0, constants)
    experiment = Experiment("", 0.0, np.empty(0), {}, initial, {}, constants, events=events)
    title = title_of(document, sections)
    mesh = mesh_options(sections, reader.model)
    study = Study(reader.model, (experiment,), mesh, title=title, columns=reader.columns)
    refuse_unsupported(sections, study)
    plain = _plain(Entry(sections)) | {"title": title}
    for name, entry in section(sections, "tables").items():
        if "file" in entry.mapping():
            table = read_lookup(entry, sections, [])
            points = {"x": table.x.tolist(), "y": table.y, "interpolation": table.interpolation}
            plain["tables"][name] = points
    return study, plain


def _plain(entry: Entry) -> Any:
    if entry.is_mapping:
        return {key: _plain(part) for key, part in entry.value.items()}
    return [_plain(part) for part in entry.value] if entry.is_list else entry.value


def study_at_times(
    source: str | os.PathLike[str] | Mapping[str, Any],
    times: ArrayLike,
    fitted: FittedStarts | None = None,
) -> Study:
    """Give each experiment of a list all the times. A study with a `group` gets one group."""
    from pandas import DataFrame

    try:
        times = np.array(times, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("times must be a list of finite numbers")
    document = open_study(source)
    if is_petab(document):
        raise InputError("a PEtab problem takes its times from its measurement table")
    sections = document.mapping()
    for key in ("inputs", "doses"):
        if key in sections and not sections[key].is_empty:
            raise sections[key].error(
                f"times alone cannot give the {key}: write them in a data file, which needs no "
                "measurements, and pass that with --data"
            )
    options = read_time_options(sections.get("time"))
    if options.period is not None:
        if not np.allclose(times, options.period * np.arange(len(times))):
            raise sections["time"].error(f"the rows are counted from 0, {options.period:g} apart")
        columns: dict[str, ArrayLike] = {"row": np.arange(len(times), dtype=float)}
    else:
        origin = options.origin.number() if options.origin else 0.0
        columns = {options.columns[0] if options.columns else "t": times + origin}
    table = DataFrame(columns)
    if "group" in sections:
        table[sections["group"].text("a column's name")] = 1
    if "data" in sections and sections["data"].is_list:
        names = [listing.name for listing in list_experiments(document, sections)]
        table = table.merge(DataFrame({EXPERIMENT_COLUMN: names}), how="cross")
    study = load_study(source, table, require_measurements=False, fitted=fitted)
    if fitted is None and "start" not in sections and "data" in sections:
        _check_own_start(source, study, sections.get("initial", document))
    return study


def _check_own_start(
    source: str | os.PathLike[str] | Mapping[str, Any], study: Study, place: Entry
) -> None:
    """An initial value was written for the study's own data, which may begin before the times."""
    known = [
        (new, state)
        for new in study.experiments
        for state in study.model.dynamics
        if not new.start_is_stated
        and new.start > 0
        and isinstance(new.initial[state], symengine.Basic)
    ]
    try:
        own = load_study(source, None, require_measurements=False).experiments if known else ()
    except InputError:
        return
    start = min((e.start for e in own), default=np.inf)
    for new, state in known:
        if start < new.start:
            raise place.error(
                f"{quoted(state)} has an initial value, and these times begin at "
                f"{new.start:.15g}, after the study's data. Say when that value holds: "
                f"`start: {start:.15g}` as in the data, or `start: first` for the first time"
            )
