"""The multifrontal LDLᵀ kernel for symmetric indefinite matrices (Duff and Reid's method).

It walks the elimination tree, gathering at each node a small dense matrix: a front. Rows whose
entries have all arrived may be pivots, and what remains is handed to the parent.
"""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import inline, kernel
from kktcov.kkt.pivots import at, choose_pivot, eliminate, swap

_LARGE_FRONT = 32


@kernel
def factorise(
    starts: Ints, rows: Ints, values: Floats, parent: Ints, tolerance: float
) -> tuple[Ints, Ints, Ints, Floats, Floats, Floats]:
    """Factorise a lower triangle, stored by columns in a postorder of its elimination tree.

    Returns the pivots in their order; L by columns (starts, rows as places in that order, values);
    and the diagonal and subdiagonal of D⁻¹. A zero pivot has zeros there and in L. An entry that
    cancels to within `tolerance` of its terms is zero.
    """
    size = len(parent)
    pivots, l_starts = np.empty(size, np.int64), np.empty(size + 1, np.int64)
    l_rows, l_values = np.empty(2 * len(rows), np.int64), np.empty(2 * len(rows))
    diagonal, subdiagonal = np.empty(size), np.empty(size)
    members, place = np.empty(size, np.int64), np.empty(size, np.int64)
    children, stacked_sizes = np.empty(size, np.int64), np.empty(size, np.int64)
    stacked_parents, targets = np.empty(size, np.int64), np.empty(size, np.int64)
    front, work, weights = np.empty(0), np.empty(2 * size), np.empty(size)
    stack, stack_members = np.empty(0), np.empty(0, np.int64)
    for node in range(size):
        place[node], children[node], weights[node] = -1, 0, 1.0
    for node in range(size):
        if parent[node] >= 0:
            children[parent[node]] += 1

    done = l_starts[0] = depth = stack_top = members_top = count = size - size  # typed, not literal
    kept = False
    for node in range(size):
        # Gather the front: what the children left, and this column of the matrix.
        old_count = count
        waiting = 0 if kept else children[node]
        first = members_top
        for child in range(waiting):
            first -= stacked_sizes[depth - 1 - child]
        for entry in range(first, members_top):
            count = _enrol(stack_members[entry], members, place, count)
        count = _enrol(node, members, place, count)
        for entry in range(starts[node], starts[node + 1]):
            count = _enrol(rows[entry], members, place, count)
        if len(front) < at(count, 0):
            front = _grown(front, at(count, 0))
        for entry in range(at(old_count, 0), at(count, 0)):
            front[entry] = 0.0
        for _ in range(waiting):
            depth -= 1
            members_top -= stacked_sizes[depth]
            stack_top -= at(stacked_sizes[depth], 0)
            for i in range(stacked_sizes[depth]):
                targets[i] = place[stack_members[members_top + i]]
            _add(stack, stack_top, targets, stacked_sizes[depth], front, 0)
        for entry in range(starts[node], starts[node + 1]):
            target = at(place[node], place[rows[entry]])
            front[target] += values[entry]
            front[target + 1] += abs(values[entry])

        # An only child hands its front straight to its parent, which comes next. If the parent
        # adds no row to a large front, waiting for it is free and widens the choice of pivots.
        kept = parent[node] >= 0 and children[parent[node]] == 1
        if kept and count > _LARGE_FRONT and _covers(place, rows, starts, node + 1):
            continue

        while count > 0:
            pivot, other = choose_pivot(front, members, weights, work, count, node, tolerance)
            if pivot < 0:
                break
            width = 1 if other < 0 else 2
            swap(front, members, place, count, pivot, count - 1)
            if width == 2:
                second = pivot if other == count - 1 else other
                swap(front, members, place, count, second, count - 2)
            if len(l_rows) < l_starts[done] + 2 * count:
                l_rows = _grown(l_rows, l_starts[done] + 2 * count)
                l_values = _grown(l_values, l_starts[done] + 2 * count)
            eliminate(front, count, width, work, diagonal, subdiagonal, done)
            for column in range(width):
                count -= 1
                pivots[done], place[members[count]] = members[count], -1
                for i in range(count):
                    l_rows[l_starts[done] + i] = members[i]
                    l_values[l_starts[done] + i] = work[2 * i + column]
                l_starts[done + 1] = l_starts[done] + count
                done += 1

        if kept or parent[node] < 0:
            continue

        # Stack the front. It joins its sibling's where that saves room, as it does for each
        # residual of a regression.
        held, joined = size - size, size - size
        if depth > 0 and stacked_parents[depth - 1] == parent[node]:
            held = stacked_sizes[depth - 1]
            joined = _line_up(
                stack_members[members_top - held : members_top], place, count, targets
            )
        if held > 0 and at(joined, 0) <= at(held, 0) + at(count, 0):
            depth, members_top, stack_top = depth - 1, members_top - held, stack_top - at(held, 0)
            children[parent[node]] -= 1
        else:
            held, joined = size - size, _line_up(stack_members[:0], place, count, targets)
        if len(stack) < stack_top + at(joined, 0):
            stack = _grown(stack, stack_top + at(joined, 0))
        if len(stack_members) < members_top + joined:
            stack_members = _grown(stack_members, members_top + joined)
        for entry in range(at(held, 0), at(joined, 0)):
            stack[stack_top + entry] = 0.0
        _add(front, 0, targets, count, stack, stack_top)
        for i in range(count):
            stack_members[members_top + targets[i]], place[members[i]] = members[i], -1
        stacked_sizes[depth], stacked_parents[depth] = joined, parent[node]
        depth, members_top, stack_top = depth + 1, members_top + joined, stack_top + at(joined, 0)
        count = 0

    if done < size:  # only an overflow leaves a root without a pivot
        raise FloatingPointError
    for k in range(size):
        place[pivots[k]] = k
    for entry in range(l_starts[size]):
        l_rows[entry] = place[l_rows[entry]]
    return pivots, l_starts, l_rows, l_values, diagonal, subdiagonal


@inline
def _add(source: Floats, start: int, targets: Ints, count: int, sums: Floats, offset: int) -> None:
    """Add the front at source[start:] to that at sums[offset:], row i going to row targets[i]."""
    for i in range(count):
        row = start + at(i, 0)
        for j in range(i + 1):
            target = offset + at(targets[i], targets[j])
            sums[target] += source[row + 2 * j]
            sums[target + 1] += source[row + 2 * j + 1]


@inline
def _line_up(others: Ints, place: Ints, count: int, targets: Ints) -> int:
    """Place a front's rows among the others, or after them; returns how many there are in all."""
    for i in range(count):
        targets[i] = -1
    total = len(others)
    for i in range(total):
        if place[others[i]] >= 0:
            targets[place[others[i]]] = i
    for i in range(count):
        if targets[i] < 0:
            targets[i] = total
            total += 1
    return total


@inline
def _covers(place: Ints, rows: Ints, starts: Ints, column: int) -> bool:
    """Whether the front has every row of a column."""
    missing = 0
    for entry in range(starts[column], starts[column + 1]):
        missing += place[rows[entry]] < 0
    return missing == 0


@inline
def _enrol(row: int, members: Ints, place: Ints, count: int) -> int:
    if place[row] >= 0:
        return count
    members[count], place[row] = row, count
    return count + 1


@kernel
def _grown(array: np.ndarray, needed: int) -> np.ndarray:
    larger = np.empty(needed + needed // 2, array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger
