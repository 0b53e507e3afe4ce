"""The outputs and inputs of long records, as data for the report's zoomable plots."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.tracks import Track
from kktcov.results.figures import unit_of
from kktcov.results.report import Section, printable
from kktcov.results.report.page import Zoom
from kktcov.results.report.panels import SLICES, extremes

MOST_PANELS = 12
# All panels together hold so many rows. One takes up to 43 bytes, and the page should open at once.
MOST_ROWS = 250_000


def zoom_section(tracks: Sequence[Track]) -> Section:
    """The section is empty unless a record has more rows than its figure has room to show."""
    long = [track for track in tracks if len(track.experiment.times) > SLICES]
    model = tracks[0].problem.study.as_written.model
    signals = [*(("outputs", n) for n in model.outputs), *(("inputs", n) for n in model.inputs)]
    wanted = [(track, kind, name) for track in long for kind, name in signals]
    if not wanted:
        return Section("Zoom", [])
    shown = wanted[:MOST_PANELS]
    most = MOST_ROWS // len(shown)
    panels = [_panel(*signal, most, named=len(tracks) > 1) for signal in shown]
    text = "Drag across a plot to zoom in. The plots of one experiment move together."
    if len(shown) < len(wanted):
        text += f" The first {len(shown)} of {len(wanted):,} are drawn."
    if any(len(track.experiment.times) > most for track, _, _ in shown):
        text += (
            f" A plot holds up to {most:,} rows, the extreme ones included; outputs.csv has all."
        )
    return Section("Zoom", [text, Zoom(panels)])


def _panel(track: Track, kind: str, name: str, most: int, named: bool) -> dict[str, Any]:
    study, epoch = track.problem.study, track.experiment.epoch
    if kind == "inputs":
        times, curves = track.experiment.times, {"line": track.experiment.inputs[name]}
        if study.model.inputs[name] == "next":  # The page draws a step from each row onwards.
            curves["line"] = np.append(curves["line"][1:], curves["line"][-1])
    else:
        series = track.outputs[name]
        fitted = series.fitted
        times = fitted.times
        curves = {"points": series.measured, "line": fitted.centre}
        curves |= zip(("low", "high"), fitted.interval(), strict=True)
        curves |= zip(("lowest", "highest"), fitted.prediction_interval(), strict=True)
    rows = _thinned(curves.get("points", curves["line"]), most)
    # Single precision is ample once the values are centred and scaled.
    values = np.concatenate([curve[rows] for curve in curves.values()])
    values = values[np.isfinite(values)]
    centre, scale = (np.median(values), np.ptp(values) or 1.0) if len(values) else (0.0, 1.0)
    unit = unit_of(study, kind, name)
    title = name + (f" ({unit})" if unit else "") + (f", {track.name}" if named else "")
    return {
        "title": printable(title),
        "experiment": track.position,
        "held": kind == "inputs" and study.model.inputs[name] != "linear",
        "dated": epoch is not None,
        "axis": f"UTC{epoch.zone}" * bool(epoch.zone) if epoch else printable(study.time_label),
        "times": _packed(epoch.dates(times[rows]).astype(float) / 1e3 if epoch else times[rows], 8),
        "centre": float(centre),
        "scale": float(scale),
        "curves": {key: _packed((y[rows] - centre) / scale, 4) for key, y in curves.items()},
    }


def _thinned(values: Floats, most: int) -> np.ndarray:
    """All rows, or the lowest and the highest of each of so many slices that `most` remain."""
    if len(values) <= most:
        return np.arange(len(values))
    low, high = (np.nan_to_num(values, nan=missing) for missing in (np.inf, -np.inf))
    return extremes(low, high, -(-2 * len(values) // (most - 2)))


def _packed(values: Floats, width: int) -> str:
    return base64.b64encode(values.astype(f"<f{width}").tobytes()).decode()
