"""Small studies in which two features meet, and which drawing finds only now and then."""

import pytest
from referee.examples import example
from referee.verdicts import compare

CASES = {
    "dose due at a reset": example(
        "simulate", "t,AMT,ADDL,II,EVID,y 0,1,1,1,1, 1,,,,0,1 1,,,,3,", doses={"x": {}}
    ),
    "rounded dose time in an SDE": example(
        "simulate",
        "t,AMT,y 0,,1 0.1,1, 0.3,,1.7 1,,0.9",
        doses={"x": {"lag": 0.2}},
        diffusion={"x": 0.1},
    ),
    "chosen samples beside ADDL": example(
        "design",
        "t,AMT,ADDL,II,y 0,1,3,1, 2.5,,,,1 4,,,,1",
        {"room": {"k": 0.1}},
        states={"x": "-k*x"},
        parameters={"k": 1},
        doses={"x": {}},
        design={"samples": 2},
    ),
    "tracking a held table": example(
        "track",
        "t,y 0,0 1,0 2,1",
        states={"x": "held(t)"},
        initial={"x": 0},
        tables={"held": {"x": [0, 1, 2], "y": [0, 1, 2], "interpolation": "previous"}},
    ),
    "tracking over a kinked pulse": example(
        "track",
        "t,y 0,0 1,1",
        {"features": ["triangular pulse"], "breaks": [0.29, 0.3, 0.31]},
        states={"x": "100*max(0, 1 - abs(t - 0.3)/0.01)"},
        initial={"x": 0},
    ),
    "tracking a smooth pulse at a row": example(
        "track",
        "t,y 0,0 0.5,0.44 1,0.89",
        {"features": ["gaussian pulse"], "breaks": [0.476, 0.524]},
        states={"x": "125*exp(-((t - t_pulse)/0.004)^2)"},
        initial={"x": 0},
        constants={"t_pulse": 0.5},
    ),
    "tracking a switch on an input": example(
        "track",
        "t,u,y 0,0,0 1,1,0.45",
        {"features": ["switch on an input"], "breaks": [0.55]},
        states={"x": "step(u - 0.55)"},
        initial={"x": 0},
        inputs={"u": {"hold": "linear"}},
    ),
    "smooth pulse beside a delayed input": example(
        "simulate",
        "t,u,y 0,0,1 3,0,1 4,0,1 6,0,1",
        {"features": ["gaussian pulse", "delayed input"], "breaks": [3.124, 3.13, 3.136]},
        states={"x": "560*exp(-((t - 3.13)/0.001)^2) + u(t - 0.25)"},
        inputs={"u": {"hold": "linear"}},
    ),
    "smooth pulse beside an algebraic variable": example(
        "fit",
        "t,y 0,1.01 1,0.60 2,0.38 3,0.21 3.5,0.18 4.5,0.89 5,0.68 6,0.42",
        {
            "features": ["gaussian pulse"],
            "breaks": [4.076, 4.1, 4.124],
            "roots": {"loss": "x/2"},
            "room": {"height": 20},
        },
        states={"x": "height*exp(-((t - 4.1)/0.004)^2) - loss"},
        algebraic={"loss": "loss - x/2"},
        parameters={"height": 141},
        outputs={"y": {"value": "x", "sigma": 0.01}},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_study_agrees_with_the_reference(name, tmp_path):
    compare(CASES[name], tmp_path)
