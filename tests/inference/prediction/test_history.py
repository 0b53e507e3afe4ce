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
