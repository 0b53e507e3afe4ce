"""Sigmas and diffusions that start far off, or end at zero."""

import numpy as np
import pandas as pd
import pytest
from linear_sde import OU, assert_matches, exact_cost, maximise, ornstein_uhlenbeck
from scipy.signal import lfilter
from studies import study_of

import kktcov
from kktcov.engines import solve_marginal
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.laplace import PathLaplace
from kktcov.engines.collocation.starts.paths import data_guess

TIME = np.arange(60.0)
# Alternation has no place in a random walk, and a smooth curve has none in the noise.
RECORDS = {"g": (-1) ** TIME, "s": np.sin(TIME / 5)}


def walk(vanishing, form, parameter):
    scales = {"g": "g", "s": "s"} | {vanishing: form.format(vanishing)}
    study = {
        "states": {"x": 0},
        "diffusion": {"x": scales["g"]},
        "outputs": {"y": {"value": "x", "sigma": scales["s"]}},
        "parameters": {"g": 0.5, "s": 0.5} | {vanishing: parameter},
    }
    return kktcov.fit(study, pd.DataFrame({"t": TIME, "y": RECORDS[vanishing]}))


@pytest.mark.parametrize("vanishing", ["g", "s"])
@pytest.mark.parametrize(
    ("form", "parameter"),
    [("{}", 0.5), ("2*{}", 0.5), ("sqrt({})", 0.5), ("{}", {"guess": 0.5, "lower": 1e-9})],
)
@pytest.mark.usefixtures("inverse_hessian")
def test_a_scale_that_the_data_put_at_zero_is_on_its_bound(vanishing, form, parameter):
    fit, y = walk(vanishing, form, parameter), RECORDS[vanishing]
    other, size = (
        ("s", y.std(ddof=1)) if vanishing == "g" else ("g", np.mean(np.diff(y) ** 2) ** 0.5)
    )
    warnings = [
        [warning.kind, warning.names]
        for warning in fit.warnings
        if warning.kind != "coloured_residuals"
    ]
    assert warnings == [["at_bound", [vanishing]]]
    assert np.isnan(fit.estimates.loc[vanishing, "std"])
    assert fit.estimates.loc[other].tolist() == pytest.approx([size, size / np.sqrt(118)], rel=5e-3)


@pytest.mark.parametrize("vanishing", ["g", "s"])
def test_the_logarithm_of_such_a_scale_is_refused(vanishing):
    with pytest.raises(kktcov.CovarianceError, match="logarithm") as refusal:
        walk(vanishing, "exp({})", 0.5)
    assert list(refusal.value.names) == [vanishing]


@pytest.mark.parametrize("known", [True, False])
def test_a_vanishing_sigma_leaves_an_autoregression(known):
    data = ornstein_uhlenbeck(100, noise=0, seed=0)
    values, stds, _ = maximise(lambda p: exact_cost(data["y"])([*p, 0.0]), [0.8, 1])
    study = OU | ({"parameters": {"k": 1, "g": 1}, "constants": {"s": 1e-6}} if known else {})
    fit = kktcov.fit(study, pd.DataFrame(data))
    assert_matches(fit, values, stds, 0.01, 0.005)
    assert [warning.kind for warning in fit.warnings] == ([] if known else ["at_bound"])


@pytest.mark.parametrize(("noise", "seed", "unit"), [(1.0, 1, 1), (0.3, 3, 1e6), (0.3, 3, 1e-6)])
@pytest.mark.usefixtures("inverse_hessian")
def test_a_diffusion_is_found_under_noise_and_in_any_unit(noise, seed, unit):
    data = ornstein_uhlenbeck(noise=noise, seed=seed)
    values, stds, _ = maximise(exact_cost(data["y"]), [0.8, 1, noise])
    fit = kktcov.fit(OU, pd.DataFrame(data | {"y": unit * data["y"]}))
    assert_matches(fit, values * [1, unit, unit], stds * [1, unit, unit], 0.02, 0.01)


@pytest.mark.parametrize("scales", [(0, 0.5), (1e-7, 0.5), (1, 1e-4), (0.4, 0.3)])
def test_a_scale_that_starts_on_the_level_leaves_it(scales):
    data = ornstein_uhlenbeck()
    values, stds, _ = maximise(exact_cost(data["y"]), [0.8, 1, 0.3])
    problem = Collocation.of(study_of(data, **OU | {"mesh": {"step": 0.0625}}))
    start = data_guess(problem)
    start[:3] = 0.8, *scales
    np.testing.assert_allclose((solve_marginal(problem, start).z[:3] - values) / stds, 0, atol=0.02)


def test_a_neighbouring_path_takes_one_newton_step():
    study = study_of(ornstein_uhlenbeck(), **OU | {"states": {"x": "-k*x**3"}})
    problem = Collocation.of(study, divergence=False)
    laplace, start, values = PathLaplace(problem), data_guess(problem), np.array([0.8, 1, 0.3])
    near = laplace.near(laplace.at(values, start), 1e-3 * values)
    assert near.path.iterations == 1
    assert near.cost == pytest.approx(laplace.at(1.001 * values, start).cost, abs=1e-6)


def test_a_guess_of_zero_that_hides_an_initial_state():
    y = lfilter([0.3], [1, -1.5, 0.7], np.random.default_rng(0).standard_normal(300))
    study = {
        "discrete": True,
        "states": {"x": "a*x + b*z", "z": "x"},
        "diffusion": {"x": "g"},
        "outputs": {"y": {"value": "x", "sigma": "s"}},
        "parameters": {"a": 0.5, "b": 0, "g": 1, "s": 0.1},
    }
    estimates = kktcov.fit(study, pd.DataFrame({"t": range(300), "y": y})).estimates
    assert abs(estimates.value["b"] + 0.7) < 3 * estimates["std"]["b"]
