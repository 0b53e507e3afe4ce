"""The arrow's step and inverse, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

from kktcov.arrow import Arrow, invert, step_in_region

OWN = np.array([False, True, False, True])
COLUMNS = np.array([[0, 1, 4, 5], [0, 2, 4, -1], [0, 3, 4, 6]])
COUNT = 7


def random_arrow(seed, dependent=None):
    """And its dense matrix. The `dependent` pair of columns have the same effect."""
    rng = np.random.default_rng(seed)
    slopes = rng.standard_normal((3, 6, 4)) * [1e-3, 1, 1e3, 1]
    if dependent:
        slopes[:, :, dependent[0]] = 2 * slopes[:, :, dependent[1]]
    arrow = Arrow(COLUMNS, OWN, slopes.mT @ slopes, np.zeros(COUNT) if dependent else rng.random(7))
    dense = np.diag(np.append(arrow.diagonal, 0))
    for columns, block in zip(COLUMNS, arrow.blocks, strict=True):
        dense[np.ix_(columns, columns)] += block
    return arrow, dense[:COUNT, :COUNT]


@pytest.mark.parametrize("seed", range(10))
def test_step_is_the_bounded_minimum(seed):
    arrow, dense = random_arrow(seed)
    rng = np.random.default_rng(seed)
    unit = np.diag(dense) ** -0.5
    gradient = rng.standard_normal(COUNT) / unit
    below, above = -rng.random(COUNT) * unit, rng.random(COUNT) * unit
    below[seed % COUNT] = 0
    step, held = np.empty(COUNT), np.empty(COUNT, bool)

    _, damping = step_in_region(arrow, gradient, below, above, 10 * unit, step, held)

    upper = np.linalg.cholesky(dense * np.outer(unit, unit)).T
    target = -np.linalg.solve(upper.T, gradient * unit)
    best = lsq_linear(upper, target, (below / unit, above / unit), method="bvls")
    assert damping == 0
    np.testing.assert_allclose(step / unit, best.x, atol=1e-9)
    assert list(held) == list(best.active_mask != 0)


def test_a_damped_step_stays_in_reach_where_the_quadratic_is_indefinite():
    arrow, dense = random_arrow(0)
    arrow.diagonal[1] -= 100
    dense[1, 1] -= 100
    gradient, radii, free = np.ones(COUNT), np.full(COUNT, 0.1), np.full(COUNT, np.inf)
    step, held = np.empty(COUNT), np.empty(COUNT, bool)

    decrement, damping = step_in_region(arrow, gradient, -free, free, radii, step, held)

    assert decrement == np.inf
    assert abs(step).max() <= 0.1
    np.testing.assert_allclose((dense + np.diag(damping / radii**2)) @ step, -gradient, rtol=1e-8)


def test_inverse_is_the_dense_one():
    arrow, dense = random_arrow(1)
    held = np.isin(np.arange(COUNT), [2, 4])

    inverse = invert(arrow, held)

    expected = np.zeros_like(dense)
    expected[np.ix_(~held, ~held)] = np.linalg.inv(dense[np.ix_(~held, ~held)])
    np.testing.assert_allclose((inverse.root @ inverse.root.T).toarray(), expected, atol=1e-12)
    assert inverse.flat.shape[1] == 0


@pytest.mark.parametrize(
    ("dependent", "lost"), [((0, 2), [0, 4]), ((1, 3), [1, 3, 5, 6]), ((2, 1), [1, 2, 3, 4])]
)
def test_only_what_moves_along_a_flat_direction_loses_its_variance(dependent, lost):
    arrow, dense = random_arrow(2, dependent)

    variances = invert(arrow, np.zeros(COUNT, bool)).variances(sparse.eye_array(7, format="csr"))

    unit = np.diag(dense) ** -0.5
    expected = np.diag(np.linalg.pinv(dense * np.outer(unit, unit), rcond=1e-12)) * unit**2
    expected[lost] = np.nan
    np.testing.assert_allclose(variances, expected, rtol=1e-8)
