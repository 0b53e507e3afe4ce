"""Serially correlated noise whose mean variance is 1, as banded filters that make it white."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints

# No correlation comes nearer to 1 than tanh of this, and no share than the logistic function.
_STEEPEST = 7.0


class Filter(NamedTuple):
    """Noise e with A (e / sizes) = B w, for white w.

    The lower triangular A and B are stored by bands, as LAPACK has them. A has a unit diagonal.
    """

    sizes: Floats
    autoregressive: Floats
    moving: Floats

    @property
    def log_units(self) -> Floats:
        """The logarithm of the standard deviation with which the past predicts each sample."""
        return np.log(self.sizes * self.moving[0])

    def whitened(self, noise: Floats) -> Floats:
        return _solve(self.moving, _times(self.autoregressive, noise / self.sizes[:, None]))

    def coloured(self, white: Floats) -> Floats:
        return self.sizes[:, None] * _solve(self.autoregressive, _times(self.moving, white))

    def on_white(self, weights: Floats) -> Floats:
        """The weights on the white noise that make the same sums as these on the noise itself."""
        solved = _solve(self.autoregressive, self.sizes[:, None] * weights, "T")
        found = self.moving[0, :, None] * solved
        for lag in range(1, len(self.moving)):
            found[:-lag] += self.moving[lag, :-lag, None] * solved[lag:]
        return found


def _times(bands: Floats, columns: Floats) -> Floats:
    found = bands[0, :, None] * columns
    for lag in range(1, len(bands)):
        found[lag:] += bands[lag, :-lag, None] * columns[:-lag]
    return found


def _solve(bands: Floats, columns: Floats, transposed: str = "N") -> Floats:
    if len(bands) == 1 or not columns.size:
        return columns / bands[0, :, None]
    from scipy.linalg.lapack import dtbtrs

    return dtbtrs(bands, columns, uplo="L", trans=transposed)[0]


@dataclass(frozen=True)
class Autoregression:
    """By row. `places` count each sample's predecessors in its run.

    The parameters are the inverse hyperbolic tangents of the partial autocorrelations. With none,
    the noise is white.
    """

    places: Ints

    def limits(self, count: int) -> Floats:
        return np.outer([-1, 1], np.full(count, _STEEPEST))

    def filter(self, parameters: Floats) -> Filter:
        """A run's first samples are predicted from as many as they have, by Levinson's rule."""
        partial, order, ones = np.tanh(parameters), len(parameters), np.ones(len(self.places))
        if not order:
            return Filter(ones, ones[None], ones[None])
        predictors = np.zeros((order + 1, order + 1))
        predictors[:, 0] = 1.0
        for k, correlation in enumerate(partial, 1):
            predictors[k, : k + 1] = predictors[k - 1, : k + 1]
            predictors[k, 1 : k + 1] -= correlation * predictors[k - 1, :k][::-1]
        depth = np.minimum(self.places, order)
        bands = np.zeros((order + 1, len(depth)))
        for lag in range(order + 1):
            bands[lag, : len(depth) - lag] = predictors[depth[lag:], lag]
        return Filter(ones, bands, np.sqrt(np.append(1.0, 1 - partial**2).cumprod())[None, depth])

    def burg(self, columns: Floats, order: int) -> tuple[Floats, Floats]:
        """The parameters up to this order, and the deviance that each order takes off."""
        forward, backward, partial, counts = columns, columns, np.zeros(order), np.zeros(order)
        for k in range(order):
            within = (self.places[k + 1 :] > k)[:, None]
            forward, backward, counts[k] = (
                forward[1:] * within,
                backward[:-1] * within,
                within.sum(),
            )
            energy = np.vdot(forward, forward) + np.vdot(backward, backward)
            partial[k] = 2 * np.vdot(forward, backward) / (energy or 1.0)
            forward, backward = forward - partial[k] * backward, backward - partial[k] * forward
        partial = partial.clip(-np.tanh(_STEEPEST), np.tanh(_STEEPEST))
        return np.arctanh(partial), -np.cumsum(counts * np.log1p(-(partial**2)))


@dataclass(frozen=True)
class Season:
    """An autoregression on the one row that lies a `period` earlier."""

    by_row: Autoregression
    period: int

    def limits(self, count: int) -> Floats:
        return self.by_row.limits(count)

    def filter(self, parameters: Floats) -> Filter:
        kept, count = (
            np.tanh(parameters[0]) * (self.by_row.places >= self.period),
            len(self.by_row.places),
        )
        bands = np.zeros((self.period + 1, count))
        bands[0], bands[-1, : -self.period] = 1.0, -kept[self.period :]
        return Filter(np.ones(count), bands, np.sqrt(1 - kept**2)[None])


@dataclass(frozen=True)
class Drift:
    """By time: white noise on top of an Ornstein-Uhlenbeck process.

    `steps` lead to each sample, and are infinite where a run begins. The parameters are the
    logarithm of the correlation time, and the logit of the process's share of the variance.
    """

    steps: Floats
    shortest: float
    longest: float

    def limits(self, count: int) -> Floats:
        return np.array([[np.log(self.shortest), -_STEEPEST], [np.log(self.longest), _STEEPEST]])

    def filter(self, parameters: Floats) -> Filter:
        kept, white = np.exp(-self.steps / np.exp(parameters[0])), 1 / (1 + np.exp(parameters[1]))
        below, ones = -np.append(kept[1:], 0.0), np.ones(len(kept))
        covariance = np.array([1 + (2 * white - 1) * kept**2, white * below])
        return Filter(ones, np.array([ones, below]), _root(covariance))


@dataclass(frozen=True)
class Replicates:
    """White noise on top of an error that each row shares with the last, if it `repeats` that.

    The parameter is the logit of the shared error's share of the variance.
    """

    repeats: Bools
    sharers: str = "replicates"

    def limits(self, count: int) -> Floats:
        return np.array([[-_STEEPEST], [_STEEPEST]])

    def filter(self, parameters: Floats) -> Filter:
        return Drift(np.where(self.repeats, 0.0, np.inf), 1, 1).filter(np.append(0.0, parameters))


@dataclass(frozen=True)
class Walk:
    """White noise on top of a random walk, as where a record adds up its own errors.

    Each sample's step has a variance in proportion to its one of the `gains`, whose mean is 1.
    `units` are the stated sizes, and the parameter is the logarithm of the white noise's variance.
    """

    places: Ints
    gains: Floats
    units: Floats

    def limits(self, count: int) -> Floats:
        return np.array([[-_STEEPEST], [_STEEPEST + np.log(len(self.gains))]])

    def filter(self, parameters: Floats) -> Filter:
        white, sums = np.exp(parameters[0]) * self.units**2, np.cumsum(self.gains)
        walked = sums - (sums - self.gains)[np.arange(len(sums)) - self.places]
        stds, goes_on = np.sqrt(walked.clip(0) + white), np.append(self.places[1:] > 0, False)
        # The differences between neighbours are banded, and are taken in each one's own std.
        shared, ratios = white * goes_on, goes_on / np.roll(stds, -1)
        diagonal = (self.gains + white + np.roll(shared, 1)) / stds**2
        return Filter(
            stds / self.units / np.mean((stds / self.units) ** 2) ** 0.5,
            np.array([np.ones(len(stds)), -stds * ratios]),
            _root(np.array([diagonal, -shared * ratios / stds])),
        )


Colour = Autoregression | Season | Drift | Replicates | Walk


def _root(bands: Floats) -> Floats:
    from scipy.linalg.lapack import dpbtrf

    return dpbtrf(bands, lower=True)[0]
