"""From a study file or a dict to a checked `Study`."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kktcov.errors import InputError
from kktcov.readers.design import read_design, with_planned_constants
from kktcov.readers.document import read_document
from kktcov.readers.entry import Entry, Sections, from_python, section
from kktcov.readers.experiments import ExperimentReader
from kktcov.readers.listing import has_column, list_experiments, source_of
from kktcov.readers.model import ModelReader
from kktcov.readers.petab import load_petab
from kktcov.readers.petab.listing import is_petab, read_listing
from kktcov.readers.spelling import listed
from kktcov.readers.tables.header import is_time_name
from kktcov.readers.tables.table import Source
from kktcov.study import limits
from kktcov.study.records import (
    COVARIANCE_KINDS,
    Estimator,
    Experiment,
    Expr,
    MeshOptions,
    Model,
    Steady,
    Study,
)
from kktcov.study.schemes import SCHEMES

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED = ("outputs",)
_OPTIONAL = (
    *("states", "parameters", "initial", "constants", "definitions", "inputs", "diffusion"),
    *("discrete", "data", "time", "start", "mesh", "estimator", "derived", "title", "sheet"),
    *("decimal", "group", "algebraic", "events", "doses", "tables", "covariance", "design"),
    *("random", "correlated", "encoding"),
)


def load_study(
    source: str | os.PathLike[str] | Mapping[str, Any],
    data: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    *,
    require_measurements: bool = True,
) -> Study:
    """Read and check a study, or raise `InputError`.

    `data` replaces the study's single data file. Without `require_measurements`, the outputs'
    columns may be absent or empty. A dict's files are relative to the working folder.
    """
    document = open_study(source)
    if is_petab(document):
        return load_petab(document, data)
    sections = study_sections(document)
    if (states := document.mapping().get("states")) and states.is_empty:
        raise states.error("at least one is needed; for a regression, leave the key out")
    listings = list_experiments(document, sections, data)
    notes: list[str] = []
    overrides = [listing.own for listing in listings]
    is_column = partial(_is_column, listings[0].source)
    sections = with_planned_constants(sections, is_column, notes)
    reader = ModelReader(sections, overrides, is_column, notes)
    estimator = _estimator(sections, reader.model)
    mesh = mesh_options(sections, reader.model)
    tables = ExperimentReader(sections, reader, require_measurements, notes)
    experiments = tables.read(listings)
    _refuse_unsupported(sections, reader.model, experiments, mesh)
    if mesh.step is not None:
        _check_nodes(sections["mesh"].mapping()["step"], mesh.step, experiments)
    replaced = {} if data is None else {"data": Entry(listings[0].source.label)}
    return Study(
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
        covariance=sections.get("covariance", Entry(Study.covariance)).choice(COVARIANCE_KINDS),
        design=read_design(sections, reader.model, experiments),
        estimator_is_assumed="estimator" not in sections,
        assumed_holds=reader.assumed_holds,
    )


def study_files(path: str | os.PathLike[str], *, data_replaced: bool = False) -> list[Path]:
    """The study file and the files that it names, which are not opened."""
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


def _refuse_unsupported(
    sections: Sections, model: Model, experiments: Sequence[Experiment], mesh: MeshOptions
) -> None:
    """These features run only in an ordinary differential equation, by the Radau scheme."""
    origins = (origin for one in experiments for origin in one.initial.values())
    features = {
        "`algebraic` equations": model.algebraic,
        "a `steady` initial state": any(isinstance(origin, Steady) for origin in origins),
        "`events`": any(experiment.events for experiment in experiments),
        "`doses`": model.routes,
        "a delayed input": model.delays,
        "an output's `increment`": any(output.increment for output in model.outputs.values()),
        "a model without `states`": not model.dynamics,
    }
    if model.diffusion and not model.discrete:
        del features["`events`"], features["`doses`"]
        features |= _unknown_jumps(model, experiments)
    for feature in (feature for feature, is_used in features.items() if is_used):
        if model.discrete:
            raise sections["discrete"].error(f"a discrete model does not go with {feature}")
        if model.diffusion:
            raise sections["diffusion"].error(f"process noise does not go with {feature}")
        if mesh.scheme not in (None, "radau"):
            entry = sections["mesh"].mapping()["scheme"]
            raise entry.error(f"only radau goes with {feature}; leave the scheme out")


def _unknown_jumps(model: Model, experiments: Sequence[Experiment]) -> dict[str, bool]:
    """An SDE takes the doses and events that act at one known time, and none of these."""
    events = [event for one in experiments for event in one.events]
    doses = [dose for one in experiments for dose in one.doses]

    def is_estimated(time: Expr | None) -> bool:
        return time is not None and any(str(x) in model.parameters for x in time.free_symbols)

    return {
        "a `when` event": any(event.at is None for event in events),
        "an event at an estimated time": any(is_estimated(event.at) for event in events),
        "an estimated `lag`": any(is_estimated(route.lag) for route in model.routes.values()),
        "an infusion (RATE); give its rate as an input": any(dose.duration for dose in doses),
        "a dose at steady state (SS)": any(dose.interval for dose in doses),
        "a reset (EVID 3 or 4)": any(one.resets for one in experiments),
    }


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
        return "marginal" if unknown or model.random else "joint"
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
    return MeshOptions(
        scheme=fields["scheme"].choice(list(SCHEMES)) if "scheme" in fields else None,
        step=fields["step"].positive() if "step" in fields else None,
        tolerance=fields["tolerance"].positive()
        if "tolerance" in fields
        else MeshOptions.tolerance,
    )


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
