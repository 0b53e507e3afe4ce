"""Unrolled sweeps against the general ones, and plain code against SymEngine's own."""

from dataclasses import replace

import numpy as np
import pytest
from studies import random_point, study_of

from kktcov import InputError
from kktcov.compiler import Compiled
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.newton import unrolled
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.readers.functions import FUNCTIONS
from kktcov.study import MeshOptions

DATA = {"t": [0, 0.1, 0.4, 0.5], "y": [0.3, 0.5, 0.4, 0.6]}
POWERS = ["x^3", "x^-2", "x^1.5", "x^-0.5", "x^0.3", "x^k", "2^x", "k/x", "pi*x", "max(x, 0.5, k)"]


def problem_of(rates, step=0.05, **keys):
    outputs = {"y": {"value": "x", "sigma": 0.1}}
    study = study_of(DATA, **{"states": rates, "outputs": outputs, "parameters": {"k": 1}} | keys)
    # The scheme is set afterwards, since the reader refuses it for an ODE that jumps.
    mesh = study.mesh if "mesh" in keys else MeshOptions("trapezoid", step)
    return Collocation.of(replace(study, mesh=mesh))


def assert_same_factors(problem, z, multipliers):
    general, special = Riccati(problem), Riccati(problem, specialised=True)
    assert general.factorise(z, multipliers)
    assert special.factorise(z, multipliers)
    for expected, found in zip(general.factor, special.factor, strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def call(name):
    first = "1 + x" if "cosh" in name and name.startswith("a") else "k*x - 0.2"
    first = "k*x" if name in ("sqrt", "pow") or name.startswith(("log", "ln")) else first
    return f"{name}({', '.join([first, 'x + 0.1', 'k*x'][: FUNCTIONS[name].fewest])})"


@pytest.mark.parametrize("rate", [*map(call, FUNCTIONS), *POWERS])
def test_every_function_unrolls(rate):
    problem = problem_of({"x": f"0.1*{rate} + 0.1*k"}, step=0.01)
    z, multipliers = random_point(problem)
    z = np.random.default_rng(0).uniform(0.45, 0.9, len(z))
    assert unrolled.eliminator(problem, False).address
    assert_same_factors(problem, z, multipliers)


@pytest.mark.parametrize("rate", [*map(call, FUNCTIONS), *POWERS])
def test_every_function_compiles_plainly(rate, monkeypatch):
    element = problem_of({"x": f"0.1*{rate} + 0.1*k"}).intervals.element
    optimised = element.derivatives(fisher=False).function
    monkeypatch.setattr("kktcov.compiler.compiled._LONGEST_OPTIMISED", 0)
    plain = Compiled(optimised.body, optimised.arguments)
    points = np.random.default_rng(0).uniform(0.45, 0.9, (20, plain.n_inputs))
    assert plain.is_long
    assert np.isfinite(optimised(points)).all()
    np.testing.assert_allclose(plain(points), optimised(points), rtol=1e-11, atol=1e-14)


def test_a_long_model_has_the_derivatives_of_its_short_form():
    """Viète's product of cosines has a closed form."""
    n = 14
    long = "*".join(f"cos(k*x/{2**i})" for i in range(1, n + 1))
    short = f"sin(k*x)/({2**n}*sin(k*x/{2**n}))"
    problems = [problem_of({"x": rate}, mesh={"step": 0.1}) for rate in (long, short)]
    assert problems[0].intervals.element.derivatives(fisher=False).function.is_long
    z, multipliers = random_point(problems[0])
    z = np.random.default_rng(0).uniform(0.45, 0.9, len(z))
    factors = [Riccati(problem, specialised=True) for problem in problems]
    assert all(riccati.factorise(z, multipliers) for riccati in factors)
    for part in ("blocks", "reduced_gradient"):
        np.testing.assert_allclose(
            *(getattr(riccati.factor, part) for riccati in factors), rtol=1e-6
        )


def test_derivatives_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr("kktcov.study.limits.DERIVATIVE_SIZE", 30)
    with pytest.raises(InputError, match="too large to compile"):
        problem_of({"x": "-k*x^9*sin(x)"}).intervals.element.derivatives(fisher=False)


def test_a_weak_pivot_goes_to_the_general_sweep():
    """The trapezoid rule with this step has a zero where the first pivot would be."""
    problem = problem_of({"x": "20*x + v", "v": "k*x"}, step=0.1)
    assert_same_factors(problem, *random_point(problem))


def test_a_cost_that_is_not_convex_in_the_noise_is_refused():
    problem = problem_of({"x": "k*x^2"}, diffusion={"x": 1})
    z, multipliers = random_point(problem)
    assert Riccati(problem, specialised=True).factorise(z, 0 * multipliers)
    assert not Riccati(problem, specialised=True).factorise(z, 0 * multipliers + 1e5)


def test_a_model_too_long_to_unroll_takes_the_general_sweep(monkeypatch):
    monkeypatch.setattr("kktcov.compiler.unrolling.tracing._MOST_INSTRUCTIONS", 20)
    problem = problem_of({"x": "-k*x^7"})
    assert not unrolled.eliminator(problem, False).address
    assert_same_factors(problem, *random_point(problem))
