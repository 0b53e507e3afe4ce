import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kktcov

EXAMPLES = Path(__file__).parents[2] / "examples"
FOLDERS = sorted(path.parent for path in EXAMPLES.glob("*/truth.json"))


def test_the_script_writes_the_examples_data(tmp_path):
    runpy.run_path(EXAMPLES / "simulate.py")["main"](tmp_path)
    assert sorted(folder.name for folder in tmp_path.iterdir()) == [f.name for f in FOLDERS]
    for path in tmp_path.glob("*/*"):
        kept = EXAMPLES / path.relative_to(tmp_path)
        if path.suffix == ".tsv":
            tables = (pd.read_csv(file, sep="\t") for file in (path, kept))
            pd.testing.assert_frame_equal(*tables, rtol=2e-3)
        elif path.suffix == ".csv":
            pd.testing.assert_frame_equal(
                pd.read_csv(path), pd.read_csv(kept), rtol=2e-5, atol=1e-8
            )
        else:
            assert json.loads(path.read_text()) == pytest.approx(json.loads(kept.read_text()))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_fit_recovers_the_truth(folder):
    (study,) = folder.glob("*.yaml")
    fit = kktcov.fit(study)
    truth = pd.Series(json.loads((folder / "truth.json").read_text()))
    found = pd.concat([fit.estimates, fit.derived])
    if folder.name == "kinase":
        assert found.loc[["antibody", "exposure"], "std"].isna().all()
        found = found.drop(["antibody", "exposure"])
    assert sorted(found.index) == sorted(truth.index)
    errors = (found["value"] - truth) / found["std"]
    assert (errors.abs() < 3.5).all(), errors
    # Error bars that were merely wide would pass the line above.
    assert np.sqrt(np.mean(errors**2)) > 0.3, errors
