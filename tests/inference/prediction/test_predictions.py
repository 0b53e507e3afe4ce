"""Predictions that estimate something anew, start from flat directions, or follow a long table."""

import json

import numpy as np
import pandas as pd
import pytest
from decay_study import band, decay, decay_data, kinds
from features import decay as left_of
from features import differences
from numpy.testing import assert_allclose

from kktcov import InputError, fit, predict, simulate

DOSED = decay(doses={"x": {"fraction": "F"}}, outputs={"y": {"value": "x", "sigma": 0.05}})
DOSED["parameters"] = {"k": 1, "F": 1}
TIMES = np.arange(33) / 4


def dosed(t, k, F, start):
    return start * left_of(t, k) + 2 * F * sum(left_of(t - dose, k) for dose in (1.1, 4.1, 7.1))


def record(start, seed, measured_until=np.inf):
    y = np.random.default_rng(seed).normal(dosed(TIMES, 0.7, 0.6, start), 0.05)
    samples = pd.DataFrame({"t": TIMES, "y": np.where(measured_until >= TIMES, y, np.nan)})
    return pd.concat([samples, pd.DataFrame([{"t": 1.1, "AMT": 2, "ADDL": 2, "II": 3}])])


def test_a_new_initial_state_and_the_doses_after_the_last_measurement():
    stored, new = fit(DOSED, record(5, 0), starts=1), record(2, 1, measured_until=3)
    result = predict(DOSED, new, fit=stored)
    seen, held = TIMES <= 3, stored.estimates["value"].to_numpy()[:2]
    y = new["y"].to_numpy()[:-1][seen]

    def start(parameters):
        shape = left_of(TIMES[seen], parameters[0])
        return shape @ (y - dosed(TIMES[seen], *parameters, 0)) / (shape @ shape)

    slopes = differences(lambda p: dosed(TIMES, *p, start(p)), held)
    own = 0.05 * left_of(TIMES, held[0]) / np.linalg.norm(left_of(TIMES[seen], held[0]))
    expected = np.hypot(band(slopes, stored.covariance.iloc[:2, :2]), own)
    outputs = result.outputs.query("t != 1.1")
    assert_allclose(outputs["fitted"], dosed(TIMES, *held, start(held)), rtol=1e-5)
    assert_allclose(outputs["fitted_std"], expected, rtol=1e-4)
    assert_allclose(result.estimates.loc["x(0)"], [start(held), expected[0]], rtol=1e-4)


SPLIT = {"states": {"x": "-a*b*x"}, "parameters": {"a": 1, "b": 1, "sigma": 0.1}}
HIDDEN = {"hidden": {"value": "a*x", "sigma": 1}}


@pytest.mark.parametrize("covariance", ["hessian", "gauss-newton", "sandwich"])
@pytest.mark.parametrize(
    "keys", [{}, {"mesh": {"scheme": "lobatto"}}, {"events": [{"at": 3, "add": {"x": 0.01}}]}]
)
def test_flat_directions_leave_the_determined_bands_as_they_are(keys, covariance, tmp_path):
    """Only a b is determined, and it is the k of the plain model."""
    plain, split = decay(**keys), decay(**SPLIT, **keys)
    whole = fit(plain, decay_data(), starts=1, covariance=covariance)
    flat = fit(split, decay_data(), starts=1, covariance=covariance, allow_flat=True)
    assert_allclose(flat.outputs["fitted_std"], whole.outputs["fitted_std"], rtol=2e-3)
    flat.save(tmp_path, report=False)
    split["outputs"] |= HIDDEN
    later = pd.DataFrame({"t": [0, 2, 9]})
    for data in (later, pd.concat([decay_data(seed=1, rows=9, start=2), later[-1:]])):
        expected = predict(plain, data, fit=whole).outputs
        result = predict(split, data, fit=tmp_path)
        y, hidden = (result.outputs.query(f"output == {name!r}") for name in ("y", "hidden"))
        assert_allclose(y[["fitted", "fitted_std"]], expected[["fitted", "fitted_std"]], rtol=2e-3)
        assert hidden["fitted_std"].isna().all()
        assert kinds(result) == ["not_identifiable"]


def test_damaged_flat_directions_are_refused(tmp_path):
    fit(decay(**SPLIT), decay_data(), starts=1, allow_flat=True).save(tmp_path, report=False)
    document = json.loads((tmp_path / "fit.json").read_bytes())
    document["covariance"]["flat"][0]["a"] = None
    (tmp_path / "fit.json").write_text(json.dumps(document), encoding="ascii")
    with pytest.raises(InputError, match="damaged: `covariance`"):
        predict(decay(**SPLIT), decay_data(), fit=tmp_path)


def test_every_step_of_a_long_table_gets_its_node():
    """Two of its steps lie closer together than the probes that look for them."""
    x = np.sort(np.append(np.linspace(0, 4, 300), [1.2345, 1.2345 + 1e-5]))
    y = np.where(x == 1.2345, 1e5, np.cos(7 * x))
    table = {"x": x, "y": y, "interpolation": "previous"}
    study = decay(states={"x": "k*f(t)"}, tables={"f": table}, initial={"x": 0})
    found = simulate(study, pd.DataFrame({"t": x[::43]})).outputs["fitted"]
    assert_allclose(found, np.append(0, np.cumsum(y[:-1] * np.diff(x)))[::43], atol=1e-8)
