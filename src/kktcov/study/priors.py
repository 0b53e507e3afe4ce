"""Prior distributions of single estimates."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import symengine
from symengine import Basic, Le, log

from kktcov.study.corners import ROUNDINGS, rounded_abs
from kktcov.study.special import HALF_LOG_2PI, either, times_log
from kktcov.study.terms import Terms

# The estimate, the family's two arguments, and its constant.
PRIOR_SYMBOLS = symengine.symbols("<estimate> <first> <second> <constant>")
_ROUNDING = symengine.Symbol("<rounding>")
# An estimate within this share of the scale from a corner has been caught by it.
_CAUGHT = 0.01


@dataclass(frozen=True)
class Family:
    """Distributions of x with the arguments a and b. The negative log density is `cost(x, a, b)`
    plus `constant(a, b)`; where it is `logarithmic`, that is the density of log x.

    `curvature` is never negative, and guides the search. With a corner, `precision` is what the
    covariance takes for the second derivative. `moments` are the mean and the standard deviation.
    Without its `jacobian`, a logarithmic family's optimum is the mode of log x, and not of x.
    """

    arguments: tuple[str, ...]
    cost: Callable[[Basic, Basic, Basic], Basic]
    constant: Callable[[float, float], float]
    curvature: Callable[[Basic, Basic, Basic], Basic]
    moments: Callable[[float, float], tuple[float, float]]
    support: tuple[float, float] = (-math.inf, math.inf)
    logarithmic: bool = False
    jacobian: bool = True
    precision: Callable[[Basic, Basic, Basic], Basic] | None = None

    @property
    def has_corner(self) -> bool:
        return self.precision is not None

    def in_logarithm(self) -> "Family":
        arguments = tuple(f"{name} of log" for name in self.arguments)
        return replace(self, arguments=arguments, support=(0.0, math.inf), logarithmic=True)


def _barrier(shape: Basic, x: Basic) -> Basic:
    return either(Le(shape, 1), 0, (shape - 1) / x**2)


def _at_corner(x: Basic, centre: Basic, scale: Basic) -> Basic:
    """An estimate that the corner has caught gets the prior's own precision from it."""
    return either(Le((x - centre) ** 2, (_CAUGHT * scale) ** 2), 1 / (2 * scale**2), 0)


_NORMAL = Family(
    ("mean", "sd"),
    cost=lambda x, mean, sd: ((x - mean) / sd) ** 2 / 2,
    constant=lambda mean, sd: math.log(sd) + HALF_LOG_2PI,
    curvature=lambda x, mean, sd: 1 / sd**2,
    moments=lambda mean, sd: (mean, sd),
)
_LAPLACE = Family(
    ("centre", "scale"),
    cost=lambda x, centre, scale: rounded_abs((x - centre) / scale, _ROUNDING),
    constant=lambda centre, scale: math.log(2 * scale),
    # That of the narrowest parabola that touches the cost here and lies above it.
    curvature=lambda x, centre, scale: (
        1 / (scale**2 * rounded_abs((x - centre) / scale, _ROUNDING))
    ),
    moments=lambda centre, scale: (centre, math.sqrt(2) * scale),
    precision=_at_corner,
)
FAMILIES = {
    "normal": _NORMAL,
    "lognormal": _NORMAL.in_logarithm(),
    "laplace": _LAPLACE,
    "log_laplace": _LAPLACE.in_logarithm(),
    "gamma": Family(
        ("shape", "rate"),
        cost=lambda x, shape, rate: rate * x - times_log(shape - 1, x),
        constant=lambda shape, rate: math.lgamma(shape) - shape * math.log(rate),
        curvature=lambda x, shape, rate: _barrier(shape, x),
        moments=lambda shape, rate: (shape / rate, math.sqrt(shape) / rate),
        support=(0.0, math.inf),
    ),
    "exponential": Family(
        ("rate",),
        cost=lambda x, rate, _: rate * x,
        constant=lambda rate, _: -math.log(rate),
        curvature=lambda x, rate, _: 0,
        moments=lambda rate, _: (1 / rate, 1 / rate),
        support=(0.0, math.inf),
    ),
    "beta": Family(
        ("a", "b"),
        cost=lambda x, a, b: -times_log(a - 1, x) - times_log(b - 1, 1 - x),
        constant=lambda a, b: math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b),
        curvature=lambda x, a, b: _barrier(a, x) + _barrier(b, 1 - x),
        moments=lambda a, b: (a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)),
        support=(0.0, 1.0),
    ),
}
# A study file may name these. The others come from PEtab, whose reader sets the bounds they need.
STUDY_FILE_KINDS = tuple(FAMILIES)
FAMILIES |= {
    "normal_on_log_scale": replace(FAMILIES["lognormal"], jacobian=False),
    "laplace_on_log_scale": replace(FAMILIES["log_laplace"], jacobian=False),
    "log_uniform": Family(
        ("lower", "upper"),
        cost=lambda x, lower, upper: 0 * x,
        constant=lambda lower, upper: math.log(upper - lower),
        curvature=lambda x, lower, upper: 0,
        moments=lambda lower, upper: ((lower + upper) / 2, (upper - lower) / math.sqrt(12)),
    ).in_logarithm(),
    "cauchy": Family(
        ("centre", "scale"),
        cost=lambda x, centre, scale: log(1 + ((x - centre) / scale) ** 2),
        constant=lambda centre, scale: math.log(math.pi * scale),
        curvature=lambda x, centre, scale: 2 / (scale**2 + (x - centre) ** 2),
        # It has no moments. These are of the normal with the same mode and curvature there.
        moments=lambda centre, scale: (centre, scale / math.sqrt(2)),
    ),
    "rayleigh": Family(
        ("scale",),
        cost=lambda x, scale, _: (x / scale) ** 2 / 2 - log(x),
        constant=lambda scale, _: 2 * math.log(scale),
        curvature=lambda x, scale, _: 1 / scale**2 + 1 / x**2,
        moments=lambda s, _: (s * math.sqrt(math.pi / 2), s * math.sqrt(2 - math.pi / 2)),
        support=(0.0, math.inf),
    ),
}


@functools.cache
def prior_terms(kind: str, rounding: float = 0.0) -> Terms:
    """Expressions of PRIOR_SYMBOLS."""
    x, a, b, constant = PRIOR_SYMBOLS
    family, width = FAMILIES[kind], {_ROUNDING: symengine.Float(rounding or ROUNDINGS[-1])}
    inner = log(x) if family.logarithmic else x
    cost = family.cost(inner, a, b).xreplace(width)
    cost += inner if family.logarithmic and family.jacobian else 0
    if family.precision and not rounding:
        precision = family.precision(inner, a, b)
        information = precision * inner.diff(x) ** 2
        # Away from the corner, the cost is straight in the logarithm, and so bends in x.
        bend = cost.diff(x) * inner.diff(x).diff(x) / inner.diff(x)
        hessian = information + (either(Le(precision, 0), bend, 0) if family.logarithmic else 0)
    else:
        information = (family.curvature(inner, a, b) * inner.diff(x) ** 2).xreplace(width)
        hessian = cost.diff(x).diff(x)
    return Terms(cost + constant, (cost.diff(x),), ((hessian,),), ((information,),))


@dataclass(frozen=True)
class Prior:
    """`first` and `second` are the arguments of the family that `kind` names."""

    kind: str
    first: float
    second: float = 0.0

    @property
    def family(self) -> Family:
        return FAMILIES[self.kind]

    @property
    def mean(self) -> float:
        """The mean of the estimate, or of its logarithm in a logarithmic family."""
        return self.family.moments(self.first, self.second)[0]

    @property
    def sd(self) -> float:
        """The std of the estimate, or of its logarithm in a logarithmic family."""
        return self.family.moments(self.first, self.second)[1]

    @property
    def centre(self) -> float:
        """A typical value of the estimate."""
        return math.exp(self.mean) if self.family.logarithmic else self.mean

    @property
    def width(self) -> float:
        """The estimate's standard deviation, to first order."""
        return self.centre * self.sd if self.family.logarithmic else self.sd

    @property
    def constant(self) -> float:
        return self.family.constant(self.first, self.second)

    def __str__(self) -> str:
        numbers = (self.first, self.second)[: len(self.family.arguments)]
        return f"{self.kind} prior [{', '.join(f'{number:g}' for number in numbers)}]"
