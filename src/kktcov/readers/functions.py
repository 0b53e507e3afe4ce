"""The functions that an expression may call.

Each is written with what SymEngine can differentiate twice and compile. That rules out its own
`abs`, `max`, `sign` and `sec`, for example.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import symengine as se
from symengine.lib.symengine_wrapper import atan2, erf, erfc

from kktcov.study import Expr
from kktcov.study.special import log_gamma
from kktcov.study.staircases import floor


class Function(NamedTuple):
    """`copies` is how often the result repeats an argument, which counts towards its size."""

    build: Callable[..., Expr]
    fewest: int = 1
    most: int | None = 1
    copies: int = 1


def if_less(left: Expr, right: Expr, then: Expr, otherwise: Expr) -> Expr:
    """To SymEngine, 1 <= 1.0 and 1 == 1.0 are false, and either may arise as constants are put in.

    Only `<` is always decided rightly, so every choice in which a tie matters is made of it.
    """
    return se.Piecewise((then, se.Lt(left, right)), (otherwise, True))


def _if_at_most(left: Expr, right: Expr, then: Expr, otherwise: Expr) -> Expr:
    """This is for branches that are equal at a tie."""
    return se.Piecewise((then, se.Le(left, right)), (otherwise, True))


def _sign(x: Expr) -> Expr:
    return se.Piecewise((1, se.Lt(0, x)), (-1, se.Lt(x, 0)), (0, True))


def _log(x: Expr, base: Expr | None = None) -> Expr:
    return se.log(x) if base is None else se.log(x) / se.log(base)


def _lgamma(x: Expr) -> Expr:
    """The logarithm of |Γ(x)|. Euler's reflection formula gives it for a negative x."""
    reflected = math.log(math.pi) - se.log(se.sin(math.pi * x) ** 2) / 2 - log_gamma(1 - x)
    return if_less(x, 0, reflected, log_gamma(x))


def _atan2(y: Expr, x: Expr) -> Expr:
    # With exact arguments in a known ratio, SymEngine picks a quadrant without knowing the signs.
    return se.atan2(1.0 * y, x)


def with_cuts_shown(rate: Expr) -> Expr:
    """With the jumps of atan2 and of atan(tan(x)) as switches, between branches that are smooth."""
    cuts = {}
    for call in rate.atoms(se.Function):
        if isinstance(call, atan2) and call.free_symbols:
            y, x = map(with_cuts_shown, call.args)
            # Only in the third quadrant are both negative, so no other angle turns this test.
            turn = if_less(_if_at_most(y, x, x, y), 0, -math.pi, math.pi)
            cuts[call] = if_less(x, 0, turn + _atan2(-y, -x), _atan2(y, x))
        elif isinstance(call, se.atan) and isinstance(call.args[0], se.tan):
            angle = with_cuts_shown(call.args[0].args[0])
            cuts[call] = angle - math.pi * floor(angle / math.pi + 0.5)
    return rate.xreplace(cuts) if cuts else rate


FUNCTIONS: dict[str, Function] = {
    **{
        name: Function(getattr(se, name))
        for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{
        prefix + name: Function(getattr(se, "a" + name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "log": Function(_log, 1, 2),
    "ln": Function(_log),
    "log10": Function(lambda x: _log(x, 10)),
    "log2": Function(lambda x: _log(x, 2)),
    # These two forms keep their precision for small x.
    "expm1": Function(lambda x: se.tanh(x / 2) * (se.exp(x) + 1), copies=2),
    "log1p": Function(lambda x: 2 * se.asinh(x / (2 * se.sqrt(x + 1))), copies=2),
    "sec": Function(lambda x: 1 / se.cos(x)),
    "csc": Function(lambda x: 1 / se.sin(x)),
    "cot": Function(lambda x: se.cos(x) / se.sin(x), copies=2),
    "sech": Function(lambda x: 1 / se.cosh(x)),
    "csch": Function(lambda x: 1 / se.sinh(x)),
    "coth": Function(lambda x: 1 / se.tanh(x)),
    "atan2": Function(_atan2, 2, 2),
    "arctan2": Function(_atan2, 2, 2),
    "hypot": Function(lambda x, y: se.sqrt(x**2 + y**2), 2, 2),
    "erf": Function(erf),
    "erfc": Function(erfc),
    "lgamma": Function(_lgamma, copies=40),
    "abs": Function(lambda x: _if_at_most(0, x, x, -x), copies=3),
    "sign": Function(_sign, copies=2),
    "step": Function(lambda x: if_less(x, 0, 0, 1)),
    "heaviside": Function(lambda x: if_less(x, 0, 0, 1)),
    "where": Function(lambda x, then, otherwise: if_less(x, 0, otherwise, then), 3, 3),
    "min": Function(lambda x, y: _if_at_most(x, y, x, y), 2, None, copies=2),
    "max": Function(lambda x, y: _if_at_most(y, x, x, y), 2, None, copies=2),
    "floor": Function(floor),
    "ceil": Function(lambda x: -floor(-x)),
    "mod": Function(lambda x, y: x - y * floor(x / y), 2, 2, copies=2),
    "cbrt": Function(lambda x: _sign(x) * _if_at_most(0, x, x, -x) ** se.Rational(1, 3), copies=5),
}


# Studies are older than these functions, so an input of such a name can still be delayed.
YIELDING = ("lgamma", "floor", "ceil", "mod")
