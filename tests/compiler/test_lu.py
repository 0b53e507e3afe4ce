import numpy as np
import pytest

from kktcov.compiler import lu


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_solves_with_zeros_on_the_diagonal(size):
    rng = np.random.default_rng(size)
    matrix, columns = rng.normal(size=(size, size)), rng.normal(size=(size, 3))
    matrix[np.arange(size - 1), np.arange(size - 1)] = 0
    factors = np.column_stack([matrix, np.zeros(size)])
    lu.factorise(factors)
    for solve, applied in ((lu.solve, matrix), (lu.solve_transposed, matrix.T)):
        solve(factors, solved := columns.copy())
        assert applied @ solved == pytest.approx(columns)
