"""Correlation between the outputs that one row measures."""

import math
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.gram import power
from kktcov.inference.errorbars.shapes import PRICE

FEWEST_PAIRS = 8
_LEAST_EIGENVALUE = 1e-3  # of a correlation matrix, which pairwise estimates may leave indefinite


@dataclass(frozen=True)
class Mixing:
    """Rows that measure the same outputs form a set, with their samples and a Cholesky factor."""

    sets: tuple[tuple[Ints, Floats], ...] = ()
    price: float = 0.0

    @classmethod
    def of(cls, places: Ints, white: Floats) -> "Mixing":
        """`places` has each row's sample of each output, or -1, and `white` the samples' errors.

        A pair of outputs is correlated if that pays its way, among so many pairs, or if all do.
        """
        present = places >= 0
        counts = present.T.astype(float) @ present
        enough = (counts >= FEWEST_PAIRS) & ~np.eye(len(counts), dtype=bool)
        if not enough.any():
            return cls()
        table = white[places] * present[:, :, None]
        squares = np.sum(table**2, axis=2).T @ present
        correlation = np.tensordot(table, table, ((0, 2), (0, 2)))
        correlation /= np.sqrt(squares * squares.T).clip(1e-300)
        gains = -(counts - 2) * np.log1p(-np.minimum(correlation**2, 1 - 1e-9))
        price = PRICE * (1 + math.log(enough.sum() / 2))
        kept = enough & (gains > price)
        if gains[enough].mean() > PRICE:  # Then all the pairs pay together.
            kept, price = enough, PRICE
        if not kept.any():
            return cls()
        correlation = power(correlation * kept + np.eye(len(counts)), 1.0, _LEAST_EIGENVALUE)
        correlation /= np.sqrt(np.outer(correlation.diagonal(), correlation.diagonal()))
        return cls.given(
            np.where(kept.any(axis=0), places, -1), correlation, price * kept.sum() / 2
        )

    @classmethod
    def given(cls, places: Ints, covariance: Floats, price: float = 0.0) -> "Mixing":
        patterns, which = np.unique(places >= 0, axis=0, return_inverse=True)
        by_pattern = np.split(np.argsort(which), np.cumsum(np.bincount(which))[:-1])
        sets = [
            (places[np.ix_(rows, own)], np.linalg.cholesky(covariance[np.ix_(own, own)]))
            for own, rows in zip(patterns, by_pattern, strict=True)
            if own.any()
        ]
        return cls(tuple(sets), price)

    @property
    def log_determinant(self) -> float:
        return sum(2 * len(rows) * np.log(factor.diagonal()).sum() for rows, factor in self.sets)

    def whitened(self, columns: Floats) -> Floats:
        columns = columns.copy()
        for samples, factor in self.sets:
            columns[samples] = np.linalg.inv(factor) @ columns[samples]
        return columns

    def on_white(self, weights: Floats) -> Floats:
        weights = weights.copy()
        for samples, factor in self.sets:
            weights[samples] = factor.T @ weights[samples]
        return weights
