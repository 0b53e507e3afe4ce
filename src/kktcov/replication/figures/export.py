"""A figure of the article, as PDF, PNG, TikZ and PGF."""

import logging
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kktcov.errors import KktcovError
from kktcov.pipeline import atomic
from kktcov.results.report.style import COLUMN_WIDTH, save, style

# The article's own typeface; matplotlib ships it.
_FONTS: dict[Any, Any] = {
    "font.family": "cmr10",
    "mathtext.fontset": "cm",
    "axes.formatter.use_mathtext": True,
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
}
# Inches that pgfplots needs around a panel's box for its labels.
_LABELS_WIDTH, _LABELS_HEIGHT = 0.80, 0.45
# Many more points in one curve would exhaust TeX's memory in the TikZ export.
_MOST_POINTS = 1001


@contextmanager
def article_figure(paths: Iterable[str], height: float) -> Iterator[Figure]:
    """An empty figure, one column wide, written to each path when the block ends."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)  # It dislikes these fonts' dates.
    with style(), matplotlib.rc_context(_FONTS):
        figure = Figure(figsize=(COLUMN_WIDTH, height), layout="constrained")
        yield figure
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # Or each format would shift the panels a little more.
        for path in paths:
            with atomic(path) as partial:
                {".tex": _save_tikz, ".pgf": _save_pgf}.get(partial.suffix, save)(figure, partial)


def legend_above(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, borderpad=0.1)


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table[:: -(-len(table) // _MOST_POINTS)]


def _save_tikz(figure: Figure, path: Path) -> None:
    import matplot2tikz

    grid = figure.axes[0].get_gridspec()
    rows, columns = grid.get_geometry() if grid else (1, 1)
    width, height = figure.get_size_inches()
    # Long tick labels leave a panel less, and those between panels need no room for a title.
    between = _LABELS_WIDTH / 2
    shared = (width - _LABELS_WIDTH - between * (columns - 1)) / columns
    own = width * figure.axes[0].get_position().width - between / 2 * (columns == 1)
    code = matplot2tikz.get_tikz_code(
        figure,
        axis_width=f"{min(shared, own):.2f}in",
        axis_height=f"{height / rows - _LABELS_HEIGHT:.2f}in",
        extra_axis_parameters=[
            *("scale only axis", r"font=\footnotesize", "scaled ticks=false"),
            "clip mode=individual",  # Or all markers would be drawn over all lines.
            "every axis legend/.append style={fill=none}",
        ],
        # They are one option, as matplot2tikz writes several in an order that changes between runs.
        extra_groupstyle_parameters=[
            f"horizontal sep={between}in, vertical sep={_LABELS_HEIGHT}in"
        ],
        float_format=".5g",
        include_disclaimer=False,
    )
    # matplot2tikz leaves a legend's per cent sign as a comment, and escapes a subscript's mark.
    code = re.sub(r"(?<=\d)%", r"\\%", code).replace(r"\_", "_")
    header = r"% Needs \usepackage{pgfplots} and \usepgfplotslibrary{groupplots}."
    path.write_text(f"{header}\n{code}", encoding="utf-8", newline="\n")


def _save_pgf(figure: Figure, path: Path) -> None:
    if not shutil.which("pdflatex"):
        raise KktcovError("matplotlib's PGF backend measures text with pdflatex, which is missing")
    with matplotlib.rc_context({"pgf.texsystem": "pdflatex", "pgf.rcfonts": False}):
        figure.savefig(path)
    # matplotlib leaves this to the document's preamble.
    definition = r"\providecommand{\mathdefault}[1]{#1}%"
    path.write_text(f"{definition}\n{path.read_text(encoding='utf-8')}", encoding="utf-8")
