"""Substrates that run out, latent heats and troughs, in every command that steps a model."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import binom, ive, wrightomega

import kktcov
from kktcov.readers.load import load_study

TIMES = np.arange(0.0, 16, 1.5)


def enzyme(km, **keys):
    return {
        "states": {"s": "-v", "p": "v"},
        "definitions": {"v": f"vmax*s/({km} + s)"},
        "initial": {"s": 40, "p": 0},
        "parameters": {"vmax": {"guess": 5, "prior": {"normal": [5, 0.5]}}},
        "outputs": {"y": {"value": "p", "sigma": 0.2}},
    } | keys


def product(t, km, vmax=5):
    """Schnell and Mendoza's closed form."""
    return 40 - km * wrightomega(np.log(40 / km) + (40 - vmax * np.asarray(t)) / km).real


# The peak holds 10 units of heat, so beyond it x = 10 + vmax*t - 10.
MELTING = enzyme(
    1,
    states={"x": "vmax/c(x)"},
    definitions={},
    tables={"c": {"x": [0, 31.8, 32, 32.2, 200], "y": [1, 1, 51, 1, 1]}},
    initial={"x": 10},
    outputs={"y": {"value": "x", "sigma": 0.2}},
)


def measured(values, times=TIMES):
    noise = 0.2 * np.random.default_rng(3).standard_normal(len(times))
    return pd.DataFrame({"t": times, "y": values + noise})


@pytest.mark.parametrize(("km", "form"), [(0.05, "s"), (1e-8, "s"), (1e-3, "p")])
def test_a_simulation_stops_at_the_pole(km, form):
    of_product = {"states": {"p": "v"}, "initial": {"p": 0}}
    of_product["definitions"] = {"v": f"vmax*(40 - p)/({km} + 40 - p)"}
    study = enzyme(km, **(of_product if form == "p" else {}))
    found = kktcov.simulate(study, times=[0, 4, 90]).outputs["fitted"]
    np.testing.assert_allclose(found, product([0, 4, 90], km), atol=1e-4)


def test_a_fit_and_its_prediction_follow_a_substrate_that_runs_out():
    fit = kktcov.fit(enzyme(0.02), measured(product(TIMES, 0.02)), starts=1)
    vmax, std = fit.estimates.loc["vmax"]
    assert abs(vmax - 5) < 3 * std < 0.1
    np.testing.assert_allclose(fit.states["p"], product(fit.states["t"], 0.02, vmax), atol=2e-3)
    later = kktcov.predict(enzyme(0.02), pd.DataFrame({"t": [30, 60]}), fit=fit)
    np.testing.assert_allclose(later.outputs["fitted"], 40, atol=1e-4)


def test_a_prediction_takes_up_the_latent_heat():
    fit = kktcov.fit(MELTING, measured(10 + 5 * TIMES[:3], TIMES[:3]), starts=1)
    later = kktcov.predict(MELTING, pd.DataFrame({"t": [9, 20]}), fit=fit).outputs
    np.testing.assert_allclose(later["fitted"], fit.estimates.value["vmax"] * later["t"], 1e-6)


@pytest.mark.parametrize(
    ("study", "noisy", "expected"), [(enzyme(0.02), "p", 40), (MELTING, "x", 100)]
)
def test_an_sde_with_next_to_no_noise_follows_its_ode(study, noisy, expected):
    study = study | {"diffusion": {noisy: 1e-6}}
    found = kktcov.simulate(study, times=[0, 10, 20]).outputs["fitted"].iloc[-1]
    assert found == pytest.approx(expected, abs=0.01)
    tracked = kktcov.track(study, pd.DataFrame({"t": [0, 20], "y": [0, np.nan]})).states
    assert tracked[noisy].iloc[-1] == pytest.approx(expected, abs=1e-3)


def test_the_tracker_keeps_its_digits_in_a_trough():
    study = MELTING | {"states": {"x": "vmax*x*(1 - 2*(t < 10))"}, "tables": {}}
    tracked = kktcov.track(study, pd.DataFrame({"t": [0, 10, 20], "y": [10, np.nan, np.nan]}))
    np.testing.assert_allclose(tracked.states["x"], [10, 10 * np.exp(-50), 10], rtol=1e-3)


def test_an_overflow_sets_out_from_nothing():
    study = MELTING | {"states": {"x": "max(sin(t) - 0.6, 0)^1.5"}, "initial": {"x": 0}}
    study |= {"tables": {}, "parameters": {}}
    found = kktcov.simulate(study, times=[0, 40]).outputs["fitted"].iloc[-1]
    expected = solve_ivp(lambda t, x: max(np.sin(t) - 0.6, 0) ** 1.5, (0, 40), [0], max_step=0.02)
    assert found == pytest.approx(expected.y[0, -1], rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "count"),
    [
        ("-s/(1 + s) - exp(-p)*s/(2 + s)", 2),
        ("(s + 40)/(1 - exp(-(s + 40)/10))", 0),
        ("sin(s - 1)/(s - 1)", 0),
        ("where(s > 2, 1/(s - 1), 1)", 0),
        ("1/(1 + (2/(s - 32))^2)", 1),
        ("-s/(exp(-t) + s)", 1),
    ],
)
def test_only_what_no_path_can_pass_is_a_pole(rate, count):
    study = enzyme(1, states={"s": rate, "p": "v"}, definitions={"v": "vmax"})
    assert len(load_study(study, measured(TIMES)).model.poles) == count


def test_a_hill_term_does_not_let_its_substrate_through_zero():
    study = enzyme(1, definitions={"v": "vmax*s^2/(0.002^2 + s^2)"})
    rows = pd.DataFrame({"t": [0, 60], "y": [0, np.nan]})
    assert kktcov.simulate(study, rows).outputs["fitted"].iloc[-1] == pytest.approx(40, abs=1e-3)
    assert kktcov.track(study, rows).states["p"].iloc[-1] == pytest.approx(40, abs=1e-3)


def test_a_path_passes_a_pole_that_is_switched_off():
    study = enzyme(1, states={"s": "-vmax", "p": "where(t > 2, 1/(s - 32), 0)"}, definitions={})
    found = kktcov.simulate(study, times=[0, 4]).outputs["fitted"].iloc[-1]
    assert found == pytest.approx(-np.log(12 / 2) / 5, rel=1e-5)


@pytest.mark.parametrize(
    ("hump", "area"), [("max(0, (s - 11)*(13 - s))", 4 / 3), ("max(0, 1 - abs(s - 12)/0.1)", 0.1)]
)
def test_a_kink_that_turns_back_between_two_rows_is_seen(hump, area):
    study = enzyme(1, states={"s": "-vmax", "p": hump}, definitions={}, diffusion={"s": 1e-3})
    rows = pd.DataFrame({"t": [0, 13], "y": [0, np.nan]})
    assert kktcov.track(study, rows).states["p"].iloc[-1] == pytest.approx(area / 5, rel=1e-3)
    study |= {"outputs": {"y": {"value": "s", "sigma": 0.01}}}
    fit = kktcov.fit(study, rows.assign(y=[40, -25]), starts=1)
    assert fit.states["p"].iloc[-1] == pytest.approx(area / 5, rel=0.02)


def test_a_noisy_state_does_not_stick_to_a_jump():
    study = MELTING | {"states": {"x": "-2*sign(x)"}, "initial": {"x": 0}, "diffusion": {"x": 1}}
    found = kktcov.simulate(study | {"tables": {}, "parameters": {}}, times=2.0 * np.arange(500))
    # The stationary law is Laplace's, whose mean distance is g²/2a.
    assert abs(found.outputs["fitted"]).mean() == pytest.approx(1 / 4, rel=0.15)


def test_later_rows_are_refused_where_the_path_cannot_be_followed_again():
    rng, x, rows = np.random.default_rng(2), 0.5, []
    for t in np.arange(0, 28, 0.5):
        u = -1.8 * x + rng.standard_normal()
        rows.append((t, u, x + 0.05 * rng.standard_normal()))
        x = np.exp(0.5) * (x + u) - u
    rows = pd.DataFrame(rows, columns=["t", "u", "y"])
    study = {
        "states": {"x": "a*x + u"},
        "inputs": {"u": {"hold": "previous"}},
        "parameters": {"a": 0.9},
        "outputs": {"y": {"value": "x", "sigma": 0.05}},
    }
    with pytest.raises(kktcov.InputError, match="too unstable"):
        kktcov.predict(study, rows[54:].drop(columns="y"), fit=kktcov.fit(study, rows[:54]))
    soon = kktcov.predict(study, rows[8:9].drop(columns="y"), fit=kktcov.fit(study, rows[:8]))
    assert soon.outputs["fitted"].item() == pytest.approx(rows["y"][8], abs=0.25)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("10^u/(1 + 10^u)^2", 1 / np.log(10)),
        ("exp(u - exp(u))", 1),
        ("1/(exp(u) + exp(-u))", np.pi / 2),
        ("exp(-u*(u + 2) - 1)", np.sqrt(np.pi)),
    ],
)
@pytest.mark.parametrize("clock", ["t", "s"])
def test_a_peak_of_exponentials_is_not_stepped_over(shape, area, clock):
    study = {
        "states": {"s": "1", "x": f"({shape})/0.05"},
        "definitions": {"u": f"({clock} - 6.3)/0.05"},
        "initial": {"s": 0, "x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.2}},
    }
    found = kktcov.simulate(study, times=[0, 12]).outputs["fitted"]
    np.testing.assert_allclose(found, [0, area], atol=1e-4)


@pytest.mark.parametrize(
    ("pulse", "mean"),
    [
        ("exp(50*(cos(p - 2) - 1))", ive(0, 50)),
        ("cos(p - 2)^100", binom(100, 50) / 2**100),
        ("(1 + tanh(1e4*(sin(p) - 0.5)))/2", 1 / 3),
    ],
)
def test_no_pulse_of_a_phase_is_stepped_over(pulse, mean):
    study = {
        "states": {"p": "2*pi/24", "x": pulse},
        "initial": {"p": 0, "x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.2}},
    }
    found = kktcov.simulate(study, times=[0, 336]).outputs["fitted"]
    np.testing.assert_allclose(found, [0, 336 * mean], rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "daily"),
    [
        ("c(mod(t, 24))", 12.5),
        ("floor(mod(t, 24)/6)", 36),
        ("16 < mod(t, 24) and mod(t, 24) < 24", 8),
    ],
)
def test_a_level_at_the_top_of_a_sawtooth(rate, daily):
    study = {
        "states": {"x": rate},
        "tables": {"c": {"x": [0, 8, 17, 24], "y": [0, 1, 0.5, 0]}},
        "initial": {"x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.2}},
    }
    found = kktcov.simulate(study, times=[0, 24, 240]).outputs["fitted"]
    np.testing.assert_allclose(found, [0, daily, 10 * daily], rtol=1e-6)


def test_a_trigger_that_is_grazed_just_before_a_row_ends_its_step():
    """The trigger holds only around 0.95 of the way to the row."""
    study = {
        "states": {"s": "1", "x": "0"},
        "initial": {"s": 0, "x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.2}},
    }
    for centre in np.linspace(10.92, 10.97, 6):
        events = [{"when": f"(s - {centre})^2 < 0.0004", "add": {"x": 1}}]
        found = kktcov.simulate(study | {"events": events}, times=np.arange(12)).outputs["fitted"]
        assert found.iloc[-1] == pytest.approx(1)


@pytest.mark.parametrize("power", ["(t/3600)^100", "(t/3600)^n", "(t/K)^100", "(t/K)^n", "(s/K)^n"])
def test_a_steep_power_of_a_ratio_keeps_its_value(power):
    study = {
        "states": {"s": "1", "x": f"1/(1 + {power})"},
        "constants": {"K": 3600, "n": 100},
        "initial": {"s": 0, "x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.2}},
    }
    found = kktcov.simulate(study, times=[0, 10_000]).outputs["fitted"]
    np.testing.assert_allclose(found, [0, 3600 / np.sinc(1 / 100)], rtol=1e-6)


@pytest.mark.parametrize(("width", "height"), [(0.5, 20), (0.2, 10), (0.05, 11)])
def test_a_noisy_path_passes_levels_of_a_peak_that_coincide(width, height):
    study = {"states": {"x": f"1/(1 + {height}*exp(-((x - 5)/{width})^2))"}, "initial": {"x": 0}}
    study |= {"diffusion": {"x": 1e-5}, "outputs": {"y": {"value": "x", "sigma": 0.01}}}
    found = kktcov.simulate(study, times=np.arange(31.0)).outputs.fitted.iloc[-1]
    assert found == pytest.approx(30 - height * width * np.sqrt(np.pi), abs=0.01)
