"""Where things lie in z, the vector of all unknowns.

z is the estimates, then each experiment's path: a node, the noise and the stages of the interval
that follows it, the next node, and so on. The constraints are every experiment's initial state,
then the intervals in the same order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.equations import Equations, jumps_of
from kktcov.engines.estimates import ABSENT, Estimates
from kktcov.study import Experiment, Study
from kktcov.study.schemes import Scheme
from kktcov.study.timeline import JUMP, READ, START_ROW, input_limits

_INSTANT = 1e-9  # A jump takes this share of the experiment's length.


@dataclass(frozen=True)
class Segment:
    """One experiment's part of the problem. The integer arrays but `row_nodes` are indices in z."""

    mesh: Floats  # node times from the experiment's start
    times: Floats  # the same, as the data count them
    states: Ints  # (nodes, states)
    noise: Ints  # (intervals, noisy states)
    stages: Ints  # (intervals, stages, states)
    row_nodes: Ints
    parameters: dict[str, int]
    initial: dict[str, int]  # the estimated initial states
    row_data: Floats  # time, inputs and constants, as a sensor takes them
    node_data: Floats
    jumps: dict[int, tuple[int, float]]  # the kind and the amount, by the interval that each takes

    def sensor_index(self, nodes: Ints | slice = slice(None)) -> Ints:
        """Return a sensor's variables at each of these nodes."""
        states, parameters = self.states[nodes], np.array([*self.parameters.values()], np.int64)
        return np.hstack([states, np.tile(parameters, (len(states), 1))])

    def interval_index(self) -> Ints:
        """Return the variables of the element of each interval."""
        count, n_stages, n_states = self.stages.shape
        stage_index = self.stages.reshape(count, n_stages * n_states)
        return np.hstack([self.sensor_index()[:-1], self.noise, stage_index, self.states[1:]])

    def node_table(self, z: Floats) -> Floats:
        """A row for each node: the states, the parameters, the time, inputs and constants."""
        return np.hstack([z[self.sensor_index()], self.node_data])


class VariableNames(Sequence[str]):
    """A name for every entry of z, made when it is asked for."""

    def __init__(self, study: Study, estimates: list[str], segments: list[Segment]) -> None:
        self._estimates, self._states = estimates, study.model.states
        self._segments = list(zip((e.name for e in study.experiments), segments, strict=True))
        self._ends = np.array([segment.states[-1, -1] + 1 for segment in segments])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return [self[i] for i in index]
        if index < len(self._estimates):
            return self._estimates[index]
        experiment, segment = self._segments[np.searchsorted(self._ends, index, "right")]
        n_states, n_noise = len(self._states), segment.noise.shape[1]
        stride = n_states * (1 + segment.stages.shape[1]) + n_noise
        node, within = divmod(index - int(segment.states[0, 0]), stride)
        if within < n_states:
            what = self._states[within]
        elif within < n_states + n_noise:
            what = f"noise {within - n_states + 1}"
        else:
            stage, state = divmod(within - n_noise, n_states)
            what = f"{self._states[state]} stage {stage}"
        name = f"{what} at t={segment.times[node]:.15g}"
        return f"{name} [{experiment}]" if experiment else name


def lay_out(
    study: Study,
    equations: Equations,
    estimates: Estimates,
    scheme: Scheme,
    meshes: Sequence[Floats],
) -> tuple[list[Segment], list[Floats]]:
    """Return each experiment's place in z, and its intervals' data."""
    segments, interval_data = [], []
    offset = len(estimates.names)
    kinds = {changes: kind for kind, changes in enumerate(jumps_of(study), 1)}
    for e, (experiment, given) in enumerate(zip(study.experiments, meshes, strict=True)):
        columns = estimates.columns[e].tolist()
        initial = zip(estimates.initial, columns[len(study.model.parameters) :], strict=True)
        timeline, elapsed = study.timelines[e], experiment.times - experiment.start
        actions = timeline.in_time(experiment.constants) if kinds else timeline.actions[:0]
        mesh, row_nodes, jumps, taken = _place_jumps(actions, elapsed, given)
        rows, nodes, intervals = _data(study, equations, experiment, mesh, row_nodes)
        own = {
            k: (kinds[timeline.jumps[jump["subject"]]], float(jump["amount"]))
            for k, jump in zip(taken.tolist(), jumps, strict=True)
        }
        if kinds:
            nodes[taken, 0] = nodes[taken + 1, 0] = experiment.start + jumps["time"]
            nodes[row_nodes, 0] = experiment.times
            # An event comes before the row at its time, and so before its inputs change.
            earlier, holds = jumps["time"] - timeline.resolution, study.model.inputs
            for k, (name, hold) in enumerate(holds.items(), 2):
                before = input_limits(elapsed, experiment.inputs[name], hold, earlier)[0]
                intervals[taken, k] = intervals[taken, k + len(holds)] = before
            intervals = np.pad(intervals, [(0, 0), (0, 2)])
            intervals[taken, -2:] = np.reshape(list(own.values()), (-1, 2))
        n_states, n_noise = len(equations.states), len(equations.noisy)
        stride = n_states * (1 + scheme.stages) + n_noise
        states = offset + stride * np.arange(len(mesh))[:, None] + np.arange(n_states)
        inner = states[:-1, :1] + np.arange(n_states, stride)
        segments.append(
            Segment(
                mesh=mesh,
                times=nodes[:, 0].copy(),
                states=states,
                noise=inner[:, :n_noise],
                stages=inner[:, n_noise:].reshape(len(inner), scheme.stages, n_states),
                row_nodes=row_nodes,
                parameters=dict(zip(study.model.parameters, columns, strict=False)),
                initial={x: i for x, i in initial if i != ABSENT},
                row_data=rows,
                node_data=nodes,
                jumps=own,
            )
        )
        interval_data.append(intervals)
        offset = int(states[-1, -1]) + 1

    return segments, interval_data


def _data(
    study: Study, equations: Equations, experiment: Experiment, mesh: Floats, row_nodes: Ints
) -> tuple[Floats, Floats, Floats]:
    """What the elements are given: at the rows, at the nodes, and over the intervals."""
    elapsed = experiment.times - experiment.start
    times = experiment.start + mesh
    # Adding the start back may round, and a row's node must show the row's own time.
    times[row_nodes] = experiment.times
    limits = [
        input_limits(elapsed, experiment.inputs[name], hold, mesh)
        for name, hold in study.model.inputs.items()
    ]
    constants = equations.constants_of(experiment)

    def table(*columns: Floats) -> Floats:
        return np.column_stack([*columns, np.tile(constants, (len(columns[0]), 1))])

    return (
        table(experiment.times, *(experiment.inputs[name] for name in study.model.inputs)),
        table(times, *(after for _, after in limits)),
        table(
            times[:-1],
            np.diff(mesh),
            *(after[:-1] for _, after in limits),
            *(before[1:] for before, _ in limits),
        ),
    )


def _place_jumps(actions: np.ndarray, rows: Floats, mesh: Floats) -> tuple[np.ndarray, ...]:
    """Return a mesh with room for the jumps, each row's node, the jumps, and each one's interval.

    A dose or an event takes an interval of its own, too short for the dynamics to matter, between
    the states before and after it. So a sample can lie on either side, and the sweeps need not know
    of it. `actions` are a timeline's, in the order of time, and `rows` count from the start.
    """
    next_rows = np.cumsum((actions["kind"] == READ) & (actions["subject"] != START_ROW))
    within = (actions["kind"] == JUMP) & (next_rows < len(rows))
    jumps, instant = actions[within], _INSTANT * (rows[-1] or 1.0)
    (starts, ends), end = np.empty((2, len(jumps))), 0.0
    earliest = np.zeros(len(rows))  # This is the end of the last jump before each row.
    for k, (time, row) in enumerate(zip(jumps["time"], next_rows[within], strict=True)):
        # A jump that ties with the rows around it takes their time, whatever the rounding.
        starts[k] = max(min(time, rows[row]), rows[row - 1] if row else 0.0, end)
        earliest[row] = ends[k] = end = starts[k] + instant
    if len(jumps):
        rows = np.maximum(rows, np.maximum.accumulate(earliest))
        inside = np.searchsorted(starts, mesh, "left") > np.searchsorted(ends, mesh, "right")
        mesh = np.union1d(mesh[~inside], [starts, ends])
    row_nodes = np.searchsorted(mesh, rows)
    if not np.array_equal(mesh.take(row_nodes, mode="clip"), rows):
        raise ValueError("a mesh must contain the time of every row, less the start")
    return mesh, row_nodes, jumps, np.searchsorted(mesh, starts)
