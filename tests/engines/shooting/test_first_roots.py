"""The root that an algebraic variable starts on, for any initial state, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kktcov

T = np.linspace(0, 4, 9)
FREE = {"f": "f*(6 - total + f) - 0.3*(total - f)"}
BOTH = {"f": "f + bound - total", "bound": "f*(6 - bound) - 0.3*bound"}
BOUND = {"bound": "(total - bound)*(6 - bound) - 0.3*bound"}


def free(total):
    return (total - 6.3 + np.sqrt((total - 6.3) ** 2 + 1.2 * total)) / 2


def binding(algebraic, value, **initial):
    return {
        "states": {"total": "-k*total"},
        "algebraic": algebraic,
        "initial": initial,
        "parameters": {"k": 0.5},
        "outputs": {"y": {"value": value, "sigma": 0.01}},
    }


@pytest.mark.parametrize("algebraic", [FREE, BOTH], ids=["one equation", "two"])
@pytest.mark.parametrize("guess", [0, 1e-3, 1])
@pytest.mark.parametrize("total", [0.1, 12, 1e5])
def test_a_free_concentration_starts_positive(algebraic, guess, total):
    study = binding(algebraic, "f", total=total, f={"guess": guess})
    found = kktcov.simulate(study, times=T)
    assert_allclose(found.outputs.fitted, free(total * np.exp(-0.5 * T)), rtol=1e-5)


@pytest.mark.parametrize("guess", [0, 1])
@pytest.mark.parametrize("total", ["A/V", "exp(-t/2)*start", "u", "start*exp(-k*t)/2 + A/V/2"])
def test_it_does_so_however_the_total_is_written(total, guess):
    equations = {"f": FREE["f"].replace("total", f"({total})"), "logit": "logit + f/(1 + f^2)"}
    study = binding(equations, "f", A=180, V=2, f={"guess": guess})
    study |= {"states": {"A": "-k*A", "V": 0}, "constants": {"start": 90}, "inputs": ["u"]}
    found = kktcov.simulate(study, pd.DataFrame({"t": T, "u": 90 * np.exp(-T / 2)}))
    assert_allclose(found.outputs.fitted, free(90 * np.exp(-T / 2)), rtol=1e-5)


def test_an_acid_is_not_taken_from_a_neutral_guess_to_a_negative_root():
    study = binding({"H": "H^2 - total*H - Kw"}, "H", total=0.1, H={"guess": 1e-7})
    found = kktcov.simulate(study | {"constants": {"Kw": 1e-14}}, times=T)
    assert_allclose(found.outputs.fitted, 0.1 * np.exp(-T / 2), rtol=1e-5)


@pytest.mark.parametrize("guess", [0, 1])
@pytest.mark.parametrize(
    "equations", [{"i": "i*(4 - i/10) + total"}, {"i": "i*v + total", "v": "v - 4 + i/10"}]
)
def test_a_charging_current_stays_small_and_negative(equations, guess):
    guesses = {name: {"guess": guess if name == "i" else 4} for name in equations}
    found = kktcov.simulate(binding(equations, "i", total=3, **guesses), times=T)
    assert_allclose(found.outputs.fitted, 20 - np.sqrt(400 + 30 * np.exp(-T / 2)), rtol=1e-5)


def test_a_negative_root_that_grows_from_zero_is_kept():
    study = binding({"z": "z - 0.01*z^2 + total"}, "z", total=3, z={"guess": 1})
    exact = 50 - np.sqrt(2500 + 300 * np.exp(-0.5 * T))
    assert_allclose(kktcov.simulate(study, times=T).outputs.fitted, exact, rtol=1e-5)


def test_a_fit_that_moves_the_initial_state_keeps_the_branch():
    study = binding(FREE, "f", total={"guess": 4}, f={"guess": 0.5})
    fit = kktcov.fit(study, pd.DataFrame({"t": T, "y": free(30 * np.exp(-0.7 * T))}), starts=1)
    assert_allclose(fit.estimates.value, [0.7, 30], rtol=1e-5)


def test_a_guess_between_two_roots_in_one_experiment_only_is_refused():
    study = binding(BOUND, "bound", total="dose", bound={"guess": 5})
    study |= {"group": "run", "constants": {"dose": {"column": "dose"}}}
    rows = pd.DataFrame({"run": ["a", "a", "b", "b"], "dose": [1, 1, 20, 20], "t": [0, 1] * 2})
    with pytest.raises(kktcov.InputError, match=r"two branches: bound = .* of a, but .* of b"):
        kktcov.simulate(study, rows)


def test_a_guess_that_selects_another_branch_for_the_estimates_is_refused():
    study = binding(BOUND, "total", total={"guess": 20}, bound={"guess": 5})
    with pytest.raises(kktcov.InputError, match=r"for the estimates, but .* for their guesses"):
        kktcov.fit(study, pd.DataFrame({"t": T, "y": np.exp(-0.7 * T)}), starts=1)
