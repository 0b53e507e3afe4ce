"""A study reaches another process, or a saved plan, with the same model."""

import pickle

import pandas as pd
import pytest

from kktcov.readers.load import load_study

RATES = [
    "a*sqrt(h) - b*sqrt(g)",
    "h^(1/3)/7 + (2/3)*g^(3/2) - 1/5",
    "step(h - 1/2)*sqrt(g) - max(h/3, g/4)^(1/2) + exp(-h/2)*abs(g - 1/3)",
    "1/2",
]


@pytest.mark.parametrize("rate", RATES)
def test_fractions_survive(rate):
    model = {
        "parameters": {"a": 1, "b": 2},
        "states": {"h": "1 - a*sqrt(h) + b/2", "g": rate},
        "outputs": {"y": {"value": "g", "sigma": 1}},
    }
    study = load_study(model, pd.DataFrame({"t": [0, 1], "y": [1, 2]}))
    for _ in range(20):
        assert pickle.loads(pickle.dumps(study)).model.dynamics == study.model.dynamics
