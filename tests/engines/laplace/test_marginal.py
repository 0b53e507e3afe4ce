import json

import numpy as np
import pandas as pd
import pytest
from decay_study import experiments
from linear_sde import OU, assert_matches, exact_cost, kalman_cost, maximise, ornstein_uhlenbeck
from scipy import stats
from studies import study_of

import kktcov
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.laplace import PathLaplace
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.readers.load import load_study
from kktcov.search.marginal import optimise_marginal


@pytest.mark.parametrize("off", [1, 30, 1 / 30])
@pytest.mark.usefixtures("inverse_hessian")
def test_ornstein_uhlenbeck_matches_the_exact_kalman_filter(off):
    data = ornstein_uhlenbeck()
    values, stds, log_likelihood = maximise(exact_cost(data["y"]), [0.8, 1, 0.3])
    guesses = {"k": 0.8 * off, "g": off, "s": 0.3 / off}
    fit = kktcov.fit(OU | {"parameters": guesses}, pd.DataFrame(data))
    assert_matches(fit, values, stds, 0.02, 0.01)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.01)


@pytest.mark.usefixtures("inverse_hessian")
def test_a_discrete_model_with_a_prior_is_exact():
    data = ornstein_uhlenbeck()
    prior = stats.lognorm(0.2, scale=np.exp(-1))

    def likelihood_cost(p):
        return kalman_cost(data["y"], p[0], p[1] ** 2, p[2])

    values, stds, _ = maximise(lambda p: likelihood_cost(p) - prior.logpdf(p[2]), [0.8, 0.5, 0.3])
    parameters = {"k": 0.5, "g": 1, "s": {"guess": 1, "prior": {"lognormal": [-1, 0.2]}}}
    study = OU | {"states": {"x": "k*x"}, "discrete": True, "parameters": parameters}
    fit = kktcov.fit(study, pd.DataFrame(data))
    assert_matches(fit, values, stds, 2e-3, 1e-3)
    assert fit.log_likelihood == pytest.approx(-likelihood_cost(values), abs=2e-3)


def test_bands_hold_the_uncertainty_of_a_linear_parameter_exactly():
    """With the drift linear in it and known scales, both estimators are one Gaussian."""
    study = OU | {"states": {"x": "m - x"}, "parameters": {"m": 1}, "constants": {"g": 1, "s": 0.3}}
    study["mesh"] = {"step": 0.25}
    data = pd.DataFrame(ornstein_uhlenbeck(20))
    joint, marginal = (kktcov.fit(study | {"estimator": e}, data) for e in ("joint", "marginal"))
    pd.testing.assert_frame_equal(marginal.states, joint.states, rtol=1e-4, atol=1e-5)
    pd.testing.assert_frame_equal(marginal.covariance, joint.covariance, rtol=1e-4)


def test_the_sparse_route_gives_the_same_cost_and_derivatives(monkeypatch):
    study = study_of(ornstein_uhlenbeck(30), **OU | {"states": {"x": "-k*x**3"}})
    problem = Collocation.of(study, "lobatto", divergence=False)
    laplace, start = PathLaplace(problem), data_guess(problem)
    swept = laplace.at(np.array([0.5, 1, 0.3]), start)
    monkeypatch.setattr(Riccati, "is_accurate", lambda *_: False)
    pivoted = laplace.at(np.array([0.5, 1, 0.3]), start)
    assert pivoted.path.riccati is None
    assert pivoted.cost == pytest.approx(swept.cost, abs=1e-6)
    for pair in zip(swept.reduced[:4], pivoted.reduced[:4], strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "guilty"),
    [
        ({"diffusion": {"x": "g*c"}}, {"g", "c"}),
        ({"states": {"x": "-k*c*x"}}, {"k", "c"}),
        ({}, {"c"}),
    ],
)
def test_a_flat_direction_is_refused_by_name(keys, guilty):
    study = OU | keys | {"parameters": OU["parameters"] | {"c": 1.3}, "mesh": {"step": 0.25}}
    with pytest.raises(kktcov.CovarianceError) as refusal:
        kktcov.fit(study, pd.DataFrame(ornstein_uhlenbeck()))
    assert set(refusal.value.names) == guilty


@pytest.mark.usefixtures("inverse_hessian")
def test_experiments_with_gaps_and_their_own_sigmas_multiply_their_likelihoods(tmp_path):
    rng, tables = np.random.default_rng(0), {}
    for name, noise in (("a", 0.3), ("b", 0.6)):
        table = pd.DataFrame(ornstein_uhlenbeck(120, noise, seed=len(tables)))
        table.loc[rng.choice(range(1, 120), 30), "y"] = np.nan
        tables[name] = table

    def cost(p):
        """Generalised least squares on the samples' own covariance, with x(0) integrated out."""
        total = 0.0
        for table, sigma in zip(tables.values(), p[2:], strict=True):
            t, y = table.dropna().to_numpy().T
            start = np.exp(-p[0] * t)
            shape = np.exp(-p[0] * abs(t - t[:, None])) - np.outer(start, start)
            root = np.linalg.cholesky(p[1] ** 2 / (2 * p[0]) * shape + sigma**2 * np.eye(len(t)))
            u, v = np.linalg.solve(root, np.column_stack([y, start])).T
            total += (u @ u - (u @ v) ** 2 / (v @ v) + np.log(v @ v)) / 2
            total += np.log(root.diagonal()).sum() + (len(t) - 1) * np.log(2 * np.pi) / 2
        return total

    values, stds, log_likelihood = maximise(cost, [0.8, 1, 0.3, 0.6])
    parameters = OU["parameters"] | {"s": {"guess": 1, "per_experiment": True}}
    fit = kktcov.fit(OU | {"parameters": parameters, "data": experiments(tmp_path, **tables)})
    assert_matches(fit, values, stds, 0.02, 0.01)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.01)


def test_the_joint_estimator_refuses_an_unknown_diffusion():
    with pytest.raises(kktcov.InputError, match=r"'g'.*no maximum"):
        kktcov.fit(OU | {"estimator": "joint"}, pd.DataFrame(ornstein_uhlenbeck(20)))


@pytest.mark.usefixtures("inverse_hessian")
def test_nile(cases):
    expected = json.loads((cases / "nile/expected.json").read_text())
    fit = kktcov.fit(cases / "nile/study.yaml")
    values, stds = pd.DataFrame(expected["estimates"]).to_numpy()
    assert_matches(fit, values, stds, 2e-3, 2e-3)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    path = pd.read_csv(cases / "nile/expected_states.csv", dtype=float).merge(fit.states, on="t")
    np.testing.assert_allclose(path["level_y"], path["level_x"], atol=0.1)
    assert (path["level_std_y"] >= path["level_std_x"] * 0.999).all()
    assert (path["level_std_y"] / path["level_std_x"]).max() > 1.1


def test_nile_with_known_scales(cases):
    expected = json.loads((cases / "nile_known/expected.json").read_text())
    solution = optimise_marginal(load_study(cases / "nile_known/study.yaml")).solution
    assert solution.log_likelihood == pytest.approx(expected["log_likelihood_marginal"], abs=1e-5)
    assert solution.estimate_covariance()[0, 0] ** 0.5 == pytest.approx(63.5007, rel=1e-5)


@pytest.mark.parametrize("diffusion_known", [True, False])
@pytest.mark.usefixtures("inverse_hessian")
def test_duffing_lands_on_the_posterior_means(cases, tmp_path, diffusion_known):
    text = (cases / "duffing/study.yaml").read_text() + "estimator: marginal\n"
    if not diffusion_known:
        text = text.replace(", sigma_d: 0.1", "").replace(
            "sigma_y: 0.2", "sigma_y: 0.2, sigma_d: 1"
        )
    (tmp_path / "study.yaml").write_text(text)
    table = kktcov.fit(tmp_path / "study.yaml", cases / "duffing/data.csv").estimates
    posterior = json.loads((cases / "duffing/expected_posterior.json").read_text())["estimates"]
    if diffusion_known:
        for name, moments in posterior.items():
            assert abs(table.loc[name, "value"] - moments["mean"]) < 0.25 * moments["std"]
            assert table.loc[name, "std"] == pytest.approx(moments["std"], rel=0.06)
    else:
        value, std = table.loc["sigma_d"]
        assert abs(value - 0.1) < 2 * std < 0.025


@pytest.mark.parametrize(("dof", "expected"), [(4, ["approximate_likelihood"]), (50, [])])
@pytest.mark.usefixtures("inverse_hessian")
def test_heavy_tails_come_with_a_warning(dof, expected):
    output = OU["outputs"]["y"] | {"noise": "student_t", "dof": dof}
    fit = kktcov.fit(OU | {"outputs": {"y": output}}, pd.DataFrame(ornstein_uhlenbeck()))
    assert [warning.kind for warning in fit.warnings] == expected


@pytest.mark.usefixtures("inverse_hessian")
def test_lognormal_noise_is_normal_noise_on_the_logarithms():
    data = ornstein_uhlenbeck()
    values, stds, log_likelihood = maximise(exact_cost(data["y"]), [0.8, 1, 0.3])
    outputs = {"y": {"value": "exp(x)", "sigma": "s", "noise": "lognormal"}}
    fit = kktcov.fit(OU | {"outputs": outputs}, pd.DataFrame(data | {"y": np.exp(data["y"])}))
    assert_matches(fit, values, stds, 0.02, 0.01)
    assert fit.log_likelihood == pytest.approx(log_likelihood - data["y"].sum(), abs=0.01)
