"""A fit that starts from an earlier one, or from a mapping."""

import numpy as np
import pandas as pd
import pytest
import yaml

import kktcov
from kktcov.cli import main

T = np.linspace(0, 20, 80)
WAVE = {"outputs": {"y": {"value": "sin(w*t)", "sigma": 0.1}}, "parameters": {"w": 0.3}}
DATA = pd.DataFrame({"t": T, "y": np.sin(2 * T) + 0.1 * np.random.default_rng(0).normal(size=80)})


def test_guesses_lead_a_local_fit_to_their_optimum(tmp_path, capsys):
    assert abs(kktcov.fit(WAVE, DATA, starts=1).estimates.value["w"] - 2) > 1
    found = kktcov.fit(WAVE, DATA, starts=1, guesses={"w": 1.95})
    assert found.estimates.value["w"] == pytest.approx(2, abs=0.01)
    assert kktcov.fit(WAVE, DATA, starts=1, guesses=found).verdict == "green"
    found.save(tmp_path / "first", report=False)
    DATA.to_csv(tmp_path / "data.csv", index=False)
    (study := tmp_path / "study.yaml").write_text(yaml.safe_dump(WAVE | {"data": "data.csv"}))
    options = ["--starts", "1", "--no-report", "--guesses", str(tmp_path / "first")]
    assert main(["fit", str(study), "--out", str(tmp_path / "again"), *options]) == 0
    assert "Verdict: green" in capsys.readouterr().out


def test_each_experiment_may_have_its_own_guess():
    data = pd.concat([DATA.assign(run="a"), DATA.assign(run="b", y=np.sin(3 * T))])
    study = WAVE | {"group": "run", "parameters": {"w": {"guess": 0.3, "per_experiment": True}}}
    found = kktcov.fit(study, data, starts=1, guesses={"w": 1.95, "w[b]": 3.02})
    assert found.estimates.value.tolist() == pytest.approx([2, 3], abs=0.01)


@pytest.mark.parametrize(("guesses", "cause"), [({"v": 1}, "names 'v'"), ({"w": "x"}, "finite")])
def test_a_guess_that_cannot_be_used_is_refused(guesses, cause):
    with pytest.raises(kktcov.InputError, match=cause):
        kktcov.fit(WAVE, DATA, guesses=guesses)
