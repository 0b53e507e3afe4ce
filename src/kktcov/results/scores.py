"""How closely a path follows the measurements."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.tracks import Series, Track
from kktcov.results.report.rounding import counted, rounded, significant
from kktcov.results.report.tables import Table
from kktcov.study.noise import likelihood_of
from kktcov.study.records import Output

# Residuals are a misfit when their root mean square is this many sigmas, and that is no accident.
MISFIT_RATIO, MISFIT_CHANCE = 1.5, 1e-4
_OUTLIER = 2.5
_SMALL_SIGMA = "Either that sigma is too small"
_OVERDISPERSED = "Either that noise is too small (`negative_binomial` can estimate it)"


@dataclass(frozen=True)
class Score:
    """`bias` is the mean residual; `coverage95` the share inside the 95% prediction interval.

    That share is of the `judged` samples: those whose band the data determine.
    """

    experiment: str
    output: str
    samples: int
    bias: float
    rmse: float
    r_squared: float
    coverage95: float
    judged: int


def score(tracks: Sequence[Track]) -> list[Score]:
    return [
        _score(track.name, name, series)
        for track in tracks
        for name, series in track.outputs.items()
        if series.present.any()
    ]


def score_table(scores: Sequence[Score], *, named: bool) -> Table:
    header = ["experiment", "output", "samples", "bias", "rmse", "R²", "in 95% band"]
    rows = [
        [
            *(one.experiment, one.output, f"{one.samples:,}"),
            *rounded(one.bias, one.rmse),
            f"{one.r_squared:z.4f}" if one.r_squared > -10 else significant(one.r_squared),
            f"{one.coverage95:.0%}" if one.judged else "-",
        ]
        for one in scores
    ]
    return Table(header, rows, (0, 1)) if named else Table(header[1:], [row[1:] for row in rows])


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
        f"The {what} of {name} are {significant(np.sqrt(squares / count), 2)} times "
        f"{'what its noise allows' if counts else 'its sigma'}, over {counted(count, 'sample')}. "
        f"{_OVERDISPERSED if counts else _SMALL_SIGMA}, and the error bars with it, or the model "
        "misses something."
    )
    return [Caveat("misfit", [name], message)]


def _score(experiment: str, output: str, series: Series) -> Score:
    """A censored measurement has no residual, and is in the band if it may be."""
    present, side = series.present, series.side
    plain = present & (side == 0)
    measured = series.measured[plain]
    residual = measured - series.fitted.centre[plain] if plain.any() else np.full(1, np.nan)
    low, high = series.fitted.prediction_interval()
    inside = ((low <= series.measured) | (side > 0)) & ((series.measured <= high) | (side < 0))
    judged = present & ~np.isnan(series.fitted.std)
    mean_square = np.mean(residual**2)
    return Score(
        experiment,
        output,
        int(present.sum()),
        float(residual.mean()),
        float(np.sqrt(mean_square)),
        float(1 - mean_square / measured.var()) if plain.any() and np.ptp(measured) else np.nan,
        float(np.mean(inside[judged])) if judged.any() else np.nan,
        int(judged.sum()),
    )
