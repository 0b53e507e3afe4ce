"""Replicate curves in one table, as of wells or plates, which may differ as experiments do."""

from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.gram import Gram
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel, criterion, fit_noise
from kktcov.inference.errorbars.series import Series
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread, spread_of


def spread_by_curve(evidence: Evidence, rival: NoiseModel, stretches: Floats) -> Spread | None:
    """The spread with each curve as an experiment, if that explains the residuals far better."""
    if evidence.count > 1 or evidence.n_own or not (curves := _curves(evidence)).any():
        return None
    order = np.argsort(curves, kind="stable")
    parted = replace(
        evidence,
        weights=evidence.weights[order],
        residuals=evidence.residuals[order],
        experiment=curves[order],
        row=evidence.row[order],
        series=[_parted(series, curves, np.argsort(order)) for series in evidence.series],
        count=int(curves.max()) + 1,
    )
    noise = fit_noise(parted)
    if criterion(parted, noise) + 2 * PRICE > criterion(evidence, rival):
        return None
    if not (spread := spread_of(parted, noise, stretches[order])):
        return None
    return replace(
        spread,
        gram=_whole(spread.gram),
        sizes=spread.sizes[np.argsort(order)],
        extra=0.0,
        shapes={int(order[sample]): shape for sample, shape in spread.shapes.items()},
    )


def _curves(evidence: Evidence) -> Ints:
    """Each sample's curve, which is its row's place among the replicates."""
    by_row = np.zeros(evidence.row.max() + 1, dtype=np.int64)
    for series in evidence.outputs:
        if series.replicates:
            places = np.arange(len(series.samples))
            places -= np.maximum.accumulate(places * ~series.replicates.repeats)
            np.maximum.at(by_row, evidence.row[series.samples], places)
    return np.unique(by_row[evidence.row], return_inverse=True)[1]


def _parted(series: Series, curves: Ints, new_places: Ints) -> Series:
    moved = replace(series, samples=new_places[series.samples], experiment=curves[series.samples])
    return moved.reordered(np.argsort(moved.samples))


def _whole(gram: Gram) -> Gram:
    return Gram(gram.own[:1], gram.shared)
