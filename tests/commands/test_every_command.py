"""Every command on every feature of a model, against the feature's closed form."""

import functools

import numpy as np
import pytest
from features import FEATURES, TIMES
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2

import kktcov

RUNS = 25


@functools.cache
def fitted(name):
    return kktcov.fit(FEATURES[name].study, FEATURES[name].data(), processes=1)


def at_samples(feature, outputs):
    """A dose's own row comes first at its time. A probability is reported as a count."""
    rows = outputs[outputs["t"].isin(TIMES)].drop_duplicates("t", keep="last")
    return rows[["fitted", "fitted_std"]] / feature.noise.keys.get("trials", 1)


def is_laplace(feature):
    return feature.noise.keys.get("noise") == "laplace"


def check_fit(feature, fit, folder):
    values, stds = fit.estimates.to_numpy().T
    if is_laplace(feature):  # whose cost has no curvature at its corners
        moves = 0.05 * np.vstack([np.diag(stds), -np.diag(stds)])
        assert min(feature.cost(values + move) for move in moves) > feature.cost(values) - 1e-3
    else:
        optimum, covariance = feature.optimum(np.array(list(feature.truth.values()), dtype=float))
        assert_allclose((values - optimum) / stds, 0, atol=0.02)
        assert_allclose(stds, np.sqrt(covariance.diagonal()), rtol=0.01)
    assert fit.log_likelihood == pytest.approx(-feature.cost(values), abs=0.01)
    assert fit.verdict != "red"


def check_predict(feature, fit, folder):
    fit.save(folder, report=False)
    values = fit.estimates["value"].to_numpy()
    slopes = feature.slopes(values)
    band = np.sqrt(np.einsum("ti,ij,tj->t", slopes, fit.covariance.to_numpy(), slopes))
    for with_measurements in (False, True):
        prediction = kktcov.predict(feature.study, feature.data(with_measurements), fit=folder)
        outputs = at_samples(feature, prediction.outputs)
        assert_allclose(outputs["fitted"], feature.values(values), atol=0.01 * band.max())
        assert_allclose(outputs["fitted_std"], band, atol=0.01 * band.max())
        assert prediction.verdict != "red"


def check_profile(feature, fit, folder):
    """At each end of the first estimate's interval, the closed form has lost χ²/2."""
    found = kktcov.profile(feature.study, feature.data(), starts=1).estimates.iloc[0]
    values, stds = fit.estimates.to_numpy().T

    def cost(others, end):
        return feature.cost([end, *(values[1:] + stds[1:] * others)])

    for end in (found["lower95"], found["upper95"]):
        best = minimize(cost, np.ones(len(values) - 1), (end,), "Nelder-Mead", tol=1e-3)
        assert best.fun + fit.log_likelihood == pytest.approx(chi2.ppf(0.95, 1) / 2, abs=0.03)


def check_calibrate(feature, fit, folder):
    found = kktcov.calibrate(feature.study, feature.data(), runs=RUNS, starts=1, processes=1)
    found = found.estimates.loc[list(feature.truth)]
    # Four standard errors of a mean, and of the logarithm of a standard deviation.
    assert_allclose((found["mean"] - found["truth"]) / found["std"], 0, atol=4 / RUNS**0.5)
    assert_allclose(
        np.log(found["std"] / found["mean_reported_std"]), 0, atol=4 / (2 * RUNS) ** 0.5
    )


def check_simulate(feature, fit, folder):
    simulation = kktcov.simulate(feature.study, feature.data(), fit=fit)
    values, stds = fit.estimates.to_numpy().T
    expected = feature.values(values)
    assert_allclose(
        at_samples(feature, simulation.outputs)["fitted"], expected, atol=1e-4 * expected.max()
    )
    assert simulation.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    again = kktcov.fit(feature.study, simulation.data, processes=1, starts=1)
    shifts = abs(again.estimates["value"] - values) / stds
    assert 0 < shifts.max() < 4


def check_sample(feature, fit, folder):
    draw = functools.partial(
        kktcov.sample, feature.study, feature.data(), draws=150, chains=2, starts=1, processes=1
    )
    if feature is FEATURES["when"]:
        with pytest.raises(kktcov.InputError, match="when"):
            draw()
        return
    draws = np.vstack(draw().draws)
    values, stds = fit.estimates.to_numpy().T
    assert_allclose((draws.mean(axis=0) - values) / stds, 0, atol=0.6)
    assert_allclose(draws.std(axis=0) / stds, 1, atol=0.35)


CHECKS = (check_fit, check_predict, check_profile, check_calibrate, check_simulate, check_sample)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__.removeprefix("check_"))
@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.usefixtures("inverse_hessian")
def test_a_command_is_right_for_a_feature(name, check, tmp_path):
    check(FEATURES[name], fitted(name), tmp_path)
