"""The experiments' timelines, with their subjects and lags as a compiled system numbers them."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.samples import Samples
from kktcov.engines.shooting.outline import origin_of
from kktcov.engines.shooting.system import System
from kktcov.study import ZERO, Steady, Study
from kktcov.study.increments import spans_of
from kktcov.study.timeline import ACTION, JUMP, KNOT, NO_LAG, SWITCH, Timeline, order_of

# Here a `lag` is a coefficient, a JUMP's `subject` a map, and a KNOT's a register. A READ serves
# the readings from `first` to `last`.
SCHEDULED = np.dtype(ACTION.descr + [(name, np.int64) for name in ("experiment", "first", "last")])


class Schedule(NamedTuple):
    """Times count from each experiment's start. The tables have a row per experiment.

    Reading k goes to place `slots[k]`: first the samples, and then the values that increments are
    counted from.
    """

    actions: np.ndarray
    outputs: Ints
    slots: Ints
    origins: Floats  # a state starts at this number,
    sources: Ints  # plus this coefficient, unless it is -1
    steady: Bools
    watching: Bools  # for each trigger
    resolutions: Floats  # times that are closer differ by rounding alone
    durations: Floats


def make_schedule(study: Study, system: System, samples: Samples) -> tuple[Schedule, Ints]:
    """Also returns the samples that are increments."""
    outputs, experiments = study.model.outputs.values(), study.experiments
    increments = np.flatnonzero(np.array([output.increment for output in outputs])[samples.output])
    served = np.concatenate([np.arange(len(samples)), increments])
    rows = np.append(samples.row, _origins(study))
    slots = np.lexsort((rows, samples.experiment[served]))
    ends = np.searchsorted(samples.experiment[served][slots], np.arange(len(experiments) + 1))
    actions = [
        _scheduled(timeline, system, e, rows[slots[ends[e] : ends[e + 1]]], ends[e])
        for e, timeline in enumerate(study.timelines)
    ]
    initial = [[e.initial.get(state, ZERO) for state in system.states] for e in experiments]
    origins = (map(origin_of, system.states, values) for values in initial)
    table = np.array([list(map(system.place, own)) for own in origins])
    table = table.reshape(len(experiments), len(system.states), 2)
    watching = [
        [t in timeline.triggers for t in system.outline.triggers] for timeline in study.timelines
    ]
    schedule = Schedule(
        actions=np.concatenate(actions),
        outputs=samples.output[served][slots],
        slots=slots,
        origins=table[..., 0].copy(),
        sources=table[..., 1].astype(np.int64),
        steady=np.array([[isinstance(x, Steady) for x in own] for own in initial], dtype=bool),
        watching=np.array(watching, dtype=bool),
        resolutions=np.array([timeline.resolution for timeline in study.timelines]),
        durations=np.array([experiment.times[-1] - experiment.start for experiment in experiments]),
    )
    return schedule, increments


def _origins(study: Study) -> Ints:
    """The readings that the increments are counted from, in the order of their samples."""
    parts = [np.empty(0, dtype=np.int64)]
    for experiment in study.experiments:
        for name, origins in spans_of(study.model, experiment).origins.items():
            parts.append(origins[~np.isnan(experiment.measured[name])])
    return np.concatenate(parts)


def _scheduled(timeline: Timeline, system: System, e: int, rows: Ints, offset: int) -> np.ndarray:
    """`rows` are those of the experiment's readings, the first of which has this `offset`."""
    actions = np.zeros(len(timeline.actions), dtype=SCHEDULED)
    actions[list(ACTION.fields or ())] = timeline.actions
    kinds, subjects = actions["kind"], actions["subject"]
    coefficients = [system.place(lag)[1] for lag in timeline.lags]
    actions["experiment"], actions["lag"] = e, np.array([*coefficients, NO_LAG])[actions["lag"]]
    actions["first"] = offset + np.searchsorted(rows, subjects, "left")
    actions["last"] = offset + np.searchsorted(rows, subjects, "right")
    maps = list(map(system.outline.jump, timeline.jumps))
    subjects[kinds == JUMP] = np.take(maps, subjects[kinds == JUMP])
    subjects[kinds == KNOT] = 2 + 3 * subjects[kinds == KNOT]
    return actions


def in_order(schedule: Schedule, coefficients: Floats) -> tuple[Ints, Floats]:
    """The order of the actions, and the time of each, given every experiment's coefficients."""
    actions = schedule.actions
    experiment, lagged = actions["experiment"], np.flatnonzero(actions["lag"] != NO_LAG)
    times = actions["time"].copy()
    times[lagged] += coefficients[experiment[lagged], actions["lag"][lagged]]
    # A switch that is at no time never comes, but any other action there is a fault to be met.
    times[np.isnan(times) & (actions["kind"] == SWITCH)] = np.inf
    return order_of(actions, times, experiment, schedule.resolutions), times
