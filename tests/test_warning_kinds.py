"""Every kind of warning is raised through the public API, by the case that has its name."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds
from scipy.signal import lfilter

import kktcov
from kktcov.engines.shooting import trust_region
from kktcov.inference.intervals import curved
from kktcov.verdict import KINDS

CASES = {}
DATA = decay_data()
NOISE = np.random.default_rng(0).standard_normal(240)
KNOWN_NOISE = {"y": {"value": "x", "sigma": 0.05}}
# The model has no value for k under 0.7, which is a standard deviation below the fit.
WALL = decay(outputs={"y": {"value": "x + 1e-9*log(k - 0.7)", "sigma": "sigma"}})
SDE = decay(diffusion={"x": 0.05}, outputs=KNOWN_NOISE, parameters={"k": 1}, estimator="joint")


def case(function):
    CASES[function.__name__] = function


def fit(study, data=DATA, **options):
    return kktcov.fit(study, data, **{"starts": 1, "processes": 1} | options)


def sample(study, data=DATA, draws=20):
    return kktcov.sample(study, data, draws=draws, chains=2, starts=1, processes=1)


def calibrate(study, data=DATA, **options):
    return kktcov.calibrate(study, data, starts=1, processes=1, **options)


def table(t, y, **columns):
    return pd.DataFrame({"t": t, "y": y, **columns})


def with_rate(**keys):
    return decay(parameters={"k": {"guess": 1} | keys, "sigma": 0.1})


def regression(value, **parameters):
    return {"outputs": {"y": {"value": value, "sigma": 0.1}}, "parameters": parameters}


def saturation():
    """The first sample is already level, so nothing limits the rate from above."""
    data = table(np.arange(1.0, 7), [0.9, 1.08, 0.93, 1.09, 0.94, 1.03])
    return regression("a*(1 - exp(-k*t))", a=1, k=2), data


def autoregression():
    study = SDE | {"discrete": True, "states": {"x": "k*x"}, "diffusion": {"x": 0.05}}
    y = lfilter([0, 0.05], [1, -0.5], NOISE) + 0.05 * NOISE[::-1]
    return study | {"parameters": {"k": 0.2}}, table(range(240), y)


def valve_read_as_ramps(**keys):
    valve, kept = 1.0 * (NOISE[:40].repeat(6) > 0), np.exp(-0.5)
    y = lfilter([0, 1 - kept], [1, -kept], valve) + 0.02 * NOISE
    study = decay(states={"x": "k*(u - x)"}, inputs={"u": keys})
    return fit(study, table(np.arange(240) / 2, y, u=valve))


def line_and_curve(line, **curve):
    t = np.linspace(0, 1, 12)
    data = table(t, t + 0.5 * t**2 + 0.1 * NOISE[:12])
    fits = fit(line, data), fit(regression("a*t + b*t^2", **curve), data)
    return kktcov.compare(fits, nested=True)


@case
def at_bound():
    return fit(with_rate(lower=0.8))


@case
def near_bound():
    return fit(with_rate(lower=0.7))


@case
def high_correlation():
    return fit(regression("a + b*(t + 1000)", a=0, b=0), table(DATA.t, 0.1 * NOISE[:41]))


@case
def not_identifiable():
    study = decay(states={"x": "-a*b*x"}, parameters={"a": 1, "b": 1, "sigma": 0.1})
    return fit(study, allow_flat=True)


@case
def sensitive_path():
    study = {"states": {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}}
    study |= {"initial": dict.fromkeys("xyz", 1), "outputs": {"v": {"value": "x", "sigma": 1}}}
    return kktcov.simulate(study, times=np.arange(60.0))


@case
def local_optimum():
    t = np.linspace(0, 20, 60)
    return fit(regression("sin(w*t)", w=0.7), table(t, np.sin(2 * t) + 0.1 * NOISE[:60]))


@case
def other_optimum():
    return fit(
        with_rate(guess=2.5, lower=0, upper=4) | {"states": {"x": "-(k - 2)^2*x"}}, starts=12
    )


@case
def search_cut_short():
    fit(decay())  # The limit is not to be spent on compiling.
    return fit(decay(), starts=100_000, time_limit=1)


@case
def coarse_mesh():
    return fit(decay(mesh={"scheme": "trapezoid", "step": 1}), DATA[::10])


@case
def jump():
    return fit(decay(states={"x": "-k*x + 2*step(0.3 - x)"}))


@case
def few_data():
    return fit(decay(), DATA[:30:10])


@case
def widened():
    return fit(decay(outputs={"y": {"value": "x", "sigma": 0.01}}, parameters={"k": 1}))


@case
def not_quadratic():
    with mock.patch.object(curved, "_LEAST_EFFORT", 0), mock.patch.object(curved, "_SHARE", 0):
        return fit(with_rate(lower=0.75))


@case
def input_residuals():
    return valve_read_as_ramps(hold="linear")


@case
def coloured_residuals():
    return fit(decay(covariance="hessian"), decay_data(rows=200, bias=0.5))


@case
def unequal_noise():
    t = np.linspace(0, 4, 240)
    return fit(decay(covariance="hessian"), table(t, 5 * np.exp(-t) * (1 + 0.05 * NOISE)))


@case
def misfit():
    outputs = {"y": {"value": "x", "sigma": 0.01}}
    return fit(decay(outputs=outputs, parameters={"k": 1}, covariance="hessian"))


@case
def undefined():
    return fit(decay(derived={"excess": "log(k - 1)"}))


@case
def joint_bias():
    return fit(*autoregression())


@case
def unmeasured_bias():
    """Integrating x(0) out makes the likelihood grow without end as k nears 0."""
    study = SDE | {"states": {"x": 0}, "outputs": {"y": {"value": "k*x + k*t", "sigma": 0.1}}}
    return fit(study, table(np.arange(5.0), [0, 0.05, 0.02, 0.1, 0.1]))


@case
def approximate_likelihood():
    outputs = {"y": KNOWN_NOISE["y"] | {"noise": "student_t", "dof": 4}}
    return fit(SDE | {"outputs": outputs, "estimator": "marginal"})


@case
def partly_corrected():
    return fit(
        SDE | {"diffusion": {"x": 0.01}}, decay_data(rows=200, bias=0.5), covariance="coloured"
    )


@case
def poor_prediction():
    return kktcov.predict(decay(), decay_data(rate=0.3), fit=fit(decay()))


@case
def wide_band():
    study = decay(states={"x": "k*x*(1 - x)"}, discrete=True, initial={"x": 0.3})
    study["parameters"]["k"] = 3.9
    chaotic = fit(study, table(range(5), [0.3, 0.82, 0.57, 0.96, 0.17]))
    return kktcov.predict(study, pd.DataFrame({"t": range(60)}), fit=chaotic)


@case
def first_order_band():
    study = SDE | {"states": {"x": "-k*x - 0.001*x^3"}}
    return kktcov.predict(study, DATA[["t"]], fit=fit(study))


@case
def study_changed():
    return kktcov.predict(
        decay(outputs={"y": {"value": "2*x", "sigma": "sigma"}}), DATA[["t"]], fit=fit(decay())
    )


@case
def open_interval():
    return kktcov.profile(*saturation(), starts=1)


@case
def unresolved_interval():
    return kktcov.profile(WALL, DATA, starts=1)


@case
def poor_coverage():
    return calibrate(*autoregression(), runs=40)


@case
def failed_runs():
    return calibrate(*saturation(), runs=20)


@case
def no_audit():
    pytest.importorskip("cyipopt")
    return calibrate(SDE | {"estimator": "marginal"}, runs=2, audit=True)


@case
def improper_posterior():
    return sample(*saturation())


@case
def high_rhat():
    return sample(decay(), draws=10)


@case
def low_ess():
    return sample(decay())


@case
def divergences():
    return sample(WALL, draws=50)


@case
def funnel():
    study = decay(states={"x": 0}, diffusion={"x": 1}, parameters={"sigma": 1}, mesh={"step": 1})
    return sample(study | {"estimator": "joint"}, table(range(20), NOISE[:20].cumsum()), draws=100)


@case
def fragile_plan():
    """The best times are where the wave is steepest, which another frequency moves."""
    study = regression("sin(w*t)", w=1) | {"design": {"samples": 4, "between": [90, 96]}}
    return kktcov.design(study, pd.DataFrame({"t": [90, 92, 94, 96]}), starts=1)


@case
def rough_criteria():
    return kktcov.compare(fit(decay()), fit(with_rate(prior={"normal": [1, 1]})))


@case
def not_nested():
    narrow = {"guess": 0.1, "upper": 0.2}
    return line_and_curve(regression("a*t", a=1), a=narrow, b=narrow)


@case
def nesting_assumed():
    return line_and_curve(regression("slope*t", slope=1), a=1, b=1)


@case
def test_on_bound():
    return line_and_curve(regression("a*t", a=1), a=1, b={"guess": 1, "lower": 0})


@case
def refused_samples():
    study = decay(outputs={"y": {"value": "x + sqrt(u)", "sigma": 0.05}}, parameters={"k": 1})
    return kktcov.track(study | {"inputs": ["u"]}, DATA.assign(u=-1.0 * (DATA.index == 20)))


@case
def data_used_twice():
    return kktcov.track(decay(), DATA, fit=fit(decay()))


@case
def approximate_prior():
    parameters = {"k": {"guess": 1, "prior": {"gamma": [2, 2]}}}
    return kktcov.track(decay(outputs=KNOWN_NOISE, parameters=parameters), DATA)


@case
def not_converged():
    with mock.patch.object(trust_region, "MAX_ITERATIONS", 1):
        return fit(decay(events=[{"at": 1, "add": {"x": 0}}]))


@case
def numerical_hessian():
    return kktcov.covariance(SimpleNamespace(gradient=lambda x: x - 1), [1.0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_has_a_case_that_raises_it(kind):
    assert kind in CASES, "add a case that raises this kind"
    assert kind in kinds(CASES[kind]())
