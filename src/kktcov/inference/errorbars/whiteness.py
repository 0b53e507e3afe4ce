"""Whether residuals are white."""

from collections.abc import Sequence

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.words import in_words

# White residuals give a warning in about this share of fits, however many outputs they have.
FALSE_ALARMS = 0.002
# Weaker correlation, which only a long record can show, changes no error bar by much.
_NEGLIGIBLE = 0.1
_FEWEST_SAMPLES, _MOST_LAGS = 10, 20
# An experiment with this many samples of an output can show a colour of its own.
LONG_RUN = 40
_NEIGHBOURS = 10  # on each side, from which a sample's size is judged


def series_of(problem: Problem, output: int) -> list[Ints]:
    """An output's positions among the samples, for each experiment that has any."""
    own = np.flatnonzero(problem.samples.output == output)
    breaks = np.flatnonzero(np.diff(problem.samples.experiment[own])) + 1
    return np.split(own, breaks) if len(own) else []


def autocorrelation(runs: Sequence[Floats], lags: int) -> Floats:
    """The values at lags from 1 to `lags`, pooled over runs but never pairing two of them."""
    sums = np.array([sum(run[lag:] @ run[:-lag] for run in runs) for lag in range(1, lags + 1)])
    return sums / (sum(run @ run for run in runs) or np.inf)


def whiteness_warnings(problem: Problem, residuals: Floats) -> list[Caveat]:
    """Ljung and Box's test of each output."""
    outputs = list(problem.study.model.outputs)
    found = {}
    for position, name in enumerate(outputs):
        if strongest := _colour_of(problem, position, residuals, FALSE_ALARMS / len(outputs)):
            found[name] = strongest
    if not found:
        return []
    lag, size, where = max(found.values(), key=lambda colour: abs(colour[1]))
    what = "one-step prediction errors" if problem.equations.noisy else "residuals"
    message = (
        f"The {what} of {in_words(list(found))} are not white (autocorrelation {size:.2f} at lag "
        f"{lag}{where}). If the noise itself is white, the model is missing something."
    )
    return [Caveat("coloured_residuals", list(found), message)]


def is_white(runs: Sequence[Floats], level: float = FALSE_ALARMS, absorbed: float = 0.0) -> bool:
    return _strongest_correlation(runs, level, absorbed) is None


def absorbed_share(problem: Problem) -> float:
    """Fitting p estimates to n samples of white noise leaves correlations down to -p/(n - p)."""
    return len(problem.names) / max(len(problem.samples) - len(problem.names), 1)


def _colour_of(
    problem: Problem, output: int, residuals: Floats, level: float
) -> tuple[int, float, str] | None:
    """Look at all experiments together, and then at each, as the others may dilute its colour."""
    series, absorbed = series_of(problem, output), absorbed_share(problem)
    long = [own for own in series if len(own) >= LONG_RUN] if len(series) > 1 else []
    level /= 2 if long else 1
    if pooled := _strongest_correlation([residuals[own] for own in series], level, absorbed):
        return *pooled, ""
    for own in long:
        absorbed = len(problem.names) / len(problem.study.experiments) / len(own)
        if alone := _strongest_correlation([residuals[own]], level / len(long), absorbed):
            experiment = problem.study.experiments[problem.samples.experiment[own[0]]]
            return *alone, f", in experiment {experiment.name}"
    return None


def _strongest_correlation(
    runs: Sequence[Floats], level: float, absorbed: float
) -> tuple[int, float] | None:
    from scipy.special import chdtrc

    # Exact zeros, as in a blank or before a dose, are no evidence and must not count as samples.
    runs = [run[run != 0] for run in runs if run.any()]
    count = sum(map(len, runs))
    lags = min(_MOST_LAGS, count // 5, max(map(len, runs), default=0) - 1)
    if count < _FEWEST_SAMPLES or lags < 1:
        return None
    values = autocorrelation([levelled(run) for run in runs], lags)
    values -= values.clip(-absorbed, 0)
    pairs = np.array([sum(max(len(run) - k, 0) for run in runs) for k in range(1, lags + 1)])
    statistics = count * (count + 2) * np.cumsum(values**2 / pairs)
    # At many lags the statistic's tail is heavier than chi-squared's, so it gets less of the level.
    chance = min(chdtrc(1, statistics[0]) / 0.8, chdtrc(lags, statistics[-1]) / 0.02)
    if chance > level or max(abs(values).max(), abs(values.sum()) / 2) < _NEGLIGIBLE:
        return None
    lag = int(abs(values).argmax())
    return lag + 1, float(autocorrelation(runs, lag + 1)[lag])


def levelled(run: Floats) -> Floats:
    """Divide a run by its local size, or a few large samples of unequal noise decide the test."""
    radius, places = max(_NEIGHBOURS, len(run) // 100), np.arange(len(run))
    first, last = np.maximum(places - radius, 0), np.minimum(places + radius + 1, len(run))
    sums = np.append(0.0, np.cumsum(run**2))
    sizes = np.sqrt((sums[last] - sums[first]) / (last - first))
    return run / np.where(sizes > 0, sizes, np.inf)
