"""The parts of a collocated problem, made from a study."""

from collections.abc import Sequence

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.jumps import place_jumps
from kktcov.engines.collocation.layout import Segment
from kktcov.engines.equations import Equations, jumps_of
from kktcov.engines.estimates import ABSENT, Estimates
from kktcov.study import Experiment, Study
from kktcov.study.schemes import DISCRETE, RADAU, SCHEMES, TRAPEZOID, Scheme
from kktcov.study.timeline import input_limits


def lay_out(
    study: Study,
    equations: Equations,
    estimates: Estimates,
    scheme: Scheme,
    meshes: Sequence[Floats],
) -> tuple[list[Segment], list[Floats]]:
    """Each experiment's place in z, and its intervals' data."""
    segments, interval_data = [], []
    offset = len(estimates.names)
    kinds = {changes: kind for kind, changes in enumerate(jumps_of(study), 1)}
    for e, (experiment, given) in enumerate(zip(study.experiments, meshes, strict=True)):
        columns = estimates.columns[e].tolist()
        initial = zip(estimates.initial, columns[len(study.model.parameters) :], strict=True)
        timeline, elapsed = study.timelines[e], experiment.times - experiment.start
        actions = timeline.in_time(experiment.constants) if kinds else timeline.actions[:0]
        mesh, row_nodes, jumps, taken = place_jumps(actions, elapsed, given)
        rows, nodes, intervals = _data(study, equations, experiment, mesh, row_nodes)
        own = {
            k: (kinds[timeline.jumps[jump["subject"]]], float(jump["amount"]))
            for k, jump in zip(taken.tolist(), jumps, strict=True)
        }
        if kinds:
            nodes[taken, 0] = nodes[taken + 1, 0] = experiment.start + jumps["time"]
            nodes[row_nodes, 0] = experiment.times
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


def choose_scheme(study: Study, scheme: Scheme | str | None, equations: Equations) -> Scheme:
    if study.model.discrete:
        return DISCRETE
    scheme = scheme or study.mesh.scheme or (TRAPEZOID if equations.noisy else RADAU)
    return SCHEMES[scheme] if isinstance(scheme, str) else scheme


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


def interval_index(segment: Segment) -> np.ndarray:
    count, n_stages, n_states = segment.stages.shape
    stage_index = segment.stages.reshape(count, n_stages * n_states)
    first = segment.sensor_index(np.arange(count))
    return np.hstack([first, segment.noise, stage_index, segment.states[1:]])
