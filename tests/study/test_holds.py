"""Splines, and the hold that an input gets if it states none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import kktcov

T = np.cumsum(np.resize([0.5, 0.8, 0.6], 40))
SMOOTH, VALVE = np.sin(1.7 * T), np.repeat([0.0, 1, 1, 0, 1, 0, 0, 1], 5)
SPLINE = CubicSpline(T, SMOOTH, bc_type="natural")
LAG = {
    "states": {"x": "g*u - k*x"},
    "inputs": ["u"],
    "initial": {"x": 0},
    "start": "first",
    "outputs": {"y": {"value": "x", "sigma": 0.003}},
    "parameters": {"g": 2, "k": 0.8},
}
STATED = LAG | {"inputs": {"u": {"hold": "spline"}}}


def response(signal):
    rates = lambda t, x: 2 * signal(np.clip(t, T[0], T[-1])) - 0.8 * x  # noqa: E731
    return solve_ivp(rates, T[[0, -1]], [0], t_eval=T, max_step=0.01, rtol=1e-9, atol=1e-9).y[0]


@pytest.mark.parametrize("delay", [0, 0.37])
def test_a_spline_is_scipys_natural_one(delay):
    study = STATED | {"states": {"x": f"g*u(t - {delay}) - k*x" if delay else "g*u - k*x"}}
    found = kktcov.simulate(study, pd.DataFrame({"t": T, "u": SMOOTH})).outputs.fitted
    assert_allclose(found, response(lambda t: SPLINE(max(t - delay, T[0]))), atol=1e-6)


def test_a_spline_passes_over_an_empty_cell():
    given = np.arange(len(T)) % 7 != 3
    data = pd.DataFrame({"t": T, "u": np.where(given, SMOOTH, np.nan)})
    expected = response(CubicSpline(T[given], SMOOTH[given], bc_type="natural"))
    assert_allclose(kktcov.simulate(STATED, data).outputs.fitted, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("values", "signal", "hold"),
    [
        (SMOOTH, SPLINE, "spline"),
        (SMOOTH, lambda t: np.interp(t, T, SMOOTH), "linear"),
        (VALVE, lambda t: VALVE[np.searchsorted(T, t, "right") - 1], "previous"),
        (VALVE, lambda t: np.interp(t, T, VALVE), "linear"),
    ],
)
def test_a_fit_finds_the_hold_and_whatever_reads_it_takes_that(values, signal, hold, tmp_path):
    exact, rows = response(signal), pd.DataFrame({"t": T, "u": values})
    data = rows.assign(y=exact + 0.003 * np.random.default_rng(0).standard_normal(len(T)))
    result = kktcov.fit(LAG, data, starts=1)
    result.save(tmp_path, report=hold == "spline")
    assert (result.as_stored()["holds"], result.verdict) == ({"u": hold}, "green")
    assert f"is taken as `{hold}`" in result.text()
    assert (abs(result.estimates.value - [2, 0.8]) < 3 * result.estimates["std"]).all()
    for command in (kktcov.predict, kktcov.simulate):
        found = command(LAG, rows, fit=tmp_path)
        assert not found.warnings
        assert_allclose(found.outputs.fitted, exact, atol=0.01)
    assert_allclose(kktcov.track(LAG, data, fit=tmp_path).states.x, exact, atol=0.01)
    planned = kktcov.design(LAG, rows, fit=tmp_path).estimates["planned"]
    assert_allclose(planned, result.estimates["std"] / 2**0.5, rtol=0.2)


def test_an_online_tracker_cannot_know_a_spline():
    with pytest.raises(kktcov.InputError, match="yet to come"):
        kktcov.Tracker(STATED)


def test_a_set_point_of_many_small_steps_is_held():
    u, pole = np.arange(30.0).repeat(3), np.exp(-0.8)
    y = lfilter([0, 1 - pole], [1, -pole], u) + np.random.default_rng(0).normal(0, 0.05, len(u))
    study = {"states": {"x": "k*(u - x)"}, "inputs": ["u"], "initial": {"x": 0}}
    study |= {"parameters": {"k": 0.5}, "outputs": {"y": {"value": "x", "sigma": 0.05}}}
    result = kktcov.fit(study, pd.DataFrame({"t": np.arange(90), "u": u, "y": y}), starts=1)
    assert result.as_stored()["holds"] == {"u": "previous"}
    assert result.estimates.value["k"] == pytest.approx(0.8, abs=0.03)


def test_the_intervals_span_two_holds_that_a_gain_makes_alike():
    t, w = np.arange(100.0), 0.6
    exact = 2 * (0.8 * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-0.8 * t)) / (0.64 + w * w)
    y = exact + 0.03 * np.random.default_rng(1).standard_normal(len(t))
    study = LAG | {"outputs": {"y": {"value": "x", "sigma": 0.03}}, "derived": {"static": "g/k"}}
    data = pd.DataFrame({"t": t, "u": np.sin(w * t), "y": y})
    found, plain = (kktcov.fit(study, data, starts=1, covariance=x) for x in ("auto", "hessian"))
    assert (found.as_stored()["holds"], found.verdict) == ({"u": "linear"}, "amber")
    for name, truth in {"g": 2, "static": 2.5}.items():
        assert found.intervals.lower95[name] < truth < plain.intervals.lower95[name]
