"""The pipeline's options: a wrong config, another solver, and a user's own studies."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from builds import QUICK, ROOT, attempt, build, planned

from kktcov.commands.calibrate import calibrate

SNAKEFILE = ("--snakefile", str(ROOT / "Snakefile"))
LINE = """
states: {x: slope}
outputs: {y: {value: x, sigma: 0.1}}
parameters: {slope: 0}
derived: {twice: 2 * slope}
data: line data.csv
"""


def test_a_wrong_config_stops_before_any_job(tmp_path):
    status, output = attempt(tmp_path, *SNAKEFILE, *QUICK, "runs=-3", "sead=4")
    assert status != 0
    assert "runs: -3 is less than" in output
    assert "sead: no such key; did you mean seed?" in output
    assert not (tmp_path / "results").exists()


def test_the_linter_misses_only_an_environment_for_each_rule(tmp_path):
    _, output = attempt(tmp_path, *SNAKEFILE, "--lint")
    titles = set(re.findall(r"^ +\* (.*):$", output, re.MULTILINE))
    assert titles == {"Specify a conda environment or container for each rule."}


def test_the_command_line_outranks_the_quick_sizes(tmp_path):
    files = planned(tmp_path, *SNAKEFILE, *QUICK, "runs=150")
    chunks = {file for file in files if "/runs/van_der_pol/" in file}
    assert chunks == {f"results/quick/runs/van_der_pol/{name}.npz" for name in ("0-100", "100-150")}


def test_ipopt_finds_the_same_estimates(quick_build, tmp_path):
    pytest.importorskip("cyipopt")
    target = "results/quick/fits/van_der_pol_estimates.csv"
    build(tmp_path, target, *SNAKEFILE, *QUICK, "solver=ipopt", "runs=3")
    log = (tmp_path / "results/quick/logs/monte_carlo/van_der_pol/0-3.log").read_text()
    assert "'newton': 0, 'ipopt': 3" in log
    ipopt, newton = pd.read_csv(tmp_path / target), pd.read_csv(quick_build / target)[:3]
    for name in ("mu", "sigma", "x1(0)", "x2(0)"):
        stds = newton[f"{name}_std"]
        assert (abs(ipopt[name] - newton[name]) < 1e-4 * stds).all()
        assert list(ipopt[f"{name}_std"]) == pytest.approx(list(stds), rel=1e-3)


def test_a_folder_of_studies_some_of_them_bad(tmp_path):
    folder = tmp_path / "my {own} studies"
    folder.mkdir()
    t = np.arange(20.0)
    y = 1 + 0.5 * t + 0.1 * np.random.default_rng(1).standard_normal(len(t))
    pd.DataFrame({"t": t, "y": y}).to_csv(folder / "line data.csv", index=False)
    (folder / "line.yaml").write_text(LINE)
    (folder / "a $typo.yaml").write_text(LINE.replace("x: slope", "x: slop"))
    config = [
        *SNAKEFILE,
        "--config",
        f"studies={folder.name}",
        "calibration_runs=30",
        "chunk_size=20",
    ]

    status, output = attempt(tmp_path, *config)
    assert status != 0
    assert "FAILED a__typo" in output
    table = pd.read_csv(tmp_path / "results/tables/studies.csv", index_col="study")
    assert table["status"]["a__typo"] == "failed"
    assert "slop" in table["error"]["a__typo"]

    line = table.loc["line"].set_index("estimate")
    (slope, _), covariance = np.polyfit(t, y, 1, w=np.full(len(t), 10), cov="unscaled")
    assert list(line["value"][["slope", "twice"]]) == pytest.approx([slope, 2 * slope])
    assert line["std"]["slope"] == pytest.approx(np.sqrt(covariance[0, 0]))
    assert (tmp_path / "results/studies/line/report.html").is_file()

    chunked = json.loads((tmp_path / "results/studies/line/calibration.json").read_text())
    whole = calibrate(folder / "line.yaml", runs=30, seed=1, processes=1)
    assert chunked["estimates"]["slope"]["std"] == whole.estimates["std"]["slope"]
    assert line["coverage95"]["slope"] == pytest.approx(whole.estimates["coverage95"]["slope"])

    (folder / "a $typo.yaml").unlink()
    assert "rule fit_study" not in build(tmp_path, *config)
    assert set(pd.read_csv(tmp_path / "results/tables/studies.csv")["status"]) == {"ok"}
    assert planned(tmp_path, *config) == set()

    # Data that have gone must not leave their results behind.
    (folder / "line data.csv").unlink()
    assert attempt(tmp_path, *config)[0] != 0
    assert not list((tmp_path / "results/studies/line").glob("*.json"))
