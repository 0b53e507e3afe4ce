import json

import numpy as np
import pandas as pd
import pytest
from decay_study import band, decay, decay_data, experiments, kinds
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from kktcov.commands.fit import fit
from kktcov.commands.predict import predict
from kktcov.errors import ConvergenceError, InputError

TIMES = pd.DataFrame({"t": [0.0, 0.5, 3.0, 9.0]})


@pytest.fixture(scope="module")
def fitted():
    return fit(decay(), decay_data())


def stored(values, stds):
    """The least that a fit.json must hold."""
    return {
        "format": 1,
        "estimates": {
            n: {"value": v, "std": s} for (n, v), s in zip(values.items(), stds, strict=True)
        },
        "covariance": {"names": list(values), "matrix": np.diag(np.square(stds)).tolist()},
    }


@pytest.fixture
def given(tmp_path):
    def write(values, stds):
        (tmp_path / "fit.json").write_text(json.dumps(stored(values, stds)))
        return tmp_path

    return write


def test_without_measurements_the_stored_initial_state_is_simulated(fitted):
    k, sigma, start = fitted.estimates.value[["k", "sigma", "x(0)"]]
    result, shape = predict(decay(), TIMES, fit=fitted), np.exp(-k * TIMES.t)
    covariance = fitted.covariance.loc[["k", "x(0)"], ["k", "x(0)"]]
    std = band([-TIMES.t * start * shape, shape], covariance)
    assert_allclose(result.outputs.fitted, start * shape, atol=1e-5)
    assert_allclose(result.outputs.fitted_std, std, rtol=1e-3)
    assert_allclose(result.outputs.prediction_std, np.hypot(std, sigma), rtol=1e-3)
    assert result.outputs.measured.isna().all()
    assert result.scores.empty
    assert result.estimates.empty
    assert result.warnings == []


def test_the_fitted_data_give_the_fit_again(fitted):
    result = predict(decay(), decay_data(), fit=fitted)
    for column in ("fitted", "fitted_std", "prediction_std"):
        assert_allclose(result.outputs[column], fitted.outputs[column], rtol=1e-4)
    assert_allclose(result.estimates.loc["x(0)"], fitted.estimates.loc["x(0)"], rtol=1e-4)


@pytest.mark.usefixtures("inverse_hessian")
def test_only_the_new_initial_state_is_estimated():
    """The new data have another rate, which must not move the stored one."""
    fitted = fit(decay(), decay_data())
    data = decay_data(seed=1, start=9, rate=0.5)
    (k, k_std), sigma = fitted.estimates.loc["k"], fitted.estimates.value["sigma"]

    def path(rate):
        shape = np.exp(-rate * data.t)
        return shape * (shape @ data.y) / (shape @ shape)

    slope = (path(k + 1e-6) - path(k - 1e-6)) / 2e-6
    own = sigma * path(k) / np.linalg.norm(path(k))
    result = predict(decay(), data, fit=fitted)
    assert list(result.estimates.index) == ["x(0)"]
    assert_allclose(result.outputs.fitted, path(k), rtol=1e-6)
    assert_allclose(result.outputs.fitted_std, np.hypot(own, slope * k_std), rtol=1e-4)
    assert result.scores.rmse.item() == pytest.approx(np.sqrt(np.mean((data.y - path(k)) ** 2)))
    assert "poor_prediction" in kinds(result)


def test_good_new_data_score_well(fitted):
    result = predict(decay(), decay_data(seed=2, start=2, rows=200), fit=fitted)
    assert result.scores.coverage95.item() > 0.85
    assert "poor_prediction" not in kinds(result)


def test_a_new_input_from_a_known_state(given):
    study = decay(states={"x": "u - k*x"}, inputs={"u": {"hold": "previous"}}, initial={"x": 0})
    data = pd.DataFrame({"t": [0, 1, 4, 20], "u": [0, 3, 3, 3]})
    result = predict(study, data, fit=given({"k": 0.5, "sigma": 0.1}, [0.02, 0.01]))
    since = (result.states.t - 1).clip(lower=0)
    rise = 1 - np.exp(-0.5 * since)
    assert_allclose(result.states.x, 6 * rise, atol=1e-4)
    assert_allclose(result.states.x_std, 0.02 * abs(6 * since * (1 - rise) - 12 * rise), atol=1e-4)


def test_a_fast_oscillation_between_distant_rows_is_resolved(given):
    study = decay(states={"x": "v", "v": "-k^2*x"}, initial={"x": 1, "v": 0})
    result = predict(study, TIMES, fit=given({"k": 20.0, "sigma": 0.1}, [1e-3, 0.01]))
    assert_allclose(result.outputs.fitted, np.cos(20 * TIMES.t), atol=1e-4)
    assert_allclose(
        result.outputs.fitted_std, 1e-3 * abs(TIMES.t * np.sin(20 * TIMES.t)), atol=1e-5
    )


def test_process_noise_widens_a_simulation(given):
    study = decay(diffusion={"x": "g"}, parameters={"k": 1, "sigma": 1, "g": 1}, initial={"x": 2})
    result = predict(study, TIMES, fit=given({"k": 0.5, "sigma": 0.1, "g": 0.3}, [0.05, 0.01, 0.1]))
    mean = 2 * np.exp(-0.5 * TIMES.t)
    variance = 0.3**2 * (1 - np.exp(-TIMES.t)) + (0.05 * TIMES.t * mean) ** 2
    assert_allclose(result.outputs.fitted, mean, atol=2e-3)
    assert_allclose(result.outputs.fitted_std, np.sqrt(variance), rtol=5e-3, atol=1e-9)


def test_discrete_time(given):
    study = decay(states={"x": "k*x"}, discrete=True, initial={"x": 1})
    result = predict(study, TIMES, fit=given({"k": 0.5, "sigma": 0.1}, [0.01, 0.01]))
    assert_allclose(result.outputs.fitted, [1, 0.5, 0.25, 0.125])
    assert_allclose(result.outputs.fitted_std, [0, 0.01, 0.01, 0.0075], atol=1e-12)


def test_own_parameters_are_estimated_where_measured_and_stored_where_not(tmp_path):
    def study(**tables):
        return decay(
            outputs={"y": {"value": "x + bias", "sigma": "sigma"}},
            parameters={"k": 1, "sigma": 0.1, "bias": {"guess": 0, "per_experiment": True}},
            data=experiments(tmp_path, **tables),
        )

    fitted = fit(study(a=decay_data(0, bias=1), b=decay_data(1, bias=-1)))
    result = predict(study(new=decay_data(2, bias=3), b=decay_data()[["t"]]), fit=fitted)
    assert list(result.estimates.index) == ["bias[new]", "x(0)[new]"]
    value, std = result.estimates.loc["bias[new]"]
    assert abs(value - 3) < 3 * std < 0.07
    for column in ("fitted", "fitted_std"):
        again, before = (r.outputs.query("experiment == 'b'")[column] for r in (result, fitted))
        assert_allclose(again, before, rtol=1e-4, atol=1e-6)
    with pytest.raises(InputError, match=r"no measurements to estimate bias\[c\] from"):
        predict(study(c=TIMES), fit=fitted)


def test_a_prior_stands_in_for_an_unknown_initial_state(given):
    folder = given({"k": 0.5, "sigma": 0.1}, [0, 0])
    with pytest.raises(InputError, match=r"x\(0\)"):
        predict(decay(), TIMES, fit=folder)
    result = predict(decay(initial={"x": {"prior": {"normal": [4, 0.5]}}}), TIMES, fit=folder)
    assert_allclose(result.outputs.fitted, 4 * np.exp(-0.5 * TIMES.t), atol=1e-3)
    assert_allclose(result.outputs.fitted_std, 0.5 * np.exp(-0.5 * TIMES.t), rtol=5e-3)


def test_a_stored_state_stays_at_the_fits_start(fitted):
    for study in (decay(), decay(start=0)):
        continued = predict(study, TIMES + 4, fit=fitted)
        last = fitted.outputs.fitted.iloc[-1]
        assert continued.outputs.fitted[0] == pytest.approx(last, rel=1e-4)
        assert continued.warnings == []
    assert kinds(predict(decay(start=4), TIMES + 4, fit=fitted)) == ["study_changed"]


def test_a_known_state_does_not_move_to_a_later_first_row_unnoticed():
    study = decay(initial={"x": 5})
    fitted = fit(study, decay_data())
    assert predict(study, TIMES + 4, fit=fitted).outputs.fitted[0] < 1
    warning, *_ = predict(study, TIMES.assign(t=TIMES.t + 40, y=1.0), fit=fitted).warnings
    assert warning.names == ["x(0)"]
    assert "set `start: 0`" in warning.message
    assert predict(study | {"start": 4}, TIMES + 4, fit=fitted).warnings == []


def dated(data):
    return data.assign(t=pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(data.t, "D"))


def test_later_dates_continue_the_fit():
    study, later = decay(time={"unit": "days"}), dated(TIMES + 4)
    fitted = fit(study, dated(decay_data()))
    k, start = fitted.estimates.value[["k", "x(0)"]]
    advised = {"time": {"unit": "days", "origin": "2024-03-01 08:00:00"}, "start": 0}
    for keys in ({}, advised, {"start": "2024-03-01 08:00"}):
        continued = predict(study | keys, later, fit=fitted)
        assert_allclose(continued.outputs.fitted, start * np.exp(-k * (TIMES.t + 4)), atol=1e-5)
        assert continued.warnings == []


@pytest.mark.parametrize(("rate", "names"), [("-k*x", []), ("-k*x + 1e-3*sin(t)", [["t"]])])
def test_measurements_on_other_dates_matter_only_to_a_model_that_uses_t(rate, names):
    study, data = decay(states={"x": rate}, time={"unit": "days"}), decay_data()
    result = predict(study, dated(data.assign(t=data.t + 9)), fit=fit(study, dated(data)))
    assert [warning.names for warning in result.warnings] == names


def test_a_coarse_given_step_warns(fitted):
    result = predict(decay(mesh={"scheme": "trapezoid", "step": 3}), TIMES, fit=fitted)
    assert list(result.states.t) == [0, 0.5, 3, 6, 9]
    assert kinds(result) == ["coarse_mesh"]


def test_a_long_forecast_by_shooting_keeps_its_steps_stable(given):
    states = {"x": "-k*x + z", "z": "-100*z*x - z"}
    study = decay(states=states, initial={"x": 2, "z": 0}, mesh={"scheme": "shooting"})
    times = np.array([0.0, 5, 50, 500, 2000])
    folder = given({"k": 0.7, "sigma": 0.1}, [0.01, 0.01])
    forecast = predict(study, pd.DataFrame({"t": times}), fit=folder).outputs
    curve = 2 * np.exp(-0.7 * times)
    assert_allclose(forecast.fitted, curve, atol=1e-4)
    assert_allclose(forecast.fitted_std, 0.01 * times * curve, atol=1e-5)


def test_a_simulation_that_blows_up_is_no_result(given):
    study = decay(states={"x": "k*x^2"}, initial={"x": 1})
    with pytest.raises(ConvergenceError, match=r"breaks down at time (1\.99|2)"):
        predict(study, TIMES, fit=given({"k": 0.5, "sigma": 0.1}, [0.01, 0.01]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"states": {"x": "-k*x^2"}}, "equation for x"),
        ({"states": {"x": "-k*x", "z": "x"}}, "its states are x"),
        ({"states": {"x": "-r*x"}, "parameters": {"r": 1, "sigma": 1}}, "no estimate of r"),
        ({"discrete": True}, "discrete time"),
        ({"diffusion": {"x": 0.1}}, "diffusion of x"),
    ],
)
def test_a_fit_of_another_model_is_refused(fitted, changes, cause):
    with pytest.raises(InputError, match=f"another model: .*{cause}"):
        predict(decay(**changes), TIMES, fit=fitted)


def test_the_same_model_written_otherwise_is_accepted(fitted):
    study = decay(states={"x": "x - loss"}, definitions={"loss": "(k + 1)*x"})
    first, second = (predict(model, TIMES, fit=fitted) for model in (study, decay()))
    assert_allclose(first.outputs.fitted, second.outputs.fitted)
    assert first.warnings == []


@pytest.mark.parametrize("name", ["boehm", "rat42"])
def test_simulating_a_reference_fit_gives_its_bands_again(cases, name):
    """Stiff with estimates on bounds; and an initial state that depends on the parameters."""
    study = cases / name / "study.yaml"
    times = pd.read_csv(cases / name / "data.csv").iloc[:, :1]
    fitted = fit(study)
    before, after = fitted.outputs, predict(study, times, fit=fitted).outputs
    assert_allclose(after.fitted, before.fitted, rtol=1e-4, atol=1e-8)
    assert_allclose(after.fitted_std, before.fitted_std, rtol=5e-3, atol=1e-8)


def test_an_unstable_simulation_has_its_growing_band(given):
    study = decay(states={"x": "k*x"}, discrete=True, diffusion={"x": 1}, initial={"x": 0})
    steps = pd.DataFrame({"t": np.arange(100.0)})
    result = predict(study, steps, fit=given({"k": 2.0, "sigma": 0.1}, [0.01, 0.01]))
    assert_allclose(result.outputs.fitted_std, np.sqrt((4**steps.t - 1) / 3))


def test_stiff_kinetics_from_a_sudden_start(given):
    """Robertson's problem."""
    states = {"x": "-k*x + 1e4*b*c", "b": "k*x - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    study = decay(states=states, initial={"x": 1, "b": 0, "c": 0})
    result = predict(
        study, pd.DataFrame({"t": [0, 40, 4e5]}), fit=given({"k": 0.04, "sigma": 0.1}, [1e-4, 0.01])
    )

    def rates(t, y):
        x, b, c = y
        return [-0.04 * x + 1e4 * b * c, 0.04 * x - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    times = [0, 40, 4e5]
    expected = solve_ivp(rates, (0, 4e5), [1, 0, 0], "LSODA", times, rtol=1e-9, atol=1e-14).y[0]
    assert_allclose(result.outputs.fitted, expected, rtol=1e-4)
    assert result.warnings == []


def test_an_experiments_own_diffusion_is_estimated(given):
    walk = np.cumsum(0.5 * np.random.default_rng(0).standard_normal(200))
    parameters = {"sigma": 1, "g": {"guess": 1, "per_experiment": True}}
    study = decay(states={"x": 0}, diffusion={"x": "g"}, parameters=parameters)
    data = pd.DataFrame({"t": np.arange(200.0), "y": walk})
    result = predict(study, data, fit=given({"sigma": 1e-3, "g": 7.0}, [1e-4, 1]))
    g = np.sqrt(np.mean(np.diff(walk) ** 2))
    assert_allclose(result.estimates.loc["g"], [g, g / np.sqrt(2 * 199)], rtol=1e-2)


def test_rows_after_the_last_measurement_are_a_forecast(fitted, tmp_path):
    data = pd.concat([decay_data(), pd.DataFrame({"t": [4, 4.5, 4.5, 7]})], ignore_index=True)
    result = predict(decay(), data, fit=fitted)
    k, start = fitted.estimates.value[["k", "x(0)"]]
    covariance = fitted.covariance.loc[["k", "x(0)"], ["k", "x(0)"]]
    for t, value, std in [
        result.outputs[["t", "fitted", "fitted_std"]].to_numpy().T,
        result.states[["t", "x", "x_std"]].to_numpy().T,
    ]:
        shape = np.exp(-k * t)
        assert_allclose(value, start * shape, rtol=1e-5)
        assert_allclose(std, band([-t * start * shape, shape], covariance), rtol=1e-4)
    assert list(result.outputs.t) == list(data.t)
    assert (np.diff(result.states.t) > 0).all()
    result.save(tmp_path)
    assert "consistent with these data" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("discrete", [False, True])
def test_a_random_walk_is_forecast_as_by_a_kalman_filter(given, discrete):
    study = decay(
        states={"x": "x + u" if discrete else "u"},
        inputs={"u": {"hold": "previous"}},
        diffusion={"x": 0.5},
        parameters={"sigma": 1},
        discrete=discrete,
    )
    data = pd.DataFrame({"t": [0, 1, 2, 3], "u": [0, 2, 3, 0], "y": [1, 2, None, None]})
    gain = (1 + 0.25) / (2 + 0.25)
    ahead = predict(study, data, fit=given({"sigma": 1.0}, [0])).outputs[1:]
    assert_allclose(ahead.fitted, 1 + gain + np.array([0, 2, 5]))
    assert_allclose(ahead.fitted_std**2, gain + 0.25 * np.arange(3))


def test_a_band_that_outgrows_a_chaotic_path_is_pointed_out(given):
    study = decay(states={"x": "k*x*(1 - x)"}, discrete=True, initial={"x": 0.3})
    folder = given({"k": 3.9, "sigma": 0.1}, [1e-4, 0.01])
    short, long = (predict(study, pd.DataFrame({"t": range(n)}), fit=folder) for n in (5, 60))
    assert (kinds(short), kinds(long)) == ([], ["wide_band"])


def test_a_forecasts_band_is_judged_against_the_whole_path(given):
    """By the forecast x has all but vanished, so its band exceeds what is left of it."""
    data = pd.DataFrame({"t": [0, 10, 11], "y": [1, 0, None]})
    result = predict(
        decay(states={"x": "-k*x - x^2"}), data, fit=given({"k": 1.0, "sigma": 0.1}, [0.2, 0])
    )
    assert (result.outputs.fitted_std > result.outputs.fitted)[1:].all()
    assert result.warnings == []


@pytest.mark.parametrize(("rate", "expected"), [("-k*x", []), ("k*x - x^3", ["first_order_band"])])
def test_a_nonlinear_sde_is_not_simulated_without_a_warning(given, rate, expected):
    study = decay(states={"x": rate}, diffusion={"x": 0.3}, initial={"x": 1})
    assert kinds(predict(study, TIMES, fit=given({"k": 1.0, "sigma": 0.1}, [0, 0]))) == expected


def test_a_marginal_fit_is_forecast_as_by_a_kalman_filter():
    """An Ornstein-Uhlenbeck process, with the stored parameters' share of the band."""
    rng, step, ahead = np.random.default_rng(1), 0.5, np.array([0.1, 1.0, 6.0])
    y = lfilter([0.4], [1, -0.85], rng.standard_normal(80)) + 0.4 * rng.standard_normal(80)
    study = decay(diffusion={"x": "g"}, parameters={"k": 1, "sigma": 0.2, "g": 0.5})
    data = pd.DataFrame({"t": step * np.arange(80), "y": y})
    fitted = fit(study, data)

    def kalman(k, sigma, g):
        def onward(mean, variance, span):
            fade = np.exp(-k * span)
            return fade * mean, fade**2 * variance + g**2 * (1 - fade**2) / (2 * k)

        mean, variance = y[0], sigma**2
        for sample in y[1:]:
            mean, variance = onward(mean, variance, step)
            gain = variance / (variance + sigma**2)
            mean, variance = mean + gain * (sample - mean), (1 - gain) * variance
        return onward(mean, variance, ahead)

    names = ["k", "sigma", "g"]
    values = fitted.estimates.value[names].to_numpy()
    mean, variance = kalman(*values)
    slopes = [(kalman(*values + h)[0] - mean) / 1e-6 for h in 1e-6 * np.eye(3)]
    std = np.hypot(np.sqrt(variance), band(slopes, fitted.covariance.loc[names, names]))
    rows = pd.concat([data, pd.DataFrame({"t": data.t.max() + ahead})], ignore_index=True)
    found = predict(study, rows, fit=fitted).outputs[-3:]
    assert_allclose(found.fitted / std, mean / std, atol=0.005)
    assert_allclose(found.fitted_std, std, rtol=0.005)


def simulation(given, states, values, end):
    """The last state of a model whose parameters and initial states have these values."""
    parameters = {name: value for name, value in values.items() if "(" not in name}
    study = {
        "states": states,
        "outputs": {"y": {"value": "x", "sigma": 1}},
        "parameters": parameters,
    }
    folder = given(values, np.full(len(values), 1e-5))
    result = predict(study, pd.DataFrame({"t": [0, end]}), fit=folder)
    assert kinds(result) == []
    return result.states.iloc[-1]


def test_a_forecast_over_hundreds_of_periods_keeps_oscillating(given):
    last = simulation(given, {"x": "v", "v": "-w^2*x"}, {"w": 6.0, "x(0)": 1.0, "v(0)": 0.0}, 300)
    assert last.x == pytest.approx(np.cos(1800), abs=1e-4)


def test_a_long_forecast_of_cycles_does_not_break_down(given):
    states = {"x": "a*x - 0.03*x*v", "v": "0.024*x*v - 0.77*v"}
    last = simulation(given, states, {"a": 0.62, "x(0)": 36.0, "v(0)": 6.0}, 200)

    def rates(_, s):
        return [0.62 * s[0] - 0.03 * s[0] * s[1], 0.024 * s[0] * s[1] - 0.77 * s[1]]

    expected = solve_ivp(rates, (0, 200), [36, 6], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose([last.x, last.v], expected, rtol=1e-4)


def test_what_is_estimated_again_gets_the_stored_kind_of_covariance():
    t = np.linspace(0, 5, 500)
    noise = lfilter([0.03], [1, -0.8], np.random.default_rng(0).standard_normal(500))
    data = pd.DataFrame({"t": t, "y": 2 * np.exp(-0.7 * t) + noise})
    study = decay() | {"constants": {"k": 0.7}, "parameters": {"sigma": 0.1}}
    plain, coloured = (fit(study, data, covariance=kind) for kind in ("hessian", "coloured"))
    longer = pd.concat([data, pd.DataFrame({"t": [6.0]})])

    bands = predict(study, longer, fit=coloured).outputs.fitted_std.to_numpy()

    assert bands[0] > 2 * plain.estimates["std"]["x(0)"]
    assert_allclose(bands, coloured.estimates["std"]["x(0)"] * np.exp(-0.7 * longer.t), rtol=0.02)


def test_a_later_dated_record_that_fits_poorly_is_said_to_start_afresh():
    data, study = decay_data(), decay() | {"initial": {"x": "x0"}}
    study["parameters"] = study["parameters"] | {"x0": 1}
    data["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(data.t, "D")
    study["time"] = {"unit": "days"}
    first = fit(study, data)
    repeated = data.assign(t=data.t + pd.Timedelta(days=30))
    assert kinds(predict(study, repeated, fit=first)) == []
    assert "study_changed" in kinds(predict(study, data[len(data) // 2 :], fit=first))


def test_two_samples_cannot_narrow_a_sandwich(fitted):
    two = pd.DataFrame({"t": [0, 0.1], "y": 3 * np.exp(-0.7 * np.array([0, 0.1]))})
    robust = fit(decay(), decay_data(), covariance="sandwich")
    plain, found = (
        predict(decay(), two, fit=result).estimates["std"] for result in (fitted, robust)
    )
    assert_allclose(found, plain, rtol=0.01)


def test_a_decay_with_relative_noise_is_followed_however_small_it_gets(given):
    study = decay(outputs={"y": {"value": "x", "sigma": "sigma", "noise": "lognormal"}})
    folder = given({"k": 1.0, "sigma": 0.1, "x(0)": 1e6}, [1e-3, 1e-2, 1e3])
    times = np.array([0.0, 20, 30, 100, 300, 400, 500, 600])
    forecast = predict(study, pd.DataFrame({"t": times}), fit=folder).outputs.fitted
    assert_allclose(forecast, 1e6 * np.exp(-times), rtol=1e-3)
