import numpy as np
import pytest
from studies import study_of

from kktcov import InputError, fit
from kktcov.inference.unbounded import refuse_unbounded

NAN = np.nan
DATA = {"t": [0, 1, 1, 2, 3, 4], "AMT": [0, 0, 9, 0, 0, 0], "y": [0, 0, NAN, 5, 3, 2]}
COMBINED = "sqrt(a^2 + (b*x)^2)"


def dosed(sigma, data=DATA, route=None, **parameters):
    keys = {"states": {"x": "-k*x"}, "initial": {"x": 0}, "doses": {"x": route or {}}}
    parameters = {"k": 0.5, "a": 0.1, "b": 0.1} | parameters
    return study_of(
        data, **keys, parameters=parameters, outputs={"y": {"value": "x", "sigma": sigma}}
    )


@pytest.mark.parametrize("sigma", [COMBINED, "a + b*x", "exp(a) + b*x", "where(t <= 1, a, b)"])
def test_zeros_before_the_dose_are_named(sigma):
    with pytest.raises(InputError, match=r"no maximum\. In 2 rows.*\(time 0, time 1\), and a can"):
        fit(dosed(sigma))


@pytest.mark.parametrize(("lag", "guess"), [("lag", 0.05), ("lag", 30), ("exp(lag)", -2)])
def test_zeros_that_a_lag_may_hold_are_named_wherever_its_guess_is(lag, guess):
    data = {"t": [0, 0.5, 1, 2, 3, 4], "AMT": [9, 0, 0, 0, 0, 0], "y": [NAN, 0, 0, 5, 3, 2]}
    with pytest.raises(InputError, match=r"no maximum.*time 0\.5, time 1"):
        fit(dosed(COMBINED, data, {"lag": lag}, lag=guess))


def test_a_zero_that_an_estimated_initial_state_can_meet_is_named():
    t = np.linspace(0, 12, 40)
    y = 50 * (np.exp(-0.2 * t) - np.exp(-t)) * np.random.default_rng(0).normal(1, 0.1, 40)
    study = study_of(
        {"t": t, "y": y},
        states={"x": "40*exp(-t) - k*x"},
        parameters={"k": 0.2, "a": 1, "b": 0.1},
        outputs={"y": {"value": "x", "sigma": COMBINED}},
    )
    with pytest.raises(InputError, match=r"no maximum\. In 1 row.*\(time 0\)"):
        fit(study, starts=1)


def test_a_baseline_that_is_exact_by_normalisation_is_named():
    study = study_of(
        {"t": [0, 1, 2], "y": [100, 60, 40]},
        states={"x": "-k*x"},
        initial={"x": 1},
        parameters={"k": 0.5, "a": 1, "b": 1},
        outputs={"y": {"value": "100*x", "sigma": "a + b*t"}},
    )
    with pytest.raises(InputError, match=r"In 1 row.*100 \(time 0\)"):
        fit(study)


@pytest.mark.parametrize(
    "changes",
    [
        {"sigma": "a + b"},
        {"sigma": "a*(1 + b*x)"},
        {"a": {"guess": 0.1, "lower": 0.01}},
        {"a": {"guess": 0.1, "prior": {"lognormal": [-2, 1]}}},
        {"data": DATA | {"y": [0, 0.02, NAN, 5, 3, 2]}},
        {"data": DATA | {"y": ["<0.1", "<0.1", "", 5, 3, 2]}},
        {"data": DATA | {"y": [NAN, NAN, NAN, 5, 3, 0]}},
    ],
)
def test_a_likelihood_that_has_a_maximum_is_let_through(changes):
    assert refuse_unbounded(dosed(**{"sigma": COMBINED} | changes)) is None
