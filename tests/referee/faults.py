"""What kktcov is known to get wrong. Mending a fault makes its test fail until it is taken out.

Each has the least study that shows it, and a predicate that tells from a drawn study alone
whether it is of that kind. A failure is only put down to it if it also has the symptom.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from referee.case import Case
from referee.reference.experiments import estimates, experiments


@dataclass(frozen=True)
class Fault:
    name: str
    reason: str
    applies: Callable
    # A pattern for the text of the failure.
    symptom: str
    example: Case


def example(command, rows, hints=None, **study):
    """A case whose rows are parted by spaces. By default x decays from 1, and y measures it."""
    defaults = {
        "states": {"x": "-x"},
        "initial": {"x": 1},
        "outputs": {"y": {"value": "x", "sigma": 0.1}},
        "data": "data.csv",
        "time": "t",
    }
    files = {"data.csv": "\n".join(rows.split()) + "\n"}
    return Case(command, defaults | study, files, **hints or {})


def all_rows(case):
    return [row for experiment in experiments(case) for row in experiment.rows]


def repeats_a_trigger(case):
    triggers = [event["when"] for event in case.study.get("events", []) if "when" in event]
    return len(set(triggers)) < len(triggers)


def repeats_an_increments_time(case):
    names = {name for name, entry in case.study["outputs"].items() if entry.get("increment")}
    return bool(names) and any(
        above["t"] == row["t"] and (names & row.keys() or case.command == "predict")
        for experiment in experiments(case)
        for above, row in pairwise(experiment.rows)
    )


def shares_a_steady_dose_between_lags(case):
    routes = [route for route in case.study.get("doses", {}).values() if "compartment" not in route]
    lags = {route.get("lag") for route in routes}
    return len(lags) > 1 and any(row.get("SS") for row in all_rows(case))


def has_a_log_laplace_prior(case):
    return any("log_laplace" in entry.get("prior", {}) for entry in estimates(case).values())


FAULTS = [
    Fault(
        "second when",
        "of two events with one `when`, the second never fires if the first makes it false",
        repeats_a_trigger,
        "Disagreement|Convergence",
        example(
            "simulate",
            "t,y 0,1 1,1",
            events=[{"when": "x < 0.5", "add": {"x": 1}}, {"when": "x < 0.5", "add": {"x": 2}}],
        ),
    ),
    Fault(
        "increment at a shared time",
        "an increment is 0 in a row that shares its time with the row above",
        repeats_an_increments_time,
        "Disagreement|is 0 at t",
        example(
            "simulate",
            "t,y 1,1 1,1",
            outputs={"y": {"value": "-x", "sigma": 0.1, "increment": True}},
            start=0,
        ),
    ),
    Fault(
        "steady dose with two lags",
        "where two states share a dose at steady state, the earlier doses all take one state's lag",
        shares_a_steady_dose_between_lags,
        "Disagreement",
        example(
            "simulate",
            "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
            states={"w": "-w", "x": "-x"},
            initial={"w": 0, "x": 0},
            doses={"w": {"lag": 0.5}, "x": {}},
        ),
    ),
    Fault(
        "curvature of a log-Laplace prior",
        "the Hessian leaves out the curvature that a log_laplace prior has away from its centre",
        has_a_log_laplace_prior,
        "DisagreementError: std:",
        example(
            "fit",
            "t,y 0,1.2 1,0.8 2,1.1 3,0.9",
            states={"x": "0"},
            initial={"x": "a"},
            outputs={"y": {"value": "x", "sigma": 0.4}},
            parameters={"a": {"guess": 1, "prior": {"log_laplace": [-2, 1]}}},
        ),
    ),
]
