"""The estimates' covariance by blocks: one for each experiment, in its row of `Estimates.columns`.

Given the shared estimates, the experiments' own are independent. So the blocks hold the whole
matrix, in space that is linear in the number of experiments.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow.matrix import Arrow, Cholesky, empty_cholesky, factorise, write_diagonal
from kktcov.compiler import bare_kernel, kernel

# An eigenvalue of a correlation matrix under this is mostly the factorisation's rounding error.
_THINNEST = 1e-9
_FLAT = 1e-12  # Under this, it is nothing else.


@dataclass(frozen=True)
class CovarianceBlocks:
    """`columns` and `own` are as in `Estimates`. A column that is ABSENT has zeros."""

    columns: Ints
    own: Bools
    blocks: Floats

    @classmethod
    def of(cls, covariance: Floats, columns: Ints, own: Bools) -> "CovarianceBlocks":
        """Cut the blocks out of a dense matrix."""
        blocks = np.pad(covariance, (0, 1))[columns[:, :, None], columns[:, None, :]]
        return cls(columns, own, blocks)

    @property
    def variances(self) -> Floats:
        experiment, column = self._places
        return self.blocks[experiment, column, column]

    def among(self, chosen: ArrayLike) -> Floats:
        """The dense covariance of some estimates."""
        covariance = self.between(chosen, chosen)
        return (covariance + covariance.T) / 2

    def between(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        (e, i), (f, j) = (self._places[:, np.asarray(at, np.int64)] for at in (rows, columns))
        covariance = self.blocks[np.maximum.outer(e, f), i[:, None], j]
        apart = (e[:, None] != f) & self.own[i, None] & self.own[j]
        if apart.any():
            corner = np.nan_to_num(self.blocks[0][np.ix_(~self.own, ~self.own)])
            unit = _reciprocal(np.sqrt(corner.diagonal()))
            left, right = (
                np.nan_to_num(self.blocks[at][:, ~self.own]) * unit for at in ((e, i), (f, j))
            )
            inherited = left @ _precision(corner * unit * unit[:, None]) @ right.T
            np.copyto(covariance, inherited, where=apart)
        covariance[np.isnan(self.blocks[e, i, i])] = np.nan
        covariance[:, np.isnan(self.blocks[f, j, j])] = np.nan
        return covariance

    def moves(self, chosen: Bools) -> Floats:
        """How each experiment's columns follow independent moves of the `chosen` ones.

        The first moves are of its own alone, and all experiments make the others together.
        """
        blocks = np.nan_to_num(self.blocks)
        own, shared = np.flatnonzero(chosen & self.own), np.flatnonzero(chosen & ~self.own)
        together = blocks[:, :, shared] @ inverse_root(blocks[0][np.ix_(shared, shared)])
        rest = blocks - together @ together.mT
        root = inverse_root(rest[:, own[:, None], own], blocks[:, own[:, None], own])
        return np.concatenate([rest[:, :, own] @ root * self.own[:, None], together], axis=2)

    def only(self, kept: Bools) -> "CovarianceBlocks":
        """Keep these estimates, which must make up whole columns, and number them anew."""
        chosen = np.append(kept, True)[self.columns].all(axis=0)
        columns = np.append(np.cumsum(kept) - 1, -1)[self.columns[:, chosen]]
        return CovarianceBlocks(columns, self.own[chosen], self.blocks[:, chosen][:, :, chosen])

    def without(self, lacking: Bools) -> "CovarianceBlocks":
        """Put NaN in the row and the column of each of these estimates."""
        marked = np.append(lacking, False)[self.columns]
        blocks = np.where(marked[:, :, None] | marked[:, None, :], np.nan, self.blocks)
        return replace(self, blocks=blocks)

    @functools.cached_property
    def _places(self) -> Ints:
        """The rows hold each estimate's experiment (the first, if it is shared) and its column."""
        places = np.empty((2, self.columns.max(initial=-1) + 2), dtype=np.int64)
        places[:, self.columns] = np.indices(self.columns.shape)
        places[0, self.columns[0, ~self.own]] = 0
        return places[:, :-1]


def dense(arrow: Arrow) -> Floats:
    matrix = np.diag(np.append(arrow.diagonal, 0.0))  # The last row takes the absent columns.
    np.add.at(matrix, (arrow.columns[:, :, None], arrow.columns[:, None, :]), arrow.blocks)
    return matrix[:-1, :-1]


def log_determinant(arrow: Arrow, held: Bools) -> float:
    """Return log det over the estimates that are not held, or NaN unless it is definite there."""
    cholesky = empty_cholesky(arrow)
    if not factorise(arrow, np.zeros(len(held)), held, cholesky):
        return np.nan
    diagonals, n_own = cholesky.factors.diagonal(axis1=1, axis2=2), cholesky.n_own
    return 2 * float(np.log(diagonals[:-1, :n_own]).sum() + np.log(diagonals[-1, n_own:]).sum())


@bare_kernel
def _write_roots(cholesky: Cholesky, roots: Floats) -> None:
    """Each block of the inverse is its root times that root's transpose.

    A root's own columns are independent moves of its experiment alone, and its other columns are
    moves that all experiments make together. An estimate that is held has zeros.
    """
    order, n_own, index, factors = cholesky
    count, width = index.shape
    roots.fill(0.0)
    for e in range(count):
        for move in range(width):
            for i in range(move if index[e, move] >= 0 else -1, -1, -1):
                factor, total = factors[e if i < n_own else count], 1.0 if i == move else 0.0
                for k in range(i + 1, move + 1):
                    total -= factor[k, i] * roots[e, order[k], order[move]]
                roots[e, order[i], order[move]] = total / factor[i, i]


def probed_blocks(
    solve: Callable[[Floats], Floats], columns: Ints, own: Bools, std: Floats
) -> Floats:
    """The blocks of the covariance that `solve` multiplies by, from one product for each column.

    A force on an own column acts in all experiments at once. What each feels of the others comes
    through the shared estimates, and is taken away.
    """
    std = np.append(std, 0.0)
    unit = _reciprocal(std)
    forces = np.zeros((len(std), len(own)))
    forces[columns, np.arange(len(own))] = unit[columns]
    moves = np.vstack([solve(forces[:-1])[: len(std) - 1], np.zeros(len(own))])
    blocks = (unit[:, None] * moves)[columns]

    across = blocks[:, own][:, :, ~own]
    following = across @ _precision(blocks[0][np.ix_(~own, ~own)])
    everyone = np.arange(len(columns))
    blocks[np.ix_(everyone, own, own)] -= following @ (across.sum(axis=0) - across).mT
    blocks[np.ix_(everyone, ~own, own)] = across.mT
    return (blocks + blocks.mT) / 2 * std[columns][:, :, None] * std[columns][:, None, :]


@kernel
def invert_definite(arrow: Arrow, held: Bools) -> tuple[Floats, Floats, Floats, float]:
    """Return the inverse's blocks and diagonal, and each estimate's variance inflation factor.

    The last result is the largest of those factors, or inf if the arrow is not positive definite.
    """
    cholesky, largest = empty_cholesky(arrow), 1.0
    roots, blocks = np.empty(arrow.blocks.shape), np.empty(arrow.blocks.shape)
    variances, inflation = np.empty(len(held)), np.zeros(len(held))
    if not factorise(arrow, inflation, held, cholesky):
        return blocks, variances, inflation, np.inf
    _write_roots(cholesky, roots)
    write_diagonal(arrow, inflation)
    count, width = arrow.columns.shape
    for e in range(count):
        for i in range(width):
            for j in range(width):
                blocks[e, i, j] = 0.0
                for k in range(width):
                    blocks[e, i, j] += roots[e, i, k] * roots[e, j, k]
            if arrow.columns[e, i] >= 0:
                variances[arrow.columns[e, i]] = blocks[e, i, i]
    for i in range(len(held)):
        inflation[i] = 0.0 if held[i] else inflation[i] * variances[i]
        largest = max(largest, inflation[i]) if np.isfinite(inflation[i]) else np.inf
    return blocks, variances, inflation, largest


def precision_of(blocks: Floats, columns: Ints, own: Bools) -> Arrow:
    """The arrow matrix whose inverse has these blocks, with its thinnest directions widened.

    That is the precision of the shared estimates, plus that of each experiment's given them. It is
    zero for an estimate that has no variance.
    """
    blocks = np.nan_to_num(blocks)
    unit = _reciprocal(np.sqrt(abs(blocks.diagonal(axis1=1, axis2=2))))
    units = unit[:, :, None] * unit[:, None, :]
    scaled = blocks * units
    corner, across = _precision(scaled[0][np.ix_(~own, ~own)]), scaled[:, own][:, :, ~own]
    following = across @ corner
    departure = np.zeros((len(columns), int(own.sum()), len(own)))
    departure[:, :, own], departure[:, :, ~own] = np.eye(own.sum()), -following
    conditional = scaled[:, own][:, :, own] - following @ across.mT
    precision = departure.mT @ _precision(conditional) @ departure
    precision[0][np.ix_(~own, ~own)] += corner
    return Arrow(columns, own, precision * units, np.zeros(columns.max(initial=-1) + 1))


def _reciprocal(std: Floats) -> Floats:
    return np.divide(1, std, out=np.zeros(std.shape), where=std > 0)


def _precision(correlations: Floats) -> Floats:
    values, vectors = np.linalg.eigh(correlations)
    return vectors / np.maximum(abs(values), _THINNEST)[..., None, :] @ vectors.mT


def inverse_root(matrices: Floats, scaled_by: Floats | None = None) -> Floats:
    """A root of each generalised inverse, with zeros for the directions that are flat."""
    diagonal = (matrices if scaled_by is None else scaled_by).diagonal(axis1=-2, axis2=-1)
    unit = np.where(diagonal > 0, diagonal, np.inf)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(unit * matrices * unit.mT)
    return unit * vectors * np.where(values > _FLAT, values, np.inf)[..., None, :] ** -0.5
