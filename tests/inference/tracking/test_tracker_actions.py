"""The tracker on doses, timed events and delayed inputs, against closed forms and filters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from kktcov import InputError, Tracker, track

TIMES, SIGMA = np.arange(41) / 4, 0.02
LEVELS = np.where(TIMES < 1, 1.0, np.where(TIMES < 5, 3.0, 2 + np.sin(TIMES)))


def pulses(t, k, times, size=1.0):
    since = t[:, None] - np.asarray(times)
    return size * np.sum(np.exp(-k * since.clip(0)) * (since >= 0), axis=1)


def ramps(t, k, times):
    """The response of x' = u - k x to a unit step in u at each of these times."""
    return -np.expm1(-k * (t[:, None] - np.asarray(times)).clip(0)) / k


def held(t, k, lag):
    return ramps(t, k, np.append(0, TIMES[1:] + lag)) @ np.diff(LEVELS, prepend=0)


def interpolated(t, k, lag):
    bends = np.diff(np.diff(LEVELS) / np.diff(TIMES), prepend=0)
    since = (t[:, None] - TIMES[:-1] - lag).clip(0)
    return LEVELS[0] * ramps(t, k, [0])[:, 0] + (since - ramps(t, k, TIMES[:-1] + lag)) / k @ bends


DOSE = {"t": 0.0, "AMT": 1.0, "ADDL": 3, "II": 2.0}
# Each has its keys, its doses, the true value and the guess of b, and its closed form.
CASES = {
    "doses": (
        {"doses": {"x": {"fraction": "b"}}},
        [DOSE],
        (0.8, 1.0),
        lambda t, k, b: pulses(t, k, [0, 2, 4, 6], b),
    ),
    "infusions": (
        {"doses": {"x": {"fraction": "b", "lag": 0.1}}},
        [DOSE | {"RATE": 2.0}],
        (0.8, 1.0),
        lambda t, k, b: (
            2 * (ramps(t, k, 0.1 + np.r_[0:8:2]) - ramps(t, k, 0.1 + b / 2 + np.r_[0:8:2])).sum(1)
        ),
    ),
    "estimated duration": (
        {"doses": {"x": {"duration": "b"}}},
        [DOSE],
        (0.9, 1.2),
        lambda t, k, b: (ramps(t, k, np.r_[0:8:2]) - ramps(t, k, b + np.r_[0:8:2])).sum(1) / b,
    ),
    "estimated rate": (
        {"doses": {"x": {"rate": "b"}}},
        [DOSE | {"RATE": -1}],
        (1.1, 0.9),
        lambda t, k, b: b * (ramps(t, k, np.r_[0:8:2]) - ramps(t, k, 1 / b + np.r_[0:8:2])).sum(1),
    ),
    "estimated lag": (
        {"doses": {"x": {"lag": "b"}}},
        [DOSE | {"RATE": 1.0}],
        (0.6, 0.3),
        lambda t, k, b: (ramps(t, k, b + np.r_[0:8:2]) - ramps(t, k, b + np.r_[1:9:2])).sum(1),
    ),
    "events": (
        {"events": [{"at": [0, 2.1, 5], "add": {"x": "b"}}]},
        [],
        (0.8, 1.0),
        lambda t, k, b: pulses(t, k, [0, 2.1, 5], b),
    ),
    "event at an estimated time": (
        {"events": [{"at": 0, "set": {"x": 1}}, {"at": "b", "set": {"x": "x + t/3"}}]},
        [],
        (3.1, 3.2),
        lambda t, k, b: pulses(t, k, [0]) + pulses(t, k, [b], b / 3),
    ),
    "step at an estimated time": (
        {"states": {"x": "step(b - t) - k*x"}},
        [],
        (3.1, 2.6),
        lambda t, k, b: ramps(t, k, [0, b]) @ [1, -1],
    ),
    "held input": (
        {"states": {"x": "u(t - b) - k*x"}, "inputs": {"u": {"hold": "previous"}}},
        [],
        (0.6, 0.3),
        held,
    ),
    "interpolated input": (
        {"states": {"x": "u(t - b) - k*x"}, "inputs": {"u": {"hold": "linear"}}},
        [],
        (0.6, 0.3),
        interpolated,
    ),
}


def case(name):
    keys, doses, (truth, guess), closed_form = CASES[name]
    study = {
        "states": {"x": "-k*x"},
        "initial": {"x": 0},
        "outputs": {"y": {"value": "x", "sigma": SIGMA}},
        "parameters": {"k": 0.7, "b": guess},
    }
    y = closed_form(TIMES, 0.5, truth) + SIGMA * np.random.default_rng(0).standard_normal(
        len(TIMES)
    )
    data = pd.DataFrame({"t": TIMES, "y": y} | ({"u": LEVELS} if "inputs" in keys else {}))
    return study | keys, pd.concat([pd.DataFrame(doses), data], ignore_index=True), y


def last_of(tracker, data):
    return [tracker.update(row.pop("t"), row) for row in data.to_dict("records")][-1]


@pytest.mark.parametrize("name", CASES)
def test_it_ends_at_the_closed_forms_least_squares(name, tmp_path):
    (study, data, y), (*_, (truth, _), closed_form) = case(name), CASES[name]
    best = least_squares(lambda p: (closed_form(TIMES, *p) - y) / SIGMA, [0.5, truth], "3-point")
    stds = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    tracked = track(study, data).estimates
    assert_allclose((tracked.value[["k", "b"]] - best.x) / stds, 0, atol=0.05)
    assert_allclose(tracked["std"][["k", "b"]], stds, rtol=0.01)
    assert tracked.value["x"] == pytest.approx(closed_form(TIMES, *best.x)[-1], abs=SIGMA / 20)

    tracker = Tracker(study)
    last_of(tracker, data[:12])
    tracker.save(tmp_path / "saved.json")
    fed = last_of(Tracker.load(tmp_path / "saved.json"), data[12:])
    assert_allclose((fed.value - tracked.value) / tracked["std"], 0, atol=0.05)
    assert_allclose(fed["std"], tracked["std"], rtol=0.01)


@pytest.mark.parametrize("horizon", [1, 5])
def test_doses_and_events_under_process_noise_give_the_kalman_filter(horizon):
    study = {
        "states": {"x": "-0.5*x"},
        "diffusion": {"x": 0.3},
        "initial": {"x": {"prior": {"normal": [0, 1]}}},
        "outputs": {"y": {"value": "x", "sigma": 0.1}},
        "doses": {"x": {"lag": 0.3}},
        "events": [{"at": [2, 3.6], "set": {"x": "x/2"}}],
    }
    tracker, rng = Tracker(study, horizon=horizon), np.random.default_rng(0)
    tracker.update(0, {"AMT": 2, "ADDL": 2, "II": 1.5})
    jumps = {0.3: (1, 2), 1.8: (1, 2), 3.3: (1, 2), 2.0: (0.5, 0), 3.6: (0.5, 0)}
    mean, variance, last = 0.0, 1.0, 0.0
    for t in sorted({*TIMES[1:20].tolist(), *jumps}):
        decay, last, (gain, added) = np.exp(-0.5 * (t - last)), t, jumps.get(t, (1, 0))
        mean = gain * decay * mean + added
        variance = gain**2 * (decay**2 * variance + 0.09 * (1 - decay**2))
        if t in TIMES:
            y, share = mean + 0.2 * rng.standard_normal(), variance / (variance + 0.01)
            mean, variance = mean + share * (y - mean), (1 - share) * variance
            assert_allclose(tracker.update(t, {"y": y}).loc["x"], [mean, variance**0.5], atol=1e-3)


def test_a_dose_goes_to_its_compartment_and_bad_ones_are_refused():
    study = {
        "states": {"gut": 0, "blood": 0},
        "initial": {"gut": 0, "blood": 0},
        "outputs": {"DV": {"value": "blood", "sigma": 1}},
        "doses": {"gut": {"compartment": 1}, "blood": {"compartment": 2}},
    }
    tracker = Tracker(study)
    assert tracker.update(0, {"AMT": 5, "CMT": 2.0}).value.tolist() == [0, 5]
    for values, cause in [
        ({"AMT": 5, "CMT": 3}, "compartment '3'"),
        ({"AMT": 5, "CMT": 1, "DV": 1}, "two updates"),
        ({"AMT": 5, "CMT": 1, "ADDL": 2}, "interval II"),
        ({"AMT": 5, "CMT": 1, "RATE": -3}, "negative"),
        ({"RATE": 2}, "need an amount"),
        ({"AMT": 5, "CMT": 1, "SS": 1}, "SS"),
    ]:
        with pytest.raises(InputError, match=cause):
            tracker.update(1, values)
    assert tracker.update(1, {"AMT": 3, "CMT": "1"}).value.tolist() == [3, 5]


def test_an_event_before_the_first_sample_is_refused():
    with pytest.raises(InputError, match="event at 0 is before the first sample"):
        Tracker(case("events")[0]).update(1, {"y": 1})


def test_a_tracker_of_format_1_goes_on_past_its_switches():
    """It has x' = step(t - 1.1) - step(t - b) - k x, and has seen the first nine samples."""
    y = ramps(TIMES, 0.5, [1.1, 3.1]) @ [1, -1]
    tracker = Tracker.load(Path(__file__).with_name("tracker1.json"))
    assert tracker.time == TIMES[8]
    found = last_of(tracker, pd.DataFrame({"t": TIMES, "y": y})[9:])
    assert_allclose(found.value, [y[-1], 0.5, 3.1], rtol=1e-3)


def counter(**keys):
    outputs = {"y": {"value": "x", "sigma": 1}}
    return {"states": {"x": "0"}, "initial": {"x": 0}, "outputs": outputs} | keys


# Each has its study, its updates, and the state after the last of them.
TIES = {
    "two knots of a delayed ramp": (
        counter(states={"x": "u(t - 0.3)"}, inputs={"u": {"hold": "linear"}}),
        [(t, {"u": t}) for t in (0, 1.9, 2.1, 2.8, 4)],
        3.7**2 / 2,
    ),
    "a further dose at zero": (
        counter(doses={"x": {}}),
        [(-30.3, {"AMT": 1, "ADDL": 500, "II": 0.1}), (-0.2, {}), (-0.1, {}), (0, {})],
        304,
    ),
    "an event and a lagged dose": (
        counter(doses={"x": {"lag": 0.2}}, events=[{"at": 0.9, "set": {"x": "2*x + 5"}}]),
        [(0, {}), (0.7, {"AMT": 1}), (1, {})],
        6,
    ),
    "an event and a step in an input": (
        counter(inputs={"u": {"hold": "previous"}}, events=[{"at": 1, "add": {"x": "u"}}]),
        [(0, {"u": 1}), (1, {"u": 10})],
        1,
    ),
    "an event just after a Unix time": (
        counter(events=[{"at": 1.7e9 + 1.0001, "add": {"x": 1}}]),
        [(1.7e9, {}), (1.7e9 + 1, {})],
        0,
    ),
}


@pytest.mark.parametrize("name", TIES)
def test_rounding_does_not_decide_what_comes_first(name):
    study, updates, expected = TIES[name]
    tracker = Tracker(study, horizon=1)
    states = [tracker.update(t, values).value["x"] for t, values in updates]
    assert states[-1] == pytest.approx(expected, abs=1e-9)


def test_a_step_of_a_delayed_ramp_is_refused():
    study = counter(states={"x": "step(u(t - 0.5) - 0.3)"}, inputs={"u": {"hold": "linear"}})
    with pytest.raises(InputError, match="`step` of a delayed"):
        Tracker(study)
