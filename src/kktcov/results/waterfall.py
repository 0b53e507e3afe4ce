"""The report's account of the search: where each start ended, the best first."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from kktcov.results.report import Picture, Section
from kktcov.results.report.panels import draw_points, panel_grid
from kktcov.results.report.style import BLUE, GREY, save
from kktcov.search.summary import Summary
from kktcov.words import counted


def search_section(search: Summary, folder: Path) -> Section:
    """A single start needs no plot."""
    if search.starts < 2:
        return Section("Search", [])
    best, *others = search.optima
    elsewhere = sum(level.hits for level in others)
    failed = search.starts - best.hits - elsewhere
    text = f"Of {counted(search.starts, 'start')}, {best.hits} ended at the reported optimum"
    text += f", {elsewhere} elsewhere" * (elsewhere > 0) + f", and {failed} at none" * (failed > 0)
    text += ". Each level below is an optimum. A long first one is evidence that none is better."
    return Section("Search", [text, _waterfall(search, folder / "fit-starts.png")])


def _waterfall(search: Summary, path: Path) -> Picture:
    best = search.optima[0]
    gaps = [max(best.log_likelihood - level.log_likelihood, 0) for level in search.optima]
    hits = [level.hits for level in search.optima]
    gap = np.repeat(gaps, hits)
    gap[best.hits :].sort()
    rank = np.arange(1.0, len(gap) + 1)
    figure, (axes,) = panel_grid(1, height=1.9)
    axes.plot(rank, gap, color=GREY, linewidth=0.6, drawstyle="steps-mid")
    draw_points(axes, rank[best.hits :], gap[best.hits :], GREY)
    draw_points(axes, rank[: best.hits], gap[: best.hits], BLUE)
    # Differences under one matter little, and those of poor optima run to thousands.
    axes.set_yscale("symlog", linthresh=1, linscale=0.6)
    axes.set(xlim=(0.5, len(gap) + 0.5), ylim=(-0.3, max(10, 2 * gap.max())))
    axes.set(xlabel="converged starts, in order", ylabel="log-likelihood lost")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    save(figure, path, path.with_suffix(".pdf"))
    return Picture(path, "How far each start ended below the reported optimum")
