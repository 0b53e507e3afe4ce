import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import make_smoothing_spline
from studies import study_of

from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.starts.paths import data_guess, simulated_guess
from kktcov.engines.starts.smoother import Smoother


def guess_of(data, **keys):
    problem = Collocation.of(study_of(data, **keys))
    z = data_guess(problem)
    return dict(zip(problem.names, z, strict=False)), z[problem.segments[0].states]


def test_the_smoother_is_a_cubic_smoothing_spline():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(1, 2, 60))
    values = np.sin(times / 6) + 0.1 * rng.standard_normal(60)
    nodes = np.linspace(times[0], times[-1], 500)
    curve, noise = Smoother(times, nodes)(values)
    penalties = np.diff(times).mean() ** 3 * 4.0 ** np.arange(-2, 10)
    splines = [make_smoothing_spline(times, values, lam=lam)(nodes) for lam in penalties]
    assert min(abs(spline - curve).max() for spline in splines) < 1e-9
    assert abs(curve - np.sin(nodes / 6)).max() < 0.15
    assert noise == pytest.approx(0.1, rel=0.25)


def test_the_smoother_follows_samples_spread_over_decades():
    times = np.geomspace(1e-4, 1e4, 80)
    clean = np.sin(np.log(times) / 2)
    noisy = clean + 0.02 * np.random.default_rng(0).standard_normal(80)
    assert abs(Smoother(times, times)(noisy)[0] - clean).max() < 0.05


def test_repeated_samples_are_averaged_and_show_the_noise():
    curve, noise = Smoother(np.zeros(3), np.array([0.0, 1.0]))(np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose([*curve, noise], [2, 2, 1])


def test_a_hidden_rate_and_the_parameters_come_from_differences():
    t = np.linspace(0, 10, 401)
    y = np.cos(2 * t) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    estimates, path = guess_of(
        {"t": t, "y": y},
        states={"x": "v", "v": "-k*x"},
        outputs={"y": {"value": "x", "sigma": "s"}},
        parameters={"k": 120, "s": 30},
    )
    assert estimates["k"] == pytest.approx(4, rel=0.03)
    assert estimates["s"] == pytest.approx(0.01, rel=0.2)
    assert abs(path[:, 1] + 2 * np.sin(2 * t)).mean() < 0.1


def test_a_nonlinear_output_is_inverted_and_a_nonlinear_rate_fitted():
    t = np.linspace(0, 2, 101)
    estimates, path = guess_of(
        {"t": t, "y": 1 / (1 + 3 * np.exp(-2 * t))},
        states={"x": "-exp(a)*x"},
        outputs={"y": {"value": "1/(1 + x)", "sigma": 0.01}},
        parameters={"a": 4},
    )
    np.testing.assert_allclose(path[:, 0], 3 * np.exp(-2 * t), rtol=0.01)
    assert estimates["a"] == pytest.approx(np.log(2), abs=0.02)


def test_a_stiff_state_that_nothing_shows_follows_its_dynamics():
    t = np.linspace(0, 5, 51)
    _, path = guess_of(
        {"t": t, "y": 1 + t},
        states={"x": "1", "f": "1e6*(x^2 - f)"},
        outputs={"y": {"value": "x", "sigma": 0.1}},
        initial={"f": 0},
    )
    np.testing.assert_allclose(path[1:, 1], (1 + t[1:]) ** 2, rtol=1e-4)


def test_a_guess_respects_bounds():
    t = np.linspace(0, 2, 21)
    estimates, _ = guess_of(
        {"t": t, "y": np.exp(t)},
        states={"x": "-k*x"},
        outputs={"y": {"value": "x", "sigma": 0.1}},
        parameters={"k": {"guess": 1, "lower": 0}},
        initial={"x": {"guess": 3, "lower": 2, "upper": 4}},
    )
    assert 0 < estimates["k"] < 1
    assert 2 < estimates["x(0)"] < 4


def test_a_simulation_that_escapes_to_infinity_still_gives_numbers():
    t = np.linspace(0, 5, 51)
    study = study_of(
        {"t": t, "y": t}, states={"x": "x^2"}, outputs={"y": {"value": "x", "sigma": 1}}
    )
    problem = Collocation.of(study)
    assert np.isfinite(simulated_guess(problem, np.array([1.0]))).all()


def test_every_realisation_of_a_relaxation_oscillator_is_led_to_its_optimum():
    t = np.linspace(0, 20, 201)
    clean = solve_ivp(
        lambda _, x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], (0, 20), [0, 1], t_eval=t, rtol=1e-9
    ).y[0]
    study = study_of(
        {"t": t, "y": clean},
        states={"x": "v", "v": "mu*(1 - x^2)*v - x"},
        outputs={"y": {"value": "x", "sigma": "s"}},
        parameters={"mu": 1, "s": 0.2},
        mesh={"scheme": "trapezoid", "step": 0.01},
    )
    problem, rng = Collocation.of(study), np.random.default_rng(0)
    for _ in range(50):
        noisy = problem.with_samples(clean + 0.1 * rng.standard_normal(len(t)))
        mu, sigma = solve(noisy, data_guess(noisy), "newton").estimates[:2]
        assert mu == pytest.approx(2, abs=0.03)
        assert sigma == pytest.approx(0.1, abs=0.025)
