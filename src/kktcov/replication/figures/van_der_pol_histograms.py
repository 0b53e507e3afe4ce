"""The scatter of the estimates, beside the normal density that their error bars promise."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kktcov.pipeline.files import load_table
from kktcov.replication.figures.export import article_figure
from kktcov.replication.symbols import symbol
from kktcov.results.report.style import INK, SKY, VERMILION


def draw(files: Any, outputs: Iterable[str]) -> None:
    estimates, table = load_table(files["estimates"]), load_table(files["table"], "estimate")
    with article_figure(outputs, height=2.6) as figure:
        for axes, name in zip(figure.subplots(2, 2).flat, table.index, strict=True):
            truth, std = table.loc[name, ["truth", "mean_reported_std"]]
            half_width = max(4 * std, (estimates[name] - truth).abs().max())
            bins = min(40, len(estimates) // 10 + 2)
            counts, edges = np.histogram(
                estimates[name], bins, (truth - half_width, truth + half_width)
            )
            axes.fill_between(edges.repeat(2)[1:-1], counts.repeat(2), color=SKY, linewidth=0)

            values = np.linspace(edges[0], edges[-1], 161)
            density = np.exp(-0.5 * ((values - truth) / std) ** 2) / (std * np.sqrt(2 * np.pi))
            expected = density * len(estimates) * (edges[1] - edges[0])
            top = 1.05 * max(counts.max(), expected.max())
            axes.plot(values, expected, color=INK, linewidth=0.7)
            axes.plot([truth, truth], [0, top], color=VERMILION, linewidth=0.8)
            axes.set(xlabel=symbol(name), xlim=(edges[0], edges[-1]), ylim=(0, top))
            axes.locator_params("y", nbins=3)
            step = float(f"{0.75 * half_width:.0e}")
            ticks = truth + min(step, half_width) * np.arange(-1, 2)
            axes.set_xticks(ticks, [f"${tick:.3g}$" for tick in ticks])
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel("fits")
