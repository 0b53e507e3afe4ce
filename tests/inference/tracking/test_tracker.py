"""The tracker against the Kalman filter, against whole fits, and against the truth."""

import json

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds, write_study
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import lfilter

from kktcov import ConvergenceError, InputError, Tracker, fit, track
from kktcov.cli import main

LINEAR = {
    "discrete": True,
    "states": {"p": "0.9*p + 0.2*v + b", "v": "-0.3*p + 0.8*v + u"},
    "inputs": ["u"],
    "diffusion": {"v": 0.4},
    "initial": {"p": {"prior": {"normal": [1, 2]}}, "v": 0.5},
    "parameters": {"b": {"guess": 0, "prior": {"normal": [0.1, 0.3]}}},
    "outputs": {"y": {"value": "p", "sigma": 0.3}, "z": {"value": "p + v", "sigma": 0.5}},
}
DECAY = decay(outputs={"y": {"value": "x", "sigma": 0.05}}, parameters={"k": 1.0})


def measure(mean, covariance, row, sample, sigma):
    gain = covariance @ row / (row @ covariance @ row + sigma**2)
    return mean + gain * (sample - row @ mean), covariance - np.outer(gain, row @ covariance)


def last_of(tracker, data):
    return [tracker.update(row.pop("t"), row) for row in data.to_dict("records")][-1]


@pytest.mark.parametrize("horizon", [1, 4, 20])
def test_a_discrete_linear_model_gives_the_kalman_filter(horizon):
    rng, tracker = np.random.default_rng(0), Tracker(LINEAR, horizon=horizon)
    step = np.array([[0.9, 0.2, 1], [-0.3, 0.8, 0], [0, 0, 1]])
    mean, covariance = np.array([1, 0.5, 0.1]), np.diag([4, 0, 0.09])
    for t in range(60):
        u, y, z = np.where(rng.random(3) < [0, 0.3, 0.3], np.nan, rng.standard_normal(3))
        for sample, row, sigma in ((y, [1, 0, 0], 0.3), (z, [1, 1, 0], 0.5)):
            if not np.isnan(sample):
                mean, covariance = measure(mean, covariance, np.array(row), sample, sigma)
        found = tracker.update(t, {"u": u, "y": y, "z": z})
        assert_allclose(found.T, [mean, np.sqrt(covariance.diagonal())], atol=1e-10)
        mean = step @ mean + [0, u, 0]
        covariance = step @ covariance @ step.T + np.diag([0, 0.16, 0])
    assert (list(found.index), list(found.columns)) == (["p", "v", "b"], ["value", "std"])


def test_uneven_times_give_the_continuous_kalman_filter():
    study = {
        "states": {"p": "v", "v": "-4*p - 0.5*v"},
        "diffusion": {"v": 0.7},
        "initial": {key: {"prior": {"normal": [0, 1]}} for key in "pv"},
        "outputs": {"y": {"value": "p", "sigma": 0.1}},
    }
    rng, tracker = np.random.default_rng(1), Tracker(study, horizon=3)
    rates, noise = np.array([[0, 1], [-4, -0.5]]), np.diag([0, 0.49])
    mean, covariance, t = np.zeros(2), np.eye(2), 1e9
    for gap in [0, *rng.exponential(0.5, 30), 0, 20]:
        blocks = expm(gap * np.block([[-rates, noise], [np.zeros((2, 2)), rates.T]]))
        step, y, t = blocks[2:, 2:].T, 0.3 * rng.standard_normal(), t + gap
        covariance = step @ covariance @ step.T + step @ blocks[:2, 2:]
        mean, covariance = measure(step @ mean, covariance, np.array([1, 0]), y, 0.1)
        found, std = tracker.update(t, {"y": y}), np.sqrt(covariance.diagonal())
        assert_allclose(found["std"], std, rtol=0.01)
        assert_allclose(found.value / std, mean / std, atol=0.05)


@pytest.mark.parametrize(("size", "guess"), [(1, 1.0), (1e6, 0.01), (1e-6, 3.0)])
def test_flat_priors_end_where_a_whole_fit_does_at_any_scale(size, guess):
    study = decay(outputs={"y": {"value": "x", "sigma": 0.05 * size}}, parameters={"k": guess})
    data = decay_data(rows=121).assign(y=lambda table: size * table.y)
    whole, tracker = fit(study, data), Tracker(study, horizon=5)
    first = last_of(tracker, data[:1])
    assert_allclose(first.loc["x"], [data.y[0], 0.05 * size], rtol=1e-6)
    assert (first["std"]["k"], kinds(tracker)) == (np.inf, ["not_identifiable"])
    last, (k, std) = last_of(tracker, data[1:]), whole.estimates.loc["k"]
    assert last.value["k"] == pytest.approx(k, abs=0.05 * std)
    assert_allclose(last["std"], [whole.states.x_std.iloc[-1], std], rtol=0.01)
    assert tracker.verdict == "green"


def test_a_bound_holds_and_the_state_is_that_of_the_bounded_fit():
    study, data = DECAY | {"parameters": {"k": {"guess": 0.5, "upper": 0.69}}}, decay_data(rows=81)
    whole, tracker = fit(study, data), Tracker(study, horizon=4)
    last = last_of(tracker, data)
    assert (last.value["k"], kinds(whole)) == (pytest.approx(0.69, abs=1e-12), ["at_bound"])
    assert last.value["x"] == pytest.approx(whole.states.x.iloc[-1], rel=1e-3)
    assert kinds(tracker) == ["near_bound"]


def test_inputs_ramp_or_hold_and_a_step_in_time_is_met_exactly():
    study = {
        "states": {"a": "ramp", "b": "held", "c": "step(t - 0.1)"},
        "inputs": {"ramp": {}, "held": {"hold": "previous", "column": "Valve"}},
        "initial": dict.fromkeys("abc", 0),
        "outputs": {"y": {"value": "a", "sigma": 1}},
    }
    tracker = Tracker(study)
    tracker.update(0, {"ramp": 1, "held": 1})
    assert_allclose(tracker.update(2, {"ramp": 3, "Valve": 3}).value, [4, 2, 1.9])
    assert_allclose(tracker.update(3, {}).value, [7, 5, 2.9])


def test_counts_are_tracked_by_their_own_likelihood():
    study = {"states": {"x": 0}, "outputs": {"y": {"value": "x", "noise": "poisson"}}}
    counts = np.random.default_rng(2).poisson(6, 40)
    last = last_of(Tracker(study, horizon=40), pd.DataFrame({"t": range(40), "y": counts}))
    assert_allclose(last.loc["x"], [counts.mean(), np.sqrt(counts.mean() / 40)], rtol=2e-3)


def test_the_bands_of_a_noisy_van_der_pol_oscillator_cover_and_the_memory_stays_flat(tmp_path):
    study = {
        "states": {"p": "v", "v": "mu*(1 - p^2)*v - p"},
        "diffusion": {"v": 0.3},
        "parameters": {"mu": 0.5},
        "outputs": {"y": {"value": "p", "sigma": 0.1}},
    }
    rng, tracker, p, v, inside = np.random.default_rng(3), Tracker(study, horizon=10), 2, 0, []
    for k in range(3000):
        found = tracker.update(0.1 * k, {"y": p + 0.1 * rng.standard_normal()}).to_numpy()
        inside.append(abs(found[:2, 0] - [p, v]) < 1.96 * found[:2, 1])
        if k in (100, 2999):
            tracker.save(tmp_path / str(k))
        for kick in 0.3 * np.sqrt(0.001) * rng.standard_normal(100):
            v += 0.001 * ((1 - p * p) * v - p) + kick
            p += 0.001 * v
    assert_allclose(np.mean(inside, axis=0), 0.95, atol=0.025)
    assert abs(found[2, 0] - 1) < 3 * found[2, 1] < 0.1
    assert (tmp_path / "2999").stat().st_size < 1.05 * (tmp_path / "100").stat().st_size


@pytest.mark.parametrize("horizon", [1, 20])
@pytest.mark.parametrize(
    "model",
    [
        {"states": {"x": "a*x"}, "parameters": {"a": 0.3}},
        {"states": {"x": "a*x", "a": "a"}, "initial": {"a": {"prior": {"normal": [0.3, 0.5]}}}},
    ],
)
def test_strong_process_noise_leaves_no_bias_in_what_is_learnt(model, horizon):
    """Fitted along with the path, it would end near 0.8, seven stds too high."""
    rng, outputs = np.random.default_rng(5), {"y": {"value": "x", "sigma": 1}}
    y = lfilter([1], [1, -0.6], rng.standard_normal(1500)) + rng.standard_normal(1500)
    study = model | {"discrete": True, "diffusion": {"x": 1}, "outputs": outputs}
    result = track(study, pd.DataFrame({"t": range(1500), "y": y}), horizon=horizon)
    value, std = result.estimates.loc["a"]
    assert abs(value - 0.6) < 2.5 * std < 0.1


def test_a_refused_sample_and_a_saved_file_leave_the_tracker_as_it_was(tmp_path):
    study = DECAY | {"outputs": {"y": {"value": "x + sqrt(u)", "sigma": 0.05}}, "inputs": ["u"]}
    data = decay_data(rows=81).assign(u=0.0)
    calm, troubled = Tracker(study, horizon=5), Tracker(study, horizon=5)
    with pytest.raises(InputError, match="value of the input u"):
        troubled.update(0, {"y": 1})
    for tracker in (calm, troubled):
        last_of(tracker, data[:60])
    for t, values, error, cause in [
        (1.0, {"y": 1}, InputError, "out of order"),
        (np.nan, {"y": 1}, InputError, "time"),
        (3.0, {"Y": 1}, InputError, "no output or input"),
        (3.0, {"y": np.inf}, InputError, "infinite"),
        (3.0, {"y": "high"}, InputError, "must be a number"),
        (3.0, {"y": 1, "u": -1}, ConvergenceError, "cannot be fitted"),
    ]:
        with pytest.raises(error, match=cause):
            troubled.update(t, values)
    troubled.save(tmp_path / "saved.json")
    resumed = Tracker.load(tmp_path / "saved.json")
    assert (resumed.time, resumed.warnings) == (calm.time, calm.warnings)
    assert last_of(resumed, data[60:]).equals(last_of(calm, data[60:]))

    document = json.loads((tmp_path / "saved.json").read_bytes())
    document["memory"]["window"]["points"].pop()
    (tmp_path / "saved.json").write_text(json.dumps(document), encoding="ascii")
    with pytest.raises(InputError, match="damaged"):
        Tracker.load(tmp_path / "saved.json")


def test_the_command_starts_from_a_fit_whose_noise_it_keeps(tmp_path, capsys):
    study, out = str(write_study(tmp_path, data=decay_data(1))), str(tmp_path / "out")
    earlier = fit(decay(), decay_data())
    earlier.save(tmp_path / "fit", report=False)
    assert main(["track", study, "--out", out]) == 2
    assert "--fit" in capsys.readouterr().err
    assert main(["track", study, "--out", str(tmp_path / "fit")]) == 2
    assert main(["track", study, "--out", out, "--fit", str(tmp_path / "fit")]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("Verdict: green")
    states = pd.read_csv(tmp_path / "out/states.csv")
    assert list(states)[:6] == ["experiment", "t", "x", "x_std", "k", "k_std"]
    assert_allclose(states.loc[0, ["k", "k_std"]].astype(float), earlier.estimates.loc["k"])
    assert states.k_std.iloc[-1] == pytest.approx(states.k_std[0] / np.sqrt(2), rel=0.05)
    assert_allclose(states.sigma, earlier.estimates.value["sigma"])
    assert kinds(track(decay(), decay_data(), fit=earlier)) == ["data_used_twice"]


def test_a_system_that_changes_under_the_tracker_is_red():
    data = decay_data(rows=121).assign(y=lambda table: table.y + 0.5 * (table.t > 2))
    result = track(DECAY, data)
    assert (kinds(result), result.verdict) == (["misfit", "coloured_residuals"], "red")


@pytest.mark.parametrize(("value", "named"), [("b*p", [["b"]]), ("b + p", [])])
def test_a_gain_on_a_noisy_state_is_named(value, named):
    tracker = Tracker(LINEAR | {"outputs": {"y": {"value": value, "sigma": 0.3}}})
    tracker.update(0, {"y": 0.1, "u": 0})
    assert [
        warning.names for warning in tracker.warnings if warning.kind == "approximate_likelihood"
    ] == named
