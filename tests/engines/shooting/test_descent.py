"""A fit by shooting does not end below its guesses, and a rough approach keeps its optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import kktcov
from kktcov.engines import solve
from kktcov.engines.shooting import trust_region
from kktcov.engines.shooting.engine import Shooting
from kktcov.engines.shooting.solution import IterationLimitError, best_visited
from kktcov.readers.load import load_study

T = np.linspace(0, 30, 61)
SIGMA = 0.1


def swing(w, a):
    return a * np.cos(w * T)


DATA = pd.DataFrame({"t": T, "y": swing(2, 1) + np.random.default_rng(0).normal(0, SIGMA, len(T))})


def log_likelihood(w, a):
    return stats.norm.logpdf(DATA.y, swing(w, a), SIGMA).sum()


def oscillator(value="a*x", **parameters):
    """The algebraic variable makes it a study for shooting. Its likelihood has many optima in w."""
    return {
        "parameters": parameters,
        "states": {"x": "v", "v": "force"},
        "algebraic": {"force": "force + w^2*x"},
        "initial": {"x": 1, "v": 0},
        "outputs": {"y": {"value": value, "sigma": SIGMA}},
    }


def test_a_start_whose_iterations_run_out_keeps_what_it_gained(monkeypatch):
    monkeypatch.setattr(trust_region, "MAX_ITERATIONS", 2)
    fit = kktcov.fit(oscillator(w=2.04, a=0.5), DATA, starts=1)
    assert fit.log_likelihood > log_likelihood(2.04, 0.5) + 1
    assert fit.log_likelihood == pytest.approx(log_likelihood(*fit.estimates.value))
    assert "not_converged" in [warning.kind for warning in fit.warnings]


def test_an_optimum_below_the_guesses_is_refused():
    """The root has no slope at its guess, so the start is moved, and lands by another frequency."""
    study = oscillator("a*x - 0.2 + sqrt(abs(b - 1))", w=2, a=1, b=1)
    with pytest.raises(kktcov.ConvergenceError, match="below the guesses"):
        kktcov.fit(study, DATA, starts=1, allow_flat=True)


@pytest.mark.parametrize("best", [0, 2, 4])
def test_the_best_point_on_the_way_is_kept_and_not_the_last(best):
    limit = IterationLimitError()
    limit.visited = [np.array([2.0 if k == best else 2.01, 1.0]) for k in range(5)]
    solution = best_visited(Shooting.of(load_study(oscillator(w=2, a=1), DATA)), limit)
    assert solution.log_likelihood == pytest.approx(log_likelihood(2, 1))


def test_a_far_start_ends_at_the_optimum_of_the_accurate_simulation():
    """An amplitude that must grow a thousandfold takes enough steps for rough simulations."""
    solution = solve(Shooting.of(load_study(oscillator(w=2, a=1), DATA)), np.array([2.03, 1e-3]))
    expected, covariance = optimize.curve_fit(lambda _, w, a: swing(w, a), T, DATA.y, [2, 1])
    assert (abs(solution.z - expected) < 0.002 * np.sqrt(covariance.diagonal())).all()
