"""Simulation on the mesh: the constraints solved one interval after another."""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel
from kktcov.engines.collocation.element import Block
from kktcov.engines.implicit_step import solve_interval


def propagate(intervals: Block, first_nodes: Ints, initial: Floats, z: Floats) -> Floats:
    simulated = np.array(z, dtype=np.float64)
    simulated[first_nodes] = initial
    local = intervals.element.derivatives(fisher=True)
    _propagate(
        local.function.handle,
        local.jacobian,
        np.empty(local.function.n_inputs),
        np.empty(local.function.n_outputs),
        intervals.index,
        intervals.data,
        initial.shape[1],
        np.asarray(z, dtype=np.float64),
        simulated,
    )
    return simulated


@kernel
def _propagate(
    handle: Ints,
    pattern: Ints,
    inputs: Floats,
    outputs: Floats,
    index: Ints,
    data: Floats,
    n_states: int,
    guess: Floats,
    z: Floats,
) -> None:
    n_variables, n_data = index.shape[1], data.shape[1]
    n_solved = len(inputs) - n_variables - n_data
    n_given = n_variables - n_solved
    matrix, defects = np.empty((n_solved, n_solved + 1)), np.empty((n_solved, 1))
    scale = np.zeros(n_states)
    for k in range(len(index)):
        for j in range(n_given):
            inputs[j] = z[index[k, j]]
        for j in range(n_data):
            inputs[n_variables + j] = data[k, j]
        solved = False
        # Start from the guess's own increments, and failing that from none.
        for attempt in range(2):
            for j in range(n_solved):
                increment = guess[index[k, n_given + j]] - guess[index[k, j % n_states]]
                inputs[n_given + j] = inputs[j % n_states] + (increment if attempt == 0 else 0.0)
            solved = solve_interval(
                handle, pattern, inputs, outputs, matrix, defects, scale, n_given
            )
            if solved:
                break
        for j in range(n_solved):
            z[index[k, n_given + j]] = inputs[n_given + j] if solved else np.nan
        for j in range(n_states):
            if abs(inputs[j]) > scale[j]:
                scale[j] = abs(inputs[j])
