"""Products of the samples' rows, and least squares on them, in time linear in the experiments.

A row's first columns are its experiment's own, and all experiments share the others.
"""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats, Ints


@dataclass(frozen=True)
class Gram:
    """A symmetric arrow matrix. `own[e]` has the rows of an experiment's own columns."""

    own: Floats
    shared: Floats

    @classmethod
    def of(cls, rows: Floats, experiment: Ints, count: int, n_own: int) -> "Gram":
        """The rows are in the order of their experiments, of which there are `count`."""
        own = np.zeros((count, n_own, rows.shape[1]))
        if n_own and len(rows):
            starts, products = starts_of(experiment), rows[:, :n_own, None] * rows[:, None]
            own[experiment[starts]] = np.add.reduceat(products, starts)
        return cls(own, rows[:, n_own:].T @ rows[:, n_own:])

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.own + other.own, self.shared + other.shared)

    def __sub__(self, other: "Gram") -> "Gram":
        return Gram(self.own - other.own, self.shared - other.shared)

    def __mul__(self, factor: float) -> "Gram":
        return Gram(factor * self.own, factor * self.shared)

    def plus_identity(self, weights: Floats | float = 1.0) -> "Gram":
        """Add to the diagonal, with a weight for each column."""
        _, n_own, width = self.own.shape
        diagonal = np.eye(width) * weights
        return Gram(self.own + diagonal[:n_own], self.shared + diagonal[n_own:, n_own:])

    def forms(self, rows: Floats, experiment: Ints | int) -> Floats:
        """The quadratic form of each row, within its experiment."""
        n_own = self.own.shape[1]
        own, shared = rows[:, :n_own], rows[:, n_own:]
        forms = np.sum(shared @ self.shared * shared, axis=1)
        if n_own:
            pulled = self.own[experiment] @ np.hstack([own, 2 * shared])[:, :, None]
            forms += np.sum(own * pulled[:, :, 0], axis=1)
        return forms

    def blocks(self) -> Floats:
        """The square that each experiment's columns cut out."""
        count, n_own, width = self.own.shape
        blocks = np.empty((count, width, width))
        blocks[:, :n_own], blocks[:, :, :n_own] = self.own, self.own.mT
        blocks[:, n_own:, n_own:] = self.shared
        return blocks

    def between(self, rows: Floats, experiment: Ints) -> Floats:
        """The bilinear form of each pair of rows, whose own columns meet only in one experiment."""
        n_own = self.own.shape[1]
        own, shared = rows[:, :n_own], rows[:, n_own:]
        pulled = (own[:, None] @ self.own[experiment])[:, 0]
        across = pulled[:, n_own:] @ shared.T
        within = (pulled[:, :n_own] @ own.T) * (experiment[:, None] == experiment)
        return shared @ self.shared @ shared.T + across + across.T + within


class LeastSquares:
    """The regression of a Gram matrix's last column on the others. It may raise LinAlgError.

    For whitened rows, `deviance` is minus twice the restricted log-likelihood, but for the
    whitening's own determinant.
    """

    def __init__(self, gram: Gram) -> None:
        self._n_own = n_own = gram.own.shape[1]
        corner, self.deviance = gram.shared, 0.0
        if n_own:
            factors = np.linalg.cholesky(gram.own[:, :, :n_own])
            self._own_roots = np.linalg.inv(factors).mT
            self._across = self._own_roots.mT @ gram.own[:, :, n_own:]
            stacked = self._across.reshape(-1, len(corner))
            corner = corner - stacked.T @ stacked
            self.deviance += 2 * np.log(factors.diagonal(axis1=1, axis2=2)).sum()
        self._factor = np.linalg.cholesky(corner)
        *pivots, residual = self._factor.diagonal()
        self.deviance += 2 * np.log(pivots).sum() + residual**2

    def remainder(self, count: int) -> Floats:
        """The products of the last so many regressors and the residual, given the others."""
        corner = self._factor[-count - 1 :, -count - 1 :]
        return corner @ corner.T

    def orthogonalised(self, rows: Floats, experiment: Ints) -> Floats:
        """The rows in coordinates where the information is the identity, and last the residuals.

        The products of these columns are therefore what the errors' are expected to be, given the
        residuals: they put back what the fit has absorbed.
        """
        own, shared = rows[:, : self._n_own], rows[:, self._n_own :]
        if self._n_own:
            own = (own[:, None] @ self._own_roots[experiment])[:, 0]
            shared = shared - (own[:, None] @ self._across[experiment])[:, 0]
        root = np.linalg.inv(self._factor).T
        root[:, -1] *= self._factor[-1, -1]
        return np.hstack([own, shared @ root])


def starts_of(labels: Ints) -> Ints:
    """Where each run of equal labels begins."""
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))


def power(matrix: Floats, exponent: float, least: float = 1e-12) -> Floats:
    """The power of a symmetric matrix, whose eigenvalues are first raised to the `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T
