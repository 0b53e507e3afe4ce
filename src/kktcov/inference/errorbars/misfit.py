"""Whether residuals have the size that their noise allows, overall and in each part of the data."""

from collections.abc import Collection, Iterator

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
from kktcov.study import Output, Study, likelihood_of
from kktcov.words import counted, in_words

# Residuals are a misfit when their root mean square is this many sigmas, and that is no accident.
MISFIT_RATIO, MISFIT_CHANCE = 1.5, 1e-4
_OUTLIER = 2.5
_SMALL_SIGMA = "Either that sigma is too small"
_OVERDISPERSED = "Either that noise is too small (`negative_binomial` can estimate it)"
_FEWEST_IN_PART, _MOST_PARTS = 10, 8
# Parts that differ by a smaller factor change no error bar by much.
_NOTABLE = 2.0


def misfit_warnings(problem: Problem, residuals: Floats) -> Iterator[Caveat]:
    """Outputs that lie much further from the path than their sigma allows."""
    for position, (name, output) in enumerate(problem.study.model.outputs.items()):
        own = residuals[(problem.samples.output == position) & np.isfinite(residuals)]
        if likelihood_of(output).heavy_tailed:  # Outliers are expected, and count for no more.
            own = own.clip(-_OUTLIER, _OUTLIER)
        yield from misfit_warning(name, output, len(own), float(own @ own))


def misfit_warning(
    name: str, output: Output, count: int, squares: float, what: str = "residuals"
) -> list[Caveat]:
    """`squares` is the sum over `count` samples, in sigmas."""
    if squares <= MISFIT_RATIO**2 * count:
        return []
    from scipy.special import chdtrc

    if chdtrc(count, squares) >= MISFIT_CHANCE:
        return []
    counts = likelihood_of(output).counts
    message = (
        f"The {what} of {name} are {np.sqrt(squares / count):,.1f} times "
        f"{'what its noise allows' if counts else 'its sigma'}, over {counted(count, 'sample')}. "
        f"{_OVERDISPERSED if counts else _SMALL_SIGMA}, or the model misses something."
    )
    return [Caveat("misfit", [name], message)]


def advice_on_dispersion(study: Study, names: Collection[str]) -> str:
    """There is advice only if a dispersion is among these estimates, which have no variance."""
    parameters = {name.partition("[")[0] for name in names}
    outputs = [
        name
        for name, output in study.model.outputs.items()
        if likelihood_of(output).size_power < 0 and str(output.sigma) in parameters
    ]
    if not outputs:
        return ""
    return (
        f"If the counts of {in_words(outputs)} scatter no more than Poisson's, their dispersion "
        "grows without end: take `noise: poisson`."
    )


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
        "one part of the data as in another, beyond what the sigmas allow for. A sigma may depend "
        "on the state or the experiment."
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
