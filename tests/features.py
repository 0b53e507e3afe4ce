"""A small study for each feature of a model, with its output in closed form.

The closed forms use nothing of kktcov. Each takes the rows' times and the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

SIGMA, LIMIT = 0.05, 0.3
TIMES = np.arange(41) / 4
SWITCHED = np.select([TIMES < 1, TIMES < 5], [1.0, 3.0], 2.0)


@dataclass(frozen=True)
class Noise:
    """`of` gives SciPy's distribution around a value."""

    keys: dict
    of: Callable
    limit: float = -np.inf

    def cost(self, measured, value):
        law = self.of(value)
        density = law.logpmf if hasattr(law.dist, "pmf") else law.logpdf
        return -np.where(measured < self.limit, law.logcdf(self.limit), density(measured)).sum()


NORMAL = Noise({"sigma": SIGMA}, lambda value: stats.norm(value, SIGMA))
CENSORED = Noise(NORMAL.keys, NORMAL.of, LIMIT)
POISSON = Noise({"noise": "poisson"}, stats.poisson)


@dataclass(frozen=True)
class Feature:
    """`doses` are further rows, each of which goes before the samples at its time."""

    keys: dict
    value: str
    truth: dict
    closed_form: Callable
    noise: Noise = NORMAL
    output: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    doses: list = field(default_factory=list)

    @property
    def study(self):
        guesses = {name: {"guess": 0.9 * v, "lower": v / 3} for name, v in self.truth.items()}
        outputs = {"y": {"value": self.value} | self.noise.keys | self.output}
        return {"outputs": outputs, "parameters": guesses} | self.keys

    def values(self, parameters):
        return self.closed_form(TIMES, *parameters)

    @property
    def measured(self):
        law = self.noise.of(self.values(self.truth.values()))
        return law.rvs(random_state=np.random.default_rng(1)).astype(float)

    def data(self, with_measurements=True):
        table = pd.DataFrame({"t": TIMES} | self.columns)
        if with_measurements:
            limit = self.noise.limit
            table["y"] = [f"<{limit}" if y < limit else y for y in self.measured]
        table = pd.concat([pd.DataFrame(self.doses), table]) if self.doses else table
        return table.sort_values("t", kind="stable", ignore_index=True)

    def cost(self, parameters):
        return self.noise.cost(self.measured, self.values(parameters))

    def slopes(self, parameters):
        return differences(self.values, parameters).T

    def optimum(self, start):
        """The estimates and their covariance, from the closed form."""
        found = optimize.minimize(self.cost, start, method="Nelder-Mead", tol=1e-8).x
        return found, np.linalg.inv(differences(lambda p: differences(self.cost, p), found))


def differences(function, point, step=1e-4):
    moves = step * np.diag(point)
    return np.array([(function(point + m) - function(point - m)) / (2 * m.sum()) for m in moves])


def decay(since, k):
    """What is left of a unit dose."""
    return np.where(since >= 0, np.exp(-k * np.maximum(since, 0)), 0)


def rise(since, k):
    """The response to a unit step."""
    return -np.expm1(-k * np.maximum(since, 0))


def switched(t, k, lag=0):
    """x' = k (u - x) from its steady state, with u as in SWITCHED."""
    return 1 + 2 * rise(t - 1 - lag, k) - rise(t - 5 - lag, k)


def absorbed(since, ka, k):
    return ka / (ka - k) * (decay(since, k) - decay(since, ka))


def saturating(t, k, K):
    """x' = -k z with z (K + x) = x, from x = 3, by Lambert's function."""
    return K * special.lambertw(3 / K * np.exp((3 - k * t) / K)).real


def bouncing(t, g, e):
    fall = np.sqrt(2 * 10 / g)
    bounces = fall * (1 + 2 * np.cumsum(np.append(0, e ** np.arange(1, 9))))
    count = np.searchsorted(bounces, t)
    since = t - bounces[count - 1]
    return np.where(count == 0, 10 - g * t**2 / 2, e**count * g * fall * since - g * since**2 / 2)


def at_steady_state(t, k, F):
    """An infusion of 2 F over 1.5 F, every 4; then at 6 a reset and a bolus of 3 F."""
    doses = -4 * np.arange(200)[:, None]
    infused = (rise(t - doses, k) - rise(t - doses - 1.5 * F, k)).sum(axis=0) * 2 / 1.5 / k
    return np.where(t < 6, infused, 3 * F * decay(t - 6, k))


def together(t, k, lag, half):
    x = switched(t, k, lag) * 2 * half + decay(t - 2, k) + 0.5 * decay(t - 7.1, k)
    return np.sqrt(x) - 0.8


def weekly(t, k, size):
    return -np.diff(size * np.exp(-k * np.append(-0.25, t) - k / 4))


DECAY = {"states": {"x": "-k*x"}, "initial": {"x": 1}}
LAG = {"inputs": {"u": {"hold": "previous"}}, "initial": {"x": "steady"}}


def noisy(noise, scale):
    return Feature(DECAY, "a*x", {"k": 0.3, "a": scale}, lambda t, k, a: a * decay(t, k), noise)


FEATURES = {
    "no state": Feature(
        {"inputs": {"u": {"hold": "previous"}}},
        "a*u*t/(K + t)",
        {"a": 2, "K": 1.5},
        lambda t, a, K: a * SWITCHED * t / (K + t),
        columns={"u": SWITCHED},
    ),
    "algebraic": Feature(
        {"states": {"x": "-k*z"}, "algebraic": {"z": "z*(K + x) - x"}, "initial": {"x": 3}},
        "x",
        {"k": 0.8, "K": 1.2},
        saturating,
    ),
    "steady start, with a total conserved": Feature(
        {
            "states": {"A": "b*B - k*u*A", "B": "k*u*A - b*B"},
            "inputs": {"u": {"hold": "previous"}},
            "initial": {"A": {"steady": 4}, "B": "steady"},
        },
        "B",
        {"k": 0.3, "b": 0.5},
        lambda t, k, b: (
            4 * k / (k + b) + 12 * k * b / (k + b) / (4 * k + b) * rise(t - 2, 4 * k + b)
        ),
        columns={"u": np.where(TIMES < 2, 1, 4)},
    ),
    "events at known and estimated times": Feature(
        DECAY
        | {"events": [{"at": [0, 2], "add": {"x": 1}}, {"at": "t0", "set": {"u": 1}}]}
        | {"states": {"x": "k*(u - x)", "u": 0}, "initial": {"x": 0, "u": 0}},
        "x",
        {"k": 0.9, "t0": 5.6},
        lambda t, k, t0: decay(t, k) + decay(t - 2, k) + rise(t - t0, k),
    ),
    "when": Feature(
        {
            "states": {"h": "v", "v": "-g"},
            "initial": {"h": 10, "v": 0},
            "events": [{"when": "h < 0", "set": {"v": "-e*v"}}],
        },
        "h",
        {"g": 2.2, "e": 0.8},
        bouncing,
    ),
    "doses with a lag": Feature(
        {
            "states": {"gut": "-3*gut", "x": "3*gut - k*x"},
            "initial": {"gut": 0, "x": 0},
            "doses": {"gut": {"lag": "lag", "fraction": "F"}},
        },
        "x",
        {"k": 0.5, "lag": 0.37, "F": 0.7},
        lambda t, k, lag, F: 2 * F * sum(absorbed(t - lag - 3 * n, 3, k) for n in range(3)),
        doses=[{"t": 0, "AMT": 2, "ADDL": 2, "II": 3}],
    ),
    "an infusion at steady state, and a reset": Feature(
        DECAY | {"initial": {"x": 0}, "doses": {"x": {"fraction": "F"}}},
        "x",
        {"k": 0.4, "F": 0.75},
        at_steady_state,
        doses=[
            {"t": 0, "AMT": 2, "RATE": 2 / 1.5, "SS": 1, "II": 4},
            {"t": 5.9, "AMT": 1e-9, "RATE": 1e-9},
            {"t": 6, "AMT": 3, "EVID": 4},
        ],
    ),
    "delay": Feature(
        LAG | {"states": {"x": "k*(u(t - lag) - x)"}},
        "x",
        {"k": 0.8, "lag": 0.62},
        switched,
        columns={"u": SWITCHED},
    ),
    "table": Feature(
        {"states": {"x": "f(t)"}, "initial": {"x": 0}, "derived": {"double": "2*x"}}
        | {"tables": {"f": {"x": [0, 3.1], "y": ["a", "b"]}}},
        "x",
        {"a": 1, "b": 0.2},
        lambda t, a, b: b * t + (a - b) * (3.1**2 - np.maximum(3.1 - t, 0) ** 2) / 6.2,
    ),
    "increments of a count": Feature(
        {"states": {"x": "k*(size - x)"}, "initial": {"x": 0}, "start": -0.25},
        "x",
        {"k": 0.3, "size": 2000},
        weekly,
        POISSON,
        output={"increment": True},
    ),
    "censoring": noisy(CENSORED, 2),
    "negative binomial": noisy(
        Noise(
            {"noise": "negative_binomial", "dispersion": 30},
            lambda value: stats.nbinom(30, 30 / (30 + value)),
        ),
        300,
    ),
    "binomial": noisy(
        Noise({"noise": "binomial", "trials": 200}, lambda p: stats.binom(200, p)), 0.7
    ),
    "laplace": noisy(
        Noise({"noise": "laplace", "sigma": SIGMA}, lambda v: stats.laplace(v, SIGMA)), 2
    ),
    "together": Feature(
        LAG
        | {
            "states": {"x": "k*(f(u(t - lag)) - z^2)"},
            "algebraic": {"z": "z^2 - x"},
            "initial": {"x": {"steady": 1}, "z": {"guess": 1}},
            "tables": {"f": {"x": [0, 4], "y": [0, "8*half"]}},
            "doses": {"x": {}},
            "events": [{"at": 7.1, "add": {"x": 0.5}}],
            "derived": {"root": "z + u"},
        },
        "z - 0.8",
        {"k": 0.8, "lag": 0.62, "half": 0.5},
        together,
        CENSORED,
        columns={"u": SWITCHED},
        doses=[{"t": 2, "AMT": 1}],
    ),
}
