"""The covariance of weighted sums of correlated noise, through a fitted autoregression.

A short model of the noise is far steadier than its sample autocorrelation at all lags. Either is
biased, since the fit has absorbed the noise at just the frequencies that matter. So the absorbed
part is put back at its expected size and the model fitted again, as restricted likelihood would.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel
from kktcov.engines import Problem
from kktcov.inference.errorbars.whiteness import LONG_RUN, is_white, series_of

# Outputs count as correlated with each other from this many standard errors.
_SIGNIFICANT = 3.5
# The noise before the first sample matters for this many time constants, or this many samples.
_MEMORY, _LONGEST_MEMORY = 7.0, 20_000
_REFITS = 2
# With a smaller share of white noise, rounding can make the model unstable.
_PREDICTABLE = 1e-6
# A needless model costs only a little steadiness, so this level is far above a warning's.
_NEEDLESS_MODELS = 0.2


class _NoiseGroup(NamedTuple):
    """The samples that share a noise model, and where each experiment's begin and end."""

    output: int
    own: Ints
    ends: Ints

    @classmethod
    def of(cls, output: int, runs: list[Ints]) -> "_NoiseGroup":
        return cls(output, np.concatenate(runs), np.cumsum([0, *map(len, runs)]))


class NoiseGroups:
    """The samples, grouped by the autoregression that they share, as their residuals suggest."""

    def __init__(self, problem: Problem, residuals: Floats) -> None:
        self._rows, outputs = problem.shared(_places)
        self._groups = [group for pair in enumerate(outputs) for group in _alike(*pair, residuals)]

    def covariance_of_sum(self, weights: Floats, noise: Floats) -> Floats:
        """The covariance of Σ weights[i]·e[i], with e correlated as `noise` was before the fit.

        The weights' columns are orthonormal, but for what priors contribute. No two outputs share
        an autoregression; the white noises that drive them may be correlated within a row.
        """
        levels = _levels(self._groups, noise)
        covariance = np.zeros((weights.shape[1],) * 2)
        for _ in range(1 + _REFITS):
            values, vectors = np.linalg.eigh(covariance)
            sizeable = values > 1e-6 * values.max(initial=0.0)
            absorbed = weights @ (vectors[:, sizeable] * np.sqrt(values[sizeable]))
            covariance = _given_absorbed(self._rows, self._groups, levels, weights, noise, absorbed)
        return covariance


def _places(problem: Problem) -> tuple[Ints, list[list[Ints]]]:
    """Each sample's row, counted through all experiments; and the series of each output."""
    first_rows = np.cumsum([0] + [len(record.times) for record in problem.study.experiments])
    found = [series_of(problem, output) for output in range(len(problem.equations.outputs))]
    rows = first_rows[problem.samples.experiment] + problem.samples.row
    return rows, [runs for runs in found if runs]


def _alike(output: int, runs: list[Ints], noise: Floats) -> list[_NoiseGroup]:
    """Experiments share a model, but for those whose noise it does not whiten."""
    groups = []
    while len(runs) > 1 and (long := sum(len(run) >= LONG_RUN for run in runs)):
        pooled = _NoiseGroup.of(output, runs)
        coefficients, _ = fit_autoregression(noise[pooled.own, None], pooled.ends)
        apart = [
            len(run) >= LONG_RUN
            and not is_white([_driver(noise[run], coefficients)], _NEEDLESS_MODELS / long)
            for run in runs
        ]
        if not any(apart):
            break
        groups += [[run] for run in itertools.compress(runs, apart)]
        runs = list(itertools.compress(runs, np.logical_not(apart)))
    return [_NoiseGroup.of(output, group) for group in [*groups, runs] if group]


def _driver(noise: Floats, coefficients: Floats) -> Floats:
    """The white noise behind each sample that has a whole past."""
    return np.convolve(noise, [1, *coefficients])[len(coefficients) : len(noise)]


def _levels(groups: list[_NoiseGroup], noise: Floats) -> list[tuple[float, float]]:
    """Each group has the size of its output's noise, and its own sum of squares in that unit.

    An output's noise has the size that its sigma states, and a group keeps its part of that.
    """
    outputs = [group.output for group in groups]
    own = [noise[group.own] @ noise[group.own] for group in groups]
    totals = np.bincount(outputs, own)[outputs]
    counts = np.bincount(outputs, [len(group.own) for group in groups])[outputs]
    return [
        (np.sqrt(total / count) or 1.0, energy / total * count if energy else len(group.own))
        for group, energy, total, count in zip(groups, own, totals, counts, strict=True)
    ]


def _given_absorbed(
    rows: Ints,
    groups: list[_NoiseGroup],
    levels: list[tuple[float, float]],
    weights: Floats,
    noise: Floats,
    absorbed: Floats,
) -> Floats:
    width = weights.shape[1]
    drivers = np.zeros((groups[-1].output + 1, rows.max() + 1))
    responses, total = np.zeros((*drivers.shape, width)), np.zeros((width, width))
    for (output, own, ends), (size, energy) in zip(groups, levels, strict=True):
        own_noise, own_weights, own_absorbed = noise[own], weights[own], absorbed[own]
        coefficients, share = fit_autoregression(
            np.column_stack([own_noise / size, own_absorbed]), ends
        )
        if absorbed.size:  # The fit absorbs more of coloured noise than of white.
            share *= energy + np.vdot(own_absorbed, own_absorbed)
            share /= len(own) + np.vdot(own_weights, own_weights)
        else:
            share *= energy / len(own)
        order, memory = len(coefficients), _memory(coefficients)
        for run in itertools.starmap(slice, itertools.pairwise(ends)):
            places = rows[own[run]]
            drivers[output, places[order:]] = _driver(own_noise[run], coefficients)
            # The sum's response to the driving noise before the first sample, and at each sample.
            response = np.vstack([np.zeros((memory, width)), own_weights[run] * np.sqrt(share)])
            _filter_backwards(response, coefficients)
            responses[output, places] = response[memory:]
            total += response[:memory].T @ response[:memory]
    mixed = _correlation(drivers) @ responses.reshape(len(drivers), responses[0].size)
    shape = (drivers.size, width)
    return total + responses.reshape(shape).T @ mixed.reshape(shape)


def fit_autoregression(values: Floats, ends: Ints) -> tuple[Floats, float]:
    """Burg's method, pooled over the columns and the runs between `ends`, at Hannan-Quinn's order.

    Returns a with x[t] + Σ a[k]·x[t-1-k] white, and that white noise's share of the variance.
    """
    count, longest = len(values), int((ends[1:] - ends[:-1]).max())
    highest = min(int(10 * math.log10(count)), count // 5, longest - 2)
    if highest < 1:
        return np.empty(0), 1.0
    reflections = np.zeros(highest)
    _burg(values.flatten(), values.flatten(), ends, reflections)
    orders, shares = np.arange(highest + 1), np.append(1.0, 1 - reflections**2).cumprod()
    penalty = max(2 * math.log(math.log(count)), 2.0)
    order = (np.log(shares) + penalty * orders / (count - 1 - orders)).argmin()
    while shares[order] < _PREDICTABLE and _slowest(_coefficients(reflections[:order])) >= 1:
        order -= 1
    return _coefficients(reflections[:order]), float(shares[order])


def _coefficients(reflections: Floats) -> Floats:
    coefficients = reflections.copy()
    for k in range(1, len(coefficients)):
        coefficients[:k] += coefficients[k] * coefficients[:k][::-1]
    return coefficients


@kernel
def _burg(forward: Floats, backward: Floats, ends: Ints, reflections: Floats) -> None:
    """The rows lie end to end, so that one plain loop covers a run."""
    width = len(forward) // ends[-1]
    for order in range(1, len(reflections) + 1):
        cross, energy = 0.0, 1e-300
        for run in range(len(ends) - 1):
            ahead = forward[(ends[run] + order) * width : ends[run + 1] * width]
            behind = backward[ends[run] * width :]
            for i in range(len(ahead)):
                cross += ahead[i] * behind[i]
                energy += ahead[i] * ahead[i] + behind[i] * behind[i]
        reflection = reflections[order - 1] = min(max(-2 * cross / energy, -0.9999), 0.9999)
        for run in range(len(ends) - 1):
            ahead = forward[(ends[run] + order) * width : ends[run + 1] * width]
            behind = backward[ends[run] * width :]
            for i in range(len(ahead)):
                a, b = ahead[i], behind[i]
                ahead[i], behind[i] = a + reflection * b, b + reflection * a


def _memory(coefficients: Floats) -> int:
    """How many samples back the noise still matters."""
    decay = max(1 - _slowest(coefficients), 1e-9)
    return min(int(_MEMORY / decay) + len(coefficients), _LONGEST_MEMORY)


def _slowest(coefficients: Floats) -> float:
    companion = np.eye(len(coefficients), k=-1)
    companion[:1] = -coefficients
    return float(np.abs(np.linalg.eigvals(companion)).max(initial=0.0))


@kernel
def _filter_backwards(values: Floats, coefficients: Floats) -> None:
    """`scipy.signal.lfilter` would do, but importing it takes longer than a whole fit."""
    for t in range(len(values) - 1, -1, -1):
        for k in range(min(len(coefficients), len(values) - 1 - t)):
            for j in range(values.shape[1]):
                values[t, j] -= coefficients[k] * values[t + 1 + k, j]


def _correlation(drivers: Floats) -> Floats:
    """The driving noises' correlation, which is the identity unless a pair's is beyond doubt."""
    if len(drivers) == 1:
        return np.ones((1, 1))
    products = drivers @ drivers.T
    scale = np.sqrt(np.diag(products)) + 1e-300
    correlation = products / scale / scale[:, None]
    np.fill_diagonal(correlation, 0.0)
    counts: Ints = np.count_nonzero(drivers, axis=1)
    if (abs(correlation) * np.outer(counts, counts) ** 0.25).max() < _SIGNIFICANT:
        correlation[:] = 0.0
    return correlation + np.eye(len(drivers))
