"""A sparse LDLᵀ factorisation with its inertia, solves and selected inverse."""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel
from kktcov.kkt.frontal import factorise
from kktcov.kkt.pivots import CANCELLED, significant
from kktcov.kkt.scaling import entry_rows


class Ldl:
    """The factors of a symmetric matrix, and its inverse wherever they have an entry.

    A row that depends on earlier ones is a zero pivot. It is left out: the inverse is that of the
    other rows, with zeros in its place.
    """

    def __init__(
        self, matrix: sparse.csr_array, order: Ints, parent: Ints, tolerance: float = CANCELLED
    ) -> None:
        size = len(order)
        rank = np.empty(size, np.int64)
        rank[order] = np.arange(size)
        permuted = matrix[order]
        columns, rows = entry_rows(permuted), rank[permuted.indices]
        lower = rows >= columns
        starts = np.concatenate([[0], np.cumsum(np.bincount(columns[lower], minlength=size))])
        factors = factorise(starts, rows[lower], permuted.data[lower], parent, tolerance)
        self._order, self._factors = order[factors[0]], factors[1:]
        self._starts, self._rows, self._values, self._diagonal, self._subdiagonal = self._factors
        self._rank = rank
        rank[self._order] = np.arange(size)
        self._read_pivots()

        inverse, diagonal, magnitudes = _takahashi(*self._factors)
        self._selected_inverse = self._starts, self._rows, inverse, diagonal
        self.inverse_diagonal: Floats = diagonal[rank]
        self.magnitudes: Floats = magnitudes[rank]
        """The size of the terms that were summed for each entry of `inverse_diagonal`."""

    def _read_pivots(self) -> None:
        first = np.flatnonzero(self._subdiagonal)
        single = np.ones(len(self._order), bool)
        single[first] = single[first + 1] = False
        singles, link = self._diagonal[single], self._subdiagonal[first]
        determinants = (self._diagonal[first] / link) * (self._diagonal[first + 1] / link) - 1
        definite = determinants > 0
        in_pairs = np.sum(~definite) + 2 * np.sum(self._diagonal[first[definite]] > 0)
        self.positive = int(np.sum(singles > 0) + in_pairs)
        self.zero_pivots: Ints = np.sort(self._order[single & (self._diagonal == 0)])
        self.log_determinant = -float(
            np.log(abs(singles[singles != 0])).sum()
            + (np.log(abs(determinants)) + 2 * np.log(abs(link))).sum()
        )

    @property
    def column_lengths(self) -> Ints:
        """The number of entries below the diagonal in each column of L."""
        return np.diff(self._starts)

    def solve(self, rhs: Floats) -> Floats:
        """The solution for a vector, or for each column of a matrix."""
        work = np.ascontiguousarray(np.atleast_2d(rhs.T)[:, self._order], dtype=float)
        for vector in work:
            _forward(*self._factors, vector)
            _backward(self._starts, self._rows, self._values, vector)
        return work[:, self._rank].T.reshape(rhs.shape)

    def null_vector(self, weights: Floats) -> Floats:
        """The vector that the matrix maps to zero and that has these values at the zero pivots."""
        vector = np.zeros(len(self._order))
        vector[self._rank[self.zero_pivots]] = weights
        _backward(self._starts, self._rows, self._values, vector)
        return vector[self._rank]

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        """Entries of the inverse; NaN outside the factor's pattern, which has the matrix's."""
        return _look_up(*self._selected_inverse, self._rank[rows], self._rank[columns])


@kernel
def _forward(
    starts: Ints, rows: Ints, values: Floats, diagonal: Floats, subdiagonal: Floats, x: Floats
) -> None:
    """Overwrite x with D⁻¹L⁻¹x."""
    carried = 0.0
    for j in range(len(x)):
        value = x[j]
        if value != 0:
            for entry in range(starts[j], starts[j + 1]):
                x[rows[entry]] -= values[entry] * value
        x[j] = diagonal[j] * value + carried
        carried = subdiagonal[j] * value
        if subdiagonal[j] != 0:
            x[j] += subdiagonal[j] * x[j + 1]


@kernel
def _backward(starts: Ints, rows: Ints, values: Floats, x: Floats) -> None:
    """Overwrite x with L⁻ᵀx."""
    for j in range(len(x) - 1, -1, -1):
        total, magnitude = x[j], abs(x[j])
        for entry in range(starts[j], starts[j + 1]):
            term = values[entry] * x[rows[entry]]
            total -= term
            magnitude += abs(term)
        x[j] = significant(total, 0.01 * magnitude)


@kernel
def _takahashi(
    starts: Ints, rows: Ints, values: Floats, diagonal: Floats, subdiagonal: Floats
) -> tuple[Floats, Floats, Floats]:
    """The inverse Z on the pattern of L, from Z = D⁻¹L⁻¹ + (I - Lᵀ)Z, last column first."""
    size = len(diagonal)
    inverse, z_diagonal, magnitudes = np.empty(starts[size]), np.empty(size), np.empty(size)
    place = np.empty(size, np.int64)
    for j in range(size):
        place[j] = -1
    for j in range(size - 1, -1, -1):
        magnitude = abs(diagonal[j])
        for entry in range(starts[j], starts[j + 1]):
            place[rows[entry]] = entry
            inverse[entry] = subdiagonal[j] if rows[entry] == j + 1 else 0.0
        for entry in range(starts[j], starts[j + 1]):
            i, multiplier = rows[entry], values[entry]
            total = multiplier * z_diagonal[i]
            magnitude += abs(multiplier * total)
            for other in range(starts[i], starts[i + 1]):
                shared = place[rows[other]]
                if shared >= 0:
                    inverse[shared] -= multiplier * inverse[other]
                    total += values[shared] * inverse[other]
            inverse[entry] -= total
        total = diagonal[j]
        for entry in range(starts[j], starts[j + 1]):
            place[rows[entry]] = -1
            total -= values[entry] * inverse[entry]
            magnitude += abs(values[entry] * inverse[entry])
        z_diagonal[j], magnitudes[j] = total, magnitude
    return inverse, z_diagonal, magnitudes


@kernel
def _look_up(
    starts: Ints, rows: Ints, inverse: Floats, z_diagonal: Floats, first: Ints, second: Ints
) -> Floats:
    """The entries are listed by column first, so that each column is read once."""
    size, found = len(z_diagonal), np.empty(len(first))
    latest, earlier = np.empty(size, np.int64), np.empty(len(first), np.int64)
    spread = np.empty(size)
    for column in range(size):
        latest[column], spread[column] = -1, np.nan
    for k in range(len(first)):
        column = min(first[k], second[k])
        earlier[k], latest[column] = latest[column], k
    for column in range(size):
        k = latest[column]
        if k < 0:
            continue
        spread[column] = z_diagonal[column]
        for entry in range(starts[column], starts[column + 1]):
            spread[rows[entry]] = inverse[entry]
        while k >= 0:
            found[k], k = spread[max(first[k], second[k])], earlier[k]
        for entry in range(starts[column], starts[column + 1]):
            spread[rows[entry]] = np.nan
    return found
