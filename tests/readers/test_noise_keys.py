"""An output's noise and an estimate's prior, as a study states them."""

import math

import pandas as pd
import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study


def load(noise, cells=(3, 2, 1), k=1):
    study = {
        "states": {"x": "-k*x"},
        "outputs": {"y": {"value": "x"} | noise},
        "parameters": {"k": k},
        "inputs": ["n"] if noise.get("trials") == "n" else [],
    }
    return load_study(study, pd.DataFrame({"t": [0, 1, 2], "y": cells, "n": [5, 2, 0]}))


@pytest.mark.parametrize(
    ("noise", "cells", "cause"),
    [
        ({"noise": "poisson", "sigma": 1}, (3, 2, 1), "poisson noise has no `sigma`"),
        ({"noise": "binomial", "sigma": 1}, (3, 2, 1), "it takes `trials`"),
        ({"dispersion": 1, "sigma": 1}, (3, 2, 1), "normal noise has no `dispersion`"),
        ({"noise": "negative_binomial"}, (3, 2, 1), "'dispersion' is missing"),
        ({"noise": "poisson"}, (3, -2, 1), "-2 is not a count"),
        ({"noise": "poisson"}, (3, 2.5, 1), "2.5 is not a count"),
        ({"noise": "poisson"}, (3, "<0", 1), "no count lies below 0"),
        ({"noise": "binomial", "trials": "n"}, (3, 2, 1), "1 cannot be the count in 0 trials"),
        ({"noise": "binomial", "trials": "n"}, (3, ">2", 0), ">2 cannot be the count in 2 trials"),
        ({"noise": "binomial", "trials": 7.5}, (3, 2, 1), "in 7.5 trials"),
    ],
)
def test_refusals(noise, cells, cause):
    with pytest.raises(InputError, match=cause):
        load(noise, cells)


def test_a_row_of_no_trials_holds_no_measurement():
    study = load({"noise": "binomial", "trials": "n"}, (3, 0, 0))
    assert study.experiments[0].measured["y"] == pytest.approx([3, 0, math.nan], nan_ok=True)


def test_a_dispersion_stays_positive():
    assert load({"noise": "negative_binomial", "dispersion": "k"}).model.parameters["k"].lower == 0


@pytest.mark.parametrize(
    ("prior", "bounds"),
    [
        ({"gamma": [2, 3]}, (0, math.inf)),
        ({"exponential": 3}, (0, math.inf)),
        ({"laplace": [-1, 3]}, (-math.inf, math.inf)),
        ({"beta": [2, 3]}, (0, 1)),
    ],
)
def test_a_prior_keeps_its_estimate_in_its_support(prior, bounds):
    k = load({"sigma": 1}, k={"guess": 0.5, "prior": prior}).model.parameters["k"]
    assert (k.lower, k.upper) == bounds


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({"gamma": [2, 0]}, "rate must be positive"),
        ({"exponential": [1, 2]}, "expected one number"),
        ({"beta": [2, 3]}, "must be below 1"),
    ],
)
def test_refused_priors(prior, cause):
    with pytest.raises(InputError, match=cause):
        load({"sigma": 1}, k={"guess": 2, "prior": prior})
