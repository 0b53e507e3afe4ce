"""Whether an optimum looks like the right one, from its residuals and the samples' own scatter."""

import enum

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem
from kktcov.search.guess.series import layout_of, readings, residuals

_LAGS = 3
# Chance is allowed this many of its standard deviations, and one more for each tenfold of series.
_STRICTNESS = 3.0
# Beyond chance, noise may be this much larger than the scatter, and this much correlated.
_SIZE, _CORRELATION = 1.2, 0.1
# Residuals under this share of the scatter are those of exact data, whatever their pattern.
_NEGLIGIBLE = 0.01
# A curve explains its samples if it leaves under this share of their variance.
_UNEXPLAINED = 0.25
# The log-likelihood that luck gains over a constant: this much, and so much for each estimate.
_LUCK, _LUCK_PER_ESTIMATE = 10, 2
_FAR = 3.0  # scatters


class Quality(enum.IntEnum):
    """What a fit leaves unexplained, from the least to the most.

    It is `UNCLEAR` where the samples are so sparse or noisy that they look like noise themselves.
    """

    NOISE = enum.auto()
    UNCLEAR = enum.auto()
    PATTERN = enum.auto()
    SIGNAL = enum.auto()


def judge(problem: Problem, z: Floats, noise: Floats) -> Ints:
    """A `Quality` for each experiment. `noise` is each sample's scatter around a smooth curve."""
    qualities = np.full(len(problem.study.experiments), Quality.NOISE)
    if not len(problem.samples):
        return qualities
    misses, values, firsts = residuals(problem, z), readings(problem), layout_of(problem).firsts
    deterministic = not problem.equations.noisy
    if deterministic and not _explains_something(problem, misses, values):
        return np.full_like(qualities, Quality.SIGNAL)
    counts, owners = np.diff(firsts, append=len(misses)), problem.samples.experiment[firsts]
    if deterministic:
        # The scatter is a measure only where a smooth curve explains most of some series.
        def means(terms: Floats) -> Floats:
            return np.add.reduceat(terms, firsts) / counts

        variances = means((values - means(values).repeat(counts)) ** 2)
        shown = np.maximum(means(misses**2), noise[firsts] ** 2) < _UNEXPLAINED * variances
        qualities[owners] = Quality.UNCLEAR
        qualities[owners[shown]] = Quality.NOISE
    np.maximum.at(qualities, owners, _left_by(misses / noise, firsts, counts))
    return qualities


def is_far_off(problem: Problem, z: Floats, noise: Floats) -> bool:
    """Whether the fit explains nothing, or misses most samples by far.

    That asks more than `judge`, which any one series can fail: a short one shows too little of its
    scatter, and on real data a right optimum leaves some signal too.
    """
    misses = residuals(problem, z)
    if not (problem.equations.noisy or _explains_something(problem, misses, readings(problem))):
        return True
    return bool(np.median(abs(misses / noise)) > _FAR)


def _left_by(relative: Floats, firsts: Ints, counts: Ints) -> Ints:
    """For each series. Noise is as small as the scatter, and as rough."""
    chance = (_STRICTNESS + np.log10(len(firsts))) / np.sqrt(counts)
    power = np.add.reduceat(relative**2, firsts)
    position = np.arange(len(relative)) - firsts.repeat(counts)
    left = np.full(len(firsts), Quality.NOISE)
    for lag in range(1, _LAGS + 1):
        lagged = np.add.reduceat(relative * np.roll(relative, lag) * (position >= lag), firsts)
        left[abs(lagged) > (_CORRELATION + chance) * power] = Quality.PATTERN
    left[power < counts * _NEGLIGIBLE**2] = Quality.NOISE
    left[~(power <= counts * (_SIZE + chance) ** 2)] = Quality.SIGNAL
    return left


def _explains_something(problem: Problem, misses: Floats, values: Floats) -> bool:
    """Whether the fit is nearer the samples than their means are, by more than luck allows."""
    gain = 0.0
    for output in np.unique(problem.samples.output):
        own = problem.samples.output == output
        ratio = values[own].var() / np.mean(misses[own] ** 2)
        if ratio * _UNEXPLAINED > 1:
            return True
        gain += own.sum() / 2 * np.log(max(ratio, 1))
    return gain > _LUCK + _LUCK_PER_ESTIMATE * len(problem.names)
