import json
import threading

import numpy as np
import pandas as pd
import pytest
from linear_sde import OU, exact_cost, ornstein_uhlenbeck
from scipy import optimize, stats

import kktcov
from kktcov.cli import main

LEVEL = stats.chi2.ppf(0.95, 1)
SATURATION = {
    "states": {"x": "k*(A - x)"},
    "outputs": {"y": {"value": "x", "sigma": "s"}},
    "parameters": {"A": 10, "k": 1, "s": 1},
    "initial": {"x": 0},
    "start": 0,
}


@pytest.mark.usefixtures("inverse_hessian")
def test_bod_matches_brute_force(cases, tmp_path, capsys):
    assert main(["profile", str(cases / "bod/study.yaml"), "--out", str(tmp_path)]) == 0
    assert "not quadratic" in capsys.readouterr().out
    found = json.loads((tmp_path / "profile.json").read_text())["estimates"]
    t, y = pd.read_csv(cases / "bod/data.csv").to_numpy().T
    rates = np.geomspace(0.01, 20, 200_001)
    shapes = 1 - np.exp(-np.outer(rates, t))

    def by_rate(k):
        shape = 1 - np.exp(-k * t)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    least = optimize.minimize_scalar(by_rate, bounds=(0.1, 2), options={"xatol": 1e-9}).fun
    rises = {
        "k": lambda k: 6 * np.log(by_rate(k) / least),
        "A": lambda a: 6 * np.log(np.sum((y - a * shapes) ** 2, axis=1).min() / least),
        "sigma": lambda s: least / s**2 + 6 * np.log(6 * s**2 / least) - 6,
    }
    for name, rise in rises.items():
        assert found[name]["lower95"] < found[name]["value"] < found[name]["upper95"]
        ends = [rise(found[name][end]) for end in ("lower95", "upper95")]
        assert ends == pytest.approx([LEVEL] * 2, abs=5e-3)
    assert (tmp_path / "figures/profile-curves.pdf").stat().st_size > 5000


def test_an_end_where_the_likelihood_levels_off_is_open(tmp_path):
    data = pd.DataFrame({"t": np.arange(1.0, 7), "y": [9.0, 10.8, 9.3, 10.9, 9.4, 10.3]})
    result = kktcov.profile(SATURATION, data)
    assert "tqdm_monitor" not in [thread.name for thread in threading.enumerate()]
    result.save(tmp_path)
    k = json.loads((tmp_path / "profile.json").read_text())["estimates"]["k"]
    assert (k["upper95"], k["upper_end"], k["lower_end"]) == (None, "flat", "closed")
    assert ["open_interval", ["k"]] in [
        [warning.kind, warning.names] for warning in result.warnings
    ]


@pytest.mark.parametrize("slope", [-0.3, 0.3])
def test_a_bound_ends_an_interval(slope):
    """A line with known noise, whose slope has a standard deviation of one."""
    study = {
        "states": {"x": "b"},
        "outputs": {"y": {"value": "x", "sigma": 2**0.5}},
        "parameters": {"b": {"guess": 1, "lower": 0}},
    }
    b = kktcov.profile(study, pd.DataFrame({"t": [-1, 1], "y": [-slope, slope]})).estimates.loc["b"]
    assert np.isnan(b["lower95"])
    assert b["upper95"] == pytest.approx(slope + np.sqrt(LEVEL + min(slope, 0) ** 2), abs=1e-3)


@pytest.mark.usefixtures("inverse_hessian")
def test_the_marginal_likelihood_is_profiled(cases):
    table = kktcov.profile(cases / "nile/study.yaml").estimates
    steps = np.diff(pd.read_csv(cases / "nile/data.csv")["flow"])
    second = 2 * np.eye(99) - np.eye(99, k=1) - np.eye(99, k=-1)

    def cost(g):
        def joint(s):
            return -stats.multivariate_normal.logpdf(steps, cov=g**2 * np.eye(99) + s**2 * second)

        return optimize.minimize_scalar(joint, bounds=(50, 200)).fun

    value, _, *ends = table.loc["g"]
    assert [2 * (cost(g) - cost(value)) for g in ends] == pytest.approx([LEVEL] * 2, abs=0.01)
    level = table.loc["level(0)"]
    assert level["upper95"] - level["lower95"] == pytest.approx(3.92 * level["std"], rel=0.1)


def test_a_jump_on_the_bound_itself_does_not_close_the_interval():
    """As k falls a larger A keeps the fit, but at k = 0 the model is zero whatever A is."""
    parameters = SATURATION["parameters"] | {"k": {"guess": 1, "lower": 0}}
    data = pd.DataFrame({"t": np.arange(1.0, 7), "y": [1.1, 2.2, 2.7, 4.1, 4.4, 5.4]})
    k = kktcov.profile(SATURATION | {"parameters": parameters}, data).estimates.loc["k"]
    assert np.isnan(k["lower95"])
    assert k["upper95"] > k["value"]


@pytest.mark.usefixtures("inverse_hessian")
def test_a_vanishing_sigma_widens_the_initial_states_interval():
    """The first sample is exact at the optimum, but not at the sigmas that the data allow too."""
    data = ornstein_uhlenbeck(100, noise=0, seed=0)
    result = kktcov.profile(OU, pd.DataFrame(data))
    assert {warning.kind for warning in result.warnings} == {"at_bound", "open_interval"}
    table, cost = result.estimates, exact_cost(data["y"])
    least = optimize.minimize(lambda p: cost([*p, 0.0]), [1, 1]).fun
    sigma = table.loc["s", "upper95"]
    rise = 2 * (optimize.minimize(lambda p: cost([*p, sigma]), [1, 1]).fun - least)
    assert np.isnan(table.loc["s", "lower95"])
    assert rise == pytest.approx(LEVEL, abs=0.03)
    assert 0.5 < (table.loc["x(0)", "upper95"] - table.loc["x(0)", "value"]) / sigma < 1.96


def test_a_stiff_model_with_estimates_on_bounds_is_followed_to_every_end(cases):
    result = kktcov.profile(cases / "boehm/study.yaml")
    assert "unresolved_interval" not in [warning.kind for warning in result.warnings]
    assert result.estimates[["lower95", "upper95"]].isna().to_numpy().sum() == 2


def test_a_study_with_nothing_to_estimate_is_refused():
    study = SATURATION | {"parameters": {}, "constants": {"A": 10, "k": 1, "s": 1}}
    with pytest.raises(kktcov.InputError, match="estimates nothing"):
        kktcov.profile(study, pd.DataFrame({"t": [1.0, 2.0], "y": [6.0, 9.0]}))


def test_a_state_that_stays_at_zero_does_not_stop_the_walk():
    """A fall from rest under quadratic drag, with no wind: rounding leaves w near 1e-150."""
    t = np.linspace(0, 12, 40)
    y = 5 * np.tanh(0.2 * t) + 0.02 * np.random.default_rng(2).standard_normal(40)
    study = {
        "states": {"x": "g - c*x*hypot(x, w)", "w": "-c*w*hypot(x, w)"},
        "initial": {"x": 0, "w": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.02}},
        "parameters": {"g": 1, "c": 0.1},
    }
    table = kktcov.profile(study, pd.DataFrame({"t": t, "y": y})).estimates
    np.testing.assert_allclose(table.upper95 - table.lower95, 2 * 1.96 * table["std"], rtol=0.01)
