"""Grids of panels, their files, and ways to draw long series in them quickly and faithfully."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kktcov.arrays import Floats, Ints
from kktcov.results.report.page import Picture
from kktcov.results.report.style import PAGE_WIDTH, save
from kktcov.results.report.tables import printable

# Each panel has these margins, in inches. A layout engine would draw the whole figure once more.
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.62, 0.14, 0.27, 0.43
_LEGEND = 0.22
# A series is thinned to about this many slices: more than a page-wide panel has room to show.
SLICES = 1000
# A dot has this size and opacity in a series of up to so many points.
_DOTS = {60: (3.2, 1), 600: (2, 1), 2000: (1.6, 0.9), 10_000: (1.1, 0.6), math.inf: (0.7, 0.25)}
PANELS_PER_FIGURE = 12
# Beyond this many interquartile ranges from the quartiles, a few values would squeeze out the rest.
_FENCE = 5


def panel_grid(
    count: int, columns: int | None = None, height: float | None = None, *, legend: bool = False
) -> tuple[Figure, list[Axes]]:
    """A page-wide figure of `count` panels, row by row. `legend` leaves a line free at the top."""
    columns = columns or (1 if count <= 2 else 2 if count == 4 else 3)
    height = height or (2.7 if count == 1 else 1.9)
    rows, width = math.ceil(count / columns), PAGE_WIDTH / columns
    total = rows * height + legend * _LEGEND
    figure = Figure(figsize=(PAGE_WIDTH, total))
    panels = []
    for row, column in (divmod(position, columns) for position in range(count)):
        left, bottom = column * width + _LEFT, (rows - 1 - row) * height + _BELOW
        size = (width - _LEFT - _RIGHT) / PAGE_WIDTH, (height - _ABOVE - _BELOW) / total
        axes = figure.add_axes((left / PAGE_WIDTH, bottom / total, *size))
        axes.xaxis.set_major_locator(MaxNLocator(max(4, 8 // columns), steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        # Fixed places spare matplotlib from measuring every tick label to find them.
        axes.xaxis.set_label_coords(0.5, -0.23 / (size[1] * total))
        axes.yaxis.set_label_coords(-(_LEFT - 0.16) / (size[0] * PAGE_WIDTH), 0.5)
        axes.yaxis.get_offset_text().set_horizontalalignment("right")  # Clear of the title.
        panels.append(axes)
    return figure, panels


def label(text: str, limit: int) -> str:
    """A user's text, cut in the middle to fit, since names often differ only at one end."""
    text = printable(text)
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[len(text) - (limit - 1) // 2 :]}"
    return text.replace("$", r"\$")  # Or matplotlib would read it as mathematics.


def draw_line(axes: Axes, x: Floats, y: Floats, **style: object) -> None:
    size = len(y) // SLICES
    shown = extremes(y, y, size) if size >= 4 else slice(None)
    axes.plot(x[shown], y[shown], **style)  # type: ignore[arg-type]


def draw_points(axes: Axes, x: Floats, y: Floats, colour: str, **style: object) -> None:
    """Every point is drawn; a crowd goes into a PDF as a picture."""
    count = len(x)
    size, alpha = next(look for most, look in _DOTS.items() if count <= most)
    style = {"ms": size, "mew": 0, "alpha": alpha, "rasterized": count > 1500} | style
    axes.plot(x, y, "o", color=colour, **style)  # type: ignore[arg-type]


def draw_band(
    axes: Axes, x: Floats, low: Floats, high: Floats, colour: str, alpha: float = 0.25
) -> None:
    if len(x) > 2 * SLICES:
        first = np.linspace(0, len(x), SLICES, endpoint=False).astype(int)
        low, high = np.fmin.reduceat(low, first), np.fmax.reduceat(high, first)
        x = np.column_stack([x[first], x[np.append(first[1:], len(x)) - 1]]).ravel()
        low, high = low.repeat(2), high.repeat(2)
    axes.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0)


def extremes(low: Floats, high: Floats, size: int) -> Ints:
    """The rows that keep a curve's look: its ends, and each slice's least `low` and most `high`."""
    first, padding = np.arange(0, len(low), size), (0, -len(low) % size)
    lowest = np.pad(low, padding, mode="edge").reshape(-1, size).argmin(axis=1)
    highest = np.pad(high, padding, mode="edge").reshape(-1, size).argmax(axis=1)
    return np.unique(np.r_[0, len(low) - 1, first + lowest, first + highest])


def save_picture(figure: Figure, stem: Path, description: str) -> Picture:
    """Write the figure as a PNG for the report, and as a PDF for a paper."""
    save(figure, stem.with_suffix(".png"), stem.with_suffix(".pdf"))
    return Picture(stem.with_suffix(".png"), description)


def batches(items: list, size: int) -> Iterator[tuple[str, list]]:
    """Yield each figure's items, after the end of its file's name: "", "-2", "-3" and so on."""
    for number, first in enumerate(range(0, len(items), size), start=1):
        yield "" if number == 1 else f"-{number}", items[first : first + size]


def draw_each(
    names: Sequence[str],
    draw: Callable[[Axes, int], None],
    stem: Path,
    subject: str,
    columns: int = 3,
) -> list[Picture]:
    """Give each name a panel, on as many figures as it takes. `draw` gets that and its position."""
    pictures = []
    for number, batch in batches(list(enumerate(names)), PANELS_PER_FIGURE):
        across = min(columns, 2 if len(batch) == 4 else len(batch))
        figure, panels = panel_grid(len(batch), across)
        for axes, (position, _) in zip(panels, batch, strict=True):
            draw(axes, position)
        description = f"{subject} of {', '.join(name for _, name in batch)}"
        pictures.append(save_picture(figure, stem.with_name(stem.name + number), description))
    return pictures


def histogram(values: Floats, including: float | None = None) -> tuple[Ints, Floats]:
    """Counts and edges, over the values that are not far out and as far as `including`."""
    first, third = np.quantile(values, [0.25, 0.75])
    fence = _FENCE * (third - first) or np.inf
    low, high = max(values.min(), first - fence), min(values.max(), third + fence)
    anchor = low if including is None else including
    low, high = min(anchor, low), max(anchor, high)
    if high - low <= 1e-12 * abs(anchor):
        margin = abs(anchor) / 100 or 1.0
        low, high = anchor - margin, anchor + margin
    return np.histogram(values, int(np.clip(np.sqrt(len(values)), 5, 50)), (low, high))
