"""`kktcov simulate`, as a user meets it."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import kktcov
from kktcov.cli import main
from kktcov.engines.collocation.engine import Collocation
from kktcov.inference.simulation.simulator import limits_of
from kktcov.readers.load import load_study

DECAY = {
    "states": {"x": "-k*x"},
    "outputs": {"y": {"value": "x", "sigma": "s"}},
    "parameters": {"k": 0.5, "s": 0.1},
    "initial": {"x": {"guess": 2}},
}
TIMES = np.arange(41) / 4


def with_output(**keys):
    return DECAY | {"outputs": {"y": DECAY["outputs"]["y"] | keys}}


def test_the_command_writes_data_that_fit_reads(tmp_path):
    study, out = tmp_path / "study.yaml", tmp_path / "out"
    keys = with_output(column="level", limit=-0.05) | {"time": "hours", "data": "absent.csv"}
    study.write_text(yaml.safe_dump(keys), encoding="utf-8")
    assert main(["simulate", str(study), "--times", "0:20:0.1", "--out", str(out)]) == 0
    assert json.loads((out / "simulation.json").read_bytes())["log_likelihood"] is None
    assert (out / "report.html").exists()
    states, data = pd.read_csv(out / "states.csv"), pd.read_csv(out / "data.csv")
    np.testing.assert_allclose(states.x, 2 * np.exp(-0.5 * states.t), atol=1e-8)
    assert data.hours.tolist() == [k / 10 for k in range(201)]
    assert 15 < (data.level == "<-0.05").sum() < 70
    fit = kktcov.fit(study, out / "data.csv", processes=1)
    assert (abs(fit.estimates.value - [0.5, 0.1, 2]) < 3 * fit.estimates["std"]).all()


def test_the_noise_follows_the_seed():
    first, again, other = (kktcov.simulate(DECAY, times=TIMES, seed=s).data for s in (1, 1, 2))
    assert first.equals(again)
    assert (first.y != other.y).all()


def test_the_log_likelihood_is_that_of_the_studys_own_measurements():
    data = pd.DataFrame({"t": [0, 1, 2, 3], "y": [2.1, np.nan, 0.7, 0.5]})
    outputs = DECAY["outputs"] | {"blank": {"value": "2*x", "sigma": 1}}
    found = kktcov.simulate(DECAY | {"outputs": outputs}, data)
    exact = np.nansum(stats.norm.logpdf(data.y, 2 * np.exp(-0.5 * data.t), 0.1))
    assert found.log_likelihood == pytest.approx(exact, abs=1e-6)
    assert found.data[["y", "blank"]].notna().sum().tolist() == [3, 4]


def test_an_sde_draws_its_path_and_integrates_it_out_of_the_likelihood():
    walk = DECAY | {"states": {"x": 0}, "diffusion": {"x": "k"}, "initial": {"x": 0}}
    data = pd.DataFrame({"t": TIMES, "y": np.sin(TIMES)})
    found = kktcov.simulate(walk, data)
    covariance = 0.25 * np.minimum.outer(TIMES, TIMES) + 0.01 * np.eye(41)
    assert found.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(data.y, cov=covariance)
    )
    assert np.diff(found.outputs.fitted).std() == pytest.approx(0.25, rel=0.35)
    assert (found.data.y - found.outputs.fitted).std() == pytest.approx(0.1, rel=0.35)


def test_a_list_of_experiments_comes_back_from_one_table():
    listed = [{"file": f"{x}.csv", "initial": {"x": {"guess": x}}} for x in (1, 5)]
    study = DECAY | {"data": listed}
    fit = kktcov.fit(study, kktcov.simulate(study, times=TIMES).data, processes=1)
    assert fit.estimates.value[["x(0)[1]", "x(0)[5]"]].tolist() == pytest.approx([1, 5], abs=0.2)


def test_a_measurement_that_cannot_exist_is_left_empty():
    rising = with_output(noise="lognormal") | {"states": {"x": "k"}, "initial": {"x": 0}}
    found = kktcov.simulate(rising, times=[0, 1, 2])
    assert found.data.y.isna().tolist() == [True, False, False]
    assert "left empty" in str(found)


def test_real_data_are_never_overwritten(tmp_path):
    (tmp_path / "data.csv").write_text("t,y\n0,1\n", encoding="utf-8")
    with pytest.raises(kktcov.InputError, match="would overwrite"):
        kktcov.simulate(DECAY, times=TIMES).save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.parametrize(
    ("study", "options", "cause"),
    [
        (DECAY | {"initial": {}}, {"times": TIMES}, r"x\(0\) has no value to simulate from"),
        (DECAY | {"inputs": ["u"]}, {"times": TIMES}, "times alone cannot give the inputs"),
        (DECAY, {"times": [0, np.nan]}, "finite numbers"),
        (DECAY, {"times": TIMES, "data": pd.DataFrame({"t": TIMES})}, "their own times"),
        (DECAY, {"times": TIMES, "seed": -1}, "seed"),
    ],
)
def test_refusals(study, options, cause):
    with pytest.raises(kktcov.InputError, match=cause):
        kktcov.simulate(study, **options)


def test_a_repeat_meets_each_experiments_own_limits():
    cells = {"a": [9, "<1", "<1", "<2", 0.5], "b": [">8", "<3", 4, 5, 6], "c": [2, 3, 4, 5, 9]}
    data = pd.concat(pd.DataFrame({"t": range(5), "y": y, "id": n}) for n, y in cells.items())
    lower, upper = limits_of(Collocation.of(load_study(DECAY | {"group": "id"}, data)))
    assert lower.reshape(3, 5).tolist() == [[1, 1, 1, 2, -np.inf], [3] * 5, [1] * 5]
    assert upper.tolist() == [np.inf, *[8] * 13, np.inf]
