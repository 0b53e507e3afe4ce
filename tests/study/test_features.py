"""The table of features: that each refusal is made, by name, and that the manual shows it."""

import re
from pathlib import Path

import pandas as pd
import pytest

import kktcov
from kktcov.readers.load import load_study
from kktcov.study.features import FEATURES, SETTINGS

PLAIN = {"states": {"x": "-k*x"}, "parameters": {"k": 1, "b": 0.5}, "initial": {"x": "b"}}
PLAIN |= {"outputs": {"y": (OUTPUT := {"value": "x", "sigma": 0.1})}}
DOSED = {"doses": {"x": {}}}
# Each feature has its keys, and a first row if it needs one.
USES = {
    "a model without `states`": (
        {"states": None, "initial": None, "outputs": {"y": OUTPUT | {"value": "k + b*t"}}},
        None,
    ),
    "`algebraic` equations": ({"algebraic": {"a": "a - x"}}, None),
    "a `steady` initial state": ({"states": {"x": "b - k*x"}, "initial": {"x": "steady"}}, None),
    "`events`": ({"events": [{"at": 1, "add": {"x": 1}}]}, None),
    "a `when` event": ({"events": [{"when": "x < 0.2", "add": {"x": 1}}]}, None),
    "an event at an estimated time": ({"events": [{"at": "b", "add": {"x": 1}}]}, None),
    "a jump in the rates that a state or an estimate moves": (
        {"states": {"x": "step(t - b) - k*x"}},
        None,
    ),
    "a jump in the rates whose time only the path can tell": (
        {"states": {"x": "step(x - b) - k*x"}},
        None,
    ),
    "an event at an estimated time that reads an interpolated input": (
        {"events": [{"at": "b", "add": {"x": "u"}}], "inputs": ["u"]},
        {"u": 1},
    ),
    "an input that is read ahead, by a negative delay": (
        {"states": {"x": "u(t + 1) - k*x"}, "inputs": ["u"]},
        {"u": 1},
    ),
    "`doses`": (DOSED, {"AMT": 1}),
    "an estimated `lag`": ({"doses": {"x": {"lag": "b"}}}, {"AMT": 1}),
    "an infusion (RATE)": (DOSED, {"AMT": 1, "RATE": 1}),
    "an input in a dose's `lag`, `fraction`, `duration` or `rate`": (
        {"doses": {"x": {"fraction": "u"}}, "inputs": ["u"]},
        {"AMT": 1, "u": 1},
    ),
    "a compartment that is turned off (a negative CMT)": (
        {"doses": {"x": {"compartment": 1}}},
        {"AMT": 0, "EVID": 2, "CMT": -1},
    ),
    "a delayed input with `hold: next`": (
        {"states": {"x": "u(t - 1) - k*x"}, "inputs": {"u": {"hold": "next"}}},
        {"u": 1},
    ),
    "a dose at steady state (SS)": (DOSED, {"AMT": 1, "SS": 1, "II": 1}),
    "a reset (EVID 3 or 4)": (DOSED, {"AMT": 1, "EVID": 4}),
    "a delayed input": ({"states": {"x": "u(t - 1) - k*x"}, "inputs": ["u"]}, {"u": 1}),
    "a `step` of a delayed, interpolated input": (
        {"states": {"x": "step(u(t - 1)) - k*x"}, "inputs": {"u": {"hold": "linear"}}},
        {"u": 1},
    ),
    "an output's `increment`": ({"outputs": {"y": OUTPUT | {"increment": True}}}, None),
    "a discrete model": ({"discrete": True}, None),
    "process noise": ({"diffusion": {"x": 0.1}}, None),
    "`random` effects": (
        {"states": {"x": "-k*exp(e)*x"}, "random": {"e": "b"}, "group": "ID"},
        None,
    ),
    "censored measurements": ({}, {"y": "<0.1"}),
    "noise whose density has a corner, as `laplace` has": (
        {"outputs": {"y": OUTPUT | {"noise": "laplace"}}},
        None,
    ),
}
# Each setting has its keys, and the command that meets it.
MEETS = {
    "diffusion": ({"diffusion": {"x": 0.1}}, kktcov.fit),
    "discrete": ({"discrete": True}, kktcov.fit),
    "scheme": ({"mesh": {"scheme": "lobatto"}}, kktcov.fit),
    "marginal": ({"diffusion": {"x": 0.1}, "estimator": "marginal"}, kktcov.fit),
    "sample": ({}, kktcov.sample),
    "design": ({}, kktcov.design),
    "samples": ({"design": {"samples": 3, "between": [0, 3]}}, kktcov.design),
    "track": ({}, kktcov.track),
}
# The reader refuses these before it comes to the table: the first has no state to be noisy.
EARLIER = {
    ("a model without `states`", "diffusion"): "state",
    ("a discrete model", "scheme"): "no mesh",
}


def use(name):
    keys, first = USES[name]
    rows = [{"t": 0} | first] if first else []
    data = pd.DataFrame(rows + [{"t": t, "y": 0.5 / (1 + t)} for t in range(4)])
    if "group" in keys:
        data = pd.concat([data.assign(ID=number) for number in range(3)])
    return {key: value for key, value in (PLAIN | keys).items() if value}, data


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.name)
def test_a_feature_is_found_only_where_it_is_used(feature):
    assert feature.is_used(load_study(*use(feature.name)))
    assert not feature.is_used(load_study(PLAIN, pd.DataFrame({"t": [0, 1], "y": 1})))


@pytest.mark.parametrize(("name", "setting"), [(f.name, s) for f in FEATURES for s in f.refused_by])
def test_each_no_in_the_table_is_a_refusal_that_names_a_feature_of_the_study(name, setting):
    (study, data), (keys, command) = use(name), MEETS[setting]
    used = [feature.name for feature in FEATURES if feature.is_used(load_study(study, data))]
    cause = EARLIER.get((name, setting), "|".join(map(re.escape, used)))
    with pytest.raises(kktcov.KktcovError, match=cause):
        command(study | keys, data)


def test_the_manual_has_the_table():
    page = Path(__file__).parents[2] / "docs/reference/features.md"
    assert manual_table() in page.read_text(encoding="utf-8"), (
        f"write into {page}:\n{manual_table()}"
    )


def manual_table():
    """The table that docs/reference/features.md must hold."""
    rows = [["Feature", *(setting.heading for setting in SETTINGS.values())]]
    rows.append(["---", *[":-:"] * len(SETTINGS)])
    for name, refused_by, _ in FEATURES:
        rows.append([name, *("no" if key in refused_by else "✓" for key in SETTINGS)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
