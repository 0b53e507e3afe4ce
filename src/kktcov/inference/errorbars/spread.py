"""The estimates' covariance under a noise model, in coordinates where the plain one is I."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.common_drift import common_drift
from kktcov.inference.errorbars.gram import Gram, LeastSquares, power, starts_of
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel
from kktcov.inference.errorbars.series import Series
from kktcov.inference.errorbars.shapes import PRICE, Shape
from kktcov.inference.errorbars.simultaneous import shared_noise

PARTS = ("scale", "unequal", "serial", "between_outputs", "between_experiments")
_PROBES = 16  # The mean squared correlation is measured at so many samples.
_SMALL = 0.01  # A step, in standard deviations, over which a change is linear.


@dataclass(frozen=True)
class Spread:
    """One standard deviation of each independent error in the noise model makes one of `changes`.

    They are changes to `base`. `sizes` are the samples' noise over the stated one, and `absorbed`
    says how many times as much of it the fit takes up as it would of white noise.
    """

    parts: list[str]
    gram: Gram
    base: Gram
    changes: list[Gram]
    sizes: Floats
    absorbed: float = 1.0
    of_mean: float = 1.0  # the most by which the std of an output's mean is widened
    shapes: dict[int, Shape] = field(default_factory=dict)  # by a sample of each
    effects: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # as in a noise model
    extra: Floats | float = 0.0  # the part of the sizes' squares that is due to the effects

    @classmethod
    def plain(cls, count: int, n_own: int, n_samples: int, width: int) -> "Spread":
        """That of the inverse Hessian, for so many experiments."""
        gram = Gram(np.zeros((count, n_own, width)), np.zeros((width - n_own,) * 2)).plus_identity()
        return cls([], gram, gram, [], np.ones(n_samples))

    def allowing_for(self, *parts: str) -> "Spread":
        return replace(self, parts=[part for part in PARTS if part in (*self.parts, *parts)])

    def dof(self, rows: Floats, experiment: Ints | int, besides: Floats | float = 0.0) -> Floats:
        """Satterthwaite's, for the variance of each row. `besides` is a part that is certain."""
        squares = sum(change.forms(rows, experiment) ** 2 for change in self.changes)
        with np.errstate(all="ignore"):
            dof = 2 * (self.base.forms(rows, experiment) + besides) ** 2 / squares
        return np.where(squares > 0, np.maximum(dof, 1.0), np.inf)

    def at_least(self, square: Floats) -> "Spread":
        """With no shared direction's variance under this mean square."""
        added = Gram(0 * self.gram.own, power(square - self.gram.shared, 1.0, least=0.0))
        return replace(self, gram=self.gram + added, base=self.base + added)


def spread_of(evidence: Evidence, model: NoiseModel, stretches: Floats) -> Spread | None:
    """None if the noise is as stated. `stretches` are the weights of the sigmas' channel."""
    shaped = model.shaped
    is_stated = not (shaped or model.mixing.sets or model.effects.size)
    if is_stated and evidence.count == 1:
        return None
    experiment, given = evidence.experiment, stretches
    # Fisher's information need not be the Hessian, so it is the ratio to that which counts.
    stated = LeastSquares(evidence.whole(evidence.rows(model.effects[:, :0])))
    weights, stretches = (
        stated.orthogonalised(np.pad(rows, [(0, 0), (0, 1)]), experiment)[:, :-1]
        for rows in (evidence.weights, np.nan_to_num(stretches))
    )
    rows = evidence.rows(model.effects)
    fit = LeastSquares(evidence.whole(evidence.whitened(model, rows)))
    residuals = fit.orthogonalised(rows, experiment)[:, -1:]
    means = [np.mean(s.filter.on_white(np.ones((len(s.basis), 1))) ** 2) for _, s in shaped]

    on_white, on_squares, sizes = weights.copy(), stretches.copy(), np.ones(len(weights))
    changes: list[Gram] = []
    extra = np.zeros(len(weights))
    for series, shape in shaped:
        own = series.samples
        on_white[own], sizes[own] = shape.filter.on_white(weights[own]), shape.filter.sizes
        if stretches[own].any():
            on_squares[own] *= sizes[own, None] ** 2 * _squared_correlation(shape) ** 0.5
        changes += _doubts(evidence, series, shape, weights[own], residuals[own])
    plain = evidence.gram(weights, experiment) + evidence.gram(stretches, experiment)
    rest = (evidence.gram(on_squares, experiment) - plain).plus_identity()
    if model.reliability is not None:
        varied = evidence.varied(model.effects)
        extra = np.sum(varied**2, axis=1)
        between, change = _between(evidence, varied, model.reliability, weights, stretches)
        crossed = evidence.gram(stretches * (sizes * np.sqrt(2 * extra))[:, None], experiment)
        rest, changes = rest + between + crossed, [*changes, change]
        sizes = np.sqrt(sizes**2 + extra)
    mixed = model.mixing.on_white(on_white)
    gram = rest + evidence.gram(mixed, experiment)
    parts = _parts(model, [(series.stated, shape) for series, shape in shaped])
    if common := common_drift(evidence, model, residuals):
        combine, series, shape = common
        along, white = combine @ mixed, combine @ evidence.whitened(model, residuals)
        drift = evidence.gram(shape.filter.on_white(along), series.experiment)
        drift -= evidence.gram(along, series.experiment)
        gram, rest = gram + drift, rest + drift
        changes += _doubts(evidence, series, shape, along, white)
        shared = ["between_outputs"] * (len(evidence.outputs) > 1)
        parts = [x for x in PARTS if x in (*parts, "serial", *shared)]
    if together := shared_noise(evidence, evidence.whitened(model, residuals)[:, 0], mixed):
        added, dof = together
        gram, rest, changes = gram + added, rest + added, [*changes, added * (2 / dof) ** 0.5]
        parts = [x for x in PARTS if x in (*parts, "between_experiments")]
    elif is_stated:
        return None
    found = Spread(
        parts=parts,
        gram=gram,
        of_mean=float(max(means, default=1.0) ** 0.5),
        base=rest + evidence.gram(on_white, experiment),
        changes=changes,
        sizes=sizes,
        absorbed=float(np.vdot(mixed, mixed) / (np.vdot(weights, weights) + 1e-9)),
        shapes={int(series.samples[0]): shape for series, shape in shaped},
        effects=model.effects,
        extra=extra,
    )
    # Many copies of one noise make its chance pattern look sure, so that may narrow nothing.
    stated_model = NoiseModel((None,) * len(model.shapes), model.effects[:, :0])
    least = spread_of(evidence, stated_model, given) if together and not is_stated else None
    return found.at_least(least.gram.shared) if least else found


def _doubts(
    evidence: Evidence, series: Series, shape: Shape, weights: Floats, residuals: Floats
) -> Iterator[Gram]:
    """The change that one standard deviation of each of the shape's errors makes."""
    before = evidence.gram(shape.filter.on_white(weights), series.experiment)
    spare = max(1 - np.sum(weights**2) / len(weights), 1 / len(weights))
    for step in power(shape.scoring(residuals)[1] * spare / 2, -0.5):
        share = _SMALL / max(abs(step).max(), 1)
        moved = replace(shape, parameters=shape.parameters + share * step)
        yield (evidence.gram(moved.filter.on_white(weights), series.experiment) - before) * (
            1 / share
        )


def _between(
    evidence: Evidence, varied: Floats, reliability: Floats, weights: Floats, stretches: Floats
) -> tuple[Gram, Gram]:
    """What the effects add, and its doubt. They move the sigmas by their squares."""
    starts = starts_of(evidence.experiment)
    owners = evidence.experiment[starts]

    def summed(rows: Floats) -> Floats:
        return np.stack([np.add.reduceat(rows * own[:, None], starts) for own in varied.T], axis=1)

    def gram(pulls: Floats) -> Gram:
        return evidence.gram(pulls.reshape(-1, pulls.shape[2]), owners.repeat(pulls.shape[1]))

    pulls = summed(weights)
    doubts = np.sqrt(2 * (1 - 1 / len(starts)) / np.sum(reliability**2, 0).clip(1e-6))
    added = gram(pulls)
    for own in varied.T if stretches.any() else ():
        added += gram(summed(stretches * own[:, None]))
    return added, gram(pulls * doubts[:, None] ** 0.5)


def _parts(model: NoiseModel, shapes: list[tuple[bool, Shape]]) -> list[str]:
    found = {"between_outputs": model.mixing.sets, "between_experiments": model.effects.size}
    names = {name for name, is_found in found.items() if is_found}
    for is_stated, shape in shapes:
        level, count = np.mean(shape.filter.sizes**2), len(shape.basis)
        if not (shape.is_serial or shape.is_unequal):
            if is_stated or len(model.shapes) > 1:
                names.add("scale" if is_stated else "unequal")
            elif not model.effects.size:  # A lone sigma has otherwise taken up the effects too.
                names.add("scale")
        elif is_stated and level > 1 and count * (level - 1 - np.log(level)) > PRICE:
            names.add("scale")
        names |= {"serial"} if shape.is_serial else set()
        names |= {"unequal"} if shape.is_unequal else set()
    return [part for part in PARTS if part in names]


def _squared_correlation(shape: Shape) -> float:
    """The sum over a sample's neighbours, by which colour adds to the variance of a sigma."""
    if not shape.is_serial:
        return 1.0
    count = len(shape.basis)
    unit, probes = shape.filter._replace(sizes=np.ones(count)), np.zeros((count, _PROBES))
    probes[np.linspace(0, count, _PROBES, endpoint=False).astype(int), np.arange(_PROBES)] = 1.0
    return float(np.sum(unit.coloured(unit.on_white(probes)) ** 2) / _PROBES)
