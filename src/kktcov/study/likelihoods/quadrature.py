"""What follows from a log density alone, by quadrature.

The noise either adds to the model's value or multiplies it. So its distribution is the same at
every value, and z, the miss in sigmas (of the logarithm, if it multiplies), describes it.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import symengine
from symengine import Add, Le, exp, log

from kktcov.arrays import Bools, Floats
from kktcov.errors import InputError
from kktcov.study.expressions import Expr
from kktcov.study.special import either, tail_or_rest

_MEASURED, _VALUE, _SIGMA = _SYMBOLS = symengine.symbols("<measured> <value> <sigma>")
# The density is tabulated between these z, whose spacing follows a heavy tail far out.
_EDGES = np.sinh(np.linspace(-24, 24, 24_001))
_MIDDLES, _WIDTHS = np.sinh(np.linspace(-23.999, 23.999, 24_000)), np.diff(_EDGES)
# An expression can hold only a short sum. These are trapezoidal rules in u: for z = sinh(u) over
# the whole line, and for z = exp(2 sinh(u)) over one tail.
_U = np.linspace(-5, 5, 51)
_LINE = np.column_stack([np.sinh(_U), 0.2 * np.cosh(_U)]).tolist()
_U = np.linspace(-3, 3, 76)
_TAIL = (np.exp(2 * np.sinh(_U)) * [np.ones(len(_U)), 0.16 * np.cosh(_U)]).T.tolist()
# A term whose logarithm is below this is dropped, since its derivatives may overflow.
_LOG_NEGLIGIBLE = -200
# A factor further from 1 underflows to 0, where a density may be infinite.
_LOG_FARTHEST = 600
# A density whose shape changes is checked at these sigmas, and its information to this share.
_SIGMAS, _INFORMATION_ERROR = (0.3, 0.1, 0.05, 0.03, 0.02, 0.01, 0.003), 0.01
# The tails beyond these quantiles must be right to this share.
_CHECKED, _TAIL_ERROR = 1 / (1 + np.exp(np.linspace(-7, 7, 57))), 2e-3


class Quadrature:
    """The distribution that `log_density(measured, value, sigma)` defines, called `name`."""

    def __init__(self, log_density: Callable[[Expr, Expr, Expr], Expr], name: str) -> None:
        self._log_density, self._name = log_density, name
        density = log_density(*_SYMBOLS)
        self._parts = [density, *(_SIGMA * density.diff(x) for x in (_VALUE, _SIGMA))]
        try:
            self._compiled = symengine.Lambdify(_SYMBOLS, self._parts, backend="llvm")
        except RuntimeError as error:
            raise self._refusal(f"cannot be differentiated and compiled ({error})") from None
        near = np.array([0.9, 1.05, 1.2])
        here = self._evaluate(near, 1.0, 0.3)[0]
        self.multiplies = np.allclose(self._evaluate(7 * near, 7.0, 0.3)[0] + np.log(7), here)
        if not (self.multiplies or np.allclose(self._evaluate(near + 6, 7.0, 0.3)[0], here)):
            raise self._refusal(
                "is of noise that neither adds to the value nor multiplies it; let the study's "
                "`sigma` depend on the value instead. A distribution of counts extends `Counts`"
            )
        if self.multiplies and np.isfinite(self._evaluate(-near, 1.0, 0.61)[0]).any():
            raise self._refusal(
                "multiplies the value by a factor that may be negative. Write it as noise that "
                "adds to the value, and let the study's `sigma` depend on the value"
            )
        wide, narrow = self._table(0.3)[0], self._table(0.003)[0]
        self._keeps_shape = abs(wide - narrow).sum() < 1e-7
        if not self._keeps_shape and abs(wide - narrow).sum() > 0.5:
            raise self._refusal("must have a width in proportion to a small sigma")

    def _evaluate(self, measured: Floats, value: Floats | float, sigma: Floats | float) -> Floats:
        """The log density, and sigma times its slopes in the value and in sigma."""
        points = np.column_stack(np.broadcast_arrays(measured, value, sigma))
        return self._compiled(points).reshape(-1, 3).T

    def information(self, sigma: Expr) -> list[Expr]:
        """Fisher's information times sigma²: in the location, in it and sigma, and in sigma."""
        pairs = (1, 1), (1, 2), (2, 2)
        if self._keeps_shape:
            table = self._table(0.3)
            return [float(table[0] @ (table[i] * table[j])) for i, j in pairs]
        for checked in _SIGMAS:
            self._check_information(checked)
        terms = []
        for z, weight in _LINE:
            measured = exp(sigma * z) if self.multiplies else sigma * z
            point = {_MEASURED: measured, _VALUE: int(self.multiplies), _SIGMA: sigma}
            parts = [part.xreplace(point) for part in self._parts]
            log_mass = parts[0] + log(weight * sigma) + (sigma * z if self.multiplies else 0)
            matters = Le(_LOG_NEGLIGIBLE, log_mass)
            terms.append(
                [either(matters, exp(log_mass) * parts[i] * parts[j], 0) for i, j in pairs]
            )
        return [Add(*column) for column in zip(*terms, strict=True)]

    def _check_information(self, sigma: float) -> None:
        """The short rule of `information` may miss a hump that the table sees."""
        (nodes, weights), (masses, *scores) = np.transpose(_LINE), self._table(sigma)
        with np.errstate(all="ignore"):
            measured = np.exp(sigma * nodes) if self.multiplies else sigma * nodes
            logs, *slopes = self._evaluate(measured, float(self.multiplies), sigma)
            weights = weights * sigma * np.exp(logs + self.multiplies * sigma * nodes)
            found = np.nansum(weights * np.square(slopes), axis=1)
        if not np.allclose(found, np.square(scores) @ masses, rtol=_INFORMATION_ERROR, atol=0):
            raise self._refusal(
                "changes its shape with sigma, and has a hump or an edge too sharp for its "
                "information to be integrated. Give the class a `fisher` in closed form"
            )

    def log_tail(self, limit: Expr, side: Expr, value: Expr, sigma: Expr) -> Expr:
        """The density is integrated away from the value, so that no small tail underflows."""
        for checked in _SIGMAS[: 1 if self._keeps_shape else None]:
            self._check_tails(checked)
        away, at_limit = either(Le(value, limit), 1, -1), self._log_density(limit, value, sigma)
        terms = []
        for z, weight in _TAIL:
            noise = away * sigma * z
            measured = limit * exp(noise) if self.multiplies else limit + noise
            ratio = self._log_density(measured, value, sigma) - at_limit
            ratio += noise if self.multiplies else 0
            term = either(Le(_LOG_NEGLIGIBLE, ratio), weight * exp(ratio), 0)
            is_held = Le(sigma * z, _LOG_FARTHEST)
            terms.append(either(is_held, term, 0) if self.multiplies else term)
        unit = sigma * limit if self.multiplies else sigma
        return tail_or_rest(at_limit + log(unit * Add(*terms)), away * side)

    def _check_tails(self, sigma: float) -> None:
        """The short rule of `log_tail` may miss a hump that the table sees."""
        nodes, weights = np.transpose(_TAIL)
        limits = self.quantile(_CHECKED, np.full(len(_CHECKED), sigma))
        for limit, away in zip(limits, np.where(limits < 0, -1, 1), strict=True):
            noise = sigma * (limit + away * nodes)
            with np.errstate(all="ignore"):
                measured = np.exp(noise) if self.multiplies else noise
                logs = self._evaluate(measured, float(self.multiplies), sigma)[0]
                found = sigma * np.nansum(weights * np.exp(logs + self.multiplies * noise))
            (tail,) = self.probability(np.array([limit]), np.array([sigma]), away)
            if not abs(found / tail - 1) < _TAIL_ERROR:
                raise self._refusal(
                    "has a hump or an edge too sharp for its tails to be integrated, as censored "
                    "samples need. Give the class a `log_tail` in closed form"
                )

    def probability(self, z: Floats, sigma: Floats, side: int) -> Floats:
        """The probability of lying below each z if `side` is -1, and above it if 1."""
        found = np.full(len(z), np.nan)
        for chosen, (masses, _, _) in self._tables(sigma):
            tail = np.append(0, np.cumsum(masses[::-side]))[::-side]
            found[chosen] = np.interp(z[chosen], _EDGES, tail)
        return found

    def quantile(self, probability: Floats, sigma: Floats) -> Floats:
        """The z below which each probability lies."""
        found = np.full(len(sigma), np.nan)
        for chosen, (masses, _, _) in self._tables(sigma):
            found[chosen] = np.interp(probability[chosen], np.append(0, np.cumsum(masses)), _EDGES)
        return found

    def std(self, sigma: Floats) -> Floats:
        """The standard deviation of what the noise adds, or of its factor."""
        found = np.full(len(sigma), np.nan)
        for chosen, (masses, _, _) in self._tables(sigma, each=self.multiplies):
            possible = masses > 0
            z, masses = _MIDDLES[possible], masses[possible]
            noise = np.exp(sigma[chosen][0] * z) if self.multiplies else z
            squares = masses * (noise - masses @ noise) ** 2
            # Where the farthest terms still count, the variance does not exist.
            exists = max(squares[0], squares[-1]) < 1e-6 * squares.sum()
            found[chosen] = np.sqrt(squares.sum()) if exists else np.inf
        return found if self.multiplies else sigma * found

    def location_information(self, sigma: Floats) -> Floats:
        """The first entry of `information`, for an array."""
        found = np.full(len(sigma), np.nan)
        for chosen, (masses, scores, _) in self._tables(sigma):
            found[chosen] = masses @ scores**2
        return found

    def _tables(self, sigma: Floats, each: bool = False) -> Iterator[tuple[Bools, Floats]]:
        """The samples that share a table, with that table. With `each`, they share a sigma too."""
        if self._keeps_shape and not each:
            yield sigma > 0, self._table(0.3)
        else:
            yield from ((sigma == s, self._table(s)) for s in np.unique(sigma[sigma > 0]))

    @functools.lru_cache(maxsize=16)  # noqa: B019 (there is one object for each likelihood)
    def _table(self, sigma: float) -> Floats:
        """For each cell of the grid: its probability, and the two slopes of `_evaluate`."""
        with np.errstate(all="ignore"):
            measured = np.exp(sigma * _MIDDLES) if self.multiplies else sigma * _MIDDLES
            table = self._evaluate(measured, float(self.multiplies), sigma)
            table[0] = np.exp(table[0] + self.multiplies * sigma * _MIDDLES) * sigma * _WIDTHS
            table[:, ~(np.isfinite(table**2).all(axis=0) & (table[0] > 0))] = 0.0
        if abs((total := table[0].sum()) - 1) > 1e-3:
            raise self._refusal(
                f"integrates to {total:.4g} for a sigma of {sigma:.4g}; include its constants"
            )
        table[0] /= total
        return table

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the log density of {self._name} {cause}")
