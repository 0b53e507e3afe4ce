"""Ordinary data that are slightly imperfect, and how often two kinds of interval cover in them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.inference.estimate import estimate, estimate_study
from kktcov.readers.load import load_study
from kktcov.replication.sampling_error import share_error
from kktcov.search.options import SearchOptions

Draw = Callable[[np.random.Generator], Floats]


class Situation(NamedTuple):
    """`draw` gives a row of measurements for each output.

    `naive` has the keys under which the study takes the model at its word.
    """

    study: dict[str, Any]
    rows: dict[str, np.ndarray]
    draw: Draw
    truth: dict[str, float]
    naive: Mapping[str, Any] = {}


def situation_table(seed: int, runs: int) -> pd.DataFrame:
    """For each quantity, the coverage of the inverse Hessian's interval and of the default one."""
    rows = []
    for number, (name, situation) in enumerate(_situations()):
        records = [situation.draw(np.random.default_rng([seed, number, k])) for k in range(runs)]
        naive = _coverage(situation, situation.study | dict(situation.naive), records, "hessian")
        default = _coverage(situation, situation.study, records, "auto")
        rows += [(name, *row) for row in zip(situation.truth, naive, default, strict=True)]
    shares = ["hessian_coverage95", "auto_coverage95"]
    table = pd.DataFrame(rows, columns=["situation", "estimate", *shares]).assign(runs=runs)
    return table.assign(**{f"{share}_error": share_error(table[share], runs) for share in shares})


def _coverage(
    situation: Situation, study: dict[str, Any], records: list[Floats], kind: str
) -> Floats:
    """The first record settles the mesh. A fit that fails does not cover."""
    measured = dict(zip(study["outputs"], np.atleast_2d(records[0]), strict=True))
    loaded = load_study(study, pd.DataFrame(situation.rows | measured))
    first = estimate_study(loaded, search=SearchOptions(starts=1, processes=1)).solution
    which = [first.problem.names.index(name) for name in situation.truth]
    truth, covered = np.array(list(situation.truth.values())), np.zeros(len(which))
    for index, record in enumerate(records):
        problem = first.problem.with_samples(record.ravel())
        try:
            low, high = estimate(problem, first.z.copy(), covariance=kind).intervals.ends[:, which]
        except (ConvergenceError, CovarianceError) as error:
            print(f"run {index} failed: {error}")
            continue
        covered += (low <= truth) & (truth <= high)
    return covered / len(records)


def _autoregression(rng: np.random.Generator, count: int, pole: float) -> Floats:
    """Stationary, and of unit variance."""
    values = rng.standard_normal(count)
    for k in range(1, count):
        values[k] = pole * values[k - 1] + np.sqrt(1 - pole**2) * values[k]
    return values


def _curve(value: str, **parameters: Any) -> dict[str, Any]:
    return {"outputs": {"y": {"value": value, "sigma": "s"}}, "parameters": parameters | {"s": 0.1}}


_DECAY = _curve("x", k=0.5) | {"states": {"x": "-k*x"}}


def _decay(
    count: int, noise: Callable[[np.random.Generator, Floats], Floats], **keys: Any
) -> Situation:
    t = np.linspace(0, 6, count)
    x = 3 * np.exp(-0.7 * t)
    return Situation(_DECAY | keys, {"t": t}, lambda rng: x + noise(rng, x), {"k": 0.7, "x(0)": 3})


def _situations() -> Iterator[tuple[str, Situation]]:
    def drift(size: float, pole: float) -> Callable[[np.random.Generator, Floats], Floats]:
        return lambda rng, x: size * _autoregression(rng, len(x), pole)

    def relative(rng: np.random.Generator, x: Floats) -> Floats:
        return rng.normal(0, 0.01 + 0.05 * x)

    def shared(rng: np.random.Generator, x: Floats) -> Floats:
        return 0.05 * (0.9**0.5 * rng.normal(size=len(x)) + 0.1**0.5 * rng.normal(size=(2, len(x))))

    yield "white noise", _decay(60, drift(0.05, 0))
    yield "mild drift", _decay(60, drift(0.05, 0.4))
    yield "strong drift", _decay(200, drift(0.05, 0.8))
    yield "relative noise, short", _decay(40, relative)
    yield "relative noise, long", _decay(150, relative)
    stated = {"outputs": {"y": {"value": "x", "sigma": 0.05}}, "parameters": {"k": 0.5}}
    yield "understated sigma", _decay(60, drift(0.07, 0), **stated)
    sensors = {name: {"value": "x", "sigma": f"s{name}"} for name in "ab"}
    sigmas = {"k": 0.5, "sa": 0.1, "sb": 0.1}
    yield "shared sensor noise", _decay(80, shared, outputs=sensors, parameters=sigmas)
    yield "overdispersed counts", _counts()
    yield "runs that differ", _runs()
    yield from _regressions()
    yield "process noise", _noisy_map()
    yield "switched input", _valve()


def _counts() -> Situation:
    t, study = np.arange(40.0), {"states": {"x": "k*x"}, "parameters": {"k": 0.1}}
    study |= {"outputs": {"y": {"value": "x", "noise": "poisson"}}}

    def draw(rng: np.random.Generator) -> Floats:
        return 1.0 * rng.poisson(20 * np.exp(0.08 * t) * rng.gamma(150, 1 / 150, len(t)))

    return Situation(study, {"t": t}, draw, {"k": 0.08, "x(0)": 20})


def _runs() -> Situation:
    t, run = np.tile(np.linspace(0, 4, 6), 12), np.arange(12).repeat(6)

    def draw(rng: np.random.Generator) -> Floats:
        return rng.normal(3 * np.exp(-rng.normal(0.7, 0.06, 12)[run] * t), 0.05)

    study = _DECAY | {"initial": {"x": 3}, "group": "run"}
    return Situation(study, {"t": t, "run": 1.0 * run}, draw, {"k": 0.7})


def _regressions() -> Iterator[tuple[str, Situation]]:
    def around(exact: Floats, sigma: float) -> Draw:
        return lambda rng: rng.normal(exact, sigma)

    t, truth = np.linspace(0, 8, 40), {"A": 3.0, "a": 1.5, "B": 2.0, "b": 0.4}
    study = _curve("A*exp(-a*t) + B*exp(-b*t)", **truth)
    draw = around(3 * np.exp(-1.5 * t) + 2 * np.exp(-0.4 * t), 0.06)
    yield "two exponentials", Situation(study, {"t": t}, draw, truth)
    t = np.array([0.2, 0.5, 1, 2, 3, 4]).repeat(2)
    study = _curve("V*t/(K + t)", V={"guess": 5, "lower": 0}, K={"guess": 2, "lower": 0})
    draw = around(10 * t / (5 + t), 0.3)
    yield "no saturation yet", Situation(study, {"t": t}, draw, {"V": 10, "K": 5})
    t, study = (
        np.linspace(0, 3, 30),
        _curve("A*exp(-k*t) + b", A=2, k=1, b={"guess": 1, "lower": 0}),
    )
    draw = around(3 * np.exp(-0.7 * t) + 0.05, 0.08)
    yield "baseline near a bound", Situation(study, {"t": t}, draw, {"A": 3, "k": 0.7})


def _noisy_map() -> Situation:
    def draw(rng: np.random.Generator) -> Floats:
        return rng.normal(_autoregression(rng, 200, 0.6) / 0.8, 1)

    study = {"discrete": True, "states": {"x": "a*x"}, "diffusion": {"x": 1}}
    study |= {"outputs": {"y": {"value": "x", "sigma": 1}}, "parameters": {"a": 0.3}}
    return Situation(study, {"t": np.arange(200.0)}, draw, {"a": 0.6}, {"estimator": "joint"})


def _valve() -> Situation:
    t = np.arange(120.0)
    u = 1.0 * (np.sin((t // 6) ** 2) > 0)
    exact = 2 * (1 - np.exp(-0.3 * (t[:, None] - t).clip(0))) @ np.diff(u, prepend=0)
    study = _curve("x", k=0.5, g=1) | {"states": {"x": "k*(g*u - x)"}, "initial": {"x": 0}}
    return Situation(
        study | {"inputs": ["u"]},
        {"t": t, "u": u},
        lambda rng: rng.normal(exact, 0.02),
        {"k": 0.3, "g": 2},
        {"inputs": {"u": {"hold": "linear"}}},
    )
