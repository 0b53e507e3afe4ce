"""From a study file or a dict to a checked `Study`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kktcov.errors import InputError
from kktcov.readers.design import read_design, with_planned_constants
from kktcov.readers.document import read_document
from kktcov.readers.entry import Entry, Sections, from_python, section
from kktcov.readers.experiments import ExperimentReader
from kktcov.readers.increments import refuse_ambiguous_spans
from kktcov.readers.listing import has_column, list_experiments, source_of
from kktcov.readers.model import ModelReader
from kktcov.readers.petab import load_petab
from kktcov.readers.petab.listing import is_petab, read_listing
from kktcov.readers.spelling import listed
from kktcov.readers.tables.header import is_time_name
from kktcov.readers.tables.source import Source
from kktcov.study import Experiment, Hold, MeshOptions, Model, Study, limits, refusal
from kktcov.study.holds import driving_inputs, looks_switched
from kktcov.study.records import COVARIANCE_KINDS, INTEGRATIONS, Estimator
from kktcov.study.schemes import SCHEMES
from kktcov.study.starts import FittedStarts

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED = ("outputs",)
_OPTIONAL = (
    *("states", "parameters", "initial", "constants", "definitions", "inputs", "diffusion"),
    *(
        "discrete",
        "data",
        "time",
        "start",
        "mesh",
        "estimator",
        "integration",
        "derived",
        "title",
        "sheet",
    ),
    *("decimal", "group", "algebraic", "events", "doses", "tables", "covariance", "design"),
    *("random", "correlated", "encoding", "rows"),
)


def load_study(
    source: str | os.PathLike[str] | Mapping[str, Any],
    data: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    *,
    require_measurements: bool = True,
    fitted: FittedStarts | None = None,
) -> Study:
    """Read and check a study, or raise `InputError`.

    `data` replaces the study's single data file. Without `require_measurements`, the outputs'
    columns may be absent or empty. A dict's files are relative to the working folder. Rows that
    go on from a stored fit take their start from those that were `fitted`.
    """
    document = open_study(source)
    if is_petab(document):
        return load_petab(document, data)
    sections = study_sections(document)
    if (states := document.mapping().get("states")) and states.is_empty:
        raise states.error("at least one is needed; for a regression, leave the key out")
    listings = [replace(own, fitted=fitted) for own in list_experiments(document, sections, data)]
    notes: list[str] = []
    overrides = [listing.own for listing in listings]
    is_column = partial(_is_column, listings[0].source)
    sections = with_planned_constants(sections, is_column, notes)
    reader = ModelReader(sections, overrides, is_column, notes, partial(hold_in, fitted))
    estimator = _estimator(sections, reader.model)
    mesh = mesh_options(sections, reader.model)
    tables = ExperimentReader(sections, reader, require_measurements, notes)
    experiments, assumed = tables.read(listings), reader.assumed_holds
    if switched := _switched(reader.model, assumed, experiments):
        # The hold decides what an empty cell stands for, so the tables are read again.
        reader = ModelReader(sections, overrides, is_column, notes, switched.get)
        tables = ExperimentReader(sections, reader, require_measurements, notes)
        experiments = tables.read(listings)
    refuse_ambiguous_spans(sections, experiments)
    if mesh.step is not None:
        _check_nodes(sections["mesh"].mapping()["step"], mesh.step, experiments)
    replaced = {} if data is None else {"data": Entry(listings[0].source.label)}
    study = Study(
        model=reader.model,
        experiments=experiments,
        mesh=mesh,
        estimator=estimator,
        title=title_of(document, sections),
        time_label=tables.time_label,
        notes=tuple(dict.fromkeys(notes)),
        written=Entry(sections | replaced).written().strip(),
        columns=tables.columns,
        readings=tuple(tables.readings),
        conventions=tables.conventions,
        covariance=sections.get("covariance", Entry(Study.covariance)).choice(COVARIANCE_KINDS),
        design=read_design(sections, reader.model, experiments),
        assumed_holds=assumed,
        integration=sections.get("integration", Entry(Study.integration)).choice(INTEGRATIONS),
    )
    if "estimator" not in sections and refusal(study, "marginal") and _may_be_joint(reader.model):
        study = replace(study, estimator="joint")
    refuse_unsupported(sections, study)
    return study


def hold_in(fitted: FittedStarts | None, name: str) -> Hold | None:
    """The hold that a stored fit gave an input."""
    if fitted is None:
        return None
    return "linear" if fitted.holds is None else fitted.holds.get(name)


def _switched(
    model: Model, names: Iterable[str], experiments: Sequence[Experiment]
) -> dict[str, Hold]:
    def is_switched(name: str, record: Experiment) -> bool:
        given = ~record.blank_inputs.get(name, np.zeros(len(record.times), dtype=bool))
        is_sparse = given.any() and looks_switched(record.times[given], record.inputs[name][given])
        return is_sparse or looks_switched(record.times, record.inputs[name])

    driving = [] if model.discrete else [name for name in driving_inputs(model) if name in names]
    return {name: "previous" for name in driving if any(is_switched(name, e) for e in experiments)}


def _may_be_joint(model: Model) -> bool:
    return not (model.random or any(map(model.is_estimated, model.diffusion.values())))


def study_files(path: str | os.PathLike[str], *, data_replaced: bool = False) -> list[Path]:
    """The study file and the files that it names. No table among them is opened."""
    document = read_document(Path(path))
    if is_petab(document):
        return [Path(path), *read_listing(document).files]
    if data_replaced:
        return [Path(path)]
    sections = study_sections(document)
    sources = [listing.source for listing in list_experiments(document, sections)]
    for table in section(sections, "tables").values():
        if file := table.mapping().get("file"):
            sources.append(source_of(file, None, sections))
    return list(dict.fromkeys([Path(path), *(source.data for source in sources)]))


def _is_column(source: Source, name: str) -> bool:
    return has_column(source, name) and not is_time_name(name)


def refuse_unsupported(sections: Sections, study: Study) -> None:
    """Refuse a feature that does not go with the kind of model, at the key that states the kind."""
    model, entries = study.model, {}
    if model.discrete:
        entries["discrete"] = sections["discrete"]
    elif model.diffusion:
        entries["diffusion"] = sections["diffusion"]
    elif study.mesh.scheme not in (None, "radau"):
        entries["scheme"] = sections["mesh"].mapping()["scheme"]
    if study.design and study.design.samples:
        entries["samples"] = sections["design"].mapping()["samples"]
    for setting, entry in entries.items():
        if cause := refusal(study, setting):
            raise entry.error(cause)


def is_petab_file(path: str | os.PathLike[str]) -> bool:
    return is_petab(read_document(Path(path)))


def open_study(source: object) -> Entry:
    if isinstance(source, Mapping):
        return from_python(source)
    if isinstance(source, str | os.PathLike):
        return read_document(Path(source))
    raise InputError(f"a study is a path or a dict, not {type(source).__name__}")


def study_sections(document: Entry) -> dict[str, Entry]:
    return document.fields(_OPTIONAL, _REQUIRED)


def title_of(document: Entry, sections: Sections) -> str:
    if "title" in sections:
        return sections["title"].text()
    if (file := document.file) is None:
        return "study"
    return file.resolve().parent.name or "study" if file.stem == "study" else file.stem


def _estimator(sections: Sections, model: Model) -> Estimator:
    used = {symbol.name for expr in model.diffusion.values() for symbol in expr.free_symbols}
    unknown = [name for name in model.parameters if name in used]
    if "estimator" not in sections:
        return "marginal" if model.diffusion or model.random else "joint"
    entry = sections["estimator"]
    if entry.choice(("joint", "marginal")) == "marginal":
        if not (model.diffusion or model.random):
            raise entry.error("marginal integrates out an SDE's path, but there is no diffusion")
        return "marginal"
    if model.random:
        raise entry.error("random effects are always integrated out; leave `estimator` out")
    if unknown:
        raise entry.error(
            f"joint cannot estimate a diffusion, and here that depends on {listed(unknown)}. "
            "The joint density of path and parameters has no maximum in the diffusion: "
            "a larger one always lets the path follow the measurements more cheaply. "
            "Use `estimator: marginal`, or make the diffusion a constant"
        )
    return "joint"


def mesh_options(sections: Sections, model: Model) -> MeshOptions:
    fields = sections["mesh"].fields(("scheme", "step", "tolerance")) if "mesh" in sections else {}
    if fields and model.discrete:
        raise sections["mesh"].error("a discrete model steps from row to row and takes no mesh")
    scheme = fields["scheme"].choice(list(SCHEMES)) if "scheme" in fields else None
    numbers = {key: fields[key].positive() for key in ("step", "tolerance") if key in fields}
    return MeshOptions(scheme, **numbers)


def _check_nodes(entry: Entry, step: float, experiments: Sequence[Experiment]) -> None:
    nodes = 0.0
    for experiment in experiments:
        gaps = np.diff(np.unique([experiment.start, *experiment.times]))
        rounding = 4 * np.spacing(abs(experiment.start) + gaps.sum()) + 1e-9 * gaps
        with np.errstate(over="ignore"):
            nodes += 1 + np.maximum(np.ceil((gaps - rounding) / step), 1).sum()
    if nodes > limits.MESH_NODES:
        raise entry.error(
            f"a step of {step:g} gives {nodes:,.9g} mesh nodes, over the limit of "
            f"{limits.MESH_NODES:,}; take a longer step, or leave it out"
        )
