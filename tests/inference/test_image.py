"""A function of one estimate takes the image of that estimate's interval."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf
from numpy.testing import assert_allclose

import kktcov
from kktcov.inference.intervals.image import image


@pytest.mark.parametrize(
    ("function", "centre", "ends", "expected"),
    [
        (np.square, 0.7, (-0.93, 2), (0, 4)),
        (np.abs, 0.7, (-0.93, 2), (0, 2)),
        (np.sqrt, 0.7, (-0.93, 4), (0, 2)),
        (np.sin, 1, (0, 3), (0, 1)),
        (np.log, 0.7, (-0.93, 1), (-inf, 0)),
        (np.reciprocal, 0.7, (-0.93, 2), (-inf, inf)),
        (np.reciprocal, -0.7, (-2, 0), (-inf, -0.5)),
        (np.reciprocal, 3, (2, inf), (0, 0.5)),
        (lambda x: x**-2, 0.7, (-0.93, 2), (0.25, inf)),
        (lambda x: x / (1 + x), 3, (1, inf), (0.5, 1)),
        (np.exp, 3, (4, 5), np.exp([4, 5])),
    ],
)
def test_turning_points_poles_and_open_ends(function, centre, ends, expected):
    assert_allclose(image(function, centre, np.array(ends, float)), expected, atol=1e-6)


def test_a_half_life_has_no_upper_limit_if_the_rate_may_be_zero():
    t = np.arange(12.0)
    y = 10 * np.exp(-0.005 * t) + 0.5 * np.random.default_rng(1).normal(size=12)
    study = {
        "states": {"x": "-k*x"},
        "outputs": {"y": {"value": "x", "sigma": "s"}},
        "parameters": {"k": {"guess": 0.1, "lower": 0}, "s": 1},
        "derived": {"half_life": "log(2)/k"},
    }
    ends = kktcov.fit(study, pd.DataFrame({"t": t, "y": y}), starts=1, processes=1).intervals
    assert ends.loc["k", "lower95"] == 0
    assert ends.loc["half_life", "lower95"] == pytest.approx(np.log(2) / ends.loc["k", "upper95"])
    assert not np.isfinite(ends.loc["half_life", "upper95"])
