"""An elimination order that keeps the factor sparse, with the dense rows last."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from kktcov.arrays import Bools, Ints
from kktcov.compiler import kernel


def dense_rows(matrix: sparse.csr_array) -> Bools:
    """The rows that touch much of the matrix, as a parameter's does in a discretised model."""
    degrees = np.diff(matrix.indptr)
    typical = float(np.median(degrees))
    return degrees > max(30.0, np.clip(3 * np.sqrt(len(degrees)), 2 * typical, 20 * typical))


def elimination_order(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """The order of the rows, and each one's parent in the elimination tree (-1 at a root).

    Only the symmetric pattern counts, stored zeros included. Every subtree is contiguous.
    """
    dense = dense_rows(matrix)
    rest, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    # The densest go last. Those of like degree keep their order, which often follows a band.
    last = last[np.argsort(np.frexp(np.diff(matrix.indptr)[last])[1], kind="stable")]
    order = np.concatenate([rest[_minimum_degree(matrix, dense)], last])
    return _postorder(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), order)


def _minimum_degree(matrix: sparse.csr_array, dense: Bools) -> Ints:
    """An order for the rows that are not dense, numbered among themselves."""
    # SciPy offers SuperLU's ordering only with a factorisation, so ask for one that drops all.
    size = int(np.sum(~dense))
    if size < 3:
        return np.arange(size)
    kept = ~(np.repeat(dense, np.diff(matrix.indptr)) | dense[matrix.indices])
    indices = np.cumsum(~dense, dtype=np.int32)[matrix.indices[kept]] - 1
    starts = np.cumsum(np.append(0, kept), dtype=np.int32)[matrix.indptr[np.append(~dense, True)]]
    pattern = sparse.csc_array((np.full(len(indices), 1e-9), indices, starts), shape=(size, size))
    factor = spilu(
        pattern + sparse.eye_array(size, format="csc"),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


@kernel
def _postorder(starts: Ints, columns: Ints, order: Ints) -> tuple[Ints, Ints]:
    size = len(order)
    rank = np.empty(size, np.int64)
    parent = np.empty(size, np.int64)
    ancestor = np.empty(size, np.int64)
    weight = np.empty(size, np.int64)
    for k in range(size):
        rank[order[k]] = k
        parent[k] = ancestor[k] = -1
        weight[k] = 1
    for k in range(size):
        for entry in range(starts[order[k]], starts[order[k] + 1]):
            node = rank[columns[entry]]
            while 0 <= node < k:
                above = ancestor[node]
                ancestor[node] = k
                if above < 0:
                    parent[node] = k
                    weight[k] += weight[node]
                node = above

    # From the roots down, each subtree takes the last free places below its parent.
    place, free, free_for_roots = rank, ancestor, size - 1
    new_order = np.empty(size, np.int64)
    new_parent = np.empty(size, np.int64)
    for k in range(size - 1, -1, -1):
        if parent[k] < 0:
            place[k] = free_for_roots
            free_for_roots -= weight[k]
            new_parent[place[k]] = -1
        else:
            place[k] = free[parent[k]]
            free[parent[k]] -= weight[k]
            new_parent[place[k]] = place[parent[k]]
        free[k] = place[k] - 1
        new_order[place[k]] = order[k]
    return new_order, new_parent
