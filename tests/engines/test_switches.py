"""Pulses in time, which the mesh must find, and jumps that move with the estimates."""

import numpy as np
import pandas as pd
import pytest
from decay_study import kinds
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import kktcov

HOURS = np.arange(25.0)
AT, WIDTH = 12.3, 1 / 120
PULSES = {
    "two steps": "(step(t - at + w/2) - step(t - at - w/2))/w",
    "one step": "step(w/2 - abs(t - at))/w",
    "signs": "(1 - sign(t - at + w/2)*sign(t - at - w/2))/(2*w)",
    "triangle": "max(0, w - abs(t - at))/w^2",
    "smooth": "exp(-((t - at)/w)^2)/(w*sqrt(pi))",
}


def dosed(t, k):
    """Half a minute is as good as an instant."""
    return np.exp(-k * t) + (t > AT) * np.exp(-k * (t - AT))


def study_of(rate, **keys):
    outputs = {"y": {"value": "x", "sigma": 0.02}}
    return {"states": {"x": rate}, "outputs": outputs, "parameters": {"k": 0.3}} | keys


def dose_study(pulse, start=0.0, **keys):
    constants = {"at": start + AT, "w": WIDTH}
    return study_of(f"{PULSES[pulse]} - k*x", constants=constants, initial={"x": 1}, **keys)


def measured(curve, start=0.0):
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(HOURS))
    return pd.DataFrame({"t": start + HOURS, "y": curve + noise})


@pytest.mark.parametrize(("pulse", "start"), [*((p, 0) for p in PULSES), ("two steps", 480_000)])
def test_a_short_dose_between_samples_is_found(pulse, start):
    data, study = measured(dosed(HOURS, 0.1), start), dose_study(pulse, start)
    (k,), ((variance,),) = curve_fit(dosed, HOURS, data.y, 0.1, 0.02 + 0 * HOURS, True)

    fit = kktcov.fit(study, data)
    forecast = kktcov.predict(study, pd.DataFrame({"t": start + HOURS[[0, -1]]}), fit=fit)

    assert_allclose(fit.estimates.loc["k"], [k, variance**0.5], atol=0.01 * variance**0.5)
    assert forecast.outputs.fitted.iloc[-1] == pytest.approx(dosed(24, k), rel=1e-3)
    assert kinds(fit) == kinds(forecast) == []


@pytest.mark.parametrize("pulse", ["two steps", "smooth"])
def test_calibration_simulates_the_dose(pulse):
    result = kktcov.calibrate(dose_study(pulse), measured(dosed(HOURS, 0.1)), runs=50, processes=1)
    k = result.estimates.loc["k"]
    assert abs(k["mean"] - k["truth"]) < 0.5 * k["std"]


@pytest.mark.parametrize("pulse", ["two steps", "smooth"])
def test_a_given_step_that_misses_the_dose_is_too_coarse(pulse):
    fit = kktcov.fit(dose_study(pulse, mesh={"step": 1}), measured(dosed(HOURS, 0.1)))
    assert "coarse_mesh" in kinds(fit)


LAGGED = measured(1 - np.exp(-0.3 * np.maximum(HOURS - 3.3, 0)))


def lag_study(rate, lag):
    return study_of(rate, initial={"x": 0}, parameters={"k": 0.5, "lag": lag})


# A mesh with process noise cannot follow a jump that moves.
NOISY = {"diffusion": {"x": 1e-3}, "mesh": {"step": 0.5}}


def test_an_estimated_switching_time_is_not_passed_off_as_its_prior():
    study = lag_study("k*(1 - x)*step(t - lag)", {"guess": 3, "prior": {"normal": [3, 0.5]}})
    study |= NOISY
    (warning,) = [
        warning for warning in kktcov.fit(study, LAGGED).warnings if warning.kind == "jump"
    ]
    assert warning.names == ["lag"]
    with pytest.raises(kktcov.InputError, match="needs derivatives"):
        kktcov.sample(study, LAGGED)


def test_without_a_prior_the_refusal_names_the_step():
    with pytest.raises(kktcov.CovarianceError, match=r"step or sign depends on lag.*tanh"):
        kktcov.fit(lag_study("k*(1 - x)*step(t - lag)", 3) | NOISY, LAGGED)


@pytest.mark.parametrize(
    "rate",
    [
        "k*(1 - x)*(1 + tanh((t - lag)/0.1))/2",
        "k*(1 - x)*step(t - lag)*tanh((t - lag)/0.1)",
        "k*(1 - x)*step(t - lag)",
    ],
)
def test_a_switch_in_time_is_estimated(rate):
    fit = kktcov.fit(lag_study(rate, 3), LAGGED)
    assert "jump" not in kinds(fit)
    assert fit.estimates.value["lag"] == pytest.approx(3.3, abs=3 * fit.estimates["std"]["lag"])


def test_a_scheme_that_cannot_locate_a_step_of_a_state_is_refused():
    study = study_of("-k*x*(1 + step(0.5 - x))", initial={"x": 1}, mesh={"scheme": "lobatto"})
    with pytest.raises(kktcov.InputError, match="only radau goes with a jump in the rates"):
        kktcov.fit(study, LAGGED)


def test_a_jump_is_found_beside_a_far_larger_dose():
    study = lag_study(
        "k*(1 - x)*step(t - lag) + 1e4*step(1e-7 - abs(t - 20.5))",
        {"guess": 3, "prior": {"normal": [3, 0.5]}},
    )
    assert "jump" in kinds(kktcov.fit(study | NOISY, LAGGED))


def test_two_steps_that_make_up_for_each_other_are_no_jump():
    study = lag_study("(k*t*step(lag - t) + k*lag*step(t - lag))/10", 5)
    ramp = np.where(HOURS < 8.4, HOURS**2 / 2, 8.4 * (HOURS - 4.2))
    fit = kktcov.fit(study, measured(0.03 * ramp))
    assert kinds(fit) == []
    assert fit.estimates.value["lag"] == pytest.approx(8.4, abs=3 * fit.estimates["std"]["lag"])


@pytest.mark.usefixtures("inverse_hessian")
def test_a_step_of_an_input_switches_where_the_input_crosses():
    """The input rises from 0 to 1 between hours 12 and 13."""
    after = np.maximum(HOURS - 12.97, 0)
    curve = np.exp(-0.1 * HOURS) + (1 - np.exp(-0.1 * after)) / 0.1
    study = study_of("step(u - 0.97) - k*x", initial={"x": 1}, inputs={"u": {"hold": "linear"}})
    fit = kktcov.fit(study, pd.DataFrame({"t": HOURS, "y": curve, "u": 1.0 * (HOURS > 12)}))
    assert fit.estimates.value["k"] == pytest.approx(0.1, abs=0.01 * fit.estimates["std"]["k"])


def test_an_absorption_does_not_overflow_before_its_dose():
    study = study_of("step(t - 12.3)*200*exp(-200*(t - 12.3)) - k*x", initial={"x": 1})
    fit = kktcov.fit(study, pd.DataFrame({"t": HOURS, "y": dosed(HOURS, 0.1)}))
    assert fit.estimates.value["k"] == pytest.approx(0.1, rel=1e-3)


def test_calibration_simulates_the_dose_of_an_sde():
    study = dose_study("two steps", diffusion={"x": 0.01})
    result = kktcov.calibrate(study, measured(dosed(HOURS, 0.1)), runs=50, processes=1)
    k = result.estimates.loc["k"]
    assert abs(k["mean"] - k["truth"]) < 0.5 * k["std"]


def test_a_refusal_names_a_given_step_that_misses_the_dose():
    study = dose_study("two steps", mesh={"step": 1, "scheme": "lobatto"}) | {"initial": {"x": 0}}
    with pytest.raises(kktcov.CovarianceError, match="may miss a switch or a pulse"):
        kktcov.fit(study, measured(dosed(HOURS, 0.1)))


@pytest.mark.parametrize(("hold", "read"), [("next", 3), ("previous", 1)])
def test_an_sdes_event_reads_an_input_before_its_row_changes_it(hold, read):
    data = pd.DataFrame({"t": np.arange(5) + 0.1, "u": [1, 1, 3, 7, 7], "y": [0, 0, 6, 6, 6]})
    study = study_of("0", initial={"x": 0}, inputs={"u": {"hold": hold}}, diffusion={"x": 1e-3})
    study |= {"events": [{"at": 2.1, "add": {"x": "k*u"}}], "start": "first"}
    fit = kktcov.fit(study, data, starts=1)
    assert fit.estimates.value["k"] == pytest.approx(6 / read, rel=1e-4)
