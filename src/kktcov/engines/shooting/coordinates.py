"""The coordinates that a trust region works in: logarithms, for what is positive.

Rates and scales are uncertain by factors, and the valleys between them are straight in logarithms.
"""

import math

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, diagonal_of
from kktcov.engines.problem import Problem
from kktcov.study import Expr

# An estimate that may rest on zero is logarithmic down to this share of its start, and then linear.
_LINEAR_BELOW = 1e-3
# An estimate near zero is measured in so many of its standard deviations, given all the others.
_NOTICEABLE = 10.0


class Coordinates:
    """Each coordinate is an estimate, or the logarithm of that plus its `shift`."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        lower, upper = problem.lower, problem.upper
        self._rates, noise_only, sigmas = problem.shared(_roles)
        stated = np.array([unknown.log for unknown in problem.unknowns], dtype=bool)
        self.logs: Bools = (lower >= 0) & (lower < upper) & (start > 0) & (self._rates == 0)
        self.shift = np.where(
            self.logs & (lower == 0) & ~stated & ~sigmas, _LINEAR_BELOW * start, 0
        )
        # The log of a sigma changes by this much with each coordinate that only scales it.
        self.elasticities = noise_only * np.where(self.logs & sigmas, 1.0, self._rates)
        self._start, self.origin = start, self.of(start)
        self._sizes = np.where(start == 0, problem.guess_sizes, abs(start))
        self._limits, self.bounds = (lower, upper), (self.of(lower), self.of(upper))

    def of(self, estimates: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self.logs, np.log(estimates + self.shift), estimates)

    def estimates(self, point: Floats) -> Floats:
        """A coordinate on its bound, or at its start, gives that value exactly."""
        values = np.where(self.logs, self.slopes(point) - self.shift, point).clip(*self._limits)
        values = np.where(point == self.origin, self._start, values)
        values = np.where(point <= self.bounds[0], self._limits[0], values)
        return np.where(point >= self.bounds[1], self._limits[1], values)

    def slopes(self, point: Floats) -> Floats:
        """Return each estimate's derivative in its coordinate."""
        with np.errstate(over="ignore"):
            return np.exp(point * self.logs)

    def arrow(self, problem: Problem, point: Floats, blocks: Floats, diagonal: Floats) -> Arrow:
        """Carry a matrix in the estimates, with a block for each experiment, to the coordinates.

        If all estimates are shared the blocks are summed, so that a step does not go through them.
        """
        columns, own, slopes = problem.estimates.columns, problem.estimates.own, self.slopes(point)
        if not own.any():
            columns, blocks = columns[:1], blocks.sum(axis=0, keepdims=True)
        local = np.append(slopes, 0.0)[columns]
        blocks = blocks * local[:, :, None] * local[:, None, :]
        return Arrow(columns, own, blocks, diagonal * slopes * slopes)

    def magnitudes(self, point: Floats, information: Arrow) -> Floats:
        """Return the unit of each step: a factor of e in a logarithm, else the estimate's size."""
        curvature = diagonal_of(information)
        with np.errstate(all="ignore"):
            linear = np.maximum(abs(point), np.fmin(self._sizes, _NOTICEABLE / np.sqrt(curvature)))
            return np.where(
                self.logs, 1.0, np.where(self._rates != 0, 1 / abs(self._rates), linear)
            )


def _roles(problem: Problem) -> tuple[Floats, Bools, Bools]:
    """Return three things for each estimate.

    They are a, if the model knows it only as exp(a·it), and otherwise zero; whether it is in the
    sigmas alone; and whether it is a factor of a sigma, and so cannot reach zero.
    """
    equations, roles = problem.equations, problem.study.roles
    expressions = [*roles.signal, *(output.sigma for output in equations.outputs)]
    rates = np.zeros(len(problem.names))
    for column, rate in enumerate(_exponential_rates(expressions, equations.parameters)):
        rates[problem.estimates.columns[:, column]] = rate
    return rates, problem.involving(roles.measurement_noise), problem.involving(roles.factors)


def _exponential_rates(expressions: list[Expr], parameters: tuple[Expr, ...]) -> list[float]:
    rates: dict[Expr, float] = {}
    plain: set[Expr] = set()
    for expression in expressions:
        powers = {}
        for power in expression.atoms(symengine.Pow):
            base, exponent = power.args
            slopes = (
                {} if base.free_symbols else {x: exponent.diff(x) for x in exponent.free_symbols}
            )
            if slopes and all(slope.is_Number for slope in slopes.values()) and float(base) > 0:
                powers[power] = symengine.Symbol("<power>")
                for symbol, slope in slopes.items():
                    rate = float(slope) * math.log(float(base))
                    rates[symbol] = min(rates.get(symbol, rate), rate, key=lambda r: (abs(r), -r))
        plain |= expression.xreplace(powers).free_symbols
    return [0.0 if symbol in plain else rates.get(symbol, 0.0) for symbol in parameters]
