"""The coordinates in which the marginal cost is minimised.

Three or more correlations can each lie within ±1 and still be impossible together. Partial
correlations cannot, so with them the edge of what is possible is a plain bound. All other
coordinates are the parameters themselves.
"""

import math

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.engines.problem import Problem

_ROUNDING, _IMAGINARY = 1e-9, 1e-30


def correlations(problem: Problem) -> Bools:
    return np.array([name.startswith("corr(") for name in problem.names], dtype=bool)


class Chart:
    """`partial` marks the coordinates that are not parameters, and `curved` all that these bear on.

    There are none while a profile holds such a parameter.
    """

    def __init__(self, problem: Problem) -> None:
        count = problem.n_parameters
        places = np.flatnonzero(correlations(problem))
        self._places, self._size = places, (1 + math.isqrt(1 + 8 * len(places))) // 2
        self._pairs, later = np.triu_indices(self._size, 1), places[self._size - 1 :]
        self._upper = problem.upper[places]
        self.partial = np.zeros(count, dtype=bool)
        self.partial[later] = np.all(problem.lower[later] < problem.upper[later])
        self.curved = np.isin(np.arange(count), places) & self.partial.any()

    def coordinates(self, parameters: Floats) -> Floats:
        if not self.partial.any():
            return parameters
        matrix = np.eye(self._size)
        matrix.T[self._pairs] = parameters[self._places]
        factor = np.linalg.cholesky(matrix)
        unexplained = np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]
        own = factor.T[self._pairs] / np.sqrt(unexplained.T[self._pairs])
        own = np.where(abs(own) > self._upper - _ROUNDING, np.sign(own) * self._upper, own)
        coordinates = parameters.copy()
        coordinates[self.partial] = own[self._size - 1 :]
        return coordinates

    def parameters(self, coordinates: Floats) -> Floats:
        if not self.partial.any():
            return coordinates
        factor = np.eye(self._size, dtype=coordinates.dtype)
        factor.T[self._pairs] = coordinates[self._places]
        factor[:, 1:] *= np.sqrt(np.cumprod(1 - np.tril(factor, -1) ** 2, axis=1))[:, :-1]
        parameters = coordinates.copy()
        parameters[self.partial] = (factor @ factor.T)[self._pairs][self._size - 1 :]
        return parameters

    def change(self, coordinates: Floats, step: Floats) -> Floats:
        """Return the change in the parameters that a step in the coordinates makes."""
        moved = self.parameters(coordinates + step) - self.parameters(coordinates)
        return np.where(self.partial, moved, step)

    def slopes(self, coordinates: Floats) -> sparse.csr_array:
        """Return the slopes of the parameters in the coordinates."""
        slopes = sparse.eye_array(len(coordinates), format="lil")
        for k in np.flatnonzero(self.curved):
            moved = coordinates + 1j * _IMAGINARY * (np.arange(len(coordinates)) == k)
            slopes[self._places, k] = self.parameters(moved).imag[self._places] / _IMAGINARY
        return slopes.tocsr()
