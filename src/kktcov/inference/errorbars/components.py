"""Outputs whose combinations differ in colour, as where sensors share a drift and no hiss."""

import contextlib
from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel, criterion, fit_noise
from kktcov.inference.errorbars.series import Series
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread, spread_of
from kktcov.inference.errorbars.whiteness import LONG_RUN

_COMPLETE = 0.9  # This share of the samples must be in rows that have every output.


def by_component(spread: Spread, evidence: Evidence, rival: NoiseModel) -> Spread:
    """With the outputs recombined, if that explains the residuals far better.

    The sigmas and the prediction bands keep the outputs' own shapes.
    """
    is_serial = any(shape.is_serial for _, shape in rival.shaped)
    if len(evidence.outputs) < 2 or not (is_serial or rival.mixing.sets):
        return spread
    with contextlib.suppress(np.linalg.LinAlgError):
        if other := _principal(evidence) if rival.mixing.sets else _merged(evidence):
            noise, none = fit_noise(other, bool(rival.effects.size)), 0 * evidence.weights
            gain = criterion(evidence, rival) - criterion(other, noise)
            if gain > rival.mixing.price + 2 * PRICE:
                new, old = spread_of(other, noise, none), spread_of(evidence, rival, none)
                if new and old:
                    gram, base = (
                        spread.gram + new.gram - old.gram,
                        spread.base + new.base - old.base,
                    )
                    found = replace(spread, gram=gram, base=base, changes=new.changes)
                    return found.allowing_for("between_outputs", *{"serial"} & {*new.parts})
    return spread


def _principal(evidence: Evidence) -> Evidence | None:
    """Each principal component takes an output's place."""
    places = evidence.places[(evidence.places >= 0).all(axis=1)]
    # Fewer rows cannot tell the components' colours from the luck of a second search.
    if len(places) < LONG_RUN or places.size < _COMPLETE * len(evidence.residuals):
        return None
    table, weights, residuals = evidence.residuals[places], *_copies(evidence)
    axes = np.linalg.eigh(table.T @ table)[1]
    weights[places], residuals[places] = axes.T @ weights[places], table @ axes
    series = [x.reordered(np.flatnonzero(np.isin(x.samples, places))) for x in evidence.outputs]
    series = [replace(x, stated=False, units=None) for x in series]
    return replace(evidence, weights=weights, residuals=residuals, series=series)


def _merged(evidence: Evidence) -> Evidence | None:
    """Outputs that take turns become one series, with the signs under which they agree."""
    places, outputs = evidence.places, evidence.outputs
    if ((places >= 0).sum(axis=1) > 1).any():
        return None
    table = np.where(places >= 0, evidence.residuals[places], 0.0)
    table = np.diff(table.cumsum(axis=0)[:: len(outputs)], axis=0)
    weights, residuals = _copies(evidence)
    for series, loading in zip(outputs, np.linalg.eigh(table.T @ table)[1][:, -1], strict=True):
        weights[series.samples] *= np.copysign(1.0, loading)
        residuals[series.samples] *= np.copysign(1.0, loading)
    parts = zip(*((x.samples, x.experiment, x.times, x.values) for x in outputs), strict=True)
    samples, experiment, times, values = map(np.concatenate, parts)
    merged = Series(samples, experiment, times, values, stated=False)
    merged = merged.reordered(np.argsort(evidence.row[samples]))
    return replace(evidence, weights=weights, residuals=residuals, series=[merged])


def _copies(evidence: Evidence) -> tuple[Floats, Floats]:
    return evidence.weights.copy(), evidence.residuals.copy()
