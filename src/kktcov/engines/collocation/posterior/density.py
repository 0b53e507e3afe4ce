"""The negative log posterior of a position, and its gradient: one simulation and its adjoint.

The density is that of the estimates and the noise. The states follow from them, each node solving
its interval's nonlinear equations.
"""

import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import bare_kernel, call, call_address, inline, on_stack
from kktcov.compiler.lu import solve_transposed
from kktcov.engines.collocation.newton.packing import (
    ADDRESS,
    CLOSURE,
    INTERVAL,
    N_INPUTS,
    N_OUTPUTS,
    ROOT,
    Functions,
    Stages,
)
from kktcov.engines.collocation.newton.sweeps import call_prior, load_root, load_sample, longest
from kktcov.engines.collocation.posterior.coordinates import (
    RATE,
    WhitenedCoordinates,
    adjoint_of_tables,
    adjusted_noise,
    locate,
)
from kktcov.engines.collocation.posterior.functions import DEFECTS, DIFFUSION, FIRST_NODES, Sizes
from kktcov.engines.implicit_step import newton_correction
from kktcov.engines.posterior.bounds import change_variables, place_estimates
from kktcov.engines.posterior.metric import Metric
from kktcov.engines.posterior.reference import Phase
from kktcov.engines.posterior.trajectory import DIVERGENT, kick, kick_and_drift

_ITERATIONS = 30
# A correction this small beside the state ends an interval's solve, whatever its tolerance.
_ROUNDING = 1e-9


class Target(NamedTuple):
    """A posterior, and the space that its evaluation writes to."""

    stages: Stages
    functions: Functions
    sizes: Sizes
    coordinates: WhitenedCoordinates
    z: Floats  # of the last position
    factors: Floats  # of each interval's Jacobian there
    slopes: Floats  # of the cost in each estimate


@bare_kernel
def leapfrog(
    target: Target, metric: Metric, angle: float, steps: int, value: float, phase: Phase
) -> tuple[float, float, int]:
    """`Density.leapfrog` in one call, as a small model's step takes less than a call does."""
    n_free = len(target.coordinates.box.free)
    start, gained = value + kick(metric, n_free, 0.0, phase), 0.0
    for step in range(steps):
        kick_and_drift(metric, n_free, angle, phase)
        value = potential(target, phase.position, phase.gradient)
        gained = value + kick(metric, n_free, angle, phase) - start
        if not gained < DIVERGENT:
            return value, math.inf, step + 1
    return value, gained, steps


@bare_kernel
def potential(target: Target, position: Floats, gradient: Floats) -> float:
    """Return the negative log density and write its gradient, or inf if the model has no value."""
    stages, table, z = target.stages, target.functions.table, target.z
    coordinates, n_states = target.coordinates, len(target.sizes.states)
    n_columns, n_data = stages.columns.shape[1], stages.root_data.shape[1]
    inputs, outputs = on_stack((longest(table, N_INPUTS),)), on_stack((longest(table, N_OUTPUTS),))
    adjoint, slopes = on_stack((n_states + stages.parameters.shape[1],)), target.slopes

    total = 0.0
    slopes.fill(0.0)
    gradient[: len(coordinates.box.free)] = 0.0
    place_estimates(coordinates.box, coordinates.reference, position, z)
    for prior in range(len(stages.priors)):
        call_prior(stages, table, z, prior, inputs, outputs)
        total += outputs[0]
        slopes[stages.priors[prior, 0]] += outputs[1]

    sample = len(stages.sample_node) - 1
    for e in range(len(stages.parameters) - 1, -1, -1):
        # With the first node at zero, the root's constraints are minus the initial state.
        load_root(stages, z, e, n_states, inputs)
        for i in range(n_states):
            inputs[n_columns + i] = 0.0
        call(table[FIRST_NODES], inputs, outputs)
        for i in range(n_states):
            inputs[n_columns + i] = z[stages.first_node[e] + i] = -outputs[i]
        if not _simulate(target, e, position):
            return math.inf
        cost, sample = _sweep_adjoint(target, e, sample, position, adjoint, gradient)
        total += cost
        for i in range(n_states):
            inputs[n_columns + n_states + n_data + i] = -adjoint[i]
        call(table[ROOT], inputs, outputs)
        for i in range(n_columns):
            if stages.columns[e, i] >= 0:
                direct = adjoint[n_states + i] if n_states + i < len(adjoint) else 0.0
                slopes[stages.columns[e, i]] += direct + outputs[1 + i]

    total += change_variables(coordinates.box, position, z, slopes, gradient)
    return total if math.isfinite(total) else math.inf


@inline
def _diffusion_ratios(
    target: Target, e: int, inputs: Floats, diffusion: Floats, ratios: Floats
) -> bool:
    """Load the experiment's parameters into `inputs`, and find r. False if s is always 1."""
    stages, table, centre = target.stages, target.functions.table, target.coordinates.diffusion
    n_states, n_variables = len(target.sizes.states), stages.interval_index.shape[1]
    for i in range(len(target.sizes.parameters)):
        inputs[n_states + i] = target.z[stages.parameters[e, i]]
    if len(centre) == 0 or stages.first_interval[e] == stages.first_interval[e + 1]:
        return False
    for i in range(stages.interval_data.shape[1]):
        inputs[n_variables + i] = stages.interval_data[stages.first_interval[e], i]
    call_address(table[DIFFUSION, ADDRESS], table[DIFFUSION, CLOSURE], inputs, diffusion)
    for i in range(len(target.sizes.noise)):
        ratios[i] = diffusion[i, 0] / centre[e, i]
    return True


@bare_kernel
def _simulate(target: Target, e: int, position: Floats) -> bool:
    """Fill in one experiment's path from its first node. False if an interval has no solution."""
    stages, (table, pattern), sizes, coordinates, z, factors, _ = target
    n_states, n_noise, n_solved = len(sizes.states), len(sizes.noise), len(sizes.solved)
    n_kept = n_states + len(sizes.parameters)
    n_given, last_node = n_kept + n_noise, n_solved - n_states
    data, reference = stages.interval_data, coordinates.reference
    inputs, outputs = on_stack((longest(table, N_INPUTS),)), on_stack((longest(table, N_OUTPUTS),))
    offset, solved = on_stack((n_given,)), on_stack((n_solved,))
    correction, matrix = on_stack((n_solved, 1)), on_stack((n_solved, n_solved + 1))
    diffusion, ratios = on_stack((n_noise, 1 + len(sizes.parameters))), on_stack((n_noise,))
    address, closure = table[DEFECTS, ADDRESS], table[DEFECTS, CLOSURE]

    scaled = _diffusion_ratios(target, e, inputs, diffusion, ratios)
    places = on_stack((len(coordinates.tables.entries), 3))
    locate(coordinates, e, position, places)
    node = np.uint64(stages.first_node[e])
    for i in range(n_states):
        inputs[i] = z[node + np.uint64(i)]
        offset[i] = inputs[i] - reference[node + np.uint64(i)]
    for i in range(n_states, n_kept):
        offset[i] = inputs[i] - reference[stages.parameters[e, i - n_states]]
    own, coordinate = node + np.uint64(n_states), len(coordinates.box.free)

    for k in range(np.uint64(stages.first_interval[e]), np.uint64(stages.first_interval[e + 1])):
        for i in range(data.shape[1]):
            inputs[n_given + n_solved + i] = data[k, i]
        for i in range(n_noise):
            centre = reference[own + np.uint64(i)]
            u = position[np.uint64(coordinate + np.int64(k) * n_noise + i)]
            noise = centre + coordinates.spread[k, i] * u
            # The states last, as only they wait for the interval before.
            for j in range(n_kept + i - 1, -1, -1):
                noise += coordinates.noise_gains[k, i, j] * offset[j]
            if len(places):
                noise += adjusted_noise(coordinates, places, k, i, offset, n_kept + i, u)
            if scaled:
                # K holds the whole first-order response to g, so s must add none of its own.
                w, r = coordinates.centring[k, i], ratios[i]
                noise = (noise + centre * w * (r - 1.0)) / math.sqrt(1.0 - w + w * r * r)
            inputs[n_kept + i] = z[own + np.uint64(i)] = noise
            offset[n_kept + i] = noise - centre
        own += np.uint64(n_noise)
        for i in range(n_solved):
            guess = reference[own + np.uint64(i)]
            for j in range(n_given):
                guess += coordinates.state_gains[k, i, j] * offset[j]
            solved[i] = guess

        iteration = 0
        while True:
            for i in range(n_solved):
                inputs[n_given + i] = solved[i]
            call_address(address, closure, inputs, outputs)
            newton_correction(outputs, n_solved, pattern, 0, matrix, correction)
            converged = True
            for first in range(0, n_solved, n_states):
                for i in range(n_states):
                    solved[first + i] -= correction[first + i, 0]
                    limit = coordinates.tolerance[k, i] + _ROUNDING * abs(solved[first + i])
                    converged &= abs(correction[first + i, 0]) <= limit
            if converged:
                break
            iteration += 1
            if iteration == 2 * _ITERATIONS:
                return False
            if iteration == _ITERATIONS:  # Far from the reference, its guess can mislead.
                for i in range(n_solved):
                    solved[i] = inputs[i % n_states]

        for i in range(n_solved):
            z[own + np.uint64(i)] = solved[i]
            for j in range(n_solved + 1):
                factors[k, i, j] = matrix[i, j]
        for i in range(n_states):
            inputs[i] = solved[last_node + i]
            offset[i] = solved[last_node + i] - reference[own + np.uint64(last_node + i)]
        own += np.uint64(n_solved)
    return True


@bare_kernel
def _sweep_adjoint(
    target: Target, e: int, sample: int, position: Floats, adjoint: Floats, gradient: Floats
) -> tuple[float, int]:
    """Given an experiment's last sample, return its cost and the sample before its first.

    Its slopes in u go to `gradient`, and those in the first node and the parameters to `adjoint`.
    """
    stages, (table, _), sizes, coordinates, z, factors, _ = target
    n_states, n_noise, n_solved = len(sizes.states), len(sizes.noise), len(sizes.solved)
    n_kept = n_states + len(sizes.parameters)
    n_given, last_node = n_kept + n_noise, n_solved - n_states
    data, n_data = stages.interval_data, stages.interval_data.shape[1]
    inputs, outputs = on_stack((longest(table, N_INPUTS),)), on_stack((longest(table, N_OUTPUTS),))
    sensed = on_stack((longest(table, N_INPUTS),))
    slope, multipliers = on_stack((n_given,)), on_stack((n_solved, 1))
    matrix = on_stack((n_solved, n_solved + 1))
    diffusion, ratios = on_stack((n_noise, 1 + len(sizes.parameters))), on_stack((n_noise,))
    ratio_slope, offset = on_stack((n_noise,)), on_stack((n_given,))
    scale_slope = on_stack((len(coordinates.tables.entries),))
    address, closure = table[INTERVAL, ADDRESS], table[INTERVAL, CLOSURE]

    scaled = _diffusion_ratios(target, e, inputs, diffusion, ratios)
    places = on_stack((len(coordinates.tables.entries), 3))
    locate(coordinates, e, position, places)
    for i in range(n_given):
        slope[i] = 0.0
    for i in range(n_noise):
        ratio_slope[i] = 0.0
    scale_slope[:] = 0.0
    first, k = stages.first_interval[e], stages.first_interval[e + 1]
    node = stages.first_node[e] + (k - first) * (n_noise + n_solved)
    total, jacobian, coordinate = 0.0, 1.0, len(coordinates.box.free)
    while True:
        while sample >= 0 and stages.sample_node[sample] == node:
            element = stages.sample_element[sample]
            load_sample(stages, table, z, e, sample, n_states, sensed)
            call_address(table[element, ADDRESS], table[element, CLOSURE], sensed, outputs)
            total += outputs[0]
            for i in range(n_kept):
                slope[i] += outputs[1 + i]
            sample -= 1
        if k == first:
            break
        k -= 1
        node -= n_noise + n_solved
        at = np.uint64(k)

        for i in range(n_solved):
            multipliers[i, 0] = -slope[i - last_node] if i >= last_node else 0.0
            for j in range(n_solved + 1):
                matrix[i, j] = factors[at, i, j]
        solve_transposed(matrix, multipliers)
        for i in range(n_states):
            inputs[i] = z[np.uint64(node + i)]
        for i in range(n_noise + n_solved):
            inputs[n_kept + i] = z[np.uint64(node + n_states + i)]
        for i in range(n_data):
            inputs[n_given + n_solved + i] = data[at, i]
        for i in range(n_solved):
            inputs[n_given + n_solved + n_data + i] = multipliers[i, 0]
        call_address(address, closure, inputs, outputs)
        total += outputs[0]
        for i in range(n_given):
            slope[i] = outputs[1 + i] + slope[i] if n_states <= i < n_kept else outputs[1 + i]

        for i in range(n_noise - 1, -1, -1):
            inner, widening = slope[n_kept + i], 1.0
            own = np.uint64(coordinate + k * n_noise + i)
            if scaled:
                w, r = coordinates.centring[at, i], ratios[i]
                squared = 1.0 / (1.0 - w + w * r * r)
                ratio_slope[i] += squared * w * r * (1.0 - inner * inputs[n_kept + i])
                inner *= math.sqrt(squared)
                ratio_slope[i] += inner * w * coordinates.reference[node + n_states + i]
                jacobian *= math.sqrt(squared)
            if len(places):
                for j in range(n_kept + i):
                    offset[j] = inputs[j] - coordinates.reference[stages.interval_index[at, j]]
                widening = adjoint_of_tables(
                    coordinates,
                    places,
                    at,
                    i,
                    offset,
                    n_kept + i,
                    position[own],
                    inner,
                    slope,
                    scale_slope,
                )
                jacobian *= widening
            if not 1e-100 < jacobian < 1e100:  # A logarithm costs as much as the rest together.
                total, jacobian = total - math.log(jacobian), 1.0
            gradient[own] = inner * widening * coordinates.spread[at, i]
            for j in range(n_kept + i):
                slope[j] += inner * coordinates.noise_gains[at, i, j]

    for i in range(n_kept):
        adjoint[i] = slope[i]
    for i in range(n_kept - n_states):
        for j in range(n_noise if scaled else 0):
            response = diffusion[j, 1 + i] / coordinates.diffusion[e, j]
            adjoint[n_states + i] += ratio_slope[j] * response
    for j in range(len(places)):
        gradient[coordinates.tables.scales[e, j]] += scale_slope[j] * places[j, RATE]
    return total - math.log(jacobian), sample
