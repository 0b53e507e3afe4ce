"""Nothing is stepped over: narrow features, branches, seeds and cycles, against outside answers."""

import numpy as np
import pandas as pd
import pytest
from decay_study import kinds
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf, expit, gamma

import kktcov


def path(value, times, **study):
    study = {"outputs": {"y": {"value": value, "sigma": 1}}, "start": 0} | study
    return kktcov.simulate(study, times=times).outputs.fitted.to_numpy()


# Each rate's integral over w, which rises from 0 to 9 at a pace of 1.5.
WINDOWS = {
    "step(w - 4.1)*step(4.102 - w)": 0.002,
    "where(w - 4.1, where(w - 4.102, 0, 1), 0)": 0.002,
    "max(0.001 - abs(w - 4.1), 0)": 1e-6,
    "min(max(w - 4.1, 0), max(4.102 - w, 0))": 1e-6,
    "peak(w)": 0.001,
    "exp(-((w - 4.1)/0.001)^2)": 0.001 * np.sqrt(np.pi),
    "2^(-((w - 4.1)^2 + (w - 1.5*t)^2)/0.001^2)": 0.001 * np.sqrt(np.pi / np.log(2)),
    "1/cosh((w - 4.1)/0.01)^2": 0.02,
    "exp(-168100 + 82000*w - 10000*w^2)": 0.01 * np.sqrt(np.pi),
    "1 - 1/(1 + sech((w - 4.1)/0.001)^2)": 0.001 * np.sqrt(2) * np.arcsinh(1),
    "1/(1 + 2^((w - 4.1)/0.001)) - 1/(1 + 2^((w - 4.09)/0.001))": 0.01,
    "sech((w - 4.1)/0.001)^2": 0.002,
    "log(1 + exp((w - 4.1)/0.01)) + log(1 + exp((4.1 - w)/0.01)) - abs(w - 4.1)/0.01": np.pi**2
    / 300,
    "tanh((w - 4.1)/1e-4) - tanh((w - 4.102)/1e-4)": 0.004,
    "step(sin(9*w) - 0.9999)": 13 * 2 * np.arccos(0.9999) / 9,
    "step(mod(w, 1) - 0.998)": 0.018,
    "step(mod(t, 1) - 0.998)": 1.5 * 0.012,
    "peak(1.5*t)": 0.001,
    "step(0.01 - hypot(w - 4.1, 0.75*w - 3.075))": 0.016,
    "exp(-hypot(w - 4.1, 0.75*w - 3.075)/0.01)": 0.016,
    "1/(1 + exp((8 - w)/0.005))": 1,
}


@pytest.mark.parametrize("rate", WINDOWS)
def test_a_narrow_window_is_integrated(rate):
    table = {"peak": {"x": [4.1, 4.101, 4.102], "y": [0, 1, 0]}}
    area = path("x", [6], states={"w": 1.5, "x": rate}, initial={"w": 0, "x": 0}, tables=table)
    assert area == pytest.approx(WINDOWS[rate] / 1.5, rel=1e-4)


def test_dry_friction_sticks_where_the_spring_is_too_weak():
    """Each half swing loses twice the friction, and the mass stays where it then turns."""
    states = {"x": "v", "v": "-x - 0.3*sign(v)"}
    turns = path("x", np.pi * np.array([1, 2, 3, 4, 9]), states=states, initial={"x": 2, "v": 0})
    assert_allclose(turns, [-1.4, 0.8, -0.2, -0.2, -0.2], atol=1e-5)


def heated(power, times, width):
    """The heat that has gone in is the integral of a heat capacity with a Gaussian peak."""

    def heat(x):
        return x + 5 * (1 + erf((x - 7) / width))

    return np.array([brentq(lambda x, t=t: heat(x) - power * t, -1, 99) for t in times])


def exact_fit(curve, data, sigma, guess, within=0.1):
    """The estimate of one parameter, and its std from the cost's second difference."""

    def cost(p):
        return np.sum((curve(p) - data) ** 2) / (2 * sigma**2)

    h = 1e-4 * guess
    best = brentq(lambda p: cost(p + h) - cost(p - h), (1 - within) * guess, (1 + within) * guess)
    return best, h / np.sqrt(cost(best + h) - 2 * cost(best) + cost(best - h))


TIMES = np.array([0, 3, 6, 20, 23, 26.0])
NOISE = np.array([0, 0.4, -0.5, 0.6, -0.7, 0.3])
KNOTS = {"x": [6.99, 7, 7.01], "y": [1, 1001, 1]}


@pytest.mark.parametrize(
    "capacity", ["cp(x)", "1 + 10*exp(-((x - 7)/0.01)^2)/(0.01*sqrt(pi))"], ids=["table", "smooth"]
)
def test_a_fit_sees_a_latent_heat(capacity):
    def curve(power):
        return heated(power, TIMES, 0.01)

    study = {"states": {"x": f"P/({capacity})"}, "initial": {"x": 0}, "parameters": {"P": 0.9}}
    study |= {"tables": {"cp": KNOTS}, "outputs": {"y": {"value": "x", "sigma": 0.5}}}
    data = pd.DataFrame({"t": TIMES, "y": curve(1) + NOISE})

    fit = kktcov.fit(study, data, covariance="hessian", processes=1)

    assert_allclose(fit.estimates.loc["P"], exact_fit(curve, data.y, 0.5, 1), rtol=2e-3)
    assert kinds(fit) == []


def test_the_tracker_sees_a_latent_heat():
    study = {
        "states": {"x": "1/cp(x)"},
        "initial": {"x": 0},
        "tables": {"cp": KNOTS | {"x": [6.75, 7, 7.25], "y": [1, 41, 1]}},
    }
    data = pd.DataFrame({"t": TIMES, "y": heated(1, TIMES, 0.01)})
    track = kktcov.track(study | {"outputs": {"y": {"value": "x", "sigma": 0.5}}}, data)
    assert_allclose(track.states["x"], data.y, atol=1e-3)


def test_a_fit_that_slides_is_right_and_says_that_it_chatters():
    def curve(rate):
        return np.minimum(rate * TIMES, 7)

    study = {"states": {"x": "2*k*step(7 - x) - k"}, "initial": {"x": 0}, "parameters": {"k": 0.9}}
    data = pd.DataFrame({"t": TIMES, "y": curve(1) + NOISE})

    fit = kktcov.fit(study | {"outputs": {"y": {"value": "x", "sigma": 0.5}}}, data, starts=1)

    assert_allclose(fit.estimates.loc["k"], exact_fit(curve, data.y, 0.5, 1), rtol=1e-4)
    assert kinds(fit) == ["jump"]


def test_a_tank_that_runs_empty_has_the_error_bars_of_its_closed_form():
    times = np.linspace(0.2, 9, 25)

    def curve(n):
        return np.maximum(3 ** (1 - n) - (1 - n) * 0.6 * times, 0) ** (1 / (1 - n))

    data = pd.DataFrame({"t": times, "y": curve(0.25) + 0.02 * np.cos(7 * times)})
    study = {"states": {"h": "-0.6*h^n"}, "initial": {"h": 3}, "parameters": {"n": 0.3}, "start": 0}
    study |= {"outputs": {"y": {"value": "h", "sigma": 0.02}}}

    fit = kktcov.fit(study, data, covariance="hessian", starts=1)

    assert_allclose(fit.estimates.loc["n"], exact_fit(curve, data.y, 0.02, 0.25), rtol=2e-3)


def test_a_root_is_zero_only_within_the_error_of_zero():
    tank = {"states": {"h": "-sqrt(h)"}, "initial": {"h": 1}}
    assert_allclose(path("sqrt(h)", [1, 3], **tank), [0.5, 0], atol=1e-5)
    level = {"states": {"a": "-sqrt(a - b)", "b": "sqrt(a - b)"}, "initial": {"a": 2, "b": 1}}
    assert_allclose(path("a", [0.5, 3], **level), [1.625, 1.5], rtol=1e-5)
    odd = {"states": {"x": "-x^n"}, "initial": {"x": -4}, "parameters": {"n": 1}}
    assert path("x", [1], **odd) == pytest.approx(-4 / np.e, rel=1e-5)
    with pytest.raises(kktcov.ConvergenceError, match="leaves the domain"):
        path("h", [5], states={"h": "-1 - sqrt(h)"}, initial={"h": 1})


def bound_root(total):
    return (total - 2.05 + np.sqrt((total - 2.05) ** 2 + 0.2 * total)) / 2


@pytest.mark.parametrize(
    "equation", ["f + 2*f/(0.05 + f) - TOTAL", "f^2 + (2.05 - TOTAL)*f - 0.05*TOTAL"]
)
@pytest.mark.parametrize(("first", "then"), [(9, 0.3), (0.3, 40)])
@pytest.mark.parametrize("how", ["event", "step"])
def test_an_algebraic_variable_keeps_its_branch_across_a_jump(equation, first, then, how):
    total = "x" if how == "event" else f"(x + {then - first}*step(t - 1))"
    study = {"states": {"x": 0}, "algebraic": {"f": equation.replace("TOTAL", total)}}
    study |= {"initial": {"x": first, "f": {"guess": first}}}
    study |= {"events": [{"at": 1, "set": {"x": then}}] if how == "event" else []}
    assert_allclose(path("f", [0.5, 1, 2], **study), bound_root(np.array([first, then, then])))


def jumped(equation, guess, first, then):
    study = {"states": {"a": 0}, "algebraic": {"z": equation}}
    study |= {"initial": {"a": first, "z": {"guess": guess}}}
    return path("z", [2], events=[{"at": 1, "set": {"a": then}}], **study)[0]


@pytest.mark.parametrize("then", [8, 20, 50, 100])
def test_a_long_jump_ends_on_the_root_that_it_began_on(then):
    assert jumped("(z - a)^3 - (z - a)", 1, 0, then) == pytest.approx(then + 1)
    assert jumped("sin(z - a^2) - 0.5", 0.5, 0, then) == pytest.approx(then**2 + np.pi / 6)


def test_a_jump_may_reverse_a_flow_but_not_pass_a_fold():
    assert jumped("z*abs(z) - a", 1, 4, -9) == pytest.approx(-3)
    with pytest.raises(kktcov.KktcovError):
        jumped("z^3 - z - a", -2, -2, 2)


@pytest.mark.parametrize("base", [0.09, 0.101, 0.2])
def test_a_bolus_of_base_passes_the_equivalence_point(base):
    def charge(z):
        return z + base - 1e-14 / z - 1.8e-6 / (1.8e-5 + z)

    found = jumped("z + a - 1e-14/z - 1.8e-6/(1.8e-5 + z)", 1e-3, 0, base)
    assert found == pytest.approx(brentq(charge, 1e-15, 1, xtol=1e-30), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "equation",
    [
        "z*((a - 20)^2 + 0.01) - 1",
        "z*((a - 20)^2 + 0.01) + 0.5*(z/50)^3 - 1.5",
        "z^3*((a - 20)^2 + 0.01) - 2500",
    ],
)
def test_a_peak_of_an_algebraic_variable_is_seen(equation):
    study = {"states": {"a": 1, "x": "z > 50"}, "algebraic": {"z": equation}}
    found = path("x", [50.3], initial={"a": 0, "x": 0, "z": {"guess": 1}}, **study)
    assert found == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parametrize("equation", ["H - 1e-14/H - acid", "H^2 - acid*H - 1e-14"])
def test_a_titration_passes_its_equivalence_point(equation):
    study = {"states": {"acid": -0.02}, "algebraic": {"H": equation}}
    pH = path("-log10(H)", [4, 6], initial={"acid": 0.1, "H": {"guess": 0.1}}, **study)
    assert_allclose(pH, [-np.log10(0.02), 14 + np.log10(0.02)], rtol=1e-6)


SEEDS = {
    "a trough of 1e-100": ({"x": "115.13*(t - 2)*x"}, {"x": 1}),
    "a tiny feed": ({"x": "1e-12 + 6*x*(1 - x)"}, {"x": 0}),
    "a tiny seed": ({"x": "7*x*(1 - x)"}, {"x": 1e-12}),
    "a lockdown": (
        {"w": "(200*step(t - 2) + 1)*x - 40*w", "x": "40*w - 50*x"},
        {"w": 0, "x": 1},
    ),
}


@pytest.mark.parametrize("case", SEEDS)
def test_a_state_that_grows_from_almost_nothing_keeps_its_digits(case):
    states, initial = SEEDS[case]

    def rates(t, values):
        names = dict(zip(states, values, strict=True)) | {"t": t, "step": lambda u: u >= 0}
        return [eval(rate, names) for rate in states.values()]

    end = 3.5 if case == "a lockdown" else 4
    exact = solve_ivp(
        rates, (0, end), [*initial.values()], "DOP853", rtol=1e-11, atol=1e-150, first_step=1e-3
    )

    assert path("x", [end], states=states, initial=initial) == pytest.approx(
        exact.y[-1, -1], rel=1e-4
    )


def test_a_saturated_elimination_has_a_steady_cycle_only_under_its_capacity():
    def trough(dose):
        study = {"states": {"x": "-10*x/(50 + x)", "cleared": "10*x/(50 + x)"}, "doses": {"x": {}}}
        study |= {"initial": {"x": 0, "cleared": 0}}
        study |= {"outputs": {"y": {"value": "x + 1e3*cleared", "sigma": 1}}}
        data = pd.DataFrame({"t": [0, 12], "AMT": [dose, 0], "SS": [1, 0], "II": [12, 0], "y": 1})
        return kktcov.simulate(study, data).outputs.fitted.iloc[-1] - 1e3 * dose

    assert trough(119.9) == pytest.approx(119.9 / np.expm1((120 - 119.9) / 50), rel=1e-4)
    with pytest.raises(kktcov.ConvergenceError, match="no stable steady state"):
        trough(120.1)


def test_a_table_of_ten_thousand_points_is_followed():
    x = np.linspace(0, 3, 10_000)
    table = {"f": {"x": x.tolist(), "y": np.exp(-x).tolist(), "interpolation": "spline"}}
    end = path("x", [5], states={"x": "f(x)"}, initial={"x": 0}, tables=table)
    assert end == pytest.approx(np.log(6), rel=1e-6)


@pytest.mark.parametrize("when", ["mod(t, 24) < 12", "mod(t, 24) <= 0", "mod(w, 24) < 1"])
def test_a_daily_trigger_fires_on_each_day_between_two_rows(when):
    study = {"states": {"w": 1, "n": 0}, "initial": {"w": 0, "n": 0}}
    assert path("n", [250], events=[{"when": when, "add": {"n": 1}}], **study) == 10


def test_a_steady_cycle_leaves_alone_an_infusion_that_only_another_subject_has():
    study = {"states": {"x": "-1e-4*x"}, "initial": {"x": 0}, "doses": {"x": {}}, "group": "ID"}
    rows = [(1, 0, 1e-6, 1e-9, 1, 7200), (2, 0, 1e-6, 0, 1, 7200), (2, 7200, 0, 0, 0, 0)]
    data = pd.DataFrame(rows, columns=["ID", "t", "AMT", "RATE", "SS", "II"]).assign(y=1)
    result = kktcov.simulate(study | {"outputs": {"y": {"value": "x", "sigma": 1}}}, data)
    assert result.outputs.fitted.iloc[-1] == pytest.approx(1e-6 / np.expm1(0.72), rel=1e-6, abs=0)


def test_sliding_takes_the_mean_of_the_two_rates():
    """The heater is on for the share of the time at which 1.5² of it makes up for the loss."""
    states = {"x": "(1.5*step(1 - x))^2 - 0.6*x", "charge": "1.5*step(1 - x)"}
    charge = path("charge", [10], states=states, initial={"x": 1, "charge": 0})
    assert charge == pytest.approx(10 * 1.5 * 0.6 / 1.5**2, rel=1e-5)


@pytest.mark.parametrize(
    "study",
    [
        {"states": {"x": "i^2 - 0.6*x", "z": 0}, "algebraic": {"i": "i - 1.5*step(1 - x)"}},
        {"states": {"x": "step(c - x) - 0.6*x", "z": "step(1 - x/c)"}, "parameters": {"c": 1}},
        {"states": {"x": "step(1 - x) - 0.6*x", "z": "max(1 - x, 0) > 0"}},
    ],
    ids=["a nonlinear algebraic variable", "a ratio", "a maximum"],
)
def test_sliding_that_one_layer_cannot_give_is_an_error(study):
    with pytest.raises(kktcov.ConvergenceError, match="chatters"):
        path("z", [10], initial={"x": 0, "z": 0}, **study)


def test_a_block_at_rest_breaks_away_under_a_rising_force():
    speed = path("v", [10], states={"v": "t/2 - 1.5*sign(v)"}, initial={"v": 0})
    assert speed == pytest.approx(7**2 / 4, rel=1e-6)


@pytest.mark.parametrize("width", [1e-5, 1e-8])
def test_smoothed_friction_has_the_error_bars_of_dry_friction(width):
    times = np.linspace(0.3, 12, 20)

    def curve(friction):
        swings = np.minimum(times // np.pi, 3)
        reach = 2 - friction * (2 * swings + 1)
        moving = (-1) ** swings * friction + reach * np.cos(times)
        return np.where(swings < 3, moving, 6 * friction - 2)

    study = {"states": {"x": "v", "v": f"-x - mu*tanh(v/{width})"}, "initial": {"x": 2, "v": 0}}
    study |= {"parameters": {"mu": 0.3}, "outputs": {"y": {"value": "x", "sigma": 0.02}}}
    data = pd.DataFrame({"t": times, "y": curve(0.3) + 0.02 * np.cos(7 * times)})

    fit = kktcov.fit(study | {"start": 0}, data, covariance="hessian", starts=1)

    assert_allclose(fit.estimates.loc["mu"], exact_fit(curve, data.y, 0.02, 0.3), rtol=5e-3)


@pytest.mark.parametrize(
    "clock",
    [
        {"states": {"since": "V <= 0"}},
        {"states": {"since": "on", "on": 0}, "events": [{"when": "V < 0", "set": {"on": 1}}]},
    ],
    ids=["comparison", "event"],
)
@pytest.mark.usefixtures("inverse_hessian")
def test_the_time_at_which_a_drop_has_evaporated_has_its_error_bar(clock):
    times = np.linspace(0.3, 9, 12)

    def curve(k):
        return np.maximum(times - 3 / k, 0)

    study = clock | {"states": clock["states"] | {"V": "-k*V^(2/3)"}, "parameters": {"k": 0.9}}
    study |= {"initial": dict.fromkeys(clock["states"], 0) | {"V": 1}, "start": 0}
    data = pd.DataFrame({"t": times, "y": curve(0.8) + 0.05 * np.cos(7 * times)})

    fit = kktcov.fit(study | {"outputs": {"y": {"value": "since", "sigma": 0.05}}}, data, starts=1)

    assert_allclose(fit.estimates.loc["k"], exact_fit(curve, data.y, 0.05, 0.8), rtol=5e-3)


def test_an_algebraic_angle_makes_no_whole_turns():
    study = {"states": {"x": 5}, "algebraic": {"a": "sin(a) - 0.9*sin(x)"}, "initial": {"x": 0}}
    times = np.linspace(0.4, 10, 25)
    assert_allclose(path("a", times, **study), np.arcsin(0.9 * np.sin(5 * times)), atol=1e-8)


@pytest.mark.parametrize(
    "study",
    [
        {"states": {"x": 0, "z": "g - z"}, "algebraic": {"g": "g - 2*z*step(t - 40)"}},
        {"states": {"x": "-x", "z": "z"}, "events": [{"at": 40, "set": {"z": "x"}}]},
        {"states": {"x": 0, "z": "-z/2"}, "events": [{"at": 80, "set": {"z": "exp(40)*z"}}]},
    ],
    ids=["through an algebraic variable", "handed over", "multiplied"],
)
def test_a_state_that_has_fallen_keeps_its_digits_for_whatever_needs_them(study):
    assert path("z", [80], initial={"x": 1, "z": 1}, **study) == pytest.approx(1, rel=1e-4)


def test_a_steady_start_is_that_of_the_start_itself():
    end = path("z", [1], states={"z": "1 + (t > 0) - z"}, initial={"z": "steady"})
    assert end == pytest.approx(2 - np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("when", ["x <= 0.3", "x < 0.3", "3*w <= 0.9"])
def test_an_event_sees_its_comparison_hold_and_fires_once(when):
    study = {"states": {"x": "-0.3*x", "n": 0}, "initial": {"x": 1, "n": 0, "w": {"guess": 1}}}
    study |= {"algebraic": {"w": "w^3 - x^3"}} if "w" in when else {"initial": {"x": 1, "n": 0}}
    assert path("n", [9], events=[{"when": when, "add": {"n": when}}], **study) == 1


def test_a_state_that_stops_on_a_level_is_on_it():
    study = {"states": {"x": "-0.3*(x > 0)", "z": "x == 0"}, "initial": {"x": 1, "z": 0}}
    study |= {"events": [{"when": "x < 0", "add": {"z": 100}}]}
    assert path("z", [20], **study) == pytest.approx(20 - 1 / 0.3)


@pytest.mark.parametrize(
    ("heater", "meter"),
    [("step(2 - T)", "step(1 - T/2)"), ("max(2 - T, 0) > 0",) * 2, ("min(T, 2) < 2",) * 2],
)
def test_every_form_of_a_thermostats_test_slides_alike(heater, meter):
    states = {"T": f"1.5*({heater}) - 0.2*T", "energy": f"1.5*({meter})"}
    warm = -np.log(1 - 0.4 / 1.5) / 0.2
    energy = path("energy", [20], states=states, initial={"T": 0, "energy": 0})
    assert energy == pytest.approx(1.5 * warm + 0.4 * (20 - warm), rel=1e-5)


def test_an_input_that_rests_on_its_threshold_has_reached_it():
    data = pd.DataFrame({"t": np.arange(6) * 1.37, "u": [0, 0.3, 0.3, 0.3, 0.3, 0]})
    data["y"] = 1.37 * np.array([0, 0, 1, 2, 3, 3])
    study = {"states": {"z": "A*step(u - 0.3)"}, "initial": {"z": 0}, "parameters": {"A": 2}}
    study |= {"inputs": {"u": {"hold": "linear"}}, "outputs": {"y": {"value": "z", "sigma": 0.01}}}
    assert kktcov.fit(study, data, starts=1).estimates.value["A"] == pytest.approx(1, rel=1e-6)


def test_a_spike_that_is_cut_far_up_has_the_error_bar_of_its_closed_form():
    """With V' = I exp(V), the time that is left to the spike is exp(-V)/I."""
    times = np.linspace(0.15, 6.2, 14)

    def curve(current):
        return -np.log(1 - current * times % 1)

    study = {"states": {"V": "I*exp(V)"}, "initial": {"V": 0}, "parameters": {"I": 0.6}, "start": 0}
    study |= {"events": [{"when": "V > 25", "set": {"V": 0}}]}
    data = pd.DataFrame({"t": times, "y": curve(0.6) + 0.01 * np.cos(7 * times)})

    fit = kktcov.fit(study | {"outputs": {"y": {"value": "V", "sigma": 0.01}}}, data, starts=1)

    exact = exact_fit(curve, data.y, 0.01, 0.6, within=0.002)
    assert_allclose(fit.estimates.loc["I"], exact, rtol=5e-3)


@pytest.mark.parametrize(
    "root", ["sign(h - g)*sqrt(abs(h - g))", "where(h > g, sqrt(h - g), -sqrt(g - h))"]
)
def test_two_tanks_that_level_out_have_the_error_bar_of_their_closed_form(root):
    times = np.linspace(0.2, 9, 25)

    def curve(k):
        return 2.5 + np.maximum(np.sqrt(3) - k * times, 0) ** 2 / 2

    flow = f"k*{root}"
    study = {"states": {"h": f"-{flow}", "g": flow}, "initial": {"h": 4, "g": 1}, "start": 0}
    study |= {"parameters": {"k": 0.35}, "outputs": {"y": {"value": "h", "sigma": 0.02}}}
    data = pd.DataFrame({"t": times, "y": curve(0.4) + 0.02 * np.cos(7 * times)})

    fit = kktcov.fit(study, data, covariance="hessian", starts=1)

    assert_allclose(fit.estimates.loc["k"], exact_fit(curve, data.y, 0.02, 0.4), rtol=2e-3)
    assert "jump" not in kinds(fit)


def test_a_peak_with_an_estimated_exponent_is_seen():
    study = {"states": {"a": 1, "x": "(1 + ((a - 41)/0.1)^2)^(-m)"}, "parameters": {"m": 6}}
    found = path("x", [100], initial={"a": 0, "x": 0}, **study)
    assert found == pytest.approx(0.1 * np.sqrt(np.pi) * gamma(5.5) / gamma(6), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "pulse"),
    [
        ("exp(150*(cos(t - p) - 1))", lambda s: np.exp(150 * (np.cos(s) - 1))),
        ("1/(1 + exp(80*(0.98 - sin(t - p))))", lambda s: expit(80 * (np.sin(s) - 0.98))),
        ("exp(80 - 400/(4 + sin(t - p)))", lambda s: np.exp(80 - 400 / (4 + np.sin(s)))),
        ("exp((sin(t) - level)/0.004)", lambda s: np.exp((np.sin(s) - 1) / 0.004)),
    ],
)
def test_no_pulse_of_a_train_in_time_is_missed(rate, pulse):
    study = {"states": {"x": rate, "level": 0}, "initial": {"x": 0, "level": 1}}
    study |= {"parameters": {"p": 2.5}} if "p)" in rate else {}
    each = 2 * np.pi * pulse(np.linspace(0, 2 * np.pi, 5000, endpoint=False)).mean()
    cycles = np.array([1, 7, 40])
    assert_allclose(path("x", 2 * np.pi * cycles, **study), each * cycles, rtol=1e-5)


@pytest.mark.parametrize(
    "pulse", ["3/0.4*(u/0.4)^2*exp(-(u/0.4)^3)", "(exp(-u/0.03) - exp(-u/0.01))/0.02"]
)
def test_a_pulse_that_a_sawtooth_sets_off_is_seen_in_every_cycle(pulse):
    study = {"states": {"clock": 1, "x": pulse}, "definitions": {"u": "mod(clock, 20)"}}
    found = path("x", [50, 190], initial={"clock": 0, "x": 0}, **study)
    assert_allclose(found, [3, 10], rtol=1e-6)


def test_a_fast_rectified_wave_loses_no_cycle():
    study = {"states": {"x": "sin(100*pi*t) > 0.95"}, "initial": {"x": 0}}
    assert path("x", [300], **study) == pytest.approx(300 * np.arccos(0.95) / np.pi, rel=1e-4)


@pytest.mark.parametrize("wrapped", ["atan2(sin(p), cos(p))", "2*atan(tan(p/2))"])
def test_a_wrapped_angle_is_a_jump_that_the_estimates_move(wrapped):
    t = np.linspace(0.3, 12, 14)
    study = {"states": {"p": "w", "x": wrapped}, "initial": {"p": 0, "x": 0}, "start": 0}
    study |= {"parameters": {"w": 1.7}, "outputs": {"y": {"value": "x", "sigma": 0.1}}}
    angle = np.angle(np.exp(1.7j * t))
    slopes = angle * t / 1.7 - angle**2 / 2 / 1.7**2
    found = kktcov.design(study, pd.DataFrame({"t": t, "y": 0.0})).estimates["planned"]["w"]
    assert found == pytest.approx(0.1 / np.linalg.norm(slopes), rel=1e-4)


def test_every_turn_of_a_fast_shaft_is_counted():
    study = {"states": {"a": "100", "n": "0"}, "initial": {"a": 0, "n": 0}}
    found = path("n", [60, 1200], events=[{"when": "sin(a) < 0", "add": {"n": 1}}], **study)
    assert list(found) == [955, 19099]


def test_every_brief_peak_of_a_long_record_is_seen():
    study = {"states": {"x": "max(sin(2*pi*t) - 0.999, 0)"}, "initial": {"x": 0}}
    expected = 3650 * (np.sqrt(1 - 0.999**2) - 0.999 * np.arccos(0.999)) / np.pi
    assert path("x", [3650], **study)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("variable", ["c", "t"])
@pytest.mark.parametrize("n", [24, 160])
@pytest.mark.parametrize(
    "window",
    [
        "V^n/(a^n + V^n)*b^n/(b^n + V^n)",
        "1/(1 + (V/b)^n) - 1/(1 + (V/a)^n)",
        "1/(1 + (a/V)^n)/(1 + (V/b)^n)",
        "(V/a)^n/(1 + (V/a)^n)^2",
        "(V/a)^n/(1 + (V/a)^(2*n))",
    ],
)
def test_a_window_of_hill_terms_is_seen(window, n, variable):
    constants, c = {"n": n, "a": 7, "b": 8}, np.linspace(3, 20, 100_001)
    heights = eval(window.replace("^", "**"), constants | {"V": c})
    study = {"states": {"c": 1, "x": window.replace("V", variable)}, "constants": constants}
    found = path("x", [500], initial={"c": 0, "x": 0}, **study)
    assert found == pytest.approx(np.trapezoid(heights, c), rel=1e-4)


@pytest.mark.parametrize("since", ["(t - 30)", "clock"])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [("U*exp(-4*U)", 1 / 16), ("exp(-4*U) - exp(-5*U)", 0.05), ("(1 - exp(-U))*exp(-4*U)", 0.05)],
)
def test_a_pulse_that_rises_from_zero_at_a_known_time_is_seen(pulse, area, since):
    rate = f"where(t > 30, {pulse.replace('U', since)}, 0)"
    study = {"states": {"clock": 1, "x": rate}, "events": [{"at": 30, "set": {"clock": 0}}]}
    assert path("x", [700], initial={"clock": 0, "x": 1}, **study) == pytest.approx(1 + area)


def test_a_charge_balance_in_ph_is_solved_from_a_neutral_guess():
    balance = "10^(-pH) - 10^(pH - 14) - 0.1*1.8e-5/(1.8e-5 + 10^(-pH))"
    study = {"states": {"x": 0}, "algebraic": {"pH": balance}}
    found = path("10^(-pH)", [1], initial={"x": 0, "pH": {"guess": 8}}, **study)
    assert found == pytest.approx(max(np.roots([1, 1.8e-5, -1.8e-6])), rel=1e-6)


@pytest.mark.parametrize("dosed", [0, 5, 12, 13, 247])
@pytest.mark.parametrize("window", ["mod(t - 12, 24) < 1", "mod(floor(t), 24) == 12"])
def test_a_daily_window_counts_in_a_steady_cycle(window, dosed):
    study = {"states": {"a": f"-(0.01 + 0.5*({window}))*a"}, "initial": {"a": 0}}
    study |= {"doses": {"a": {}}, "outputs": {"y": {"value": "a", "sigma": 1}}, "start": 0}
    rows = pd.DataFrame({"TIME": [dosed, dosed + 24], "AMT": [9, 0], "SS": [1, 0], "II": [24, 0]})
    found = kktcov.simulate(study, rows).outputs.fitted.iloc[-1]
    assert found == pytest.approx(9 / np.expm1(0.74), rel=1e-6)


def test_a_decay_never_reaches_zero_however_long_it_goes_on():
    study = {"states": {"z": "-z", "n": "z > 0"}, "initial": {"z": 1, "n": 0}}
    events = [{"when": "z <= 0", "add": {"n": 1000}}]
    assert path("n", [5000], events=events, **study) == pytest.approx(5000)


@pytest.mark.parametrize(("shape", "scale"), [(30, 1e12), (50, 3e7), (110, 537.3), (50, 1e-9)])
def test_a_weibull_peak_is_seen_in_any_units(shape, scale):
    density = f"{shape}*(s/{scale})^{shape - 1}*exp(-(s/{scale})^{shape})"
    found = path("x", [3], states={"s": scale, "x": density}, initial={"s": 0, "x": 0})
    assert found == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(("source", "untreated"), [(1e-3, 1e12), (1e-9, 1e9)])
def test_a_state_that_steady_doses_suppress_keeps_its_digits(source, untreated):
    study = {"states": {"a": "-0.1*a", "n": f"{source} + (0.2 - 0.003*a)*n"}, "doses": {"a": {}}}
    study |= {"initial": {"a": 0, "n": untreated}, "outputs": {"y": {"value": "n", "sigma": 1}}}
    rows = pd.DataFrame({"TIME": [0, 100], "AMT": [100, 0], "SS": [1, 0], "II": [12, 0]})

    def from_source(end):
        t = np.linspace(0, end, 200_001)
        growth = 0.2 * t - 3 * np.expm1(-0.1 * t) / np.expm1(-1.2)
        return source * np.trapezoid(np.exp(growth[-1] - growth), t), np.exp(growth[-1])

    (fed, kept), (later, grown) = from_source(12), from_source(100)
    found = kktcov.simulate(study, rows).outputs.fitted.iloc[-1]
    assert found == pytest.approx(fed / (1 - kept) * grown + later, rel=1e-4)
