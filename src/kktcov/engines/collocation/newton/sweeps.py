"""The Riccati factorisation of the staged KKT system, and the step that it gives.

Going backwards, the cost-to-go is a quadratic in a node's states and the parameters. An interval's
constraints give its stages and last node in terms of its first node, the parameters and its noise;
minimising over the noise leaves a quadratic at the node before. What arrives at an experiment's
start is its block of the arrow matrix: the reduced Hessian and gradient in its estimates.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import bare_kernel, call, inline, on_stack
from kktcov.compiler.scratch import window
from kktcov.compiler.unrolling.tracing import call_unrolled
from kktcov.engines.collocation.newton.interval import eliminate, follow
from kktcov.engines.collocation.newton.packing import (
    END,
    HESSIAN,
    INTERVAL,
    JACOBIAN,
    N_INPUTS,
    N_OUTPUTS,
    ROOT,
    Functions,
    Stages,
)
from kktcov.engines.collocation.problem import Collocated


class Factor(NamedTuple):
    """What `sweep_back` writes. The first four have an entry per interval."""

    state_gains: Floats  # s to the step in the stages and the last node
    multiplier_gains: Floats  # s to the new multipliers
    noise_gains: Floats  # the entries of s before a noise variable to its step
    pivots: Floats  # that variable's precision, given them
    first_cost: Floats  # per experiment, the cost-to-go at its first node
    first_gains: Floats  # per experiment, [1, its estimates] to the step in its first node
    blocks: Floats  # per experiment, the reduced Hessian in its estimates, without the priors
    block_gradients: Floats  # and the reduced gradient
    prior_curvature: Floats  # per estimate
    reduced_gradient: Floats  # per estimate, of all the experiments and the priors
    gradient: Floats  # of the cost, in z
    constraints: Floats
    stiffness: Floats  # per state: the cost-to-go's largest curvature, and the samples' total


def empty_factor(problem: Collocated, compact: bool) -> Factor:
    """Allocate a factor in one block, which the allocator keeps for the next fit.

    A `compact` factor has room for just one interval's multiplier gains.
    """
    shapes, starts = problem.shared(_factor_layout, compact)
    block = np.empty(starts[-1])
    parts = zip(shapes, starts, starts[1:], strict=False)
    return Factor._make([block[start:end].reshape(shape) for shape, start, end in parts])


def _factor_layout(problem: Collocated, compact: bool) -> tuple[list[tuple[int, ...]], list[int]]:
    shapes = factor_shapes(problem)
    shapes[1] = (1, *shapes[1][1:]) if compact else shapes[1]
    return shapes, [0, *itertools.accumulate(map(math.prod, shapes))]


def factor_shapes(problem: Collocated) -> list[tuple[int, ...]]:
    equations, count = problem.equations, len(problem.intervals.index)
    n_states, n_noise = len(equations.states), len(equations.noisy)
    n_kept, n_solved = n_states + len(equations.parameters), n_states * (1 + problem.scheme.stages)
    (n_experiments, n_columns), n_estimates = problem.estimates.columns.shape, len(problem.names)
    width = 1 + n_kept + n_noise
    return [
        (count, n_solved, width),
        (count, n_solved, width),
        (count, n_noise, width),
        (count, n_noise),
        (n_experiments, n_kept, 1 + n_kept),
        (n_experiments, n_states, 1 + n_columns),
        (n_experiments, n_columns, n_columns),
        (n_experiments, n_columns),
        (n_estimates,),
        (n_estimates,),
        (problem.size,),
        (problem.n_constraints,),
        (2, n_states),
    ]


@bare_kernel
def sweep_back(
    stages: Stages,
    functions: Functions,
    unrolled: int,
    z: Floats,
    multipliers: Floats,
    out: Factor,
    step: Floats,
    new_multipliers: Floats,
) -> bool:
    """Linearise at z and factorise. False if not convex in the noise, or `unrolled` gives up.

    Unless `step` is empty, it also writes the intervals' multipliers after that step.
    """
    table, patterns = functions
    n_experiments, n_parameters = stages.parameters.shape
    n_states, n_solved = out.stiffness.shape[1], out.state_gains.shape[1]
    stride = out.pivots.shape[1] + n_solved
    jacobian = patterns[table[INTERVAL, JACOBIAN] : table[INTERVAL, HESSIAN]]
    hessian = patterns[table[INTERVAL, HESSIAN] : table[INTERVAL, END]]
    inputs, outputs = on_stack((longest(table, N_INPUTS),)), on_stack((longest(table, N_OUTPUTS),))
    parameters, parameter_gradient = on_stack((n_parameters,)), on_stack((n_parameters,))

    out.gradient.fill(0.0)
    out.stiffness.fill(0.0)
    out.first_cost.fill(0.0)
    sample, last_gain = len(stages.sample_node) - 1, np.uint64(len(out.multiplier_gains) - 1)
    for e in range(n_experiments - 1, -1, -1):
        for i in range(n_parameters):
            parameters[i], parameter_gradient[i] = z[stages.parameters[e, i]], 0.0
        cost_to_go = out.first_cost[e]
        first, k = stages.first_interval[e], stages.first_interval[e + 1]
        node = stages.first_node[e] + (k - first) * stride
        while True:
            while sample >= 0 and stages.sample_node[sample] == node:
                element = stages.sample_element[sample]
                load_sample(stages, table, z, e, sample, n_states, inputs)
                call(table[element], inputs, outputs)
                for i in range(n_states):
                    out.gradient[np.uint64(node + i)] += outputs[i]
                for i in range(n_parameters):
                    parameter_gradient[i] += outputs[n_states + i]
                _add_quadratic(functions, element, outputs, cost_to_go, out.stiffness[1])
                sample -= 1
            if k == first:
                break
            node -= stride
            at, row = np.uint64(k - 1), n_experiments * n_states + (k - 1) * n_solved
            arrays = (
                window(z, node, n_states + stride),
                parameters,
                stages.interval_data[at],
                window(multipliers, row, n_solved),
                cost_to_go,
                out.stiffness[0],
                window(out.gradient, node, n_states + stride),
                parameter_gradient,
                window(out.constraints, row, n_solved),
                out.state_gains[at],
                out.multiplier_gains[min(at, last_gain)],
                out.noise_gains[at],
                out.pivots[at],
            )
            if unrolled:  # It goes on to the next sample.
                count = k - max(first, stages.sample_interval[sample] if sample >= 0 else 0)
                convex = call_unrolled(unrolled, count, arrays)
            else:
                count, convex = 1, eliminate(table[INTERVAL], jacobian, hessian, *arrays)
            if not convex:
                return False
            for i in range(n_solved if len(step) else 0):
                gain = out.multiplier_gains[min(at, last_gain), i]
                new_multipliers[row + i] = gain[0]
                for j in range(len(gain) - 1):
                    new_multipliers[row + i] += gain[1 + j] * step[stages.interval_index[at, j]]
            k, node = k - count, node - (count - 1) * stride
        for i in range(n_parameters):
            out.gradient[stages.parameters[e, i]] += parameter_gradient[i]
    _reduce_to_estimates(stages, functions, z, multipliers, out, inputs, outputs)
    return True


@inline
def longest(table: Ints, column: int) -> int:
    length = 0
    for element in range(len(table)):
        length = max(length, table[element, column])
    return length


@inline
def load_sample(
    stages: Stages, table: Ints, z: Floats, e: int, sample: int, n_states: int, inputs: Floats
) -> None:
    """Gather a sensor's inputs."""
    n_kept = n_states + stages.parameters.shape[1]
    for i in range(n_states):
        inputs[i] = z[np.uint64(stages.sample_node[sample] + i)]
    for i in range(n_kept - n_states):
        inputs[n_states + i] = z[np.uint64(stages.parameters[e, i])]
    inputs[n_kept] = stages.measured[np.uint64(stages.sample_source[sample])]
    for i in range(table[stages.sample_element[sample], N_INPUTS] - n_kept - 1):
        inputs[n_kept + 1 + i] = stages.sample_data[sample, i]


@inline
def load_root(stages: Stages, z: Floats, e: int, n_states: int, inputs: Floats) -> None:
    """Gather the root's inputs, but for its multipliers."""
    n_columns = stages.columns.shape[1]
    for i in range(n_columns):
        inputs[i] = z[max(stages.columns[e, i], 0)]
    for i in range(n_states):
        inputs[n_columns + i] = z[stages.first_node[e] + i]
    for i in range(stages.root_data.shape[1]):
        inputs[n_columns + n_states + i] = stages.root_data[e, i]


@inline
def call_prior(
    stages: Stages, table: Ints, z: Floats, prior: int, inputs: Floats, outputs: Floats
) -> None:
    element = stages.priors[prior, 1]
    inputs[0] = z[stages.priors[prior, 0]]
    for i in range(table[element, N_INPUTS] - 1):
        inputs[1 + i] = stages.prior_data[prior, i]
    call(table[element], inputs, outputs)


@inline
def _add_quadratic(
    functions: Functions, element: int, outputs: Floats, quadratic: Floats, own: Floats
) -> None:
    """Add a sensor's derivatives to the quadratic, and their diagonal to `own` too."""
    table, patterns = functions
    for row in range(len(quadratic)):
        quadratic[row, 0] += outputs[row]
    offset = table[element, N_OUTPUTS] - table[element, END]
    for entry in range(table[element, HESSIAN], table[element, END]):
        i, j = np.uint64(patterns[entry, 0]), np.uint64(patterns[entry, 1])
        value = outputs[np.uint64(offset + entry)]
        quadratic[i, j + np.uint64(1)] += value
        if i != j:
            quadratic[j, i + np.uint64(1)] += value
        elif i < len(own):
            own[i] += abs(value)


@inline
def _reduce_to_estimates(
    stages: Stages,
    functions: Functions,
    z: Floats,
    multipliers: Floats,
    out: Factor,
    inputs: Floats,
    outputs: Floats,
) -> None:
    """Carry each first node's cost-to-go to its experiment's estimates, and add the priors."""
    table, patterns = functions
    n_experiments, n_states, width = out.first_gains.shape
    n_columns, n_kept = width - 1, out.first_cost.shape[1]
    slope = on_stack((width,))
    out.first_gains.fill(0.0)
    out.blocks.fill(0.0)
    out.block_gradients.fill(0.0)
    out.prior_curvature.fill(0.0)
    out.reduced_gradient.fill(0.0)
    for e in range(n_experiments):
        cost, gains, block = out.first_cost[e], out.first_gains[e], out.blocks[e]
        load_root(stages, z, e, n_states, inputs)
        for i in range(n_states):
            inputs[table[ROOT, N_INPUTS] - n_states + i] = multipliers[e * n_states + i]
        call(table[ROOT], inputs, outputs)
        for i in range(n_states):
            out.constraints[e * n_states + i], gains[i, 0] = outputs[i], -outputs[i]
        for entry in range(table[ROOT, END]):
            i, j = patterns[entry, 0], patterns[entry, 1]
            value = outputs[2 * n_states + n_columns + entry]
            if entry >= table[ROOT, HESSIAN]:
                block[i, j] = block[j, i] = value
            elif j < n_columns:
                gains[i, 1 + j] = -value

        # The block is Gᵀ C G, where G takes the estimates to the first node and the parameters.
        for a in range(n_kept):
            for j in range(width):
                total = cost[a, 0] if j == 0 else 0.0
                if 0 < j <= n_kept - n_states:
                    total = cost[a, n_states + j]
                for b in range(n_states):
                    total += cost[a, 1 + b] * gains[b, j]
                slope[j] = total
            for i in range(n_columns):
                weight = gains[a, 1 + i] if a < n_states else 1.0 if i == a - n_states else 0.0
                if weight != 0.0:
                    out.block_gradients[e, i] += weight * slope[0]
                    for j in range(n_columns):
                        block[i, j] += weight * slope[1 + j]
        for i in range(n_columns):
            if stages.columns[e, i] >= 0:
                out.reduced_gradient[stages.columns[e, i]] += out.block_gradients[e, i]

    for prior in range(len(stages.priors)):
        call_prior(stages, table, z, prior, inputs, outputs)
        estimate, element = stages.priors[prior, 0], stages.priors[prior, 1]
        out.gradient[estimate] += outputs[0]
        out.reduced_gradient[estimate] += outputs[0]
        if table[element, N_OUTPUTS] > 1:  # A cost that is linear has no entry for its curvature.
            out.prior_curvature[estimate] = outputs[1]


@bare_kernel
def sweep_forward(
    stages: Stages, unrolled: int, factor: Factor, step: Floats, multipliers: Floats
) -> float:
    """Complete a step, given its estimates. Returns the noise's share of the squared decrement."""
    n_experiments, n_states, _ = factor.first_gains.shape
    n_kept, n_solved = factor.first_cost.shape[1], factor.state_gains.shape[1]
    stride = factor.pivots.shape[1] + n_solved
    kept, decrement = on_stack((n_kept,)), on_stack((1,))
    decrement[0] = 0.0
    for e in range(n_experiments):
        node = stages.first_node[e]
        for i in range(n_states):
            total = factor.first_gains[e, i, 0]
            for j in range(stages.columns.shape[1]):
                if stages.columns[e, j] >= 0:
                    total += factor.first_gains[e, i, 1 + j] * step[stages.columns[e, j]]
            kept[i] = step[node + i] = total
        for i in range(n_states, n_kept):
            kept[i] = step[stages.parameters[e, i - n_states]]
        for i in range(n_states):
            total = factor.first_cost[e, i, 0]
            for j in range(n_kept):
                total += factor.first_cost[e, i, 1 + j] * kept[j]
            multipliers[e * n_states + i] = -total

        for k in range(stages.first_interval[e], stages.first_interval[e + 1]):
            at = np.uint64(k)
            arrays = (
                factor.state_gains[at],
                factor.multiplier_gains[min(at, np.uint64(len(factor.multiplier_gains) - 1))],
                factor.noise_gains[at],
                factor.pivots[at],
                kept,
                window(step, node, n_states + stride),
                window(multipliers, n_experiments * n_states + k * n_solved, n_solved),
                decrement,
            )
            if unrolled:
                call_unrolled(unrolled, stages.first_interval[e + 1] - k, arrays)
                break
            follow(*arrays)
            node += stride
    return decrement[0]
