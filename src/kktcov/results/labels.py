"""What a record's files say of its axes: its dates, and its columns' units."""

from collections.abc import Sequence

import numpy as np

from kktcov.inference.tracks import TableColumns, Track
from kktcov.study import Study


def date_column(tracks: Sequence[Track]) -> TableColumns:
    """The last column of outputs.csv, if any record has dates."""
    if not any(track.experiment.epoch for track in tracks):
        return {}
    rows = [(t.experiment.epoch, one.fitted.times) for t in tracks for one in t.outputs.values()]
    dates = [epoch.written(times) if epoch else np.full(len(times), "") for epoch, times in rows]
    return {"date": np.concatenate(dates).astype(object)}


def unit_of(study: Study, kind: str, name: str) -> str:
    """Of one of the `outputs`, `inputs` or `states`. A state has that of an output equal to it."""
    columns = study.columns
    if kind != "states":
        return (columns.output_units if kind == "outputs" else columns.input_units).get(name, "")
    measuring = (key for key, output in study.model.outputs.items() if str(output.value) == name)
    return next(filter(None, map(columns.output_units.get, measuring)), "")
