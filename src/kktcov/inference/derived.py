"""Derived quantities, with standard deviations by the delta method, and their intervals."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import symengine
from scipy.sparse import csr_array

from kktcov.arrays import Z95, Bools, Floats
from kktcov.compiler import Compiled
from kktcov.engines import Problem, Solution
from kktcov.errors import Caveat
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.intervals.ends import Intervals, around, reach_of
from kktcov.inference.intervals.image import image
from kktcov.study import Expr
from kktcov.study.expressions import symbols_in

_PROBE = 0.01  # in standard deviations
_LOGARITHMIC = 1e-3  # A lower power is as good as the logarithm.


@dataclass(frozen=True)
class Quantity:
    value: float
    std: float
    lower95: float = np.nan
    upper95: float = np.nan

    @classmethod
    def normal(cls, value: float, std: float) -> "Quantity":
        """Its interval is ±1.96 standard deviations."""
        return cls(value, std, value - Z95 * std, value + Z95 * std)


@dataclass(frozen=True)
class _Formula:
    """A quantity in one experiment, or in all. `varied` stand for the estimates `which`."""

    expression: Expr
    function: Compiled
    varied: list[Expr]
    which: list[int]
    constants: dict[Expr, float]
    experiment: int

    def __call__(self, own: Floats) -> Floats:
        """Its value and then its slopes, given those estimates along the last axis."""
        fixed = np.broadcast_to([*self.constants.values()], (*own.shape[:-1], len(self.constants)))
        return self.function(np.concatenate([own, fixed], axis=-1))

    def image(self, own: Floats, k: int, ends: Floats) -> Floats:
        """Its range while the estimate `k` alone moves between these ends."""
        is_moved = np.arange(len(own)) == k
        return image(lambda x: self(np.where(is_moved, x[:, None], own))[:, 0], own[k], ends)


def derive(uncertainty: Uncertainty, intervals: Intervals) -> dict[str, Quantity]:
    """Standard deviations are conditional on estimates that lie on a bound, and NaN if all do.

    An interval reaches at least as far as the quantity does along the estimates' profiles.
    """
    solution, quantities = intervals.solution, {}
    for name, formula in _formulas(solution.problem):
        value, *slopes = formula(solution.estimates[formula.which])
        std = _std(solution, formula, np.array(slopes), uncertainty)
        std = std if np.isfinite(value) else np.nan
        ends = _interval(formula, value, np.array(slopes), std, intervals) if std > 0 else None
        low, high = (value + std,) * 2 if ends is None else ends
        if ends is not None and len(formula.which) > 1:
            low, high = np.where(_open_sides(formula, intervals), [-np.inf, np.inf], [low, high])
        if len(intervals.extremes) and not solution.flat[formula.which].any():
            with np.errstate(all="ignore"):
                reached = formula(intervals.extremes[:, formula.which])[:, 0]
            if np.ptp(reached) > 0 and (len(formula.which) > 1 or ends is None):
                reached = np.append(reached, _beyond_open_ends(formula, value, intervals))
                low, high = np.nanmin([low, *reached]), np.nanmax([high, *reached])
        quantities[name] = Quantity(float(value), std, float(low), float(high))
    return quantities


def evaluate_derived(
    problem: Problem, estimates: Floats
) -> Iterator[tuple[str, list[int], Floats]]:
    """Yield each quantity's name, the estimates that it uses, and its value and slopes in those.

    `estimates` may have leading axes. A quantity that differs between experiments is given for
    each, as `name[EXPERIMENT]`.
    """
    for name, formula in _formulas(problem):
        yield name, formula.which, formula(estimates[..., formula.which])


def _formulas(problem: Problem) -> Iterator[tuple[str, _Formula]]:
    model = problem.study.model
    for name, expression in model.derived.items():
        symbols = sorted(expression.free_symbols, key=str)
        varied = [symbol for symbol in symbols if str(symbol) in model.parameters]
        given = [symbol for symbol in symbols if symbol not in varied]
        function = Compiled([expression, *map(expression.diff, varied)], varied + given)
        formulas = {}
        for e, experiment in enumerate(problem.study.experiments):
            which = [problem.parameters_of(e)[str(symbol)] for symbol in varied]
            constants = {symbol: experiment.constants[str(symbol)] for symbol in given}
            label = f"{name}[{experiment.name}]"
            formulas[label] = _Formula(expression, function, varied, which, constants, e)
        first, *others = formulas.values()
        arguments = first.which, first.constants
        if all((other.which, other.constants) == arguments for other in others):
            formulas = {name: first}
        yield from formulas.items()


def _interval(
    formula: _Formula, value: float, slopes: Floats, std: float, intervals: Intervals
) -> Floats:
    """A function of one estimate takes over that one's interval, and so its coverage."""
    solution, which = intervals.solution, formula.which
    own, ends = solution.estimates[which], intervals.ends[:, which]
    free = intervals.variances[which] > 0
    if free.sum() == 1 and not solution.flat[which].any() and not np.isnan(ends[:, free]).any():
        k = int(free.argmax())
        return formula.image(own, k, ends[:, k])
    shifts = intervals.shifts[:, which] @ slopes if len(intervals.shifts) else np.zeros(1)
    return _first_order(formula, value, slopes, std, intervals) + reach_of(shifts)


def _first_order(
    formula: _Formula, value: float, slopes: Floats, std: float, intervals: Intervals
) -> Floats:
    solution, which, ends = intervals.solution, formula.which, intervals.ends[:, formula.which]
    columns = solution.problem.estimates.columns[formula.experiment]
    gradient = (columns[:, None] == which) @ np.where(solution.held[which], 0.0, slopes)
    factors = intervals.factors_of(formula.experiment, gradient)
    half_width = std * intervals.half_width(factors)[0]
    positive = (solution.problem.lower[which] >= 0) | (ends[0] > 0)
    symbols = {*itertools.compress(formula.varied, positive)}
    symbols |= {symbol for symbol, constant in formula.constants.items() if constant > 0}
    if not (value > 0 and _is_positive(formula.expression, symbols)):
        return value + np.array([-half_width, half_width])
    power = _straightening_power(formula, slopes, intervals)
    if power < _LOGARITHMIC:
        return around(np.array(value), np.array(half_width))
    return value * (1 + power * np.array([-half_width, half_width]) / value).clip(0) ** (1 / power)


def _beyond_open_ends(formula: _Formula, value: float, intervals: Intervals) -> Floats:
    """An infinity for each profile that never closed, and along which the quantity keeps pace."""
    estimates, points = intervals.solution.estimates, intervals.extremes[intervals.open_ends]
    with np.errstate(all="ignore"):
        last, further = (
            formula(x[:, formula.which])[:, 0] for x in (points, 2 * points - estimates)
        )
        return np.inf * (last - value)[(further - last) / (last - value) > 0.5]


def _open_sides(formula: _Formula, intervals: Intervals) -> Bools:
    """Whether it falls and rises without limit within some estimate's interval, as a ratio may."""
    which, found = np.array(formula.which), np.zeros(2, dtype=bool)
    own, ends = intervals.solution.estimates[which], intervals.ends[:, which]
    powers = (power.args for power in formula.expression.atoms(symengine.Pow))
    dividing = symbols_in(base for base, exponent in powers if exponent.is_negative)
    for k in (k for k, x in enumerate(formula.varied) if x in dividing):
        if np.isfinite(ends[:, k]).all() and ends[0, k] < ends[1, k]:
            found |= np.isinf(formula.image(own, k, ends[:, k]))
    return found


def _straightening_power(formula: _Formula, slopes: Floats, intervals: Intervals) -> float:
    """Box and Cox's power, from 0 to 1, that makes the quantity linear in the way that it errs."""
    solution, which = intervals.solution, formula.which
    covariance = np.nan_to_num(intervals.plain_blocks.among(np.array(which)))
    pull, steps = covariance @ np.nan_to_num(slopes), np.zeros((3, len(solution.estimates)))
    with np.errstate(all="ignore"):
        steps[:, which] = np.outer([-_PROBE, 0, _PROBE], pull / np.sqrt(np.nansum(pull * slopes)))
        low, middle, high = formula(intervals.moved(solution.estimates, steps)[:, which])[:, 0]
        bend = 4 * middle * (high - 2 * middle + low) / (high - low) ** 2
    return float(np.clip(1 - np.nan_to_num(bend, nan=1.0), 0, 1))


def _is_positive(expression: Expr, positive: set[Expr]) -> bool:
    """Whether its form shows that, given these positive symbols."""
    if not expression.free_symbols:
        return float(expression) > 0
    if isinstance(expression, symengine.Add | symengine.Mul):
        return all(_is_positive(part, positive) for part in expression.args)
    if isinstance(expression, symengine.Pow):
        base, exponent = expression.args
        return exponent in (2, -2, 0.5, -0.5) or _is_positive(base, positive)
    return expression in positive


def derived_warnings(quantities: dict[str, Quantity]) -> Iterator[Caveat]:
    for name, quantity in quantities.items():
        if not np.isfinite(quantity.value):
            yield Caveat("undefined", [name], f"{name} has no finite value at the estimates.")
        elif not np.isfinite(quantity.std):
            yield Caveat(
                "undefined",
                [name],
                f"{name} has no standard deviation: its parameters lie on bounds, the data do "
                "not determine it, or it has no derivative at the estimates.",
            )


def _std(solution: Solution, formula: _Formula, slopes: Floats, uncertainty: Uncertainty) -> float:
    which = formula.which
    free = ~solution.at_bound[which]
    if (len(free) and not free.any()) or not np.isfinite(slopes[free]).all():
        return np.nan
    chosen, slopes = np.array(which, dtype=np.int64)[free], slopes[free]
    if solution.flat[chosen].any():  # A combination may be determined, though its parts are not.
        row = csr_array((slopes, chosen, [0, len(chosen)]), shape=(1, len(solution.z)))
        variance = uncertainty.variances(row, formula.experiment)[0]
    else:
        variance = slopes @ uncertainty.blocks.among(chosen) @ slopes
    return float(np.sqrt(np.maximum(variance, 0.0)))
