"""Outputs whose combinations differ in colour, as where sensors share a drift and no hiss."""

import contextlib
from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel, criterion, fit_noise
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread, spread_of

_COMPLETE = 0.9  # This share of the samples must be in rows that have every output.


def by_component(spread: Spread, evidence: Evidence, rival: NoiseModel) -> Spread:
    """With a shape for each principal component, if that explains the residuals far better.

    The sigmas and the prediction bands keep the outputs' own shapes.
    """
    places = evidence.places[(evidence.places >= 0).all(axis=1)]
    is_serial = any(shape.is_serial for _, shape in rival.shaped)
    if not (rival.mixing.sets and is_serial) or places.size < _COMPLETE * len(evidence.residuals):
        return spread
    table = evidence.residuals[places]
    axes = np.linalg.eigh(table.T @ table)[1]

    def turned(rows: Floats) -> Floats:
        rows = rows.copy()
        rows[places] = np.einsum("rj...,jk->rk...", rows[places], axes)
        return rows

    series = [x.reordered(np.flatnonzero(np.isin(x.samples, places))) for x in evidence.outputs]
    other = replace(
        evidence,
        weights=turned(evidence.weights),
        residuals=turned(evidence.residuals),
        series=[replace(x, stated=False, units=None) for x in series],
    )
    with contextlib.suppress(np.linalg.LinAlgError):
        noise, none = fit_noise(other, bool(rival.effects.size)), 0 * evidence.weights
        if criterion(other, noise) + rival.mixing.price + 2 * PRICE < criterion(evidence, rival):
            new, old = spread_of(other, noise, none), spread_of(evidence, rival, none)
            if new and old:
                gram, base = spread.gram + new.gram - old.gram, spread.base + new.base - old.base
                return replace(spread, gram=gram, base=base, changes=new.changes)
    return spread
