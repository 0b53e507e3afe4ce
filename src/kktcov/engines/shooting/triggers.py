"""Whether a trigger turns within a step and turns back, which the step's end would not show.

`signs` has a column for each trigger: its values at the three stages, and then at the first node.
An `armed` trigger turns on becoming positive, and any other on ceasing to be. Each function gives
the share of the step to take instead, or 1.
"""

from kktcov.arrays import Floats
from kktcov.compiler import subroutine
from kktcov.engines.shooting.radau import POINTS

# A cubic through the four values follows a sine to 0.2% while its last coefficient is under this
# share of them.
_RESOLVED = 0.25
_LOOKS = 32  # The cubic is evaluated at so many points.


@subroutine
def first_turn(signs: Floats, k: int, armed: bool) -> float:
    """Look for a stage at which trigger k has turned, though at the step's end it has not."""
    for j in range(2 if (signs[2, k] > 0.0) != armed else 0):
        if (signs[j, k] > 0.0) == armed:
            return POINTS[j]
    return 1.0


@subroutine
def hidden_turn(signs: Floats, k: int, armed: bool, slack: float) -> float:
    """Look between the stages: the states' errors do not bound a trigger that is a sine of time."""
    start, first, second, end = signs[3, k], signs[0, k], signs[1, k], signs[2, k]
    slope = (first - start) / POINTS[0]
    middle = (second - first) / (POINTS[1] - POINTS[0])
    bend = (middle - slope) / POINTS[1]
    twist = ((end - second) / (1 - POINTS[1]) - middle) / (1 - POINTS[0]) - bend
    if abs(twist) > slack * _RESOLVED * max(abs(start), abs(first), abs(second), abs(end)):
        return 0.5
    for look in range(1, _LOOKS if (end > 0.0) != armed else 0):
        at = look / _LOOKS
        value = start + at * (slope + (at - POINTS[0]) * (bend + (at - POINTS[1]) * twist))
        if (value > 0.0) == armed:
            return at
    return 1.0
