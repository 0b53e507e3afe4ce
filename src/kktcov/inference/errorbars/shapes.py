"""The size and the colour of one output's noise, chosen and fitted by restricted likelihood."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.colours import Colour, Drift, Filter, Replicates, Season
from kktcov.inference.errorbars.gram import Gram, LeastSquares
from kktcov.inference.errorbars.series import MOST_LEVELS, SAMPLES_EACH, Series

# This is Akaike's price for a parameter, in deviance. What narrows the error bars pays so many
# times as much, since to take that wrongly loses coverage, and to leave it only some width.
PRICE, _NARROWING = 2.0, 3.0
_HIGHEST_ORDER, _LONGEST_SEASON = 10, 60
# No sample's noise is further than exp of this from the typical one, so that a zero has a density.
_WIDEST = 7.0
_HEAVY = 1.5  # Normal noise's squares seldom have so many times their expected variance.
_TRIED, _ITERATIONS, _SETTLED, _STEP = 3, 12, 0.1, 1e-5


@dataclass(frozen=True)
class Shape:
    """The first `parameters` times the `basis` are the sizes' logarithms. The rest set the colour.

    The very first is the scale, and `price` is what the others have cost.
    """

    series: Series
    basis: Floats
    colour: Colour
    parameters: Floats
    price: float = 0.0

    @classmethod
    def white(cls, series: Series) -> "Shape":
        return cls(series, np.ones((len(series.samples), 1)), series.by_row, np.zeros(1))

    @property
    def is_serial(self) -> bool:
        return len(self.parameters) > self.basis.shape[1]

    @property
    def is_unequal(self) -> bool:
        return self.basis.shape[1] > 1

    @cached_property
    def filter(self) -> Filter:
        (scale, *slopes), colour = np.split(self.parameters, [self.basis.shape[1]])
        logs = scale + (self.basis[:, 1:] @ np.array(slopes)).clip(-_WIDEST, _WIDEST)
        own = self.colour.filter(colour)
        return own._replace(sizes=own.sizes * np.exp(logs))

    def moved(self, step: Floats) -> "Shape":
        parameters, first = self.parameters + step, self.basis.shape[1]
        parameters[first:] = parameters[first:].clip(*self.colour.limits(len(step) - first))
        return replace(self, parameters=parameters)

    def with_trend(self, columns: Floats, surcharge: float) -> "Shape":
        parameters = np.insert(self.parameters, self.basis.shape[1], np.zeros(columns.shape[1]))
        price = self.price + _trend_price(columns) + surcharge
        return Shape(self.series, np.hstack([self.basis, columns]), self.colour, parameters, price)

    def with_colour(self, colour: Colour, parameters: Floats) -> "Shape":
        price = self.price + PRICE * len(parameters)
        return Shape(self.series, self.basis, colour, np.append(self.parameters, parameters), price)

    def scoring(self, errors: Floats) -> tuple[Floats, Floats]:
        """The deviance's gradient and expected Hessian. The last of `errors` is the residual."""
        white, units = self.filter.whitened(errors), self.filter.log_units
        gradient, rows = np.empty(len(self.parameters)), []
        for k, step in enumerate(_STEP * np.eye(len(gradient))):
            other = replace(self, parameters=self.parameters + step).filter
            change, stretch = other.whitened(errors) - white, other.log_units - units
            gradient[k] = 2 * (np.vdot(white, change) + stretch.sum()) / _STEP
            rows.append(np.append(change[:, -1] + white[:, -1] * stretch, 2**0.5 * stretch))
        slopes = np.array(rows) / _STEP
        return gradient, 2 * slopes @ slopes.T + 1e-3 * np.eye(len(gradient))


def _trend_price(columns: Floats) -> float:
    """A trend is the best of several, and so costs half a parameter more."""
    return PRICE * (columns.shape[1] + 0.5)


@dataclass(frozen=True)
class Trial:
    """A shape with its whitened rows' Gram matrix, and the regression on all the samples."""

    shape: Shape
    gram: Gram
    fit: LeastSquares
    deviance: float


class ShapeSearch:
    """`rows` have the series' weights and residuals, and `others` is all else's Gram matrix."""

    def __init__(
        self, series: Series, rows: Floats, others: Gram, gram_of: Callable[[Floats, Ints], Gram]
    ) -> None:
        self._series, self._rows, self._others, self._gram_of = series, rows, others, gram_of

    def best(self, weights: Floats) -> Trial:
        """Add parts while they pay their way. `weights` are the samples' on the estimates."""
        # Where all the estimates are on bounds, the samples' mean stands in for them.
        weights = weights if weights.any() else np.ones((len(weights), 1))
        plain = self._trial(Shape.white(self._series))
        white = self._refined(plain)
        spare = len(weights) - np.sum(self._errors(white)[:, :-1] ** 2) / self._level(white)
        most = 0 if self._series.pooled else int(spare / SAMPLES_EACH)

        def widening(trial: Trial) -> float:
            return float(np.sum(trial.shape.filter.on_white(weights) ** 2))

        def criterion(trial: Trial) -> float:
            narrows = widening(trial) < widening(white)
            price = trial.shape.price * (_NARROWING if narrows else 1.0)
            return trial.deviance + price + self._price_of_tails(trial)

        def grown(trial: Trial) -> Trial:
            proposals = sorted(self._proposals(trial, most), key=lambda proposal: -proposal[0])
            trials = self._fitted([shape for _, shape in proposals[:_TRIED]])
            better = min([trial, *trials], key=criterion)
            return trial if better is trial else grown(better)

        best = grown(white)
        # The design itself suggests these colours, so any other must do better, or far better.
        designed = [(own, PRICE) for own in self._series.blocks if best.shape.is_serial]
        for colour, lead in [*designed, (self._series.replicates, _NARROWING * PRICE)]:
            shapes = [white.shape.with_colour(colour, np.zeros(1))] if colour and most else []
            paying = (x for x in self._fitted(shapes) if criterion(x) < criterion(white))
            for trial in map(grown, paying):
                if criterion(trial) < criterion(best) + lead * best.shape.is_serial:
                    best = trial
        if best.shape.is_serial and not isinstance(best.shape.colour, Replicates):
            # A fit absorbs most of a walk, so what is left of one looks like a short memory.
            walks = [white.shape.with_colour(walk, np.zeros(1)) for walk in self._series.walks]
            best = min([best, *self._fitted(walks)], key=criterion)
        if self._series.stated and widening(best) <= widening(plain):
            return plain
        if best is not white:
            return best
        white = replace(white, shape=replace(white.shape, price=PRICE))
        price = PRICE * (1.0 if self._level(white) > 1 else _NARROWING)
        return white if white.deviance + price < plain.deviance else plain

    def drifting(self) -> tuple[float, Shape]:
        """The best drift under white noise, and the deviance that it takes off."""
        white = self._refined(self._trial(Shape.white(self._series)))
        if not (drift := self._series.by_time):
            return 0.0, white.shape
        best = self._refined(self._trial(self._best_drift(white, drift, faint=True)[1]))
        return white.deviance - best.deviance, best.shape

    def _price_of_tails(self, trial: Trial) -> float:
        """By chance, a trend in the size gains in proportion to the variance of the squares."""
        if not trial.shape.is_unequal:
            return 0.0
        squares = trial.shape.filter.whitened(self._errors(trial)[:, -1:]) ** 2
        excess = float(squares.var() / squares.mean() ** 2 / 2) - _HEAVY
        return max(excess, 0.0) * _trend_price(trial.shape.basis[:, 1:])

    def _proposals(self, trial: Trial, most: int) -> Iterator[tuple[float, Shape]]:
        """Each shape with one more part that may pay, and a guess at its net gain."""
        shape, series, room = trial.shape, self._series, most + 1 - len(trial.shape.parameters)
        if room < 1:
            return
        errors = self._errors(trial)
        excess = np.sum(shape.filter.whitened(errors) ** 2, axis=1) - 1
        # Noise seldom follows an input, and there may be many.
        dearer = PRICE * (_NARROWING + math.log(len(series.inputs) or 1))
        trends = [(own, 0.0) for own in series.trends if own.shape[1] <= room]
        for columns, more in trends + [(own, dearer) for own in series.input_trends]:
            # This is Breusch and Pagan's statistic.
            basis = np.hstack([shape.basis, columns])
            products, pull = basis.T @ basis, basis.T @ excess
            if np.linalg.eigvalsh(products)[0] > 1e-4 * len(basis):
                statistic = float(pull @ np.linalg.solve(products, pull))
                gain = statistic / 2 - _trend_price(columns) - more
                if gain > -PRICE / 4:
                    yield gain, shape.with_trend(columns, more)
        if len(counts := np.bincount(series.experiment)) > MOST_LEVELS:
            # Among many experiments, only the one that stands out most gets a level of its own.
            pulls = np.bincount(series.experiment, excess).clip(0) ** 2 / counts.clip(1) / 2
            level = (series.experiment == pulls.argmax())[:, None] * 1.0
            found = shape.with_trend(level, PRICE * math.log(len(counts)))
            if (net := float(pulls.max()) - (found.price - shape.price)) > 0:
                yield net, found
        order = min(room, _HIGHEST_ORDER, int(series.by_row.places.max()))
        if shape.is_serial or order < 1:
            return
        parameters, gains = series.by_row.burg(errors / shape.filter.sizes[:, None], order)
        # The order is one of several, so each further lag costs half as much again.
        prices = PRICE * (1 + 1.5 * np.arange(order))
        chosen = int(np.argmax(gains := gains - prices))
        if gains[chosen] > -PRICE / 4 and not series.replicates:  # Their order is no lag.
            found = shape.with_colour(series.by_row, parameters[: chosen + 1])
            yield gains[chosen], replace(found, price=shape.price + prices[chosen])
        if not series.replicates:
            yield from self._seasons(shape, errors[:, -1] / shape.filter.sizes)
        if room > 1 and (drift := series.by_time):
            gain, found = self._best_drift(trial, drift)
            if max(gain, gains[chosen] - PRICE / 2) > -PRICE / 2:
                yield max(gain, gains[chosen]), found

    def _seasons(self, shape: Shape, errors: Floats) -> Iterator[tuple[float, Shape]]:
        """A week, a year of months or a day of hours lies beyond the autoregression's lags."""
        by_row = self._series.by_row
        periods = np.arange(
            _HIGHEST_ORDER + 1, min(int(by_row.places.max()) // 4, _LONGEST_SEASON) + 1
        )
        if len(periods):
            shares = np.array([errors[k:] @ errors[:-k] for k in periods]) / (errors @ errors)
            share, price = shares.max(), PRICE * (_NARROWING + math.log(len(periods)))
            if share > 0 and (gain := -len(errors) * math.log1p(-(share**2)) - price) > 0:
                season = Season(by_row, int(periods[shares.argmax()]))
                found = shape.with_colour(season, np.arctanh([share]))
                yield gain, replace(found, price=shape.price + price)

    def _best_drift(self, trial: Trial, drift: Drift, faint: bool = False) -> tuple[float, Shape]:
        """A weak and slow drift hardly shows in the first few lags, so a grid is tried.

        A `faint` one only doubles the power at the lowest frequencies.
        """
        count = max(math.ceil(math.log(drift.longest / drift.shortest, 6)), 2)
        logs = np.log(np.geomspace(drift.shortest, drift.longest, count + 1)[1:])
        shapes = [trial.shape.with_colour(drift, np.array([log, -1.5])) for log in logs]
        shares = np.log(2 * drift.shortest) - logs
        pairs = np.column_stack([logs, shares.clip(*drift.limits(2)[:, 1])])
        shapes += [trial.shape.with_colour(drift, pair) for pair in pairs if faint]
        best = min(map(self._trial, shapes), key=lambda other: other.deviance)
        return trial.deviance - best.deviance - 2 * PRICE, best.shape

    def _fitted(self, shapes: list[Shape]) -> list[Trial]:
        trials = []
        for shape in shapes:
            with contextlib.suppress(np.linalg.LinAlgError):
                trials.append(self._refined(self._trial(shape)))
        return trials

    def _trial(self, shape: Shape) -> Trial:
        gram = self._gram_of(shape.filter.whitened(self._rows), self._series.experiment)
        fit = LeastSquares(gram + self._others)
        return Trial(shape, gram, fit, fit.deviance + 2 * shape.filter.log_units.sum())

    def _errors(self, trial: Trial) -> Floats:
        return trial.fit.orthogonalised(self._rows, self._series.experiment)

    def _level(self, trial: Trial) -> float:
        return float(np.exp(2 * trial.shape.parameters[0]))

    def _refined(self, trial: Trial) -> Trial:
        """Fisher's scoring, with steps that change no size by more than a factor of e."""
        for _ in range(_ITERATIONS):
            gradient, hessian = trial.shape.scoring(self._errors(trial))
            step = -np.linalg.solve(hessian, gradient)
            if not -gradient @ step > _SETTLED:
                break
            for length in 0.25 ** np.arange(3) / max(abs(step).max(), 1):
                with contextlib.suppress(np.linalg.LinAlgError):
                    moved = self._trial(trial.shape.moved(length * step))
                    if moved.deviance < trial.deviance:
                        break
            else:
                break
            trial, gain = moved, trial.deviance - moved.deviance
            if gain < _SETTLED / 2:
                break
        return trial
