"""Discretisation schemes, as Runge-Kutta tableaux."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """An interval has a state at each of `points`, fractions of its length from 0 to 1.

    The first and last are its mesh nodes, and those between are its stages. Each state but the
    first is the first plus the step times its row of `weights` applied to the slopes at all points.
    """

    name: str
    order: int
    points: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]

    @property
    def stages(self) -> int:
        return len(self.points) - 2


_ROOT6 = math.sqrt(6)

TRAPEZOID = Scheme("trapezoid", 2, (0, 1), ((1 / 2, 1 / 2),))

# Lobatto IIIA, also known as Hermite-Simpson.
LOBATTO = Scheme("lobatto", 4, (0, 1 / 2, 1), ((5 / 24, 1 / 3, -1 / 24), (1 / 6, 2 / 3, 1 / 6)))

# Radau IIA: L-stable, so it damps what it cannot resolve.
RADAU = Scheme(
    "radau",
    5,
    (0, (4 - _ROOT6) / 10, (4 + _ROOT6) / 10, 1),
    (
        (0, (88 - 7 * _ROOT6) / 360, (296 - 169 * _ROOT6) / 1800, (-2 + 3 * _ROOT6) / 225),
        (0, (296 + 169 * _ROOT6) / 1800, (88 + 7 * _ROOT6) / 360, (-2 - 3 * _ROOT6) / 225),
        (0, (16 - _ROOT6) / 36, (16 + _ROOT6) / 36, 1 / 9),
    ),
)

# Multiple shooting by one classical Runge-Kutta step from each node. Its stages are variables, as
# nesting them would make the derivatives' expressions grow with the fourth power of the model's.
RUNGE_KUTTA = Scheme(
    "shooting",
    4,
    (0, 1 / 2, 1 / 2, 1, 1),
    ((1 / 2, 0, 0, 0, 0), (0, 1 / 2, 0, 0, 0), (0, 0, 1, 0, 0), (1 / 6, 1 / 3, 1 / 3, 1 / 6, 0)),
)

# A discrete model is exact: Euler's method with a unit step on the state's increment.
DISCRETE = Scheme("discrete", 0, (0, 1), ((1, 0),))

SCHEMES = {scheme.name: scheme for scheme in (TRAPEZOID, LOBATTO, RADAU, RUNGE_KUTTA)}
