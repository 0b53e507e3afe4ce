"""A `when` event fires however briefly its condition holds, and an event's time has error bars."""

import numpy as np
import pandas as pd
import pytest

import kktcov

COUNTER = {"outputs": {"y": {"value": "n", "sigma": 1}}, "parameters": {"k": 1}}


def firings(when, end, **states):
    study = COUNTER | {
        "states": {"n": "0*k"} | {name: rate for name, (rate, _) in states.items()},
        "initial": {"n": 0} | {name: start for name, (_, start) in states.items()},
        "events": [{"when": when, "add": {"n": 1}}],
    }
    return kktcov.simulate(study, times=[0, end]).outputs["fitted"].iloc[-1]


@pytest.mark.parametrize("periods", [1, 5, 37, 200])
def test_every_crest_of_a_sine_in_time_is_seen(periods):
    assert firings("sin(2*pi*t) > 0.99", periods) == pytest.approx(periods)


@pytest.mark.parametrize(("height", "expected"), [(0.9, 1), (0.999, 1), (1.001, 0)])
def test_the_top_of_a_throw_is_seen_though_any_step_integrates_it_exactly(height, expected):
    assert firings(f"h > {height}", 5, h=("v", 0), v=(-2, 2)) == pytest.approx(expected)


def test_an_optimum_on_the_corner_where_an_event_meets_a_sample_is_not_flat():
    t = np.linspace(0, 4, 200)
    clean = np.exp(-0.5 * t) + 2 * -np.expm1(-0.5 * np.maximum(t - 2.01, 0))
    study = {
        "states": {"x": "feed - k*x", "feed": 0},
        "initial": {"feed": 0},
        "events": [{"at": "onset", "set": {"feed": 1}}],
        "outputs": {"y": {"value": "x", "sigma": "sigma"}},
        "parameters": {"k": 0.5, "onset": 2, "sigma": 0.05},
    }
    data = pd.DataFrame({"t": t, "y": clean + 0.05 * np.random.default_rng(0).standard_normal(200)})

    found = kktcov.calibrate(study, data, runs=200, processes=1)

    assert found.failed == 0
    assert found.estimates.loc["onset", "interval_coverage95"] > 0.88
