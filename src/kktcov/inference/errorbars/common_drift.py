"""Outputs whose slow noise is shared."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.errorbars.gram import Gram
from kktcov.inference.errorbars.mixing import Mixing
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel
from kktcov.inference.errorbars.shapes import Shape

# A stretch is so many times the colour's memory, but there are at least so many of them.
_OUTLASTING, _STRETCHES = 1.5, 12


def common_drift(
    evidence: Evidence, model: NoiseModel, on_white: Floats, white: Floats
) -> tuple[Gram, int] | None:
    """What it adds if outputs drift together, and over how many stretches of rows that shows.

    Under each one's own white noise, a shared drift hardly shows within a row. So the sums over
    stretches that outlast the colour may be correlated too.
    """
    serial = [(series, shape) for series, shape in evidence.shaped(model) if shape.is_serial]
    outputs = [series.samples for series in evidence.series if not series.pooled]
    if not serial or len(outputs) < 2:
        return None
    rows, experiment = evidence.row, evidence.experiment
    count = len(np.unique(rows))
    memory = max(_memory(shape) * count / len(series.samples) for series, shape in serial)
    length = max(min(_OUTLASTING * memory, count / _STRETCHES), 2)
    labels, stretch = np.unique(experiment * (rows.max() + 1) + rows // length, return_inverse=True)
    shape = (len(labels), len(outputs))
    sums, sizes = np.zeros((*shape, 1 + on_white.shape[1])), np.zeros(shape)
    for k, own in enumerate(outputs):
        np.add.at(sums[:, k], stretch[own], np.hstack([white[own], on_white[own]]))
        sizes[:, k] = np.bincount(stretch[own], minlength=len(labels))
    sums = (sums / np.sqrt(sizes.clip(1))[:, :, None]).reshape(sizes.size, -1)
    mixing = Mixing.of(np.where(sizes > 0, np.arange(sizes.size).reshape(shape), -1), sums[:, :1])
    if not mixing.sets:
        return None
    owners = np.zeros(len(labels), dtype=np.int64)
    owners[stretch] = experiment
    owners, weights = owners.repeat(len(outputs)), sums[:, 1:]
    added = evidence.gram(mixing.on_white(weights), owners) - evidence.gram(weights, owners)
    return (added, len(labels)) if np.trace(added.shared) > 0 else None


def _memory(shape: Shape) -> float:
    """In samples: the sum of the correlations, which white noise on top would dilute."""
    unit = shape.filter._replace(sizes=np.ones(len(shape.basis)))
    total = np.mean(unit.on_white(np.ones((len(shape.basis), 1))) ** 2)
    return float(total / np.sqrt(max(1 - np.mean(unit.moving[0] ** 2), 0.1)))
