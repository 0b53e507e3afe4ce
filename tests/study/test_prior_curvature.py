import numpy as np
import pytest
from scipy import stats

from kktcov.study import value_of
from kktcov.study.priors import PRIOR_SYMBOLS, prior_terms


@pytest.mark.parametrize("x", [0.4, 3.0])
def test_a_log_laplace_prior_bends_away_from_its_centre(x):
    h = 1e-4
    costs = -stats.loglaplace(1 / 0.5, scale=np.exp(0.2)).logpdf([x - h, x, x + h])
    point = dict(zip(PRIOR_SYMBOLS, (x, 0.2, 0.5, 0.0), strict=True))
    found = value_of(prior_terms("log_laplace").hessian[0][0].subs(point))
    assert found == pytest.approx(np.diff(costs, 2)[0] / h**2, rel=1e-4)
