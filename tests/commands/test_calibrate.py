import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from studies import study_of

from kktcov.cli import main
from kktcov.commands.calibrate import calibrate
from kktcov.errors import ConvergenceError, InputError
from kktcov.inference.calibration.runs import Runs, Setup
from kktcov.results.calibration import Calibration

TIMES = np.arange(8.0)
LINE = {"states": {"x": "b"}, "outputs": {"y": {"value": "x", "sigma": "s"}}}
DATA = {"t": TIMES, "y": 1 + TIMES / 2 + [0.1, -0.2, 0, 0.3, -0.1, -0.2, 0.2, 0]}


def assert_coverage(found, expected, runs):
    assert found == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / runs))


def assert_calibrated(calibration, runs):
    """Within four standard errors, the estimates are unbiased and scatter as reported."""
    table = calibration.estimates
    assert calibration.failed == 0
    np.testing.assert_allclose(
        (table["mean"] - table["truth"]) / table["std"], 0, atol=4 / runs**0.5
    )
    np.testing.assert_allclose(table["std"], table["mean_reported_std"], rtol=4 / (2 * runs) ** 0.5)
    for coverage in table["coverage95"]:
        assert_coverage(coverage, 0.95, runs)
    assert not [w for w in calibration.warnings if w.kind == "poor_coverage"]


def test_a_short_regression_covers_as_students_distribution_says():
    n, runs = len(TIMES), 2000
    calibration = calibrate(study_of(DATA, parameters={"b": 1, "s": 1}, **LINE), runs=runs)
    b, s = calibration.estimates.loc["b"], calibration.estimates.loc["s"]
    slope, residual = np.polyfit(TIMES, DATA["y"], 1, full=True)[:2]
    assert (b["truth"], s["truth"]) == pytest.approx((slope[0], np.sqrt(residual[0] / n)))
    std = s["truth"] / (TIMES.std() * np.sqrt(n))
    reported = scipy.stats.chi(n - 2, scale=std / np.sqrt(n))
    assert b["std"] == pytest.approx(std, rel=4 / np.sqrt(2 * runs))
    assert b["mean_reported_std"] == pytest.approx(reported.mean(), rel=0.03)
    assert b["std_reported_std"] == pytest.approx(reported.std(), rel=4 / np.sqrt(2 * runs))
    assert_coverage(
        b["coverage95"], 1 - 2 * scipy.stats.t.sf(1.96 * (1 - 2 / n) ** 0.5, n - 2), runs
    )
    for coverage in calibration.estimates["interval_coverage95"]:
        assert_coverage(coverage, 0.95, runs)
    assert not calibration.warnings

    # Intervals of ±1.96 std would cover too seldom.
    errors = calibration.runs.estimates - calibration.estimates["truth"].to_numpy()
    calibration.runs.covered[:] = abs(errors) <= 1.96 * calibration.runs.stds
    warnings = type(calibration)(calibration.runs).warnings
    poor = {w.names[0]: w.message for w in warnings if w.kind == "poor_coverage"}
    assert "biased downwards" in poor["s"]
    assert "times as much as reported" in poor["b"]


@pytest.mark.usefixtures("inverse_hessian")
def test_an_estimate_on_its_bound_stays_there_in_half_the_runs():
    keys = LINE | {"outputs": {"y": {"value": "x", "sigma": 0.2}}}
    study = study_of(DATA, parameters={"b": {"guess": 1, "lower": 0.7}}, **keys)
    calibration = calibrate(study, runs=400)
    b = calibration.estimates.loc["b"]
    assert (calibration.failed, b["truth"]) == (0, pytest.approx(0.7))
    assert b["at_bound"] == pytest.approx(200, abs=40)
    assert b["mean_reported_std"] == pytest.approx(0.2 / (TIMES.std() * np.sqrt(8)), rel=1e-4)
    assert_coverage(b["coverage95"], 0.95, 200)
    assert f"bound in {b['at_bound']:.0f} of 400" in " ".join(str(calibration).split())


@pytest.mark.parametrize(
    "keys",
    [
        {"states": {"x": "b*u - x"}, "diffusion": {"x": 0.3}},
        {"states": {"x": "b*u + x/2"}, "diffusion": {"x": 0.3}, "discrete": True},
    ],
    ids=["sde", "discrete"],
)
def test_linear_models_with_process_noise_are_calibrated(keys):
    t = np.arange(40) / 4
    data = {"t": t, "u": np.sin(t), "y": np.where(t == 2, np.nan, np.sin(t - 0.5))}
    outputs = {"y": {"value": "x", "sigma": 0.1}}
    study = study_of(data, outputs=outputs, parameters={"b": 1}, inputs=["u"], **keys)
    assert_calibrated(calibrate(study, runs=400), 400)


@pytest.fixture
def study_file(tmp_path):
    """Two experiments with gaps, one with a name that means something in every format."""
    t = np.arange(30) / 10
    noise = np.random.default_rng(0).normal(0, 0.02, (2, 30))
    noise[0, 5:9] = np.nan
    for name, y in zip("ab", np.outer([2, 1], np.exp(-t)) + noise, strict=True):
        pd.DataFrame({"t": t, "y": y}).to_csv(tmp_path / f"{name}.csv", index=False)
    study = {
        "states": {"x": "-k*x"},
        "outputs": {"y": {"value": "x", "sigma": 0.02}},
        "parameters": {"k": 2},
        "data": [{"name": "$<b>_%$", "file": "a.csv"}, {"name": "B", "file": "b.csv"}],
    }
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    return tmp_path / "study.yaml"


@pytest.mark.usefixtures("inverse_hessian")
def test_several_experiments_with_gaps_are_calibrated(study_file):
    assert_calibrated(calibrate(study_file, runs=500), 500)


def test_the_command_writes_the_same_bytes_on_any_number_of_cores(study_file, tmp_path, capsys):
    written = []
    for processes in "13":
        out = tmp_path / processes
        options = ["--runs", "40", "--seed", "7", "--processes", processes, "--out", str(out)]
        assert main(["calibrate", str(study_file), *options]) == 0
        written.append({p.relative_to(out): p.read_bytes() for p in out.rglob("*") if p.is_file()})
    assert written[0] == written[1]
    printed = capsys.readouterr()
    assert "40 runs: 40 finished by Newton's method, 0 by IPOPT, 0 failed." in printed.out
    assert "40/40" in printed.err

    content = json.loads((out / "calibration.json").read_text())
    assert (content["runs"], content["failed"]) == (40, 0)
    assert list(content["estimates"]) == ["k", "x(0)[$<b>_%$]", "x(0)[B]"]
    runs, k = pd.read_csv(out / "calibration-runs.csv"), content["estimates"]["k"]
    values, stds = runs["k value"], runs["k std"]
    assert [k["mean"], k["std"]] == pytest.approx([values.mean(), values.std()])
    assert [k["mean_reported_std"], k["std_reported_std"]] == pytest.approx(
        [stds.mean(), stds.std()]
    )
    assert k["coverage95"] == ((values - k["truth"]).abs() < 1.96 * stds).mean()
    assert "<b>_" not in (out / "calibration.html").read_text()
    assert (out / "figures" / "calibration-histograms.pdf").stat().st_size > 0


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 1},
        {"runs": 2.5},
        {"runs": 10**9},
        {"seed": -1},
        {"processes": 0},
        {"covariance": "exact"},
        {"solver": "fast"},
    ],
)
def test_bad_options_are_refused_by_name(study_file, options):
    with pytest.raises(InputError, match=next(iter(options))):
        calibrate(study_file, **options)


def made_up_runs(count, hits, failed=0):
    setup = Setup("study", {"a": 0.0}, 0, "truth", "auto", "joint", "hessian", [])
    runs = Runs.blank(setup, range(count + failed))
    runs.estimates[:count, 0] = np.where(np.arange(count) < hits, 1, 3) * (-1) ** np.arange(count)
    runs.stds[:count], runs.outcomes[:count] = 1, 1
    runs.covered[:count, 0] = np.arange(count) < hits
    runs.failures.update(dict.fromkeys(range(count, count + failed), "no optimum"))
    return runs


@pytest.mark.parametrize(
    ("count", "hits", "warned"),
    [
        (20, 17, False),
        (20, 20, False),
        (20, 12, True),
        (5000, 4670, False),
        (5000, 4500, True),
        (1000, 1000, True),
    ],
)
def test_poor_coverage_must_be_both_large_and_beyond_chance(count, hits, warned):
    assert bool(Calibration(made_up_runs(count, hits)).warnings) == warned


def test_failures_are_reported_and_too_many_are_an_error(tmp_path):
    Calibration(made_up_runs(20, 19, failed=3)).save(tmp_path)
    content = json.loads((tmp_path / "calibration.json").read_text())
    assert (content["runs"], content["failed"]) == (23, 3)
    assert content["estimates"]["a"]["coverage95"] == 0.95
    assert "3 of 23 runs failed" in content["warnings"][0]["message"]
    assert pd.read_csv(tmp_path / "calibration-runs.csv")["failure"].count() == 3
    with pytest.raises(ConvergenceError, match="Run 1: no optimum"):
        Calibration(made_up_runs(1, 1, failed=3))


def test_the_marginal_estimator_finds_the_diffusion_that_was_simulated():
    rng, runs = np.random.default_rng(0), 60
    data = {"t": range(200), "y": rng.normal(0, 2, 200).cumsum() + rng.normal(0, 1, 200)}
    keys = {"states": {"x": 0}, "diffusion": {"x": "g"}, "parameters": {"g": 1}}
    study = study_of(data, outputs={"y": {"value": "x", "sigma": 1}}, **keys)
    assert study.estimator == "marginal"
    assert_calibrated(calibrate(study, runs=runs), runs)


def test_gauss_newton_reports_the_unbiased_variance():
    study = study_of(DATA, parameters={"b": 1, "s": 1}, **LINE)
    plain, other = (calibrate(study, runs=10, covariance=c) for c in ("hessian", "gauss-newton"))
    ratio = other.estimates["mean_reported_std"] / plain.estimates["mean_reported_std"]
    assert ratio["b"] == pytest.approx(np.sqrt(8 / 6), rel=1e-5)
