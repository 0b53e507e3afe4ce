"""Random effects: a fit's time against its subjects, and the coverage of its intervals.

    python benchmarks/populations.py [subjects] [coverage] [--runs 1000] [--study STUDY.yaml]

The subjects take one oral dose, and differ in clearance, volume and absorption. A time is that of
`kktcov.fit` on one core, with the model's compilation. `--study` times a study of your own too.
"""

import argparse

import numpy as np
import pandas as pd
from common import Verdicts, median_time, timed, use_one_core

import kktcov

HOURS, DOSE = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), 320
MEANS, SPREADS, SIGMA = {"CL": 2.8, "V": 32, "ka": 1.5}, {"CL": 0.25, "V": 0.15, "ka": 0.6}, 0.5
STUDY = {
    "states": {"gut": "-ka_i*gut", "plasma": "ka_i*gut - CL_i/V_i*plasma"},
    "definitions": {f"{name}_i": f"{name}*exp(eta_{name})" for name in MEANS},
    "random": {f"eta_{name}": f"omega_{name}" for name in MEANS},
    "outputs": {"DV": {"value": "plasma/V_i", "sigma": "sigma"}},
    "parameters": {"CL": 1, "V": {"guess": 20, "lower": 10}, "ka": 1, "sigma": 1}
    | {f"omega_{name}": 0.5 for name in MEANS},
    "initial": {"gut": DOSE, "plasma": 0},
    "start": 0,
    "group": "ID",
    "time": "TIME",
}
# The same model solved, which makes a thousand fits affordable.
SOLVED = {key: value for key, value in STUDY.items() if key not in ("states", "initial", "start")}
SOLVED["outputs"] = {
    "DV": {
        "value": f"{DOSE}*ka_i/(V_i*ka_i - CL_i)*(exp(-CL_i/V_i*t) - exp(-ka_i*t))",
        "sigma": "sigma",
    }
}


def subjects(count):
    rng = np.random.default_rng(0)
    clearance, volume, ka = (rng.lognormal(np.log(MEANS[x]), SPREADS[x], (count, 1)) for x in MEANS)
    ke = clearance / volume
    level = DOSE / volume * ka / (ka - ke) * (np.exp(-ke * HOURS) - np.exp(-ka * HOURS))
    columns = {"ID": np.arange(count).repeat(len(HOURS)), "TIME": np.tile(HOURS, count)}
    return pd.DataFrame(columns | {"DV": rng.normal(level, SIGMA).ravel()})


def coverage(runs, verdicts):
    found = kktcov.calibrate(SOLVED, subjects(40), runs=runs)
    print(found)
    shares = found.estimates.loc[list(MEANS), "interval_coverage95"]
    verdicts.require(shares.between(0.93, 0.97).all(), "the means' coverage is outside 93 to 97%")


def growth(verdicts):
    times = [timed(kktcov.fit, STUDY, subjects(n), processes=1)[0] for n in (12, 12, 100, 1000)][1:]
    print("12, 100 and 1,000 subjects: " + ", ".join(f"{seconds:.2f} s" for seconds in times))
    verdicts.require(times[2] < 12 * times[1], "1,000 subjects take over 12x the time of 100")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=("subjects", "coverage"))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--study")
    arguments, verdicts = parser.parse_args(), Verdicts()
    if "coverage" in arguments.parts:
        coverage(arguments.runs, verdicts)
    use_one_core()
    if "subjects" in arguments.parts:
        growth(verdicts)
    if arguments.study:
        seconds = median_time(lambda: kktcov.fit(arguments.study, processes=1), budget=5)
        print(f"{arguments.study}: {seconds:.2f} s")
    verdicts.conclude()


if __name__ == "__main__":
    main()
