"""A likelihood from a `NoiseModel`, with what that lacks found by quadrature."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.errors import InputError
from kktcov.study import special
from kktcov.study.expressions import Expr
from kktcov.study.likelihoods.base import FisherTerms, Likelihood

# The density is tabulated at sinh(u) sigmas from the value, which follows a heavy tail far out.
_GRID = np.linspace(-24, 24, 24_001)
# A table is made for each different value and sigma, unless the shape is the same for all.
_SAME_SHAPE = 1e-6
# The probability that may lie beyond the last node of a censored sample's quadrature.
_NEGLECTED = 1e-6


@dataclass(frozen=True)
class NoiseModel:
    """`cost(measured, value, sigma, dof)` is the negative log density, and `location` the value on
    the scale where sigma applies.

    `information(dof)` is the Fisher information in that location and in log sigma, for a unit
    sigma. `weight(residual, dof)` is what least squares must give a sample to find the same fit.
    """

    cost: Callable[[Expr, Expr, Expr, float], Expr]
    standardise: Callable[[Floats, Floats, Floats], Floats]
    draw: Callable[[np.random.Generator, Floats, Floats, float | None], Floats]
    std: Callable[[Floats, Floats, float | None], Floats]
    location: Callable[[Expr], Expr] = lambda value: value
    information: Callable[[float | None], tuple[float, float]] = lambda dof: (1.0, 2.0)
    weight: Callable[[Floats, float | None], Floats] = lambda residual, dof: np.ones(len(residual))

    def fisher(self, value: Expr, sigma: Expr, dof: float | None) -> FisherTerms:
        in_location, in_scale = self.information(dof)
        return [(in_location / sigma**2, self.location(value)), (in_scale / sigma**2, sigma)]


@dataclass(frozen=True)
class Recipe(Likelihood):
    model: NoiseModel = field(kw_only=True)

    @property
    def logarithmic(self) -> bool:
        value = symengine.Symbol("value")
        return bool(self.model.location(value) == symengine.log(value))

    def cost(self, measured: Expr, value: Expr, sigma: Expr) -> Expr:
        return self.model.cost(measured, value, sigma, self.dof or math.nan)

    def fisher(self, value: Expr, sigma: Expr) -> FisherTerms:
        return self.model.fisher(value, sigma, self.dof)

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        one = np.ones(1)
        far = self._moved(one, special.LAST_NODE * one)
        if self.probability(far, one, one, 1)[0] > _NEGLECTED:
            raise InputError("this NoiseModel's tails are too heavy for a censored measurement")
        away = special.either(symengine.Le(value, limit), 1, -1)

        def log_density(distance: Expr) -> Expr:
            if not self.logarithmic:
                return -self.cost(limit + away * distance, value, sigma)
            measured = limit * symengine.exp(away * distance)
            return symengine.log(limit) + away * distance - self.cost(measured, value, sigma)

        first = log_density(symengine.Integer(0))
        tail = first + special.log_tail_integral(lambda t: log_density(t) - first, sigma)
        return special.tail_or_rest(tail, away * side)

    def draw(self, rng: np.random.Generator, value: Floats, sigma: Floats) -> Floats:
        return self.model.draw(rng, value, sigma, self.dof)

    def std(self, value: Floats, sigma: Floats) -> Floats:
        return self.model.std(value, sigma, self.dof)

    def standardise(self, measured: Floats, value: Floats, sigma: Floats) -> Floats:
        return self.model.standardise(measured, value, sigma)

    def unit(self, value: Floats, sigma: Floats) -> Floats:
        return sigma * value if self.logarithmic else sigma

    def weight(self, standardised: Floats) -> Floats:
        return self.model.weight(standardised, self.dof)

    def probability(self, measured: Floats, value: Floats, sigma: Floats, side: int) -> Floats:
        miss = np.log(measured / value) if self.logarithmic else measured - value
        place = np.arcsinh(miss / sigma)
        found = np.full(len(value), np.nan)
        for chosen, masses in self._tables(value, sigma):
            tail = np.append(0, np.cumsum(masses[::-side]))[::-side]
            found[chosen] = np.interp(place[chosen], _GRID, tail)
        return found

    def quantile(self, probability: float, value: Floats, sigma: Floats) -> Floats:
        noise = np.full(len(value), np.nan)
        for chosen, masses in self._tables(value, sigma):
            noise[chosen] = np.sinh(np.interp(probability, np.append(0, np.cumsum(masses)), _GRID))
        return self._moved(value, sigma * noise)

    def _moved(self, value: Floats, noise: Floats) -> Floats:
        return value * np.exp(noise) if self.logarithmic else value + noise

    def _tables(self, value: Floats, sigma: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Groups of samples, each with the probability between neighbours of the grid."""
        cost = _compiled_cost(self)
        middles = (_GRID[1:] + _GRID[:-1]) / 2

        def masses(k: int) -> Floats:
            with np.errstate(all="ignore"):
                measured = self._moved(value[k], sigma[k] * np.sinh(middles))
                points = np.column_stack(np.broadcast_arrays(measured, value[k], sigma[k]))
                density = np.exp(-cost(points).ravel()) * (measured if self.logarithmic else 1)
                mass = np.nan_to_num(density * np.cosh(middles), posinf=0)
                return mass / mass.sum()

        usable = np.flatnonzero((value > self.limits[0]) & (sigma > 0))
        if not len(usable):
            return
        extremes = [
            usable[end(x[usable])] for x in (value, sigma) for end in (np.argmin, np.argmax)
        ]
        first, *others = map(masses, extremes)
        if all(abs(other - first).sum() < _SAME_SHAPE for other in others):
            yield usable, first
        else:
            yield from ((np.array([k]), masses(k)) for k in usable.tolist())


@functools.cache
def _compiled_cost(recipe: Recipe) -> Callable[[Floats], Floats]:
    symbols = symengine.symbols("measured value sigma")
    return symengine.Lambdify(symbols, [recipe.cost(*symbols)], backend="llvm")
