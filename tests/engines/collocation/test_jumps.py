"""Doses and events in a linear SDE, against the Kalman filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import kktcov
from kktcov.engines.collocation.engine import Collocation
from kktcov.inference.simulation.simulator import Simulator
from kktcov.readers.load import load_study

DOSE, G, SIGMA = 4.0, 0.3, 0.1
# A dose at the start; one between two samples at its own time; and a halving between samples.
TIMES = np.array([0, 0.5, 1, 2, 2, 2, 2.5, 3, 4, 5, 6])
AMOUNTS = DOSE * np.isin(range(len(TIMES)), [0, 4])
STUDY = {
    "states": {"x": "-k*x"},
    "diffusion": {"x": G},
    "doses": {"x": {"fraction": "F"}},
    "events": [{"at": 3.5, "set": {"x": "x/2"}}],
    "outputs": {"y": {"value": "x", "sigma": SIGMA}},
    "parameters": {"k": 0.5, "F": 0.8},
    "initial": {"x": 0},
    "estimator": "marginal",
    "mesh": {"step": 0.02},
}


def kalman(k, fraction, y):
    """The log-likelihood, and each row's mean and variance given the samples before it."""
    mean, variance, now, total, moments = 0.0, 0.0, 0.0, 0.0, []
    for t, amount, measured in zip(TIMES, AMOUNTS, y, strict=True):
        for until in [3.5, t] if now < 3.5 < t else [t]:
            decay, now = np.exp(-k * (until - now)), until
            mean, variance = decay * mean, decay**2 * variance + G**2 * (1 - decay**2) / (2 * k)
            mean, variance = (mean / 2, variance / 4) if now == 3.5 else (mean, variance)
        mean += fraction * amount
        moments.append((mean, variance))
        if not np.isnan(measured):
            spread = variance + SIGMA**2
            total -= ((measured - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = (
                mean + variance / spread * (measured - mean),
                variance * SIGMA**2 / spread,
            )
    return total, *np.transpose(moments)


def table(y):
    return pd.DataFrame({"t": TIMES, "AMT": AMOUNTS, "y": y})


@pytest.fixture(scope="module")
def measured():
    mean = kalman(0.4, 0.7, np.nan * TIMES)[1]
    return np.where(AMOUNTS, np.nan, mean + 0.2 * np.random.default_rng(0).normal(size=len(TIMES)))


def test_the_marginal_fit_and_its_forecast_are_the_kalman_filters(measured):
    fit = kktcov.fit(STUDY, table(measured), processes=1)
    best = optimize.minimize(lambda p: -kalman(*p, measured)[0], [0.4, 0.7], tol=1e-8)
    assert fit.estimates["value"].tolist() == pytest.approx(best.x, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    before, after = fit.states.query("t == 2")["x"]
    assert after - before == pytest.approx(DOSE * best.x[1], rel=1e-3)

    for informed in (3, 4, 6):
        early = np.where(np.arange(len(TIMES)) < informed, measured, np.nan)
        forecast = kktcov.predict(STUDY, table(early), fit=fit).outputs["fitted"].to_numpy()
        assert forecast[-5:] == pytest.approx(kalman(*best.x, early)[1][-5:], rel=2e-3)


def test_simulated_paths_jump_too(measured):
    problem = Collocation.of(load_study(STUDY | {"mesh": {"step": 0.5}}, table(measured)))
    simulator, rows = Simulator(problem, {"k": 0.4, "F": 0.7}), problem.segments[0].row_nodes
    places = problem.segments[0].states[rows, 0]
    paths = np.array([simulator.realise(0, index).exact[places] for index in range(400)])
    _, mean, variance = kalman(0.4, 0.7, np.nan * TIMES)
    assert (abs(paths.mean(axis=0) - mean) <= 4 * np.sqrt(variance / 400) + 1e-6).all()
    assert paths.var(axis=0) == pytest.approx(variance, rel=4 * np.sqrt(2 / 400), abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"events": [{"at": "k", "add": {"x": 1}}]}, "an event at an estimated time"),
        ({"events": [{"when": "x < 1", "add": {"x": 1}}]}, "a `when` event"),
        ({"doses": {"x": {"lag": "F"}}}, "an estimated `lag`"),
    ],
)
def test_a_jump_at_an_unknown_time_is_refused(measured, keys, cause):
    with pytest.raises(kktcov.InputError, match=f"process noise does not go with {cause}"):
        load_study(STUDY | keys, table(measured))
