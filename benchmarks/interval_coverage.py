"""How often the 95% intervals hold the truth of a simulated decay.

Usage: python benchmarks/interval_coverage.py [RUNS [TABLE]]

The table `kinds` crosses the kinds of covariance with noise that the study may not describe. In the
table `designs` the study is right, but has few data or another likelihood; it takes twice the runs.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.shooting.engine import Shooting
from kktcov.inference.calibration.monte_carlo import MonteCarlo
from kktcov.inference.errorbars.kinds import COVARIANCES
from kktcov.inference.errorbars.misfit import evenness_warnings
from kktcov.inference.errorbars.whiteness import whiteness_warnings
from kktcov.inference.estimate import estimate, estimate_study
from kktcov.inference.simulation.simulator import Simulator
from kktcov.readers.load import load_study
from kktcov.study import refusal

STUDY = {
    "states": {"x": "-k*x"},
    "outputs": {"y": {"value": "x", "sigma": "sigma"}},
    "parameters": {"k": 1, "sigma": 0.1},
    "mesh": {"scheme": "lobatto", "step": 0.25},
}
RATE, START, SIGMA, END = 0.5, 1.0, 0.05, 10.0
TRUTH = {0: RATE, 2: START}  # by position among the estimates


def even(count):
    return np.linspace(0, END, count)


def scattered(count):
    return np.append(0, np.sort(np.random.default_rng(0).uniform(0, END, count - 1)))


def white(times):
    return np.eye(len(times))


def unequal(times):
    """Twenty times as large at the start as at the end."""
    return np.diag((0.2 + 3.8 * np.exp(-times)) ** 2)


def autoregressive(coefficient, count):
    """`coefficient` is the correlation across a step of `even(count)`."""

    def covariance(times):
        lags = abs(times - times[:, None]) * (count - 1) / END
        return coefficient ** (lags if coefficient > 0 else lags.round())

    return covariance


CASES = {
    "white, 8 samples": (even(8), white),
    "white, 20 samples": (even(20), white),
    "white, 100 samples": (even(100), white),
    "unequal, 20 samples": (even(20), unequal),
    "unequal, 100 samples": (even(100), unequal),
    "unequal, 500 samples": (even(500), unequal),
    "AR(1) 0.8, 30 samples": (even(30), autoregressive(0.8, 30)),
    "AR(1) 0.8, 100 samples": (even(100), autoregressive(0.8, 100)),
    "AR(1) -0.6, 100 samples": (even(100), autoregressive(-0.6, 100)),
    "AR(1) 0.8, 500 samples at random times": (scattered(500), autoregressive(0.8, 500)),
    "AR(1) 0.8, 500 samples less a random 40%": (
        even(500)[np.append(True, np.random.default_rng(0).random(499) > 0.4)],
        autoregressive(0.8, 500),
    ),
}


def profile_holds(solution, index, value):
    """The profile interval holds a value if the best fit with it is nearly as likely."""
    problem = solution.problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[index] = upper[index] = value
    held = solve(problem.with_bounds(lower, upper), solution.z)
    return 2 * (held.cost - solution.cost) < stats.chi2.ppf(0.95, 1)


def measure(times, noise, runs):
    rng, curve = np.random.default_rng(1), START * np.exp(-RATE * times)
    draws = rng.multivariate_normal(curve, SIGMA**2 * noise(times), runs, method="cholesky")
    first = estimate_study(load_study(STUDY, pd.DataFrame({"t": times, "y": draws[0]}))).solution
    hits, warned = {kind: [] for kind in [*COVARIANCES, "profile"]}, Counter()
    for draw in draws:
        fit = estimate(first.problem.with_samples(draw), first.z)
        solution = fit.solution
        warned["coloured_residuals"] += len(whiteness_warnings(solution.problem, fit.residuals))
        warned["unequal_noise"] += len(evenness_warnings(solution.problem, fit.residuals))
        for kind, make in COVARIANCES.items():
            reach = stats.norm.ppf(0.975) * np.sqrt(make(solution).covariance.diagonal())
            hits[kind].append([abs(solution.z[i] - true) < reach[i] for i, true in TRUTH.items()])
        hits["profile"].append([profile_holds(solution, *pair) for pair in TRUTH.items()])
    cells = {kind: "{:.0%}, {:.0%}".format(*np.mean(rows, axis=0)) for kind, rows in hits.items()}
    return cells | {kind: f"{count / runs:.1%}" for kind, count in warned.items()}


def rows(samples, runs=1, **columns):
    times = np.linspace(0, 4, samples)
    table = {"t": np.tile(times, runs), "y": 1, "run": np.repeat(np.arange(runs), samples)}
    return pd.DataFrame(table | columns)


Y = STUDY["outputs"]["y"]
OWN_SIGMA = {"sigma": {"guess": SIGMA, "per_experiment": True}}
ASSAY = {"value": "gain*x", "sigma": "assay"}
COUNT = {"value": "100*x", "noise": "negative_binomial", "dispersion": "dispersion"}
VALUES = {"k": RATE, "x(0)": START, "sigma": SIGMA, "gain": 2, "assay": 0.2, "dispersion": 5}
VALUES["onset"] = 2.01
# The rows, the outputs, and the parameters besides the rate.
DESIGNS = {
    "7 samples": (rows(7), {"y": Y}, {"sigma": SIGMA}),
    "ten runs of 3 samples": (rows(3, 10), {"y": Y}, {"sigma": SIGMA}),
    "six runs of 6, a sigma each": (rows(6, 6), {"y": Y}, OWN_SIGMA),
    "40 samples, and 3 with their own gain and sigma": (
        rows(40, z=np.where(np.arange(40) % 15, np.nan, 1)),
        {"y": Y, "z": ASSAY},
        {"sigma": SIGMA, "gain": 2, "assay": 0.2},
    ),
    "normal, 200 samples": (rows(200), {"y": Y}, {"sigma": SIGMA}),
    "the same, 30% censored": (rows(200), {"y": Y | {"limit": 0.25}}, {"sigma": SIGMA}),
    "laplace, 200": (rows(200), {"y": Y | {"noise": "laplace"}}, {"sigma": SIGMA}),
    "poisson, 200": (rows(200), {"y": {"value": "20*x", "noise": "poisson"}}, {}),
    "negative_binomial, 200": (rows(200), {"y": COUNT}, {"dispersion": 5}),
    "binomial, 200": (rows(200), {"y": {"value": "0.8*x", "noise": "binomial", "trials": 20}}, {}),
}
# The same, and further keys of the study.
DESIGNS["an event at an estimated time, 200"] = (
    rows(200),
    {"y": Y},
    {"sigma": SIGMA, "onset": VALUES["onset"]},
    {
        "states": {"x": "feed - k*x", "feed": 0},
        "initial": {"feed": 0},
        "events": [{"at": "onset", "set": {"feed": 1}}],
        "mesh": {"step": 0.25},
    },
)


def measure_design(runs, data, outputs, parameters, keys=()):
    """For each kind of estimate: the coverage of its interval, and that of ±1.96 std."""
    study = STUDY | {"outputs": outputs, "parameters": {"k": RATE} | parameters, "group": "run"}
    study = load_study(study | dict(keys), data)
    problem = Shooting.of(study) if refusal(study, "scheme") else Collocation.of(study)
    kinds = [name.partition("[")[0] for name in problem.names]
    simulator = Simulator(problem, dict(zip(problem.names, map(VALUES.get, kinds), strict=True)))
    found = MonteCarlo(simulator, seed=1).run(range(runs))
    table = found.summary().groupby(kinds, sort=False).mean()
    cells = {
        name: f"{row.interval_coverage95:.1%} ({row.coverage95:.0%})"
        for name, row in table.iterrows()
    }
    return {"failed": len(found.failures)} | cells


def main():
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    tables = sys.argv[2:] or ["designs", "kinds"]
    if "designs" in tables:
        table = {name: measure_design(2 * runs, *case) for name, case in DESIGNS.items()}
        print(f"Coverage of the interval (and of ±1.96 std) over {2 * runs:,} runs")
        print(pd.DataFrame(table).T.to_string(na_rep=""), flush=True)
    if "kinds" in tables:
        table = {name: measure(*case, runs) for name, case in CASES.items()}
        print(f"Coverage of k, x(0) by ±1.96 std over {runs:,} runs")
        print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
