import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, write_study

from kktcov.cli import main

TABLES = {"fit.json", "states.csv", "outputs.csv", "estimates.tex"}


def kktcov(command, study, out, *options):
    return main([command, str(study), "--out", str(out), *map(str, options)])


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path)


@pytest.fixture
def out(tmp_path, study, capsys):
    assert kktcov("fit", study, tmp_path / "out", "--no-report") == 0
    capsys.readouterr()
    return tmp_path / "out"


def test_the_files_of_a_fit(tmp_path, study, capsys):
    out = tmp_path / "new" / "out"
    assert kktcov("fit", study, out) == 0
    assert "x(0)" in capsys.readouterr().out
    figures = ["outputs", "states", "residuals", "correlation", "starts"]
    figures = {f"figures/fit-{name}.{kind}" for name in figures for kind in ("pdf", "png")}
    first = contents(out)
    assert set(first) == TABLES | figures | {"report.html"}
    assert first["states.csv"].startswith(b"experiment,t,x,x_std\n")
    header = b"experiment,t,output,measured,fitted,fitted_std,prediction_std,residual,"
    header += b"lower95,upper95,prediction_lower95,prediction_upper95\n"
    assert first["outputs.csv"].startswith(header)
    document = json.loads(first["fit.json"])
    assert document["format"] == 1
    assert document["covariance"]["names"] == list(document["estimates"]) == ["k", "sigma", "x(0)"]
    assert document["mesh"]["intervals"] == len(pd.read_csv(out / "states.csv")) - 1

    assert kktcov("fit", study, out) == 0
    assert contents(out) == first
    assert kktcov("fit", study, out, "--no-report") == 0
    assert set(contents(out)) == TABLES


@pytest.mark.usefixtures("inverse_hessian")
def test_an_estimate_on_a_bound_is_null_in_strict_json(tmp_path, capsys):
    study = write_study(tmp_path, decay(parameters={"k": {"guess": 1, "lower": 0.8}, "sigma": 1}))
    assert kktcov("fit", study, tmp_path / "out", "--no-report") == 0
    assert "warning (at_bound)" in capsys.readouterr().out
    document = json.loads((tmp_path / "out/fit.json").read_text(), parse_constant=pytest.fail)
    missing = dict.fromkeys(["std", "lower95", "upper95"])
    assert document["estimates"]["k"] == {"value": pytest.approx(0.8), **missing}
    assert ("at_bound", ["k"]) in [
        (warning["kind"], warning["names"]) for warning in document["warnings"]
    ]
    assert kktcov("predict", study, tmp_path / "new", "--fit", tmp_path / "out", "--no-report") == 0
    assert "In the stored fit" in capsys.readouterr().out
    assert (pd.read_csv(tmp_path / "new/outputs.csv").fitted_std > 0).all()


def test_how_dates_were_read_is_said(tmp_path, capsys):
    data = decay_data().assign(t=pd.date_range("2024-03-01 08:00", periods=41, freq="s"))
    assert kktcov("fit", write_study(tmp_path, data=data), tmp_path / "out", "--no-report") == 0
    assert "2024-03-01" in capsys.readouterr().out
    assert "2024-03-01" in (tmp_path / "out/fit.json").read_text()


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"states": {"x": "-kk*x"}}, 2, ["study.yaml", "kk"]),
        ({"data": "absent.csv"}, 2, ["absent.csv"]),
        (
            {"states": {"x": "-(k + q)*x"}, "parameters": {"k": 1, "q": 1, "sigma": 1}},
            3,
            ["k", "q"],
        ),
    ],
)
def test_a_failure_names_its_cause_and_leaves_earlier_results_whole(
    tmp_path, out, capsys, changes, status, words
):
    before = contents(out)
    assert kktcov("fit", write_study(tmp_path, decay(**changes)), out) == status
    printed = capsys.readouterr()
    assert all(word in printed.err for word in words), printed.err
    assert printed.out == ""
    assert contents(out) == before


def test_results_never_overwrite_the_data(tmp_path, study):
    data = (tmp_path / "data.csv").rename(tmp_path / "outputs.csv")
    before = contents(tmp_path)
    assert kktcov("fit", study, tmp_path, "--data", data) == 2
    assert contents(tmp_path) == before


def test_predict_on_new_times(tmp_path, study, out, capsys):
    (tmp_path / "times.csv").write_text("t\n0\n10\n")
    options = ["--fit", out, "--data", tmp_path / "times.csv"]
    assert kktcov("predict", study, tmp_path / "new", *options) == 0
    estimates = json.loads((out / "fit.json").read_text())["estimates"]
    held = json.loads((tmp_path / "new/predict.json").read_text())["held"]
    assert {n: entry["value"] for n, entry in held.items()} == {
        n: entry["value"] for n, entry in estimates.items()
    }
    expected = estimates["x(0)"]["value"] * np.exp(-estimates["k"]["value"] * np.array([0, 10]))
    assert list(pd.read_csv(tmp_path / "new/outputs.csv").fitted) == pytest.approx(
        expected, rel=1e-3
    )
    assert "no measurements" in capsys.readouterr().out
    assert "A simulation" in (tmp_path / "new/report.html").read_text()


def test_predict_spares_the_fit_and_needs_one(tmp_path, study, out, capsys):
    before = contents(out)
    assert kktcov("predict", study, out, "--fit", out) == 2
    assert "holds a fit" in capsys.readouterr().err
    assert contents(out) == before
    assert kktcov("predict", study, tmp_path / "new", "--fit", tmp_path / "nowhere") == 2
    assert "nowhere" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("words", [[], ["fit"], ["fit", "s", "--out", "o", "--covariance", "best"]])
def test_a_wrong_command_line_exits_2(words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    assert stop.value.code == 2


@pytest.mark.parametrize(
    ("options", "unloaded"),
    [(["--help"], ["numpy"]), (["--no-report"], ["matplotlib", "jinja2", "pandas", "scipy.stats"])],
)
def test_the_command_loads_only_what_it_needs(tmp_path, study, options, unloaded):
    command = [sys.executable, "-X", "importtime", "-m", "kktcov", "fit", study, "--out", "out"]
    run = subprocess.run(
        [*command, *options], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "kktcov.cli" in loaded
    assert not loaded & set(unloaded)
