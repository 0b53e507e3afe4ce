import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from studies import study_of

from kktcov import InputError, fit, simulate

DECAY = {"states": {"x": "-k*x"}, "initial": {"x": 50}, "parameters": {"k": 0.3}}
LEVEL = DECAY | {"outputs": {"y": {"value": "x", "sigma": 0.1}}}


def lost(increment):
    return DECAY | {
        "start": 0,
        "outputs": {"y": {"value": "-x", "sigma": 0.1, "increment": increment}},
    }


@pytest.mark.parametrize("initial", [50, "2*k"])
def test_a_known_initial_value_before_a_late_first_row_is_refused(initial):
    data = {"id": [1, 1, 2, 2], "t": [0, 9, 1, 9], "y": 1.0}
    with pytest.raises(InputError, match=r"'2' is at 1\..*`start: 0`.*`start: first`"):
        study_of(data, **LEVEL | {"initial": {"x": initial}, "group": "id"})
    study = study_of(data, **LEVEL | {"group": "id", "start": "first"})
    assert [experiment.start for experiment in study.experiments] == [0, 1]


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ([1990, 2020], {}),
        ([5, 10], {}),
        ([-1, 9], {}),
        ([1, 9], {"initial": {}}),
        ([1, 9], {"initial": {"x": "steady"}}),
        ([1, 9], {"discrete": True}),
    ],
)
def test_any_other_record_starts_at_its_first_row(times, keys):
    assert study_of({"t": times, "y": 1.0}, **LEVEL | keys).experiments[0].start == times[0]


@pytest.mark.parametrize(
    ("increment", "beginnings"),
    [
        ("previous", [0, 1, 1, 2, 3.5]),
        (1, [0, 1, 1, 2.5, 5]),
        (0.3, [0.7, 1.7, 1.7, 3.2, 5.7]),
        (2.5, [0, 0, 0, 1, 3.5]),
    ],
)
def test_each_increment_covers_its_span(increment, beginnings):
    times = np.array([1, 2, 2, 3.5, 6])
    expected = 50 * (np.exp(-0.3 * np.array(beginnings)) - np.exp(-0.3 * times))
    assert_allclose(simulate(lost(increment), times=times).outputs.fitted, expected, rtol=1e-6)


def test_a_fit_of_weekly_counts_with_absent_rows_is_the_closed_forms():
    def weekly(t, k):
        return 50 * (np.exp(-k * (t - 7)) - np.exp(-k * t))

    times = np.array([3, 7, 14, 28, 35, 42, 63.0])
    values = weekly(times, 0.05) + np.random.default_rng(1).normal(0, 0.1, 7)
    found = fit(
        lost(7), pd.DataFrame({"t": times, "y": values}), covariance="gauss-newton", starts=1
    )
    (k,), covariance = curve_fit(weekly, times[1:], values[1:], [0.05], np.full(6, 0.1), True)
    assert found.estimates.value["k"] == pytest.approx(k, rel=1e-4)
    assert found.estimates["std"]["k"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.1)
    assert any("y is left out" in note for note in found.study.notes)


@pytest.mark.parametrize(
    "times", [[7, 14, 28, 35], [0.1, 0.2, 0.3, 0.6, 0.7], [31, 59, 90, 151, 181]]
)
def test_true_is_refused_where_rows_are_absent(times):
    with pytest.raises(InputError, match=r"`increment: [\d.]+`.*`increment: previous`"):
        study_of({"t": times, "y": 1.0}, **lost(True))


@pytest.mark.parametrize(
    "times", [[7, 14, 14, 21], [1, 2, 4, 8, 12, 24], [1, 2.5, 3, 7], [21, 28, 35]]
)
def test_true_is_since_the_previous_row_in_any_other_schedule(times):
    output = study_of({"t": times, "y": 1.0}, **lost(True)).model.outputs["y"]
    assert (output.increment, output.span) == (True, None)
