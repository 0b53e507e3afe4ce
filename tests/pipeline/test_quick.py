"""The numbers of the quick build, to within the Monte Carlo error of its small runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import kktcov

ESTIMATES = ["mu", "sigma", "x1(0)", "x2(0)"]
# The mean reported standard deviations in the source paper's Table 1.
PUBLISHED = np.array([0.005990, 0.004948, 0.008523, 0.045932])


@pytest.fixture
def read(quick_build):
    return lambda name, *index: pd.read_csv(
        quick_build / f"results/quick/{name}.csv", index_col=list(index) or None
    )


def test_it_leaves_the_full_results_alone(quick_build):
    assert [path.name for path in (quick_build / "results").iterdir()] == ["quick"]


def test_the_true_path_solves_the_equation_and_the_loose_one_does_not(read):
    truth, loose = read("data/van_der_pol_truth"), read("data/van_der_pol_loose_truth")

    def slope(_, x):
        return x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]

    exact = solve_ivp(slope, (0, 20), [0, 1], "DOP853", truth["t"], rtol=1e-13, atol=1e-13).y
    assert pytest.approx(exact, abs=1e-7) == truth[["x1", "x2"]].to_numpy().T
    assert np.abs(loose["x1"] - exact[0]).max() == pytest.approx(0.039, abs=0.003)


def test_table_1(read):
    table = read("tables/van_der_pol", "estimate")
    assert list(table.index) == ESTIMATES
    assert list(table["runs"]) == [200] * 4
    assert list(table["mean_reported_std"]) == pytest.approx(PUBLISHED, rel=0.025)
    assert list(table["std"]) == pytest.approx(PUBLISHED, rel=4 / np.sqrt(2 * 200))
    assert list(table["std_reported_std"]) == pytest.approx([3.1e-4, 2.5e-4, 7.1e-4, 3e-3], rel=0.2)
    assert (table["coverage95"] > 0.88).all()


def test_table_1_summarises_the_fits(read):
    table, fits = read("tables/van_der_pol", "estimate"), read("fits/van_der_pol_estimates")
    for name, truth in zip(ESTIMATES, [2, 0.1, 0, 1], strict=True):
        covered = (fits[name] - truth).abs() < 1.959964 * fits[f"{name}_std"]
        assert table["std"][name] == pytest.approx(fits[name].std())
        assert table["coverage95"][name] == pytest.approx(covered.mean())


def test_the_first_run_is_what_a_user_gets_from_the_first_data_set(quick_build, read):
    data = quick_build / "results/quick/data/van_der_pol.csv"
    fit = kktcov.fit(quick_build / "workflow/studies/van_der_pol.yaml", data=data)
    first = read("fits/van_der_pol_estimates").iloc[0]
    for name, (value, std) in fit.estimates.iterrows():
        assert first[name] == pytest.approx(value, abs=1e-4 * std)
        assert first[f"{name}_std"] == pytest.approx(std, rel=1e-4)
    assert list(read("fits/van_der_pol_path")["x2_std"]) == pytest.approx(
        list(fit.states["x2_std"]), rel=1e-4
    )


def test_the_band_at_the_start_is_the_initial_states_interval(read):
    bands, table = read("tables/van_der_pol_bands", "t", "state"), read("tables/van_der_pol")
    columns = ["std", "mean_reported_std", "coverage95"]
    assert len(bands) == 2 * 201
    assert bands.loc[0, columns].to_numpy() == pytest.approx(table[columns][2:].to_numpy())
    assert bands["coverage95"].median() == pytest.approx(0.95, abs=3 * np.sqrt(0.05 / 200))


def test_the_bands_cost_is_linear_and_that_of_the_solves_quadratic(read):
    table = read("tables/operations", "intervals")
    growth = table.loc[8000] / table.loc[2000]
    assert list(growth[["selected_inverse", "by_columns"]]) == pytest.approx([4, 16], rel=0.1)


def test_the_acceptance_follows_the_mesh_as_the_gaussian_formula_says(read):
    table = read("tables/acceptance", "reading", "step")
    assert list(table["acceptance"]) == pytest.approx(list(table["predicted"]), abs=0.005)
    assert table["acceptance"]["cholesky", 0.1] == pytest.approx(0.228, abs=0.01)


def test_a_loose_truth_biases_mu(read):
    table = read("tables/loose_truth", "estimate")
    assert table["mean"]["mu"] == pytest.approx(1.9917, abs=4 * 0.006 / np.sqrt(100))
    assert table["coverage95"]["mu"] < 0.88


def test_no_fit_fails_and_every_hundredth_is_audited(read):
    counts = read("tables/fit_counts", "experiment")
    assert counts["runs"].to_dict() == {
        "van_der_pol": 200,
        "loose_truth": 100,
        "joint": 8,
        "marginal": 8,
    }
    assert not counts["failed"].any()
    assert read("tables/failed_fits").empty
    pytest.importorskip("cyipopt")
    assert counts["audited"]["van_der_pol"] == 2
    assert counts["worst_audit"]["van_der_pol"] < 1e-4


def test_the_theorem_and_the_lemma(read):
    table = read("tables/theorem_check", "problem")
    assert list(table["free"]) == [4, 4 + 2 + 100]
    assert (table[["theorem", "lemma"]] < 1e-5).all(axis=None)
    assert (table["control"] > 1e-3).all()


def test_the_duffing_posterior(read):
    table = read("tables/duffing", "estimate")
    assert table["truth"].to_dict() == {"a": 1, "b": -1, "d": 0.2, "sigma_y": 0.1}
    assert ((table["posterior_mean"] - table["truth"]).abs() < 4 * table["posterior_std"]).all()
    assert list(table["posterior_std"]) == pytest.approx(list(table["map_std"]), rel=0.3)
    shift = (table["posterior_mean"] - table["map"]) / table["posterior_std"]
    assert list(shift) == pytest.approx([0, 0, 0, 2.1], abs=0.6)
    assert (table["rhat"] < 1.1).all()


def test_the_samplers(read):
    table = read("tables/samplers", "sampler")
    assert list(table.index) == ["gibbs_marginal", "gibbs_cholesky", "hmc"]
    assert list(table["acceptance"][:2]) == pytest.approx([0.126, 0.268], abs=0.015)
    assert table["acceptance"]["hmc"] > 0.6
    assert table["min_ess"]["hmc"] > 10 * table["min_ess"]["gibbs_cholesky"]


def test_the_comparison_holds_our_values(read):
    comparison = read("tables/comparison", "quantity", "name")
    row = comparison.loc["std", "mu"]
    assert row["published"] == pytest.approx(0.006021, abs=1e-6)
    assert row["ours"] == read("tables/van_der_pol", "estimate")["std"]["mu"]
    assert comparison["agrees"]["acceptance", "gibbs_cholesky"]


def test_only_the_joint_estimate_of_the_noise_is_biased(read):
    mean = read("tables/estimators", "estimator", "estimate")["mean"]
    error = 0.0017 / np.sqrt(8)
    assert mean["marginal", "sigma_y"] == pytest.approx(0.1, abs=4 * error)
    assert mean["marginal", "sigma_y"] - mean["joint", "sigma_y"] == pytest.approx(0.0035, abs=5e-4)


def test_coloured_noise(read):
    table = read("tables/coloured_noise", "estimate", "noise").loc["k"]
    widening = table["auto_std"] / table["hessian_std"]
    # For slow signals, the square root of the spectrum at zero: (1 + 0.8) / (1 - 0.8) for AR(1).
    assert list(widening[["white", "ar1"]]) == pytest.approx([1, 3], rel=0.12)
    assert table["hessian_coverage95"]["ar1"] < 0.75
    assert (table["auto_coverage95"] > 0.82).all()
    assert table["warned"]["white"] < 0.1
    assert (table["warned"].drop("white") > 0.9).all()
