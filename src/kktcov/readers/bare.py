"""A study's model without its data, and as plain values that need no other file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kktcov.errors import InputError
from kktcov.readers.entry import Entry, section
from kktcov.readers.load import (
    mesh_options,
    open_study,
    refuse_unsupported,
    study_sections,
    title_of,
)
from kktcov.readers.lookup import read_lookup
from kktcov.readers.model import ModelReader
from kktcov.readers.petab.listing import is_petab
from kktcov.study import Experiment, Study


def load_bare(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Study, dict[str, Any]]:
    """The study with one experiment that has no rows, and a dict that gives the same again."""
    document = open_study(source)
    if is_petab(document):
        raise InputError("a PEtab problem has no model apart from its data", document.file)
    sections = {key: entry for key, entry in study_sections(document).items() if key != "data"}
    reader = ModelReader(sections, [{}], lambda name: False, [])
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
