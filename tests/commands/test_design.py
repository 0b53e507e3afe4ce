"""`design` on models whose information, and whose best plan, have closed forms."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds, write_study
from numpy.testing import assert_allclose

from kktcov import InputError, calibrate, design, fit
from kktcov.cli import main

T = np.linspace(0, 8, 6)
ROWS = pd.DataFrame({"t": T})


def falling(**changes):
    study = {
        "states": {"x": "-k*x"},
        "initial": {"x": {"guess": 5}},
        "parameters": {"k": 0.7},
        "outputs": {"y": {"value": "x", "sigma": 0.05}},
        "derived": {"half_life": "log(2)/k"},
    }
    return study | changes


def information(times, weights=400.0, k=0.7, start=5):
    slopes = np.exp(-k * np.array(times)) * [-start * np.array(times), np.ones(len(times))]
    return (slopes * weights) @ slopes.T


def stds(matrix):
    return np.sqrt(np.linalg.inv(matrix).diagonal())


def test_a_planned_file_gets_the_stds_of_fishers_information():
    outputs = {"y": {"value": "x", "sigma": "s"}}
    result = design(falling(outputs=outputs, parameters={"k": 0.7, "s": 0.05}), ROWS)
    k, start = stds(information(T))
    expected = {"k": k, "s": 0.05 / np.sqrt(12), "x(0)": start, "half_life": np.log(2) / 0.49 * k}
    assert result.planned == {"times": list(T), "std": pytest.approx(expected, rel=1e-5)}
    assert (result.best, result.verdict) == (None, "green")


def test_counts_have_their_own_information_and_only_filled_cells_are_measured():
    study = falling(outputs={"y": {"value": "x", "noise": "poisson"}})
    result = design(study, ROWS.assign(y=[5, 2, np.nan, 0, np.nan, 0]))
    times = T[[0, 1, 3, 5]]
    assert_allclose(
        result.estimates.planned[:2], stds(information(times, np.exp(0.7 * times) / 5)), 1e-5
    )


def test_a_discrete_model_is_planned_too():
    study = falling(discrete=True, states={"x": "exp(-k*1.6)*x"})
    assert_allclose(design(study, ROWS).estimates.planned[:2], stds(information(T)), rtol=1e-6)


def test_the_d_optimal_times_of_a_decay_are_its_start_and_its_time_constant():
    result = design(falling(design={"samples": 6, "between": [0, 8]}), ROWS)
    best = [0, 0, 0, *[1 / 0.7] * 3]
    assert_allclose(result.best["times"], best, rtol=1e-3)
    assert_allclose(result.estimates.best[:2], stds(information(best)), rtol=1e-3)
    ratio = np.sqrt(np.linalg.det(information(best)) / np.linalg.det(information(T)))
    assert result.best["gain"] == pytest.approx(ratio, rel=1e-4)
    gains = result.best["gain_at_other_guesses"]
    assert 1 < min(gains) < ratio < max(gains)


def test_two_reactions_in_series_get_the_times_of_box_and_lucas():
    study = {
        "states": {"a": "-k1*a", "b": "k1*a - k2*b"},
        "initial": {"a": 1, "b": 0},
        "parameters": {"k1": 0.7, "k2": 0.2},
        "outputs": {"y": {"value": "b", "sigma": 0.01}},
        "design": {"samples": 2, "between": [0, 30]},
    }
    result = design(study, ROWS)
    assert_allclose(result.best["times"], [1.23, 6.86], atol=0.005)
    assert list(result.plan.y.isna()) == [True, False, False]  # The first row fixes the start.


@pytest.mark.parametrize("criterion", ["A", "half_life"])
def test_other_criteria_do_as_well_as_a_search_of_all_plans(criterion):
    def variance(times):
        k, start = stds(information(times) + 1e-9 * np.eye(2)) ** 2
        return k + start if criterion == "A" else k

    found = design(falling(design={"samples": 3, "criterion": criterion}), ROWS).best["times"]
    plans = itertools.combinations_with_replacement(np.linspace(0, 3, 31), 3)
    assert 0.99 < variance(found) / min(map(variance, plans)) <= 1 + 1e-6


def test_a_constant_and_the_times_are_chosen_together_and_read_back_from_the_plan():
    """The slope in k is 5·c·t·exp(−k·c·t), and the noise is least at c = 2."""
    study = falling(
        states={"x": "-k*c*x"},
        initial={"x": 5},
        constants={"c": 1},
        outputs={"y": {"value": "x", "sigma": "0.05*(1 + (c - 2)^2)"}},
        design={"samples": 2, "constants": {"c": [0.5, 4]}},
    )
    result = design(study, ROWS, starts=2)
    assert result.best["constants"] == {"c": pytest.approx(2, rel=3e-3)}
    assert_allclose(result.best["times"], 1 / 1.4, rtol=5e-3)
    assert design(study, result.plan, starts=1).planned["std"] == pytest.approx(result.best["std"])


@pytest.mark.parametrize("hold", ["linear", "previous"])
def test_an_input_is_as_good_as_the_best_of_all_that_switch_between_their_limits(hold):
    study = {
        "states": {"x": "gain*u - k*x"},
        "inputs": {"u": {"hold": hold}},
        "initial": {"x": 0},
        "parameters": {"k": 0.7, "gain": 2},
        "outputs": {"y": {"value": "x", "sigma": 0.05}},
        "design": {"inputs": {"u": {"lower": -1, "upper": 2, "segments": 4}}},
    }

    def exact(levels):
        since = (T[:, None] - [0, 2, 4, 6]).clip(0)
        rise = (1 - np.exp(-0.7 * since)) / 0.7
        slopes = np.array([2 * (since * np.exp(-0.7 * since) - rise) / 0.7, rise])
        slopes = slopes @ np.diff(levels, prepend=0)
        return 400 * slopes @ slopes.T

    result = design(study, ROWS.assign(u=1.0))
    best = max(itertools.product([-1, 2], repeat=4), key=lambda u: np.linalg.det(exact(u)))
    assert result.best["inputs"] == {"u": {"times": [0, 2, 4, 6], "values": list(best)}}
    assert_allclose(result.estimates.best, stds(exact(best)), rtol=1e-4)
    assert design(study, result.plan, starts=1).planned["std"] == pytest.approx(result.best["std"])


def test_times_are_chosen_around_doses():
    study = {
        "states": {"x": "-k*x"},
        "initial": {"x": 0},
        "doses": {"x": {}},
        "parameters": {"k": 0.7},
        "outputs": {"y": {"value": "x", "sigma": 0.05}},
        "design": {"samples": 1, "between": [0, 20]},
    }
    result = design(study, pd.DataFrame({"t": [0, 1, 3, 4], "AMT": [0, 0, 5, 0]}))
    assert (result.planned["times"], list(result.plan.AMT.dropna())) == ([0, 1, 4], [5])
    assert_allclose(result.best["times"], 3 + 1 / 0.7, rtol=1e-3)


def test_an_earlier_fit_counts_as_information_on_the_shared_parameters():
    earlier = fit(decay(), decay_data())
    result = design(decay(), ROWS, fit=earlier)
    (k, k_std), (sigma, _), (start, _) = earlier.estimates.to_numpy()
    total = information(T, sigma**-2, k, start) + np.diag([k_std**-2, 0])
    assert_allclose(result.estimates.planned[["k", "x(0)"]], stds(total), rtol=1e-4)


def test_what_a_plan_leaves_undetermined_is_named():
    outputs = {"y": {"value": "gain*x", "sigma": 0.05}}
    result = design(falling(outputs=outputs, parameters={"k": 0.7, "gain": 1}), ROWS)
    assert (kinds(result), result.warnings[0].names) == (["not_identifiable"], ["gain", "x(0)"])
    assert result.planned["std"]["k"] == pytest.approx(stds(information(T))[0], rel=1e-5)


@pytest.mark.parametrize("which", ["best", "planned"])
def test_the_commands_plan_scatters_in_a_calibration_as_promised(tmp_path, capsys, which):
    outputs = {"y": {"value": "x", "sigma": "s"}}
    study = falling(outputs=outputs, parameters={"k": 0.7, "s": 0.05}, design={"samples": 20})
    if which == "planned":
        del study["design"]
    file, out = (
        write_study(tmp_path, study, pd.DataFrame({"t": np.arange(20) / 4})),
        tmp_path / "out",
    )
    assert main(["design", str(file), "--out", str(out)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("Verdict: green")
    promised = json.loads((out / "design.json").read_bytes())[which]["std"]
    scatter = calibrate(file, out / "plan.csv", runs=800, processes=1).estimates["std"]
    assert_allclose(scatter, [promised[name] for name in scatter.index], rtol=0.1)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"design": {"samples": 2.5}}, "whole number"),
        ({"design": {"samples": 2, "between": [3, 1]}}, "must be below"),
        ({"design": {"samples": 2, "criterion": "half_live"}}, "half_life"),
        ({"design": {"constants": {"k": [0, 1]}}}, "no constant"),
        ({"design": {"criterion": "A"}}, "nothing is left to choose"),
        ({"initial": {}}, r"assume for x\(0\)"),
        (
            {"random": {"e": 0.1}, "states": {"x": "-k*exp(e)*x"}},
            "`random` effects cannot be planned",
        ),
        ({"diffusion": {"x": 0.1}}, "process noise"),
    ],
)
def test_bad_input_is_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        design(falling(**changes), ROWS)
