"""Sigmas, diffusions and the spreads of random effects, whose size is searched for by factors.

A scale enters squared, so its cost is level near zero: there no slope leads away from a poor
value, and none holds a good one on its bound.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode
from kktcov.errors import ConvergenceError

FACTOR, _RUNGS = 4.0, 24
# These differences in cost count as level, are worth leaving a bound for, and end a scan.
_LEVEL, _GAIN, _WORSE = 1e-2, 2e-3, 3.0


def scan(at: Callable[[float], Mode]) -> Mode | None:
    """The best of `at(factor)` over the powers of four, or None if all fail."""
    best = None
    for powers in (range(_RUNGS), range(-1, -_RUNGS, -1)):
        last = math.inf
        for power in powers:
            try:
                mode = at(FACTOR**power)
            except ConvergenceError:
                if best:
                    break
                continue
            best = mode if best is None or mode.cost < best.cost - _GAIN else best
            if mode.cost > best.cost + _WORSE or (power < 0 and abs(mode.cost - last) < _LEVEL):
                break
            last = mode.cost
    return best


def lift(laplace: Laplace, mode: Mode) -> tuple[Mode, Bools]:
    """Raises each scale while that pays. Also returns those too small for their size to matter."""
    on_bound = laplace.vanishing & (mode.parameters == 0)
    for column in laplace.columns.T:  # The experiments' own scales rise together.
        i = np.unique(column[(laplace.vanishing & ~on_bound)[column]])
        level: list[Mode] = []
        for higher in _ladder(laplace, mode, i) if len(i) else ():
            if higher.cost < mode.cost - _LEVEL:
                mode, level = higher, []
            elif higher.cost < mode.cost + _LEVEL:
                level.append(higher)
            else:
                # One level rung may lie across the optimum, but two cannot.
                on_bound[i] = len(level) > 1
                break
    diffusions = on_bound & ~laplace.in_sigma[: laplace.count]
    return onto_bounds(laplace, mode, diffusions, 0.0) if diffusions.any() else mode, on_bound


def better_off_bound(laplace: Laplace, mode: Mode, index: int) -> Mode | None:
    """A better mode, with only this scale raised from its bound, if there is one."""
    size = mode.z[index] or laplace.problem.guess_sizes[index]
    best = scan(lambda factor: _with(laplace, mode, index, factor * size))
    return best if best and best.cost < mode.cost - _GAIN else None


def onto_bounds(laplace: Laplace, mode: Mode, arriving: Bools, margin: Floats | float) -> Mode:
    """Stops at `margin` for a sigma, and wherever else the model is undefined on the bound."""
    values, lower = mode.parameters, laplace.problem.lower[: laplace.count]
    short = np.clip(margin, lower, values)
    for target in (np.where(laplace.in_sigma[: laplace.count], short, lower), short):
        with contextlib.suppress(ConvergenceError):
            return laplace.at(np.where(arriving, target, values), mode)
    return mode


def _ladder(laplace: Laplace, mode: Mode, index: Ints) -> Iterator[Mode]:
    with contextlib.suppress(ConvergenceError):
        for factor in [2.0, 2.0] + [FACTOR] * _RUNGS:
            if np.any(factor * mode.z[index] > laplace.problem.upper[index]):
                return
            mode = _with(laplace, mode, index, factor * mode.z[index])
            yield mode


def _with(laplace: Laplace, mode: Mode, index: Ints | int, value: Floats | float) -> Mode:
    parameters, problem = mode.parameters.copy(), laplace.problem
    parameters[index] = np.clip(value, problem.lower[index], problem.upper[index])
    return laplace.at(parameters, mode)
