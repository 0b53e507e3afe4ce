"""Figures with a panel for each estimate: its scatter, its profile, its draws or its history."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Z95, Bools, Floats
from kktcov.engines import Solution
from kktcov.inference.calibration.runs import Runs
from kktcov.inference.profile import ProfileCurve
from kktcov.results.report import Picture
from kktcov.results.report.panels import (
    draw_band,
    draw_each,
    draw_line,
    draw_points,
    histogram,
    label,
)
from kktcov.results.report.style import BLUE, COLOURS, GREY, INK, VERMILION

_TOP = 6.0
# An open side is shown for this many standard deviations.
_OPEN_WIDTH = 12
# Each experiment has its times, and an array with a row for each time.
Histories = Sequence[tuple[Floats, Floats]]
_MOST_EXPERIMENTS = 24
# The first bands can be far wider than all that follows, so this share sets no axis limit.
_SETTLING = 0.1


def draw_histograms(runs: Runs, folder: Path) -> list[Picture]:
    statistics = runs.statistics()

    def draw(axes: Axes, column: int) -> None:
        name, values = runs.names[column], runs.estimates[runs.finished, column]
        figures = statistics[name]
        truth, reported = figures["truth"], figures["mean_reported_std"]
        counts, edges = histogram(values, truth)
        low, high = edges[[0, -1]]
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6)
        axes.axvline(truth, color=VERMILION)
        if reported > 0:
            extent = 3 * min(reported, (high - low) / 2)
            grid = np.linspace(min(low, truth - extent), max(high, truth + extent), 400)
            density = np.exp(-0.5 * ((grid - truth) / reported) ** 2) / (
                reported * np.sqrt(2 * np.pi)
            )
            axes.plot(grid, len(values) * (edges[1] - edges[0]) * density, color=INK, linewidth=0.8)
        notes = [] if np.isnan(figures["coverage95"]) else [f"coverage {figures['coverage95']:.1%}"]
        if outside := len(values) - counts.sum():
            notes.append(f"{outside:,} off scale")
        axes.set_title(label(name, 34))
        axes.set(xlabel=", ".join(notes), ylabel="runs")

    stem = folder / "calibration-histograms"
    return draw_each(runs.names, draw, stem, "Histograms of the estimates")


def draw_profiles(curves: dict[str, ProfileCurve], folder: Path) -> list[Picture]:
    names = list(curves)

    def draw(axes: Axes, position: int) -> None:
        name, curve = names[position], curves[names[position]]
        values, rises = curve.points
        low, high = values[0], values[-1]
        if curve.std > 0:
            extent = _OPEN_WIDTH * curve.std
            low = low if curve.lower.end == "closed" else max(low, curve.value - extent)
            high = high if curve.upper.end == "closed" else min(high, curve.value + extent)
            grid = np.linspace(low, high, 300)
            axes.plot(
                grid,
                curve.threshold * ((grid - curve.value) / curve.std / curve.reach) ** 2,
                "--",
                color=VERMILION,
            )
        axes.axhline(curve.threshold, color=GREY, linewidth=0.6)
        axes.plot(values, rises, "o-", color=BLUE, markersize=1.8)
        sides = {"below": curve.lower, "above": curve.upper}
        unclosed = " and ".join(word for word, side in sides.items() if side.end != "closed")
        axes.set(
            ylim=(min(rises.min(), 0) - 0.2, _TOP * curve.threshold / Z95**2),
            ylabel="−2 Δ log likelihood",
        )
        axes.set(xlabel=f"open {unclosed}" if unclosed else "", title=label(name, 34))
        if high > low:
            axes.set_xlim(low, high)

    return draw_each(names, draw, folder / "profile-curves", "Profiles")


def draw_marginals(draws: Floats, solution: Solution, folder: Path) -> list[Picture]:
    problem = solution.problem
    shown = np.flatnonzero(problem.estimates.reported)
    names = solution.named(problem.estimates.reported)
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
        axes.set(ylabel="density", title=label(names[column], 24))

    return draw_each(names, draw, folder / "sample-marginals", "The marginals")


def draw_traces(draws: Floats, diverging: Bools, names: list[str], folder: Path) -> list[Picture]:
    index, diverged = np.arange(draws.shape[1], dtype=float), np.flatnonzero(diverging.any(axis=0))

    def draw(axes: Axes, column: int) -> None:
        for chain in draws:
            draw_line(axes, index, chain[:, column], linewidth=0.3, alpha=0.7)
        foot = axes.get_xaxis_transform()
        axes.plot(diverged, np.full(len(diverged), 0.02), "|", color=INK, ms=4, transform=foot)
        axes.set(xlabel="draw", title=label(names[column], 24))

    return draw_each(names, draw, folder / "sample-traces", "The traces")


def draw_histories(
    names: list[str], runs: Histories, time_label: str, folder: Path
) -> list[Picture]:
    def draw(axes: Axes, position: int) -> None:
        settled = []
        for (times, figures), colour in zip(runs[:_MOST_EXPERIMENTS], itertools.cycle(COLOURS)):
            value, std = figures[:, position].T
            value = np.where(np.isfinite(std), value, np.nan)
            low, high = value - Z95 * std, value + Z95 * std
            draw_band(axes, times, low, high, colour)
            draw_line(axes, times, value, color=colour, lw=0.8)
            first = int(_SETTLING * len(times))
            settled += [low[first:], high[first:]]
            precise = std < 3 * np.median(std)
            settled += [low[precise], high[precise]]
        shown = np.concatenate(settled)
        if len(shown := shown[np.isfinite(shown)]) and (span := np.ptp(shown)):
            axes.set_ylim(shown.min() - 0.1 * span, shown.max() + 0.1 * span)
        _name(axes, names[position], time_label)

    return draw_each(names, draw, folder / "track-estimates", "The estimates", _columns(names))


def draw_surprises(
    names: list[str], runs: Histories, time_label: str, folder: Path
) -> list[Picture]:
    def draw(axes: Axes, position: int) -> None:
        axes.axhspan(-Z95, Z95, color=GREY, alpha=0.15, linewidth=0)
        for (times, surprises), colour in zip(runs[:_MOST_EXPERIMENTS], itertools.cycle(COLOURS)):
            draw_points(axes, times, surprises[:, position], colour)
        _name(axes, names[position], time_label)

    return draw_each(names, draw, folder / "track-innovations", "The innovations", _columns(names))


def _columns(names: list[str]) -> int:
    """A time series reads best in a wide panel."""
    return 1 if len(names) <= 3 else 2


def _name(axes: Axes, name: str, time_label: str) -> None:
    axes.set_title(label(name, 30), y=1)
    axes.set_xlabel(label(time_label, 30))
