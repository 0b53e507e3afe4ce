"""The samples' and the priors' costs, against SciPy's densities."""

import numpy as np
import pytest
from scipy import stats

from kktcov.engines.costs import PriorCosts
from kktcov.study import Unknown
from kktcov.study.priors import FAMILIES, Prior

PRIORS = {
    "normal": ((0.3, 2.0), stats.norm(0.3, 2)),
    "lognormal": ((0.3, 2.0), stats.lognorm(2, scale=np.exp(0.3))),
    "laplace": ((0.1, 0.5), stats.laplace(0.1, 0.5)),
    "log_laplace": ((0.1, 0.5), stats.loglaplace(2, scale=np.exp(0.1))),
    "gamma": ((3.0, 2.0), stats.gamma(3, scale=0.5)),
    "exponential": ((4.0,), stats.expon(scale=0.25)),
    "beta": ((2.0, 5.0), stats.beta(2, 5)),
    "log_uniform": ((np.log(0.2), np.log(3)), stats.loguniform(0.2, 3)),
    "cauchy": ((0.3, 2.0), stats.cauchy(0.3, 2)),
    "rayleigh": ((1.5,), stats.rayleigh(scale=1.5)),
    "normal_on_log_scale": ((0.3, 2.0), stats.norm(0.3, 2)),
    "laplace_on_log_scale": ((0.1, 0.5), stats.laplace(0.1, 0.5)),
}


@pytest.mark.parametrize("kind", list(FAMILIES))
def test_a_prior_is_its_density(kind):
    arguments, exact = PRIORS[kind]
    prior, x, h = Prior(kind, *arguments), 0.6, 1e-4
    costs = PriorCosts([Unknown(), Unknown(prior=prior)])(np.array([5.0, x]))
    points = np.array([x - h, x, x + h])
    before, here, after = -exact.logpdf(points if prior.family.jacobian else np.log(points))
    assert [part[0] for part in costs] == [0, 0, 0, 0]
    assert costs.cost[1] == pytest.approx(here)
    assert costs.gradient[1] == pytest.approx((after - before) / (2 * h), rel=1e-6)
    assert costs.information[1] >= 0
    if not prior.family.logarithmic and kind != "cauchy":
        assert (prior.mean, prior.sd) == pytest.approx((exact.mean(), exact.std()))
    if kind not in ("log_laplace", "laplace_on_log_scale"):
        assert costs.hessian[1] == pytest.approx((after - 2 * here + before) / h**2, abs=1e-4)
