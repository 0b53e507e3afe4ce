"""A study's expressions, look-up tables and inputs, evaluated by Python itself."""

import math
import re
from bisect import bisect_left, bisect_right
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline


def is_on(x):
    """A condition goes by its truth, and a number by its sign."""
    return x if isinstance(x, bool | np.bool_) else x >= 0


FUNCTIONS = {
    name: getattr(math, name)
    for name in ["sqrt", "exp", "log", "log1p", "sin", "cos", "tanh", "atan", "erf", "hypot", "pi"]
} | {
    "step": lambda x: 1.0 if is_on(x) else 0.0,
    "sign": lambda x: float(np.sign(x)),
    "where": lambda x, a, b: a if is_on(x) else b,
}


@cache
def compiled(expression, definitions, inputs):
    """Python code for an expression, in which a delayed input `u(...)` is `u_at(...)`."""
    bodies = dict(definitions)

    def written_out(text):
        return re.sub(
            r"\b[A-Za-z_]\w*",
            lambda name: f"({written_out(bodies[name[0]])})" if name[0] in bodies else name[0],
            str(text),
        )

    text = written_out(expression).replace("^", "**")
    text = re.sub(r"\b(dose_time|dose_amount)\((\w+)\)", r"\1_of_\2", text)
    for name in inputs:
        text = re.sub(rf"\b{name}\(", f"{name}_at(", text)
    return compile(text.strip(), "<study>", "eval")


def interpolant(xs, ys, kind, rounding=0.0):
    """A function through the points that is constant beyond their ends.

    Two points at one x make a jump, and the function has the later value there, unless its
    kind is `next`.
    """
    if kind == "spline":
        spline = CubicSpline(xs, ys, bc_type="natural")
        return lambda x: float(spline(np.clip(x, xs[0], xs[-1])))

    if kind == "next":
        return lambda x: ys[min(bisect_left(xs, x - rounding), len(xs) - 1)]

    def value(x):
        after = bisect_right(xs, x + rounding)
        if after == 0:
            return ys[0]
        if after == len(xs) or kind == "previous":
            return ys[after - 1]
        share = (x - xs[after - 1]) / (xs[after] - xs[after - 1])
        return ys[after - 1] + share * (ys[after] - ys[after - 1])

    return value
