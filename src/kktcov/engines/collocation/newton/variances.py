"""The covariance along the whole path from the Riccati factor, in one sweep forward."""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.compiler import bare_kernel, inline, on_stack
from kktcov.engines.collocation.newton.packing import Stages
from kktcov.engines.collocation.newton.sweeps import Factor
from kktcov.engines.collocation.problem import Collocated

# These are the rows of `_places`' result.
_EXPERIMENT, _NODE, _POSITION = range(3)
_NONE = -1


@inline
def carry_covariance(gains: Floats, joint: Floats, across: Floats, carried: Floats) -> None:
    """Carry `joint`, the covariance of s, to y = y° + G s, where `gains` holds [y°, G].

    Writes y's covariance with s to `across`, and then its own to the first rows and columns of
    `carried`, which may be `joint` itself.
    """
    n_rows, width = across.shape
    for i in range(n_rows):
        for j in range(width):
            total = 0.0
            for a in range(width):
                total += gains[i, 1 + a] * joint[a, j]
            across[i, j] = total
    for i in range(n_rows):
        for j in range(i + 1):
            total = 0.0
            for a in range(width):
                total += across[i, a] * gains[j, 1 + a]
            carried[i, j] = carried[j, i] = total


@bare_kernel
def propagate_covariance(stages: Stages, factor: Factor, blocks: Floats, nodes: Floats) -> None:
    """Writes the covariance of each node's states with [those states, the parameters].

    It carries that of [states, parameters, noise] from each node to the next. Given what precedes
    it, a noise variable has its gains for a mean and its pivot for a precision.
    """
    _, n_states, n_kept = nodes.shape
    n_noise, n_solved = factor.pivots.shape[1], factor.state_gains.shape[1]
    n_free, last_node = n_kept + n_noise, n_solved - n_states
    joint, across = on_stack((n_free, n_free)), on_stack((n_states, n_free))
    first = on_stack((n_states, blocks.shape[1]))
    for e in range(len(blocks)):
        carry_covariance(factor.first_gains[e], blocks[e], first, joint)
        for j in range(n_states, n_kept):
            for i in range(n_states):
                across[i, j] = first[i, j - n_states]
            for i in range(n_states, n_kept):
                joint[i, j] = blocks[e, i - n_states, j - n_states]
        for k in range(stages.first_interval[e], stages.first_interval[e + 1] + 1):
            for i in range(n_states):
                for j in range(n_states, n_kept):
                    joint[i, j] = joint[j, i] = across[i, j]
                for j in range(n_kept):
                    nodes[k + e, i, j] = joint[i, j]
            if k == stages.first_interval[e + 1]:
                break
            for noise in range(n_noise):
                last, own = n_kept + noise, 1.0 / factor.pivots[k, noise]
                for i in range(last):
                    total = 0.0
                    for j in range(last):
                        total += factor.noise_gains[k, noise, 1 + j] * joint[j, i]
                    joint[i, last] = joint[last, i] = total
                    own += factor.noise_gains[k, noise, 1 + i] * total
                joint[last, last] = own
            carry_covariance(factor.state_gains[k, last_node:], joint, across, joint)


def local_variances(
    problem: Collocated, blocks: Floats, nodes: Floats, gradients: sparse.csr_array
) -> Floats:
    """Return variances of functions of one experiment's estimates, or a node and the parameters.

    A row of `gradients` that reaches further gets NaN.
    """
    variances = np.empty(gradients.shape[0])
    pointers, weights = gradients.indptr.astype(np.int64), gradients.data.astype(np.float64)
    places = _places(problem, gradients.indices)
    _quadratic_forms(pointers, weights, places, blocks, nodes, variances)
    return variances


def _places(problem: Collocated, variables: Ints) -> Ints:
    """Return the experiment, the node, and the position in its block or node, of entries of z."""
    estimates, starts, first_rows = problem.shared(_layout)
    places = np.empty((3, len(variables)), dtype=np.int64)
    places[_EXPERIMENT] = experiment = problem.owners(variables)
    node, places[_POSITION] = np.divmod(variables - starts[experiment], problem.stride)
    places[_NODE] = first_rows[experiment] + node
    is_estimate = np.flatnonzero(variables < starts[0])
    places[:, is_estimate] = estimates[:, variables[is_estimate]]
    return places


def _layout(problem: Collocated) -> tuple[Ints, Ints, Ints]:
    """The estimates' places, and each experiment's start in z and among the nodes."""
    columns, own = problem.estimates.columns, problem.estimates.own
    estimates = np.full((3, len(problem.names) + 1), _NONE)
    estimates[_POSITION, columns] = np.arange(len(own))
    estimates[_EXPERIMENT, columns[:, own]] = np.arange(len(columns))[:, None]
    first_rows = np.cumsum([0] + [len(mesh) for mesh in problem.meshes])
    return estimates, problem.first_nodes[:, 0].copy(), first_rows


@bare_kernel
def _quadratic_forms(
    pointers: Ints, weights: Floats, places: Ints, blocks: Floats, nodes: Floats, variances: Floats
) -> None:
    _, n_states, n_kept = nodes.shape
    for row in range(len(variances)):
        total = 0.0
        for a in range(pointers[row], pointers[row + 1]):
            for b in range(pointers[row], pointers[row + 1]):
                if weights[a] == 0.0 or weights[b] == 0.0 or places[_NODE, a] < places[_NODE, b]:
                    continue
                e, node, i = places[_EXPERIMENT, a], places[_NODE, a], places[_POSITION, a]
                other, j = places[_EXPERIMENT, b], places[_POSITION, b]
                entry = np.nan
                if e == other or min(e, other) == _NONE:
                    if node == _NONE:
                        entry = blocks[max(e, other, 0), i, j]
                    elif node == places[_NODE, b] and max(i, j) < n_states:
                        entry = nodes[node, i, j]
                    elif places[_NODE, b] == _NONE and i < n_states and n_states + j < n_kept:
                        entry = 2 * nodes[node, i, n_states + j]  # For this pair and its mirror.
                total += weights[a] * entry * weights[b]
        variances[row] = total
