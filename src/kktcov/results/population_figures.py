"""The plots that a population's fit is judged by."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Z95, Floats
from kktcov.engines import Problem
from kktcov.inference.population import Effects
from kktcov.inference.tracks import Track
from kktcov.results.report import Picture
from kktcov.results.report.panels import draw_band, draw_each, draw_points, label
from kktcov.results.report.style import BLUE, GREY, INK, VERMILION

_PERCENTILES = (10, 50, 90)
# A bin of the predictive check should hold so many samples, and there are no more than so many.
_PER_BIN, _MOST_BINS = 12, 14


def draw_effects(names: list[str], effects: Effects, folder: Path) -> list[Picture]:
    def draw(axes: Axes, k: int) -> None:
        order = np.argsort(effects.values[:, k], kind="stable")
        values, half_width = effects.values[order, k], Z95 * effects.stds[order, k]
        ranks = np.arange(1.0, len(order) + 1)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.vlines(ranks, values - half_width, values + half_width, color=BLUE, alpha=0.5)
        draw_points(axes, ranks, values, BLUE)
        axes.set(title=label(names[k], 30), xlabel="subjects, in order")

    return draw_each(names, draw, folder / "fit-effects", "Each subject's 95% interval")


def draw_predictions(
    tracks: Sequence[Track], typical: Sequence[dict[str, Floats]], folder: Path
) -> list[Picture]:
    panels = [(name, kind) for name in tracks[0].outputs for kind in ("population", "individual")]

    def draw(axes: Axes, position: int) -> None:
        name, kind = panels[position]
        series = [track.outputs[name] for track in tracks]
        own, usual = [y.fitted.centre for y in series], [subject[name] for subject in typical]
        predicted = np.concatenate(own if kind == "individual" else usual)
        measured = np.concatenate([np.where(y.side, np.nan, y.measured) for y in series])
        shown = np.isfinite(measured + predicted)
        draw_points(axes, predicted[shown], measured[shown], BLUE)
        if shown.any():
            axes.axline((measured[shown].mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
        axes.set(title=label(name, 40), xlabel=f"{kind} prediction", ylabel="measured")

    titles = [f"{name} ({kind})" for name, kind in panels]
    return draw_each(titles, draw, folder / "fit-predictions", "The predictions", columns=2)


def draw_predictive_check(problem: Problem, repetitions: Floats, folder: Path) -> list[Picture]:
    samples, times = problem.samples, problem.samples.times(problem.study)
    measured, names = np.unique(samples.output), list(problem.study.model.outputs)
    shown = [names[k] for k in measured] if len(repetitions) else []

    def draw(axes: Axes, position: int) -> None:
        own = np.flatnonzero(samples.output == measured[position])
        count = int(np.clip(len(own) // _PER_BIN, 1, _MOST_BINS))
        edges = np.quantile(times[own], np.arange(1, count) / count)
        places = np.searchsorted(edges, times[own])
        bins = [own[places == k] for k in np.unique(places)]
        centres = np.array([np.median(times[rows]) for rows in bins])
        draw_points(axes, times[own], samples.value[own], GREY)
        for percentile in _PERCENTILES:
            simulated = [np.nanpercentile(repetitions[:, rows], percentile, 1) for rows in bins]
            low, high = np.nanpercentile(simulated, [2.5, 97.5], axis=1)
            draw_band(axes, centres, low, high, VERMILION if percentile == 50 else BLUE)
            found = [np.percentile(samples.value[rows], percentile) for rows in bins]
            axes.plot(centres, found, "-" if percentile == 50 else "--", color=INK)
        axes.set(title=label(shown[position], 40), xlabel=label(problem.study.time_label, 40))

    return draw_each(shown, draw, folder / "fit-check", "A visual predictive check", columns=2)
