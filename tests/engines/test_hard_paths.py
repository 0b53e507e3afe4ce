"""Roots at zero and tiny seeds, through each command that runs a model, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import kktcov

T = np.arange(16) / 2


def tanks(t, first):
    def rates(_, levels):
        upper, lower = np.sqrt(abs(levels))
        return [1 - upper, upper - lower]

    return solve_ivp(rates, (0, t[-1]), [first, 0], t_eval=t, rtol=1e-11, atol=1e-13).y[1]


# Each has its rates, its initial states, and its path at k = K.
K = 8 / 7
MODELS = {
    "a tank that fills": (
        {"h": "1 - sqrt(max(h, 0))", "x": "7*k/8*sqrt(max(h, 0)) - sqrt(max(x, 0))"},
        {"h": 0.3, "x": 0},
        tanks(T, 0.3),
    ),
    "a tank at its weir": (
        {"h": "1 - sqrt(max(h - 5, 0))", "x": "7*k/8*sqrt(max(h - 5, 0)) - sqrt(max(x, 0))"},
        {"h": 5, "x": 0},
        tanks(T, 0),
    ),
    "a tank that drains": ({"x": "-k*sqrt(max(x, 0))"}, {"x": 1}, (1 - K * T / 2).clip(0) ** 2),
    "a drop that dries": ({"x": "-k*max(x, 0)^(2/3)"}, {"x": 1}, (1 - K * T / 3).clip(0) ** 3),
    "a tiny seed": (
        {"x": "5*k*x*(1 - x)"},
        {"x": 1e-12},
        1 / (1 + (1e12 - 1) * np.exp(-5 * K * T)),
    ),
}


def study_of(name, **keys):
    states, initial, _ = MODELS[name]
    outputs = {"y": {"value": "x", "sigma": 0.01}}
    return {"states": states, "initial": initial, "outputs": outputs, "parameters": {"k": K}} | keys


@pytest.mark.parametrize("name", MODELS)
def test_a_simulation_follows_the_path(name):
    found = kktcov.simulate(study_of(name), times=T)
    assert_allclose(found.outputs.fitted, MODELS[name][2], atol=1e-5)


@pytest.mark.parametrize(
    "keys", [{}, {"events": [{"at": 7, "add": {"x": 0}}]}], ids=["collocation", "shooting"]
)
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_and_its_prediction_follow_the_path_in_either_engine(name, keys):
    study, data = study_of(name, **keys), pd.DataFrame({"t": T, "y": MODELS[name][2]})
    fit = kktcov.fit(study, data, starts=1)
    assert fit.estimates.value["k"] == pytest.approx(K, abs=0.05 * fit.estimates["std"]["k"])
    assert_allclose(kktcov.predict(study, data[["t"]], fit=fit).outputs.fitted, data.y, atol=3e-4)


def test_growth_from_a_seed_that_an_event_sows():
    study = study_of("a tiny seed", initial={"x": 0}, events=[{"at": 1, "add": {"x": 1e-12}}])
    found = kktcov.simulate(study, times=np.append(0, T + 1))
    assert_allclose(found.outputs.fitted[1:], MODELS["a tiny seed"][2], atol=1e-5)


def test_a_tiny_start_may_run_empty():
    states = {"h": "-k*sqrt(max(h, 0))", "x": "k*sqrt(max(h, 0)) - sqrt(max(x, 0))"}
    study = study_of("a tank that fills", states=states, initial={"h": 4, "x": 1e-30})
    assert kktcov.simulate(study, times=4 * T).outputs.fitted.iloc[-1] == pytest.approx(0, abs=1e-6)


def test_guesses_that_the_first_mesh_cannot_follow_are_not_lost():
    """Each sample is more than a period after the last."""
    t = 10.0 * np.arange(21)
    data = pd.DataFrame({"t": t, "y": np.cos(K**0.5 * t)})
    study = study_of("a tiny seed", states={"x": "v", "v": "-k*x"}, initial={"x": 1, "v": 0})
    assert kktcov.fit(study, data, starts=1).estimates.value["k"] == pytest.approx(K, abs=1e-4)


def test_a_root_within_a_root_follows_a_tank_that_runs_empty():
    states = {"h": "-k*sqrt(h)", "x": "sqrt(1 + sqrt(h))"}
    study = study_of("a tank that fills", states=states, initial={"h": 4, "x": 0})
    expected = 4 / (3 * K) * (3**1.5 - 1) + T[-1] - 4 / K
    assert kktcov.simulate(study, times=T).outputs.fitted.iloc[-1] == pytest.approx(expected)


def test_what_is_undefined_under_a_root_is_refused():
    states = {"h": "-k", "x": "sqrt(1 + log(h)^2)"}
    study = study_of("a tank that fills", states=states, initial={"h": 1.7, "x": 0})
    with pytest.raises(kktcov.ConvergenceError, match="breaks down"):
        kktcov.simulate(study, times=T)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("volume", [1e-7, 1e-10, 1e-14])
def test_a_vessel_that_fills_from_nearly_empty_is_stiff_only_at_first(volume, first):
    study = {
        "states": {"V": "3", "c": "3*(1 - c)/V - k*c"},
        "initial": {"V": volume, "c": first},
        "outputs": {"y": {"value": "c", "sigma": 0.01}},
        "parameters": {"k": 0.2},
    }
    amount = first * volume * np.exp(-0.2 * T) - 15 * np.expm1(-0.2 * T)
    found = kktcov.simulate(study, times=T)
    assert_allclose(found.outputs.fitted, amount / (volume + 3 * T), atol=1e-6)


def test_a_mass_that_grows_from_nearly_nothing_keeps_its_momentum():
    study = {
        "states": {"m": "2*t", "x": "v", "v": "(k - 2*t*v)/m"},
        "initial": {"m": 1e-12, "x": 0, "v": 0},
        "outputs": {"y": {"value": "v", "sigma": 0.01}},
        "parameters": {"k": 0.5},
    }
    found = kktcov.simulate(study, times=T)
    assert_allclose(found.outputs.fitted, 0.5 * T / (1e-12 + T**2), rtol=1e-5)
