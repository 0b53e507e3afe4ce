"""The line search's kernels, which keep it in bounds and measure its progress.

The merit is the cost, plus each defect at a little over its price. A defect's price is its
multiplier, so the merit does not depend on the units of the states.
"""

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import bare_kernel, call, on_stack
from kktcov.compiler.scratch import window
from kktcov.compiler.unrolling.tracing import call_unrolled
from kktcov.engines.collocation.newton.interval import weigh
from kktcov.engines.collocation.newton.packing import INTERVAL, N_INPUTS, N_OUTPUTS, ROOT, Stages
from kktcov.engines.collocation.newton.sweeps import call_prior, load_root, load_sample, longest

_MARKUP = 1.1
_NOTHING = 1e-100  # Rounding leaves this share of the largest state in one that stays at zero.


@bare_kernel
def evaluate(
    stages: Stages, table: Ints, unrolled: int, z: Floats, weights: Floats, largest: Floats
) -> tuple[float, float]:
    """The cost, and the weighted defects. Writes each state's `largest` magnitude, never zero."""
    (n_experiments, n_parameters), n_states = stages.parameters.shape, len(largest)
    n_nodes, n_solved = n_experiments * n_states, table[INTERVAL, N_OUTPUTS] - 1
    stride = stages.interval_index.shape[1] - n_states - n_parameters
    inputs, outputs = on_stack((longest(table, N_INPUTS),)), on_stack((longest(table, N_OUTPUTS),))
    parameters, merit = on_stack((n_parameters,)), on_stack((2,))

    merit[0] = merit[1] = 0.0
    for prior in range(len(stages.priors)):
        call_prior(stages, table, z, prior, inputs, outputs)
        merit[0] += outputs[0]

    largest.fill(0.0)
    sample, cost = 0, 0.0
    for e in range(n_experiments):
        node = stages.first_node[e]
        load_root(stages, z, e, n_states, inputs)
        call(table[ROOT], inputs, outputs)
        for i in range(n_states):
            merit[1] += weights[e * n_states + i] * abs(outputs[i])
            largest[i] = max(largest[i], abs(z[node + i]))
        for i in range(n_parameters):
            parameters[i] = z[stages.parameters[e, i]]
        first, end = stages.first_interval[e], stages.first_interval[e + 1]
        for k in range(first, end):
            arrays = (
                window(z, node + (k - first) * stride, n_states + stride),
                parameters,
                stages.interval_data[np.uint64(k)],
                window(weights, n_nodes + k * n_solved, n_solved),
                merit,
                largest,
            )
            if unrolled:
                call_unrolled(unrolled, end - k, arrays)
                break
            weigh(table[INTERVAL], *arrays)
        last = node + (end - first) * stride
        while sample < len(stages.sample_node) and stages.sample_node[sample] <= last:
            load_sample(stages, table, z, e, sample, n_states, inputs)
            call(table[stages.sample_element[sample]], inputs, outputs)
            cost += outputs[0]
            sample += 1
    fallback = 0.0
    for i in range(n_states):
        fallback = max(fallback, largest[i])
    for i in range(n_states):
        if largest[i] <= _NOTHING * fallback:
            largest[i] = fallback or 1.0
    return cost + merit[0], merit[1]


@bare_kernel
def measure_states(first_node: Ints, stride: int, z: Floats, largest: Floats) -> None:
    """Write each state's largest magnitude over the nodes."""
    for i in range(len(largest)):
        size = 0.0
        for e in range(len(first_node)):
            end = first_node[e + 1] if e + 1 < len(first_node) else len(z)
            for at in range(first_node[e] + i, end, stride):
                size = max(size, abs(z[np.uint64(at)]))
        largest[i] = size


@bare_kernel
def reprice(
    constraints: Floats, multipliers: Floats, scale: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Update the weights by Powell's rule; a defect as large as its state always costs 1.

    Returns Σ weight·|defect|, Σ |multiplier·defect|, and Σ |defect|/scale.
    """
    n_states = len(scale)
    penalty, priced, violation = 0.0, 0.0, 0.0
    for i in range(n_states):
        least = 1.0 / scale[i]
        for node in range(len(constraints) // n_states):
            row = np.uint64(node * n_states + i)
            price = _MARKUP * abs(multipliers[row]) + least
            weights[row] = max(price, (weights[row] + price) / 2)
            penalty += weights[row] * abs(constraints[row])
            priced += abs(multipliers[row] * constraints[row])
            violation += least * abs(constraints[row])
    return penalty, priced, violation


@bare_kernel
def confine(z: Floats, lower: Floats, upper: Floats, held: Bools) -> None:
    """Put the estimates within their bounds, and each that is `held` on the nearer one."""
    for i in range(len(lower)):
        if z[i] < lower[i] or z[i] > upper[i] or (i < len(held) and held[i]):
            z[i] = lower[i] if z[i] - lower[i] <= upper[i] - z[i] else upper[i]


@bare_kernel
def write_radii(
    z: Floats, typical: Floats, radius: float, magnitudes: Floats, radii: Floats
) -> None:
    """A kernel, since on so few numbers NumPy's own calls would be much of a small fit's time."""
    for i in range(len(radii)):
        magnitudes[i] = max(abs(z[i]), typical[i])
        radii[i] = radius * magnitudes[i]
