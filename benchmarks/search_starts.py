"""How often the search finds the best optimum of the models in search_models.yaml, and by what.

    python benchmarks/search_starts.py [names] [--seeds 3] [--factor 10] [--without ORIGIN]

Each seed draws the noise, the search's seed, and guesses that are each too high or too low, by
between 3 and the factor. A fit succeeds if its log-likelihood is within 0.5 of that of a local fit
from the true values, or above it. The work is the search's own count of operations, which is the
same on any machine. `--without` leaves out the generator of starts that has this origin.
"""

import argparse
import contextlib
import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from common import ROOT, use_one_core
from ruamel.yaml import YAML

import kktcov
from kktcov.inference.estimate import estimate_study
from kktcov.readers.load import load_study
from kktcov.search import driver
from kktcov.search.joint import JointStrategy
from kktcov.search.options import SearchOptions

MODELS = YAML(typ="safe").load(ROOT / "benchmarks/search_models.yaml")
LEAST_FACTOR = 3
MARGIN = 0.5  # of log-likelihood


class Trial(NamedTuple):
    """`finder` is the origin of the first start that reached the search's best optimum."""

    success: bool
    finder: str
    operations: float
    seconds: float


def rows_of(sampling, outputs, rng):
    """The data's table, with no measurements yet."""
    if "even" in sampling:
        times = np.linspace(*sampling["even"])
    elif "log" in sampling:
        times = np.geomspace(*sampling["log"])
    elif "random" in sampling:
        times = np.sort(rng.uniform(*sampling["random"]))
    else:
        times = sampling["times"]
    rows = pd.DataFrame({"t": times} | dict.fromkeys(outputs, np.nan))
    for name, levels in sampling.get("inputs", {}).items():
        rows[name] = np.take(levels, np.arange(len(rows)) * len(levels) // len(rows))
    if "doses" in sampling:
        doses = pd.DataFrame(sampling["doses"].items(), columns=["t", "AMT"])
        rows = pd.concat([doses, rows]).sort_values("t", kind="stable")
    for name, values in sampling.get("groups", {}).items():
        rows = pd.concat(rows.assign(run=f"run{value}", **{name: value}) for value in values)
    return rows.reset_index(drop=True)


def misguessed(parameter, factor, rng):
    """A guess that would pass a bound is drawn between the bound and the true value."""
    parameter = parameter if isinstance(parameter, dict) else {"guess": parameter}
    error = np.exp(rng.choice([-1, 1]) * rng.uniform(np.log(LEAST_FACTOR), np.log(factor)))
    guess = parameter["guess"] * error
    inside = np.clip(guess, parameter.get("lower", -np.inf), parameter.get("upper", np.inf))
    if inside != guess:
        guess = inside + rng.uniform(0, 0.5) * (parameter["guess"] - inside)
    return parameter | {"guess": float(guess)}


def studies(name, seed, factor):
    """The study with the true values as its guesses, and the one that a user might write."""
    rng = np.random.default_rng([seed, *name.encode()])
    true = {"start": 0} | MODELS[name]
    sampling = true.pop("sampling")
    if "groups" in sampling:
        true["group"] = "run"
    data = kktcov.simulate(true, rows_of(sampling, true["outputs"], rng), seed=seed).data
    guessed = true | {
        "parameters": {key: misguessed(p, factor, rng) for key, p in true["parameters"].items()},
        "initial": {key: x for key, x in true.get("initial", {}).items() if type(x) is not dict},
    }
    return load_study(true, data), load_study(guessed, data)


def log_likelihood(study, **options):
    search = SearchOptions(processes=1, allow_flat=True, **options)
    return estimate_study(study, search=search).solution.log_likelihood


@contextlib.contextmanager
def recorded_starts():
    """Yields a list that receives each start's origin and attempt."""
    starts, read = [], driver.Search._read

    def recording(search, job, attempt):
        starts.append((job.generator.origin, attempt))
        return read(search, job, attempt)

    with mock.patch.object(driver.Search, "_read", recording):
        yield starts


def trial(name, seed, factor):
    true, guessed = studies(name, seed, factor)
    wanted, found = log_likelihood(true, starts=1), -np.inf
    began = time.process_time()
    with recorded_starts() as starts, contextlib.suppress(kktcov.KktcovError):
        found = log_likelihood(guessed, seed=seed)
    seconds = time.process_time() - began
    costs = [(origin, attempt.optimum.cost) for origin, attempt in starts if attempt.optimum]
    least = min((cost for _, cost in costs), default=np.inf)
    finder = next((origin for origin, cost in costs if cost < least + MARGIN), "none")
    operations = sum(attempt.operations for _, attempt in starts)
    return Trial(found > wanted - MARGIN, finder, operations, seconds)


def print_row(name, trials):
    successes, _, operations, seconds = zip(*trials, strict=True)
    share = f"{sum(successes)}/{len(trials)}"
    print(f"{name:24} {share:>9} {sum(operations) / 1e9:9.1f} {sum(seconds):9.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--factor", type=float, default=10)
    origins = [generator.origin for generator in JointStrategy.generators]
    parser.add_argument("--without", action="append", default=[], choices=origins)
    arguments = parser.parse_args()
    use_one_core()
    kept = [g for g in JointStrategy.generators if g.origin not in arguments.without]
    JointStrategy.generators = kept
    print(f"{'':24} {'successes':>9} {'work/1e9':>9} {'seconds':>9}")
    trials = []
    for name in arguments.names:
        trials += [trial(name, seed, arguments.factor) for seed in range(arguments.seeds)]
        print_row(name, trials[-arguments.seeds :])
    print_row("all", trials)
    print("\nThe first start to reach the best optimum, in the fits that succeeded:")
    for finder, count in Counter(fit.finder for fit in trials if fit.success).most_common():
        print(f"{count:5} {finder}")


if __name__ == "__main__":
    main()
