"""The full build against the published results. Run it after `./run`:

./test tests/pipeline/check_published.py

Its name keeps it out of a plain `./test`, which has only a quick build to look at.
"""

from pathlib import Path

import pandas as pd
import pytest

RESULTS = Path(__file__).parents[2] / "results"
ESTIMATES = ["mu", "sigma", "x1(0)", "x2(0)"]


def read(name, *index):
    return pd.read_csv(RESULTS / f"tables/{name}.csv", index_col=list(index))


@pytest.mark.parametrize(
    ("column", "published", "tolerance"),
    [
        ("std", [0.006021, 0.005022, 0.008520, 0.046325], 0.035),
        ("mean_reported_std", [0.005990, 0.004948, 0.008523, 0.045932], 0.015),
        ("std_reported_std", [0.0003059, 0.0002505, 0.0007138, 0.0030366], 0.05),
    ],
)
def test_table_1(column, published, tolerance):
    table = read("van_der_pol", "estimate").loc[ESTIMATES]
    assert (table["runs"] >= 10_000).all()
    assert list(table[column]) == pytest.approx(published, rel=tolerance)


def test_acceptance_under_both_readings():
    acceptance = read("samplers", "sampler")["acceptance"]
    assert acceptance["gibbs_cholesky"] == pytest.approx(0.268, abs=0.015)
    assert acceptance["gibbs_marginal"] == pytest.approx(0.126, abs=0.015)


def test_the_pipeline_reports_the_agreement():
    agrees = read("comparison", "quantity")["agrees"]
    assert len(agrees) == 13
    assert agrees.all()


def test_hmc_mixes_and_the_hybrid_sampler_does_not():
    posterior, samplers = read("duffing", "estimate"), read("samplers", "sampler")
    assert (posterior["ess"] >= 1000).all()
    assert (posterior["rhat"] <= 1.01).all()
    assert samplers["min_ess"]["gibbs_cholesky"] < samplers["min_ess"]["hmc"] / 20


def test_intervals_cover_unless_the_truth_is_loose():
    coverage = read("van_der_pol", "estimate")["coverage95"][ESTIMATES]
    # 0.938 is what the chi-squared distribution of the estimated sigma implies.
    assert list(coverage) == pytest.approx([0.95, 0.938, 0.95, 0.95], abs=0.01)
    assert read("loose_truth", "estimate")["coverage95"]["mu"] == pytest.approx(0.72, abs=0.05)


def test_the_band_covers_but_at_the_turning_points_of_the_position():
    bands = read("van_der_pol_bands", "state", "t")
    truth = pd.read_csv(RESULTS / "data/van_der_pol_truth.csv", index_col="t")
    outside = bands[~bands["coverage95"].between(0.93, 0.97)]
    assert len(bands) == 2 * 201
    assert len(outside) <= 10
    for state, t in outside.index:
        assert (state, truth["x2"][t - 0.1 : t + 0.1].min() < 0) == ("x1", True)
        assert truth["x2"][t - 0.1 : t + 0.1].max() > 0
    assert bands["linear_coverage95"].between(0.93, 0.97).all()
    assert list(bands["mean_reported_std"]) == pytest.approx(list(bands["std"]), rel=0.1)


def test_the_claims_hold_in_the_papers_setting():
    outcomes = read("claims", "claim")["outcome"]
    assert set(outcomes) == {"holds"}
    assert "{holds/setting}{1}" in (RESULTS / "tex/macros.tex").read_text(encoding="utf-8")


def test_the_marginal_estimator_mends_the_interval_for_the_noise():
    coverage = read("estimators", "estimator", "estimate")["coverage95"]
    assert coverage["joint", "sigma_y"] < 0.6
    assert (coverage["marginal"] >= 0.89).all()


def test_corrected_intervals_cover_under_coloured_noise():
    table = read("coloured_noise", "estimate", "noise").loc["k"]
    assert table["auto_coverage95"].between(0.90, 0.98).all()
    assert (table["hessian_coverage95"].drop("white") < 0.8).all()


def test_the_readme_shows_this_table_1():
    lines = (RESULTS.parent / "README.md").read_text(encoding="utf-8").splitlines()
    ours, both = read("van_der_pol", "estimate"), read("comparison", "name", "quantity")
    for name in ESTIMATES:
        (row,) = [line for line in lines if line.startswith(f"| `{name}` |")]
        *figures, coverage = (float(cell.strip(" %")) for cell in row.split("|")[2:-1])
        assert figures == pytest.approx(
            both.loc[name, ["ours", "published"]].values.ravel(), abs=1e-6
        )
        assert coverage == pytest.approx(100 * ours["coverage95"][name], abs=0.1)
