"""A noise model that gives only its log density, through every command, against SciPy."""

import numpy as np
import pandas as pd
import pytest
import symengine
from decay_study import decay, kinds
from own_noise import OWN
from scipy import integrate, optimize, stats

import kktcov
from kktcov.study.likelihoods import LIKELIHOODS, Likelihood

EXACT = {
    "logistic": stats.logistic,
    "gumbel": stats.gumbel_r,
    "gamma": lambda value, sigma: stats.gamma(sigma**-2, scale=value * sigma**2),
}
T, TRUTH, NAMES = np.linspace(0, 3, 60), np.array([0.7, 0.1]), ["k", "sigma"]
each_noise = pytest.mark.parametrize("noise", EXACT)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    for name, kind in OWN.items():
        monkeypatch.setitem(LIKELIHOODS, name, kind)


def study_with(noise, **changes):
    outputs = {"y": {"value": "x", "sigma": "sigma", "noise": noise}}
    parameters = dict(zip(NAMES, TRUTH, strict=True))
    return decay(outputs=outputs, parameters=parameters, initial={"x": 5}) | changes


def exact(noise, k, sigma, t=T):
    return EXACT[noise](5 * np.exp(-k * t), sigma)


def measured(noise):
    return pd.DataFrame({"t": T, "y": exact(noise, *TRUTH).rvs(random_state=1)})


@each_noise
@pytest.mark.usefixtures("inverse_hessian")
def test_a_censored_fit_and_its_band(noise):
    y, limit = measured(noise).y.to_numpy(), 0.9
    cells = np.where(y < limit, f"<{limit}", y.astype(str))

    def cost(estimates):
        found = exact(noise, *estimates)
        return -np.where(y < limit, found.logcdf(limit), found.logpdf(y)).sum()

    best = optimize.minimize(cost, TRUTH, method="Nelder-Mead", tol=1e-9)
    fit = kktcov.fit(study_with(noise), pd.DataFrame({"t": T, "y": cells}), starts=1)
    assert fit.verdict == "green"
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fit.estimates.value[NAMES], best.x, rtol=1e-4)

    step = np.diag(1e-3 * best.x)
    slopes = [optimize.approx_fprime(best.x + s, cost, 1e-7) for s in (*step, *-step)]
    hessian = np.subtract(slopes[:2], slopes[2:]) / (2 * step.diagonal()[:, None])
    stds = np.sqrt(np.linalg.inv(hessian).diagonal())
    np.testing.assert_allclose(fit.estimates["std"][NAMES], stds, rtol=5e-3)

    start = kktcov.predict(study_with(noise), pd.DataFrame({"t": T}), fit=fit).outputs.iloc[0]
    ends = start[["prediction_lower95", "prediction_upper95"]].astype(float)
    np.testing.assert_allclose(exact(noise, *best.x, 0).cdf(ends), [0.025, 0.975], atol=0.012)


@each_noise
def test_a_design_has_fishers_information(noise):
    def products(share):
        y, step = exact(noise, *TRUTH).ppf(share), 1e-6 * np.eye(2)
        ahead, behind = (
            np.array([exact(noise, *(TRUTH + s)).logpdf(y) for s in steps])
            for steps in (step, -step)
        )
        return (ahead - behind) @ (ahead - behind).T / 4e-12

    z = np.linspace(-6, 6, 49)
    information = integrate.trapezoid(
        [products(stats.norm.cdf(x)) * stats.norm.pdf(x) for x in z], z, axis=0
    )
    planned = kktcov.design(study_with(noise), pd.DataFrame({"t": T})).estimates
    stds = np.sqrt(np.linalg.inv(information).diagonal())
    np.testing.assert_allclose(planned["planned"][NAMES], stds, rtol=1e-3)


@each_noise
def test_simulated_data_have_the_distribution(noise):
    t = np.linspace(0, 3, 3000)
    y = kktcov.simulate(study_with(noise), times=t).data.y
    assert stats.kstest(exact(noise, *TRUTH, t).cdf(y), "uniform").pvalue > 0.01
    assert stats.kstest(exact(noise, 0.7, 0.12, t).cdf(y), "uniform").pvalue < 0.01


@each_noise
@pytest.mark.usefixtures("inverse_hessian")
def test_the_other_commands_agree_with_the_fit(noise):
    study, data = study_with(noise), measured(noise)
    fit = kktcov.fit(study, data, starts=1)
    value, std = fit.estimates.loc["k"]
    for covariance in ("gauss-newton", "sandwich", "coloured"):
        other = kktcov.fit(study, data, starts=1, covariance=covariance)
        assert other.estimates["std"]["k"] == pytest.approx(std, rel=0.35)
    ends = kktcov.profile(study, data, starts=1).estimates.loc["k", ["lower95", "upper95"]]
    np.testing.assert_allclose(ends, value + np.array([-1.96, 1.96]) * std, atol=0.4 * std)
    posterior = kktcov.sample(study, data, starts=1, draws=300, chains=1, processes=1)
    draws = posterior.draws[..., posterior.names.index("k")]
    assert (draws.mean(), draws.std()) == pytest.approx((value, std), abs=0.35 * std)
    runs = kktcov.calibrate(study, data, starts=1, runs=60, processes=1)
    assert runs.estimates["std"]["k"] == pytest.approx(std, rel=0.35)
    known = study | {"parameters": {"k": 0.7}, "constants": {"sigma": 0.1}}
    assert kktcov.track(known, data).estimates.value["k"] == pytest.approx(value, abs=std)


@each_noise
@pytest.mark.usefixtures("inverse_hessian")
def test_the_innovations_of_an_sde_are_white_and_of_unit_size(noise):
    study = study_with(noise, states={"x": "k*(5 - x)"}, diffusion={"x": 0.2}, estimator="marginal")
    data = kktcov.simulate(study, times=np.arange(300) / 5, seed=2).data
    fit = kktcov.fit(study, data, starts=1)
    calm = study | {
        "diffusion": {"x": 0.02},
        "parameters": {"k": 0.7},
        "constants": {"sigma": 0.05},
    }
    assert not {"misfit", "coloured_residuals", "unequal_noise"} & set(kinds(fit))
    assert "misfit" in kinds(kktcov.fit(calm, data, starts=1))


@pytest.mark.parametrize(
    ("log_density", "cause"),
    [
        (lambda y, v, s: -(((y - v) / s) ** 2) / 2 - symengine.log(s), "integrates to 2.507"),
        (lambda y, v, s: -((y - v) ** 2) / (s**2 * v), "neither adds to the value nor multiplies"),
        (lambda y, v, s: -((y - v) ** 2) / s - symengine.log(np.pi * s) / 2, "in proportion"),
        (lambda y, v, s: -abs(y - v) / s - symengine.log(2 * s), "cannot be differentiated"),
    ],
)
def test_a_density_that_quadrature_cannot_take_is_refused(monkeypatch, log_density, cause):
    odd = type("Odd", (Likelihood,), {"log_density": staticmethod(log_density)})
    monkeypatch.setitem(LIKELIHOODS, "odd", odd)
    with pytest.raises(kktcov.InputError, match=f"log density of Odd .*{cause}"):
        kktcov.fit(study_with("odd"), measured("gamma"))


def test_tails_with_a_distant_hump_are_refused(monkeypatch):
    def log_density(y, value, sigma):
        humps = (
            share * symengine.exp(-(((y - value) / sigma - at) ** 2) / 2)
            for share, at in ((0.9, 0), (0.1, 12))
        )
        return symengine.log(sum(humps) / (sigma * np.sqrt(2 * np.pi)))

    two = type("Two", (Likelihood,), {"log_density": staticmethod(log_density)})
    monkeypatch.setitem(LIKELIHOODS, "two", two)
    study = {"outputs": {"y": {"value": "a*t", "sigma": 1, "noise": "two"}}, "parameters": {"a": 1}}
    with pytest.raises(kktcov.InputError, match="log_tail"):
        kktcov.fit(study, pd.DataFrame({"t": [1, 2, 3], "y": ["1", "2", ">2"]}))


def test_a_hump_that_moves_with_sigma_is_refused(monkeypatch):
    def log_density(y, value, sigma):
        z = symengine.log(y / value) / sigma
        humps = 0.8 * symengine.exp(-(z**2) / 2) + 0.2 * symengine.exp(
            -((z - 0.7 / sigma) ** 2) / 2
        )
        return symengine.log(humps / (y * sigma * np.sqrt(2 * np.pi)))

    doubled = type("Doubled", (Likelihood,), {"log_density": staticmethod(log_density)})
    monkeypatch.setitem(LIKELIHOODS, "doubled", doubled)
    with pytest.raises(kktcov.InputError, match="`fisher`"):
        kktcov.fit(study_with("doubled"), measured("gamma"))


def test_a_noise_that_is_redefined_is_compiled_again(monkeypatch):
    for noise in ("logistic", "gumbel"):
        monkeypatch.setitem(LIKELIHOODS, "mine", OWN[noise])
        fit = kktcov.fit(study_with("mine"), data := measured(noise), starts=1)
        expected = exact(noise, *fit.estimates.value[NAMES]).logpdf(data.y).sum()
        assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_a_density_that_is_infinite_at_zero_may_be_censored():
    y = exact("gamma", 0.7, 1.5).rvs(random_state=1)
    data = pd.DataFrame({"t": T, "y": [f"{v:.17g}" if v > 0.1 else "<0.1" for v in y]})
    fit = kktcov.fit(study_with("gamma", parameters={"k": 0.7, "sigma": 1.5}), data, starts=1)
    found = exact("gamma", *fit.estimates.value[NAMES])
    expected = np.where(y > 0.1, found.logpdf(y), found.logcdf(0.1)).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_factor_that_may_be_negative_is_refused(monkeypatch):
    class Proportional(Likelihood):
        def log_density(self, measured, value, sigma):
            miss = (measured - value) / (sigma * value)
            return -(miss**2) / 2 - symengine.log(sigma * value * (2 * np.pi) ** 0.5)

    monkeypatch.setitem(LIKELIHOODS, "mine", Proportional)
    with pytest.raises(kktcov.InputError, match="a factor that may be negative"):
        kktcov.design(study_with("mine"), pd.DataFrame({"t": T}))
