"""Scales for the rows and columns of a symmetric matrix that do not depend on its units."""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel

_MAX_NORM_SWEEPS = 6
_SUM_NORM_SWEEPS = 8
_LARGEST_EXPONENT = 500


def equilibrate(matrix: sparse.csr_array) -> Floats:
    """Scales s for which every row of diag(s) |K| diag(s) sums to about one.

    Such scales are far from unique for a KKT matrix, and the usual iteration ends at one that
    depends on the units. This one starts from scales that change with the units as they should.
    """
    magnitudes = abs(matrix)
    magnitudes.eliminate_zeros()
    starts, columns = magnitudes.indptr.astype(np.int64), magnitudes.indices.astype(np.int64)
    logs = np.log2(magnitudes.data)
    exponents = _unit_free_exponents(starts, columns, logs)
    rows = entry_rows(magnitudes)
    magnitudes.data = np.exp2(logs + exponents[rows] + exponents[columns])
    scale = np.ones(len(exponents))
    for _ in range(_SUM_NORM_SWEEPS):
        sums = scale * (magnitudes @ scale)
        scale /= np.sqrt(np.where(sums > 0, sums, 1.0))
    return power_of_two(exponents + np.log2(scale))


def level_scales(matrix: sparse.csr_array, variables: int) -> Floats:
    """Scales that take the units as comparable: one for every variable without curvature.

    `equilibrate` passes a scale from neighbour to neighbour. Along a stretch with nothing on the
    diagonal, such as a gap in the data, it can drift by the same factor at each step.
    """
    curvature = abs(matrix.diagonal()[:variables])
    curved = curvature > 0
    exponents = np.zeros(variables)
    exponents[curved] = -np.log2(curvature[curved]) / 2
    exponents[~curved] = np.median(exponents[curved]) if curved.any() else 0.0
    scale = power_of_two(exponents)
    terms = abs(matrix[variables:, :variables]) @ scale
    return np.append(scale, power_of_two(-np.log2(np.where(terms > 0, terms, 1.0))))


def lone_moves(hessian: sparse.csr_array, jacobian: sparse.csr_array, prices: Floats) -> Floats:
    """How far each variable, then each constraint's value, can move before the cost notices.

    `prices` are the cost's curvatures in the constraints' values. Infinite where nothing resists.
    """
    curvature = np.concatenate([abs(hessian.diagonal()) + prices @ jacobian.power(2), prices])
    with np.errstate(divide="ignore"):
        return curvature**-0.5


def capped_by_size(scale: Floats, x: Floats, std: Floats) -> Floats:
    """Cap each scale at its variable's size or std: past the last sample nothing else resists."""
    size = np.maximum(abs(x), std)
    return np.where(size > 0, np.minimum(scale, size), scale)


def power_of_two(exponents: Floats) -> Floats:
    """Scaling by these adds no rounding error, so what cancels exactly still does."""
    return np.exp2(np.clip(np.rint(exponents), -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def entry_rows(matrix: sparse.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


@kernel
def _unit_free_exponents(starts: Ints, columns: Ints, logs: Floats) -> Floats:
    """Make the diagonal one, spread outwards from it breadth first, then bound every entry."""
    size = len(starts) - 1
    exponents = np.empty(size)
    level = np.empty(size, np.int64)
    queue = np.empty(size, np.int64)
    queued = 0
    for row in range(size):
        level[row], exponents[row] = -1, 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                level[row], exponents[row] = 0, -logs[entry] / 2
                queue[queued] = row
                queued += 1
    seed = 0
    for head in range(size):
        if head == queued:  # a part of the matrix with nothing on its diagonal
            while level[seed] >= 0:
                seed += 1
            level[seed], queue[queued] = 0, seed
            queued += 1
        row, largest = queue[head], -np.inf
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            if level[column] < 0:
                level[column], queue[queued] = level[row] + 1, column
                queued += 1
            elif level[column] < level[row]:
                largest = max(largest, logs[entry] + exponents[column])
        if level[row] > 0:
            exponents[row] = -largest

    excess = np.empty(size)
    for _ in range(_MAX_NORM_SWEEPS):
        for row in range(size):
            largest = -np.inf if starts[row] < starts[row + 1] else -exponents[row]
            for entry in range(starts[row], starts[row + 1]):
                largest = max(largest, logs[entry] + exponents[columns[entry]])
            excess[row] = largest + exponents[row]
        for row in range(size):
            exponents[row] -= excess[row] / 2
    return exponents
