"""A sparse LU factorisation in 3×3 blocks, one for each nonzero of the model's Jacobian.

The pattern never changes, so the pivots are ordered once, and the work is a fixed list of block
operations. The matrix is a constant less a step times the Jacobian, which needs no row exchanges.
A block is stored as three columns, each padded to four numbers to fill a vector register.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import inline, subroutine
from kktcov.compiler.lanes import LANES, combine, load, store

BLOCK = 3 * LANES  # Entry (i, j) of a block is at LANES * j + i.


class Elimination(NamedTuple):
    """The lists of block operations. The diagonal's blocks are numbered first.

    A row (a, b, c) of `factorisation` inverts block a if a = b = c, multiplies it by block c if
    a = b, and otherwise takes the product of b and c from it. A row (i, k, a) of `substitution`
    multiplies row i by block a if i = k, and otherwise takes block a times row k from it.
    """

    factorisation: Ints
    substitution: Ints
    n_blocks: int


def plan(size: int, nonzeros: Iterable[tuple[int, int]]) -> tuple[Elimination, dict]:
    """Order the pivots by Markowitz's rule. Also returns the block of each (row, column)."""
    blocks = {(i, i): i for i in range(size)}
    rows: list[set[int]] = [set() for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]

    def block(i: int, j: int) -> int:
        if (i, j) not in blocks:
            blocks[i, j] = len(blocks)
            rows[i].add(j)
            columns[j].add(i)
        return blocks[i, j]

    def fill(k: int) -> int:
        return len(rows[k]) * len(columns[k])

    for i, j in nonzeros:
        block(i, j)
    factorisation, forward, backward = [], [], []
    waiting, done = sorted((fill(k), k) for k in range(size)), set()
    while waiting:
        count, k = heapq.heappop(waiting)
        if k in done or count != fill(k):
            continue
        done.add(k)
        below, right = sorted(columns[k]), sorted(rows[k])
        factorisation.append((k, k, k))
        for i in below:
            factorisation.append((blocks[i, k], blocks[i, k], k))
            factorisation += [(block(i, j), blocks[i, k], blocks[k, j]) for j in right]
            forward.append((i, k, blocks[i, k]))
            rows[i].remove(k)
        backward += [(k, k, k), *((k, j, blocks[k, j]) for j in right)]
        for j in right:
            columns[j].remove(k)
        for other in {*below, *right}:
            heapq.heappush(waiting, (fill(other), other))
    lists = (factorisation, forward + backward[::-1])
    programs = (np.array(steps, dtype=np.uint64).reshape(-1, 3) for steps in lists)
    return Elimination(*programs, len(blocks)), blocks  # type: ignore[call-arg, arg-type]


@subroutine
def factorise(program: Ints, blocks: Floats) -> None:
    """Replace the blocks by their factors. A singular matrix gives inf or NaN."""
    for step in range(len(program)):
        target, left, right = program[step, 0], program[step, 1], program[step, 2]
        a, b, c, d, e, f, g, h, i = _entries(blocks, right)
        if target == right:
            first, second, third = e * i - f * h, f * g - d * i, d * h - e * g
            scale, out = 1.0 / (a * first + b * second + c * third), blocks[target]
            out[0], out[1], out[2] = first * scale, second * scale, third * scale
            out[4], out[8] = (c * h - b * i) * scale, (b * f - c * e) * scale
            out[5], out[9] = (a * i - c * g) * scale, (c * d - a * f) * scale
            out[6], out[10] = (b * g - a * h) * scale, (a * e - b * d) * scale
            continue
        columns, at = _three(blocks, BLOCK * np.int64(left), LANES), BLOCK * np.int64(target)
        _apply((a, d, g), columns, blocks, at, target == left)
        _apply((b, e, h), columns, blocks, at + LANES, target == left)
        _apply((c, f, i), columns, blocks, at + 2 * LANES, target == left)


@subroutine
def determinant(blocks: Floats, index: int) -> float:
    a, b, c, d, e, f, g, h, i = _entries(blocks, index)
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


@subroutine
def solve(program: Ints, blocks: Floats, vector: Floats) -> None:
    """Replace `vector` by the solution for it. Its shape is (size, LANES): three and a spare."""
    for step in range(len(program)):
        target, source = program[step, 0], program[step, 1]
        columns = _three(blocks, BLOCK * np.int64(program[step, 2]), LANES)
        weights = (vector[source, 0], vector[source, 1], vector[source, 2])
        _apply(weights, columns, vector, LANES * np.int64(target), target == source)


@subroutine
def solve_transposed(program: Ints, blocks: Floats, vector: Floats) -> None:
    """Replace `vector`, of shape (size, 3), by the transposed matrix's solution for it."""
    for step in range(len(program) - 1, -1, -1):
        source, target = program[step, 0], program[step, 1]
        a, b, c, d, e, f, g, h, i = _entries(blocks, program[step, 2])
        x, y, z = vector[source, 0], vector[source, 1], vector[source, 2]
        u, v, w = a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z
        if target != source:
            u, v, w = vector[target, 0] - u, vector[target, 1] - v, vector[target, 2] - w
        vector[target, 0], vector[target, 1], vector[target, 2] = u, v, w


@subroutine
def solve_columns(program: Ints, blocks: Floats, columns: Floats, width: int) -> None:
    """Solve for the first `width` columns of an array (size, 3, a multiple of LANES), in place."""
    stride = columns.shape[2]
    for step in range(len(program)):
        target, source = np.int64(program[step, 0]), np.int64(program[step, 1])
        a, b, c, d, e, f, g, h, i = _entries(blocks, program[step, 2])
        for k in range(0, width, LANES):
            rows, at = _three(columns, 3 * stride * source + k, stride), 3 * stride * target + k
            _apply((a, b, c), rows, columns, at, target == source)
            _apply((d, e, f), rows, columns, at + stride, target == source)
            _apply((g, h, i), rows, columns, at + 2 * stride, target == source)


@inline
def _apply(weights: tuple, vectors: tuple, out: Floats, at: np.int64, replace: bool) -> None:
    """Subtract a combination of three vectors from the one at `at`, or `replace` that by it."""
    if replace:
        store(out, at, combine(weights, vectors))
    else:
        (a, b, c), (x, y, z) = weights, vectors
        store(out, at, combine((1.0, -a, -b, -c), (load(out, at), x, y, z)))


@inline
def _three(array: Floats, at: np.int64, stride: int) -> tuple:
    return load(array, at), load(array, at + stride), load(array, at + 2 * stride)


@inline
def _entries(blocks: Floats, index: int) -> tuple[float, ...]:
    """Return a block's nine numbers, row by row."""
    block = blocks[index]
    return block[0], block[4], block[8], block[1], block[5], block[9], block[2], block[6], block[10]
