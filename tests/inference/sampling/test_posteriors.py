"""Draws against posteriors known by quadrature, within their Monte Carlo error."""

import json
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
from kktcov.engines.collocation.posterior.reference import CollocatedReference
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.readers.load import load_study


def sample(study, data, draws=5000):
    return kktcov.sample(study, pd.DataFrame(data), draws=draws, chains=2, processes=1)


def logistic(rate, capacity, t):
    return capacity / (1 + (capacity / 0.5 - 1) * np.exp(-rate * t))


def growth(highest, sigma=None):
    """Ten samples of a logistic curve that stops short of its plateau, which is at 5."""
    t = np.linspace(0.4, 4, 10)
    y = logistic(1, 5, t) + 0.3 * np.random.default_rng(1).standard_normal(len(t))
    study = {
        "states": {"x": "r*x*(1 - x/K)"},
        "outputs": {"y": {"value": "x", "sigma": "sigma"}},
        "parameters": {
            "r": {"guess": 1, "prior": {"lognormal": [0.2, 0.3]}},
            "K": {"guess": 3, "lower": 2, "upper": highest},
            "sigma": sigma or 0.3,
        },
        "initial": {"x": 0.5},
        "start": 0,
    }
    axes = grid(r=(0.4, 3, 130), K=(2, highest, 150), sigma=(0, 3, 200))
    r, capacity, sigma = axes.values()
    squares = sum(
        (sample - logistic(r, capacity, at)) ** 2 for at, sample in zip(t, y, strict=True)
    )
    prior = stats.lognorm(0.3, scale=np.exp(0.2)).logpdf(r)
    density = prior - squares / (2 * sigma**2) - len(t) * np.log(sigma)
    return sample(study, {"t": t, "y": y}), axes, density


@pytest.mark.parametrize(("highest", "on_bound"), [(8, False), (4, True)])
def test_nonlinear_ode_with_a_prior_and_bounds(highest, on_bound):
    posterior, axes, density = growth(highest)
    assert posterior.solution.at_bound.any() == on_bound
    assert discrepancy(posterior, axes, density) < LIMIT
    assert kinds(posterior) == []
    assert 2 < posterior.draws[..., 1].min() < posterior.draws[..., 1].max() < highest


def test_a_density_without_sigmas_jacobian_fails():
    flat_in_its_log = {"guess": 0.3, "prior": {"lognormal": [0, 1000]}}
    assert discrepancy(*growth(8, flat_in_its_log)) > 2 * LIMIT


def test_student_noise_with_an_outlier_and_lognormal_noise():
    rng, t = np.random.default_rng(2), np.linspace(0, 3, 7)
    y = 2 * np.exp(-t) + 0.2 * rng.standard_normal(7) + 3 * (t == 1)
    w = 2 * np.exp(-t + 0.6 * rng.standard_normal(7))
    study = {
        "states": {"x": "-k*x"},
        "outputs": {
            "y": {"value": "x", "sigma": 0.2, "noise": "student_t", "dof": 2},
            "w": {"value": "x", "sigma": 0.6, "noise": "lognormal"},
        },
        "parameters": {"k": 1},
    }
    axes = grid(**{"k": (0.2, 2, 200), "x(0)": (0, 6, 300)})
    path = axes["x(0)"][..., None] * np.exp(-axes["k"][..., None] * t)
    density = stats.t.logpdf(y, 2, path, 0.2) + stats.lognorm.logpdf(w, 0.6, scale=path)
    posterior = sample(study, {"t": t, "y": y, "w": w})
    assert discrepancy(posterior, axes, density.sum(axis=-1)) < LIMIT


@pytest.mark.parametrize(("sigma", "warnings"), [(0.2, []), (0.01, ["coarse_mesh"])])
def test_a_mesh_too_coarse_for_the_draws_is_halved_or_reported(sigma, warnings):
    data, outputs = decay_data(rows=5), {"y": {"value": "x", "sigma": sigma}}
    study = load_study(decay(outputs=outputs, parameters={"k": 1}, initial={"x": 5}), data)
    coarse = Collocation.of(study, "trapezoid")
    posterior = sample_posterior(solve(coarse, data_guess(coarse)), draws=2000, processes=1)
    assert kinds(posterior) == warnings
    if not warnings:
        axes = grid(k=(0.4, 1.1, 700))
        misfit = data["y"].to_numpy() - 5 * np.exp(-np.outer(axes["k"], data["t"]))
        assert discrepancy(posterior, axes, -np.sum(misfit**2, axis=1) / (2 * sigma**2)) < LIMIT


def kalman(y, decay, kick, sigma):
    """The log likelihood of x' = decay x + kick ξ seen through noise, with x(0) ~ N(0, 1)."""
    mean, variance, total = 0.0, 1.0, 0.0
    for measured in y:
        spread = variance + sigma**2
        total = total - ((measured - mean) ** 2 / spread + np.log(spread)) / 2
        mean = decay * (mean + variance / spread * (measured - mean))
        variance = decay**2 * variance * sigma**2 / spread + kick**2
    return total


def relaxation(k, g, step):
    """An Ornstein-Uhlenbeck process over one step."""
    return np.exp(-k * step), g * np.sqrt(-np.expm1(-2 * k * step) / (2 * k))


def ornstein_uhlenbeck(parameters, step, sigma, count=40, **changes):
    rng, (decay, kick), x = np.random.default_rng(3), relaxation(1, 1, step), [0.5]
    for _ in range(count - 1):
        x.append(decay * x[-1] + kick * rng.standard_normal())
    y = x + sigma * rng.standard_normal(count)
    study = {
        "states": {"x": "-k*x"},
        "diffusion": {"x": "g"},
        "outputs": {"y": {"value": "x", "sigma": "sigma"}},
        "parameters": {"k": {"guess": 1, "lower": 0, "upper": 4}, **parameters},
        "initial": {"x": {"guess": 0, "prior": {"normal": [0, 1]}}},
    }
    return sample(study | changes, {"t": step * np.arange(count), "y": y}, 3000), y


def unknown_scales():
    sigma = {"guess": 0.4, "prior": {"lognormal": [-1, 0.3]}}
    posterior, y = ornstein_uhlenbeck({"g": 1, "sigma": sigma}, 0.25, 0.4, mesh={"step": 0.05})
    axes = grid(k=(0, 4, 50), g=(0, 4, 100), sigma=(0, 1, 100))
    k, g, sigma = axes.values()
    prior = stats.lognorm(0.3, scale=np.exp(-1)).logpdf(sigma)
    return posterior, axes, prior + kalman(y, *relaxation(k, g, 0.25), sigma)


def test_linear_sde_with_unknown_diffusion_and_sigma():
    posterior, axes, density = unknown_scales()
    assert discrepancy(posterior, axes, density) < LIMIT
    assert kinds(posterior) == []


def test_a_density_that_counts_the_drifts_divergence_twice_fails(monkeypatch):
    right = CollocatedReference.target

    def wrong(reference):
        problem = reference.problem
        return right(replace(reference, problem=problem.on_meshes(problem.meshes, divergence=True)))

    monkeypatch.setattr(CollocatedReference, "target", wrong)
    assert discrepancy(*unknown_scales()) > 2 * LIMIT


def test_sde_whose_joint_mode_is_far_from_the_bulk():
    outputs = {"y": {"value": "x", "sigma": 1}}
    keys = {"diffusion": {"x": 1}, "outputs": outputs, "estimator": "joint"}
    posterior, y = ornstein_uhlenbeck({}, 0.5, 1, 100, **keys)
    axes = grid(k=(0, 4, 400))
    assert discrepancy(posterior, axes, kalman(y, *relaxation(axes["k"], 1, 0.5), 1)) < LIMIT
    mean, std = posterior.estimates.loc["k", ["mean", "std"]]
    assert posterior.solution.estimates[0] > mean + 2 * std
    assert kinds(posterior) == []


def test_an_estimate_that_only_its_bounds_confine_is_uniform():
    parameters = {"k": 1, "sigma": 0.1, "idle": {"guess": 1, "lower": 0, "upper": 3}}
    posterior = sample(decay(parameters=parameters), decay_data(), 2000)
    assert discrepancy(posterior, grid(idle=(0, 3, 300)), np.zeros(300)) < LIMIT


@pytest.mark.parametrize("initial", [0, {"guess": 0, "prior": {"normal": [0, 2]}}])
def test_path_of_a_random_walk(initial):
    rng, t = np.random.default_rng(4), np.arange(1.0, 13)
    y = np.cumsum(rng.standard_normal(12)) + 0.5 * rng.standard_normal(12)
    study = {
        "states": {"x": 0},
        "diffusion": {"x": 1},
        "outputs": {"y": {"value": "x", "sigma": 0.5}},
        "initial": {"x": initial},
        "start": 0,
    }
    posterior = sample(study, {"t": t, "y": y}, 4000)
    nodes = posterior.states["t"].to_numpy()
    prior = np.minimum.outer(nodes, nodes) + (4 if initial else 0)
    seen = prior[np.isin(nodes, t)]
    gain = np.linalg.solve(seen[:, np.isin(nodes, t)] + 0.25 * np.eye(12), seen).T
    std = np.sqrt(np.diag(prior - gain @ seen))
    error = LIMIT * std / np.sqrt(2000) + 1e-12  # Every fourth draw counts.
    assert (abs(posterior.states["x"] - gain @ y) <= error).all()
    assert (abs(posterior.states["x_std"] - std) <= error / np.sqrt(2)).all()
    assert kinds(posterior) == []


def test_duffing_agrees_with_an_independent_sampler(cases):
    expected = json.loads((cases / "duffing/expected_posterior.json").read_text())["estimates"]
    posterior = kktcov.sample(cases / "duffing/study.yaml", processes=1)
    for name, theirs in expected.items():
        ours = posterior.estimates.loc[name]
        error = np.hypot(theirs["error_of_mean"], ours["std"] / np.sqrt(ours["ess"]))
        assert ours["mean"] == pytest.approx(theirs["mean"], abs=LIMIT * error)
        assert ours["std"] == pytest.approx(theirs["std"], abs=LIMIT * error / np.sqrt(2))
        assert ours["ess"] >= 1000
        assert ours["rhat"] <= 1.01
    assert kinds(posterior) == []
