"""A default fit takes the profile interval where the likelihood is not quadratic."""

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds
from scipy import optimize, stats

import kktcov

T = np.linspace(0, 3, 12)


def test_a_ratio_gets_fiellers_interval():
    y = 0.5 * (T + 4) + 0.35 * np.random.default_rng(1).standard_normal(len(T))
    study = {"outputs": {"y": {"value": "b*(t + c)", "sigma": "s"}}}
    study["parameters"] = {"b": 1, "c": 1, "s": 1}
    result, line = kktcov.fit(study, pd.DataFrame({"t": T, "y": y})), stats.linregress(T, y)

    def excess(c):
        variance = line.intercept_stderr**2 + (c**2 + 2 * c * T.mean()) * line.stderr**2
        return (line.intercept - c * line.slope) ** 2 / variance - stats.t.ppf(0.975, 10) ** 2

    centre = line.intercept / line.slope
    expected = [optimize.brentq(excess, centre, far) for far in (-1, 1000)]
    assert result.intervals.loc["c"].tolist() == pytest.approx(expected, rel=0.01)
    assert "c" in result.as_stored()["profiled"]


def test_an_estimate_on_its_bound_is_not_taken_as_known():
    y = 2 * T - 0.05 + 0.12 * np.random.default_rng(0).standard_normal(len(T))
    study = {"outputs": {"y": {"value": "a + b*t", "sigma": 0.2}}}
    study["parameters"] = {"a": {"guess": 1, "lower": 0}, "b": 1}
    study["derived"] = {"twice": "2*a", "early": "a + b/10"}
    result = kktcov.fit(study, pd.DataFrame({"t": T, "y": y}))

    def squares(a, b):
        return np.sum((y - a - b * T) ** 2) / 0.2**2

    best = T @ y / (T @ T)
    limit = squares(0, best) + stats.chi2.ppf(0.95, 1)
    lowest = optimize.brentq(lambda b: squares(max(np.mean(y - b * T), 0), b) - limit, 0, best)
    highest = optimize.brentq(lambda a: squares(a, T @ (y - a) / (T @ T)) - limit, 0, 5)
    assert result.intervals.lower95["b"] == pytest.approx(lowest, abs=1e-3)
    assert result.intervals.loc["a"].tolist() == pytest.approx([0, highest], abs=2e-3)
    assert result.intervals.upper95["twice"] == pytest.approx(2 * highest, rel=0.05)
    assert result.intervals.upper95["early"] > highest
    later = kktcov.predict(study, pd.DataFrame({"t": [0.0]}), fit=result)
    for band in (result.outputs.upper95[0], later.outputs.upper95[0]):
        assert band == pytest.approx(highest, rel=0.05)


def test_a_lone_estimate_on_its_bound_gets_the_noise_that_the_residuals_show():
    y = np.random.default_rng(0).standard_normal(200)
    study = {"outputs": {"y": {"value": "a", "sigma": 0.2}}}
    study["parameters"] = {"a": {"guess": 1, "lower": 0}}
    result = kktcov.fit(study, pd.DataFrame({"t": np.arange(200), "y": y - y.mean() - 1e-3}))
    assert result.intervals.upper95["a"] == pytest.approx(1.97 * stats.sem(y), rel=0.1)


def test_the_profile_command_keeps_a_sigmas_exact_interval():
    data = decay_data(rows=6)
    limits = kktcov.profile(decay(), data).estimates.loc["sigma", ["lower95", "upper95"]]
    assert limits.tolist() == kktcov.fit(decay(), data).intervals.loc["sigma"].tolist()


def test_a_flat_direction_that_ends_on_a_bound_is_named():
    parameters = {"a": {"guess": 0.1, "lower": 0}, "b": {"guess": 2, "lower": 0}, "sigma": 0.1}
    study = decay(states={"x": "-(a + b)*x"}, parameters=parameters)
    result = kktcov.fit(study, decay_data(), starts=1, guesses={"a": 0.01})
    assert kinds(result) == ["not_identifiable"]
    assert result.estimates["std"][["a", "b"]].isna().all()
