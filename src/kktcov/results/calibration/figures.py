"""Histograms of the runs' estimates, against the spread that their error bars promise."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Floats
from kktcov.inference.calibration.runs import Runs
from kktcov.results.report import Picture
from kktcov.results.report.panels import label
from kktcov.results.report.sheets import draw_each, histogram
from kktcov.results.report.style import BLUE, INK, VERMILION


def draw_histograms(runs: Runs, folder: Path) -> list[Picture]:
    statistics = runs.statistics()

    def draw(axes: Axes, column: int) -> None:
        name = runs.names[column]
        _draw(axes, name, runs.estimates[runs.finished, column], statistics[name])

    stem = folder / "calibration-histograms"
    return draw_each(runs.names, draw, stem, "Histograms of the estimates")


def _draw(axes: Axes, name: str, values: Floats, figures: dict[str, float]) -> None:
    truth, reported = figures["truth"], figures["mean_reported_std"]
    counts, edges = histogram(values, truth)
    low, high = edges[[0, -1]]
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6)
    axes.axvline(truth, color=VERMILION)
    if reported > 0:
        reach = 3 * min(reported, (high - low) / 2)
        grid = np.linspace(min(low, truth - reach), max(high, truth + reach), 400)
        density = np.exp(-0.5 * ((grid - truth) / reported) ** 2) / (reported * np.sqrt(2 * np.pi))
        axes.plot(grid, len(values) * (edges[1] - edges[0]) * density, color=INK, linewidth=0.8)
    notes = [] if np.isnan(figures["coverage95"]) else [f"coverage {figures['coverage95']:.1%}"]
    if outside := len(values) - counts.sum():
        notes.append(f"{outside:,} off scale")
    axes.set_title(label(name, 34))
    axes.set(xlabel=", ".join(notes), ylabel="runs")
