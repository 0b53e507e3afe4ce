"""The joint estimator is checked against the marginal one, which is the default."""

import json

import numpy as np
import pandas as pd
import pytest
from decay_study import kinds
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from kktcov import ConvergenceError, fit


def autoregression(sigma, noise=None, **changes):
    study = {
        "discrete": True,
        "states": {"x": "phi*x"},
        "diffusion": {"x": 0.5},
        "outputs": {"y": {"value": "x", "sigma": sigma}},
        "parameters": {"phi": 0.2} | ({"sigma": noise} if noise else {}),
    }
    rng = np.random.default_rng(3)
    path = lfilter([0, 0.5], [1, -0.5], rng.standard_normal(400))
    y = path + (noise or sigma) * rng.standard_normal(400)
    return study | changes, pd.DataFrame({"t": np.arange(400), "y": y})


def kalman_cost(phi, y, sigma):
    mean, variance, cost = 0.0, 1e8, 0.0
    for sample in y:
        spread = variance + sigma**2
        cost += (np.log(spread) + (sample - mean) ** 2 / spread) / 2
        mean = phi * (mean + variance / spread * (sample - mean))
        variance = phi**2 * variance * sigma**2 / spread + 0.25
    return cost


def test_a_biased_joint_estimate_is_red_and_quotes_the_kalman_filters(tmp_path):
    study, data = autoregression(0.5, estimator="joint")
    result = fit(study, data)
    exact = minimize_scalar(kalman_cost, bounds=(0, 1), args=(data.y, 0.5)).x
    assert (result.verdict, kinds(result)[0]) == ("red", "joint_bias")
    assert result.warnings[0].names == ["phi"]
    assert f"against {exact:.4g}"[:-2] in result.warnings[0].message
    result.save(tmp_path, report=False)
    stored = json.loads((tmp_path / "fit.json").read_bytes())["joint_bias"]
    assert stored["marginal"]["phi"]["value"] == pytest.approx(exact, abs=1e-3)
    assert stored["in_stds"]["phi"] > 2


def test_precise_measurements_leave_the_joint_estimate_green():
    assert fit(*autoregression(0.05, estimator="joint")).verdict == "green"


def test_the_default_is_the_kalman_filters_estimate():
    study, data = autoregression(0.5)
    exact = minimize_scalar(kalman_cost, bounds=(0, 1), args=(data.y, 0.5)).x
    assert fit(study, data).estimates.value["phi"] == pytest.approx(exact, abs=1e-3)


def test_without_a_joint_optimum_the_error_names_the_marginal_estimator():
    study, data = autoregression("sigma", 0.2)
    with pytest.raises(ConvergenceError, match="estimator: marginal"):
        fit(study | {"estimator": "joint"}, data)
