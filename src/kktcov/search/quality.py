"""Whether an optimum looks like the right one, from its residuals and the samples' own scatter.

Throughout, `noise` is each sample's scatter around a smooth curve through its series.
"""

import enum

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.engines.starts.series import readings, residuals, series_table

# Chance is allowed this many of its standard deviations, and one more for each tenfold of series.
_STRICTNESS = 3.0
# Beyond chance, noise may be this many times the scatter, and this much correlated.
_SIZE, _CORRELATION = 1.2, 0.1
# Residuals under this share of the scatter are those of exact data, whatever their pattern.
_NEGLIGIBLE = 0.01
# A curve explains its samples if it leaves under this share of their variance.
_UNEXPLAINED = 0.25
# The log-likelihood that luck gains over a constant: this much, and so much for each estimate.
_LUCK, _LUCK_PER_ESTIMATE = 10, 2
# A fit is far off if its median residual is over this many times the scatter.
_FAR = 3.0


class Quality(enum.IntEnum):
    """What a fit leaves unexplained, from the least to the most.

    It is `UNCLEAR` where the residuals are small but correlated, and where the samples are so
    sparse or noisy that they look like noise themselves.
    """

    NOISE = enum.auto()
    UNCLEAR = enum.auto()
    SIGNAL = enum.auto()


def judge(problem: Problem, z: Floats, noise: Floats) -> Quality:
    """The quality of the experiment that is fitted worst."""
    if not len(problem.samples):
        return Quality.NOISE
    misses, values, firsts = residuals(problem, z), readings(problem), series_table(problem).firsts
    counts = np.diff(firsts, append=len(misses))

    def means(terms: Floats) -> Floats:
        return np.add.reduceat(terms, firsts) / counts

    chance = (_STRICTNESS + np.log10(len(firsts))) / np.sqrt(counts)
    relative = misses / noise
    power = means(relative**2)
    if not (power <= (_SIZE + chance) ** 2).all() or explains_nothing(problem, misses):
        return Quality.SIGNAL
    products = relative * np.roll(relative, 1)
    products[firsts] = 0
    correlated = abs(means(products)) > (_CORRELATION + chance) * power
    if (correlated & (power >= _NEGLIGIBLE**2)).any():
        return Quality.UNCLEAR
    if problem.equations.noisy:
        return Quality.NOISE
    # The scatter is a measure only where a smooth curve explains most of some series.
    variances = means((values - means(values).repeat(counts)) ** 2)
    shown = np.maximum(means(misses**2), noise[firsts] ** 2) < _UNEXPLAINED * variances
    experiments = problem.samples.experiment[firsts]
    return Quality.NOISE if np.isin(experiments, experiments[shown]).all() else Quality.UNCLEAR


def is_far_off(misses: Floats, noise: Floats) -> bool:
    """Whether a fit with these residuals misses most samples by far.

    That asks more than `judge`, which any one series can fail: a short one shows too little of its
    scatter, and on real data a right optimum leaves some signal too.
    """
    return bool(np.median(abs(misses / noise)) > _FAR)


def explains_nothing(problem: Problem, misses: Floats) -> bool:
    """Whether a fit with these residuals is no nearer the samples than their means, but for luck.

    Either the signal is weak, or the fit has missed one that is too fast for the samples to show.
    The path of an SDE follows any samples, so its residuals cannot tell.
    """
    if problem.equations.noisy:
        return False
    gain, values = 0.0, readings(problem)
    for output in np.unique(problem.samples.output):
        own = problem.samples.output == output
        ratio = values[own].var() / np.mean(misses[own] ** 2)
        if ratio * _UNEXPLAINED > 1:
            return False
        gain += own.sum() / 2 * np.log(max(ratio, 1))
    return not gain > _LUCK + _LUCK_PER_ESTIMATE * len(problem.names)
