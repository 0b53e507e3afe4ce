"""What happens when, and that the files of `simulate` and `design` say the same again."""

import numpy as np
import pandas as pd
import pytest

import kktcov
from kktcov.readers.load import load_study
from kktcov.study import timeline as act

STUDY = {
    "states": {"x": "u(t - 0.5) + step(t - on) + max(t - 7, 0) - k*x"},
    "initial": {"x": 0},
    "parameters": {"k": 0.3, "on": 2.5},
    "inputs": {"u": {"hold": "previous"}},
    "outputs": {"y": {"value": "x", "sigma": 0.1}},
    "events": [{"at": 3, "set": {"x": "x/2"}}],
    "doses": {"x": {}},
}
ROWS = pd.DataFrame(
    [
        {"t": 1, "AMT": 4, "RATE": 8, "ADDL": 9, "II": 2, "u": 1},
        {"t": 3, "y": 1, "u": 2},
        {"t": 3, "AMT": 5, "u": 2},
        {"t": 5, "y": 1, "u": 2},
        {"t": 5, "EVID": 3, "u": 2},
        {"t": 8, "y": 1, "u": 2},
    ]
)
NAMES = {
    act.READ: "read",
    act.JUMP: "jump",
    act.RESET: "reset",
    act.KNOT: "knot",
    act.SWITCH: "switch",
}


def story(study, **values):
    actions, start = study.timelines[0].in_time(values), study.experiments[0].start
    return [(start + a["time"], NAMES[a["kind"]], a["amount"]) for a in actions]


def test_everything_is_in_one_list_in_the_order_in_which_it_acts():
    assert story(load_study(STUDY, ROWS), on=4) == [
        (1, "knot", 1),  # This is the input itself, and the next is the delayed one.
        (1, "knot", 1),
        (1, "reset", 0),
        (1, "jump", 8),
        (1, "read", 0),
        (1, "read", 0),
        (1.5, "jump", -8),
        (3, "jump", 0),  # The event comes before the further dose, and both before the sample.
        (3, "jump", 8),
        (3, "knot", 2),
        (3, "read", 0),
        (3, "jump", 5),
        (3, "read", 0),
        (3.5, "jump", -8),
        (3.5, "knot", 2),
        (4, "switch", 0),
        (5, "jump", 8),  # The reset cancels only the further doses that come after it.
        (5, "read", 0),
        (5, "reset", 0),
        (5, "read", 0),
        (5.5, "jump", -8),
        (7, "switch", 0),
        (8, "read", 0),
    ]


def test_the_simulated_file_has_the_timeline_of_the_given_one():
    written = load_study(STUDY, kktcov.simulate(STUDY, ROWS).data)
    assert story(written, on=4) == story(load_study(STUDY, ROWS), on=4)


def test_a_chosen_plan_keeps_the_doses_and_goes_on_past_the_last_row():
    study = {key: STUDY[key] for key in ("initial", "outputs", "doses")}
    study |= {"states": {"x": "-k*x"}, "parameters": {"k": 0.3}}
    rows = pd.DataFrame([{"t": 0, "AMT": 4, "ADDL": 4, "II": 2}, {"t": 1, "y": 1}])
    best = kktcov.design(study | {"design": {"samples": 2, "between": [9, 20]}}, rows)
    doses = [t for t, kind, _ in story(load_study(study, best.plan)) if kind == "jump"]
    assert doses == [0, 2, 4, 6, 8]
    since = np.subtract.outer(best.best["times"], doses)
    slopes = (4 * since * np.exp(-0.3 * since)).sum(axis=1) / 0.1
    assert best.best["std"]["k"] == pytest.approx(1 / np.linalg.norm(slopes), rel=1e-4)


def test_a_further_dose_comes_before_a_sample_that_precedes_a_reset():
    study = {
        "states": {"x": 0},
        "initial": {"x": 0},
        "outputs": STUDY["outputs"],
        "doses": {"x": {}},
    }
    rows = [{"t": 0, "AMT": 1, "ADDL": 9, "II": 0.1}, {"t": 0.3, "y": 0}, {"t": 0.3, "EVID": 3}]
    rows.append({"t": 1, "y": 0})
    assert kktcov.simulate(study, pd.DataFrame(rows)).outputs.fitted.tolist() == [1, 4, 0, 0]
