"""The variances of many linear functions of the variables, from the selected inverse."""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.kkt.inverse import KktInverse
from kktcov.kkt.scaling import entry_rows

_FEW_SOLVES = 30
_LONGEST_ROW = 100
_PAIRS_AT_ONCE = 1_000_000


def quadratic_forms(inverse: KktInverse, gradients: sparse.csr_array) -> Floats:
    """diag(GΣGᵀ), never negative."""
    n = inverse.variables
    gradients = gradients @ sparse.diags_array(1.0 * (inverse.std > 0))
    gradients.eliminate_zeros()
    short = np.diff(gradients.indptr) <= _LONGEST_ROW
    variances = np.full(len(short), np.nan)
    variances[short] = _from_selected_inverse(inverse, gradients[short])

    missed = short & np.isnan(variances)
    if missed.sum() > _FEW_SOLVES:
        # One more factorisation, with stored zeros where the entries are wanted.
        wanted = gradients[missed].astype(bool)
        extra, given = (wanted.T @ wanted).tocoo(), inverse.matrix.tocoo()
        values = np.concatenate([given.data, np.zeros(extra.nnz)])
        places = np.concatenate([given.coords, extra.coords], axis=1)
        matrix = sparse.csr_array((values, tuple(places)), shape=given.shape)
        wider = KktInverse(matrix, n, inverse.kept, inverse.scale)
        variances[missed] = _from_selected_inverse(wider, gradients[missed])

    for row in np.flatnonzero(np.isnan(variances)):
        gradient = gradients[[row]].toarray()[0]
        variances[row] = gradient @ inverse.solve(gradient)[:n]
    return np.maximum(variances, 0.0)


def _from_selected_inverse(inverse: KktInverse, gradients: sparse.csr_array) -> Floats:
    """The rows' variances, and NaN for those that need an entry outside the factor's pattern."""
    count = gradients.shape[0]
    variances = np.empty(count)
    stride = _PAIRS_AT_ONCE // int(np.diff(gradients.indptr).max(initial=1)) ** 2
    for start in range(0, count, stride):
        part = gradients[start : start + stride]
        rows, first, second = _pairs(part)
        weights = part.data * inverse.scale[part.indices]
        entries = inverse.ldl.inverse_at(part.indices[first], part.indices[second])
        terms = weights[first] * entries * weights[second]
        variances[start : start + stride] = np.bincount(rows, terms, part.shape[0])
    return variances


def _pairs(matrix: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """Every ordered pair of entries that share a row: that row, and the two entries."""
    rows = entry_rows(matrix)
    lengths = np.diff(matrix.indptr)[rows].astype(np.int64)
    first = np.repeat(np.arange(matrix.nnz), lengths)
    offsets = np.arange(len(first)) - (np.cumsum(lengths) - lengths)[first]
    return rows[first], first, matrix.indptr[rows[first]] + offsets
