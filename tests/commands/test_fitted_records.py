"""A stored fit keeps its meaning, and a table that would not read back is not written."""

import json

import numpy as np
import pandas as pd
import pytest

import kktcov

DOSED = {
    "states": {"x": "-k*x*w"},
    "outputs": {"DV": {"value": "x", "sigma": 0.1}},
    "parameters": {"k": 0.2},
    "initial": {"x": 0},
    "inputs": ["w"],
    "doses": {"x": {"fraction": 0.5}},
}
ROWS = pd.DataFrame({"TIME": [0, 1, 2], "AMT": [20, 0, 0], "DV": [0, 7, 4], "w": [1, 2, 3]})


@pytest.fixture(scope="module")
def document():
    return json.dumps(kktcov.fit(DOSED, ROWS, starts=1, processes=1).as_stored())


def test_an_early_fit_keeps_its_hold_and_refuses_a_changed_infusion(document, tmp_path):
    early = json.loads(document)
    del early["model"]["forms"], early["holds"]
    (file := tmp_path / "fit.json").write_text(json.dumps(early))
    rate, blank = early["estimates"]["k"]["value"], ROWS.drop(columns="DV")
    path = kktcov.predict(DOSED, blank, fit=file).outputs.fitted
    assert path.iloc[-1] == pytest.approx(10 * np.exp(-4 * rate), rel=1e-4)
    with pytest.raises(kktcov.InputError, match="hold: linear"):
        kktcov.design(DOSED | {"inputs": {"w": {"hold": "next"}}}, blank, fit=file)
    with pytest.raises(kktcov.InputError, match="slowed an infusion"):
        kktcov.predict(DOSED, blank.assign(RATE=[4, 0, 0]), fit=file)


@pytest.mark.parametrize("keys", [{}, {"start": 0}])
@pytest.mark.parametrize("change", [{"w": [1, 2, 4]}, {"AMT": [30, 0, 0]}])
def test_a_changed_file_is_not_the_fitted_record(document, tmp_path, keys, change):
    (file := tmp_path / "fit.json").write_text(document)
    rate = json.loads(document)["estimates"]["k"]["value"]
    later = pd.DataFrame({"TIME": [3], "w": [1]})
    path = kktcov.predict(DOSED | keys | {"data": ROWS}, later, fit=file).outputs.fitted
    assert path.iloc[-1] == pytest.approx(10 * np.exp(-6 * rate), rel=1e-4)
    with pytest.raises(kktcov.InputError, match="depends on the fitted data"):
        kktcov.predict(DOSED | keys | {"data": ROWS.assign(**change)}, later, fit=file)


def test_a_first_span_inside_the_fitted_record_is_refused():
    output = {"value": "x", "sigma": 1, "increment": "previous"}
    study = {"states": {"x": "k"}, "outputs": {"y": output}, "parameters": {"k": 1}}
    study |= {"initial": {"x": 0}, "start": 0}
    fit = kktcov.fit(study, pd.DataFrame({"t": [2, 4, 6], "y": 3}), starts=1, processes=1)
    with pytest.raises(kktcov.InputError, match="inside the fitted record"):
        kktcov.predict(study, pd.DataFrame({"t": [4, 6, 8]}), fit=fit)
    path = kktcov.predict(study, pd.DataFrame({"t": [2, 4, 8]}), fit=fit).outputs.fitted
    assert path.tolist() == pytest.approx([3, 3, 6])


def test_a_table_that_rows_would_cut_is_not_written(tmp_path):
    study = DOSED | {"rows": "TIME <= 2"}
    twice = pd.concat([ROWS, ROWS], ignore_index=True).assign(EVID=[1, 0, 0, 4, 0, 0])
    kktcov.simulate(study, twice).save(tmp_path, report=False)
    assert not (tmp_path / "data.csv").exists()
    assert "There is no data.csv" in (tmp_path / "simulation.json").read_text()
    with pytest.raises(kktcov.InputError, match="Keep `between`"):
        kktcov.design(study | {"design": {"samples": 1, "between": [3, 5]}}, ROWS, starts=1)
