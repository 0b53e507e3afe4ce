"""Logistic and Hill terms, in any units and however steep."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import symengine
from scipy.integrate import quad
from scipy.optimize import least_squares
from scipy.special import expit

import kktcov
from kktcov.engines.saturation import with_bounded_fractions

TIMES, SIGMA = np.linspace(0, 10, 21), 0.02
HILL = ["x^n/(K^n + x^n)", "(x/K)^n/(1 + (x/K)^n)", "1/(1 + (K/x)^n)", "1 - K^n/(K^n + x^n)"]


def uptake(share, half, steepness):
    """The integral of a share of x, which rises along a line."""

    def rate(t):
        return share(0.01 + 0.3 * t, half, steepness)

    middle = [(half - 0.01) / 0.3]
    spans = (quad(rate, a, b, points=middle)[0] for a, b in pairwise(TIMES))
    return np.cumsum([0, *spans])


def hill(x, half, steepness):
    return expit(steepness * np.log(x / half))


def logistic(x, half, steepness):
    return expit(steepness * (x - half))


def agrees(rate, share, steepness, unit=1.0, estimated=False, **more):
    measured = uptake(share, 1, steepness) + np.random.default_rng(0).normal(0, SIGMA, len(TIMES))
    study = {
        "states": {"x": "0.3*unit", "w": rate},
        "initial": {"x": 0.01 * unit, "w": 0},
        "constants": {"unit": unit} | ({} if estimated else {"n": steepness}),
        "parameters": {"K": 1.02 * unit} | ({"n": steepness} if estimated else {}),
        "outputs": {"y": {"value": "w", "sigma": SIGMA}},
        "time": "t",
    }
    rows = pd.DataFrame({"t": TIMES, "y": measured})
    found = kktcov.fit(study | more, rows, covariance="hessian", starts=1).estimates.loc["K"]
    exact = least_squares(
        lambda p: (uptake(share, *[*p, steepness][:2]) - measured) / SIGMA,
        [1, steepness][: 1 + estimated],
        diff_step=1e-5,
    )
    std = np.linalg.inv(exact.jac.T @ exact.jac)[0, 0] ** 0.5
    assert found["value"] / unit == pytest.approx(exact.x[0], abs=0.02 * std)
    assert found["std"] / unit == pytest.approx(std, rel=0.03)


@pytest.mark.parametrize("rate", HILL)
@pytest.mark.parametrize(("steepness", "unit"), [(20, 1e7), (12, 1e-9), (400, 1)])
def test_a_hill_term_holds_in_any_unit(rate, steepness, unit):
    agrees(rate, hill, steepness, unit)


@pytest.mark.parametrize("more", [{}, {"events": [{"when": "w > 100", "set": {"w": 0}}]}])
def test_an_estimated_hill_exponent_holds_in_any_unit(more):
    agrees(HILL[0], hill, 8.0, 1e-18, estimated=True, **more)


@pytest.mark.parametrize(
    "rate",
    [
        "exp(n*(x - K))/(1 + exp(n*(x - K)))",
        "exp(n*x)/(exp(n*K) + exp(n*x))",
        "sqrt(1 + x)/(1 + exp(-n*(x - K)))/(1 + x)^0.4/(x + 1.0)^0.1",
    ],
)
def test_a_sharp_logistic_holds_in_any_form(rate):
    agrees(rate, logistic, 2000)


@pytest.mark.parametrize(
    "text",
    [
        "a*x**n/(K**n + 2*x**n)",
        "x**(n - 1)*K**n/(K**n + x**n)**2",
        "x**6/(K**6 - a*x**6)",
        "x**n/(K**n + x**n)*a**5/(a**5 + x**5)",
        "1/(x**n + x**a)",
        "log(1/(1 + (a*x)**(-n)))",
        "(x - K)/(1 - exp(-(x - K)/a))",
        "exp(a*x)/(1 + exp(x - K))**2/(a + exp(-x))",
        "1/(1 + exp(a/(1 + exp(x - K))))",
        "1/(x*exp(a) + K*exp(a))",
    ],
)
def test_a_bounded_fraction_has_the_written_value_and_slope(text):
    written, symbols = symengine.sympify(text), symengine.symbols("x K n a")
    forms = [written, with_bounded_fractions(written, {})]
    function = symengine.Lambdify(symbols, [[form, form.diff(symbols[0])] for form in forms])
    values = function(np.random.default_rng(0).uniform(0.2, 3, (50, 4)))
    np.testing.assert_allclose(values[:, 1], values[:, 0], rtol=1e-9)


@pytest.mark.parametrize(("power", "steepness"), [("^n", 2.5), ("^2", 2), ("", 1)])
def test_an_inverse_hill_term_is_zero_where_its_argument_is(power, steepness):
    dose = np.array([0, 0, 0.3, 1, 3, 10])
    effect = 2 * dose**steepness / (0.8**steepness + dose**steepness)
    study = {"inputs": ["x"], "parameters": {"top": 1, "K": 1}, "constants": {"n": steepness}}
    study["outputs"] = {"y": {"value": f"top/(1 + (K/x){power})", "sigma": 0.1}}
    found = kktcov.fit(study, pd.DataFrame({"x": dose, "y": effect}), starts=1)
    assert list(found.estimates["value"]) == pytest.approx([2, 0.8], rel=1e-4)

    study = {"states": {"x": 1, "w": f"1/(1 + (0.8/x){power})"}, "initial": {"x": 0, "w": 0}}
    study |= {"constants": {"n": steepness}, "outputs": {"y": {"value": "w", "sigma": 1}}}
    found = kktcov.simulate(study, times=[0, 2]).outputs["fitted"].iloc[-1]
    assert found == pytest.approx(quad(hill, 0, 2, (0.8, steepness))[0], rel=1e-6)
