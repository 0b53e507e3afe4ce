"""The weights of the fits, and the fits over their data."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from kktcov.arrays import Ints
from kktcov.inference.candidates import ComparedFit
from kktcov.inference.selection import Rank
from kktcov.results.report import Picture
from kktcov.results.report.panels import draw_line, draw_points, label, panel_grid, save_picture
from kktcov.results.report.style import BLUE, COLOURS, GREY, PAGE_WIDTH

_MOST_SERIES = 6


def draw_weights(ranks: Sequence[Rank], folder: Path) -> Picture:
    figure = Figure(figsize=(PAGE_WIDTH, 0.6 + 0.25 * len(ranks)), layout="constrained")
    axes = figure.subplots()
    names = [label(rank.name, 30) for rank in ranks]
    axes.barh(range(len(ranks)), [rank.weight for rank in ranks], color=BLUE, tick_label=names)
    axes.set(xlim=(0, 1), xlabel="Akaike weight")
    axes.invert_yaxis()
    return save_picture(figure, folder / "compare-weights", "Each fit's weight")


def draw_fits(fits: Sequence[ComparedFit], folder: Path) -> list[str | Picture]:
    """Draw each series of the best fit under every fit, and beside it every fit's residuals."""
    stem, drawn = folder / "compare-fits", fits[: len(COLOURS)]
    series = [_series(fit) for fit in drawn]
    shown = list(series[0])[:_MOST_SERIES]
    several = len(set(fits[0].outputs["experiment"])) > 1
    figure, panels = panel_grid(2 * len(shown), 2, 2.1, legend=True)
    for key, left, right in zip(shown, panels[::2], panels[1::2], strict=True):
        table, rows = fits[0].outputs, series[0][key]
        times = table["t"][rows]
        draw_points(left, times, table["measured"][rows], GREY)
        for place, (fit, own) in enumerate(zip(drawn, series, strict=True)):
            if key in own:
                fitted, colour = fit.outputs["fitted"][own[key]], COLOURS[place]
                # The best lies lowest and widest, so that it shows under a rival that agrees.
                width = 1.8 if place == 0 else 0.9
                draw_line(left, times, fitted, color=colour, lw=width, label=label(fit.name, 20))
                draw_points(right, times, fit.outputs["measured"][own[key]] - fitted, colour)
        title = table["output"][rows[0]] + (f", {table['experiment'][rows[0]]}" * several)
        left.set_title(label(title, 45), y=1)
        right.set_title("residuals", y=1)
        right.axhline(0, color=GREY, linewidth=0.6)
        for axes in (left, right):
            axes.set_xlabel(label(fits[0].stored.time_label or "t", 45))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=len(drawn))
    text = "Each line joins one fit's values at the samples."
    if len(drawn) < len(fits) or len(shown) < len(series[0]):
        text += f" The best {len(drawn)} fits and the first {len(shown)} series are drawn."
    return [text, save_picture(figure, stem, "The fits over the measurements, and their residuals")]


def _series(fit: ComparedFit) -> dict[bytes, Ints]:
    """The measured rows of each output in each experiment, keyed by values, as names may differ."""
    table = fit.outputs
    rows = np.flatnonzero(~np.isnan(table["measured"]))
    experiment, output = table["experiment"][rows], table["output"][rows]
    breaks = np.flatnonzero((experiment[1:] != experiment[:-1]) | (output[1:] != output[:-1])) + 1
    return {(table["measured"][own] + 0.0).tobytes(): own for own in np.split(rows, breaks)}
