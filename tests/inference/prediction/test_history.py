"""Later rows alone must give what they give at the end of the fitted record's own file."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kktcov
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


@pytest.fixture
def table(tmp_path):
    def table(text, name="later.csv"):
        (tmp_path / name).write_text(text.replace(" ", "\n"), encoding="utf-8")
        return str(tmp_path / name)

    return table


def without_conventions(fitted, folder):
    """The fit as an older release stored it."""
    document = fitted.as_stored()
    del document["conventions"]
    (folder / "fit.json").write_text(json.dumps(document), encoding="utf-8")
    return folder


DATED = {
    "plain": (BASE, "date,y {},5 {},3.7", "date {}"),
    "nonmem": (DOSED, "DATE,TIME,AMT,y {},8:00,5,. {},8:00,0,3.7", "DATE,TIME,AMT {},8:00,0"),
}


@pytest.mark.parametrize("kind", DATED)
@pytest.mark.parametrize(
    ("dates", "order", "days"),
    [(("28/1/24", "29/1/24"), "day_first", 34), (("1/28/24", "1/29/24"), "month_first", 6)],
)
def test_later_dates_have_the_fitted_order(table, tmp_path, kind, dates, order, days):
    study, record, later = DATED[kind]
    study = study | {"time": {"unit": "d"}, "data": table(record.format(*dates), "record.csv")}
    fitted, later = fit(study, starts=1), table(later.format("2/3/24"))
    for command in (predict, simulate):
        assert list(command(study, later, fit=fitted).outputs.t) == [days]
    older = without_conventions(fitted, tmp_path)
    with pytest.raises(InputError, match=r"line 2.*'2/3/24.*order: day_first"):
        predict(study, later, fit=older)
    stated = study | {"time": {"unit": "d", "order": order}}
    assert list(predict(stated, later, fit=older).outputs.t) == [days]


def test_later_dates_may_not_deny_the_order_that_the_fit_assumed(table):
    study, record, later = DATED["nonmem"]
    study = study | {"time": {"unit": "d"}}
    fitted = fit(study, table(record.format("2/1/24", "2/2/24")), starts=1)
    assert list(predict(study, table(later.format("2/3/24")), fit=fitted).outputs.t) == [2]
    with pytest.raises(InputError, match=r"fit again with `time: {order: day_first}`"):
        predict(study, table(later.format("13/2/24")), fit=fitted)


def test_later_numbers_have_the_fitted_decimal_mark(table, tmp_path):
    fitted = fit(DOSED, table("t;AMT;y 0;5;. 1;0;3,7 3;0;2,0"), starts=1)
    for text, amount in (("t;AMT 0;1.000 1;0", 1000), ("t,AMT 0,1.000 1,0", 1)):
        found = simulate(DOSED, table(text), fit=fitted).outputs.fitted
        assert_allclose(found.iloc[-1], amount * np.exp(-fitted.estimates.value["k"]), rtol=1e-5)
    for mark, source in (("\t", fitted), (";", without_conventions(fitted, tmp_path))):
        with pytest.raises(InputError, match=r"could be 1 or 1000.*`decimal: comma`"):
            simulate(DOSED, table("t;AMT 0;1.000 1;0".replace(";", mark)), fit=source)


def test_later_rows_are_not_left_without_the_fitted_doses(table):
    study = DOSED | {"group": "ID"}
    fitted = fit(study, table("ID,TIME,AMT,y S1,2,5,. S1,3,0,3.7 S1,5,0,2"), starts=1)
    for text, keys, cause in (
        ("ID,TIME S1,0 S1,9", {}, "no column AMT"),
        ("ID,TIME S1,3 S1,9", {"start": 2}, "no column AMT"),
        ("ID,TIME S2,9", {}, "no column AMT"),
        ("ID,TIME,AMT s1,9,0", {}, "S1, in another case"),
        ("ID,TIME,AMT S1,0,0 S1,9,0", {}, "no dose.*`start: 0`"),
        ("ID,TIME,AMT,y S1,9,0,0.6", {}, "no dose.*`start: 9`"),
        ("ID,TIME S1,24:00 S1,30:30", {}, "line 2.*plain numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            predict(study | keys, table(text), fit=fitted)
    for text, keys in (("ID,TIME,AMT S2,9,0", {}), ("ID,TIME,AMT,y S1,9,0,0.1", {"start": 9})):
        assert list(predict(study | keys, table(text), fit=fitted).outputs.fitted) == [0]


@pytest.mark.parametrize(
    ("fitted", "later", "cause"),
    [
        ("1,8:00,9, 1,9:00,,7.4", "1,20:00,9, 1,21:00,,8", "another time than the fitted 1"),
        ("1,0,9, 1,1,,7.4 2,0,9, 2,1,,7.3", "1,5,0, 2,5,0, 1,7,0, 2,7,0,", "1 comes again"),
        ("1,0,9, 1,1,,7.4 2,0,9, 2,1,,", "2,5,9, 2,7,0,", "dose it earlier"),
    ],
)
@pytest.mark.parametrize("command", [kktcov.simulate, kktcov.predict])
def test_a_subject_does_not_lose_its_earlier_doses(command, fitted, later, cause, tmp_path):
    for name, rows in (("fitted", fitted), ("later", later)):
        (tmp_path / f"{name}.csv").write_text("\n".join(["ID,TIME,AMT,DV", *rows.split()]))
    study = {"states": {"a": "-k*a"}, "initial": {"a": 0}, "doses": {"a": {}}, "group": "ID"}
    study |= {"outputs": {"DV": {"value": "a", "sigma": 0.1}}, "parameters": {"k": 0.1}}
    study["data"] = str(tmp_path / "fitted.csv")
    fit = kktcov.fit(study, starts=1)
    with pytest.raises(kktcov.InputError, match=cause):
        command(study, tmp_path / "later.csv", fit=fit)
    assert command(study, fit=fit).outputs["fitted"].max() > 7


@pytest.mark.parametrize("keys", [{}, {"initial": {"x": 5}}, {"start": "first"}])
def test_rows_before_the_fitted_start_are_refused(keys):
    fitted = fit(BASE | keys, RECORD.assign(t=RECORD.t + 2010), starts=1)
    times = [2005, 2010, 2014]
    with pytest.raises(InputError, match=r"5 before the fit's start.*`start: 2005`"):
        simulate(BASE | keys, times=times, fit=fitted)
    with pytest.raises(InputError, match="before the fit's start"):
        predict(BASE | keys, pd.DataFrame({"t": times}), fit=fitted)
    afresh = simulate(BASE | keys | {"start": 2005}, times=times, fit=fitted)
    assert afresh.outputs.fitted[0] == pytest.approx(fitted.outputs.fitted[0])
    assert ("study_changed" in [w.kind for w in afresh.warnings]) == ("initial" not in keys)


@pytest.mark.parametrize(("hold", "u"), [("previous", [3, 3, 0]), ("linear", [2, 1, 0])])
def test_an_input_that_starts_empty_goes_on_from_the_fitted_rows(hold, u):
    study = BASE | {"states": {"x": "u - k*x"}, "inputs": {"u": {"hold": hold}}}
    fitted = fit(study, RECORD.assign(u=[0, 0, 0.2, 0, 3]), starts=1)
    expected = predict(study, LATER.assign(u=u), fit=fitted).outputs.fitted
    for command in (predict, simulate):
        found = command(study, LATER.assign(u=[np.nan, np.nan, 0]), fit=fitted)
        assert_allclose(found.outputs.fitted, expected, rtol=1e-4)
        assert "starts empty" not in str(found)


def test_a_last_dose_that_the_later_rows_repeat_is_refused():
    study = BASE | {"doses": {"x": {}}, "initial": {"x": 0}}
    fitted = fit(study, RECORD.assign(AMT=[5, 0, 0, 0, 5]), starts=1)
    with pytest.raises(InputError, match="from the fitted data or from these"):
        predict(study, pd.DataFrame({"t": [4, 6], "AMT": [5, 0]}), fit=fitted)
    found = predict(study, pd.DataFrame({"t": [4, 6], "AMT": 0}), fit=fitted)
    k = fitted.estimates.value["k"]
    assert found.outputs.fitted.iloc[-1] == pytest.approx(5 * np.exp([-6 * k, -2 * k]).sum(), 1e-4)


def test_a_constant_that_changes_in_later_rows_is_refused(tmp_path):
    columns = {"c": {"column": "c"}, "gain": {"column": "gain"}}
    outputs = {"y": OUTPUT | {"value": "gain*x"}}
    study = BASE | {"states": {"x": "-c*k*x"}, "constants": columns, "outputs": outputs}
    fitted = fit(study, RECORD.assign(c=1, gain=1), starts=1)
    fitted.save(tmp_path, report=False)
    k, x = fitted.estimates.value[["k", "x(0)"]]
    with pytest.raises(InputError, match=r"another value of the constant c.*`start: 0`"):
        predict(study, LATER.assign(c=2, gain=1), fit=tmp_path)
    found = predict(study, LATER.assign(c=1, gain=3), fit=tmp_path)
    assert_allclose(found.outputs.fitted, 3 * x * np.exp(-k * LATER.t), rtol=1e-4)
    found = predict(study | {"start": 0}, LATER.assign(c=2, gain=1), fit=tmp_path)
    assert_allclose(found.outputs.fitted, x * np.exp(-2 * k * LATER.t), rtol=1e-3)


def test_times_after_the_studys_own_data_do_not_move_its_initial_value(tmp_path):
    RECORD.to_csv(tmp_path / "record.csv", index=False)
    study = BASE | {"initial": {"x": 5}, "data": str(tmp_path / "record.csv")}
    with pytest.raises(InputError, match="`start: 0` as in the data, or `start: first`"):
        simulate(study, times=LATER.t)
    for start, since in ((0, LATER.t), ("first", LATER.t - 5)):
        found = simulate(study | {"start": start}, times=LATER.t)
        assert_allclose(found.outputs.fitted, 5 * np.exp(-0.3 * since), rtol=1e-4)


@pytest.mark.parametrize("start", ["2024-01-07", 0, -2])
@pytest.mark.parametrize("kind", ["plain", "input", "doses"])
def test_later_dates_go_on_under_the_start_that_the_fit_had(kind, start):
    def dated(rows):
        days = pd.Timestamp("2024-01-07") + pd.to_timedelta(rows.t, "D")
        return rows.assign(t=days.dt.strftime("%Y-%m-%d"))

    keys, earlier, later = KINDS[kind]
    study = BASE | keys | {"start": start, "time": {"column": "t", "unit": "days"}}
    record, later = dated(RECORD.assign(**earlier)), dated(LATER.assign(**later))
    fitted = fit(study, record, starts=1)
    expected = predict(study, pd.concat([record, later]), fit=fitted).outputs.fitted[-3:]
    for command in (predict, simulate):
        assert_allclose(command(study, later, fit=fitted).outputs.fitted, expected, rtol=1e-3)


@pytest.mark.parametrize("kind", ["input", "doses", "increment"])
def test_measured_rows_beyond_the_record_keep_its_history_under_its_start(kind):
    keys, earlier, later = KINDS[kind]
    study = BASE | {"initial": {"x": 5}} | keys | {"start": 0}
    fitted = fit(study, RECORD.assign(**earlier), starts=1)
    expected = predict(study, LATER.assign(**later), fit=fitted).outputs.fitted
    for command in (predict, simulate):
        found = command(study, LATER.assign(**later, y=1.0), fit=fitted)
        assert_allclose(found.outputs.fitted, expected, rtol=1e-3)


def test_clock_times_after_a_night_need_their_day(table):
    study = DOSED | {"parameters": {"k": 0.1}}
    fitted = fit(study, table("TIME,AMT,y 8:00,9,. 20:00,.,2.7 2:00,.,1.5 9:00,.,0.7"), starts=1)
    with pytest.raises(InputError, match="without its date"):
        predict(study, table("TIME 9:00 12:00"), fit=fitted)
    assert list(predict(study, table("TIME 33:00 36:00"), fit=fitted).outputs.t) == [25, 28]


def test_later_rows_count_minutes_and_seconds_as_the_fitted_ones_did(table):
    study = BASE | {"time": {"unit": "min"}}
    fitted = fit(study, table("time(mm:ss),y 00:00,5 01:00,3.7 02:30,2.4"), starts=1)
    assert list(predict(study, table("time 04:00 06:00"), fit=fitted).outputs.t) == [4, 6]


def test_later_rows_under_another_constant_of_the_study_are_refused():
    study = {"states": {"x": "q - k*x"}, "constants": {"q": 0}, "parameters": {"k": 0.2}}
    study["outputs"] = {"y": {"value": "x", "sigma": 0.01}}
    t = np.arange(8.0)
    found = kktcov.fit(study, pd.DataFrame({"t": t, "y": 5 * np.exp(-0.1 * t)}), starts=1)
    with pytest.raises(kktcov.InputError, match="another value of the constant q"):
        kktcov.predict(study | {"constants": {"q": 1}}, pd.DataFrame({"t": [9, 12]}), fit=found)


def test_a_fitted_subjects_later_rows_are_simulated_with_its_own_effects():
    study = {"states": {"x": "-k*exp(u)*x"}, "initial": {"x": 9}, "group": "id", "time": "t"}
    study |= {"random": {"u": 0.4}, "parameters": {"k": 0.1}}
    study["outputs"] = {"y": {"value": "x", "sigma": 0.001}}
    rows = pd.DataFrame({"id": np.repeat([1, 2], 4), "t": np.tile([0, 1, 3, 6], 2)})
    found = kktcov.fit(study, rows.assign(y=9 * np.exp(-0.1 * rows.id * rows.t)), starts=1)
    later = kktcov.simulate(study, pd.DataFrame({"id": [1, 2], "t": 10}), fit=found)
    assert list(later.outputs.fitted) == pytest.approx(9 * np.exp([-1, -2]), rel=1e-3)
