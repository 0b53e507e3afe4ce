"""Random effects, against models whose marginal likelihood is known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import kktcov
from kktcov.readers.load import load_study

T = np.arange(5.0)
LINE = {
    "outputs": {"y": {"value": "a + u + (b + v)*t", "sigma": "s"}},
    "random": {"u": "su", "v": "sv"},
    "parameters": {"a": 1, "b": 1, "su": 1, "sv": 1, "s": 1},
    "group": "id",
    "time": "t",
}
LEVEL = LINE | {
    "outputs": {"y": {"value": "a + u", "sigma": "s"}},
    "random": {"u": "su"},
    "parameters": {"a": 1, "su": 1, "s": 1},
}


def long_table(y, t=T):
    return pd.DataFrame(
        {"id": np.arange(len(y)).repeat(len(t)), "t": np.tile(t, len(y)), "y": y.ravel()}
    )


def lines(correlation=0.0, subjects=20, seed=0):
    rng = np.random.default_rng(seed)
    u, v = rng.multivariate_normal(
        [2, 0.5], [[1, 0.3 * correlation], [0.3 * correlation, 0.09]], subjects
    ).T
    return u[:, None] + v[:, None] * T + 0.2 * rng.standard_normal((subjects, len(T)))


def gaussian_cost(y, mean, covariance):
    """In complex numbers too, so that its derivatives can be had to rounding."""
    residuals = y - mean
    squares = np.sum(residuals * np.linalg.solve(covariance, residuals.T).T)
    return (squares + len(y) * np.log(np.linalg.det(2 * np.pi * covariance))) / 2


def optimum(cost, start):
    """Values, standard deviations and log-likelihood, by Newton's method on complex steps."""
    values, unit = np.array(start, dtype=float), np.eye(len(start))

    def gradient(at):
        return np.array([cost(at + 1e-30j * row).imag for row in unit]) / 1e-30

    for _ in range(8):
        hessian = (
            np.array([gradient(values + h) - gradient(values - h) for h in 1e-6 * unit]) / 2e-6
        )
        values -= np.linalg.solve(hessian, gradient(values))
    return values, np.sqrt(np.linalg.inv(hessian).diagonal()), -cost(values)


def assert_exact(fit, cost):
    values, stds, log_likelihood = optimum(cost, fit.estimates["value"].round(3))
    np.testing.assert_allclose(fit.estimates["value"], values, rtol=1e-6)
    np.testing.assert_allclose(fit.estimates["std"], stds, rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)


def test_a_linear_mixed_model_with_correlated_effects_is_exact(tmp_path):
    y, design = lines(0.6), np.column_stack([np.ones(len(T)), T])

    def spread(p):
        return np.array([[p[2] ** 2, p[5] * p[2] * p[3]], [p[5] * p[2] * p[3], p[3] ** 2]])

    def covariance(p):
        return design @ spread(p) @ design.T + p[4] ** 2 * np.eye(len(T))

    fit = kktcov.fit(LINE | {"correlated": ["u", "v"]}, long_table(y))

    assert list(fit.estimates.index) == ["a", "b", "su", "sv", "s", "corr(u,v)"]
    assert_exact(fit, lambda p: gaussian_cost(y, design @ p[:2], covariance(p)))

    def effects(p):
        return ((y - design @ p[:2]) @ np.linalg.solve(covariance(p), design @ spread(p))).ravel()

    p = fit.estimates["value"].to_numpy()
    slopes = np.array([effects(p + 1e-30j * row).imag for row in np.eye(6)]).T / 1e-30
    given = np.linalg.inv(np.linalg.inv(spread(p)) + design.T @ design / p[4] ** 2).diagonal()
    variances = np.tile(given, len(y)) + np.sum(slopes @ fit.covariance.to_numpy() * slopes, axis=1)
    np.testing.assert_allclose(fit.random["value"], effects(p), atol=1e-6)
    np.testing.assert_allclose(fit.random["std"], np.sqrt(variances), rtol=1e-5)
    np.testing.assert_allclose(fit.outputs["population_fitted"], np.tile(design @ p[:2], len(y)))

    fit.save(tmp_path)
    stored = json.loads((tmp_path / "fit.json").read_bytes())
    assert stored["covariance"]["names"] == list(stored["estimates"]) == list(fit.estimates.index)
    assert abs(stored["random"]["importance_sampling"]["log_likelihood"]) < 1e-6
    assert list(pd.read_csv(tmp_path / "random.csv")) == ["experiment", "name", "value", "std"]
    assert "visual predictive check" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_linear_sde_with_a_random_level_is_exact():
    t, rng = np.arange(12.0), np.random.default_rng(1)
    lags = t[:, None] - t

    def covariance(p):
        kicks = np.where((lags >= 0) & (t > 0), p[1] ** abs(lags), 0)
        return p[2] ** 2 * kicks @ kicks.T + p[3] ** 2 + p[4] ** 2 * np.eye(len(t))

    y = rng.multivariate_normal(np.full(len(t), 3.0), covariance([3, 0.7, 0.5, 1, 0.3]), 15)
    study = LEVEL | {
        "discrete": True,
        "states": {"x": "a + u + phi*(x - a - u)"},
        "initial": {"x": "a + u"},
        "diffusion": {"x": "g"},
        "outputs": {"y": {"value": "x", "sigma": "s"}},
        "parameters": {"a": 1, "phi": 0.5, "g": 1, "su": 1, "s": 1},
    }

    assert_exact(
        kktcov.fit(study, long_table(y, t)), lambda p: gaussian_cost(y, p[0], covariance(p))
    )


def test_an_ode_is_its_closed_form_on_any_number_of_cores():
    rng = np.random.default_rng(2)
    rates = 0.5 * np.exp(0.3 * rng.standard_normal((30, 1)))
    data = long_table(10 * np.exp(-rates * T) + 0.2 * rng.standard_normal((30, len(T))))
    data.loc[data["id"] == 0, "y"] = np.nan
    data.loc[(data["id"] == 1) & (data["t"] != 2), "y"] = np.nan
    closed = LEVEL | {"outputs": {"y": {"value": "10*exp(-a*exp(u)*t)", "sigma": "s"}}}
    ode = closed | {"states": {"x": "-a*exp(u)*x"}, "initial": {"x": 10}}
    ode["outputs"] = {"y": {"value": "x", "sigma": "s"}}

    exact, serial, parallel = (
        kktcov.fit(s, data, processes=n) for s, n in ((closed, 1), (ode, 1), (ode, 2))
    )

    pd.testing.assert_frame_equal(serial.estimates, exact.estimates, rtol=1e-4)
    pd.testing.assert_frame_equal(serial.estimates, parallel.estimates, check_exact=True)
    assert "without a measurement are left out: '0'" in str(serial)
    assert serial.random["experiment"][0] == "1"
    assert serial.random["std"][1:].min() < serial.random["std"][0] < serial.estimates.value["su"]


def test_a_deviation_that_the_data_put_at_zero_is_on_its_bound():
    y = np.random.default_rng(0).standard_normal((10, len(T)))
    y -= 0.9 * y.mean(axis=1, keepdims=True)

    fit = kktcov.fit(LEVEL, long_table(y))

    assert ["su"] in [warning.names for warning in fit.warnings if warning.kind == "at_bound"]
    assert fit.estimates["value"].tolist() == pytest.approx([y.mean(), 0, y.std()], abs=1e-5)


def test_a_correlation_of_one_is_on_its_bound():
    fit = kktcov.fit(LINE | {"correlated": ["u", "v"]}, long_table(lines(1.0, seed=3)))

    assert fit.estimates.value["corr(u,v)"] == pytest.approx(1, abs=1e-5)
    assert ["corr(u,v)"] in [
        warning.names for warning in fit.warnings if warning.kind == "at_bound"
    ]


def test_importance_sampling_finds_the_error_that_quadrature_does():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, expit(0.5 + 2.5 * rng.standard_normal((400, 1))), (400, 2))
    output = {"value": "1/(1 + exp(-a - u))", "noise": "binomial", "trials": 1}
    study = LEVEL | {"outputs": {"y": output}, "parameters": {"a": 0.1, "su": 1}}
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def cost(p):
        logs = stats.bernoulli.logpmf(
            y[:, :, None], expit(p[0] + p[1] * nodes).clip(1e-12, 1 - 1e-12)
        )
        return -logsumexp(logs.sum(axis=1), b=weights / weights.sum(), axis=1).sum()

    fit = kktcov.fit(study | {"integration": "laplace"}, long_table(y, T[:2]))

    values, check = fit.estimates["value"].to_numpy(), fit._population.check
    assert minimize(cost, values).x[1] > values[1] + fit.estimates["std"]["su"]
    assert ["su"] in [
        warning.names for warning in fit.warnings if warning.kind == "approximate_likelihood"
    ]
    assert check.shifts["su"] > 1
    assert check.log_likelihood == pytest.approx(-cost(values) - fit.log_likelihood, rel=0.3)

    corrected, exact = kktcov.fit(study, long_table(y, T[:2])), minimize(cost, values)
    assert (abs(corrected.estimates["value"] - exact.x) < 0.5 * corrected.estimates["std"]).all()
    assert corrected.log_likelihood == pytest.approx(-exact.fun, abs=1.5)
    assert corrected.as_stored()["corrected_by_sampling"]


def test_a_false_peak_where_a_subjects_mode_vanishes_is_named_and_not_reported():
    y = 0.3 * np.random.default_rng(0).standard_normal((8, len(T)))
    y[3] += 2
    study = LEVEL | {"outputs": {"y": {"value": "b*u^2", "sigma": 1}}, "random": {"u": 1}}
    study["parameters"] = {"b": {"guess": 0.01, "lower": 0}}

    with pytest.raises(kktcov.ConvergenceError, match="breaks down in the fit of 3"):
        kktcov.fit(study, long_table(y), starts=1)


@pytest.mark.usefixtures("inverse_hessian")
def test_a_profile_follows_the_marginal_likelihood():
    y = lines()[:, :2]

    ends = kktcov.profile(LEVEL, long_table(y, T[:2])).estimates

    def cost(a, p):
        return gaussian_cost(y, a, p[0] ** 2 + p[1] ** 2 * np.eye(2))

    least = cost(ends.value["a"], ends.value.to_numpy()[1:])
    rise = minimize(lambda p: cost(ends.upper95["a"], p), [1, 0.5]).fun - least
    assert list(ends.index) == ["a", "su", "s"]
    assert 2 * rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"correlated": ["u", "w"]}, "'w' is not under `random`"),
        ({"correlated": ["u"]}, "two or more"),
        ({"random": {"u": "su*t", "v": "sv"}}, "only parameters and constants"),
        ({"random": {"u": "su*exp(v)", "v": "sv"}}, "cannot depend on a random effect"),
        ({"random": {"u": 0, "v": "sv"}}, "must be positive"),
        ({"estimator": "joint"}, "always integrated out"),
    ],
)
def test_bad_random_effects_are_refused(keys, cause):
    with pytest.raises(kktcov.InputError, match=cause):
        load_study(LINE | keys, long_table(lines()))


@pytest.mark.usefixtures("inverse_hessian")
def test_theophylline_matches_tmb(cases):
    folder = cases.parent / "cases-wanted/theophylline_population"
    expected = json.loads((folder / "expected.json").read_bytes())

    fit = kktcov.fit(folder / "study.yaml")

    table = pd.DataFrame(expected["estimates"]).T
    assert (abs(fit.estimates["value"] - table["value"]) < 0.02 * table["std"]).all()
    np.testing.assert_allclose(fit.estimates["std"], table["std"], rtol=0.01)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.05)


@pytest.mark.parametrize(("third", "tied"), [(0.6, False), (0.0, True)])
def test_three_correlated_effects_reach_the_closed_form_even_where_it_is_singular(third, tied):
    rng, t, count = np.random.default_rng(3), np.linspace(-1, 1, 5), 25
    design, mixing = np.vander(t, 3, True), np.array([[1, 0, 0], [0.3, 1, 0], [0.7, -0.6, third]])
    noise = 0.3 * rng.standard_normal((count, len(t)))
    noise -= noise @ design @ np.linalg.pinv(design) * tied
    y = rng.standard_normal((count, 3)) @ mixing.T @ design.T + noise
    study = {
        "random": {"u": "su", "v": "sv", "w": "sw"},
        "correlated": ["u", "v", "w"],
        "parameters": {"su": 1, "sv": 1, "sw": 1},
        "outputs": {"y": {"value": "u + v*t + w*t^2", "sigma": 0.3}},
        "group": "ID",
    }
    ids = np.arange(count).repeat(len(t))
    fit = kktcov.fit(study, pd.DataFrame({"ID": ids, "t": np.tile(t, count), "y": y.ravel()}))

    # In units of its own error, the covariance of a subject's fit keeps its eigenvalues over one.
    root, own = np.linalg.cholesky(design.T @ design) / 0.3, y @ np.linalg.pinv(design).T
    values, vectors = np.linalg.eigh(root.T @ own.T @ own @ root / count)
    back = np.linalg.solve(root.T, vectors)
    covariance = back * (values - 1).clip(0) @ back.T
    spreads, pairs = np.sqrt(covariance.diagonal()), np.triu_indices(3, 1)
    best = np.append(spreads, (covariance / np.outer(spreads, spreads))[pairs])
    assert fit.estimates.value.to_numpy() == pytest.approx(best, abs=1e-4 if tied else 1e-6)
    bounds = [warning.names for warning in fit.warnings if warning.kind == "at_bound"]
    assert bounds == [["corr(v,w)"]] * tied
    if not tied:

        def total(x):
            matrix = np.eye(3) + 0 * x[0]
            matrix[pairs] = matrix.T[pairs] = x[3:]
            return design @ (matrix * np.outer(x[:3], x[:3])) @ design.T + 0.09 * np.eye(len(t))

        slopes = [np.linalg.solve(total(best), total(best + 1e-20j * e).imag) for e in np.eye(6)]
        information = 1e40 * count / 2 * np.einsum("aij,bji->ab", slopes, slopes)
        stds = np.sqrt(np.linalg.inv(information).diagonal())
        assert fit.estimates["std"].to_numpy() == pytest.approx(stds, rel=1e-4)


def test_a_comparison_counts_the_populations_parameters_and_not_its_subjects():
    rng, ids = np.random.default_rng(0), np.arange(12).repeat(4)
    y = 1 + rng.standard_normal(12)[ids] + 0.5 * rng.standard_normal(48)
    data = pd.DataFrame({"ID": ids, "t": np.tile(np.arange(4.0), 12), "y": y})
    model = {"outputs": {"y": {"value": "a + u", "sigma": "s"}}, "group": "ID"}
    pooled = model | {"parameters": {"a": 0, "s": 1}, "constants": {"u": 0}}
    mixed = model | {"parameters": {"a": 0, "s": 1, "su": 1}, "random": {"u": "su"}}
    found = kktcov.compare(kktcov.fit(pooled, data), kktcov.fit(mixed, data), nested=True)
    assert list(found.fits["estimates"]) == [3, 2]
    assert list(found.tests["dof"]) == [1]


@pytest.mark.parametrize("added", [0.3, 0.0])
def test_the_parts_of_a_combined_error_stay_positive(added):
    rng, ids, t = np.random.default_rng(1), np.arange(20).repeat(6), np.tile(np.arange(6.0), 20)
    level = 20 * np.exp(0.3 * rng.standard_normal(20)[ids] - 0.8 * t)
    y = level + np.hypot(added, 0.1 * level * (added or level**0.2)) * rng.standard_normal(120)
    study = {
        "definitions": {"f": "A*exp(u - k*t)"},
        "outputs": {"y": {"value": "f", "sigma": "sqrt(a^2 + (b*f)^2)"}},
        "parameters": {"A": 10, "k": 1, "su": 0.2, "a": 1, "b": 1},
        "random": {"u": "su"},
        "group": "ID",
    }
    fit = kktcov.fit(study, pd.DataFrame({"ID": ids, "t": t, "y": y}))
    assert (fit.estimates.value >= 0).all()
    assert fit.estimates.value["a"] == pytest.approx(added, abs=0.1)
    assert [warning.names for warning in fit.warnings if warning.kind == "at_bound"] == [["a"]] * (
        not added
    )
