"""The inverse of an arrow matrix, by blocks, and what remains of it where directions are flat.

A quantity has a variance when it does not move along the flat directions, and then any generalised
inverse gives the same one.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow.matrix import Arrow, diagonal_of
from kktcov.errors import CovarianceError

# These are eigenvalues of the Hessian scaled to a unit diagonal. Rounding leaves about 1e-15 of a
# zero, so one under _FLAT has at most three digits.
_ROUNDING, _FLAT = 1e-15, 1e-12
# Curvature that the information does not account for may only be the trace of a gradient that is
# not quite zero. It is believed if it is this large, and a Newton step changes it by under _DRIFT.
_ACCOUNTED, _BELIEVABLE, _DRIFT = 0.05, 1e-8, 0.1
# A quantity is undetermined if the flat directions would add this share to its variance.
_NEGLIGIBLE = 0.01
_DRIFTING = 0.03  # No optimum leaves a Newton step of this many standard deviations untaken.

Gradients: TypeAlias = sparse.csr_array | Floats


@dataclass(frozen=True)
class Inverse:
    """The covariance is `root` times its transpose. Both matrices have a row per estimate.

    The columns of `flat` are the other directions, each as long as its apparent standard deviation.
    """

    root: sparse.csr_array
    flat: sparse.csr_array

    @classmethod
    def of(cls, covariance: Floats, flat: Floats | None = None) -> "Inverse":
        """Factorise a dense covariance. No direction is taken as known beyond rounding error.

        An unstable simulation magnifies just those directions that its fit pinned down best.
        """
        std = np.sqrt(covariance.diagonal().clip(0))
        varied, root = np.flatnonzero(std), np.zeros((len(std), np.count_nonzero(std)))
        correlations = covariance[np.ix_(varied, varied)] / std[varied] / std[varied, None]
        variances, directions = np.linalg.eigh(correlations)
        variances = variances.clip(len(std) * np.spacing(1.0))
        root[varied] = std[varied, None] * directions * np.sqrt(variances)
        return cls(sparse.csr_array(root), sparse.csr_array(root[:, :0] if flat is None else flat))

    def variances(self, gradients: Gradients, besides: Floats | float = 0.0) -> Floats:
        """Propagate to quantities with these gradients, and add an independent variance `besides`.

        One that is undetermined gets NaN.
        """
        regular = _squared_norms(gradients, self.root) + besides
        if not self.flat.shape[1]:
            return regular
        drift = _squared_norms(gradients, self.flat)
        return np.where(undetermined(regular, drift), np.nan, regular)

    @property
    def diagonal(self) -> Floats:
        """Each estimate's own variance, or NaN."""
        return self.variances(sparse.eye_array(self.root.shape[0], format="csr"))

    def among(self, chosen: Ints | slice = slice(None)) -> Floats:
        """The dense covariance of some estimates, which is a generalised inverse if any is flat."""
        return (self.root[chosen] @ self.root[chosen].T).toarray()

    def mapped(self, slopes: Gradients) -> "Inverse":
        """Return the inverse for the linear functions of the estimates with these slopes."""
        return Inverse(sparse.csr_array(slopes @ self.root), sparse.csr_array(slopes @ self.flat))

    def blocks(self, columns: Ints) -> Floats:
        """The covariance within each row of `columns`, with zeros where that is negative."""
        blocks = np.empty((*columns.shape, columns.shape[1]))
        if len(columns) <= columns.shape[1] ** 2:  # Whichever loop is shorter.
            for e, own in enumerate(columns):
                root = self.root[own].toarray() * (own >= 0)[:, None]
                blocks[e] = root @ root.T
            return blocks
        rows = [self.root[column].multiply((column >= 0)[:, None]).tocsr() for column in columns.T]
        for i, j in zip(*np.tril_indices(len(rows)), strict=True):
            blocks[:, i, j] = blocks[:, j, i] = rows[i].multiply(rows[j]).sum(axis=1)
        return blocks

    def without_drift(self, gradient: Floats) -> "Inverse":
        """Where the solver could not take Newton's step, its direction counts as flat.

        The cost is then far from quadratic within a small part of a standard deviation.
        """
        step = self.root.T @ gradient
        if np.linalg.norm(step) < _DRIFTING:
            return self
        # The columns that take part are turned, so that the first is the step.
        turned = np.flatnonzero(abs(step) > _NEGLIGIBLE * abs(step).max())
        moved = self.root[:, turned] @ np.linalg.qr(step[turned, None], mode="complete")[0]
        others = np.delete(np.arange(len(step)), turned)
        root = [self.root[:, others], sparse.csr_array(moved[:, 1:])]
        flat = [self.flat, sparse.csr_array(moved[:, :1])]
        return Inverse(sparse.hstack(root, format="csr"), sparse.hstack(flat, format="csr"))


def undetermined(regular: Floats, drift: Floats) -> Bools:
    """Mark the variances to which the flat directions' `drift` would add too much."""
    return drift > _NEGLIGIBLE * regular


def invert(
    hessian: Arrow,
    held: Bools,
    information: Arrow | None = None,
    nearby: Callable[[], Arrow] | None = None,
) -> Inverse:
    """The `held` estimates get zeros. A direction of negative curvature counts as flat.

    `information` is the expected Hessian, and `nearby` gives the Hessian one Newton step on.
    """
    columns, own, count = hessian.columns, hessian.own, len(held)
    free = (columns >= 0) & ~np.append(held, True)[columns]
    size = np.maximum(abs(diagonal_of(hessian)), abs(diagonal_of(information or hessian)))
    unit = np.append(np.where(size > 0, size, 1.0) ** -0.5, 0.0)[columns] * free

    def scaled(arrow: Arrow) -> Floats:
        """Return the scaled blocks, with the diagonal dealt among them."""
        blocks, along = arrow.blocks.copy(), np.arange(len(own))
        sharers = np.where(own, 1, len(columns))
        blocks[:, along, along] += np.append(arrow.diagonal, 0.0)[columns] / sharers
        blocks[~(free[:, :, None] & free[:, None, :])] = 0.0
        return blocks * unit[:, :, None] * unit[:, None, :]

    exact, expected = scaled(hessian), scaled(information or hessian)
    moved = functools.cache(lambda: scaled(nearby()) if nearby else exact)

    def own_part(blocks: Floats) -> Floats:
        return blocks[:, own][:, :, own]

    own_root, own_flat = _split(
        own_part(exact), own_part(expected), lambda: own_part(moved()), free[:, own]
    )
    # The lift says how each block's variables follow the shared ones.
    lift = np.zeros((*columns.shape, int(np.sum(~own))))
    lift[:, ~own] = np.eye(lift.shape[2])
    lift[:, own] = -own_root @ (own_root.mT @ exact[:, own][:, :, ~own])

    def corner(blocks: Floats) -> Floats:
        return (lift.mT @ blocks @ lift).sum(axis=0, keepdims=True)

    shared_root, shared_flat = _split(
        corner(exact), corner(expected), lambda: corner(moved()), free[:1, ~own]
    )

    def assemble(shared: Floats, local: Floats) -> sparse.csr_array:
        shared = shared[0][:, shared[0].any(axis=0)]
        dense = np.zeros((count + 1, shared.shape[1]))
        dense[columns] = unit[:, :, None] * (lift @ shared)
        local = unit[:, own, None] * local
        e, row, column = np.nonzero(local)
        places = np.unique(e * local.shape[2] + column, return_inverse=True)[1]
        shape = (count, int(places.max(initial=-1)) + 1)
        blocks = sparse.csr_array((local[e, row, column], (columns[:, own][e, row], places)), shape)
        return sparse.hstack([sparse.csr_array(dense[:count]), blocks], format="csr")

    return Inverse(assemble(shared_root, own_root), assemble(shared_flat, own_flat))


def _split(
    hessian: Floats, information: Floats, nearby: Callable[[], Floats], free: Bools
) -> tuple[Floats, Floats]:
    """Return each matrix's regular directions and its flat ones, as columns among zeros."""
    if not hessian.size:
        return hessian, hessian
    if not np.isfinite(hessian + information).all():
        raise CovarianceError("no covariance exists: the cost's curvature is not finite")
    # An eigenvalue that no scaled matrix has keeps absent variables out of the others' vectors.
    apart = (4 * free.shape[1] * ~free)[:, None, :] * np.eye(free.shape[1])
    values, vectors = np.linalg.eigh(hessian + apart)
    present = np.sum(vectors**2 * free[:, :, None], axis=1) > 0.5
    vectors = vectors * free[:, :, None] / np.sqrt(np.maximum(abs(values), _ROUNDING))[:, None]
    curved = present & (values > _FLAT)
    root, flat = vectors * curved[:, None], vectors * (present & ~curved)[:, None]

    # Among the rest the Hessian is the identity, and the information's share tells them apart.
    unused = -1.0 * ~curved[:, None, :] * np.eye(free.shape[1])
    shares, turns = np.linalg.eigh(root.mT @ information @ root + unused)
    root = root @ turns * (shares > -0.5)[:, None]
    suspect = (shares > -0.5) & (shares < _ACCOUNTED)
    if suspect.any():
        drift = abs(np.sum(root * (nearby() @ root), axis=1) - 1)
        suspect &= ~(drift < _DRIFT) | (_BELIEVABLE * np.sum(root**2, axis=1) > 1)
    return root * ~suspect[:, None], np.concatenate([flat, root * suspect[:, None]], axis=2)


def _squared_norms(gradients: Gradients, directions: sparse.csr_array) -> Floats:
    """Sum the squares in each row of the product, with dense directions where they are so."""
    if 2 * directions.nnz >= np.prod(directions.shape):
        return np.square(gradients @ directions.toarray()).sum(axis=1)
    rows = gradients @ directions
    return np.asarray((rows * rows).sum(axis=1), dtype=float)
