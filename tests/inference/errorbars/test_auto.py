"""The default covariance, against dense algebra, closed forms and repeated experiments."""

import json

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, kinds
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from scipy.signal import lfilter

import kktcov
from kktcov.inference.errorbars.colours import Autoregression, Drift, Walk

T = np.linspace(0, 5, 300)
LINE = {
    "outputs": {"y": {"value": "a + b*t", "sigma": "s"}},
    "parameters": {"a": 1, "b": 1, "s": 1},
}
DESIGN = np.column_stack([np.ones(len(T)), T])


def fit(study, data=None, **options):
    return kktcov.fit(study, data, starts=1, processes=1, **options)


def allowed(result):
    return result.as_stored()["covariance"]["allows_for"]


def noise(seed, pole=0.0, count=300):
    white = np.random.default_rng(seed).standard_normal(count + 100)
    return np.sqrt(1 - pole**2) * lfilter([1], [1, -pole], white)[100:]


def true_stds(covariance, design=DESIGN):
    weights = np.linalg.pinv(design)
    return np.sqrt(np.diag(weights @ covariance @ weights.T))


def covariance_of(colour, parameters, count):
    found = colour.filter(np.array(parameters))
    root = found.coloured(np.eye(count))
    assert_allclose(found.whitened(root), np.eye(count), atol=1e-12)
    assert_allclose(found.on_white(np.eye(count)), root.T, atol=1e-12)
    return root @ root.T


def test_an_autoregression_is_stationary_from_the_start_of_each_run():
    found = covariance_of(Autoregression(np.r_[0:5, 0:2]), np.arctanh([0.5, -0.3]), 7)
    lags = [1, 0.5]
    for _ in range(3):
        lags.append(0.5 * 1.3 * lags[-1] - 0.3 * lags[-2])
    assert_allclose(found, linalg.block_diag(linalg.toeplitz(lags), linalg.toeplitz(lags[:2])))


def test_a_drift_goes_by_time_and_has_white_noise_on_top():
    t = np.array([0, 0.1, 0.1, 2, 2.7])
    found = covariance_of(Drift(np.append(np.inf, np.diff(t)), 0.1, 3), [np.log(1.5), 0], 5)
    assert_allclose(found, (np.exp(-abs(t - t[:, None]) / 1.5) + np.eye(5)) / 2)


def test_white_noise_mostly_keeps_the_inverse_hessian_exactly():
    same = 0
    for seed in range(20):
        data = pd.DataFrame({"t": T, "y": 1 + T + noise(seed)})
        found, plain = fit(LINE, data), fit(LINE, data, covariance="hessian")
        assert found.estimates.value.equals(plain.estimates.value)
        same += found.estimates.equals(plain.estimates) and not allowed(found)
    assert same >= 12


def test_serial_noise_gives_the_sandwich_at_the_restricted_likelihoods_optimum():
    y = 1 + T + 0.3 * noise(0, 0.7)
    result = fit(LINE, pd.DataFrame({"t": T, "y": y}))

    def covariance(p):
        return np.exp(p[0]) * linalg.toeplitz(np.tanh(p[1]) ** np.arange(len(T)))

    contrasts = linalg.null_space(DESIGN.T)

    def cost(p):
        return -stats.multivariate_normal.logpdf(
            y @ contrasts, cov=contrasts.T @ covariance(p) @ contrasts
        )

    best = optimize.minimize(cost, [-2.4, 0.8]).x
    assert allowed(result) == ["serial"]
    assert_allclose(result.estimates["std"][:2], true_stds(covariance(best)), rtol=0.04)
    assert (kinds(result), result.verdict) == (["widened"], "amber")
    assert "The error bars allow for serial correlation, and are 2." in result.text()


def test_a_slow_drift_under_white_noise_at_uneven_times():
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 100, 1500))
    covariance = 0.3 * np.exp(-abs(t - t[:, None]) / 1.5) + np.eye(len(t))
    y = t + linalg.cholesky(covariance, lower=True) @ rng.standard_normal(len(t))
    found = fit(LINE, pd.DataFrame({"t": t, "y": y})).estimates["std"][:2]
    assert_allclose(found, true_stds(covariance, np.column_stack([t**0, t])), rtol=0.3)


@pytest.mark.parametrize("sizes", [0.05 * (1 + T) ** 2, 0.1 + (abs(T - 2.5) < 0.6)])
def test_unequal_noise_is_followed_by_the_error_bars_and_the_prediction_band(sizes):
    result = fit(LINE, pd.DataFrame({"t": T, "y": 1 + T + sizes * noise(2)}))
    assert "unequal" in allowed(result)
    assert_allclose(result.estimates["std"][:2], true_stds(np.diag(sizes**2)), rtol=0.25)
    ratios = result.outputs.prediction_std / sizes
    assert abs(np.median(ratios) - 1) < 0.25


def test_a_stated_sigma_is_scaled_up_and_never_down():
    data = pd.DataFrame({"t": T, "y": 1 + T + noise(3)})

    def stated(sigma):
        outputs = {"y": {"value": "a + b*t", "sigma": sigma}}
        return fit({"outputs": outputs, "parameters": {"a": 1, "b": 1}}, data)

    textbook, small = stats.linregress(T, data.y), stated(0.2)
    half_width = stats.t.ppf(0.975, len(T) - 2) * textbook.stderr
    assert allowed(small) == ["scale"]
    assert_allclose(small.intervals.loc["b"] - textbook.slope, [-half_width, half_width], rtol=0.02)
    assert_allclose(stated(5).estimates["std"], true_stds(25 * np.eye(len(T))), rtol=1e-6)


def test_experiments_that_differ_give_the_t_interval_of_their_means():
    rng = np.random.default_rng(4)
    y = rng.standard_normal((8, 1)) + 0.1 * rng.standard_normal((8, 5))
    data = pd.DataFrame(
        {"t": np.tile(np.arange(5), 8), "run": np.repeat(range(8), 5), "y": y.ravel()}
    )
    study = {"outputs": {"y": {"value": "a", "sigma": "s"}}, "parameters": {"a": 1, "s": 1}}
    result = fit(study | {"group": "run"}, data)
    expected = stats.ttest_1samp(y.mean(axis=1), 0).confidence_interval()
    assert allowed(result) == ["between_experiments"]
    assert_allclose(result.intervals.loc["a"], expected, atol=0.03 * np.ptp(expected))
    # The scatter is nearly all that of eight means, both in the sigma and in a further sample.
    assert result.estimates.loc["s", "std"] == pytest.approx(y.std() / 14**0.5, rel=0.2)
    assert_allclose(result.outputs["prediction_std"], y.std(ddof=5) * (9 / 8) ** 0.5, rtol=0.1)


def test_an_experiments_own_estimate_feels_its_effect():
    """Each line's own intercept takes up its slope's effect, times the mean time."""
    rng, t = np.random.default_rng(2), np.arange(9.0)
    slopes = rng.standard_normal((30, 1))
    y = slopes * t + 0.01 * rng.standard_normal((30, 9))
    data = pd.DataFrame({"t": np.tile(t, 30), "run": np.repeat(range(30), 9), "y": y.ravel()})
    study = {"states": {"x": "b"}, "outputs": {"y": {"value": "x", "sigma": "s"}}, "group": "run"}
    result = fit(study | {"parameters": {"b": 1, "s": 1}}, data)
    assert result.covariance.loc["x(0)[3]", "x(0)[3]"] == pytest.approx(16 * slopes.var(), rel=0.15)
    width = np.ptp(result.intervals.loc["x(0)[3]"])
    assert width == pytest.approx(2 * stats.t.ppf(0.975, 29) * 4 * slopes.std(), rel=0.1)
    # Its curve is pinned in the middle, and turns about that by its own slope's effect.
    first, middle, last = result.outputs["fitted_std"].iloc[[0, 4, 8]]
    assert_allclose([first, last], 4 * slopes.std(ddof=1), rtol=0.1)
    assert middle < first / 30


def test_a_fit_goes_on_from_a_better_point_on_its_profile():
    """A random effect of zero is a stationary point. The best has a closed form."""
    rng, t = np.random.default_rng(0), np.arange(8.0)
    y = np.array([1 + 0.5 * t + 0.3 * rng.normal(size=10)[2:] for _ in range(6)])
    data = pd.DataFrame({"t": np.tile(t, 6), "run": np.repeat(range(6), 8), "y": y.ravel()})
    study = {"outputs": {"y": {"value": "a + e + b*t", "sigma": "s"}}, "random": {"e": "omega"}}
    study |= {"parameters": {"a": 1, "b": 1, "s": 1, "omega": 1}, "group": "run"}
    within = y - y.mean(axis=1, keepdims=True)
    within -= np.polyfit(t, y.mean(axis=0), 1)[0] * (t - t.mean())
    expected = np.sqrt(y.mean(axis=1).var() - np.sum(within**2) / 42 / 8)
    assert fit(study, data).estimates.value["omega"] == pytest.approx(expected, rel=1e-3)


def test_two_sensors_with_one_noise_are_worth_little_more_than_one():
    common, keys = noise(5), {"value": "a + b*t", "sigma": "s"}
    data = pd.DataFrame(
        {"t": T, "y": T + common + 0.1 * noise(6), "z": T + common + 0.1 * noise(7)}
    )
    both, one = fit(LINE | {"outputs": {"y": keys, "z": keys}}, data), fit(LINE, data)
    assert "between_outputs" in allowed(both)
    assert_allclose(both.estimates["std"][:2], one.estimates["std"][:2], rtol=0.1)


@pytest.mark.parametrize("scheme", [{}, {"events": [{"at": 9, "add": {"x": 0}}]}])
def test_each_experiments_own_estimates_follow_in_either_engine(scheme):
    t, count = np.linspace(0, 4, 80), 30
    errors = 0.05 * np.array([noise(seed, 0.6, len(t)) for seed in range(count)])
    data = pd.DataFrame({"t": np.tile(t, count), "run": np.repeat(range(count), len(t))})
    data["y"] = (3 * np.exp(-0.7 * t) + errors).ravel()
    result = fit(decay(group="run", derived={"half": "log(2)/k"}, **scheme), data)
    shape = np.exp(-0.7 * t)
    design = np.column_stack(
        [np.tile(-3 * t * shape, count), np.kron(np.eye(count), shape[:, None])]
    )
    weights = np.linalg.pinv(design).reshape(count + 1, count, len(t))
    within = 0.05**2 * linalg.toeplitz(0.6 ** np.arange(len(t)))
    expected = np.einsum("iet,tu,jeu->ij", weights, within, weights, optimize=True)
    found = result.covariance.drop(index="sigma", columns="sigma")
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / scale, expected / scale, atol=0.15)
    stds, first = result.estimates["std"], result.states.groupby("experiment").first()
    assert_allclose(first.x_std["7"], stds["x(0)[7]"], rtol=1e-4)
    assert result.derived["std"]["half"] == pytest.approx(np.log(2) / 0.49 * stds["k"], rel=0.05)


def test_a_prediction_and_a_profile_follow_the_fit(tmp_path):
    data = pd.DataFrame({"t": T, "y": 1 + T + 0.05 * (1 + T) * noise(8, 0.6)})
    result = fit(LINE, data)
    result.save(tmp_path, report=False)
    assert json.loads((tmp_path / "fit.json").read_bytes())["covariance"]["kind"] == "auto"
    found = kktcov.predict(LINE, data[["t"]], fit=tmp_path).outputs
    assert_allclose(found.fitted_std, result.outputs.fitted_std, rtol=1e-6)
    assert_allclose(found.prediction_std, result.outputs.prediction_std, rtol=0.1)
    limits = kktcov.profile(LINE, data, starts=1).estimates[["lower95", "upper95"]]
    assert_allclose(limits[:2], result.intervals[:2], rtol=1e-4)


def test_subjects_that_vary_in_more_than_the_model_lets_them():
    rng, t = np.random.default_rng(9), np.linspace(-1, 1, 7)
    levels, slopes = rng.standard_normal((2, 40, 1))
    y = levels + slopes * t + 0.2 * rng.standard_normal((40, 7))
    data = pd.DataFrame({"t": np.tile(t, 40), "id": np.repeat(range(40), 7), "y": y.ravel()})
    study = {
        "outputs": {"y": {"value": "a + u + b*t", "sigma": "s"}},
        "parameters": {"a": 1, "b": 1, "s": 1, "omega": 1},
        "random": {"u": "omega"},
        "group": "id",
    }
    result = fit(study, data)
    assert "between_experiments" in allowed(result)
    assert result.estimates["std"]["b"] == pytest.approx(stats.sem(y @ t / (t @ t)), rel=0.05)


POPULATION = {"random": {"u": "omega"}, "group": "id", "time": "t"}


def test_covariates_use_up_subjects_as_they_do_in_a_regression_on_their_means():
    rng, t = np.random.default_rng(1), np.arange(4.0)
    design = np.column_stack([np.ones(9), rng.standard_normal((9, 3))])
    y = rng.standard_normal((9, 1)) + 0.2 * rng.standard_normal((9, 4))
    data = pd.DataFrame(design[:, 1:].repeat(4, axis=0), columns=["p", "q", "r"])
    data = data.assign(t=np.tile(t, 9), id=np.repeat(range(9), 4), y=y.ravel())
    study = POPULATION | {"outputs": {"y": {"value": "a + u + b*p + c*q + d*r", "sigma": "s"}}}
    study["parameters"] = dict.fromkeys(["a", "b", "c", "d", "s", "omega"], 1)
    result = fit(study | {"constants": {x: {"column": x} for x in "pqr"}}, data)
    values, (squares,), *_ = np.linalg.lstsq(design, y.mean(axis=1))
    stds = np.sqrt(squares / 5 * np.diag(np.linalg.inv(design.T @ design)))
    assert_allclose(result.intervals[:4].T, stats.t.interval(0.95, 5, values, stds), atol=0.01)


def test_a_populations_prediction_band_follows_a_noise_that_follows_the_signal():
    rng, t = np.random.default_rng(4), np.linspace(0, 5, 10)
    y = 4 * np.exp(rng.normal(0, 0.3, (30, 1)) - 0.5 * t) * rng.normal(1, 0.1, (30, 10))
    data = pd.DataFrame({"t": np.tile(t, 30), "id": np.repeat(range(30), 10), "y": y.ravel()})
    study = POPULATION | {"outputs": {"y": {"value": "a*exp(u - k*t)", "sigma": "s"}}}
    found = fit(study | {"parameters": {"a": 4, "k": 0.5, "s": 0.1, "omega": 0.3}}, data).outputs
    shares = (found.prediction_std / found.fitted).groupby(found.t).median()
    assert shares.between(0.085, 0.15).all()


def test_a_populations_sigma_allows_for_the_slow_noise_that_its_effects_take_up():
    t, covered = np.arange(30.0), 0
    study = POPULATION | {"outputs": {"y": {"value": "a + u", "sigma": "s"}}}
    study["parameters"] = {"a": 0, "s": 1, "omega": 3}
    for seed in range(0, 80, 10):
        y = [4 * np.sin(k) + noise(seed + k, 0.85, 30) for k in range(10)]
        data = pd.DataFrame({"t": np.tile(t, 10), "id": np.repeat(range(10), 30), "y": np.ravel(y)})
        covered += covers(fit(study, data), "s", 1)
    assert covered >= 7


@pytest.mark.parametrize("group", [{}, {"group": "day"}], ids=["sessions", "runs"])
def test_an_offset_for_each_day_gives_the_regression_on_the_days_means(group):
    rng, days = np.random.default_rng(6), np.arange(12.0)
    y = 0.3 * days[:, None] + rng.standard_normal((12, 1)) + 0.1 * rng.standard_normal((12, 6))
    t = days[:, None] + np.linspace(-0.01, 0.01, 6)
    data = pd.DataFrame({"t": t.ravel(), "day": days.repeat(6), "y": y.ravel()})
    result, exact = fit(LINE | {"time": "t"} | group, data), stats.linregress(days, y.mean(axis=1))
    assert result.verdict == "amber"
    width = 2 * stats.t.ppf(0.975, 10) * exact.stderr
    assert 0.9 < np.ptp(result.intervals.loc["b"]) / width < (1.5 if group else 1.1)


def test_a_model_that_leaves_a_curve_is_red():
    y = 3 * np.exp(-6 * T) + 2 * np.exp(-0.3 * T) + 0.01 * noise(10)
    result = fit(decay(), pd.DataFrame({"t": T, "y": y}))
    assert ("coloured_residuals" in kinds(result), result.verdict) == (True, "red")


def test_sensors_that_drift_together_under_their_own_noise():
    common, names = noise(11, 0.8), "wxyz"
    data = {name: T + common + noise(20 + k) for k, name in enumerate(names)}
    study = LINE | {"outputs": dict.fromkeys(names, LINE["outputs"]["y"])}
    found = fit(study, pd.DataFrame({"t": T} | data)).estimates["std"][:2]
    covariance = linalg.toeplitz(0.8 ** np.arange(len(T))) + np.eye(len(T)) / 4
    assert_allclose(found, true_stds(covariance), rtol=0.3)


def test_a_faint_slow_drift_under_a_fast_one():
    t, ratios = np.linspace(0, 5, 3000), []
    design, lags = np.column_stack([np.ones(len(t)), t]), np.arange(len(t))
    exact = true_stds(linalg.toeplitz(0.5**lags + 0.25 * 0.98**lags), design)
    for seed in range(0, 14, 2):
        y = t + noise(seed, 0.5, len(t)) + 0.5 * noise(seed + 1, 0.98, len(t))
        ratios.append(fit(LINE, pd.DataFrame({"t": t, "y": y})).estimates["std"][:2] / exact)
    assert_allclose(np.median(ratios, axis=0), 1, atol=0.25)


PAIR = LINE | {"outputs": dict.fromkeys("yz", LINE["outputs"]["y"])}


def test_sensors_that_take_turns_share_a_drift_too():
    both = T + noise(3, 0.9)
    y, z = np.where(np.arange(len(T)) % 2 == [[0], [1]], both, np.nan)
    found = fit(PAIR, pd.DataFrame({"t": T, "y": y, "z": z})).estimates["std"][:2]
    assert_allclose(found, fit(LINE, pd.DataFrame({"t": T, "y": both})).estimates["std"][:2], 0.1)


def test_a_difference_between_sensors_is_free_of_the_drift_that_they_share():
    y, z = (T + noise(30, 0.85) + 0.2 * noise(seed) for seed in (31, 32))
    study = PAIR | {"parameters": LINE["parameters"] | {"d": 0}}
    study["outputs"] = PAIR["outputs"] | {"z": {"value": "a + b*t + d", "sigma": "s"}}
    stds = fit(study, pd.DataFrame({"t": T, "y": y, "z": z})).estimates["std"]
    assert stds["d"] == pytest.approx(stats.sem(z - y), rel=0.15)
    mean = fit(LINE, pd.DataFrame({"t": T, "y": (y + z) / 2}))
    assert_allclose(stds[:2], mean.estimates["std"][:2], rtol=0.15)


def test_a_long_stretch_below_a_limit_is_no_evidence_of_any_colour():
    results = []
    for seed in range(12):
        y = [f"{x}" if x > 0 else "<0" for x in 3 - T + 0.3 * noise(seed, 0.75)]
        results.append(fit(LINE, pd.DataFrame({"t": T, "y": y})))
    exact = true_stds(0.09 * linalg.toeplitz(0.75 ** np.arange(180)), DESIGN[:180])[1]
    assert all(0.4 < x.estimates["std"]["b"] / exact < 2 and x.verdict != "red" for x in results)


def test_white_noise_beyond_a_limit_widens_nothing():
    for seed in range(6):
        y = [f"{x}" if x > 0.4 else "<0.4" for x in 3 * np.exp(-T) + 0.2 * noise(seed)]
        data = pd.DataFrame({"t": T, "y": y})
        stds = [fit(decay(), data, covariance=x).estimates["std"]["k"] for x in ("auto", "hessian")]
        assert stds[0] == pytest.approx(stds[1], rel=0.3)


def test_a_shared_hiss_does_not_hide_each_sensors_own_drift():
    y, z = (T + noise(40) + 0.2 * noise(seed, 0.8) for seed in (41, 42))
    study = PAIR | {"parameters": LINE["parameters"] | {"d": 0}}
    study["outputs"] = PAIR["outputs"] | {"z": {"value": "a + b*t + d", "sigma": "s"}}
    found = fit(study, pd.DataFrame({"t": T, "y": y, "z": z})).estimates["std"]["d"]
    assert found == pytest.approx(np.sqrt(0.08 * 9 / len(T)), rel=0.35)


def test_a_long_table_has_the_error_bars_of_the_wide_one():
    wide = pd.DataFrame({"t": T} | {x: T + noise(43) + 0.3 * noise(ord(x)) for x in "yz"})
    long = pd.concat([wide[["t", "y"]], wide[["t", "z"]]]).sort_values("t", kind="stable")
    assert_allclose(fit(PAIR, long).estimates["std"], fit(PAIR, wide).estimates["std"], rtol=1e-6)


def test_a_sum_is_open_where_one_of_its_terms_is():
    dose = np.repeat([0.0, 1, 2, 3], 3)
    study = {"outputs": {"y": {"value": "base + most*t/(half + t)", "sigma": 0.3}}}
    study["parameters"] = {"base": 0} | {x: {"guess": 5, "lower": 0} for x in ("most", "half")}
    data = pd.DataFrame({"t": dose, "y": 1 + 12 * dose / (12 + dose)})
    found = fit(study | {"derived": {"top": "base + most", "slope": "most/half"}}, data).intervals
    assert list(np.isfinite(found.upper95[["most", "top", "slope"]])) == [False, False, True]


def covers(result, name, truth):
    lower, upper = result.intervals.loc[name]
    return lower < truth < upper


AR = {"discrete": True, "states": {"x": "a*x"}, "parameters": {"a": 0.5}}
AR["outputs"] = {"y": {"value": "x", "sigma": 1}}


def test_an_sde_whose_stated_diffusion_biases_its_drift_allows_for_that():
    data = pd.DataFrame({"t": np.arange(300), "y": 1.4 * noise(12, 0.7) + noise(13)})
    right, wrong = (fit(AR | {"diffusion": {"x": size}}, data) for size in (1, 0.4))
    plain = fit(AR | {"diffusion": {"x": 0.4}}, data, covariance="hessian")
    assert (right.verdict, wrong.verdict) == ("green", "amber")
    assert [covers(result, "a", 0.7) for result in (right, wrong, plain)] == [True, True, False]
    bias = wrong.estimates["value"]["a"] - right.estimates["value"]["a"]
    assert bias < wrong.estimates["std"]["a"] < 2 * bias


def test_a_diffusion_that_hides_a_stated_sigma_has_the_error_of_the_fit_that_frees_it():
    data = pd.DataFrame({"t": np.arange(400), "y": noise(24, 0.8, 400) + 0.6 * noise(25, 0, 400)})
    study = AR | {"diffusion": {"x": "g"}, "parameters": {"a": 0.5, "g": 0.5}}
    stated = fit(study | {"outputs": {"y": {"value": "x", "sigma": 0.3}}}, data)
    study["parameters"] |= {"s": 0.5}
    study["outputs"] = {"y": {"value": "x", "sigma": "s"}}
    free = fit(study, data, covariance="gauss-newton").estimates[:2]
    expected = np.hypot(free["std"], free.value - stated.estimates.value[:2])
    assert "scale" in allowed(stated)
    assert_allclose(stated.estimates["std"][:2], expected, rtol=0.1)


@pytest.mark.parametrize("names", ["yz", "wxyz"])
def test_a_diffusion_that_takes_up_the_sensors_common_noise_allows_for_that(names):
    common = noise(16, 0.8, 600) + 0.6 * noise(17, 0, 600)
    data = {name: common + 0.2 * noise(k, 0, 600) for k, name in enumerate(names.upper(), 18)}
    study = AR | {"diffusion": {"x": "g"}, "parameters": {"a": 0.5, "g": 0.5, "s": 0.3}}
    study["outputs"] = {name: {"value": "x", "sigma": "s"} for name in data}
    data = pd.DataFrame({"t": np.arange(600)} | data)
    result, plain = (fit(study, data, covariance=kind) for kind in ("auto", "hessian"))
    assert "between_outputs" in allowed(result)
    assert [covers(x, "g", 0.6) and covers(x, "a", 0.8) for x in (result, plain)] == [True, False]


def test_an_sde_whose_level_differs_between_runs_allows_for_the_bias_of_its_rate():
    rng, t = np.random.default_rng(3), np.arange(40)
    runs = [
        pd.DataFrame({"t": t, "run": k, "y": level + noise(k, 0.4, 40) + rng.normal(0, 0.2, 40)})
        for k, level in enumerate(rng.normal(0, 1, 15))
    ]
    study = AR | {"states": {"x": "m + a*(x - m)"}, "diffusion": {"x": "q"}, "group": "run"}
    study |= {"parameters": {"a": 0.5, "m": 0, "q": 1}, "time": "t"}
    study["outputs"] = {"y": {"value": "x", "sigma": 0.2}}
    result, plain = (fit(study, pd.concat(runs), covariance=kind) for kind in ("auto", "hessian"))
    assert (covers(result, "a", 0.4), covers(plain, "a", 0.4)) == (True, False)
    assert result.estimates["std"]["a"] < 1.5 * (result.estimates["value"]["a"] - 0.4)


def test_a_walk_adds_up_its_steps_within_each_run():
    gains, units = np.array([0.5, 2, 0, 1, 1.5]), np.array([1, 2, 1, 0.5, 1])
    found = covariance_of(Walk(np.r_[0:3, 0:2], gains, units), [np.log(0.3)], 5)
    sums = np.cumsum(gains[:3]), np.cumsum(gains[3:])
    walked = linalg.block_diag(*(np.minimum.outer(own, own) for own in sums))
    expected = walked / np.outer(units, units) + 0.3 * np.eye(5)
    assert_allclose(found, expected / np.mean(np.diag(expected)), atol=1e-12)


def test_a_cumulative_count_is_as_uncertain_as_its_total():
    t, rng, ratios = np.linspace(0, 12, 80), np.random.default_rng(0), []
    study = {"outputs": {"y": {"value": "N*(1 - exp(-k*t))", "sigma": "s"}}}
    study["parameters"] = {"N": 4000, "k": 0.4, "s": 10}
    means = 5000 * (1 - np.exp(-0.5 * t))
    slopes = np.column_stack([means / 5000, 5000 * t * np.exp(-0.5 * t)])
    for _ in range(9):
        total = np.cumsum(rng.poisson(np.diff(means, prepend=0)))
        found = fit(study, pd.DataFrame({"t": t, "y": total})).estimates["std"][:2]
        ratios.append(found / true_stds(np.minimum.outer(means, means), slopes))
    assert_allclose(np.median(ratios, axis=0), 1, atol=0.15)


def test_a_drifting_record_is_no_local_optimum():
    y = 3 * np.exp(-0.7 * T) + 0.003 * np.cumsum(noise(14))
    assert kinds(fit(decay(), pd.DataFrame({"t": T, "y": y}))) == ["widened", "few_data"]


@pytest.mark.parametrize("column", ["t", "u"])
def test_replicates_that_share_an_error_give_the_t_interval_of_their_means(column):
    levels = np.geomspace(0.2, 100, 10)
    means = 1 + 2 * levels + noise(0, count=10)
    y = means.repeat(4) + 0.3 * noise(1, count=40)
    study = LINE | {"outputs": {"y": {"value": f"a + b*{column}", "sigma": "s"}}}
    study |= {"inputs": ["u"]} if column == "u" else {}
    result = fit(study, pd.DataFrame({column: levels.repeat(4), "y": y}))
    line = stats.linregress(levels, y.reshape(10, 4).mean(axis=1))
    low, high = result.intervals.loc["b"]
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, 8) * line.stderr, rel=0.15)
    assert result.verdict == "amber"
    assert "errors that replicates share" in str(result)


def test_rounded_readings_are_no_long_memory():
    t, study = (
        np.linspace(0, 8, 200),
        LINE | {"outputs": {"y": {"value": "a*exp(-b*t)", "sigma": "s"}}},
    )
    rng, results = np.random.default_rng(0), []
    for level in np.linspace(2.8, 3.2, 20):
        y = np.round(rng.normal(level * np.exp(-0.7 * t), 0.02), 1)
        results.append(fit(study, pd.DataFrame({"t": t, "y": y})).estimates.loc["b"])
    results = pd.DataFrame(results)
    assert 0.5 < results["std"].quantile(0.75) / results.value.std() < 2


@pytest.mark.parametrize("count", [9, 12, 16])
def test_a_short_record_that_leaves_a_curve_is_red(count):
    t = np.linspace(0, 6, count)
    y = 3 * np.exp(-0.7 * t) + 0.02 * noise(0, count=count)
    assert fit(LINE, pd.DataFrame({"t": t, "y": y})).verdict == "red"
    assert fit(LINE, pd.DataFrame({"t": t, "y": t + noise(0, count=count)})).verdict != "red"


def test_a_share_near_zero_has_an_interval_near_that_of_its_part():
    study = LINE | {"derived": {"share": "a/(a + b)"}}
    study["parameters"] = LINE["parameters"] | {"a": {"guess": 1, "lower": 0}}
    errors = noise(0) - DESIGN @ np.linalg.lstsq(DESIGN, noise(0))[0]
    result = fit(study, pd.DataFrame({"t": T, "y": 0.005 + 3 * T + errors}))
    upper = result.intervals.upper95["a"]
    assert result.intervals.upper95["share"] == pytest.approx(upper / (upper + 3), rel=0.1)


def test_replicate_curves_in_one_table_count_as_experiments():
    t, gains = np.linspace(0, 5, 20), 1 + 0.05 * noise(0, count=5)
    y = np.outer(gains, 1 + 2 * t) + 0.02 * noise(1, count=100).reshape(5, 20)
    result = fit(LINE, pd.DataFrame({"t": np.tile(t, 5), "y": y.ravel()}))
    slopes = np.polyfit(t, y.T, 1)[0]
    expected = stats.t.interval(0.95, 4, slopes.mean(), stats.sem(slopes))
    assert np.ptp(result.intervals.loc["b"]) == pytest.approx(np.ptp(expected), rel=0.15)
    assert "between_experiments" in allowed(result)


def test_noise_that_follows_an_input():
    is_on = 1.0 * (noise(2) > 1)
    study = LINE | {"inputs": ["u"], "outputs": {"y": {"value": "a + t + b*u", "sigma": "s"}}}
    sizes = 0.02 + 0.08 * is_on
    result = fit(study, pd.DataFrame({"t": T, "u": is_on, "y": 1 + T + sizes * noise(0)}))
    expected = true_stds(np.diag(sizes**2), np.column_stack([np.ones(len(T)), is_on]))
    assert_allclose(result.estimates["std"][["a", "b"]], expected, rtol=0.25)


def test_one_noisy_experiment_among_many():
    run, sizes = np.arange(20).repeat(15), np.where(np.arange(300) < 15, 0.5, 0.1)
    study = {"outputs": {"y": {"value": "a", "sigma": "s"}}, "group": "run"}
    study["parameters"] = {"a": {"guess": 1, "per_experiment": True}, "s": 1}
    y = run + sizes * noise(0)
    result = fit(study, pd.DataFrame({"t": np.tile(T[:15], 20), "run": run, "y": y}))
    assert result.estimates["std"]["a[0]"] == pytest.approx(stats.sem(y[:15]), rel=0.15)


def test_a_ratio_is_open_where_its_denominator_may_be_zero():
    errors = noise(0) - DESIGN @ np.linalg.lstsq(DESIGN, noise(0))[0]
    result = fit(
        LINE | {"derived": {"root": "-a/b"}}, pd.DataFrame({"t": T, "y": 1 + 0.03 * T + errors})
    )
    assert not np.isfinite(result.intervals.loc["root"]).any()


def test_a_regression_drifts_in_the_order_of_its_file():
    x, study = np.random.default_rng(0).permutation(T), LINE | {"inputs": ["x"]}
    study["outputs"] = {"y": {"value": "a + b*x", "sigma": "s"}}
    result = fit(study, pd.DataFrame({"x": x, "y": 1 + x + noise(0, 0.8)}))
    design = np.column_stack([np.ones(len(x)), x])
    expected = true_stds(linalg.toeplitz(0.8 ** np.arange(len(x))), design)
    assert_allclose(result.estimates["std"][["a", "b"]], expected, rtol=0.3)


def test_one_outputs_drift_is_not_blamed_on_another():
    outputs = {name: {"value": "a + b*t", "sigma": f"s{name}"} for name in "yz"}
    study = {"outputs": outputs, "parameters": {"a": 1, "b": 1, "sy": 1, "sz": 1}}
    covariance = linalg.block_diag(np.eye(100), linalg.toeplitz(0.85 ** np.arange(100)))
    expected, widths = true_stds(covariance, np.tile(DESIGN[::3], (2, 1)))[1], []
    for seed in range(20):
        data = {"t": T[::3], "y": noise(seed, count=100), "z": noise(seed + 50, 0.85, 100)}
        widths.append(np.ptp(fit(study, pd.DataFrame(data)).intervals.loc["b"]) / 3.92 / expected)
    assert np.quantile(widths, 0.8) < 3


def test_noise_that_comes_back_each_season():
    y = lfilter([0.6], np.r_[1, np.zeros(11), -0.8], noise(0, count=600))[300:]
    lags = np.arange(len(T))
    expected = true_stds(linalg.toeplitz(np.where(lags % 12, 0, 0.8 ** (lags // 12))))
    result = fit(LINE, pd.DataFrame({"t": T, "y": y}))
    assert_allclose(result.estimates["std"][["a", "b"]], expected, rtol=0.35)


@pytest.mark.parametrize("is_own", [False, True])
def test_experiments_that_share_their_noise_are_worth_little_more_than_one(is_own):
    t, study, ratios = T[::5], LINE | {"group": "run"}, []
    study["parameters"] = {"a": {"guess": 1, "per_experiment": is_own}, "b": 1, "s": 1}
    for seed in range(7):
        y = np.tile(noise(seed, count=60), 5) + 0.3 * noise(seed + 50)
        result = fit(study, pd.DataFrame({"t": np.tile(t, 5), "run": np.arange(300) // 60, "y": y}))
        line = stats.linregress(t, y.reshape(5, 60).mean(axis=0))
        stds = result.estimates["std"][["a[0]" if is_own else "a", "b"]]
        ratios.append(stds / [line.intercept_stderr, line.stderr])
    assert_allclose(np.median(ratios, axis=0), 1, rtol=0.15)
