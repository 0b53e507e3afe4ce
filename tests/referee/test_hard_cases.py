"""The least study of each kind that is easy to get wrong, and too rare for the quick draw."""

import pytest
from referee.examples import example
from referee.verdicts import RIGHT, judge

CASES = {
    "second when": example(
        "simulate",
        "t,y 0,1 1,1",
        events=[{"when": "x < 0.5", "add": {"x": 1}}, {"when": "x < 0.5", "add": {"x": 2}}],
    ),
    "increment at a shared time": example(
        "simulate",
        "t,y 1,1 1,1",
        outputs={"y": {"value": "-x", "sigma": 0.1, "increment": True}},
        start=0,
    ),
    "steady dose with two lags": example(
        "simulate",
        "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
        states={"w": "-w", "x": "-x"},
        initial={"w": 0, "x": 0},
        doses={"w": {"lag": 0.5}, "x": {}},
    ),
    "curvature of a log-Laplace prior": example(
        "fit",
        "t,y 0,1.2 1,0.8 2,1.1 3,0.9",
        states={"x": "0"},
        initial={"x": "a"},
        outputs={"y": {"value": "x", "sigma": 0.4}},
        parameters={"a": {"guess": 1, "prior": {"log_laplace": [-2, 1]}}},
    ),
    "curvature at a kink in a state": example(
        "fit",
        "t,y 0,2 1,1.5 2,0.9 3,0.9 4,0.9",
        {"features": ["kink in a state"], "room": {"k": 0.03}},
        states={"x": "-k*x - 3*max(1 - x, 0)"},
        initial={"x": 2},
        parameters={"k": 0.2},
    ),
    "steady infusion into two states": example(
        "simulate",
        "t,AMT,RATE,II,SS,y 0,1,2,2,1, 1,,,,,1",
        states={"w": "-w", "x": "-x"},
        initial={"w": 0, "x": 0},
        doses={"w": {}, "x": {}},
    ),
    "steady dosing beside an algebraic equation": example(
        "simulate",
        "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
        {"roots": {"free": "2*x/(1 + sqrt(1 + 4*x))"}},
        algebraic={"free": "free + free^2 - x"},
        doses={"x": {}},
    ),
    "slow steady dosing": example(
        "simulate",
        "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
        {"features": ["slow decay"]},
        states={"x": "-x/2000"},
        doses={"x": {}},
    ),
    "other root": example(
        "simulate",
        "t,y 0,1 1,1",
        {
            "features": ["receptor", "timed events"],
            "roots": {"free": "(x - 1.6 + sqrt((x - 1.6)^2 + 0.4*x))/2"},
        },
        states={"x": "0"},
        initial={"x": 3, "free": {"guess": 1}},
        algebraic={"free": "free + 1.5*free/(0.1 + free) - x"},
        events=[{"at": 0.5, "set": {"x": 0.2}}],
        outputs={"y": {"value": "free", "sigma": 0.1}},
    ),
    "smooth pulse at an estimated time": example(
        "fit",
        "t,y 0,1.01 1,0.60 2,0.38 3,0.86 4,0.54 5,0.31 6,0.20",
        {
            "features": ["gaussian pulse"],
            "breaks": ["t_pulse - 0.024", "t_pulse", "t_pulse + 0.024"],
            "room": {"t_pulse": 0.04},
        },
        states={"x": "141*exp(-((t - t_pulse)/0.004)^2) - x/2"},
        parameters={"t_pulse": 2.13},
        outputs={"y": {"value": "x", "sigma": 0.01}},
    ),
    "area of a smooth pulse": example(
        "fit",
        "t,y 0,1.95 0.5,1.68 1,1.63 1.5,2.42 1.5,2.6 2.5,2.34 3.5,2.47 4,2.28 4,2.38 "
        "4.5,1.98 5.5,1.67",
        {"features": ["gaussian pulse"], "breaks": [1.346, 1.37, 1.394], "room": {"k": 0.07}},
        states={"x": "-k*x + 125*exp(-((t - 1.37)/0.004)^2)", "w": "k*x - 0.6*w"},
        initial={"x": 2, "w": 0.5},
        parameters={"k": 0.5},
        outputs={"y": {"value": "x", "sigma": 0.04}},
    ),
    "narrow feature in a state": example(
        "simulate",
        "t,seen 0,0 6,1",
        {"features": ["window on a state"], "steps": 2000},
        states={"w": "1", "x": "100*step(w - 2.2)*step(2.21 - w)"},
        initial={"w": 0, "x": 0},
    ),
    "switch on a delayed input": example(
        "simulate",
        "t,u,seen 0,0,0 1,1,0 2,1,1",
        {"features": ["delayed input", "switch on an input"], "breaks": [0.8, 0.81]},
        states={"x": "100*step(u(t - 0.5) - 0.3)*step(0.31 - u(t - 0.5))"},
        initial={"x": 0},
        inputs={"u": {"hold": "linear"}},
    ),
    "tracking from a root's zero": example(
        "track",
        "t,y 0,5 1,5.488",
        {"features": ["root at its zero"]},
        states={"x": "1 - sqrt(max(x - 5, 0))"},
        initial={"x": 5},
    ),
    "trigger at a reset to a steady state": example(
        "simulate",
        "t,AMT,EVID,y 0,4,1, 0.5,,0,1 1,,3, 1.5,,0,1",
        {"features": ["steady start", "reset", "refill"]},
        states={"x": "1 - x"},
        initial={"x": "steady"},
        doses={"x": {}},
        events=[{"when": "x < 1.5", "add": {"x": 2}}],
    ),
    "window after an event": example(
        "simulate",
        "t,seen 0,0 6,1",
        {"features": ["window after an event"], "breaks": [2.2, 2.22]},
        states={"mark": "0", "x": "10*step(t - mark - 1.2)*step(mark + 1.22 - t)"},
        initial={"mark": -10, "x": 0},
        events=[{"at": 1, "set": {"mark": "t"}}],
    ),
    "periodic trigger": example(
        "simulate",
        "t,seen 0,0 6,1",
        {"features": ["periodic trigger"], "steps": 300},
        states={"x": "0"},
        events=[{"when": "sin(6*t) > 0.995", "add": {"x": 1}}],
    ),
    "a prior that contradicts Laplace noise": example(
        "fit",
        "t,y 0,1.1 1,0.25 2,0.3 3,-0.1 4,0.15 5,-0.08",
        outputs={"y": {"value": "x", "sigma": "sigma_y", "noise": "laplace"}},
        parameters={"sigma_y": {"guess": 0.1, "prior": {"log_laplace": [-5, 0.12]}}},
    ),
    "a trigger whose parts differ in size": example(
        "fit",
        "t,y 0,1e-9 1e6,3.7e-10 2e6,6.3e-10 3e6,2.2e-10",
        {"room": {"k": 1e-7, "refill": 1e-10}},
        states={"x": "-k*x"},
        initial={"x": 1e-9},
        parameters={"k": 1e-6, "refill": 1e-9},
        outputs={"y": {"value": "x", "sigma": 1e-11}},
        events=[{"when": "x < 5e-10 and t > 1.3e6 and t < 1.4e6", "add": {"x": "refill"}}],
    ),
    "deep trough": example(
        "simulate",
        "t,seen 0,1 6,1",
        {"features": ["deep trough"], "depth": 1e-14},
        states={"x": "7*(t - 3)*x"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_hard_case_is_right(name, tmp_path):
    verdict = judge(CASES[name], tmp_path)
    assert verdict.outcome == RIGHT, verdict.reason
