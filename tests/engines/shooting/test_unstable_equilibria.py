"""Paths that come very near an equilibrium which then repels them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kktcov


def study_of(states, initial, value, **more):
    outputs = {"y": {"value": value, "sigma": 1}}
    return {"states": states, "initial": initial, "outputs": outputs} | more


def epidemic(contact, recovery, births, infected=0.02):
    states = {"s": f"{births}*(1 - s) - {contact}*s*i", "i": f"({contact}*s - {recovery})*i"}
    return study_of(states, {"s": {"steady": 0.98}, "i": {"steady": infected}}, "i", start=0)


@pytest.mark.parametrize("rates", [(300, 30, 0.03), (450, 50, 0.014), (0.6, 0.15, 3e-4)])
def test_an_epidemic_settles_to_its_endemic_level_through_any_trough(rates):
    contact, recovery, births = rates
    found = kktcov.simulate(epidemic(*rates), times=[0, 1]).outputs["fitted"]
    assert list(found) == pytest.approx([births * (1 / recovery - 1 / contact)] * 2, rel=1e-8)


def test_an_epidemic_that_never_began_stays_away():
    assert not kktcov.simulate(epidemic(300, 30, 0.03, 0), times=[0, 1]).outputs["fitted"].any()


def test_a_culture_recovers_from_below_the_least_number():
    states = {"toxin": "-0.1*toxin", "x": "x*(0.3*(1 - x) - 200*toxin)"}
    study = study_of(states, {"toxin": {"steady": 1}, "x": {"steady": 0.5}}, "x", start=0)
    assert list(kktcov.simulate(study, times=[0, 1]).outputs["fitted"]) == pytest.approx([1, 1])


@pytest.mark.parametrize(("seed", "level"), [(1e-9, 1.0), (0, 0.0)])
def test_a_steady_cycle_is_where_the_least_seed_leads(seed, level):
    states = {"drug": "-0.2*drug", "x": "0.05*x*(1 - x)", "z": "x - z"}
    study = study_of(states, {"drug": 0, "x": seed, "z": 0}, "x", doses={"drug": {}})
    rows = {"TIME": [0, 24, 900], "AMT": [100, 0, 0], "SS": [1, 0, 0], "II": [24, 0, 0]}
    found = kktcov.simulate(study, pd.DataFrame(rows | {"y": [np.nan, 1, 1]})).outputs
    assert found["fitted"].iloc[-2] == pytest.approx(level, rel=1e-6)


def seasonal_selection(strength):
    times = np.linspace(0, 6.2, 12)
    study = study_of({"p": f"{strength}/2*sin(t)*p*(1 - p)"}, {"p": 0.5}, "p", start=0)
    return kktcov.simulate(study, times=times), expit(strength / 2 * (1 - np.cos(times)))


@pytest.mark.parametrize("strength", [12, 17, 19, 21])
def test_a_state_keeps_its_distance_from_an_equilibrium_that_is_not_zero(strength):
    found, exact = seasonal_selection(strength)
    assert found.verdict == "green"
    assert list(found.outputs["fitted"]) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("strength", [27, 30])
def test_a_path_that_no_tolerance_settles_is_red(strength):
    assert [w.kind for w in seasonal_selection(strength)[0].warnings] == ["sensitive_path"]


@pytest.mark.parametrize("rows", [2, 60])
@pytest.mark.parametrize(("turn", "verdict"), [(5, "green"), (19, "red"), (30, "red")])
def test_a_share_that_rounds_to_one_is_not_trusted_to_come_back(turn, verdict, rows):
    study = study_of({"x": f"where(t < {turn}, 2, -2)*x*(1 - x)"}, {"x": 0.5}, "x")
    found = kktcov.simulate(study, times=np.linspace(0, 2 * turn, rows))
    assert found.verdict == verdict
    assert verdict == "red" or found.outputs["fitted"].iloc[-1] == pytest.approx(0.5, rel=1e-4)


def test_a_share_that_is_one_from_the_start_is_exact():
    study = study_of({"x": "where(t < 30, 2, -2)*x*(1 - x)"}, {"x": 1}, "x")
    found = kktcov.simulate(study, times=[0, 60])
    assert (found.verdict, found.outputs["fitted"].iloc[-1]) == ("green", 1)
