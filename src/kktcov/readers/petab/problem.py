"""From a PEtab problem's files to a checked `Study`."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import symengine

from kktcov.errors import InputError
from kktcov.readers import terms
from kktcov.readers.entry import Entry
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import finished, symbol
from kktcov.readers.petab.events import EventTranslator
from kktcov.readers.petab.listing import ProblemFiles, read_listing
from kktcov.readers.petab.observables import Observations
from kktcov.readers.petab.parameters import read_parameter, with_guess
from kktcov.readers.petab.protocols import read_protocols
from kktcov.readers.petab.sbml import Network, read_network
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.tables import PetabTables, TsvRow, by_identifier, parse_table, read_table
from kktcov.readers.petab.trees import CLOCK
from kktcov.readers.spelling import listed, quoted, suggestion
from kktcov.study import TIME, Event, Experiment, Expr, Model, Study, Unknown, value_of, with_values

# The model is looked at again this long after the held time, twice in each decade.
_WAITS = [0, *(10 ** (power / 2) for power in range(-12, 25))]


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

    observations = Observations(observable_rows, measurements, system, listing.version)
    _refuse_unknown_targets(system, observations.names)
    model = Model(
        dynamics=system.dynamics(),
        outputs=observations.outputs,
        parameters={name: with_guess(unknown) for name, unknown in unknowns.items()},
        inputs=dict.fromkeys(observations.inputs, "previous"),
        traced=_species_with_rules(system),
    )
    if system.preequilibrates and (network.events or _tells_phases_apart(system, model)):
        model = replace(model, dynamics=model.dynamics | {SETTLING: symengine.S.Zero})
    experiments, places = _experiments(system, observations, SETTLING in model.dynamics)
    notes += _check_steady_states(system, model, experiments, measurements)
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
    return by_identifier(read_table(listing.tables[kind], [f"{kind}Id", *required]), f"{kind}Id")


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
    return rows


def _check_constant(name: str, row: TsvRow, system: NetworkOde) -> None:
    quantity = system.network.quantities.get(name)
    if name in system.states or (quantity and quantity.rule):
        raise row.error(
            f"{quoted(name)} cannot be in the parameter table, as the model changes it. "
            "To estimate an initial value, set it to a new parameter in a condition"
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
            if any(x.name in system.states or x.name == CLOCK for x in value.free_symbols):
                traced[name] = value
    return traced


def _tells_phases_apart(system: NetworkOde, model: Model) -> bool:
    changes = (own for plan in system.protocols for own in (plan.initial, *plan.later.values()))
    new = (change[target] for change in changes for target in change if target in system.states)
    expressions = [*model.dynamics.values(), *(system.evaluate_throughout(f).expr for f in new)]
    return any(symengine.Symbol(SETTLING) in expr.free_symbols for expr in expressions)


def _experiments(
    system: NetworkOde, observations: Observations, settling: bool
) -> tuple[tuple[Experiment, ...], list[tuple[int, str, int]]]:
    """The experiments, and the experiment, output and row of each measurement in its table."""
    translator, experiments, places = EventTranslator(system, settling), [], {}
    for position, protocol in enumerate(system.protocols):
        rows = observations.rows(protocol)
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


def _check_steady_states(
    system: NetworkOde,
    model: Model,
    experiments: Sequence[Experiment],
    measurements: Sequence[TsvRow],
) -> list[str]:
    """Refuses a measurement at steady state that time would still change. Returns notes."""
    timed = [rate for rate in model.dynamics.values() if TIME in rate.free_symbols]
    guesses = {name: unknown.guess or 0.0 for name, unknown in model.parameters.items()}
    held, steady = [], False
    for protocol, experiment in zip(system.protocols, experiments, strict=True):
        values = guesses | experiment.constants
        triggers = [event.when for event in experiment.events if event.when is not None]
        if protocol.preequilibration is not None and _changes_after(
            timed, values | {SETTLING: 1.0}, protocol.start
        ):
            held.append(experiment.name)
        if not any(event.settles for event in experiment.events):
            continue
        steady, end = True, experiment.times[-1]
        settled = (measurements[k] for k in protocol.measurements)
        rows = [row for row in settled if row.number("time") == math.inf]
        observed = [
            expression
            for name, output in model.outputs.items()
            if name.partition("[")[0] in {row.cells["observableId"] for row in rows}
            for expression in (output.value, output.sigma)
        ]
        pending = any(event.at is not None and float(event.at) > end for event in experiment.events)
        if pending or _changes_after([*timed, *triggers, *observed], values | {SETTLING: 0}, end):
            raise rows[0].error(
                "a measurement at steady state is not supported where the model still depends on "
                f"time after {end:g}, the experiment's last finite time; give it a late time"
            )
    notes = []
    if held:
        notes.append(
            "The model depends on time, which is held at its start during the pre-equilibration "
            f"of {listed(held)}."
        )
    if steady:
        notes.append(
            "Measurements at steady state are shown at their experiment's last finite time."
        )
    return notes


def _changes_after(expressions: Sequence[Expr], values: Mapping[str, float], time: float) -> bool:
    for expression in expressions:
        others = sorted(symbol.name for symbol in expression.free_symbols - {TIME})
        # The states get unequal values, so that no difference of two hides a term.
        point = {name: values.get(name, 1 + 1 / (k + math.pi)) for k, name in enumerate(others)}
        of_time = with_values(expression, point)
        if TIME in of_time.free_symbols:
            now, *later = (value_of(with_values(of_time, {TIME.name: time + t})) for t in _WAITS)
            if not all(math.isclose(now, value, rel_tol=1e-12) for value in later):
                return True
    return False
