"""A sparse LU factorisation in 3×3 blocks, one for each nonzero of the model's Jacobian.

The pattern never changes, so the pivots are ordered once, and the work is a fixed list of block
operations. The matrix is a constant less a step times the Jacobian, which needs no row exchanges.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import subroutine


class Elimination(NamedTuple):
    """Blocks are numbered with the diagonal's first.

    A row (a, b, c) of `factorisation` inverts block a if a = b = c, multiplies it by block c if
    a = b, and otherwise takes the product of b and c from it. A row (i, k, a) of `substitution`
    multiplies row i by block a if i = k, and otherwise takes block a times row k from it.
    """

    factorisation: Ints
    substitution: Ints
    n_blocks: int


def plan(size: int, nonzeros: Iterable[tuple[int, int]]) -> tuple[Elimination, dict]:
    """By Markowitz's rule on the diagonal. Also returns the block of each (row, column)."""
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
    programs = (np.array(one, dtype=np.uint64).reshape(-1, 3) for one in lists)
    return Elimination(*programs, len(blocks)), blocks  # type: ignore[call-arg, arg-type]


@subroutine
def factorise(program: Ints, blocks: Floats) -> None:
    """A singular matrix gives inf or NaN."""
    for step in range(len(program)):
        target, left, right = program[step, 0], program[step, 1], program[step, 2]
        a, b, c, d, e, f, g, h, i = _load(blocks, right)
        out = blocks[target]
        if target == right:
            first, second, third = e * i - f * h, f * g - d * i, d * h - e * g
            scale = 1.0 / (a * first + b * second + c * third)
            out[0], out[3], out[6] = first * scale, second * scale, third * scale
            out[1], out[2] = (c * h - b * i) * scale, (b * f - c * e) * scale
            out[4], out[5] = (a * i - c * g) * scale, (c * d - a * f) * scale
            out[7], out[8] = (b * g - a * h) * scale, (a * e - b * d) * scale
            continue
        for row in range(0, 9, 3):
            x, y, z = blocks[left, row], blocks[left, row + 1], blocks[left, row + 2]
            u, v, w = x * a + y * d + z * g, x * b + y * e + z * h, x * c + y * f + z * i
            if target != left:
                u, v, w = out[row] - u, out[row + 1] - v, out[row + 2] - w
            out[row], out[row + 1], out[row + 2] = u, v, w


@subroutine
def solve(program: Ints, blocks: Floats, vector: Floats, transposed: bool) -> None:
    """`vector` is (size, 3), and is replaced."""
    for count in range(len(program)):
        step = len(program) - 1 - count if transposed else count
        target, source = program[step, 0], program[step, 1]
        a, b, c, d, e, f, g, h, i = _load(blocks, program[step, 2])
        if transposed:
            target, source, b, c, d, f, g, h = source, target, d, g, b, h, c, f
        x, y, z = vector[source, 0], vector[source, 1], vector[source, 2]
        u, v, w = a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z
        if target != source:
            u, v, w = vector[target, 0] - u, vector[target, 1] - v, vector[target, 2] - w
        vector[target, 0], vector[target, 1], vector[target, 2] = u, v, w


@subroutine
def solve_columns(program: Ints, blocks: Floats, columns: Floats, width: int) -> None:
    """The same for the first `width` columns of an array (size, 3, any)."""
    for step in range(len(program)):
        target, source = columns[program[step, 0]], columns[program[step, 1]]
        a, b, c, d, e, f, g, h, i = _load(blocks, program[step, 2])
        if program[step, 0] == program[step, 1]:
            for k in range(width):
                x, y, z = target[0, k], target[1, k], target[2, k]
                target[0, k] = a * x + b * y + c * z
                target[1, k] = d * x + e * y + f * z
                target[2, k] = g * x + h * y + i * z
        else:
            for k in range(width):
                x, y, z = source[0, k], source[1, k], source[2, k]
                target[0, k] -= a * x + b * y + c * z
                target[1, k] -= d * x + e * y + f * z
                target[2, k] -= g * x + h * y + i * z


@subroutine
def _load(blocks: Floats, index: int) -> tuple[float, ...]:
    one = blocks[index]
    return one[0], one[1], one[2], one[3], one[4], one[5], one[6], one[7], one[8]
