"""Landscapes on which a search can stop too soon, and what it says when it is in doubt."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from studies import study_of

from kktcov.errors import ConvergenceError
from kktcov.readers.load import load_study
from kktcov.search import optimise as module
from kktcov.search.optimise import optimise
from kktcov.search.options import SearchOptions

OUTPUT = {"y": {"value": "x", "sigma": "s"}}


def noise(size, sigma):
    return sigma * np.random.default_rng(0).standard_normal(size)


def estimates(found, *names):
    solution = found.solution
    return [solution.estimates[solution.problem.names.index(name)] for name in names]


def test_a_term_that_the_guesses_switch_off_is_not_taken_for_unidentifiable():
    t = np.linspace(0, 60, 61)

    def left(t, log_a, e):
        def rate(t, _):
            return np.exp(log_a - e / (300 + t))

        return np.exp(-solve_ivp(rate, (0, 60), [0], t_eval=t, rtol=1e-10, atol=1e-12).y[0])

    y = left(t, 24, 9000) + noise(61, 0.005)
    study = study_of(
        {"t": t, "y": y},
        states={"x": "-A*exp(-E/(300 + t))*x"},
        outputs=OUTPUT,
        parameters={"A": 30 * np.exp(24), "E": 30 * 9000, "s": 0.1},
        initial={"x": 1},
    )
    a, e = estimates(optimise(study, "newton"), "A", "E")
    np.testing.assert_allclose([np.log(a), e], optimize.curve_fit(left, t, y, [24, 9000])[0], 1e-4)


def test_a_chaotic_map_is_not_judged_by_the_scatter_of_its_samples():
    x = [0.1, 0.1]
    for _ in range(24):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    study = study_of(
        {"t": np.arange(25), "y": x[1:] + noise(25, 0.02)},
        states={"x": "1 - a*x^2 + b*z", "z": "x"},
        discrete=True,
        outputs=OUTPUT,
        parameters={"a": 1.4 / 30, "b": 0.01, "s": 0.001},
    )
    found = optimise(study, "newton")
    np.testing.assert_allclose(estimates(found, "a", "b", "s"), [1.4, 0.3, 0.02], atol=0.02)


def test_each_experiment_finds_its_own_frequency(tmp_path):
    t, frequencies, data = np.linspace(0, 20, 100), [2.1, 5.8, 3.3, 5.2, 4.4], []
    for e, w in enumerate(frequencies):
        y = np.cos(w * t + e) + 0.1 * np.random.default_rng(e).standard_normal(100)
        pd.DataFrame({"t": t, "y": y}).to_csv(tmp_path / f"{e}.csv", index=False)
        data.append({"name": f"run{e}", "file": str(tmp_path / f"{e}.csv")})
    parameters = {"k": {"guess": 10, "per_experiment": True}, "s": 0.1}
    keys = {"states": {"x": "v", "v": "-k*x"}, "outputs": OUTPUT, "parameters": parameters}
    found = optimise(load_study(keys | {"data": data}), "newton")
    stiffnesses = estimates(found, *(f"k[run{e}]" for e in range(5)))
    np.testing.assert_allclose(np.sqrt(stiffnesses), frequencies, atol=0.01)
    assert not found.warnings


def test_wild_outliers_do_not_lead_a_student_fit_astray():
    t = np.linspace(0, 30, 40)

    def logistic(r, capacity, x0):
        return capacity / (1 + (capacity / x0 - 1) * np.exp(-r * t))

    y = logistic(0.4, 100, 2) + noise(40, 2)
    y[[3, 14, 25]] += [2000, -900, 1500]
    best = optimize.minimize(
        lambda p: -stats.t.logpdf(y, 4, logistic(*p[:3]), p[3]).sum(), [0.4, 100, 2, 2]
    )
    study = study_of(
        {"t": t, "y": y},
        states={"x": "r*x*(1 - x/K)"},
        outputs={"y": OUTPUT["y"] | {"noise": "student_t", "dof": 4}},
        parameters={"r": 0.013, "K": 3.3, "s": 0.07},
    )
    found = optimise(study, "newton")
    np.testing.assert_allclose(estimates(found, "r", "K", "x(0)", "s"), best.x, rtol=1e-3)
    assert not found.warnings


def sparse_wave(guess):
    t = np.sort(np.random.default_rng(5).uniform(0, 25, 90))
    return study_of(
        {"t": t, "y": np.cos(9.5 * t) + noise(90, 0.1)},
        states={"x": "v", "v": "-k*x"},
        outputs=OUTPUT,
        parameters={"k": guess, "s": 0.1},
    )


def test_a_wave_too_fast_for_the_first_mesh_is_found():
    found = optimise(sparse_wave(110), "newton")
    assert estimates(found, "k")[0] == pytest.approx(9.5**2, abs=0.15)
    assert not found.warnings


def test_an_optimum_that_misses_the_wave_is_doubted():
    found = optimise(
        sparse_wave({"guess": 3, "lower": 0, "upper": 30}), "newton", SearchOptions(starts=12)
    )
    assert "local_optimum" in [warning.kind for warning in found.warnings]


def test_an_optimum_that_a_finer_mesh_does_not_have_is_not_listed(monkeypatch):
    finish, refused = module.finish, []

    def refuse_the_best(strategy, optimum, allow_flat):
        if not refused:
            refused.append(optimum.log_likelihood)
            raise ConvergenceError("it is gone")
        return finish(strategy, optimum, allow_flat)

    monkeypatch.setattr(module, "finish", refuse_the_best)
    t = np.linspace(0, 20, 60)
    study = study_of(
        {"t": t, "y": np.sin(2 * t) + noise(60, 0.1)},
        states={"x": "w*cos(w*t)"},
        outputs=OUTPUT,
        parameters={"w": {"guess": 2.1, "lower": 0.1, "upper": 5}, "s": 0.1},
        initial={"x": 0},
    )
    levels = optimise(study, "newton", SearchOptions(starts=8, processes=1)).search.optima
    assert max(level.log_likelihood for level in levels) < refused[0] - 10


def test_a_good_fit_that_a_finer_mesh_spoils_is_searched_further(monkeypatch):
    t = np.linspace(0, 5, 100)
    study = study_of(
        {"t": t, "y": 3 * np.exp(-t) + noise(100, 0.01)},
        states={"x": "-k*x"},
        outputs=OUTPUT,
        parameters={"k": 3, "s": 1},
    )
    trusted = optimise(study, "newton")
    monkeypatch.setattr(module, "DISTORTED_COST", -1)
    distrusted = optimise(study, "newton")
    assert distrusted.search.starts > trusted.search.starts
    assert sum(level.hits for level in distrusted.search.optima) <= distrusted.search.starts
    np.testing.assert_allclose(distrusted.solution.estimates, trusted.solution.estimates)


def test_a_poor_model_on_which_the_starts_agree_is_not():
    t = np.linspace(0, 5, 100)
    study = study_of(
        {"t": t, "y": 3 * np.exp(-t) + 0.3 * np.sin(4 * t) + noise(100, 0.01)},
        states={"x": "-k*x"},
        outputs=OUTPUT,
        parameters={"k": 3, "s": 1},
    )
    assert not optimise(study, "newton").warnings


def test_a_rival_outlives_the_change_of_scheme():
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    study = study_of(
        {"t": t, "y": np.exp(-0.2 * t) - np.exp(-1.5 * t)},
        states={"gut": "-ka*gut", "x": "c*gut - ke*x"},
        outputs={"y": {"value": "x", "sigma": 0.01}},
        parameters={"ka": 1, "ke": 0.1, "c": 1},
        initial={"gut": 1, "x": 0},
        start=0,
        mesh={"scheme": "lobatto"},
    )
    (warning,) = optimise(study, "newton").warnings
    assert "ka = 0.2" in warning.message


def test_shooting_fills_a_tank_from_empty():
    t = np.linspace(0, 20, 41)
    level = solve_ivp(lambda _, x: 1 - 0.8 * np.sqrt(x), (0, 20), [0], t_eval=t, rtol=1e-9).y[0]
    study = study_of(
        {"t": t, "y": level},
        states={"x": "1 - k*sqrt(x)"},
        outputs={"y": {"value": "x", "sigma": 0.01}},
        parameters={"k": 2},
        initial={"x": 0},
        mesh={"scheme": "shooting"},
    )
    assert estimates(optimise(study, "newton"), "k")[0] == pytest.approx(0.8, abs=1e-4)


def test_an_unbounded_joint_density_points_to_the_marginal_estimator():
    study = study_of(
        {"t": np.arange(40), "y": np.cumsum(noise(40, 1))},
        states={"x": "-k*x"},
        diffusion={"x": 1},
        outputs=OUTPUT,
        parameters={"k": 0.1, "s": 0.1},
    )
    with pytest.raises(ConvergenceError, match="estimator: marginal"):
        optimise(study, "newton", SearchOptions(starts=6))
