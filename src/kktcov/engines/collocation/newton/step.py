"""What a factorisation of the KKT system gives the iteration."""

from typing import NamedTuple

from kktcov.arrays import Bools, Floats
from kktcov.compiler import bare_kernel


class Step(NamedTuple):
    """`decrement` is the length of Newton's own step in standard deviations, inf if it has none.

    `change` is that step, unless `damped`.
    """

    change: Floats
    multipliers: Floats
    held: Bools
    decrement: float
    damped: bool
    gradient: Floats
    constraints: Floats


@bare_kernel
def confine(z: Floats, lower: Floats, upper: Floats, held: Bools) -> None:
    """Put the estimates within their bounds, and each that is `held` on the nearer one."""
    for i in range(len(lower)):
        if z[i] < lower[i] or z[i] > upper[i] or (i < len(held) and held[i]):
            z[i] = lower[i] if z[i] - lower[i] <= upper[i] - z[i] else upper[i]


@bare_kernel
def write_reach(
    z: Floats, typical: Floats, radius: float, magnitudes: Floats, reach: Floats
) -> None:
    """A kernel, since on so few numbers NumPy's own calls would be much of a small fit's time."""
    for i in range(len(reach)):
        magnitudes[i] = max(abs(z[i]), typical[i])
        reach[i] = radius * magnitudes[i]


@bare_kernel
def write_room(z: Floats, lower: Floats, upper: Floats, below: Floats, above: Floats) -> None:
    for i in range(len(lower)):
        below[i], above[i] = lower[i] - z[i], upper[i] - z[i]
