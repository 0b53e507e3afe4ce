"""format1.json was written by the first release. Never regenerate it: users have such files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from decay_study import band, decay, experiments
from numpy.testing import assert_allclose

import kktcov
from kktcov.commands.arguments import as_stored
from kktcov.commands.predict import predict
from kktcov.errors import InputError

FORMAT_1 = Path(__file__).with_name("format1.json")
TIMES = pd.DataFrame({"t": [0.0, 1.0, 2.0]})


def test_a_format_1_fit_still_opens():
    document = json.loads(FORMAT_1.read_text())
    k, _, start = (entry["value"] for entry in document["estimates"].values())
    shape = np.exp(-k * TIMES.t)
    std = band([-TIMES.t * start * shape, 0 * shape, shape], document["covariance"]["matrix"])
    result = predict(decay(), TIMES, fit=FORMAT_1)
    assert_allclose(result.outputs.fitted, start * shape, rtol=1e-5)
    assert_allclose(result.outputs.fitted_std, std, rtol=1e-3)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (["format"], 3, "has format 3"),
        (["format"], 2, "`covariance` is missing or malformed"),
        (["format"], None, "no `format`"),
        (["estimates"], [], "`estimates` is missing or malformed"),
        (["estimates", "k"], {}, "`estimates` is missing or malformed"),
        (["estimates", "k", "value"], "0.7", "not a finite number"),
        (["estimates", "k", "value"], float("nan"), "not a finite number"),
        (["estimates", "k", "std"], 5, "disagrees with the standard deviations"),
        (["covariance"], None, "`covariance` is missing or malformed"),
        (["covariance", "names", 0], "q", "different names"),
        (["covariance", "matrix", 1], [1.0], "a row and a column for each"),
        (["covariance", "matrix", 0, 2], None, "not a finite number"),
        (["covariance", "matrix", 0, 2], 1.0, "not symmetric"),
        (["warnings"], [1], "`warnings` is missing or malformed"),
        (["model", "states", "x"], [1], "`model` is missing or malformed"),
        (["experiments"], 3, "`experiments` is missing or malformed"),
    ],
)
def test_a_damaged_fit_is_refused_by_name(tmp_path, path, value, cause):
    document = holder = json.loads(FORMAT_1.read_text())
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=rf"fit\.json: .*{cause}"):
        predict(decay(), TIMES, fit=tmp_path)


@pytest.mark.parametrize(
    "content",
    [None, b"", b"[]", b'{"format": 1, "estim', b"\x89PNG\xff", b"[" * 100_000],
    ids=range(6),
)
def test_a_file_that_is_no_fit_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "fit.json").write_bytes(content)
    with pytest.raises(InputError, match=r"fit\.json"):
        predict(decay(), TIMES, fit=tmp_path)


@pytest.mark.usefixtures("inverse_hessian")
def test_a_fit_stored_by_blocks_predicts_as_the_whole_matrix_does(tmp_path, monkeypatch):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 10)
    tables = {n: pd.DataFrame({"t": t, "y": np.exp(-t) + rng.normal(0, 0.02, 10)}) for n in "abc"}
    data = experiments(tmp_path, **tables)
    data[1]["initial"] = {"x": 1}
    data[2]["initial"] = {"x": {"guess": 0.5, "upper": 0.9}}
    study = {
        "states": {"x": "-k*x"},
        "outputs": {"y": {"value": "x + b", "sigma": "s"}},
        "parameters": {"b": {"guess": 0, "per_experiment": True}, "k": 1, "s": 0.1},
    }
    fit = kktcov.fit(study | {"data": data})
    fit.save(tmp_path / "whole", report=False)
    monkeypatch.setattr("kktcov.inference.stored_covariance.MOST_WHOLE", 6)
    fit.save(tmp_path / "blocks", report=False)
    document = json.loads((tmp_path / "blocks/fit.json").read_text())
    assert (document["format"], "matrix" in document["covariance"]) == (2, False)
    assert_allclose(
        as_stored(tmp_path / "blocks").block(list(fit.covariance)),
        fit.covariance.fillna(0),
        1e-8,
        1e-20,
    )

    later = study | {"data": experiments(tmp_path / "whole", a=TIMES)}
    bands = [
        predict(later, fit=tmp_path / layout).outputs.fitted_std for layout in ("whole", "blocks")
    ]
    assert_allclose(*bands, rtol=1e-8)

    document["covariance"]["experiments"][0]["matrix"][0][0] = 1.0
    (tmp_path / "blocks/fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="positive semidefinite"):
        as_stored(tmp_path / "blocks")
