"""The figures of a fit or a prediction, drawn as PDF for papers and as PNG for the report."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from kktcov.arrays import Z95, Floats
from kktcov.inference.errorbars.whiteness import autocorrelation
from kktcov.inference.tracks import Curve, Track
from kktcov.results.report import Picture
from kktcov.results.report.dates import show_dates
from kktcov.results.report.panels import (
    PANELS_PER_FIGURE,
    batches,
    draw_band,
    draw_line,
    draw_points,
    label,
    panel_grid,
    save_picture,
)
from kktcov.results.report.style import BLUE, COLOURS, GREY, INK, PAGE_WIDTH
from kktcov.results.smoothing import smoothed
from kktcov.study import Study

# No more than this is drawn. The report says when it leaves something to the tables.
MOST_NAMES, MOST_EXPERIMENTS, MOST_CORRELATED = 36, 24, 40
MOST_LAGS = 40
_ROUNDING = 1e-15

Parts = list[str | Picture]
# Each output has, for each experiment in turn, the times of its samples and their residuals.
Residuals = dict[str, list[tuple[Floats, Floats]]]
_Draw = Callable[[Axes, Track, str, float, str | None], None]


@dataclass(frozen=True)
class Figures:
    """Writes `folder/PREFIX-NAME.pdf` and `.png`, and returns what the report shows of them."""

    folder: Path
    prefix: str
    tracks: Sequence[Track]

    def outputs(self) -> Parts:
        names = list(self.tracks[0].problem.study.model.outputs)
        return self._paths("outputs", names, draw_output, "The outputs and their measurements")

    def states(self, without: Collection[str] = ()) -> Parts:
        """The algebraic variables and the quantities derived along the path are drawn too."""
        if not (names := [name for name in self.tracks[0].states if name not in without]):
            return []
        sizes = {
            name: max(np.abs(track.states[name].value).max() for track in self._drawn)
            for name in names
        }
        draw = partial(_draw_state, sizes=sizes)
        return self._paths("states", names, draw, "The states with their bands")

    def inputs(self) -> Parts:
        names = list(self.tracks[0].problem.study.as_written.model.inputs)
        return self._paths("inputs", names, _draw_input, "The inputs") if names else []

    def residuals(self, residuals: Residuals) -> Parts:
        names = [name for name, runs in residuals.items() if any(len(run) for _, run in runs)]
        blocks: Parts = [left_out(len(names), MOST_NAMES, "outputs")]
        origins, time_label = self._time_axis(self.tracks)
        for number, batch in batches(names[:MOST_NAMES], PANELS_PER_FIGURE // 2):
            figure, panels = panel_grid(2 * len(batch), 2, 1.7)
            for name, left, right in zip(batch, panels[::2], panels[1::2], strict=True):
                _draw_residuals(left, residuals[name], origins)
                finish_time_axis(left, self.tracks, origins, time_label)
                left.set_title(label(name, 45), y=1)
                _draw_autocorrelation(right, [run for _, run in residuals[name]])
                right.set_title(label(name, 45), y=1)
            description = "Residuals against time, and their autocorrelation"
            blocks.append(self._save(figure, f"residuals{number}", description))
        return blocks

    def correlation(self, names: Sequence[str], correlation: Floats) -> Parts:
        strongest = abs(correlation - np.eye(len(names))).max(axis=1)
        shown = np.sort(np.argsort(-strongest, kind="stable")[:MOST_CORRELATED])
        labels = [label(names[index], 26) for index in shown]
        figure = _correlation_figure(labels, correlation[np.ix_(shown, shown)])
        text = f"The {len(shown)} most strongly correlated of {len(names):,} estimates are drawn."
        return [
            text if len(shown) < len(names) else "",
            self._save(figure, "correlation", "The correlation matrix of the estimates"),
        ]

    @cached_property
    def _drawn(self) -> list[Track]:
        return smoothed(self.tracks[:MOST_EXPERIMENTS])

    def _paths(self, kind: str, names: list[str], draw: _Draw, description: str) -> Parts:
        """A panel per name and experiment while they fit one figure, else experiments overlaid."""
        blocks: Parts = [
            left_out(len(names), MOST_NAMES, kind),
            left_out(len(self.tracks), MOST_EXPERIMENTS, "experiments"),
        ]
        tracks = self._drawn
        overlaid = len(tracks) > 1 and len(names) * len(tracks) > PANELS_PER_FIGURE
        groups = [tracks] if overlaid else [[track] for track in tracks]
        contents = [(name, group) for name in names[:MOST_NAMES] for group in groups]
        # A time series reads best in a wide panel, and a name's experiments in one row.
        columns = 1 if len(contents) <= 3 else 2 if len(contents) <= 8 else 3
        columns = {2: 2, 3: 3, 4: 2}.get(len(groups), columns)
        height = 1.5 if kind == "inputs" else None
        legend = overlaid and len(tracks) <= len(COLOURS)
        for number, batch in batches(contents, PANELS_PER_FIGURE):
            figure, panels = panel_grid(len(batch), columns, height, legend=legend)
            for axes, (name, group) in zip(panels, batch, strict=True):
                origins, time_label = self._time_axis(group)
                for position, (track, origin) in enumerate(zip(group, origins, strict=True)):
                    colour = COLOURS[position % len(COLOURS)] if overlaid else None
                    draw(axes, track, name, origin, colour)
                title = f"{name}, {group[0].name}" if len(groups) > 1 else name
                axes.set_title(label(title, round(95 * axes.get_position().width)), y=1)
                axes.set_ylabel(label(unit_of(group[0].problem.study, kind, name), 20))
                finish_time_axis(axes, group, origins, time_label)
            if legend:
                lines = [Line2D([], [], color=colour) for colour in COLOURS[: len(tracks)]]
                labels = [label(track.name, 90 // len(tracks)) for track in tracks]
                spacing = {"handlelength": 1, "handletextpad": 0.5, "columnspacing": 1}
                figure.legend(lines, labels, loc="upper center", ncols=len(tracks), **spacing)
            blocks.append(self._save(figure, f"{kind}{number}", description))
        if overlaid:
            noise = " No band includes noise." if kind == "outputs" else ""
            blocks.append(f"Experiments share panels and differ in colour.{noise}")
        return blocks

    def _time_axis(self, tracks: Sequence[Track]) -> tuple[list[float], str]:
        """Times count from the start where starts differ, or are too large for a tick label."""
        name = label(tracks[0].problem.study.time_label, 30)
        starts = [track.experiment.start for track in tracks]
        span = max(track.experiment.times[-1] - track.experiment.start for track in tracks)
        if np.ptp(starts) > span:
            return starts, f"{name} − start"
        if abs(starts[0]) > max(1e5, 10 * span):
            return [starts[0]] * len(tracks), f"{name} − {starts[0]:.15g}"
        return [0.0] * len(tracks), name

    def _save(self, figure: Figure, name: str, description: str) -> Picture:
        return save_picture(figure, self.folder / f"{self.prefix}-{name}", description)


def left_out(count: int, most: int, what: str) -> str:
    return f"The first {most} of {count:,} {what} are drawn." if count > most else ""


def finish_time_axis(axes: Axes, tracks: Sequence[Track], origins: list[float], name: str) -> None:
    """The axis is logarithmic if half of the rows would lie on zero, or else dated if it can be."""
    axes.set_xlabel(name)
    epoch = tracks[0].experiment.epoch
    times = np.unique(
        np.concatenate(
            [track.experiment.times - origin for track, origin in zip(tracks, origins, strict=True)]
        )
    )
    if len(times) > 4 and times[0] >= 0 and np.median(times) < 0.01 * times[-1]:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(times[times > 0][0])))
        axes.set_xlim(0, 1.5 * times[-1])
        axes.locator_params("x", numticks=6)
    elif epoch and not np.ptp(origins) and all(track.experiment.epoch == epoch for track in tracks):
        show_dates(axes, epoch, origins[0])


def _draw_curve(axes: Axes, curve: Curve, origin: float, colour: str) -> None:
    times = curve.times - origin
    draw_band(axes, times, *curve.interval(), colour, 0.3)
    draw_line(axes, times, curve.centre, color=colour, linewidth=0.9, zorder=3)


def _draw_state(
    axes: Axes, track: Track, name: str, origin: float, colour: str | None, sizes: dict[str, float]
) -> None:
    """An empty compartment holds rounding error, which its own axis would magnify to a curve."""
    curve = track.states[name]
    if (np.abs(curve.value) + curve.std).max() < _ROUNDING * sizes[name]:
        curve = Curve(curve.times, 0 * curve.times, 0 * curve.times)
    _draw_curve(axes, curve, origin, colour or BLUE)


HOLD_STYLES = {
    "linear": "default",
    "spline": "default",
    "previous": "steps-post",
    "next": "steps-pre",
}


def _draw_input(axes: Axes, track: Track, name: str, origin: float, colour: str | None) -> None:
    times, values = track.experiment.times - origin, track.experiment.inputs[name]
    style = HOLD_STYLES[track.problem.study.model.inputs[name]]
    draw_line(axes, times, values, color=colour or INK, linewidth=0.9, drawstyle=style)


def draw_output(axes: Axes, track: Track, name: str, origin: float, colour: str | None) -> None:
    curve, series = track.observe(name, "nodes"), track.outputs[name]
    if colour is None:
        draw_band(axes, curve.times - origin, *curve.prediction_interval(), BLUE, 0.12)
    times, plain = series.fitted.times - origin, series.present & (series.side == 0)
    draw_points(axes, times[plain], series.measured[plain], colour or INK)
    for side, marker in ((-1, "v"), (1, "^")):
        if (limits := series.present & (series.side == side)).any():
            points = times[limits], series.measured[limits]
            axes.plot(*points, marker, ms=3, color=colour or INK, fillstyle="none", mew=0.5)
    _draw_curve(axes, curve, origin, colour or BLUE)


def _draw_residuals(axes: Axes, runs: list[tuple[Floats, Floats]], origins: list[float]) -> None:
    times = np.concatenate([run[0] - origin for run, origin in zip(runs, origins, strict=True)])
    axes.axhspan(-Z95, Z95, color=BLUE, alpha=0.12, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    draw_points(axes, times, np.concatenate([residuals for _, residuals in runs]), INK)
    axes.set_ylabel("standardised residual")


def _draw_autocorrelation(axes: Axes, runs: list[Floats]) -> None:
    lags = min(MOST_LAGS, max(1, max(map(len, runs)) // 2))
    values = autocorrelation(runs, lags)
    chance = Z95 / np.sqrt(sum(map(len, runs)))
    limit = min(1.0, 1.5 * max(chance, np.abs(values).max()))
    axes.axhspan(-chance, chance, color=BLUE, alpha=0.12, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.vlines(np.arange(1, lags + 1), 0, values, color=INK, linewidth=1.5)
    axes.set(xlim=(0.3, lags + 0.7), ylim=(-limit, limit))
    axes.set(xlabel="lag in samples", ylabel="autocorrelation")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _correlation_figure(labels: list[str], correlation: Floats) -> Figure:
    """Only the part below the diagonal is drawn, with its numbers where there is room."""
    count = len(labels) - 1
    margin = 0.25 + 0.062 * max(map(len, labels))
    side = min(0.42 * count, PAGE_WIDTH - margin - 0.9)
    bar_height, bottom = max(min(side, 2.0), 0.9), 0.15 + 0.75 * margin
    width, height = margin + side + 0.9, bottom + max(side, bar_height) + 0.1
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((margin / width, bottom / height, side / width, side / height))
    below = np.ma.masked_where(~np.tri(count, dtype=bool), correlation[1:, :-1])
    cells = axes.pcolormesh(
        below, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", linewidth=0.5
    )
    centres = np.arange(count) + 0.5
    axes.set_xticks(centres, labels[:-1], rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(centres, labels[1:])
    axes.tick_params(length=0, labelsize=7 if count < 30 else 6)
    axes.spines[:].set_visible(False)
    axes.invert_yaxis()
    if side / count > 0.33:
        for row, column in zip(*np.tril_indices(count), strict=True):
            value = below[row, column]
            # 0.999 shown as 1.00 would claim that no covariance exists.
            text = f"{value:.3f}" if abs(value) >= 0.995 else f"{value:z.2f}"
            colour = "white" if abs(value) > 0.6 else INK
            place = centres[column], centres[row]
            axes.text(*place, text.replace("-", "−"), ha="center", va="center", c=colour, size=6.5)
    box = ((margin + side + 0.25) / width, bottom / height, 0.1 / width, bar_height / height)
    figure.colorbar(cells, figure.add_axes(box), ticks=[-1, 0, 1])
    return figure


def unit_of(study: Study, kind: str, name: str) -> str:
    """`kind` is outputs, inputs or states. A state has the unit of an output that equals it."""
    columns = study.columns
    if kind != "states":
        return (columns.output_units if kind == "outputs" else columns.input_units).get(name, "")
    measuring = (key for key, output in study.model.outputs.items() if str(output.value) == name)
    return next(filter(None, map(columns.output_units.get, measuring)), "")
