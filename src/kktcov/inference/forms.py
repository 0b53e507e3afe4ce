"""An expression's form, as numbers that any change to it moves and that most rewritings keep.

The values of an equation miss what is flat or undefined where it is probed: the branch not taken,
the place of a step, a saturated `tanh`. So the arithmetic is done as written, but each function is
replaced by one that is defined and sloped everywhere, and each choice by a blend of its branches.
Stored fits depend on these numbers, so nothing here can change.
"""

import hashlib
from collections.abc import Mapping

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.compiler.unrolling.expressions import operations
from kktcov.study import Expr
from kktcov.study.staircases import is_stair, staircase_of

# A probe's symbols lie within so many decades of a power of ten. A small term stands out in some.
_DECADES = np.array([0, 0, 0, 0, -3, 3, -6, 6, -12, 12, *[0] * 30])
_SPREADS = np.repeat([1, 12, 30, 30], 10)
PROBES = len(_DECADES)
# Every step is repeated with errors of this size. A probe that they spoil is left out.
_ROUNDING, _SPOILT = 1e-14, 1e-10
_SAME = 1e-8
_ODD = ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf")
_EVEN = ("cos", "cosh")


def forms_of(expressions: Mapping[str, Expr]) -> dict[str, Floats]:
    known: dict[Expr, Floats] = {}
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for node, parts in operations(expressions.values(), known):
            values = _operate(node, [known[part] for part in parts]) * np.ones((2, PROBES))
            values[1] *= 1 + _ROUNDING * rng.standard_normal(PROBES)
            known[node] = values
        forms = {name: known[expression] for name, expression in expressions.items()}
        return {
            name: np.where(abs(rough - exact) <= _SPOILT * abs(exact), exact, np.nan)
            for name, (exact, rough) in forms.items()
        }


def same_form(first: Floats, second: Floats) -> bool:
    both = np.isfinite(first) & np.isfinite(second)
    return np.allclose(first[both], second[both], rtol=_SAME, atol=0)


def fraction(text: str) -> float:
    """A number from 0 to 1 that the text alone decides."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4]) / 2**32


def _operate(node: Expr, values: list[Floats]) -> Floats | float:
    kind = type(node).__name__
    if node.is_Symbol:
        spread = [2 * fraction(f"{probe} {node}") - 1 for probe in range(PROBES)]
        return 10.0 ** (_DECADES + _SPREADS * np.array(spread))
    if kind == "FunctionSymbol":
        stairs = staircase_of(node)
        numbers = np.concatenate([[1.0], stairs.levels, stairs.values])
        return float(numbers @ (2 + np.cos(np.arange(len(numbers)))))
    if not values:
        return 1.0 if kind == "BooleanTrue" else float(node) if node.is_real else np.nan
    if kind in ("Add", "Mul"):
        return (np.sum if kind == "Add" else np.prod)(values, axis=0)
    if kind == "Pow":
        return _power(node, *values)
    if node.is_Relational:
        return values[0] * (1 + np.arcsinh(values[1])) if is_stair(node) else values[1] - values[0]
    if kind == "Piecewise":
        result = values[-2]
        for k in range(len(values) - 4, -1, -2):
            result = _blend(node.args[k + 1], values[k + 1], values[k], result)
        return result
    x = np.sum([(1 + k) * value for k, value in enumerate(values)], axis=0)
    if kind == "log":
        return np.log(abs(x))
    if kind in _EVEN:
        return 1 + fraction(kind) * np.arcsinh(x) ** 2
    return (kind not in _ODD) + (1 + fraction(kind)) * np.arcsinh(x)


def _power(node: Expr, base: Floats, exponent: Floats) -> Floats:
    root, power = node.args
    if root == symengine.E:
        return np.exp(np.arcsinh(exponent))
    if power.is_Number and float(power).is_integer():
        return base ** float(power)
    return np.sign(base) * abs(base) ** (exponent if power.is_Number else np.arcsinh(exponent))


def _blend(test: Expr, gap: Floats, then: Floats, otherwise: Floats) -> Floats:
    """It is the same with the test turned round or scaled, and as a sum of steps."""
    if is_stair(test):
        return gap
    gap, jump = gap / abs(gap[:, :1]), then - otherwise
    share = 0.5 + np.arcsinh(gap) / 7
    # Which branch takes a tie matters only if they differ there, unlike those of min, max and abs.
    if not np.allclose(jump[0, :4] * gap[0, 0], jump[0, 0] * gap[0, :4], rtol=1e-6, atol=0):
        share += -0.1 if isinstance(test, symengine.StrictLessThan) else 0.1
    return share * then + (1 - share) * otherwise
