"""What a fit's residuals show of their true covariance, by restricted likelihood.

Each output has a shape. What those leave white may be correlated within a row. And each experiment
may have shared estimates of its own, as random effects, which enter as further own columns.
"""

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.gram import Gram, LeastSquares, power, starts_of
from kktcov.inference.errorbars.mixing import Mixing
from kktcov.inference.errorbars.series import Series
from kktcov.inference.errorbars.shapes import PRICE, Shape, ShapeSearch, Trial

# This much information keeps a direction that only the residuals' curvature determines.
_RIDGE = 1e-6
_EFFECT_ITERATIONS = 8


@dataclass(frozen=True)
class NoiseModel:
    """A shape is None where the noise is as stated.

    An experiment's effects are the columns of `effects` times standard normal variables, of whose
    variance the data reveal the share `reliability`.
    """

    shapes: tuple[Shape | None, ...]
    effects: Floats
    mixing: Mixing = field(default_factory=Mixing)
    reliability: Floats | None = None
    effects_price: float = 0.0

    @property
    def shaped(self) -> list[tuple[Series, Shape]]:
        """The series whose noise is not as stated."""
        return [(shape.series, shape) for shape in self.shapes if shape]

    @property
    def price(self) -> float:
        shapes = sum(shape.price for shape in self.shapes if shape)
        return shapes + self.mixing.price + self.effects_price


@dataclass(frozen=True)
class Evidence:
    """The samples' `weights` on the estimates, whose first `n_own` columns are each experiment's.

    `besides` are further rows of weights and a residual, with their experiments, whose noise is
    taken as stated: the priors', and the sigmas' own. `row` numbers the data's rows throughout.
    """

    weights: Floats
    residuals: Floats
    experiment: Ints
    row: Ints
    series: list[Series]
    besides: tuple[Floats, Ints]
    count: int
    n_own: int

    @cached_property
    def outputs(self) -> list[Series]:
        return [series for series in self.series if not series.pooled]

    @cached_property
    def places(self) -> Ints:
        """Each row's sample of each of the `outputs`, or -1."""
        places = np.full((self.row.max() + 1, len(self.outputs)), -1)
        for k, series in enumerate(self.outputs):
            places[self.row[series.samples], k] = series.samples
        return places

    def gram(self, rows: Floats, experiment: Ints) -> Gram:
        """The columns beyond the weights' and the residual are effects, and come first."""
        effects = max(rows.shape[1] - self.weights.shape[1] - 1, 0)
        return Gram.of(rows, experiment, self.count, self.n_own + effects)

    def varied(self, effects: Floats) -> Floats:
        """How far each effect moves each sample."""
        return self.weights[:, self.n_own :] @ effects

    def rows(self, effects: Floats) -> Floats:
        return np.column_stack([self.varied(effects), self.weights, self.residuals])

    def whitened(self, model: NoiseModel, rows: Floats) -> Floats:
        rows = rows.copy()
        for series, shape in model.shaped:
            rows[series.samples] = shape.filter.whitened(rows[series.samples])
        return model.mixing.whitened(rows) if model.mixing.sets else rows

    def whole(self, white: Floats) -> Gram:
        """The Gram matrix of these whitened rows and of all besides."""
        (rows, experiment), width = self.besides, white.shape[1]
        effects = width - rows.shape[1]
        rows = np.hstack([np.zeros((len(rows), effects)), rows])
        gram = self.gram(white, self.experiment) + self.gram(rows, experiment)
        return gram.plus_identity(np.where(np.arange(width) < effects, 1.0, _RIDGE))


def fit_noise(evidence: Evidence, with_effects: bool = True) -> NoiseModel:
    """Experiments that differ look like a slow noise, so each explanation gets the first turn."""
    shared = evidence.weights.shape[1] - evidence.n_own
    stated = NoiseModel((None,) * len(evidence.series), np.zeros((shared, 0)))
    within = _within(evidence, stated)
    if evidence.count == 1 or not with_effects:
        return within
    within_first = _with_effects(evidence, within)
    is_plain = not (any(within.shapes) or within.mixing.sets)
    between = within_first if is_plain else _with_effects(evidence, stated)
    if not between.effects.size:
        return within_first
    between_first = _with_effects(evidence, _within(evidence, between))
    return min(within_first, between_first, key=lambda model: criterion(evidence, model))


def criterion(evidence: Evidence, model: NoiseModel) -> float:
    """Effects have the fewer degrees of freedom, so they win a tie, and their scale is free."""
    return _deviance(evidence, model) + model.price - 2 * PRICE * bool(model.effects.size)


def _deviance(evidence: Evidence, model: NoiseModel) -> float:
    fit = LeastSquares(evidence.whole(evidence.whitened(model, evidence.rows(model.effects))))
    units = sum(2 * shape.filter.log_units.sum() for shape in model.shapes if shape)
    return fit.deviance + units + model.mixing.log_determinant


def _within(evidence: Evidence, model: NoiseModel) -> NoiseModel:
    """Fit the shapes one by one, given the effects, and then the correlations between them."""
    rows = evidence.rows(model.effects)
    shapes: list[Shape | None] = [None] * len(evidence.series)
    grams = [evidence.gram(rows[series.samples], series.experiment) for series in evidence.series]
    whole = evidence.whole(rows)

    def search(k: int) -> Gram:
        others = whole - grams[k]
        with contextlib.suppress(np.linalg.LinAlgError):
            trial = _best_shape(evidence, evidence.series[k], rows, others)
            grams[k], shapes[k] = trial.gram, trial.shape if trial.shape.price else None
        return others + grams[k]

    for k in range(len(shapes)):
        whole = search(k)
    # An output's slow noise pulls the fit off the others, which were blamed for that.
    for k in [k for k, shape in enumerate(shapes) if shape and shape.is_serial][:-1]:
        whole = search(k)
    model = replace(model, shapes=tuple(shapes), mixing=Mixing())
    if len(evidence.outputs) < 2:
        return model
    errors = LeastSquares(whole).orthogonalised(evidence.whitened(model, rows), evidence.experiment)
    return replace(model, mixing=Mixing.of(evidence.places, errors[:, -1:]))


def _best_shape(evidence: Evidence, series: Series, rows: Floats, others: Gram) -> Trial:
    def searched(own: Series) -> Trial:
        search = ShapeSearch(own, rows[own.samples], others, evidence.gram)
        return search.best(evidence.weights[own.samples])

    best = searched(series)
    if series.as_written and (rival := searched(series.as_written)).shape.is_serial:
        gain = best.deviance + best.shape.price - rival.deviance - rival.shape.price
        return rival if gain > PRICE else best
    return best


def _with_effects(evidence: Evidence, model: NoiseModel) -> NoiseModel:
    """The one direction in which experiments differ most must pay. Then all others come in too."""
    model = replace(model, effects=model.effects[:, :0], reliability=None, effects_price=0.0)
    white = evidence.whitened(model, evidence.rows(model.effects))
    shared, fit = white[:, evidence.n_own : -1], LeastSquares(evidence.whole(white))
    residuals = fit.orthogonalised(white, evidence.experiment)[:, -1:]
    scores = np.add.reduceat(shared * residuals, starts_of(evidence.experiment))
    dimension = round(float(np.sum(evidence.weights[:, evidence.n_own :] ** 2, 0).clip(0, 1).sum()))
    if not (rank := min(dimension, len(scores) - 1, _most_seen(shared, evidence.experiment))):
        return model
    # These would be the effects if the experiments were alike, and their noise negligible.
    _, sizes, directions = np.linalg.svd(scores, full_matrices=False)
    information = shared.T @ shared
    information += 1e-3 * np.trace(information) / dimension * np.eye(len(information))
    guesses = np.linalg.solve(information, directions[:rank].T * sizes[:rank]) * len(scores) ** 0.5
    # The direction is the best of all, and few experiments need a small-sample correction.
    price = PRICE * (1.5 * dimension - 0.5 + 2 / (len(scores) - 1))
    with contextlib.suppress(np.linalg.LinAlgError):
        effects, reliability, deviance = _scaled(evidence, white, guesses[:, :1])
        if deviance + price < fit.deviance:
            if rank > 1:
                effects, reliability, _ = _scaled(evidence, white, guesses)
            return replace(model, effects=effects, reliability=reliability, effects_price=price)
    return model


def _most_seen(weights: Floats, experiment: Ints) -> int:
    """The most directions that bear on any one experiment. No more of its effects could show."""
    grams = np.add.reduceat(weights[:, :, None] * weights[:, None], starts_of(experiment))
    return int(np.linalg.matrix_rank(grams, rtol=_RIDGE, hermitian=True).max(initial=0))


def _scaled(evidence: Evidence, white: Floats, effects: Floats) -> tuple[Floats, Floats, float]:
    """MacKay's iteration on the effects' covariance. Also their reliability, and the deviance."""
    count, rank = evidence.count, effects.shape[1]
    probes = np.tile(np.eye(rank, rank + white.shape[1]), (count, 1))
    for remaining in reversed(range(_EFFECT_ITERATIONS)):
        rows = np.hstack([white[:, evidence.n_own : -1] @ effects, white])
        fit = LeastSquares(evidence.whole(rows))
        posterior = fit.orthogonalised(probes, np.arange(count).repeat(rank)).reshape(
            count, rank, -1
        )
        means, roots = posterior[:, :, -1], posterior[:, :, :-1]
        revealed = np.eye(rank) - roots @ roots.mT
        if remaining:
            effects = effects @ power(revealed.sum(axis=0), -0.5) @ power(means.T @ means, 0.5)
    return effects, revealed.diagonal(axis1=1, axis2=2), fit.deviance
