"""Each profile beside the parabola that its standard deviation stands for."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Z95
from kktcov.results.profile.curve import ProfileCurve
from kktcov.results.report import Picture
from kktcov.results.report.panels import label
from kktcov.results.report.sheets import draw_each
from kktcov.results.report.style import BLUE, GREY, VERMILION

_TOP = 6.0
# An open side is shown for this many standard deviations.
_OPEN_WIDTH = 12


def draw_profiles(curves: dict[str, ProfileCurve], folder: Path) -> list[Picture]:
    names = list(curves)

    def draw(axes: Axes, position: int) -> None:
        _draw(axes, names[position], curves[names[position]])

    return draw_each(names, draw, folder / "profile-curves", "Profiles")


def _draw(axes: Axes, name: str, curve: ProfileCurve) -> None:
    values, rises = curve.points
    low, high = values[0], values[-1]
    if curve.std > 0:
        reach = _OPEN_WIDTH * curve.std
        low = low if curve.lower.end == "closed" else max(low, curve.value - reach)
        high = high if curve.upper.end == "closed" else min(high, curve.value + reach)
        grid = np.linspace(low, high, 300)
        axes.plot(grid, ((grid - curve.value) / curve.std) ** 2, "--", color=VERMILION)
    axes.axhline(Z95**2, color=GREY, linewidth=0.6)
    axes.plot(values, rises, "o-", color=BLUE, markersize=1.8)
    sides = {"below": curve.lower, "above": curve.upper}
    unclosed = " and ".join(word for word, side in sides.items() if side.end != "closed")
    axes.set(ylim=(min(rises.min(), 0) - 0.2, _TOP), ylabel="−2 Δ log likelihood")
    axes.set(xlabel=f"open {unclosed}" if unclosed else "", title=label(name, 34))
    if high > low:
        axes.set_xlim(low, high)
