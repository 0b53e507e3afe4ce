"""Data and models on which a search could go on for ever, or name the wrong cause."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds
from scipy import optimize, stats

import kktcov
from kktcov.engines.collocation import engine
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.inference.estimate import estimate
from kktcov.search import optimise

T = np.linspace(0, 6, 25)


def fit(y, t=T, options=None, **keys):
    return kktcov.fit(decay(**keys), pd.DataFrame({"t": t, "y": y}), processes=1, **options or {})


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"outputs": {"y": {"value": "x", "sigma": "sigma", "noise": "lognormal"}}},
        {"outputs": {"y": {"value": "x", "sigma": "sigma*x"}}},
        {"states": {}, "outputs": {"y": {"value": "3*exp(-k*t)", "sigma": "sigma"}}},
    ],
)
def test_data_without_noise_are_called_that_with_their_estimates(keys):
    with pytest.raises(kktcov.ConvergenceError, match=r"have no noise.*k = 0\.45\b"):
        fit(3 * np.exp(-0.45 * T), **keys)


def test_rounding_to_seven_digits_is_noise():
    found = fit(np.round(3 * np.exp(-0.45 * T), 6)).estimates
    assert found.value["sigma"] == pytest.approx(1e-6 / 12**0.5, rel=0.3)
    assert abs(found.value["k"] - 0.45) < 4 * found["std"]["k"] < 1e-6


@pytest.mark.parametrize("size", [1e100, 1e-100])
def test_extreme_units_change_nothing(size):
    data = decay_data()
    plain, scaled = (fit(factor * data.y, data.t).estimates for factor in (1, size))
    np.testing.assert_allclose(scaled / np.array([[1], [size], [size]]), plain, rtol=1e-4)


def test_a_model_that_saturates_short_of_the_data_is_told_so():
    with pytest.raises(kktcov.CovarianceError, match=r"cannot reach the data.* above 1\b"):
        fit(
            40 * (1 - np.exp(-T / 2)),
            options={"starts": 6},
            states={"x": "k*c*(1 - x)"},
            parameters={"k": 1, "c": 2, "sigma": 1},
            initial={"x": 0},
        )


def test_a_saturated_model_is_told_so_when_its_last_refit_fails_too(monkeypatch):
    def give_up(*_, **__):
        raise kktcov.ConvergenceError("it gave up")

    monkeypatch.setattr(optimise, "finish", give_up)
    with pytest.raises(kktcov.ConvergenceError, match=r"cannot reach the data.*it gave up"):
        fit(
            40 * (1 - np.exp(-T / 2)),
            options={"starts": 6},
            states={"x": "k*(1 - x)"},
            initial={"x": 0},
        )


def test_growth_is_found_from_a_guess_a_million_times_too_fast():
    y = np.exp(0.8 * T) * (1 + 0.02 * np.random.default_rng(0).standard_normal(len(T)))
    best = optimize.curve_fit(lambda t, rate: np.exp(rate * t), T, y)[0][0]
    found = fit(
        y,
        states={"s": "-k*s*x", "x": "k*s*x - 0.2*x"},
        parameters={"k": {"guess": 0.01, "lower": 0}, "sigma": 5},
        initial={"s": 1e8, "x": 1},
    )
    assert 1e8 * found.estimates.value["k"] - 0.2 == pytest.approx(best, rel=1e-4)


def test_the_better_of_two_optima_at_one_frequency_is_found():
    """With a fast decay the response follows the force, and with a slow one it lags."""
    rng = np.random.default_rng(3)
    t = np.append(0, np.sort(rng.uniform(0, 25, 34)))

    def response(t, k, a, w, x0):
        forced = a * (k * np.sin(w * t) - w * np.cos(w * t)) / (k**2 + w**2)
        return forced + (x0 - forced[0]) * np.exp(-k * t)

    y = response(t, 0.5, 2, 2.4, 0.3) + 0.15 * rng.standard_normal(len(t))
    found = fit(
        y,
        t,
        states={"x": "-k*x + a*sin(w*t)"},
        parameters={"k": 0.1, "a": 0.3, "w": 0.5, "sigma": 0.05},
    )
    best = optimize.curve_fit(response, t, y, [0.5, 2, 2.4, 0.3])[0]
    np.testing.assert_allclose(found.estimates.value[["k", "a", "w", "x(0)"]], best, atol=2e-3)


def test_an_event_time_is_searched_across_the_samples():
    """Each gap between samples has an optimum of its own, and the guess is two gaps off."""
    y = np.exp(-0.3 * T) + 0.3 * np.exp(-0.3 * (T - 2.6)) * (T > 2.6)
    found = fit(
        y + 0.05 * np.random.default_rng(0).standard_normal(len(T)),
        states={"x": "-0.3*x", "g": "-20*g"},
        outputs={"y": {"value": "x - g", "sigma": 0.05}},
        parameters={"when": 2.05},
        initial={"x": 1, "g": 0},
        events=[{"at": "when", "add": {"x": 0.3, "g": 0.3}}],
    )
    assert 2.4 < found.estimates.value["when"] < 2.75


@pytest.mark.parametrize("noise", ["poisson", "binomial"])
def test_counts_that_fall_to_zero_are_fitted_from_a_poor_guess(noise):
    rng, size = np.random.default_rng(0), {"poisson": 40, "binomial": 0.8}[noise]

    def law(k, first):
        mean = first * np.exp(-k * T)
        return stats.poisson(mean) if noise == "poisson" else stats.binom(50, mean)

    y = law(1.2, size).rvs(random_state=rng)
    best = optimize.minimize(
        lambda p: -law(*p).logpmf(y).sum(), [1.2, size], method="Nelder-Mead", tol=1e-9
    )
    output = {"value": "x", "noise": noise} | ({"trials": 50} if noise == "binomial" else {})
    found = fit(y, outputs={"y": output}, parameters={"k": 0.03})
    np.testing.assert_allclose(found.estimates.value, best.x, rtol=1e-3)
    assert "local_optimum" not in kinds(found)


def test_censored_samples_are_no_misfit():
    y = 3 * np.exp(-T) + 0.02 * np.random.default_rng(0).standard_normal(len(T))
    found = fit([f"{value}" if value > 0.5 else "<0.5" for value in y], options={"starts": 1})
    assert found.estimates.value["k"] == pytest.approx(1, abs=0.03)
    assert "local_optimum" not in kinds(found)


def test_a_steady_start_leaves_an_equilibrium_that_repels():
    y = 4 / (1 + np.exp(-0.9 * T)) + 0.01 * np.random.default_rng(0).standard_normal(len(T))
    found = fit(
        y,
        states={"x": "k*x*(1 - x/c)"},
        parameters={"k": 2, "c": 3, "sigma": 0.1},
        initial={"x": "steady"},
        events=[{"at": 0, "set": {"x": "x/2"}}],
    )
    np.testing.assert_allclose(found.estimates.value[["k", "c"]], [0.9, 4], atol=0.03)


def test_a_refit_that_collocation_cannot_finish_is_shot(monkeypatch):
    problem = kktcov.fit(decay(), decay_data()).solution.problem
    problem = problem.with_samples(decay_data(seed=1).y)
    start = data_guess(problem)
    collocated = estimate(problem, start)

    def give_up(*_, **__):
        raise kktcov.ConvergenceError("it gave up")

    monkeypatch.setattr(engine, "by_newton", give_up)
    monkeypatch.setattr(engine, "by_ipopt", give_up)
    shot = estimate(problem, start)
    np.testing.assert_allclose(shot.solution.estimates, collocated.solution.estimates, rtol=1e-5)
    np.testing.assert_allclose(*(fit.intervals.variances for fit in (shot, collocated)), rtol=1e-3)


def test_a_wrong_model_ends_in_a_refusal_or_a_warning():
    """Doses are taken for an input, which ramps between the rows."""
    t = np.array([0, 1, 2, 4, 7, 8, 16, 24, 25, 27, 31, 36, 48, 60.0])
    is_dose = np.isin(t, (0, 8, 16, 24))
    since = np.maximum(t[:, None] - t[is_dose], 0)
    level = 6 * (np.exp(-0.15 * since) - np.exp(-1.4 * since)).sum(axis=1)
    level *= np.random.default_rng(0).lognormal(0, 0.1, len(t))
    study = {
        "states": {"gut": "given - ka*gut", "c": "ka*gut/V - k*c"},
        "inputs": ["given"],
        "outputs": {"y": {"value": "c", "sigma": "sigma", "noise": "lognormal"}},
        "parameters": {"ka": 1, "k": 0.1, "V": 10, "sigma": 0.2},
        "initial": {"gut": 0, "c": 0},
    }
    data = pd.DataFrame({"t": t, "given": 50 * is_dose, "y": np.where(is_dose, np.nan, level)})
    with contextlib.suppress(kktcov.ConvergenceError, kktcov.CovarianceError):
        assert kktcov.fit(study, data, processes=1).verdict != "green"
