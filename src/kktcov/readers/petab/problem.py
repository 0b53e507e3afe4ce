"""From a PEtab problem's files to a checked `Study`."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import symengine

from kktcov.errors import InputError
from kktcov.readers import terms
from kktcov.readers.entry import Entry
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.columns import refuse_misspelt_columns
from kktcov.readers.petab.evaluation import finished, symbol
from kktcov.readers.petab.events import EventTranslator
from kktcov.readers.petab.listing import ProblemFiles, read_listing
from kktcov.readers.petab.network import Network
from kktcov.readers.petab.observables import Observations
from kktcov.readers.petab.parameters import read_parameter, with_guess
from kktcov.readers.petab.protocols import read_protocols
from kktcov.readers.petab.sbml import read_network
from kktcov.readers.petab.steady import SteadyStates
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.tables import PetabTables, TsvRow, by_identifier, parse_table, read_table
from kktcov.readers.spelling import listed, quoted, suggestion
from kktcov.study import Event, Experiment, Expr, Model, Study, Unknown


def load_problem(document: Entry, data: Any = None) -> Study:
    listing = read_listing(document)
    network, assumed = read_network(listing.model)
    aliases = _aliases(listing, network)
    parameter_rows = _indexed(listing, "parameter", ["estimate"])
    observable_rows = _indexed(listing, "observable", ["observableFormula", "noiseFormula"])
    measurements = _measurements(listing, data)
    protocols = read_protocols(listing, measurements, aliases)

    values = {name: read_parameter(row, listing.version) for name, row in parameter_rows.items()}
    table = {
        aliases.get(name, name): symbol(name) if isinstance(value, Unknown) else terms.number(value)
        for name, value in values.items()
    }
    system = NetworkOde(network, protocols, table, aliases, listing.version)
    for name, row in parameter_rows.items():
        _check_constant(aliases.get(name, name), row, system)
    unknowns = {name: value for name, value in values.items() if isinstance(value, Unknown)}
    notes = _notes_on_parameters(unknowns, parameter_rows)
    for name, assumption in assumed.items():
        if name not in table and not all(name in protocol.first for protocol in protocols):
            notes.append(f"{quoted(name)} {assumption}.")

    _refuse_reserved_words(observable_rows.values(), network)
    observations = Observations(observable_rows, measurements, system, listing.version)
    _refuse_unknown_targets(system, observations.names)
    model = Model(
        dynamics=system.dynamics(),
        algebraic=system.equations(),
        outputs=observations.outputs,
        parameters={name: with_guess(unknown) for name, unknown in unknowns.items()},
        inputs=dict.fromkeys(observations.inputs, "previous"),
        traced=_species_with_rules(system),
    )
    if system.preequilibrates and (network.events or _tells_phases_apart(system, model)):
        model = replace(model, dynamics=model.dynamics | {SETTLING: symengine.S.Zero})
    experiments, places = _experiments(system, model, observations, measurements)
    if any(event.settles for experiment in experiments for event in experiment.events):
        notes.append(
            "Measurements at steady state are shown at their experiment's last finite time, or "
            "after the model's last switch in time."
        )
    digests = network.digests() | {"outputs": observations.digests()}
    file = document.file or Path()
    return Study(
        model=model,
        experiments=experiments,
        title=file.resolve().parent.name or "problem" if file.stem == "problem" else file.stem,
        time_label="time",
        notes=tuple(notes),
        written=document.written().strip(),
        allow_flat=True,
        exchange=PetabTables(list(parameter_rows.values()), measurements, places, digests),
    )


def _indexed(listing: ProblemFiles, kind: str, required: Sequence[str]) -> dict[str, TsvRow]:
    rows = read_table(listing.tables[kind], [f"{kind}Id", *required])
    refuse_misspelt_columns(rows, kind, listing.version)
    return by_identifier(rows, f"{kind}Id")


def _aliases(listing: ProblemFiles, network: Network) -> dict[str, str]:
    rows = read_table(listing.tables["mapping"], ["petabEntityId", "modelEntityId"])
    aliases = {}
    for name, row in by_identifier(rows, "petabEntityId").items():
        if (entity := row.text("modelEntityId")) in ("", name):
            continue
        if entity not in network.quantities:
            hint = suggestion(entity, network.quantities, "IDs")
            raise row.error(f"the model has nothing called {quoted(entity)}{hint}")
        if name in network.quantities:
            raise row.error(f"{quoted(name)} already names something else in the model")
        aliases[name] = entity
    return aliases


def _measurements(listing: ProblemFiles, data: Any) -> list[TsvRow]:
    required = ["observableId", "time", "measurement"]
    required += ["simulationConditionId"] if listing.version == 1 else []
    if data is None or isinstance(data, str | os.PathLike):
        files = listing.tables["measurement"] if data is None else [Path(data)]
        rows, source = read_table(files, required), next(iter(files), None)
    elif hasattr(data, "to_csv"):
        rows, source = list(parse_table(data.to_csv(sep="\t"), "the DataFrame", required)), None
    else:
        raise InputError(f"the data are a path or a DataFrame, not {type(data).__name__}")
    if not rows:
        raise InputError("the problem has no measurements", source)
    refuse_misspelt_columns(rows, "measurement", listing.version)
    return rows


def _check_constant(name: str, row: TsvRow, system: NetworkOde) -> None:
    quantity = system.network.quantities.get(name)
    if name in system.states or (quantity and quantity.definition):
        raise row.error(
            f"{quoted(name)} cannot be in the parameter table, as the model changes it. "
            "To estimate an initial value, set it to a new parameter in a condition"
        )


def _refuse_reserved_words(observables: Iterable[TsvRow], network: Network) -> None:
    """A `time` that the model changes is taken for its own copy of the clock."""
    for row in observables:
        words = re.findall(r"\w+", f"{row.text('observableFormula')} {row.text('noiseFormula')}")
        for word in (word for word in ("time", "true", "false") if word in words):
            quantity = network.quantities.get(word)
            if quantity and not (word == "time" and (quantity.rule or quantity.rate)):
                raise row.error(
                    f"{quoted(word)} is both a word of PEtab and {quantity.place.what}; rename "
                    "that, or give it another ID in the mapping table"
                )


def _refuse_unknown_targets(system: NetworkOde, observed: Collection[str]) -> None:
    """A condition may set what is not in the model only if an observable uses it."""
    known = system.network.quantities
    for name, quantity in system.outside.items():
        if name not in observed:
            cause = f"nothing is called {quoted(name)} in the model or the observables"
            place = quantity.place
            raise InputError(cause + suggestion(name, known, "IDs"), place.file, place.line)


def _notes_on_parameters(unknowns: Mapping[str, Unknown], rows: Mapping[str, TsvRow]) -> list[str]:
    remarks = {
        "With no nominal value, the search starts in the middle of the prior for {}.": [
            name for name, unknown in unknowns.items() if unknown.guess is None
        ],
        "The nominal value is outside the bounds, so a fit starts on the nearer one, for {}.": [
            name
            for name, unknown in unknowns.items()
            if unknown.guess is not None and not unknown.lower <= unknown.guess <= unknown.upper
        ],
        "The search draws its own starts, and not from the initialization prior of {}.": [
            name for name in unknowns if rows[name].text("initializationPriorType")
        ],
    }
    return [remark.format(listed(names)) for remark, names in remarks.items() if names]


def _species_with_rules(system: NetworkOde) -> dict[str, Expr]:
    """Return the varying species that a rule gives, which are reported beside the states."""
    traced = {}
    for name, quantity in system.network.quantities.items():
        if quantity.kind == "species" and quantity.rule:
            value = finished(system.running(name))
            if any(map(system.varies, value.free_symbols)):
                traced[name] = value
    return traced


def _tells_phases_apart(system: NetworkOde, model: Model) -> bool:
    changes = (own for plan in system.protocols for own in (plan.initial, *plan.later.values()))
    new = (change[target] for change in changes for target in change if target in system.states)
    expressions = [*model.dynamics.values(), *model.algebraic.values()]
    expressions += map(system.target_value, new)
    return any(symengine.Symbol(SETTLING) in expr.free_symbols for expr in expressions)


def _experiments(
    system: NetworkOde, model: Model, observations: Observations, measurements: Sequence[TsvRow]
) -> tuple[tuple[Experiment, ...], list[tuple[int, str, int]]]:
    """The experiments, and the experiment, output and row of each measurement in its table."""
    translator, experiments, places = EventTranslator(system, SETTLING in model.dynamics), [], {}
    steady = SteadyStates(system, model, translator, measurements)
    for position, protocol in enumerate(system.protocols):
        rows = observations.rows(protocol)
        if protocol.preequilibration is not None:
            steady.check_preequilibration(position)
        if rows.steady < len(rows.times):
            rows.times[rows.steady :] = steady.settling_time(position, rows.times[-1])
        events = translator.events(position, rows.times)
        if rows.steady < len(rows.times):
            end = symengine.RealDouble(rows.times[-1])
            events.append(Event((), at=end, settles=True, row=rows.steady))
        experiment = Experiment(
            name=protocol.name,
            start=protocol.start,
            times=rows.times,
            measured=rows.measured,
            initial=dict(translator.initial(position)),
            inputs=rows.inputs,
            # Later experiments may still add to it.
            constants=system.constants.values[position],
            events=tuple(events),
        )
        experiments.append(experiment)
        for measurement, place in zip(protocol.measurements, rows.places, strict=True):
            places[measurement] = (position, *place)
    return tuple(experiments), [places[measurement] for measurement in sorted(places)]
