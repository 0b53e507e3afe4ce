"""The one look of every figure, in the reports and in the article.

Draw and save inside `with style():`, on a `matplotlib.figure.Figure`; pyplot is not needed.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

# One column of a two-column article, and both, are so many inches wide.
COLUMN_WIDTH, PAGE_WIDTH = 3.4, 7.0

# This is Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, SKY = "#0072B2", "#D55E00", "#56B4E9"
COLOURS = (BLUE, VERMILION, "#009E73", "#E69F00", "#CC79A7", SKY)
INK, GREY = "#222222", "#888888"

SETTINGS: dict[Any, Any] = {
    "figure.figsize": (COLUMN_WIDTH, 2.3),
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.0,
    "lines.markersize": 2.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # Many publishers refuse Type 3 fonts.
    "svg.hashsalt": "kktcov",
}

# Without dates and version numbers, the same figure is the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    ".pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    ".png": {"Software": None},
    ".svg": {"Date": None, "Creator": None},
}


@contextmanager
def style() -> Iterator[None]:
    """Our settings over matplotlib's defaults, whatever the user's matplotlibrc says."""
    defaults: dict[Any, Any] = dict(matplotlib.rcParamsDefault.items())
    del defaults["backend"]
    with matplotlib.rc_context(defaults | SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def save(figure: Figure, *paths: Path) -> None:
    """Write the figure to each path, in the format of its suffix."""
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, metadata=_METADATA.get(path.suffix))
