import json

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
from scipy import linalg, stats
from studies import study_of

import kktcov
from kktcov.engines import solve
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.inference.errorbars.autoregression import fit_autoregression
from kktcov.inference.errorbars.innovations import Innovations
from kktcov.inference.errorbars.kinds import COVARIANCES
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.estimate import estimate_study

TIMES = np.linspace(0, 5, 500)
TRUTH = np.array([0.7, 0.05, 2.0])
CURVE = 2 * np.exp(-0.7 * TIMES)
DECAY = {
    "states": {"x": "-k*x"},
    "outputs": {"y": {"value": "x", "sigma": "s"}},
    "parameters": {"k": 1, "s": 0.1},
    "mesh": {"scheme": "lobatto", "step": 1},
}
FILTERS = {
    "white": ([1], [1]),
    "ar1": ([1], [1, -0.8]),
    "ar2": ([1], [1, -1.2, 0.5]),
    "ma": (np.ones(6), [1]),
    "negative ma": ([1, -0.6], [1]),
}


def noise(kind, rng, count=500):
    response = scipy.signal.lfilter(*FILTERS[kind], np.eye(300)[0])
    drawn = scipy.signal.lfilter(*FILTERS[kind], rng.normal(size=count + 300))[300:]
    return 0.05 * drawn / np.linalg.norm(response)


def solved(data, **keys):
    return estimate_study(study_of(data, **DECAY | keys)).solution


def coverages(first, draw, kinds, runs=300):
    """Of k and x(0), for each kind of covariance."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(runs):
        solution = solve(first.problem.with_samples(draw(rng)), first.z)
        stds = [np.sqrt(np.diag(COVARIANCES[kind](solution).covariance)) for kind in kinds]
        hits.append([(abs(solution.estimates - TRUTH) < 1.96 * std)[[0, 2]] for std in stds])
    return np.mean(hits, axis=0)


@pytest.fixture(scope="module")
def decay():
    return solved({"t": TIMES, "y": CURVE + noise("ar1", np.random.default_rng(1))})


@pytest.mark.parametrize("kind", list(FILTERS))
def test_coloured_intervals_cover(decay, kind):
    plain, corrected = coverages(
        decay, lambda rng: CURVE + noise(kind, rng), ["hessian", "coloured"]
    )
    assert np.all((corrected > 0.9) & (corrected <= 0.985))
    assert np.all(abs(plain - 0.95) > 0.04) == (kind != "white")


def test_noise_that_two_outputs_share_is_not_counted_twice():
    rng = np.random.default_rng(2)
    y = CURVE + noise("ar1", rng)
    outputs = {name: {"value": "x", "sigma": "s"} for name in "yw"}
    both = solved({"t": TIMES, "y": y, "w": y + 0.01 * noise("ar1", rng)}, outputs=outputs)
    alone = solved({"t": TIMES, "y": y})
    variances = [
        np.diag(COVARIANCES["coloured"](solution).covariance) for solution in (both, alone)
    ]
    np.testing.assert_allclose(*variances, rtol=0.1)


def test_several_experiments_give_the_true_variance(tmp_path):
    rng, data = np.random.default_rng(2), []
    for run in range(8):
        data.append({"name": f"run{run}", "file": str(tmp_path / f"{run}.csv")})
        table = pd.DataFrame({"t": TIMES, "y": CURVE + noise("ar1", rng)})
        table.to_csv(data[-1]["file"], index=False)
    fit = kktcov.fit(DECAY | {"data": data}, covariance="coloured")
    gain = np.linalg.pinv(np.column_stack([-TIMES * CURVE, CURVE]))[0]
    variance = gain @ linalg.toeplitz(0.05**2 * 0.8 ** np.arange(500)) @ gain / 8
    assert fit.estimates.loc["k", "std"] == pytest.approx(variance**0.5, rel=0.1)


@pytest.mark.parametrize("kinds", [["ar1", "white"], ["white", "ar2", "white", "ma", "ar1"]])
def test_experiments_of_different_colours_each_get_their_true_variance(kinds):
    rng, times = np.random.default_rng(2), np.linspace(0, 5, 2000)
    curve, data, expected = 2 * np.exp(-0.7 * times), [], []
    for run, kind in enumerate(kinds):
        table = pd.DataFrame({"t": times, "y": curve + noise(kind, rng, len(times))})
        data.append({"name": f"run{run}", "file": table})
        response = scipy.signal.lfilter(*FILTERS[kind], np.eye(len(times))[0])
        correlation = np.correlate(response, response, "full")[len(times) - 1 :]
        gain = curve / (curve @ curve) * 2
        expected.append(0.05**2 * gain @ linalg.toeplitz(correlation / correlation[0]) @ gain)
    study = DECAY | {"states": {"x": "-0.7*x"}, "parameters": {"s": 0.1}, "data": data}
    fit = kktcov.fit(study, covariance="coloured")
    np.testing.assert_allclose(fit.estimates["std"][1:], np.sqrt(expected), rtol=0.2)


@pytest.mark.parametrize("reading", [0.0, 0.01])
def test_a_blank_experiment_leaves_the_others_error_bars_alone(reading):
    table = pd.DataFrame({"t": TIMES, "y": CURVE + noise("ar1", np.random.default_rng(0))})
    blank = {"name": "blank", "file": table[::5].assign(y=reading), "initial": {"x": 0}}
    alone, both = (
        kktcov.fit(DECAY | {"data": [{"name": "run", "file": table}, *rest]}, covariance="coloured")
        for rest in ([], [blank])
    )
    assert both.estimates.loc["k", "std"] == pytest.approx(alone.estimates.loc["k", "std"], rel=0.2)


def test_the_misfit_in_a_quiet_experiment_is_not_taken_for_loud_noise():
    rng = np.random.default_rng(0)
    loud, quiet = (
        pd.DataFrame({"t": TIMES, "y": CURVE + size * noise("white", rng)}) for size in (1, 0.001)
    )
    data = [{"name": "loud", "file": loud}, {"name": "quiet", "file": quiet}]
    fit = kktcov.fit(DECAY | {"data": data}, covariance="coloured")
    slopes = np.column_stack([np.tile(-TIMES * CURVE, 2), linalg.block_diag(CURVE, CURVE).T])
    true_std = 0.05 * np.linalg.norm(np.linalg.pinv(slopes)[0, :500])
    assert 0.8 < fit.estimates.loc["k", "std"] / true_std < 2


@pytest.mark.parametrize("count", [60, 100, 300])
def test_burg_is_stable_on_a_constant(count):
    coefficients, _ = fit_autoregression(np.ones((count, 1)), np.array([0, count]))
    assert abs(np.roots([1, *coefficients])).max() < 1


def test_burg_recovers_an_autoregression():
    rng = np.random.default_rng(0)
    runs = np.concatenate([noise("ar2", rng, 20_000) for _ in range(2)])
    coefficients, share = fit_autoregression(runs[:, None], np.array([0, 20_000, 40_000]))
    np.testing.assert_allclose(coefficients[:2], [-1.2, 0.5], atol=0.02)
    assert share == pytest.approx((1 - 0.5**2) * (1 - 0.8**2), rel=0.03)


def test_the_sandwich_covers_under_unequal_noise(decay):
    sizes = 4 * np.exp(-4 * TIMES) + 0.2
    draw = lambda rng: CURVE + sizes * noise("white", rng)  # noqa: E731
    plain, robust = coverages(decay, draw, ["hessian", "sandwich"])
    assert plain[1] < 0.7
    assert np.all((robust > 0.91) & (robust < 0.98))


@pytest.mark.parametrize(
    ("keys", "density"),
    [
        ({}, lambda y, m, s: stats.norm.logpdf(y, m, s)),
        ({"noise": "student_t", "dof": 4}, lambda y, m, s: stats.t.logpdf(y, 4, m, s)),
        ({"noise": "lognormal"}, lambda y, m, s: stats.norm.logpdf(np.log(y), np.log(m), s)),
    ],
)
def test_the_sandwich_is_the_response_to_the_samples_weights(keys, density):
    times = np.linspace(0, 2, 12)
    y = 2 * np.exp(-0.7 * times) + 0.05 * np.random.default_rng(0).normal(size=12)
    study = DECAY | {"outputs": {"y": {"value": "x", "sigma": "s"} | keys}, "mesh": {"step": 0.05}}
    fit = kktcov.fit(study, pd.DataFrame({"t": times, "y": y}), covariance="sandwich")
    best = fit.estimates["value"].to_numpy()

    def refit(weights):
        def slope(p):
            cost = lambda p: weights @ density(y, p[2] * np.exp(-p[0] * times), p[1])  # noqa: E731
            return [cost(p + d) - cost(p - d) for d in 1e-6 * np.eye(3)]

        return scipy.optimize.root(slope, best, tol=1e-10).x

    moves = np.array([(refit(1 + d) - refit(1 - d)) / 0.02 for d in 0.01 * np.eye(12)])
    np.testing.assert_allclose(fit.covariance, moves.T @ moves, rtol=3e-3, atol=1e-8)
    slopes = np.exp(-best[0] * 2) * np.array([-2 * best[2], 0, 1])
    assert fit.states["x_std"].iloc[-1] == pytest.approx(np.linalg.norm(moves @ slopes), rel=1e-3)


@pytest.mark.parametrize("kind", ["sandwich", "coloured"])
def test_both_factorisations_give_the_same_correction(decay, kind, monkeypatch):
    monkeypatch.setattr(Riccati, "is_accurate", lambda *_: False)
    pivoted = solve(decay.problem, decay.z)
    assert pivoted.riccati is None
    np.testing.assert_allclose(
        *(COVARIANCES[kind](s).covariance for s in (pivoted, decay)), 1e-5, 1e-11
    )


def test_a_parameter_known_from_its_prior_alone_keeps_that_width():
    parameters = DECAY["parameters"] | {"c": {"guess": 1, "prior": {"normal": [1, 0.3]}}}
    solution = solved(
        {"t": TIMES, "y": CURVE + noise("ar1", np.random.default_rng(0))}, parameters=parameters
    )
    for kind in ("sandwich", "coloured"):
        assert COVARIANCES[kind](solution).covariance[2, 2] == pytest.approx(0.09)


def test_the_sandwich_refuses_what_the_residuals_cannot_show():
    study = {"states": {"x": 0}, "outputs": {"y": {"value": "x", "sigma": 1}}}
    with pytest.raises(kktcov.CovarianceError, match="passes through"):
        kktcov.fit(study, pd.DataFrame({"t": [0, 1], "y": [3, 3]}), covariance="sandwich")


@pytest.mark.parametrize("name", ["misra1a", "boxbod", "rat42"])
def test_gauss_newton_gives_nists_certified_values(cases, name, tmp_path):
    study = tmp_path / "study.yaml"
    study.write_text((cases / name / "study.yaml").read_text() + "mesh: {tolerance: 1e-6}\n")
    fit = kktcov.fit(study, cases / name / "data.csv", covariance="gauss-newton")
    certified = json.loads((cases / name / "expected.json").read_text())["published"]["estimates"]
    table = pd.DataFrame(certified).T
    np.testing.assert_allclose(fit.estimates.loc[table.index], table, rtol=1e-5)


@pytest.mark.parametrize(("sigma", "factor"), [("s", 12 / 10), (0.1, 1)])
def test_gauss_newton_is_least_squares_on_a_line(sigma, factor):
    times = np.arange(12.0)
    y = 1 + 2 * times + 0.1 * np.random.default_rng(0).normal(size=12)
    parameters = {"b": 1} | ({"s": 1} if sigma == "s" else {})
    study = {"states": {"x": "b"}, "outputs": {"y": {"value": "x", "sigma": sigma}}}
    data = pd.DataFrame({"t": times, "y": y})
    fit = kktcov.fit(study | {"parameters": parameters}, data, covariance="gauss-newton")
    variance = factor * (fit.estimates["value"].get("s", sigma)) ** 2
    expected = variance * np.polyfit(times, y, 1, cov="unscaled")[1]
    np.testing.assert_allclose(fit.covariance.loc[["b", "x(0)"], ["b", "x(0)"]], expected, 1e-6)


@pytest.mark.parametrize("count", [20, 500])
@pytest.mark.usefixtures("inverse_hessian")
def test_white_residuals_seldom_warn_and_coloured_ones_do(count):
    rng = np.random.default_rng(0)
    problem = solved({"t": TIMES[:count], "y": CURVE[:count] + noise("white", rng, count)}).problem

    def share(kind, runs):
        draws = (noise(kind, rng, count) for _ in range(runs))
        return np.mean([len(whiteness_warnings(problem, draw)) for draw in draws])

    assert share("white", 2000) < 0.005
    assert share("ar1", 100) > (0.99 if count > 20 else 0.5)


def random_walk(kind="white"):
    rng = np.random.default_rng(4)
    y = np.cumsum(0.02 * rng.normal(size=400)) + noise(kind, rng, 400)
    keys = {"states": {"x": 0}, "diffusion": {"x": "g"}, "parameters": {"g": 0.1, "s": 0.1}}
    return DECAY | keys, pd.DataFrame({"t": np.arange(400.0), "y": y})


def test_innovations_are_the_cholesky_residuals_of_the_differences():
    study, data = random_walk()
    solution = kktcov.fit(study, data).solution
    g, s = solution.estimates[:2]
    covariance = linalg.toeplitz(np.pad([g**2 + 2 * s**2, -(s**2)], (0, 397)))
    expected = np.linalg.solve(np.linalg.cholesky(covariance), np.diff(data["y"]))
    np.testing.assert_allclose(Innovations(solution)(solution.z)[0][1:], expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["gauss-newton", "sandwich", "coloured"])
def test_on_a_correct_sde_every_kind_is_near_the_hessian(kind):
    plain, other = (kktcov.fit(*random_walk(), covariance=name) for name in ("hessian", kind))
    assert not other.warnings
    np.testing.assert_allclose(other.estimates["std"], plain.estimates["std"], rtol=0.25)
    np.testing.assert_allclose(other.states["x_std"], plain.states["x_std"], rtol=0.15)


@pytest.mark.usefixtures("inverse_hessian")
def test_an_sde_with_coloured_measurements_warns():
    assert "coloured_residuals" in [
        warning.kind for warning in kktcov.fit(*random_walk("ar2")).warnings
    ]


@pytest.mark.parametrize("name", ["duffing", "lorenz"])
def test_correct_models_give_no_warning_and_much_the_same_sandwich(cases, name):
    fit = kktcov.fit(cases / name / "study.yaml", covariance="sandwich")
    assert "coloured_residuals" not in [warning.kind for warning in fit.warnings]
    expected = pd.DataFrame(json.loads((cases / name / "expected.json").read_text())["estimates"])
    np.testing.assert_allclose(fit.estimates["std"][:4], expected.loc["std"][:4], rtol=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_colour_that_the_residuals_do_not_show_narrows_nothing(seed):
    t = TIMES[::50]
    data = pd.DataFrame(
        {"t": t, "y": CURVE[::50] + 0.05 * noise("white", np.random.default_rng(seed), 10)}
    )
    plain, coloured = (kktcov.fit(DECAY, data, covariance=kind) for kind in ("hessian", "coloured"))
    assert np.all(coloured.estimates["std"] > 0.999 * plain.estimates["std"])


@pytest.mark.parametrize("kind", ["coloured", "sandwich"])
@pytest.mark.usefixtures("inverse_hessian")
def test_an_sde_without_parameters_says_that_its_path_is_not_corrected(kind):
    study = {
        "states": {"x": "-0.7*x"},
        "outputs": {"y": {"value": "x", "sigma": 0.05}},
        "diffusion": {"x": 0.01},
    }
    rng = np.random.default_rng(0)
    errors = (
        noise("ar1", rng) if kind == "coloured" else np.linspace(2, 0.1, 500) * noise("white", rng)
    )
    fit = kktcov.fit(study, pd.DataFrame({"t": TIMES, "y": CURVE + 0.05 * errors}), covariance=kind)
    assert [warning.names for warning in fit.warnings if warning.kind == "partly_corrected"] == [
        ["x(0)"]
    ]
