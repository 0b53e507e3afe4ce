"""A tracker's estimates and innovations over time, with a colour for each experiment."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Z95, Floats
from kktcov.results.report import Picture
from kktcov.results.report.panels import draw_band, draw_line, draw_points, label
from kktcov.results.report.sheets import draw_each
from kktcov.results.report.style import COLOURS, GREY

# For each experiment: its times, and an array with a row for each.
Histories = Sequence[tuple[Floats, Floats]]
_MOST_EXPERIMENTS = 24
# The first bands can be far wider than all that follows, so this share sets no axis limit.
_SETTLING = 0.1


def draw_histories(
    names: list[str], runs: Histories, time_label: str, folder: Path
) -> list[Picture]:
    def draw(axes: Axes, position: int) -> None:
        settled = []
        for (times, figures), colour in zip(runs[:_MOST_EXPERIMENTS], itertools.cycle(COLOURS)):
            value, std = figures[:, position].T
            value = np.where(np.isfinite(std), value, np.nan)
            low, high = value - Z95 * std, value + Z95 * std
            draw_band(axes, times, low, high, colour)
            draw_line(axes, times, value, color=colour, lw=0.8)
            first = int(_SETTLING * len(times))
            settled += [low[first:], high[first:]]
            precise = std < 3 * np.median(std)
            settled += [low[precise], high[precise]]
        shown = np.concatenate(settled)
        if len(shown := shown[np.isfinite(shown)]) and (span := np.ptp(shown)):
            axes.set_ylim(shown.min() - 0.1 * span, shown.max() + 0.1 * span)
        _name(axes, names[position], time_label)

    return draw_each(names, draw, folder / "track-estimates", "The estimates", _columns(names))


def draw_surprises(
    names: list[str], runs: Histories, time_label: str, folder: Path
) -> list[Picture]:
    def draw(axes: Axes, position: int) -> None:
        axes.axhspan(-Z95, Z95, color=GREY, alpha=0.15, linewidth=0)
        for (times, surprises), colour in zip(runs[:_MOST_EXPERIMENTS], itertools.cycle(COLOURS)):
            draw_points(axes, times, surprises[:, position], colour)
        _name(axes, names[position], time_label)

    return draw_each(names, draw, folder / "track-innovations", "The innovations", _columns(names))


def _columns(names: list[str]) -> int:
    """A time series reads best in a wide panel."""
    return 1 if len(names) <= 3 else 2


def _name(axes: Axes, name: str, time_label: str) -> None:
    axes.set_title(label(name, 30), y=1)
    axes.set_xlabel(label(time_label, 30))
