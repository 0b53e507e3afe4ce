"""Condensed problems and many experiments, against quadrature and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds
from quadrature import LIMIT, discrepancy, grid
from scipy import stats

import kktcov
from kktcov.commands.sample import sample_posterior
from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.readers.load import load_study


def sample(study, data=None, draws=800):
    return kktcov.sample(study, data, draws=draws, chains=2, starts=1, processes=1)


def test_a_dose_at_an_estimated_time_with_its_path():
    def curve(k, lag, t):
        return 2 * np.exp(-k * t) + 3 * np.exp(-k * (t - lag)) * (t >= lag)

    t = np.array([0.3, 0.6, 1, 2, 2.4, 3, 4])
    y = curve(0.8, 1.5, t) + 0.25 * np.random.default_rng(0).standard_normal(len(t))
    study = {
        "states": {"x": "-k*x"},
        "events": [{"at": "lag", "add": {"x": 3}}],
        "outputs": {"y": {"value": "x", "sigma": 0.25}},
        "parameters": {
            "k": {"guess": 1, "scale": "log", "prior": {"gamma": [3, 3]}},
            "lag": {"guess": 1.4, "lower": 1.05, "upper": 1.95},
        },
        "derived": {"square": "x^2"},
        "initial": {"x": 2},
        "start": 0,
    }
    posterior = sample(study, pd.DataFrame({"t": t, "y": y}))
    axes = grid(k=(0.2, 2, 200), lag=(1.05, 1.95, 150))
    paths = curve(axes["k"][..., None], axes["lag"][..., None], t)
    density = stats.gamma.logpdf(axes["k"], 3, scale=1 / 3) + stats.norm.logpdf(y, paths, 0.25).sum(
        -1
    )
    assert discrepancy(posterior, axes, density, least_ess=200) < LIMIT
    assert posterior.divergences == 0

    kept, states = posterior.draws[:, ::4].reshape(-1, 2), posterior.states
    drawn = curve(kept[:, :1], kept[:, 1:], states["t"].to_numpy())
    assert np.isin(t, states["t"]).all()
    for name, values in {"x": drawn, "square": drawn**2}.items():
        np.testing.assert_allclose(states[name], values.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(states[f"{name}_std"], values.std(axis=0), rtol=1e-4, atol=1e-9)


def test_a_flat_direction_within_bounds():
    data, bounds = decay_data(rows=6), {"guess": 1, "lower": 0.5, "upper": 2, "scale": "log"}
    keys = {"outputs": {"y": {"value": "x", "sigma": 1}}, "initial": {"x": 5}}
    posterior = sample(
        decay(states={"x": "-a*b*x"}, parameters={"a": bounds, "b": bounds}, **keys), data
    )
    axes = grid(a=(0.5, 2, 300), b=(0.5, 2, 300))
    paths = 5 * np.exp(-(axes["a"] * axes["b"])[..., None] * data.t.to_numpy())
    assert posterior.solution.flat.all()
    density = stats.norm.logpdf(data.y, paths).sum(axis=-1)
    assert discrepancy(posterior, axes, density, least_ess=200) < LIMIT


def test_counts_and_a_density_in_the_logarithm():
    """Flat in its logarithm, a Poisson rate has a gamma posterior of shape Σ counts."""
    outputs = {"y": {"value": "rate*x", "noise": "poisson"}}
    keys = {
        "outputs": outputs,
        "initial": {"x": 1},
        "parameters": {"rate": {"guess": 1, "scale": "log"}},
    }
    study = load_study(
        decay(states={"x": 0}, **keys), pd.DataFrame({"t": range(4), "y": [2, 0, 1, 3]})
    )
    parameters = {x: replace(u, density_in_log=True) for x, u in study.model.parameters.items()}
    posterior = sample(
        replace(study, model=replace(study.model, parameters=parameters)), draws=3000
    )
    axes = grid(rate=(0, 8, 800))
    assert discrepancy(posterior, axes, stats.gamma.logpdf(axes["rate"], 6, scale=1 / 4)) < LIMIT
    assert discrepancy(posterior, axes, stats.gamma.logpdf(axes["rate"], 7, scale=1 / 4)) > LIMIT


def test_censored_laplace_noise_with_a_beta_prior():
    data = pd.DataFrame({"t": [1, 2, 3, 4], "y": ["0.7", "0.25", "<0.3", "<0.3"]})
    outputs = {"y": {"value": "x", "sigma": 0.1, "noise": "laplace"}}
    parameters = {"k": {"guess": 0.5, "prior": {"beta": [2, 2]}}}
    study = decay(outputs=outputs, parameters=parameters, initial={"x": 1}, start=0)
    axes = grid(k=(0, 1, 500))
    noise = stats.laplace(np.exp(-np.outer(axes["k"], data.t)), 0.1)
    density = noise.logpdf([0.7, 0.25, 0, 0])[:, :2].sum(1) + noise.logcdf(0.3)[:, 2:].sum(1)
    density += stats.beta.logpdf(axes["k"], 2, 2)
    assert discrepancy(sample(study, data, 2000), axes, density) < LIMIT


def test_a_traced_quantity_has_the_moments_of_its_draws():
    study = decay(derived={"flux": "k*x"})
    posterior = kktcov.sample(study, decay_data(), draws=40, chains=1, processes=1)
    k, _, start = posterior.draws[0, ::4].T[..., None]
    flux = k * start * np.exp(-k * posterior.states["t"].to_numpy())
    np.testing.assert_allclose(posterior.states["flux"], flux.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(posterior.states["flux_std"], flux.std(axis=0), rtol=1e-3)


def test_hundreds_of_experiments_have_the_posterior_of_their_regression():
    count, t, rng = 250, np.arange(4.0), np.random.default_rng(0)
    y = rng.normal(size=(count, 1)) + rng.normal(size=(count, 1)) * t + 0.5 * np.sin(2 * t)
    y += 0.3 * rng.normal(size=y.shape)
    data = pd.DataFrame({"run": np.repeat(range(count), 4), "t": np.tile(t, count), "y": y.ravel()})
    study = {
        "states": {"x": "slope"},
        "outputs": {"y": {"value": "x + b*sin(2*t)", "sigma": 0.3}},
        "parameters": {"b": 1, "slope": {"guess": 0, "per_experiment": True}},
        "group": "run",
        "mesh": {"step": 1},
    }
    problem = Collocation.of(load_study(study, data))
    posterior = sample_posterior(solve(problem, data_guess(problem)), draws=100, processes=1)
    own = [np.kron(np.eye(count), column[:, None]) for column in (t, 1 + 0 * t)]
    design = np.column_stack([np.tile(np.sin(2 * t), count), *own])
    covariance = 0.3**2 * np.linalg.inv(design.T @ design)
    mean, std = covariance @ design.T @ y.ravel() / 0.3**2, np.sqrt(covariance.diagonal())
    found = posterior.estimates
    assert found["ess"].min() > 100
    assert (abs(found["mean"] - mean) / std * np.sqrt(found["ess"])).max() < LIMIT + 1
    assert np.mean(found["std"] / std) == pytest.approx(1, abs=0.02)


def test_a_state_event_is_refused_by_its_condition():
    study = decay(events=[{"when": "x < 1", "set": {"x": 5}}])
    with pytest.raises(kktcov.InputError, match=r"`when` event.*1(\.0)? - x"):
        kktcov.sample(study, decay_data())


def test_a_population_has_the_posterior_of_its_marginal_likelihood(tmp_path):
    rng, count = np.random.default_rng(0), 8
    y = 2 + 0.5 * rng.normal(size=(count, 1)) + 0.6 * rng.normal(size=(count, 2))
    data = pd.DataFrame({"id": np.repeat(range(count), 2), "t": [0, 1] * count, "y": y.ravel()})
    study = {
        "outputs": {"y": {"value": "mean + effect", "sigma": 0.6}},
        "parameters": {"mean": 1, "spread": {"guess": 0.5, "prior": {"lognormal": [-0.7, 0.4]}}},
        "random": {"effect": "spread"},
        "group": "id",
    }
    posterior = sample(study, data, draws=500)
    assert posterior.names == ["mean", "spread"]
    axes = grid(mean=(0, 4, 200), spread=(0, 2.5, 200))
    std = np.sqrt(axes["spread"] ** 2 + 0.6**2 / 2)
    density = sum(stats.norm.logpdf(mean, axes["mean"], std) for mean in y.mean(axis=1))
    density += stats.lognorm.logpdf(axes["spread"], 0.4, scale=np.exp(-0.7))
    assert discrepancy(posterior, axes, density, least_ess=150) < LIMIT
    assert "improper_posterior" not in kinds(posterior)
    posterior.save(tmp_path)
    assert list(pd.read_csv(tmp_path / "draws.csv")) == ["chain", "draw", "mean", "spread"]
