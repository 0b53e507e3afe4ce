"""Later rows alone must give what they give at the end of the fitted record's own file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kktcov import InputError, fit, predict, simulate

OUTPUT = {"value": "x", "sigma": 0.1}
BASE = {"states": {"x": "-k*x"}, "parameters": {"k": 0.3}, "outputs": {"y": OUTPUT}}
RECORD = pd.DataFrame({"t": [0, 1, 2, 3, 4.0], "y": [5.1, 3.6, 2.8, 2.0, 1.5]})
LATER = pd.DataFrame({"t": [5, 6, 7.0]})
KINDS = {
    "plain": ({}, {}, {}),
    "known start": ({"initial": {"x": 5}}, {}, {}),
    "input": (
        {"states": {"x": "u - k*x"}, "inputs": {"u": {"hold": "previous"}}},
        {"u": [0, 0, 0.2, 0, 3]},
        {"u": [1, 0, 0]},
    ),
    "delayed input in an output": (
        {
            "outputs": {"y": OUTPUT | {"value": "x + u(t - 1.5)"}},
            "inputs": {"u": {"hold": "linear"}},
        },
        {"u": [0, 0, 0.2, 0, 3]},
        {"u": [1, 0, 0]},
    ),
    "doses": (
        {"doses": {"x": {}}, "initial": {"x": 0}, "start": 0},
        {"AMT": [5, 0, 0, 0, 0]},
        {"AMT": 0},
    ),
    "discrete": ({"states": {"x": "x - k*x"}, "discrete": True}, {}, {}),
    "increment": ({"outputs": {"y": OUTPUT | {"value": "-x", "increment": "previous"}}}, {}, {}),
    "process noise": ({"diffusion": {"x": 0.2}}, {}, {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_later_rows_go_on_along_the_fitted_path(kind, tmp_path):
    keys, earlier, later = KINDS[kind]
    record, later = RECORD.assign(**earlier), LATER.assign(**later)
    record.to_csv(tmp_path / "record.csv", index=False)
    study = BASE | keys | {"data": str(tmp_path / "record.csv")}
    fit(study, starts=1).save(tmp_path / "fit", report=False)
    expected = predict(study, pd.concat([record, later]), fit=tmp_path / "fit").outputs[-3:]
    found = predict(study, later, fit=tmp_path / "fit")
    assert_allclose(found.outputs[["t", "fitted"]], expected[["t", "fitted"]], rtol=1e-4)
    assert_allclose(found.outputs.fitted_std, expected.fitted_std, rtol=0.01)
    assert "study_changed" not in [warning.kind for warning in found.warnings]
    run = simulate(study, later, fit=tmp_path / "fit")
    assert list(run.data.t) == [5, 6, 7]
    assert_allclose(
        run.outputs.fitted, expected.fitted, rtol=1e-4, atol=0.7 * ("diffusion" in keys)
    )
    if kind == "input":
        found.save(tmp_path / "predicted")
        run.save(tmp_path / "simulated")


def test_a_path_that_needs_lost_data_is_refused(tmp_path):
    keys, earlier, later = KINDS["input"]
    fitted = fit(BASE | keys, RECORD.assign(**earlier), starts=1)
    fitted.save(tmp_path, report=False)
    assert np.isfinite(predict(BASE | keys, LATER.assign(**later), fit=fitted).outputs.fitted).all()
    with pytest.raises(InputError, match=r"depends on the fitted data.*`start: 5`"):
        predict(BASE | keys, LATER.assign(**later), fit=tmp_path)


DOSED = BASE | {"doses": {"x": {}}, "initial": {"x": 0}}


@pytest.mark.parametrize("keys", [{}, {"start": 0}])
def test_later_rows_are_refused_after_a_clock_that_restarted(keys):
    record = pd.DataFrame({"t": [0, 3, 0, 1], "AMT": [5, 0, 4, 0], "EVID": [1, 0, 4, 0]})
    fitted = fit(DOSED | keys, record.assign(y=[0, 2, 0, 3]), starts=1)
    for first in (2, 6):
        with pytest.raises(InputError, match=f"restarts at a reset.*`start: {first}`"):
            simulate(DOSED | keys, pd.DataFrame({"t": [first, 7], "AMT": 0}), fit=fitted)


def test_later_dates_need_their_year_past_february():
    record = pd.DataFrame({"DATE": "2/27", "TIME": [8, 9, 11], "AMT": [5, 0, 0], "y": [0, 3.7, 2]})
    fitted, later = fit(DOSED, record, starts=1), pd.DataFrame({"TIME": [9], "AMT": 0})
    assert list(predict(DOSED, later.assign(DATE="2/28"), fit=fitted).outputs.t) == [25]
    for date in ("3/1", "1/5"):
        with pytest.raises(InputError, match="without its year"):
            predict(DOSED, later.assign(DATE=date), fit=fitted)


def test_later_rows_may_not_skip_steps():
    study = BASE | KINDS["discrete"][0]
    fitted = fit(study, RECORD, starts=1)
    for times, gap in (([9, 10], "4 to 9"), ([5, 8], "5 to 8")):
        with pytest.raises(InputError, match=f"from {gap} in one step"):
            predict(study, pd.DataFrame({"t": times}), fit=fitted)


def test_later_clock_times_need_their_date_past_midnight():
    record = pd.DataFrame({"TIME": ["21:00", "22:00"], "AMT": [5, 0], "y": [0, 3.7]})
    fitted = fit(DOSED, record, starts=1)
    with pytest.raises(InputError, match="without its date"):
        predict(DOSED, pd.DataFrame({"TIME": ["2:00"], "AMT": 0}), fit=fitted)


def test_a_subject_is_known_by_its_number_and_keeps_its_doses():
    record = pd.DataFrame({"ID": "001", "t": [0, 1, 3], "AMT": [5, 0, 0], "y": [0, 3.7, 2]})
    fitted = fit(study := DOSED | {"group": "ID"}, record, starts=1)
    found = predict(study, pd.DataFrame({"ID": 1, "t": [6.0]}), fit=fitted).outputs.fitted
    assert_allclose(found, 5 * np.exp(-6 * fitted.estimates.value["k"]), rtol=1e-5)
    with pytest.raises(InputError, match="a new record with no dose"):
        predict(study, pd.DataFrame({"ID": 1, "t": [0, 6.0]}), fit=fitted)
