"""Functions that are constant between levels: `floor`, and the coefficients of a look-up table.

A staircase is one node of an expression however many levels it has, so that a large table is
differentiated and compiled as quickly as a small one. SymEngine has no such node, but does not
differentiate a condition. So it is written as `Piecewise((mark, mark <= argument), (0, True))`,
where the mark is a function of nothing whose name holds the numbers. The compiler knows this form.
"""

import base64
import functools
import math
from typing import NamedTuple

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.arrays import Floats

# 49*(1/49) is just under 1, and its floor must be 1 all the same.
LEEWAY = 2 * float(np.finfo(float).eps)


class Staircase(NamedTuple):
    """It is `values[k]` where the argument has reached k of the `levels`. With none, it is `floor`.

    It `jumps` unless it is a coefficient of a continuous function.
    """

    levels: Floats
    values: Floats
    jumps: bool

    def at(self, argument: float) -> float:
        if not len(self.values):
            return float(np.floor(argument + LEEWAY * abs(argument)))
        return float(self.values[np.searchsorted(self.levels, argument, "right")])

    def levels_between(self, low: float, high: float) -> Floats:
        if not len(self.values):
            return np.arange(math.ceil(low), math.floor(high) + 1.0)
        return self.levels[(low <= self.levels) & (self.levels <= high)]


def staircase(
    argument: symengine.Basic, levels: ArrayLike = (), values: ArrayLike = (), jumps: bool = True
) -> symengine.Basic:
    numbers = np.concatenate([[jumps], levels, values]).astype("<f8")
    mark = symengine.Function(base64.b64encode(numbers.tobytes()).decode())()
    return symengine.Piecewise((mark, symengine.Le(mark, argument)), (0, True))


def floor(argument: symengine.Basic) -> symengine.Basic:
    return staircase(argument)


def is_stair(test: symengine.Basic) -> bool:
    """Whether a piecewise part's condition is that of a staircase: its mark, and its argument."""
    return bool(test.is_Relational) and isinstance(test.args[0], symengine.FunctionSymbol)


@functools.lru_cache(maxsize=256)
def staircase_of(mark: symengine.Basic) -> Staircase:
    numbers = np.frombuffer(base64.b64decode(mark.get_name()), "<f8")
    first_value = (len(numbers) + 1) // 2
    return Staircase(numbers[1:first_value], numbers[first_value:], bool(numbers[0]))


def with_stairs_read(expression: symengine.Basic) -> symengine.Basic:
    """Put its value in the place of each staircase whose argument is a number."""
    while expression.atoms(symengine.FunctionSymbol):
        read = {}
        for part in expression.atoms(symengine.Piecewise):
            value, test = part.args[:2]
            if is_stair(test) and test.args[1].is_Number:
                height = staircase_of(test.args[0]).at(float(test.args[1]))
                read[part] = value if value.is_Number else symengine.RealDouble(height)
        if not read:
            break
        expression = expression.xreplace(read)
    return expression
