"""How often the intervals hold the truth, with few data and under every likelihood."""

import numpy as np
import pandas as pd
import pytest

from kktcov.engines.collocation.engine import Collocation
from kktcov.inference.calibration.monte_carlo import MonteCarlo
from kktcov.inference.simulation.simulator import Simulator
from kktcov.readers.load import load_study
from kktcov.study.likelihoods import LIKELIHOODS

NORMAL = {"value": "x", "sigma": "s"}
TRUTH = {"k": 0.5, "s": 0.05, "x(0)": 1.0, "gain": 2.0, "lab": 0.2}


def coverage(outputs, data, runs, parameters=("k", "s"), **keys):
    """For each kind of estimate in a decay: that of ±1.96 std, and that of the interval."""
    study = {"states": {"x": "-k*x"}, "outputs": outputs, "mesh": {"step": 0.5}} | keys
    study["parameters"] = {name: TRUTH[name] for name in parameters}
    problem = Collocation.of(load_study(study, pd.DataFrame(data)))
    kinds = [name.partition("[")[0] for name in problem.names]
    simulator = Simulator(problem, dict(zip(problem.names, map(TRUTH.get, kinds), strict=True)))
    found = MonteCarlo(simulator, seed=3).run(range(runs))
    assert not found.failures
    table = found.summary().groupby(kinds).mean()
    return table["coverage95"], table["interval_coverage95"]


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        ({"t": np.linspace(0, 3, 7), "y": 1}, {}),
        ({"t": [0, 1.5, 3] * 10, "y": 1, "run": np.arange(30) // 3}, {"group": "run"}),
    ],
    ids=["seven samples", "ten runs of three"],
)
def test_few_samples(data, keys):
    plain, interval = coverage({"y": NORMAL}, data, 2000, **keys)
    assert interval.between(0.93, 0.97).all(), interval
    assert (plain < 0.89).all()


def test_three_samples_with_their_own_gain_and_sigma():
    outputs = {"y": NORMAL, "assay": {"value": "gain*x", "sigma": "lab"}}
    data = {"t": np.arange(41) / 10, "y": 1, "assay": np.where(np.arange(41) % 15, np.nan, 1)}
    plain, interval = coverage(outputs, data, 1000, ("k", "s", "gain", "lab"))
    assert interval.between(0.925, 0.975).all(), interval
    assert plain["gain"] < 0.85


def output_with(noise):
    likelihood = LIKELIHOODS[noise]()
    keys = {"noise": noise} | ({"dof": 4} if likelihood.takes_dof else {})
    if likelihood.limits[1] == 1:
        return keys | {"value": "0.8*x", likelihood.argument: 50}
    if likelihood.counts:
        second = {likelihood.argument: "100*s"} if likelihood.argument else {}
        return keys | {"value": "100*x"} | second
    return keys | NORMAL


@pytest.mark.parametrize("noise", [*LIKELIHOODS, "censored"])
def test_every_likelihood(noise):
    output = NORMAL | {"limit": 0.25} if noise == "censored" else output_with(noise)
    parameters = (
        ("k", "s") if any(str(entry).endswith("s") for entry in output.values()) else ("k",)
    )
    data = {"t": np.repeat(np.arange(9) / 2, 8), "y": 1}
    interval = coverage({"y": output}, data, runs := 400, parameters)[1]
    assert (abs(interval - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)).all(), interval
