"""What every kind of measurement noise offers."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats, Ints
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.quadrature import Quadrature

# (weight, expression) pairs: the expected Hessian is the sum of weight * gradient * gradientᵀ.
FisherTerms = list[tuple[Expr, Expr]]

# No residual is further out than the normal quantile of this, about 37.
_RAREST = 1e-300
_LONGEST_LOG = 5.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """The distribution of a measurement, given the model's `value` and a second argument, `sigma`.

    A subclass needs only `log_density`. The rest follows from that by quadrature, unless the
    subclass gives a closed form. Methods on `Expr` are symbolic, to be differentiated and compiled.
    """

    dof: float | None = None

    # The study file's key for `sigma`. Without one, `sigma` is 1.
    argument: ClassVar[str | None] = "sigma"
    # The noise grows as this power of `sigma`. It is zero for a `sigma` that a fit cannot vary.
    size_power: ClassVar[float] = 1.0
    takes_dof: ClassVar[bool] = False
    # Whether it expects outliers, which least squares would follow.
    heavy_tailed: ClassVar[bool] = False
    # Whether the measurements are whole numbers. `sigma` is then not their scale.
    counts: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        """The logarithm of the measurement's density, with its constants."""

    @property
    def logarithmic(self) -> bool:
        """Whether the noise multiplies the value, and so adds to its logarithm."""
        return _quadrature(self).multiplies

    @property
    def limits(self) -> tuple[float, float]:
        """What the model's value must lie between."""
        return (0.0 if self.logarithmic or self.counts else -np.inf), np.inf

    @property
    def has_corner(self) -> bool:
        """Whether the cost has a corner, so that its curvature says nothing of the error."""
        return False

    def rounded(self, rounding: float) -> Self:
        """This likelihood with any corner rounded over this share of sigma."""
        return self

    def cost(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        return -self.log_density(measured, value, sigma)

    def location(self, value: Expr) -> Expr:
        """The value on the scale where the noise adds to it."""
        return symengine.log(value) if self.logarithmic else value

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        """The expected Hessian of `cost`. Only skewed noise links the location with sigma."""
        location = self.location(value)
        in_location, link, in_sigma = (i / sigma**2 for i in _quadrature(self).information(sigma))
        return [(in_location - link, location), (in_sigma - link, sigma), (link, location + sigma)]

    def curvature(self, measured: Expr, value: Expr, sigma: Expr) -> FisherTerms:
        """What a step takes for the Hessian, far from the optimum."""
        return self.fisher(value, sigma)

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        """The logarithm of `probability`, which must not underflow."""
        return _quadrature(self).log_tail(limit, side, value, sigma)

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        """The probability of lying strictly below `measured` if `side` is -1, and above if 1."""
        return _quadrature(self).probability(self.in_sigmas(measured, value, sigma), sigma, side)

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        probabilities = np.full(len(sigma), probability)
        return self.moved(value, sigma * _quadrature(self).quantile(probabilities, sigma))

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return self.moved(value, sigma * _quadrature(self).quantile(rng.random(len(sigma)), sigma))

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return _quadrature(self).std(sigma) * (value if self.logarithmic else 1.0)

    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        """The miss in `unit`s. By default it is the quantile residual."""
        return self.residual(measured, np.zeros(len(value), np.int64), value, sigma, 0 * value)

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        """The size of the noise, as a small change of the value."""
        size = sigma / np.sqrt(_quadrature(self).location_information(sigma))
        return size * value if self.logarithmic else size

    def in_sigmas(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        """The noise that would give these measurements, over sigma."""
        if not self.logarithmic:
            return (measured - value) / sigma
        with np.errstate(divide="ignore"):  # Below a limit of detection, the value may be zero.
            return np.log(measured / np.maximum(value, 0)) / sigma

    def moved(self, value: Floats, noise: Floats) -> Floats:
        """The measurements that this noise gives."""
        return value * np.exp(noise) if self.logarithmic else value + noise

    def centre(self, value: Floats, sigma: Floats) -> Floats:
        """The value on the scale of the measurements."""
        return value

    def as_value(self, measured: Floats, sigma: Floats) -> Floats:
        """The inverse of `centre`."""
        return measured

    def residual(
        self, measured: Floats, side: Ints, value: Floats, sigma: Floats, uniform: Floats
    ) -> Floats:
        """Dunn and Smyth's quantile residual, which is standard normal if the model is right.

        A count or a censored sample stands for a range of probabilities, and `uniform` picks one.
        """
        from scipy.special import ndtri

        below, above = (self.probability(measured, value, sigma, s) for s in (-1, 1))
        own = np.maximum(1 - below - above, 0) if self.counts else 0.0
        width = np.select([side < 0, side > 0], [below, above], own)
        under = np.select([side < 0, side > 0], [0, below + own], below) + uniform * width
        over = np.select([side < 0, side > 0], [above + own, 0], above) + (1 - uniform) * width
        return np.copysign(ndtri(np.maximum(np.minimum(under, over), _RAREST)), under - over)

    def value_interval(self, value: Floats, half_width: Floats) -> tuple[Floats, Floats]:
        """An interval of this half-width to first order, in the log or logit within `limits`."""
        least, most = self.limits
        with np.errstate(all="ignore"):
            low, high = np.clip([value - half_width, value + half_width], least, most)
            if least == -np.inf:
                return low, high
            odds, rest = value / (1 - value / most), 1 - value / most
            factor = np.exp(np.minimum(half_width / (value * rest), _LONGEST_LOG))
            lower, upper = (1 / (1 / end + 1 / most) for end in (odds / factor, odds * factor))
            inside = (value > least) & (value < most)
            # Where the factor was cut short, the straight interval may be the longer.
            cut = factor == np.exp(_LONGEST_LOG)
            lower, upper = np.where(
                cut, [np.fmin(lower, low), np.fmax(upper, high)], [lower, upper]
            )
            return np.where(inside, lower, low), np.where(inside, upper, high)

    def prediction_interval(
        self, value: Floats, half_width: Floats, sigma: Floats, stretch: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """Where 95% of new measurements fall, if the value's own interval has this half-width.

        The noise is `stretch` times as wide as its distribution says.
        """
        centre, own = self.centre(value, sigma), self.centre(half_width, sigma)
        with np.errstate(all="ignore"):
            low, high = (self.quantile(p, value, sigma) for p in (0.025, 0.975))
            if self.logarithmic:
                down, up = (
                    np.hypot(stretch * np.log(end / value), half_width / value)
                    for end in (low, high)
                )
                zero = np.where(value == 0, 0.0, np.nan)
                ends = value * np.exp(-down), value * np.exp(up)
                return np.where(value > 0, ends[0], zero), np.where(value > 0, ends[1], zero)
            down, up = np.maximum(centre - low, 0), np.maximum(high - centre, 0)
            return centre - np.hypot(stretch * down, own), centre + np.hypot(stretch * up, own)

    def weight(self, standardised: Floats) -> Floats:
        """What least squares must give a sample to find the same fit."""
        return np.ones(len(standardised))

    def impossible(self, measured: Floats) -> tuple[Bools, str]:
        """The measurements that this noise never gives, and what they would have to be."""
        return (measured <= 0) & self.logarithmic, "positive"

    def exceeding(self, measured: Floats, sigma: Floats) -> Bools:
        """The measurements that this second argument rules out."""
        return np.zeros(len(measured), dtype=bool)


@functools.cache
def _quadrature(likelihood: Likelihood) -> Quadrature:
    return Quadrature(likelihood.log_density, type(likelihood).__name__)
