"""One harness for every registered likelihood, against SciPy's distributions."""

import numpy as np
import pytest
import symengine
from own_noise import OWN
from scipy import special, stats

from kktcov.engines import Samples, sample_costs
from kktcov.study import Output, likelihood_of
from kktcov.study.likelihoods import LIKELIHOODS

DOF = 7.0
# The exact distribution, and some pairs of a value and a sigma.
CASES = {
    "normal": (stats.norm, [(2.0, 0.3)]),
    "lognormal": (lambda v, s: stats.lognorm(s, scale=v), [(2.0, 0.3)]),
    "student_t": (lambda v, s: stats.t(DOF, v, s), [(2.0, 0.3)]),
    "laplace": (stats.laplace, [(2.0, 0.3)]),
    "log_laplace": (lambda v, s: stats.loglaplace(1 / s, scale=v), [(2.0, 0.1)]),
    "poisson": (lambda v, s: stats.poisson(v), [(0.7, 1.0), (12.3, 1.0), (3e4, 1.0)]),
    "negative_binomial": (
        lambda v, s: stats.nbinom(s, s / (s + v)),
        [(12.0, 3.0), (2.5, 0.3), (4e3, 50.0), (200.0, 1e3)],
    ),
    "binomial": (lambda v, s: stats.binom(s, v), [(0.3, 20.0), (0.97, 500.0)]),
    "logistic": (stats.logistic, [(2.0, 0.3), (-5e4, 20.0)]),
    "gumbel": (stats.gumbel_r, [(2.0, 0.3)]),
    "gamma": (lambda v, s: stats.gamma(s**-2, scale=v * s**2), [(2.0, 0.3), (1e-4, 0.8)]),
    "own_t": (lambda v, s: stats.t(DOF, v, s), [(2.0, 0.3)]),
}
POINTS = [(name, *pair) for name in [*LIKELIHOODS, *OWN] for pair in CASES[name][1]]
everywhere = pytest.mark.parametrize(("name", "value", "sigma"), POINTS)


@pytest.fixture(autouse=True)
def _with_own_noise(monkeypatch):
    for name, kind in OWN.items():
        monkeypatch.setitem(LIKELIHOODS, name, kind)


def output_of(name):
    return Output(symengine.Integer(0), symengine.Integer(1), name, DOF)


def costs(name, measured, value, sigma, side=0):
    measured, value, sigma, side = np.broadcast_arrays(np.atleast_1d(measured), value, sigma, side)
    zeros = np.zeros(len(measured), dtype=np.int64)
    samples = Samples(zeros, zeros, zeros, measured.astype(float), side)
    return sample_costs([output_of(name)], samples, value, sigma, 2)


@everywhere
@pytest.mark.parametrize("side", [0, -1, 1])
def test_cost_and_derivatives(name, value, sigma, side):
    exact, likelihood = CASES[name][0](value, sigma), likelihood_of(output_of(name))
    measured = exact.ppf([1e-6, 0.01, 0.3, 0.52, 0.8, 0.999, 1 - 1e-7])
    if side == 0:
        expected = (exact.logpmf if likelihood.counts else exact.logpdf)(measured)
    else:
        expected = exact.logsf(measured) if side > 0 else exact.logcdf(measured - likelihood.counts)
    measured, expected = measured[np.isfinite(expected)], expected[np.isfinite(expected)]
    found = costs(name, measured, value, sigma, side)
    np.testing.assert_allclose(found.cost, -expected, atol=2e-7)
    assert (np.linalg.eigvalsh(found.information) >= 0).all()

    arguments = 2 if likelihood.argument in ("sigma", "dispersion") else 1
    sizes = np.array([exact.std() / likelihood.centre(1.0, sigma), sigma])
    for k in range(arguments):
        step = 1e-4 * sizes * (np.arange(2) == k)
        ahead, behind = (
            costs(name, measured, *np.add([value, sigma], s), side) for s in (step, -step)
        )
        slope = (ahead.cost - behind.cost) / 2e-4
        np.testing.assert_allclose(found.gradient[:, k] * sizes[k], slope, rtol=1e-4, atol=1e-4)
        smooth = slice(int(likelihood.has_corner and not side), arguments)
        if k >= smooth.start:
            bend = ((ahead.gradient - behind.gradient) * sizes / 2e-4)[:, smooth]
            hessian = (found.hessian[:, k] * sizes * sizes[k])[:, smooth]
            np.testing.assert_allclose(hessian, bend, rtol=1e-3, atol=1e-4)


@everywhere
def test_draws_information_residuals_and_band(name, value, sigma):
    exact, likelihood = CASES[name][0](value, sigma), likelihood_of(output_of(name))
    count, rng = 40_000, np.random.default_rng(1)
    values, sigmas = np.full(count, value), np.full(count, sigma)
    draws = likelihood.draw(rng, values, sigmas)
    assert likelihood.std(values, sigmas)[0] == pytest.approx(exact.std(), rel=1e-5)
    assert not likelihood.impossible(draws)[0].any()

    found = costs(name, draws, value, sigma)
    for k in range(2 if likelihood.argument in ("sigma", "dispersion") else 1):
        squares = found.gradient[:, k] ** 2
        assert abs(squares.mean() - found.information[0, k, k]) < 4 * stats.sem(squares)

    low, high = exact.ppf([0.3, 0.9])
    sides = (draws > high).astype(int) - (draws < low)
    for measured, side in ((draws, 0 * sides), (draws.clip(low, high), sides)):
        residuals = likelihood.residual(measured, side, values, sigmas, rng.random(count))
        assert stats.kstest(residuals, "norm").pvalue > 1e-3
        assert stats.kstest(1.1 * residuals, "norm").pvalue < 1e-3

    band = likelihood.prediction_interval(values[:1], np.zeros(1), sigmas[:1])
    np.testing.assert_allclose(np.ravel(band), exact.ppf([0.025, 0.975]), rtol=1e-5)


def test_a_far_tail_does_not_underflow():
    z = np.array([9.9, 10.1, 40.0, 1e4])
    np.testing.assert_allclose(costs("normal", -z, 0.0, 1.0, -1).cost, -special.log_ndtr(-z))
    poisson = special.logsumexp(stats.poisson.logpmf(range(5), 5e3))
    binomial = special.logsumexp(stats.binom.logpmf(range(901, 1001), 1000, 0.01))
    for found, expected in (
        (costs("poisson", 5, 5e3, 1.0, -1), poisson),
        (costs("binomial", 900, 0.01, 1000.0, 1), binomial),
        (costs("student_t", 1e9, 0.0, 1.0, 1), stats.t.logsf(1e9, DOF)),
        (costs("laplace", 1e4, 0.0, 1.0, 1), -1e4 - np.log(2)),
    ):
        assert found.cost == pytest.approx(-expected, rel=1e-7)
        assert all(np.isfinite(part).all() for part in found)


@pytest.mark.parametrize(
    ("name", "measured", "value", "side"),
    [
        ("lognormal", 0.1, 0.0, -1),
        ("poisson", 0, 0.0, 0),
        ("poisson", 5, 0.0, -1),
        ("negative_binomial", 0, -1e-14, 0),
        ("binomial", 0, 0.0, 0),
        ("binomial", 10, 1.0, 0),
        ("binomial", 7, 1.0, 1),
    ],
)
def test_a_certain_measurement_costs_nothing(name, measured, value, side):
    found = costs(name, measured, value, 10.0, side)
    assert found.cost == pytest.approx(0, abs=1e-10)
    assert all(np.isfinite(part).all() for part in found)


def test_a_huge_dispersion_is_poisson():
    found = costs("negative_binomial", [0, 3, 40], 12.0, 1e12)
    np.testing.assert_allclose(found.cost, -stats.poisson.logpmf([0, 3, 40], 12), atol=1e-9)


def test_huge_values_keep_their_curvature():
    small, huge = (costs("normal", 3 * unit, unit, unit) for unit in (1.0, 1e100))
    np.testing.assert_allclose(huge.hessian * 1e200, small.hessian)
