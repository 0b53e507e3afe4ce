"""A low-pass filter for irregular samples that chooses its own bandwidth.

It is the cubic smoothing spline, computed as the Kalman smoother of an integrated random walk.
That form stays accurate for any spacing, and gives the likelihood that picks the bandwidth.
"""

import math

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import kernel


class Smoother:
    """Smooths any values sampled at the sorted `times`, and evaluates the result at `nodes`."""

    def __init__(self, times: Floats, nodes: Floats) -> None:
        distinct, self._group, counts = np.unique(times, return_inverse=True, return_counts=True)
        self._variances = 1.0 / counts
        self._nodes = len(nodes)
        self._clocks = []
        if len(distinct) > 1:
            gaps = np.diff(distinct)
            elapsed = (distinct - distinct[0]) / gaps.mean()
            self._clocks.append((elapsed, np.interp(nodes, distinct, elapsed)))
            # Samples are often taken densely where the signal is fast. Then it is their count,
            # not the time, along which the signal is evenly smooth.
            if gaps.max() > 3 * gaps.min():
                count = np.arange(len(distinct), dtype=float)
                self._clocks.append((count, np.interp(nodes, distinct, count)))

    def __call__(self, values: Floats) -> tuple[Floats, float]:
        """The smooth curve, held constant outside the samples, and the noise's estimated sigma."""
        means = np.bincount(self._group, values) * self._variances
        scatter = float(np.sum((values - means[self._group]) ** 2))
        repeats = len(values) - len(means)
        if not self._clocks:
            return np.full(self._nodes, means[0]), math.sqrt(scatter / max(repeats, 1))
        fits = [
            _smooth(clock, means, self._variances, scatter, repeats, nodes)
            for clock, nodes in self._clocks
        ]
        _, curve, noise = min(fits, key=lambda fit: fit[0])
        return curve, noise


@kernel
def _filter(
    times: Floats, values: Floats, variances: Floats, roughness: float, record: Floats
) -> tuple[float, float]:
    """Sum of the innovations' log variances, and of their standardised squares.

    The first two samples fix level and slope. Row k of `record` receives the filtered level and
    slope, and the three entries of their covariance.
    """
    h = times[1] - times[0]
    level, slope = values[1], (values[1] - values[0]) / h
    ll, ls = variances[1], variances[1] / h
    ss = (variances[0] + variances[1]) / (h * h) + roughness * h / 3
    record[1, 0], record[1, 1], record[1, 2], record[1, 3], record[1, 4] = level, slope, ll, ls, ss
    logs, product, squares = 0.0, 1.0, 0.0
    for k in range(2, len(times)):
        h = times[k] - times[k - 1]
        level += h * slope
        ll += h * (2 * ls + h * (ss + roughness * h / 3))
        ls += h * (ss + roughness * h / 2)
        ss += roughness * h
        total = ll + variances[k]
        inverse = 1 / total
        innovation = values[k] - level
        level += ll * inverse * innovation
        slope += ls * inverse * innovation
        ss -= ls * ls * inverse
        ll, ls = ll * inverse * variances[k], ls * inverse * variances[k]
        squares += innovation * innovation * inverse
        product *= total
        if not 1e-100 < product < 1e100:
            logs, product = logs + math.log(product), 1.0
        record[k, 0], record[k, 1] = level, slope
        record[k, 2], record[k, 3], record[k, 4] = ll, ls, ss
    return logs + math.log(product), squares


@kernel
def _smooth(
    times: Floats, values: Floats, variances: Floats, scatter: float, repeats: int, nodes: Floats
) -> tuple[float, Floats, float]:
    """Minus twice the best log-likelihood, the curve at `nodes`, and the noise's sigma."""
    size = len(times)
    record = np.empty((size, 5))
    freedom = max(size - 2 + repeats, 1)
    best, roughness, noise = math.inf, 1.0, 0.0
    # From an interpolant down to a straight line, the bandwidth falling by 2^(1/2) at a time.
    trial = 16.0
    while trial * size * size * size * size > 16:
        logs, squares = _filter(times, values, variances, trial, record)
        variance = (squares + scatter) / freedom
        score = logs + freedom * math.log(variance + 1e-300)
        if score < best:
            best, roughness, noise = score, trial, math.sqrt(variance)
        trial /= 4
    _filter(times, values, variances, roughness, record)

    for k in range(size - 2, 0, -1):
        h = times[k + 1] - times[k]
        ll, ls, ss = record[k, 2], record[k, 3], record[k, 4]
        next_ll = ll + h * (2 * ls + h * (ss + roughness * h / 3))
        next_ls = ls + h * (ss + roughness * h / 2)
        next_ss = ss + roughness * h
        level_gap = record[k + 1, 0] - record[k, 0] - h * record[k, 1]
        slope_gap = record[k + 1, 1] - record[k, 1]
        determinant = next_ll * next_ss - next_ls * next_ls
        if determinant > 0:
            a = (next_ss * level_gap - next_ls * slope_gap) / determinant
            b = (next_ll * slope_gap - next_ls * level_gap) / determinant + h * a
            record[k, 0] += ll * a + ls * b
            record[k, 1] += ls * a + ss * b
    h = times[1] - times[0]
    line = record[1, 0] - h * record[1, 1]
    wander = roughness * (h * h * h) / 3
    record[0, 0] = line + (values[0] - line) * wander / (wander + variances[0])
    record[0, 1] = record[1, 1] - 1.5 * (record[0, 0] - line) / h

    curve = np.empty(len(nodes))
    k = 0
    for node in range(len(nodes)):
        while k < size - 2 and nodes[node] > times[k + 1]:
            k += 1
        h = times[k + 1] - times[k]
        u = (nodes[node] - times[k]) / h
        rise = record[k + 1, 0] - record[k, 0]
        bend = (1 - u) * (h * record[k, 1] - rise) - u * (h * record[k + 1, 1] - rise)
        curve[node] = record[k, 0] + u * (rise + (1 - u) * bend)
    return best, curve, noise
