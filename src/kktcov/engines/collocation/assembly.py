"""The blocks' local derivatives, summed into sparse matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.element import Block


class _Pattern:
    """Sums entries that may repeat into a CSR matrix, having sorted them once."""

    def __init__(self, entries: Ints, shape: tuple[int, int]) -> None:
        keys, self._slots = np.unique(entries[0] * shape[1] + entries[1], return_inverse=True)
        self._columns = keys % shape[1]
        self._pointers = np.searchsorted(keys, shape[1] * np.arange(shape[0] + 1))
        self._shape = shape

    def __call__(self, values: Floats) -> sparse.csr_array:
        summed = np.bincount(self._slots, values, len(self._columns)).astype(float, copy=False)
        structure = (self._columns.copy(), self._pointers.copy())
        return sparse.csr_array((summed, *structure), shape=self._shape)


class Assembly:
    def __init__(self, blocks: Sequence[Block], size: int, fisher: bool) -> None:
        self._size, self._fisher = size, fisher
        self._offsets = np.cumsum([0] + [block.n_constraints for block in blocks])
        jacobian, hessian = [], []
        for block, offset in zip(blocks, self._offsets, strict=False):
            local = block.element.derivatives(fisher)
            first_rows = offset + len(block.element.constraints) * np.arange(len(block.index))
            rows = first_rows[:, None] + local.jacobian[:, 0]
            jacobian.append([rows.ravel(), block.index[:, local.jacobian[:, 1]].ravel()])
            hessian.append([block.index[:, side].ravel() for side in local.hessian.T])
        self._jacobian = _Pattern(np.hstack(jacobian), (int(self._offsets[-1]), size))
        lower = np.hstack(hessian)
        self._mirrored = np.flatnonzero(lower[0] != lower[1])
        self._hessian = _Pattern(np.hstack([lower, lower[::-1, self._mirrored]]), (size, size))
        self._variables = np.concatenate([block.index.ravel() for block in blocks])

    def __call__(
        self, blocks: Sequence[Block], z: Floats, multipliers: Floats
    ) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
        local = [
            block.derivatives(z, multipliers[start:end], self._fisher)
            for block, start, end in zip(blocks, self._offsets, self._offsets[1:], strict=False)
        ]
        gradient, jacobian, hessian = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*local, strict=True)
        )
        return (
            np.bincount(self._variables, gradient, self._size).astype(float, copy=False),
            self._jacobian(jacobian),
            self._hessian(np.concatenate([hessian, hessian[self._mirrored]])),
        )
