"""How closely a path follows the measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kktcov.inference.tracks import OutputSeries, Track
from kktcov.results.report import TextTable, rounded, significant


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

    @property
    def inside(self) -> int:
        return round(self.coverage95 * self.judged) if self.judged else 0


def score(tracks: Sequence[Track]) -> list[Score]:
    return [
        _score(track.name, name, series)
        for track in tracks
        for name, series in track.outputs.items()
        if series.present.any()
    ]


def score_table(scores: Sequence[Score], *, named: bool) -> TextTable:
    header = ["experiment", "output", "samples", "bias", "rmse", "R²", "in 95% band"]
    rows = [
        [
            *(score.experiment, score.output, f"{score.samples:,}"),
            *rounded(score.bias, score.rmse),
            f"{score.r_squared:z.4f}" if score.r_squared > -10 else significant(score.r_squared),
            f"{score.coverage95:.0%}" if score.judged else "-",
        ]
        for score in scores
    ]
    if named:
        return TextTable(header, rows, (0, 1))
    return TextTable(header[1:], [row[1:] for row in rows])


def _score(experiment: str, output: str, series: OutputSeries) -> Score:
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
