"""How often the inverse Hessian's interval and the default one cover, in each situation."""

from collections.abc import Iterable
from typing import Any

from kktcov.pipeline.files import load_table
from kktcov.replication.figures.export import article_figure, legend_above
from kktcov.replication.sampling_error import NOMINAL, coverage_allowance
from kktcov.results.report.style import BLUE, VERMILION

_SHADE = "#E6E6E6"
_KINDS = {"hessian": ("inverse Hessian", "x", VERMILION), "auto": ("default", "o", BLUE)}


def draw(files: Any, outputs: Iterable[str]) -> None:
    table = load_table(files["situations"])
    places, names = table["situation"].factorize()
    allowance = coverage_allowance(table["runs"].min())
    ends = [100 * (NOMINAL + side * allowance) for side in (-1, 1)]
    with article_figure(outputs, height=3.2) as figure:
        axes = figure.subplots()
        axes.fill_betweenx([-0.5, len(names) - 0.5], ends[0], ends[1], color=_SHADE, linewidth=0)
        for shift, (kind, (label, marker, colour)) in zip(
            (-0.15, 0.15), _KINDS.items(), strict=True
        ):
            covered = 100 * table[f"{kind}_coverage95"]
            axes.plot(covered, places + shift, marker, color=colour, markersize=3, label=label)
        axes.set_yticks(range(len(names)), list(names))
        axes.set(xlim=(-3, 103), ylim=(len(names) - 0.5, -0.5), xlabel="covered, %")
        legend_above(axes)
