"""Published PEtab problems: their likelihoods, a fit of each, and starts beside pyPESTO's.

    python benchmarks/petab.py FOLDER nominal fits
    python benchmarks/petab.py FOLDER random moved --peer VENV/bin/python --cache CACHE

FOLDER has a folder for each problem of the PEtab benchmark collection, and `expected.csv` with the
columns `problem`, `nominal_log_likelihood` and `best_known`. The peer's environment needs
`pip install swig amici "pypesto[amici,petab,fides]"` and a C++ compiler. CACHE keeps its compiled
models and its finished starts; delete it to measure the peer again. Times are processor seconds.
"""

import argparse
import hashlib
import json
import math
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Verdicts, use_one_core

from kktcov.engines import solve
from kktcov.engines.shooting.engine import Shooting
from kktcov.errors import KktcovError
from kktcov.readers.load import load_study

COMPARED = ("Boehm", "Crauste", "Elowitz", "Fiedler", "Fujita", "Sneyd")
STARTS = {"random": 50, "moved": 20}
LARGEST_MOVE = 3
# A log-likelihood this close to the best counts as the same optimum.
SAME_OPTIMUM = 0.5
LONGEST_FIT = 150


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=("nominal", "fits", *STARTS))
    parser.add_argument("--only", nargs="+", metavar="AUTHOR", help="such as Boehm")
    parser.add_argument("--peer", type=Path, help="the Python that has pyPESTO")
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--starts", type=int, help="default: 50 random, 20 moved")
    parser.add_argument("--cap", type=float, default=30, help="seconds a start (default: 30)")
    parser.add_argument("--peer-only", action="store_true", help="only fill the cache")
    arguments = parser.parse_args()
    if set(arguments.parts) & set(STARTS) and not (arguments.peer and arguments.cache):
        parser.error("the comparison needs --peer and --cache")
    return arguments


def problems(arguments, default=("",)):
    """Each one's author, YAML file and expected values."""
    for row in pd.read_csv(arguments.folder / "expected.csv").itertuples():
        if row.problem.startswith(tuple(arguments.only or default)):
            (file,) = (arguments.folder / row.problem).glob("*.yaml")
            yield row.problem.partition("_")[0], file, row


def best_known(expected):
    return np.nanmax([expected.best_known, expected.nominal_log_likelihood])


def command(name, file, result, *flags):
    """A fresh process, from the files to the result: its log-likelihood, and its time."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "kktcov", name, file, "--out", folder, "--no-report", *flags]
        before = sum(os.times()[2:4])
        try:
            subprocess.run(line, capture_output=True, timeout=2 * LONGEST_FIT, check=True)
            value = json.loads(Path(folder, result).read_text(encoding="utf-8"))["log_likelihood"]
        except subprocess.SubprocessError:
            value = math.nan
        return value, sum(os.times()[2:4]) - before


def nominal(arguments, verdicts):
    print("\n| problem | log-likelihood at the nominal values | expected |\n|---|---|---|")
    for author, file, expected in problems(arguments):
        value, _ = command("simulate", file, "simulation.json")
        wanted = expected.nominal_log_likelihood
        print(f"| {author} | {value:.3f} | {wanted:.3f} |", flush=True)
        verdicts.require(abs(value - wanted) <= 0.02 + 1e-5 * abs(wanted), f"{author}'s likelihood")


def fits(arguments, verdicts):
    print("\n| problem | states | experiments | estimates | --starts 1 | best known | seconds |")
    print("|---" * 7 + "|")
    for author, file, expected in problems(arguments):
        study, best = load_study(file), best_known(expected)
        value, seconds = command("fit", file, "fit.json", "--starts", "1")
        sizes = map(len, (study.model.states, study.experiments, study.model.parameters))
        cells = [author, *map(str, sizes), f"{value:.2f}", f"{best:.2f}", f"{seconds:.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        verdicts.require(value >= best - SAME_OPTIMUM and seconds <= LONGEST_FIT, f"{author}'s fit")


def start_point(study, kind, index):
    """Uniform between the bounds on each parameter's scale, or near the nominal values."""
    rng, point = np.random.default_rng([list(STARTS).index(kind), index]), {}
    for (name, unknown), u in zip(
        study.model.parameters.items(), rng.random(len(study.model.parameters)), strict=True
    ):
        if kind == "moved":
            point[name] = min(
                max(unknown.guess * LARGEST_MOVE ** (2 * u - 1), unknown.lower), unknown.upper
            )
        elif unknown.log:
            point[name] = unknown.lower * (unknown.upper / unknown.lower) ** u
        else:
            point[name] = unknown.lower + (unknown.upper - unknown.lower) * u
    return point


def peer_runs(arguments, author, file, points):
    """The time of its compilation; and each start's log-likelihood and time."""
    arguments.cache.mkdir(parents=True, exist_ok=True)
    record = arguments.cache / f"{author}.jsonl"
    record.touch()

    def recorded():
        return dict(map(json.loads, record.read_text(encoding="utf-8").splitlines()))

    known = recorded()
    keys = [hashlib.sha256(json.dumps([arguments.cap, x]).encode()).hexdigest() for x in points]
    job = {
        "problem": str(file),
        "model": str(arguments.cache / author),
        "record": str(record),
        "compile": "compilation" not in known,
        "cap": arguments.cap,
        "starts": {key: x for key, x in zip(keys, points, strict=True) if key not in known},
    }
    if job["compile"] or job["starts"]:
        # Without -I, this file would be taken for the petab library.
        line = [arguments.peer, "-I", Path(__file__).with_name("petab_peer.py")]
        path = {"PATH": f"{arguments.peer.parent}{os.pathsep}{os.environ['PATH']}"}
        with (arguments.cache / f"{author}.log").open("w", encoding="utf-8") as log:
            streams = {"input": json.dumps(job), "stdout": log, "stderr": log, "text": True}
            subprocess.run(line, env=os.environ | path, check=True, **streams)
        known = recorded()
    return known["compilation"], np.array([known[key] for key in keys]).reshape(-1, 2)


def own_runs(study, points, cap):
    """One local fit from each point, of a model that is compiled once, as the peer's is."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    problem, runs = Shooting.of(study), []
    for point in points:
        before = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, cap)
        try:
            value = solve(problem, np.array([point[name] for name in problem.names])).log_likelihood
        except (KktcovError, TimeoutError):
            value = -math.inf
        signal.setitimer(signal.ITIMER_PROF, 0)
        runs.append((value, time.process_time() - before))
    return np.array(runs)


def compare(arguments, verdicts, kind):
    count, ratios = arguments.starts or STARTS[kind], []
    print(f"\n{count} {kind} starts, each stopped after {arguments.cap:g} s\n")
    print("| problem | best | hits | peer's hits | s a hit | peer's | ratio | peer's compilation |")
    print("|---" * 8 + "|")
    for author, file, expected in problems(arguments, COMPARED):
        study = load_study(file)
        # The first point loads each tool's code, and shows that both solve the same problem.
        points = [{name: unknown.guess for name, unknown in study.model.parameters.items()}]
        points += [start_point(study, kind, index) for index in range(count)]
        compilation, theirs = peer_runs(arguments, author, file, points)
        if arguments.peer_only:
            continue
        ours = own_runs(study, points, arguments.cap)
        stayed = min(ours[0, 0], theirs[0, 0]) >= expected.nominal_log_likelihood - SAME_OPTIMUM
        verdicts.require(stayed, f"both tools' fits of {author} from its nominal values")
        both = ours[1:], theirs[1:]
        best = max(best_known(expected), *(np.nanmax(runs[:, 0]) for runs in both))
        hits = [int((runs[:, 0] >= best - SAME_OPTIMUM).sum()) for runs in both]
        # With no hit, the time of all starts is a lower limit of the time a hit takes.
        costs = [runs[:, 1].sum() / max(n, 1) for runs, n in zip(both, hits, strict=True)]
        shown = [f"{'' if n else '> '}{cost:.3g}" for cost, n in zip(costs, hits, strict=True)]
        ratio = costs[0] / costs[1]
        mark = "none" if not any(hits) else ("" if all(hits) else "< " if hits[0] else "> ")
        cells = [author, f"{best:.2f}", *map(str, hits), *shown]
        cells += [f"{mark}{ratio:.2g}" if any(hits) else mark, f"{compilation:.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        # With no hit of our own the ratio is a lower limit, which would flatter the mean.
        ratios += [ratio] if hits[0] else []
        verdicts.require(kind == "random" or hits[0] >= hits[1], f"{author}'s moved starts")
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean of the {len(ratios)} ratios: {mean:.2g}")
        verdicts.require(kind == "moved" or mean <= 0.5, "half the peer's time a hit")


def main():
    arguments, verdicts = parse_arguments(), Verdicts()
    if not arguments.peer_only:
        use_one_core()
    for part in arguments.parts:
        if part in STARTS:
            compare(arguments, verdicts, part)
        else:
            {"nominal": nominal, "fits": fits}[part](arguments, verdicts)
    if not arguments.peer_only:
        verdicts.conclude()


if __name__ == "__main__":
    main()
