"""The chains' traces, and their marginals beside the fit's Gaussian approximation."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Bools, Floats
from kktcov.engines import Solution
from kktcov.results.report import Picture
from kktcov.results.report.panels import draw_line, label
from kktcov.results.report.sheets import draw_each, histogram
from kktcov.results.report.style import BLUE, INK


def draw_marginals(draws: Floats, solution: Solution, folder: Path) -> list[Picture]:
    problem = solution.problem
    shown = np.flatnonzero(problem.estimates.reported)
    fitted, stds = solution.estimates[shown], np.sqrt(solution.estimate_variances()[shown])

    def draw(axes: Axes, column: int) -> None:
        values, centre, std = draws[..., column].ravel(), fitted[column], stds[column]
        counts, edges = histogram(values)
        density = counts / (len(values) * (edges[1] - edges[0]))
        axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.6)
        if std > 0:
            bounds = problem.lower[shown[column]], problem.upper[shown[column]]
            first, last = np.clip((np.array(bounds) - centre) / std, -3.5, 3.5)
            grid = np.linspace(first, last, 141)
            gaussian = np.exp(-(grid**2) / 2) / (std * np.sqrt(2 * np.pi))
            axes.plot(centre + std * grid, gaussian, color=INK, linewidth=0.8)
        else:
            axes.axvline(centre, color=INK, linewidth=0.8)
        if outside := len(values) - counts.sum():
            axes.set_xlabel(f"{outside:,} off scale")
        axes.set_ylabel("density")

    return _pages("marginals", [problem.names[index] for index in shown], draw, folder)


def draw_traces(draws: Floats, diverging: Bools, names: list[str], folder: Path) -> list[Picture]:
    index, diverged = np.arange(draws.shape[1], dtype=float), np.flatnonzero(diverging.any(axis=0))

    def draw(axes: Axes, column: int) -> None:
        for chain in draws:
            draw_line(axes, index, chain[:, column], linewidth=0.3, alpha=0.7)
        foot = axes.get_xaxis_transform()
        axes.plot(diverged, np.full(len(diverged), 0.02), "|", color=INK, ms=4, transform=foot)
        axes.set_xlabel("draw")

    return _pages("traces", names, draw, folder)


def _pages(
    kind: str, names: list[str], draw: Callable[[Axes, int], None], folder: Path
) -> list[Picture]:
    def titled(axes: Axes, column: int) -> None:
        draw(axes, column)
        axes.set_title(label(names[column], 24))

    return draw_each(names, titled, folder / f"sample-{kind}", f"The {kind}")
