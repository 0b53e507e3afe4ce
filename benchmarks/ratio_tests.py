"""How often `kktcov.compare` rejects a true model at the 5% level.

The truth is a decay to zero with an estimated sigma, and the larger model adds a background: one of
either sign, or one that cannot be negative.
"""

import argparse

import numpy as np
import pandas as pd
from common import Verdicts

import kktcov
from kktcov.processes import map_in_processes

TIMES = np.linspace(0, 4, 20)
MODEL = {"states": {"x": "-k*x"}, "outputs": {"y": {"value": "x + b", "sigma": "sigma"}}}
SHARED = {"k": 0.7, "sigma": 0.05}
NULL = MODEL | {"parameters": SHARED, "constants": {"b": 0}}
LARGER = {
    "of either sign": MODEL | {"parameters": SHARED | {"b": 0.01}},
    "at least zero": MODEL | {"parameters": SHARED | {"b": {"guess": 0.01, "lower": 0}}},
}


def p_values(seed):
    noise = 0.05 * np.random.default_rng(seed).standard_normal(len(TIMES))
    data = pd.DataFrame({"t": TIMES, "y": 5 * np.exp(-0.7 * TIMES) + noise})
    null, *larger = (kktcov.fit(study, data, starts=1) for study in (NULL, *LARGER.values()))
    tests = (kktcov.compare(null, fit, nested=True).tests for fit in larger)
    return [test.loc[0, ["p_value", "p_chi2"]].tolist() for test in tests]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--processes", type=int)
    arguments, verdicts = parser.parse_args(), Verdicts()
    p_values(0)  # Compiles the models before the processes fork.
    rejected = np.mean(
        np.array(list(map_in_processes(p_values, range(arguments.data_sets), arguments.processes)))
        < 0.05,
        axis=0,
    )
    print("| The background is | Rejected by `p_value` | by `p_chi2` |\n|---|--:|--:|")
    for name, (own, plain) in zip(LARGER, rejected, strict=True):
        print(f"| {name} | {own:.1%} | {plain:.1%} |")
        verdicts.require(0.035 <= own <= 0.065, f"{name}: outside 3.5 to 6.5%")
    verdicts.conclude()
