"""Inputs that are held otherwise than the study says, and residuals that follow an input."""

import numpy as np
import pandas as pd
import pytest
from decay_study import kinds
from scipy.signal import lfilter, lsim

from kktcov import fit
from kktcov.inference.errorbars.inputs import shares_foretold
from kktcov.study.holds import looks_switched

RATE, GAIN, SIGMA = 0.4, 2.0, 0.03
T = np.arange(240) * 0.5
RNG = np.random.default_rng(0)
VALVE = np.repeat(RNG.integers(0, 2, 40), 6).astype(float)


def tank(inputs, **changes):
    return {
        "states": {"h": "gain*valve - rate*h"},
        "inputs": inputs,
        "outputs": {"level": {"value": "h", "sigma": "sigma"}},
        "parameters": {"rate": 1.0, "gain": 1.0, "sigma": 0.1},
    } | changes


def tank_data(valve=VALVE, colour=0.0, seed=1):
    """Exact for a valve that keeps its value until the next row."""
    decay = np.exp(-RATE * 0.5)
    level = lfilter([0, GAIN / RATE * (1 - decay)], [1, -decay], valve)
    noise = lfilter([SIGMA], [1, -colour], np.random.default_rng(seed).standard_normal(len(T)))
    return pd.DataFrame({"t": T, "valve": valve, "level": level + noise})


@pytest.fixture(scope="module")
def held():
    return fit(tank({"valve": {"hold": "previous"}}), tank_data())


@pytest.mark.parametrize(
    ("values", "switched"),
    [
        (VALVE, True),
        (VALVE + 0.005 * RNG.standard_normal(240), True),
        (1.0 * (T > 30), True),
        (np.arange(240) % 2.0, True),
        (np.repeat(RNG.standard_normal(80), 3), True),
        (np.sin(T), False),
        (np.round(20 * np.sin(T / 20)), False),
        (RNG.standard_normal(240), False),
        (np.clip(T, 20, 60), False),
        (np.ones(240), False),
    ],
)
def test_what_looks_switched(values, switched):
    assert looks_switched(T, values) == switched


def test_a_jump_between_two_rows_at_one_time_needs_no_hold():
    assert not looks_switched(np.array([0, 1, 2, 2, 3, 4.0]), np.array([0, 0, 0, 1, 1, 1.0]))


def test_the_right_hold_gives_the_truth_and_no_warning(held):
    assert held.verdict == "green"
    assert abs(held.estimates.value["rate"] - RATE) < 3 * held.estimates["std"]["rate"]


@pytest.mark.parametrize(("rate", "colour"), [(8.0, "amber"), (0.6, "red")])
def test_a_missing_state_is_red_only_if_the_model_misses_much(rate, colour):
    """The valve follows its command with this rate, and the fit takes it as instant."""
    system = ([[-rate, 0], [GAIN, -RATE]], [[rate], [0]], [[0, 1]], [[0]])
    level = lsim(system, VALVE, T, interp=False)[1] + SIGMA * RNG.standard_normal(len(T))
    data = pd.DataFrame({"t": T, "valve": VALVE, "level": level})
    result = fit(tank({"valve": {"hold": "previous"}}), data)
    assert (kinds(result)[0], result.verdict) == ("input_residuals", colour)


def test_coloured_noise_is_not_blamed_on_the_input_and_the_study_may_name_its_covariance():
    study, data = (
        tank({"valve": {"hold": "previous"}}, covariance="coloured"),
        tank_data(colour=0.8),
    )
    own, overridden = fit(study, data), fit(study, data, covariance="hessian")
    assert kinds(own) == kinds(overridden) == ["coloured_residuals"]
    assert (own.verdict, overridden.verdict) == ("amber", "red")
    assert own.estimates["std"]["rate"] > 1.5 * overridden.estimates["std"]["rate"]


@pytest.mark.parametrize("colour", [0.0, 0.9])
def test_false_alarms_are_rare(held, colour):
    """At the 0.2% aimed for, over 6 in 500 has a chance of 1e-4."""
    noises = lfilter([1], [1, -colour], np.random.default_rng(2).standard_t(5, (500, len(T))))
    assert sum(len(shares_foretold(held.solution.problem, noise)) for noise in noises) <= 6
