"""Choosing and eliminating the pivots of one front.

A front's lower triangle is packed by rows. Pivots are single rows or pairs; one that would make a
multiplier large waits for a later front. Beside each entry runs the sum of the magnitudes that made
it, so that an entry which has cancelled to rounding error is known to be zero whatever the units.
"""

from kktcov.arrays import Floats, Ints
from kktcov.compiler import inline

CANCELLED = 1e-12
"""A sum smaller than this fraction of its terms' magnitudes is zero."""

_PIVOT_THRESHOLD = 0.1
_TOLERATED_DELAYS = 24


@inline
def choose_pivot(
    front: Floats,
    members: Ints,
    weights: Floats,
    votes: Floats,
    count: int,
    node: int,
    tolerance: float,
) -> tuple[int, int]:
    """The places of a stable pivot's one or two rows, with -1 for those it does not have."""
    while True:
        delayed = 0
        for first in range(count):
            if members[first] > node:
                continue
            delayed += 1
            largest, other, _ = _scan(front, members, weights, count, node, first, first, tolerance)
            if abs(front[at(first, first)]) >= _PIVOT_THRESHOLD * largest:
                return first, -1
            if other < 0:
                continue
            rest_first, _, _ = _scan(front, members, weights, count, node, first, other, tolerance)
            rest_other, _, _ = _scan(front, members, weights, count, node, other, first, tolerance)
            link = abs(front[at(first, other)])
            a, b = front[at(first, first)] / link, front[at(other, other)] / link
            determinant = abs(a * b - 1)
            growth = max(abs(b) * rest_first + rest_other, rest_first + abs(a) * rest_other)
            # With a link of 1e-150, the determinant would overflow and leave two zero pivots.
            if 0.5 < determinant < 1e100 and _PIVOT_THRESHOLD * growth <= determinant * link:
                return first, other
        if delayed <= _TOLERATED_DELAYS + count - delayed:
            return -1, -1

        # A later row that holds up so many is scaled too large, and the front would grow with the
        # matrix. Weighing it less rescales it, and asks no less of the pivots otherwise.
        for i in range(count):
            votes[i] = 0.0
        worst = -1
        for first in range(count):
            if members[first] <= node:
                _, _, blocker = _scan(front, members, weights, count, node, first, first, tolerance)
                if blocker >= 0:
                    votes[blocker] += 1
                    if worst < 0 or votes[blocker] > votes[worst]:
                        worst = blocker
        if worst < 0:
            return -1, -1
        weights[members[worst]] *= 0.01


@inline
def _scan(
    front: Floats,
    members: Ints,
    weights: Floats,
    count: int,
    node: int,
    row: int,
    skipped: int,
    tolerance: float,
) -> tuple[float, int, int]:
    """Clear a row's rounding error, and find the size of its largest entry off the diagonal.

    Also returns the places of the largest among the possible pivots, and among the later rows.
    """
    strongest, partner, heaviest, blocker = 0.0, -1, 0.0, -1
    for i in range(count):
        entry = at(row, i)
        value = abs(front[entry])
        if value <= tolerance * front[entry + 1] or value < 1e-290:
            front[entry] = 0.0
        elif i in (row, skipped):
            continue
        elif members[i] <= node:
            if value > strongest:
                strongest, partner = value, i
        elif value * weights[members[i]] > heaviest:
            heaviest, blocker = value * weights[members[i]], i
    return max(strongest, heaviest), partner, blocker


@inline
def eliminate(
    front: Floats,
    count: int,
    width: int,
    work: Floats,
    diagonal: Floats,
    subdiagonal: Floats,
    done: int,
) -> None:
    """Eliminate the last `width` rows; row i's multipliers are left at work[2i] and work[2i+1]."""
    last, rest = at(count - 1, 0), count - width
    if width == 1:
        pivot = front[last + 2 * rest]
        diagonal[done], subdiagonal[done] = (0.0 if pivot == 0 else 1 / pivot), 0.0
        for i in range(rest):
            multiplier = work[2 * i] = front[last + 2 * i] * diagonal[done]
            if multiplier != 0:
                row = at(i, 0)
                for j in range(0, 2 * i + 2, 2):
                    term = multiplier * front[last + j]
                    front[row + j] -= term
                    front[row + j + 1] += abs(term)
        return

    second = at(rest, 0)
    link = front[last + 2 * rest]
    a, b = front[last + 2 * rest + 2] / link, front[second + 2 * rest] / link
    factor = 1 / (link * (a * b - 1))
    diagonal[done], diagonal[done + 1] = b * factor, a * factor
    subdiagonal[done], subdiagonal[done + 1] = -factor, 0.0
    work[2 * rest] = 0.0
    for i in range(rest):
        x, y = front[last + 2 * i] * factor, front[second + 2 * i] * factor
        left_size, right_size = abs(b * x) + abs(y), abs(x) + abs(a * y)
        left = work[2 * i] = significant(b * x - y, left_size)
        right = work[2 * i + 1] = significant(a * y - x, right_size)
        row = at(i, 0)
        for j in range(0, 2 * i + 2, 2):
            x, y = front[last + j], front[second + j]
            front[row + j] -= left * x + right * y
            front[row + j + 1] += left_size * abs(x) + right_size * abs(y)


@inline
def swap(front: Floats, members: Ints, place: Ints, count: int, first: int, other: int) -> None:
    for i in range(count):
        if i != other:
            a = at(first, i)
            b = at(other, other if i == first else i)
            front[a], front[b] = front[b], front[a]
            front[a + 1], front[b + 1] = front[b + 1], front[a + 1]
    members[first], members[other] = members[other], members[first]
    place[members[first]], place[members[other]] = first, other


@inline
def significant(total: float, magnitude: float) -> float:
    """A sum, or zero if it is only the rounding error of terms of this magnitude."""
    return 0.0 if abs(total) <= CANCELLED * magnitude else total


@inline
def at(i: int, j: int) -> int:
    """Where entry (i, j) of a front is; its magnitude follows it."""
    return i * (i + 1) + 2 * j if i >= j else j * (j + 1) + 2 * i
