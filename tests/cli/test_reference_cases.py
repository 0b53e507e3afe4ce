"""`kktcov fit` on the reference studies, unchanged, against independently computed answers."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kktcov.cli import main

# Of the estimates, in standard deviations; and of the standard deviations, relative.
TOLERANCES = dict.fromkeys(["van_der_pol", "duffing"], (0.001, 1e-4)) | dict.fromkeys(
    ["misra1a", "boxbod", "rat42", "bod", "pinene", "boehm", "nile_known", "lorenz"], (0.02, 0.01)
)


@pytest.mark.parametrize("name", TOLERANCES)
@pytest.mark.usefixtures("inverse_hessian")
def test_case(cases, tmp_path, name):
    case, (in_stds, relative) = cases / name, TOLERANCES[name]
    expected = json.loads((case / "expected.json").read_text())
    study = shutil.copytree(case, tmp_path / "case") / "study.yaml"
    if "estimator" in expected and "estimator" not in study.read_text():
        study.write_text(f"{study.read_text()}\nestimator: {expected['estimator']}\n")
    assert main(["fit", str(study), "--out", str(tmp_path), "--no-report"]) == 0
    found = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    for estimate, wanted in expected["estimates"].items():
        got = found["estimates"][estimate]
        assert got["value"] == pytest.approx(wanted["value"], abs=in_stds * wanted["std"]), estimate
        assert got["std"] == pytest.approx(wanted["std"], rel=relative), estimate
    if "log_likelihood" in expected:
        assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.01)
    if (case / "expected_states.csv").exists():
        wanted, states = (
            pd.read_csv(case / "expected_states.csv"),
            pd.read_csv(tmp_path / "states.csv"),
        )
        states = states.iloc[np.searchsorted(states.t, wanted.t - 1e-9)]
        assert_allclose(states.t, wanted.t, atol=1e-9)
        for state in wanted.columns[1::2]:
            std = wanted[f"{state}_std"].to_numpy()
            assert_allclose(states[state] / std, wanted[state] / std, rtol=0, atol=in_stds)
            assert_allclose(states[f"{state}_std"], std, rtol=relative)
