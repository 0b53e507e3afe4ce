"""What each sweep does on one interval. For a batch, `unrolling` compiles these for the model.

An interval's variables are its first node, the parameters, its noise, and those that its
constraints solve for: its stages and its last node. `path` holds all but the parameters.

A quadratic is stored with one row per variable: the gradient in column 0, then the Hessian. So a
row times s = [1, states, parameters, noise] is a derivative, and every gain acts on the same s.
"""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, inline, on_stack
from kktcov.compiler.lu import factorise, solve, solve_transposed


@inline
def eliminate(
    function: Ints,
    jacobian: Ints,
    hessian: Ints,
    path: Floats,
    parameters: Floats,
    data: Floats,
    multipliers: Floats,
    cost_to_go: Floats,
    stiffness: Floats,
    path_gradient: Floats,
    parameter_gradient: Floats,
    defects: Floats,
    gain: Floats,
    multiplier_gain: Floats,
    noise_gain: Floats,
    pivots: Floats,
) -> bool:
    """Linearise, and carry the cost-to-go from the last node to the first.

    `jacobian` and `hessian` are the patterns of the function's entries. The two gradients are added
    to, and the last five arrays are written. False if not convex in the noise.
    """
    n_states, n_kept, n_noise, n_solved = len(stiffness), len(cost_to_go), len(pivots), len(defects)
    n_free = n_kept + n_noise
    n_variables, width, last_node = n_free + n_solved, 1 + n_free, n_solved - n_states
    first, second = n_solved + n_variables, n_solved + n_variables + len(jacobian)
    inputs = on_stack((n_variables + len(data) + n_solved,))
    outputs = on_stack((second + len(hessian),))
    square, slope = on_stack((n_solved, n_solved + 1)), on_stack((n_variables, width))

    _gather(path, parameters, data, n_states, inputs)
    for i in range(n_solved):
        inputs[n_variables + len(data) + i] = multipliers[i]
    call(function, inputs, outputs)
    for i in range(n_variables if n_noise else 0):  # Otherwise an interval has no cost.
        if n_states <= i < n_kept:
            parameter_gradient[i - n_states] += outputs[n_solved + i]
        else:
            path_gradient[i if i < n_states else i - len(parameters)] += outputs[n_solved + i]

    # Solve the linearised constraints for the stages and the last node.
    square.fill(0.0)
    gain.fill(0.0)
    for i in range(n_solved):
        defects[i], gain[i, 0] = outputs[i], -outputs[i]
    for entry in range(len(jacobian)):
        i, j = jacobian[entry, 0], jacobian[entry, 1]
        if j < n_free:
            gain[i, 1 + j] = -outputs[first + entry]
        else:
            square[i, j - n_free] = outputs[first + entry]
    factorise(square)
    solve(square, gain)

    # The derivative of this and all later costs in each variable, as a function of s.
    slope.fill(0.0)
    for i in range(n_variables):
        slope[i, 0] = outputs[n_solved + i]
    for entry in range(len(hessian)):
        i, j = hessian[entry, 0], hessian[entry, 1]
        _add_response(slope, i, outputs[second + entry], j, gain)
        if i != j:
            _add_response(slope, j, outputs[second + entry], i, gain)
    for a in range(n_kept):
        i = n_free + last_node + a if a < n_states else a
        slope[i, 0] += cost_to_go[a, 0]
        for b in range(n_kept - 1, -1, -1):
            j = n_free + last_node + b if b < n_states else b
            _add_response(
                slope, i, cost_to_go[a, 1 + b] if b < a else cost_to_go[b, 1 + a], j, gain
            )

    # The multipliers cancel it in the solved variables, and add to it in the others.
    for i in range(n_solved):
        for j in range(width):
            multiplier_gain[i, j] = -slope[n_free + i, j]
    solve_transposed(square, multiplier_gain)
    for entry in range(len(jacobian)):
        i, free = jacobian[entry, 0], jacobian[entry, 1]
        for j in range(2 + free if free < n_free else 0):
            slope[free, j] += outputs[first + entry] * multiplier_gain[i, j]

    noise_gain.fill(0.0)
    for noise in range(n_noise - 1, -1, -1):
        last = n_kept + noise
        pivots[noise] = pivot = slope[last, 1 + last]
        if pivot <= 0.0:
            return False
        reciprocal = -1.0 / pivot
        for j in range(1 + last):
            noise_gain[noise, j] = reciprocal * slope[last, j]
        for i in range(last):
            for j in range(2 + i):
                slope[i, j] += slope[last, 1 + i] * noise_gain[noise, j]
    # Only the lower triangle was computed: an unstable model would amplify any asymmetry.
    for i in range(n_kept):
        cost_to_go[i, 0] = slope[i, 0]
        for j in range(i + 1):
            cost_to_go[i, 1 + j] = cost_to_go[j, 1 + i] = slope[i, 1 + j]
    for i in range(n_states):
        stiffness[i] = max(stiffness[i], abs(cost_to_go[i, 1 + i]))
    return True


@inline
def _add_response(slope: Floats, row: int, weight: float, variable: int, gain: Floats) -> None:
    """Add the weight times a variable's step, as a function of s."""
    width = gain.shape[1]
    if 1 + variable < width:
        slope[row, 1 + variable] += weight
    else:
        solved = np.uint64(1 + variable - width)
        for j in range(width):
            slope[row, j] += weight * gain[solved, j]


@inline
def follow(
    gain: Floats,
    multiplier_gain: Floats,
    noise_gain: Floats,
    pivots: Floats,
    kept: Floats,
    change: Floats,
    multipliers: Floats,
    decrement: Floats,
) -> None:
    """Extend the step in `kept`, the first node and the parameters, over the whole interval.

    `kept` moves on to the last node, and the noise's share is added to the squared `decrement`.
    """
    n_kept, n_noise, (n_solved, width) = len(kept), len(pivots), gain.shape
    n_states = len(change) - n_noise - n_solved
    s = on_stack((width,))
    s[0] = 1.0
    for i in range(n_kept):
        s[1 + i] = kept[i]
    for i in range(n_noise):
        s[1 + n_kept + i] = change[n_states + i] = _apply(noise_gain, i, s, 1 + n_kept + i)
        decrement[0] += pivots[i] * noise_gain[i, 0] * noise_gain[i, 0]
    for i in range(n_solved):
        change[n_states + n_noise + i] = _apply(gain, i, s, width)
        multipliers[i] = _apply(multiplier_gain, i, s, width)
    for i in range(n_states):
        kept[i] = change[n_noise + n_solved + i]


@inline
def _apply(gain: Floats, row: int, s: Floats, length: int) -> float:
    """The states come last, as only they wait for the interval before."""
    total = gain[row, 0]
    for j in range(length - 1, 0, -1):
        total += gain[row, j] * s[j]
    return total


@inline
def weigh(
    function: Ints,
    path: Floats,
    parameters: Floats,
    data: Floats,
    weights: Floats,
    merit: Floats,
    largest: Floats,
) -> None:
    """Add the cost and the weighted defects to `merit`, and the last node to `largest`."""
    n_states, n_solved = len(largest), len(weights)
    inputs = on_stack((len(path) + len(parameters) + len(data),))
    outputs = on_stack((n_solved + 1,))
    _gather(path, parameters, data, n_states, inputs)
    call(function, inputs, outputs)
    penalty = 0.0
    for i in range(n_solved):
        penalty += weights[i] * abs(outputs[i])
    merit[0] += outputs[n_solved]
    merit[1] += penalty
    for i in range(n_states):
        largest[i] = max(largest[i], abs(path[len(path) - n_states + i]))


@inline
def _gather(path: Floats, parameters: Floats, data: Floats, n_states: int, inputs: Floats) -> None:
    for i in range(len(path)):
        inputs[i if i < n_states else i + len(parameters)] = path[i]
    for i in range(len(parameters)):
        inputs[n_states + i] = parameters[i]
    for i in range(len(data)):
        inputs[len(path) + len(parameters) + i] = data[i]
