"""The samples as series, one for each output of each experiment, and their scatter."""

import functools
from typing import Any, NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import Compiled
from kktcov.engines.problem import Problem
from kktcov.engines.starts.smoother import Smoother
from kktcov.study import TIME, likelihood_of
from kktcov.study.likelihoods import Likelihood

_OUTLIER = 4.0  # median absolute residuals
# A smooth curve can pass through every sample. The scatter is then taken as this share of their
# range, or of their size if they are all alike.
_LEAST_SCATTER, _LEVEL_SCATTER = 1e-4, 0.02
_MEDIAN_WINDOW = 5


class SampleSeries(NamedTuple):
    experiment: int
    output: int
    samples: slice
    likelihood: Likelihood


class SeriesTable(NamedTuple):
    """`firsts` is where each of the `series` begins among the samples.

    `trials` is each sample's second argument at the guesses, if any is a count.
    """

    series: list[SampleSeries]
    firsts: Ints
    logarithmic: Bools
    trials: Floats | None


def series_table(problem: Problem) -> SeriesTable:
    return problem.shared(_series_table)


def _series_table(problem: Problem) -> SeriesTable:
    samples = problem.samples
    likelihoods = [likelihood_of(output) for output in problem.equations.outputs]
    firsts = np.flatnonzero(
        np.diff(samples.experiment * len(likelihoods) + samples.output, prepend=-1)
    )
    ends = [*firsts[1:].tolist(), len(samples)]
    series = [
        SampleSeries(int(samples.experiment[a]), o, slice(a, b), likelihoods[o])
        for a, b, o in zip(firsts.tolist(), ends, samples.output[firsts].tolist(), strict=False)
    ]
    logarithmic = np.array([likelihood.logarithmic for likelihood in likelihoods], dtype=bool)
    has_counts = any(likelihood.counts for likelihood in likelihoods)
    trials = _arguments(problem, series) if has_counts else None
    return SeriesTable(series, firsts, logarithmic[samples.output], trials)


def _arguments(problem: Problem, series: list[SampleSeries]) -> Floats:
    """Each sample's sigma, dispersion or number of trials, at the guesses.

    An expression that depends on the states is no number of trials, and is left at 1.
    """
    model, arguments = problem.study.model, np.ones(len(problem.samples))
    guesses = {name: unknown.guess for name, unknown in model.parameters.items()}
    compiled = functools.cache(lambda sigma: Compiled([sigma], sorted(sigma.free_symbols, key=str)))
    for measured in series:
        experiment = problem.study.experiments[measured.experiment]
        rows = problem.samples.row[measured.samples]
        known: dict[str, Any] = {str(TIME): experiment.times[rows]} | guesses
        known |= experiment.constants
        known |= {name: values[rows] for name, values in experiment.inputs.items()}
        sigma = problem.equations.outputs[measured.output].sigma
        names = sorted(map(str, sigma.free_symbols))
        if not names:
            arguments[measured.samples] = float(sigma)
        elif measured.likelihood.counts and known.keys() >= set(names):
            table = np.column_stack([np.broadcast_to(known[name], len(rows)) for name in names])
            arguments[measured.samples] = compiled(sigma)(table.astype(float))[:, 0]
    return arguments


def readings(problem: Problem) -> Floats:
    """The samples on the scale of the model's values, as logarithms where the noise multiplies."""
    layout, values = series_table(problem), problem.samples.value
    if layout.logarithmic.any():
        values = np.log(values, out=values.copy(), where=layout.logarithmic)
    if layout.trials is not None:
        values = values.copy()
        for series in layout.series:
            own = series.samples
            values[own] = series.likelihood.as_value(values[own], layout.trials[own])
    return values


def residuals(problem: Problem, z: Floats) -> Floats:
    """The readings less the model's. A censored one is met by any value beyond its limit.

    Where the noise has heavy tails, outliers are cut down to a few times the typical residual.
    """
    samples, value = problem.samples, problem.expected(z)[0]
    logarithmic = series_table(problem).logarithmic
    misses = readings(problem) - np.log(value, out=value.copy(), where=logarithmic)
    misses[samples.side * misses < 0] = 0.0
    for index, output in enumerate(problem.equations.outputs):
        if likelihood_of(output).heavy_tailed and (own := samples.output == index).any():
            misses[own] = _without_outliers(misses[own])
    return misses


def smoothed(values: Floats, series: SampleSeries, smoother: Smoother) -> tuple[Floats, float]:
    """A smooth curve through a series' readings, and their scatter around it."""
    values = _despiked(values) if series.likelihood.heavy_tailed else values
    curve, scatter = smoother(values)
    scatter = max(scatter, _LEAST_SCATTER * (values.max() - values.min()))
    return curve, scatter or _LEVEL_SCATTER * (abs(values[0]) or 1)


def sample_noise(problem: Problem) -> Floats:
    """For each sample, the scatter of its series' readings around a smooth curve."""
    values, noise = readings(problem), np.zeros(len(problem.samples))
    for series in series_table(problem).series:
        experiment = problem.study.experiments[series.experiment]
        times = experiment.times[problem.samples.row[series.samples]] - experiment.start
        smoother = Smoother(times, times[:1])
        noise[series.samples] = smoothed(values[series.samples], series, smoother)[1]
    return noise


def _without_outliers(misses: Floats) -> Floats:
    limit = _OUTLIER * np.median(abs(misses)) or np.inf
    return misses.clip(-limit, limit)


def _despiked(values: Floats) -> Floats:
    """Replace outliers by a running median, lest they bend the curve and pass for noise."""
    if len(values) < _MEDIAN_WINDOW:
        return values
    padded = np.pad(values, _MEDIAN_WINDOW // 2, mode="reflect")
    medians = np.median(np.lib.stride_tricks.sliding_window_view(padded, _MEDIAN_WINDOW), axis=1)
    limit = abs(_without_outliers(np.diff(values))).max()
    return np.where(abs(values - medians) > limit, medians, values)
