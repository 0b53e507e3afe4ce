"""What every kind of measurement noise offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.study.expressions import Expr

# (weight, expression) pairs: the expected Hessian is the sum of weight * gradient * gradientᵀ.
FisherTerms = list[tuple[Expr, Expr]]

# No residual is further out than the normal quantile of this, about 37.
_RAREST = 1e-300
_LONGEST_LOG = 5.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """The distribution of a measurement, given the model's `value` and a second argument, `sigma`.

    The density is symbolic, to be differentiated and compiled. The rest works on arrays.
    """

    dof: float | None = None

    @property
    def argument(self) -> str | None:
        """The study file's key for `sigma`. Without one, `sigma` is 1."""
        return "sigma"

    @property
    def size_power(self) -> float:
        """The noise grows as this power of `sigma`. It is zero for one that a fit cannot vary."""
        return 1.0

    @property
    def takes_dof(self) -> bool:
        return False

    @property
    def logarithmic(self) -> bool:
        """Whether the noise multiplies the value, and so adds to its logarithm."""
        return False

    @property
    def heavy_tailed(self) -> bool:
        """Whether it expects outliers, which least squares would follow."""
        return False

    @property
    def counts(self) -> bool:
        """Whether the measurements are whole numbers. `sigma` is then not their scale."""
        return False

    @property
    def limits(self) -> tuple[float, float]:
        """What the model's value must lie between."""
        return (0.0 if self.logarithmic or self.counts else -np.inf), np.inf

    @property
    def has_corner(self) -> bool:
        """Whether the cost has one, so that its second derivative says nothing of the error."""
        return False

    def rounded(self, rounding: float) -> Self:
        """With any corner rounded over this share of sigma."""
        return self

    @abstractmethod
    def cost(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        """The negative log density, with its constants."""

    @abstractmethod
    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        """The expected Hessian of `cost`."""

    def curvature(self, measured: Expr, value: Expr, sigma: Expr) -> FisherTerms:
        """What a step takes for the Hessian, far from the optimum."""
        return self.fisher(value, sigma)

    @abstractmethod
    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        """The logarithm of `probability`, which must not underflow."""

    @abstractmethod
    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        """Of a measurement strictly below this one if `side` is -1, and strictly above if 1."""

    @abstractmethod
    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats: ...

    @abstractmethod
    def std(self, value: Floats, sigma: Floats) -> Floats: ...

    @abstractmethod
    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        """The miss in `unit`s. Its distribution is the noise's own."""

    @abstractmethod
    def unit(self, value: Floats, sigma: Floats) -> Floats:
        """The size of the noise, as a small change of the value."""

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

    def value_interval(self, value: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """Of this half-width to first order, but in the log or the logit if there are `limits`."""
        least, most = self.limits
        with np.errstate(all="ignore"):
            low, high = np.clip([value - reach, value + reach], least, most)
            if least == -np.inf:
                return low, high
            odds, rest = value / (1 - value / most), 1 - value / most
            factor = np.exp(np.minimum(reach / (value * rest), _LONGEST_LOG))
            lower, upper = (1 / (1 / end + 1 / most) for end in (odds / factor, odds * factor))
            inside = (value > least) & (value < most)
            # Where the factor was cut short, the straight interval may be the longer.
            cut = factor == np.exp(_LONGEST_LOG)
            lower, upper = np.where(
                cut, [np.fmin(lower, low), np.fmax(upper, high)], [lower, upper]
            )
            return np.where(inside, lower, low), np.where(inside, upper, high)

    def prediction_interval(
        self, value: Floats, reach: Floats, sigma: Floats
    ) -> tuple[Floats, Floats]:
        """Where 95% of new measurements fall, if the value's own interval has this half-width."""
        centre, own = self.centre(value, sigma), self.centre(reach, sigma)
        with np.errstate(all="ignore"):
            low, high = (self.quantile(p, value, sigma) for p in (0.025, 0.975))
            if self.logarithmic:
                down, up = (np.hypot(np.log(end / value), reach / value) for end in (low, high))
                zero = np.where(value == 0, 0.0, np.nan)
                ends = value * np.exp(-down), value * np.exp(up)
                return np.where(value > 0, ends[0], zero), np.where(value > 0, ends[1], zero)
            down, up = np.maximum(centre - low, 0), np.maximum(high - centre, 0)
            return centre - np.hypot(down, own), centre + np.hypot(up, own)

    def weight(self, standardised: Floats) -> Floats:
        """What least squares must give a sample to find the same fit."""
        return np.ones(len(standardised))

    def impossible(self, measured: Floats) -> tuple[Bools, str]:
        """The measurements that this noise never gives, and what they would have to be."""
        return (measured <= 0) & self.logarithmic, "positive"

    def exceeding(self, measured: Floats, sigma: Floats) -> Bools:
        """The measurements that this second argument rules out."""
        return np.zeros(len(measured), dtype=bool)
