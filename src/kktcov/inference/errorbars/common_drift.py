"""A slow noise under a faster one, in one output or shared by several."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel
from kktcov.inference.errorbars.series import Series
from kktcov.inference.errorbars.shapes import PRICE, Shape, ShapeSearch

_LONG = 250  # Fewer samples cannot tell two memories apart.


class CommonDrift(NamedTuple):
    """Each row of `combine` makes one of the series' samples out of a data row's white ones."""

    combine: csr_array
    series: Series
    shape: Shape


def common_drift(evidence: Evidence, model: NoiseModel, residuals: Floats) -> CommonDrift | None:
    """Under each one's own white noise, a shared drift hardly shows in any one output.

    So the combination in which the outputs agree most gets a colour of its own, in what the model
    has left white. In a long record, so does a single output.
    """
    outputs, is_serial = evidence.outputs, any(x.is_serial for _, x in model.shaped)
    is_long = any(len(output.samples) >= _LONG for output in outputs)
    if not ((len(outputs) > 1 or is_long) and (model.mixing.sets or is_serial)):
        return None
    combine = _agreeing(evidence, model, residuals[:, 0])
    first, times = combine.indices[combine.indptr[:-1]], np.zeros(len(residuals))
    for output in outputs:
        times[output.samples] = output.times
    experiment, white = (
        evidence.experiment[first],
        evidence.whitened(model, evidence.rows(model.effects)),
    )
    series = Series(first, experiment, times[first], np.zeros(len(first)), stated=True)
    rows = combine @ white
    others = evidence.whole(white) - evidence.gram(rows, experiment)
    with contextlib.suppress(np.linalg.LinAlgError):
        gain, shape = ShapeSearch(series, rows, others, evidence.gram).drifting()
        # Colour and correlation together are most often a shared drift, so it costs less there.
        is_likely = is_serial and model.mixing.sets
        if gain > (PRICE / 2 if is_likely else shape.price):
            return CommonDrift(combine, series, shape)
    return None


def _agreeing(evidence: Evidence, model: NoiseModel, residuals: Floats) -> csr_array:
    """A slow move along the residuals' first principal component, as the whitening leaves it."""
    places, move = evidence.places, np.zeros((len(residuals), 1))
    table = np.where(places >= 0, residuals[places], 0.0)
    sizes = np.sqrt(np.sum(table**2, axis=0) / np.sum(places >= 0, axis=0))
    loadings = sizes * np.linalg.eigh((table / sizes).T @ (table / sizes))[1][:, -1]
    for output, loading in zip(evidence.outputs, loadings, strict=True):
        move[output.samples] = loading
    move = evidence.whitened(model, move)[:, 0]
    samples = np.flatnonzero(move)
    _, rows = np.unique(evidence.row[samples], return_inverse=True)
    norms = np.sqrt(np.bincount(rows, move[samples] ** 2))
    return csr_array((move[samples] / norms[rows], (rows, samples)), (len(norms), len(move)))
