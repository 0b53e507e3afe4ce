"""The 95% intervals, against least squares' closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kktcov

LINE = {
    "states": {"x": "slope"},
    "outputs": {"y": {"value": "x", "sigma": "s"}},
    "parameters": {"slope": 1, "s": 1},
    "derived": {"at_two": "2*slope + 1", "variance": "s^2", "time": "1/slope"},
}
TIMES = np.arange(7.0)
NOISE = np.random.default_rng(0).standard_normal((3, 30))
DATA = pd.DataFrame({"t": TIMES, "y": 2 + 3 * TIMES + NOISE[0, :7]})


def least_squares(design, measured):
    """The coefficients, their unbiased covariance, the unbiased variance, and its dof."""
    coefficients, (squares,), *_ = np.linalg.lstsq(design, measured)
    dof = len(design) - design.shape[1]
    return coefficients, squares / dof * np.linalg.inv(design.T @ design), squares / dof, dof


def students(centre, variance, dof):
    return np.transpose(stats.t.interval(0.95, dof, centre, np.sqrt(variance)))


def chi_squared(variance, dof):
    return dof * variance / stats.chi2.ppf([0.975, 0.025], dof)


@pytest.fixture(scope="module")
def line():
    return kktcov.fit(LINE, DATA, processes=1)


@pytest.mark.parametrize("covariance", ["hessian", "gauss-newton"])
def test_a_line_gets_the_textbook_intervals_and_bands(covariance):
    fit = kktcov.fit(LINE, DATA, covariance=covariance, processes=1)
    design = np.column_stack([TIMES, np.ones(7)])
    coefficients, spread, variance, dof = least_squares(design, DATA.y)
    slope, start = students(coefficients, spread.diagonal(), dof)
    variances = chi_squared(variance, dof)
    expected = [slope, variances**0.5, start, 2 * slope + 1, variances, 1 / slope[::-1]]
    assert list(fit.intervals.index) == ["slope", "s", "x(0)", "at_two", "variance", "time"]
    np.testing.assert_allclose(fit.intervals, expected, rtol=1e-5)

    own = np.einsum("ij,jk,ik->i", design, spread, design)
    for prefix, total in (("", own), ("prediction_", own + variance)):
        found = fit.outputs[[f"{prefix}lower95", f"{prefix}upper95"]]
        np.testing.assert_allclose(found, students(design @ coefficients, total, dof), rtol=1e-5)
    assert fit.verdict == "green"


def test_the_files_and_a_prediction_have_them(line, tmp_path):
    line.save(tmp_path, report=False)
    stored = json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"))
    for name, entry in (stored["estimates"] | stored["derived"]).items():
        assert [entry["lower95"], entry["upper95"]] == line.intervals.loc[name].tolist()
    low, high = (f"{end:.3f}" for end in line.intervals.loc["slope"])
    assert f"{low} to {high}" in str(line)
    assert f"${low}$ to ${high}$" in (tmp_path / "estimates.tex").read_text(encoding="ascii")

    ends = ["lower95", "upper95", "prediction_lower95", "prediction_upper95"]
    predicted = kktcov.predict(LINE, DATA[["t"]], fit=tmp_path)
    np.testing.assert_allclose(predicted.outputs[ends], line.outputs[ends], rtol=1e-5)


def test_a_known_sigma_needs_no_allowance():
    study = LINE | {"parameters": {"slope": 1}, "constants": {"s": 1}, "derived": {}}
    fit = kktcov.fit(study, DATA, processes=1)
    expected = stats.norm.interval(0.95, *fit.estimates.T.values)
    np.testing.assert_allclose(fit.intervals.T, expected)


@pytest.mark.parametrize("sigma", ["sqrt(s)", "exp(s)", "0.1/s"])
def test_sigma_has_one_interval_however_it_is_written(line, sigma):
    study = LINE | {"outputs": {"y": {"value": "x", "sigma": sigma}}, "derived": {"size": sigma}}
    found = kktcov.fit(study, DATA, processes=1).intervals
    np.testing.assert_allclose(found.loc[["slope", "size"]], line.intervals[:2], rtol=1e-5)


@pytest.mark.parametrize("states", [{"x": "0"}, {}], ids=["collocated", "condensed"])
def test_a_difference_of_two_means_gets_welchs_interval(states):
    few, many = 5 + 3 * NOISE[1, :4], 1 + NOISE[2]
    study = {
        "outputs": {"few": {"value": "a", "sigma": "s"}, "many": {"value": "b", "sigma": "r"}},
        "parameters": {"a": 1, "b": 1, "s": 1, "r": 1},
        "derived": {"difference": "a - b"},
    } | ({"states": states, "initial": {"x": 0}} if states else {})
    data = pd.DataFrame({"t": range(30), "few": np.append(few, [np.nan] * 26), "many": many})
    fit = kktcov.fit(study, data, processes=1)
    welch = stats.ttest_ind(few, many, equal_var=False).confidence_interval()
    alone = stats.ttest_1samp(few, 0).confidence_interval()
    np.testing.assert_allclose(fit.intervals.loc[["difference", "a"]], [welch, alone], atol=1e-4)
    np.testing.assert_allclose(fit.outputs.loc[0, ["lower95", "upper95"]].tolist(), alone, 1e-5)


@pytest.mark.usefixtures("inverse_hessian")
def test_each_run_with_its_own_sigma_keeps_its_own_freedom():
    runs = {"a": DATA, "b": DATA[:3].assign(y=NOISE[1, :3]), "c": DATA.assign(y=9 * NOISE[2, :7])}
    own = {"guess": 1, "per_experiment": True}
    study = LINE | {"parameters": {"slope": own, "s": own}, "derived": {}, "group": "run"}
    data = pd.concat([table.assign(run=name) for name, table in runs.items()])
    fit = kktcov.fit(study, data, processes=1)
    for name, table in runs.items():
        design = np.column_stack([table.t, np.ones(len(table))])
        coefficients, spread, variance, dof = least_squares(design, table.y)
        expected = students(coefficients[0], spread[0, 0], dof), chi_squared(variance, dof) ** 0.5
        found = fit.intervals.loc[[f"slope[{name}]", f"s[{name}]"]]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    (warning,) = fit.warnings
    assert (warning.kind, warning.names) == ("few_data", ["slope[b]", "x(0)[b]"])
    assert "kktcov calibrate" in warning.message


@pytest.mark.usefixtures("inverse_hessian")
def test_what_is_positive_stays_so():
    data = DATA.assign(
        y=0.05 * TIMES + NOISE[0, :7] - np.polyfit(TIMES, NOISE[0, :7], 1)[0] * TIMES
    )
    bounded, logarithmic = (
        kktcov.fit(LINE | {"parameters": {"slope": {"guess": 1} | keys, "s": 1}}, data, processes=1)
        for keys in ({"lower": 0}, {"scale": "log"})
    )
    assert bounded.intervals.lower95["slope"] == 0
    assert "near_bound" in [warning.kind for warning in bounded.warnings]
    low, high = logarithmic.intervals.loc["slope"]
    assert low * high == pytest.approx(0.05**2, rel=1e-4)
    assert np.log(high / 0.05) == pytest.approx(bounded.intervals.upper95["slope"] / 0.05 - 1, 1e-4)


@pytest.mark.usefixtures("inverse_hessian")
def test_an_estimate_on_its_bound_has_no_interval_and_takes_no_freedom():
    study = LINE | {"parameters": {"slope": {"guess": 1, "upper": 2}, "s": 1}}
    fit = kktcov.fit(study, DATA, processes=1)
    assert fit.intervals.loc[["slope", "time"]].isna().all(axis=None)
    expected = stats.ttest_1samp(DATA.y - 2 * TIMES, 0).confidence_interval()
    np.testing.assert_allclose(fit.intervals.loc["x(0)"], expected, rtol=1e-5)


def test_a_flat_direction_takes_no_freedom(line):
    study = {
        "outputs": {"y": {"value": "a + b + slope*t", "sigma": "s"}},
        "parameters": {"slope": 1, "s": 1, "a": 1, "b": 1},
        "derived": {"start": "a + b"},
    }
    found = kktcov.fit(study, DATA, allow_flat=True, processes=1).intervals
    assert found.loc[["a", "b"]].isna().all(axis=None)
    np.testing.assert_allclose(found.loc[["slope", "s", "start"]], line.intervals[:3], rtol=1e-5)


COUNTS = {
    "outputs": {"y": {"value": "mean", "noise": "negative_binomial", "dispersion": "phi"}},
    "parameters": {"mean": 1, "phi": 1},
}


@pytest.mark.usefixtures("inverse_hessian")
def test_counts_that_are_barely_overdispersed_leave_the_dispersion_open():
    counts = pd.DataFrame({"y": [16, 24] * 19 + [9, 31]})
    fit = kktcov.fit(COUNTS, counts, processes=1)
    expected = stats.ttest_1samp(counts.y, 0).confidence_interval()
    np.testing.assert_allclose(fit.intervals.loc["mean"], expected, atol=0.01)
    # The variance is mean + mean² / phi, and has its usual interval.
    largest = chi_squared(counts.y.var(), 39)[1]
    low, high = fit.intervals.loc["phi"]
    assert (low, high) == (pytest.approx(400 / (largest - 20), rel=0.05), np.inf)
    assert [(warning.kind, warning.names) for warning in fit.warnings if "few" in warning.kind] == [
        ("few_data", ["phi"])
    ]


def test_counts_with_no_overdispersion_are_sent_to_poisson():
    with pytest.raises(kktcov.CovarianceError, match="take `noise: poisson`"):
        kktcov.fit(COUNTS, pd.DataFrame({"y": [19, 21] * 10}), processes=1)


def test_the_closed_form_is_the_general_rule(line):
    intervals = line.inference.intervals
    np.testing.assert_allclose(intervals.ends, intervals.widened(np.ones(3)), rtol=1e-12)


POPULATION = {
    "outputs": {"y": {"value": "mean + eta", "sigma": "s"}},
    "parameters": {"mean": 1, "omega": 2, "s": 0.5},
    "random": {"eta": "omega"},
    "group": "id",
}


def test_a_population_has_the_intervals_of_the_analysis_of_variance():
    table = 2 * NOISE[0, :6, None] + NOISE[1].reshape(6, 5)
    data = pd.DataFrame({"id": np.arange(30) // 5, "y": table.ravel()})
    found = kktcov.fit(POPULATION, data, processes=1).intervals
    means, within = table.mean(axis=1), table.var(axis=1, ddof=1).mean()
    mean = stats.ttest_1samp(means, 0).confidence_interval()
    np.testing.assert_allclose(
        found.loc[["mean", "s"]], [mean, chi_squared(within, 24) ** 0.5], 1e-3
    )
    between = chi_squared(means.var(ddof=1), 5) - within / 5
    np.testing.assert_allclose(found.loc["omega"], between**0.5, rtol=0.01)


def test_a_simulated_population_has_new_subjects():
    data = pd.DataFrame({"id": np.arange(60) // 3, "y": np.nan})
    drawn = kktcov.simulate(POPULATION, data).data
    subjects = drawn.y.to_numpy().reshape(20, 3)
    exact = stats.multivariate_normal.logpdf(subjects, np.ones(3), 4 + 0.25 * np.eye(3)).sum()
    assert kktcov.simulate(POPULATION, drawn).log_likelihood == pytest.approx(exact)
    found = kktcov.calibrate(POPULATION, drawn, runs=40, processes=1).estimates
    assert list(found.index) == ["mean", "omega", "s"]
    np.testing.assert_allclose(found["std"], found["mean_reported_std"], rtol=0.35)
