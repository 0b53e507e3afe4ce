"""A saved tracker's memory, read back."""

from typing import Any

import numpy as np

from kktcov.inference.tracking.actions import FORM
from kktcov.inference.tracking.horizon import Memory, MovingHorizon
from kktcov.inference.tracking.prior import Anchors
from kktcov.inference.tracking.samples import SampleReader
from kktcov.inference.tracking.sweep import START, Window


def read_memory(stored: Any, tracker: MovingHorizon, reader: SampleReader, version: int) -> Memory:
    """Raises ValueError unless each array has a new tracker's shape, which the kernels trust."""
    new = tracker.first_memory(np.ones(len(reader.blank)))
    stored = _from_format_1(stored, tracker, reader) if version == 1 else stored

    def like(values: Any, model: np.ndarray, count: int | None = None) -> np.ndarray:
        array = np.array(values, dtype=model.dtype)
        return array.reshape(model.shape if count is None else (count, *model.shape[1:]))

    count, parts = len(stored["window"]["rows"]), new.window._asdict().items()
    window = Window(*(like(stored["window"][name], model, count) for name, model in parts))
    pending = like(stored["pending"], new.pending, len(stored["pending"]))
    forms = np.append(window.actions[:, FORM], pending[:, FORM])
    if not count or window.parts.min() < START or not np.isin(forms, range(len(new.lags))).all():
        raise ValueError
    centres, widths = (
        like(stored["anchors"][k], new.anchors.widths) for k in ("centres", "widths")
    )
    # A file may have fewer forms of doses, and the further ones come last.
    stored = dict(stored, lags=[*stored["lags"], *new.lags[len(stored["lags"]) :]])
    arrays = {k: like(stored[k], getattr(new, k)) for k in ("arrival", "stds", "misses", "lags")}
    anchors = Anchors(new.anchors.places, centres, widths)
    return Memory(window=window, anchors=anchors, pending=pending, **arrays)


def _from_format_1(stored: Any, tracker: MovingHorizon, reader: SampleReader) -> dict[str, Any]:
    """Format 1 has no actions, nor the further state of each switch at an estimated time."""
    window = {name: np.array(part, dtype=float) for name, part in stored["window"].items()}
    n, actions = len(tracker.study.model.states), tracker.actions
    at = np.full(len(actions.study.model.states) - n, n)
    points, arrival = np.insert(window["points"], at, 0, 1), np.insert(stored["arrival"], at, 0, 0)
    arrival = np.insert(arrival, 1 + at, 0, 1)
    flows = np.pad(np.insert(window["flows"], 1 + at, 0, 2), [(0, 0), (0, len(at)), (0, len(at))])
    lags = actions.lags(points[-1], arrival[:, 1:])[0]
    pending = reader.from_start(window["rows"][-1])
    # A switch that came before the window has raised its state. The others are still to be placed.
    is_past = (lags <= window["rows"][0, 0]) & (window["parts"][0] != START)
    for form, number in actions.forms.items():
        for gate in (actions.study.model.states.index(state) for state, _ in form.changes):
            points[:, gate] = arrival[gate, 0] = flows[:, gate, 0] = is_past[number]
            flows[:, gate, 1 + gate] = 1.0
            pending = pending[~(is_past[number] & (pending[:, FORM] == number))]
    readings = np.insert(window["readings"], 2 + at, 0, 2)
    window.update(points=points, flows=flows, readings=readings)
    window["actions"] = np.zeros((len(points), pending.shape[1]))
    stds = np.insert(stored["stds"], at, 0)
    return dict(stored, window=window, arrival=arrival, stds=stds, pending=pending, lags=lags)
