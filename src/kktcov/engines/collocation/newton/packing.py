"""A problem as the plain arrays that kernels take."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.problem import Collocated

# `Functions.table` has a row for each element. The priors' rows follow the sensors'.
ROOT, INTERVAL, SENSORS = 0, 1, 2
# Its columns hold the handle, the numbers of inputs and outputs, and the rows of `patterns`.
ADDRESS, CLOSURE, N_INPUTS, N_OUTPUTS, JACOBIAN, HESSIAN, END = range(7)


class Functions(NamedTuple):
    table: Ints
    patterns: Ints


class Stages(NamedTuple):
    """The indices are into z. Samples are in the order of their nodes."""

    columns: Ints  # those of `Estimates`
    parameters: Ints  # the first of those columns
    first_node: Ints  # per experiment, its first state
    root_data: Floats
    first_interval: Ints  # per experiment, and one past the last
    interval_index: Ints
    interval_data: Floats
    sample_node: Ints  # the node's first state
    sample_interval: Ints  # the interval that follows that node, counted through all experiments
    sample_element: Ints
    sample_data: Floats  # a sensor's data after the measurement
    sample_source: Ints  # its place in `measured`
    priors: Ints  # a row for each: its estimate, and its element
    prior_data: Floats
    measured: Floats


def functions(problem: Collocated, fisher: bool | None) -> Functions:
    """The derivatives, or with `fisher` None the values alone."""
    table, patterns = [], [np.empty((0, 2), dtype=np.int64)]
    for block in problem.blocks:
        rows = [sum(map(len, patterns))] * 3
        if fisher is None:
            function = block.element.values
        else:
            local = block.element.derivatives(fisher)
            function = local.function
            rows = list(np.cumsum([rows[0], len(local.jacobian), len(local.hessian)]))
            patterns += [local.jacobian, local.hessian]
        table.append([*function.handle, function.n_inputs, function.n_outputs, *rows])
    return Functions(np.array(table, dtype=np.int64), np.vstack(patterns))


def stages(problem: Collocated) -> Stages:
    return Stages(*problem.shared(_layout)[:-1], problem.samples.value)


def _layout(problem: Collocated) -> Stages:
    blocks, segments = problem.measurements, problem.segments
    counts = [len(block.index) for block in blocks]
    nodes = np.concatenate([block.index[:, 0] for block in blocks])
    order = np.argsort(nodes, kind="stable")
    priors = [
        (estimate, element)
        for element, block in enumerate(problem.priors, SENSORS + len(blocks))
        for estimate in block.index[:, 0]
    ]
    columns = problem.estimates.columns
    return Stages(
        columns=columns,
        parameters=columns[:, : len(problem.equations.parameters)].copy(),
        first_node=problem.first_nodes[:, 0].copy(),
        root_data=problem.root.data,
        first_interval=np.cumsum([0] + [len(segment.noise) for segment in segments]),
        interval_index=problem.intervals.index,
        interval_data=problem.intervals.data,
        sample_node=nodes[order],
        sample_interval=np.searchsorted(problem.intervals.index[:, 0], nodes[order]),
        sample_element=np.repeat(SENSORS + np.arange(len(blocks)), counts)[order],
        sample_data=_stacked([block.data[:, 1:] for block in blocks])[order],
        sample_source=np.concatenate([chosen for chosen, _, _ in problem.sample_places])[order],
        priors=np.array(priors, dtype=np.int64).reshape(-1, 2),
        prior_data=_stacked([block.data for block in problem.priors]),
        measured=problem.samples.value,
    )


def _stacked(tables: list[Floats]) -> Floats:
    """Stack the tables, with zeros to the right of the narrower ones."""
    width = max((table.shape[1] for table in tables), default=0)
    padded = [np.pad(table, [(0, 0), (0, width - table.shape[1])]) for table in tables]
    return np.vstack([np.empty((0, width)), *padded])
