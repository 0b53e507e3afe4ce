"""The figures of a PEtab problem, whose many conditions each measure a few of its observables."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kktcov.arrays import Z95, Bools, Floats
from kktcov.inference.candidates import plain_name
from kktcov.inference.tracks import Track
from kktcov.readers.petab import SETTLING
from kktcov.results.figures import (
    Figures,
    Parts,
    Residuals,
    draw_output,
    finish_time_axis,
    left_out,
)
from kktcov.results.report.panels import PANELS_PER_FIGURE, batches, draw_points, label, panel_grid
from kktcov.results.report.style import BLUE, COLOURS, GREY, INK, PAGE_WIDTH
from kktcov.results.smoothing import smoothed

MOST_PANELS, MOST_STRIPS = 48, 60
# So many names fit one above the other beside a panel.
_LEVELS_PER_PANEL = 14
# The share of a panel's width that its legend takes, and the letters that fit there.
_LEGEND_SHARE, _LEGEND_LETTERS, _LEGEND_SIZE = 0.36, 22, 5.5
# Positive values that span more than this factor get a logarithmic axis.
_WIDE_RANGE = 300


@dataclass(frozen=True)
class _MeasuredRows:
    """The `rows` of an experiment in which an output is measured."""

    track: Track
    output: str
    rows: Bools


@dataclass(frozen=True)
class _Panel:
    """It shows curves if it is `timed`, or else levels: the values at one time or at rest."""

    title: str
    records: list[_MeasuredRows]
    timed: bool

    @property
    def names(self) -> list[str]:
        """What tells its records apart."""
        experiments = [record.track.name for record in self.records]
        if len({plain_name(record.output) for record in self.records}) > 1:
            return [record.output for record in self.records]
        overrides = [record.output.partition("[")[2][:-1] for record in self.records]
        if len(set(experiments)) == 1 < len(experiments):
            return overrides
        return [
            name if experiments.count(name) == 1 else f"{name}, {own}"
            for name, own in zip(experiments, overrides, strict=True)
        ]


class ConditionFigures(Figures):
    def outputs(self) -> Parts:
        """Each observable is drawn only under the conditions that measure it."""
        panels = _panels(self.tracks)
        timed = [panel for panel in panels[:MOST_PANELS] if panel.timed]
        positions = sorted({record.track.position for panel in timed for record in panel.records})
        smooth = {track.position: track for track in smoothed([self.tracks[k] for k in positions])}
        blocks: Parts = [left_out(len(panels), MOST_PANELS, "panels")]
        for number, batch in batches(panels[:MOST_PANELS], PANELS_PER_FIGURE):
            figure, grid = panel_grid(len(batch), min(2, len(batch)))
            for axes, panel in zip(grid, batch, strict=True):
                axes.set_title(label(panel.title, 45), y=1, loc="left")
                if len(self.tracks) > 1 or len(panel.records) > 1:
                    left, bottom, width, height = axes.get_position().bounds
                    axes.set_position((left, bottom, width * (1 - _LEGEND_SHARE), height))
                if panel.timed:
                    _draw_curves(axes, panel, smooth, named=len(self.tracks) > 1)
                else:
                    _draw_levels(axes, panel)
            blocks.append(self._save(figure, f"outputs{number}", "The observables and their data"))
        if any(panel.timed and len(panel.records) > 1 for panel in panels):
            blocks.append("Where curves share a panel, no band includes noise.")
        if not all(panel.timed for panel in panels):
            blocks.append("What is measured at one time only has a row, with the fit as a tick.")
        return blocks

    def inputs(self) -> Parts:
        """No input is drawn, since these are only the numbers that override placeholders."""
        return []

    def states(self, without: Collection[str] = (SETTLING,)) -> Parts:
        """Only as many experiments are drawn as there are colours."""
        counts = [np.isfinite([*track.experiment.measured.values()]).sum() for track in self.tracks]
        richest = np.sort(np.argsort(np.negative(counts), kind="stable")[: len(COLOURS)])
        shown = [self.tracks[position] for position in richest]
        if not any(track.experiment.times[-1] > track.experiment.start for track in shown):
            return ["The experiments take no time, so their states are only in states.csv."]
        text = (
            f"Of {len(self.tracks):,} experiments, the {len(shown)} with the most measurements "
            "are drawn. states.csv has all."
        )
        drawn = Figures(self.folder, self.prefix, shown).states(without)
        return [text if len(shown) < len(self.tracks) else "", *drawn]

    def residuals(self, residuals: Residuals) -> Parts:
        if len(residuals) <= PANELS_PER_FIGURE // 2 and len(self.tracks) <= len(COLOURS):
            return super().residuals(residuals)
        pooled: dict[str, list[Floats]] = defaultdict(list)
        for output, runs in residuals.items():
            pooled[plain_name(output)] += [run for _, run in runs]
        strips = {name: np.concatenate(runs) for name, runs in list(pooled.items())[:MOST_STRIPS]}
        return [
            left_out(len(pooled), MOST_STRIPS, "observables"),
            self._save(_strip_figure(strips), "residuals", "The residuals of each observable"),
        ]


def _panels(tracks: Sequence[Track]) -> list[_Panel]:
    records: dict[tuple[str, bool], list[_MeasuredRows]] = defaultdict(list)
    for output in tracks[0].experiment.measured:
        for track in tracks:
            times, rows = track.experiment.times, np.isfinite(track.experiment.measured[output])
            settled = [event.row for event in track.experiment.events if event.settles]
            steady = np.arange(len(times)) >= min(settled, default=len(times))
            for own, suffix in ((rows & ~steady, ""), (rows & steady, " at steady state")):
                if own.any():
                    key = plain_name(output) + suffix, bool(np.ptp(times[own]))
                    records[key].append(_MeasuredRows(track, output, own))
    for title, timed in [key for key, own in records.items() if len(own) == 1 and not key[1]]:
        kind = "At steady state" if title.endswith(" at steady state") else "At one time"
        records[kind, timed] += records.pop((title, timed))
    panels = []
    for (title, timed), group in records.items():
        count = -(-len(group) // (len(COLOURS) if timed else _LEVELS_PER_PANEL))
        for part in np.array_split(np.arange(len(group)), count):
            panels.append(_Panel(title, [group[k] for k in part], timed))
    return panels


def _labels(names: Sequence[str], letters: int) -> list[str]:
    """Long names lose the words that they all begin with, before any loses its middle."""
    while max(map(len, names)) > letters:
        firsts, _, rests = zip(*(name.partition("_") for name in names), strict=True)
        if len(set(firsts)) > 1 or not all(rests):
            break
        names = [f"…{rest}" for rest in rests]
    return [label(name, letters) for name in names]


def _draw_curves(axes: Axes, panel: _Panel, smooth: dict[int, Track], named: bool) -> None:
    tracks = [smooth[record.track.position] for record in panel.records]
    colours = COLOURS[: len(tracks)]
    for record, track, colour in zip(panel.records, tracks, colours, strict=True):
        draw_output(axes, track, record.output, 0.0, colour if len(tracks) > 1 else None)
    finish_time_axis(axes, tracks, [0.0] * len(tracks), "time")
    if named or len(tracks) > 1:
        axes.legend(
            [Line2D([], [], color=colour) for colour in colours],
            _labels(panel.names, _LEGEND_LETTERS - 2),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            fontsize=_LEGEND_SIZE,
            handlelength=0.8,
            handletextpad=0.4,
        )


def _draw_levels(axes: Axes, panel: _Panel) -> None:
    parts = []
    for place, record in enumerate(panel.records):
        series = record.track.outputs[record.output]
        curve, column = series.fitted, np.full(len(record.rows), place)
        bands = (*curve.prediction_interval(), *curve.interval())
        parts.append(np.array([column, series.measured, curve.centre, *bands])[:, record.rows])
    places, measured, fitted, *ends = np.hstack(parts)
    _, first = np.unique(places, return_index=True)
    for (low, high), alpha in ((ends[:2], 0.12), (ends[2:], 0.3)):
        axes.hlines(places[first], low[first], high[first], BLUE, alpha=alpha, linewidth=4.5)
    axes.plot(fitted, places, "|", color=BLUE, markersize=6, zorder=3)
    draw_points(axes, measured, places, INK, ms=2.2)
    if measured.min() > 0 and fitted.min() > 0 and measured.max() > _WIDE_RANGE * measured.min():
        axes.set_xscale("log")
        axes.locator_params("x", numticks=5)
    axes.set_ylim(len(parts) - 0.5, -0.5)
    axes.set_yticks(range(len(parts)), _labels(panel.names, _LEGEND_LETTERS))
    axes.tick_params("y", left=False, labelleft=False, labelright=True, labelsize=_LEGEND_SIZE)
    axes.spines["left"].set_visible(False)


def _strip_figure(strips: dict[str, Floats]) -> Figure:
    """Each strip has a row, with a margin for its name and one for the axis, all in inches."""
    row, margin, below = 0.2, 2.2, 0.45
    height = row * len(strips) + below + 0.05
    figure = Figure(figsize=(PAGE_WIDTH, height))
    left, bottom = margin / PAGE_WIDTH, below / height
    axes = figure.add_axes((left, bottom, 0.97 - left, row * len(strips) / height))
    axes.axvspan(-Z95, Z95, color=BLUE, alpha=0.12, linewidth=0)
    axes.axvline(0, color=GREY, linewidth=0.6)
    # Within its strip, a residual's height follows the order of the measurements.
    counts = map(len, strips.values())
    places = [k + np.linspace(-0.35, 0.35, count + 2)[1:-1] for k, count in enumerate(counts)]
    draw_points(axes, np.concatenate(list(strips.values())), np.concatenate(places), INK)
    axes.set_yticks(range(len(strips)), [label(name, 36) for name in strips])
    axes.set(ylim=(len(strips) - 0.5, -0.5), xlabel="standardised residual")
    return figure
