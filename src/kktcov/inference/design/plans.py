"""A plan is a study whose measurements only mark where something will be measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.engines import Samples
from kktcov.study import Experiment, Expr, Hold, Model, Study, Unknown
from kktcov.study.records import Route
from kktcov.study.timeline import input_limits

# Every noise can give this value. The expected information does not depend on it.
MARK = 1.0
# Each chosen input has the times at which its segments begin, and its level on each.
Levels = Mapping[str, tuple[Floats, Floats]]


def as_plan(study: Study) -> Study:
    """Every measurement becomes a mark, and none is censored."""
    samples = Samples.of(study.with_blanks_marked())
    marks = replace(samples, value=np.full(len(samples), MARK), side=0 * samples.side)
    unplanned = tuple(replace(experiment, planned={}) for experiment in study.experiments)
    return marks.written_into(replace(study, experiments=unplanned))


def with_times(plan: Study, times: Floats) -> Study:
    """Each experiment measures its outputs at these times instead. Its other rows stay."""
    experiments = []
    for experiment in plan.experiments:
        is_needed = plan.model.inputs or experiment.doses or experiment.resets or experiment.turns
        kept = experiment.times if is_needed else experiment.times[:0]
        first = [] if experiment.start_is_stated or experiment.start in kept else [experiment.start]
        rows = np.append(first if first and experiment.start not in times else [], times)
        outputs = {name: not np.isnan(y).all() for name, y in experiment.measured.items()}
        blank = {name: np.full(len(kept), np.nan) for name in outputs}
        marks = np.where(np.arange(len(rows)) < len(rows) - len(times), np.nan, MARK)
        measured = {name: marks if wanted else marks * np.nan for name, wanted in outputs.items()}
        emptied = replace(experiment, times=kept, measured=blank)
        experiments.append(_with_rows(plan.model, emptied, rows, measured))
    return replace(plan, experiments=tuple(experiments))


def with_settings(plan: Study, constants: Mapping[str, float], levels: Levels) -> Study:
    """Each input steps exactly at its segments' starts, whatever its hold."""
    model = plan.model
    switches = np.unique(np.concatenate([[], *(starts[1:] for starts, _ in levels.values())]))
    ramps = any(model.inputs[name] != "previous" for name in levels) and not model.discrete
    experiments = []
    for experiment in plan.experiments:
        added = switches[(switches <= experiment.times[-1]) & (not model.discrete)]
        added = added[~np.isin(added, experiment.times)]
        first = [experiment.start] if levels and experiment.start < experiment.times[0] else []
        experiment = _with_rows(model, experiment, np.union1d(first, added), {})
        times, before = experiment.times, np.zeros(len(experiment.times), dtype=bool)
        if ramps:
            # A further row, ahead of the others at a switch, ends the earlier level.
            ends = switches[switches <= times[-1]]
            experiment = _with_rows(model, experiment, ends, {}, side="left")
            times, before = experiment.times, np.zeros(len(experiment.times), dtype=bool)
            before[np.searchsorted(times, ends)] = True
        inputs = {}
        for name, (starts, values) in levels.items():
            left, right = (np.searchsorted(starts[1:], times, side) for side in ("left", "right"))
            inputs[name] = values[np.where(before, left, right)]
        settings, inputs = {**experiment.constants, **constants}, experiment.inputs | inputs
        experiments.append(replace(experiment, constants=settings, inputs=inputs))
    read = {name: name for name in constants} | plan.columns.constants
    columns = replace(plan.columns, constants=read)
    return replace(plan, experiments=tuple(experiments), columns=columns)


def with_settings_free(plan: Study, constants: list[str], starts: Mapping[str, Floats]) -> Study:
    """The constants, and then each segment's level, as parameters, so that they have slopes.

    An input becomes the sum of its levels, each times an input that is 1 on that segment alone.
    """
    model, sums = plan.model, {}
    levels: dict[str, tuple[Floats, Floats]] = {}
    holds: dict[str, Hold] = {}
    for name, own in starts.items():
        names = [f"<{name} {k}>" for k in range(len(own))]
        levels |= {on: (own, unit) for on, unit in zip(names, np.eye(len(own)), strict=True)}
        holds |= dict.fromkeys(names, model.inputs[name] if model.discrete else "previous")
        terms = (symengine.Symbol(f"{on} level") * symengine.Symbol(on) for on in names)
        sums[symengine.Symbol(name)] = symengine.Add(*terms)

    def put(expression: Expr) -> Expr:
        return expression.xreplace(sums)

    added = dict.fromkeys([*constants, *(f"{on} level" for on in levels)], Unknown(1.0))
    model = replace(
        model,
        parameters=model.parameters | added,
        inputs=model.inputs | holds,
        dynamics={name: put(rate) for name, rate in model.dynamics.items()},
        algebraic={name: put(zero) for name, zero in model.algebraic.items()},
        outputs={
            name: replace(output, value=put(output.value), sigma=put(output.sigma))
            for name, output in model.outputs.items()
        },
        routes={x: Route(*map(put, vars(route).values())) for x, route in model.routes.items()},
        traced={},
    )
    experiments = []
    for experiment in plan.experiments:
        events = tuple(
            replace(
                event,
                changes=tuple((state, put(new)) for state, new in event.changes),
                when=None if event.when is None else put(event.when),
            )
            for event in experiment.events
        )
        kept = {name: value for name, value in experiment.constants.items() if name not in added}
        inputs = experiment.inputs | {on: np.zeros(len(experiment.times)) for on in levels}
        experiments.append(replace(experiment, constants=kept, inputs=inputs, events=events))
    return with_settings(replace(plan, model=model, experiments=tuple(experiments)), {}, levels)


def _with_rows(
    model: Model,
    experiment: Experiment,
    times: Floats,
    measured: Mapping[str, Floats],
    side: Literal["left", "right"] = "right",
) -> Experiment:
    """Further rows, in order. Each goes on that `side` of any that share its time."""
    old, places = experiment.times, np.searchsorted(experiment.times, times, side)

    def moved(row: int) -> int:
        return row + int(np.searchsorted(places, row, "right"))

    merged = np.insert(old, places, times)
    inputs = {
        name: np.insert(u, places, input_limits(old, u, model.inputs[name], times)[side == "right"])
        for name, u in experiment.inputs.items()
    }
    return replace(
        experiment,
        times=merged,
        inputs=inputs,
        measured={
            name: np.insert(values, places, measured.get(name, np.nan))
            for name, values in experiment.measured.items()
        },
        doses=tuple(replace(dose, row=moved(dose.row)) for dose in experiment.doses),
        events=tuple(
            replace(event, row=event.row and moved(event.row)) for event in experiment.events
        ),
        resets=tuple(map(moved, experiment.resets)),
        turns=tuple(replace(turn, row=moved(turn.row)) for turn in experiment.turns),
    )
