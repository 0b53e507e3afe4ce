"""Whether residuals are of one size, as their sigmas say they should be."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.errorbars.whiteness import (
    FALSE_ALARMS,
    absorbed_share,
    autocorrelation,
    is_white,
    series_of,
)
from kktcov.words import in_words

_FEWEST_IN_PART, _MOST_PARTS = 10, 8
# Parts that differ by a smaller factor change no error bar by much.
_NOTABLE = 2.0


def evenness_warnings(problem: Problem, residuals: Floats) -> list[Caveat]:
    """Compares equal parts of each output's samples, in the order of experiment and time."""
    outputs, found = list(problem.study.model.outputs), {}
    absorbed = absorbed_share(problem)
    for position, name in enumerate(outputs):
        runs = [residuals[series] for series in series_of(problem, position)]
        # Correlated residuals come in stretches of one size.
        if not is_white(runs, absorbed=absorbed):
            share = autocorrelation(runs, 1)[0]
            runs = [run[1:] - share * run[:-1] for run in runs]
        ratio = _size_ratio(np.concatenate([[], *runs]), FALSE_ALARMS / len(outputs))
        if ratio > _NOTABLE and is_white(runs, absorbed=absorbed):
            found[name] = ratio
    if not found:
        return []
    message = (
        f"The residuals of {in_words(list(found))} are {max(found.values()):.1f} times as large in "
        "one part of the data as in another, beyond what the sigmas allow for. These error bars "
        "may be too narrow or too wide: let the sigma depend on the state or the experiment, or "
        "take `--covariance sandwich`."
    )
    return [Caveat("unequal_noise", list(found), message)]


def _size_ratio(residuals: Floats, level: float) -> float:
    """The largest part's size over the smallest one's, or 1 if chance may explain it.

    Kruskal and Wallis's test goes by ranks, so heavy tails raise no alarm.
    """
    from scipy.special import chdtrc

    count, sizes = len(residuals), abs(residuals)
    n_parts = min(count // _FEWEST_IN_PART, _MOST_PARTS)
    if n_parts < 2 or not sizes.any():
        return 1.0
    ordered = np.sort(sizes)
    ranks = (ordered.searchsorted(sizes, "left") + ordered.searchsorted(sizes, "right") - count) / 2
    between = sum(part.sum() ** 2 / len(part) for part in np.array_split(ranks, n_parts))
    if chdtrc(n_parts - 1, 12 * between / (count * (count + 1))) > level:
        return 1.0
    means = [part.mean() for part in np.array_split(sizes, n_parts)]
    return float(max(means) / max(min(means), 1e-9 * max(means)))
