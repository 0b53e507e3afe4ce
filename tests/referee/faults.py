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
    """A case whose rows are parted by spaces. By default x decays, and the last column is x."""
    measured = rows.split()[0].split(",")[-1]
    defaults = {
        "states": {"x": "-x"},
        "initial": {"x": 1},
        "outputs": {measured: {"value": "x", "sigma": 0.1}},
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


def steady_doses(case):
    return [row for row in all_rows(case) if row.get("SS")]


def sharing_routes(case):
    return [route for route in case.study.get("doses", {}).values() if "compartment" not in route]


def shares_a_steady_dose_between_lags(case):
    return len({route.get("lag") for route in sharing_routes(case)}) > 1 and steady_doses(case)


def shares_a_steady_infusion(case):
    return len(sharing_routes(case)) > 1 and any(row.get("RATE") for row in steady_doses(case))


def moves_a_receptors_total_at_once(case):
    sudden = drew("steady start", "timed events", "own events", "when event", "SS", "reset")
    return drew("receptor")(case) and sudden(case)


def fits_a_smooth_pulse(case):
    return drew("gaussian pulse")(case) and case.command in ("fit", "predict")


def has_a_log_laplace_prior(case):
    return any("log_laplace" in entry.get("prior", {}) for entry in estimates(case).values())


def drew(*features):
    return lambda case: bool(set(features) & set(case.features))


FAULTS = [
    Fault(
        "second when",
        "of two events with one `when`, the second never fires if the first makes it false",
        repeats_a_trigger,
        "Disagreement|Convergence|Covariance",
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
        "Disagreement|is 0 at t|undefined at the start",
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
    Fault(
        "curvature at a kink in a state",
        "the Hessian leaves out that the estimates move the time of a state's kink",
        drew("kink in a state", "linear table of a state"),
        "DisagreementError: std:",
        example(
            "fit",
            "t,y 0,2 1,1.5 2,0.9 3,0.9 4,0.9",
            {"features": ["kink in a state"], "room": {"k": 0.03}},
            states={"x": "-k*x - 3*max(1 - x, 0)"},
            initial={"x": 2},
            parameters={"k": 0.2},
        ),
    ),
    Fault(
        "steady infusion into two states",
        "where two states share an infusion at steady state, the trough is wrong",
        shares_a_steady_infusion,
        "Disagreement",
        example(
            "simulate",
            "t,AMT,RATE,II,SS,y 0,1,2,2,1, 1,,,,,1",
            states={"w": "-w", "x": "-x"},
            initial={"w": 0, "x": 0},
            doses={"w": {}, "x": {}},
        ),
    ),
    Fault(
        "steady dosing beside an algebraic equation",
        "`SS` may find no steady state in a model that has a nonlinear algebraic equation",
        lambda case: "algebraic" in case.study and steady_doses(case),
        "ConvergenceError.*no stable steady state",
        example(
            "simulate",
            "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
            {"roots": {"free": "2*x/(1 + sqrt(1 + 4*x))"}},
            algebraic={"free": "free + free^2 - x"},
            doses={"x": {}},
        ),
    ),
    Fault(
        "slow steady dosing",
        "`SS` finds no steady state where that takes hundreds of doses to reach",
        lambda case: drew("slow decay")(case) and steady_doses(case),
        "ConvergenceError.*no stable steady state",
        example(
            "simulate",
            "t,AMT,II,SS,y 0,1,2,1, 1,,,,1",
            {"features": ["slow decay"]},
            states={"x": "-x/2000"},
            doses={"x": {}},
        ),
    ),
    Fault(
        "other root",
        "an algebraic variable goes over to another root when a state falls at once",
        moves_a_receptors_total_at_once,
        "Disagreement|Convergence",
        example(
            "simulate",
            "t,y 0,1 1,1",
            {
                "features": ["receptor", "timed events"],
                "roots": {"free": "(x - 1.6 + sqrt((x - 1.6)^2 + 0.4*x))/2"},
            },
            states={"x": "0"},
            initial={"x": 3, "free": {"guess": 1}},
            algebraic={"free": "free + 1.5*free/(0.1 + free) - x"},
            events=[{"at": 0.5, "set": {"x": 0.2}}],
            outputs={"y": {"value": "free", "sigma": 0.1}},
        ),
    ),
    Fault(
        "smooth pulse at an estimated time",
        "a fit's mesh does not follow a narrow smooth pulse whose time is a parameter",
        lambda case: fits_a_smooth_pulse(case) and "t_pulse" in case.study.get("parameters", {}),
        "Disagreement|Convergence|Covariance",
        example(
            "fit",
            "t,y 0,1.01 1,0.60 2,0.38 3,0.86 4,0.54 5,0.31 6,0.20",
            {
                "features": ["gaussian pulse"],
                "breaks": ["t_pulse - 0.024", "t_pulse", "t_pulse + 0.024"],
                "room": {"t_pulse": 0.04},
            },
            states={"x": "141*exp(-((t - t_pulse)/0.004)^2) - x/2"},
            parameters={"t_pulse": 2.13},
            outputs={"y": {"value": "x", "sigma": 0.01}},
        ),
    ),
    Fault(
        "area of a smooth pulse",
        "a fit's mesh may be too coarse on a narrow smooth pulse for the log-likelihood",
        fits_a_smooth_pulse,
        "DisagreementError: log-likelihood:",
        example(
            "fit",
            "t,y 0,1.95 0.5,1.68 1,1.63 1.5,2.42 1.5,2.6 2.5,2.34 3.5,2.47 4,2.28 4,2.38 "
            "4.5,1.98 5.5,1.67",
            {"features": ["gaussian pulse"], "breaks": [1.346, 1.37, 1.394], "room": {"k": 0.07}},
            states={"x": "-k*x + 125*exp(-((t - 1.37)/0.004)^2)", "w": "k*x - 0.6*w"},
            initial={"x": 2, "w": 0.5},
            parameters={"k": 0.5},
            outputs={"y": {"value": "x", "sigma": 0.04}},
        ),
    ),
    Fault(
        "narrow feature in a state",
        "a rate that is only on while a state passes a narrow range is stepped over",
        drew("window on a state", "peak in a table of a state"),
        "DisagreementError: seen:",
        example(
            "simulate",
            "t,seen 0,0 6,1",
            {"features": ["window on a state"], "steps": 2000},
            states={"w": "1", "x": "100*step(w - 2.2)*step(2.21 - w)"},
            initial={"w": 0, "x": 0},
        ),
    ),
    Fault(
        "switch on a delayed input",
        "a switch on a delayed input gets no node, so a narrow window on one is stepped over",
        lambda case: drew("delayed input")(case) and drew("switch on an input")(case),
        "Disagreement",
        example(
            "simulate",
            "t,u,seen 0,0,0 1,1,0 2,1,1",
            {"features": ["delayed input", "switch on an input"], "breaks": [0.8, 0.81]},
            states={"x": "100*step(u(t - 0.5) - 0.3)*step(0.31 - u(t - 0.5))"},
            initial={"x": 0},
            inputs={"u": {"hold": "linear"}},
        ),
    ),
    Fault(
        "tracking from a root's zero",
        "the tracker holds a state where it is, if a root in its rate sets out from zero",
        drew("root at its zero"),
        "Disagreement",
        example(
            "track",
            "t,y 0,5 1,5.488",
            {"features": ["root at its zero"]},
            states={"x": "1 - sqrt(max(x - 5, 0))"},
            initial={"x": 5},
        ),
    ),
    Fault(
        "trigger at a reset to a steady state",
        "a `when` does not fire if it becomes true by a reset to a `steady` initial state",
        lambda case: all(drew(feature)(case) for feature in ("steady start", "reset", "refill")),
        "Disagreement",
        example(
            "simulate",
            "t,AMT,EVID,y 0,4,1, 0.5,,0,1 1,,3, 1.5,,0,1",
            {"features": ["steady start", "reset", "refill"]},
            states={"x": "1 - x"},
            initial={"x": "steady"},
            doses={"x": {}},
            events=[{"when": "x < 1.5", "add": {"x": 2}}],
        ),
    ),
    Fault(
        "window after an event",
        "a narrow window that opens at a time that an event stores is stepped over",
        drew("window after an event"),
        "DisagreementError: seen:",
        example(
            "simulate",
            "t,seen 0,0 6,1",
            {"features": ["window after an event"], "breaks": [2.2, 2.22]},
            states={"mark": "0", "x": "10*step(t - mark - 1.2)*step(mark + 1.22 - t)"},
            initial={"mark": -10, "x": 0},
            events=[{"at": 1, "set": {"mark": "t"}}],
        ),
    ),
    Fault(
        "periodic trigger",
        "a trigger that is true for 1/200 of the record at a time misses some of those times",
        drew("periodic trigger"),
        "DisagreementError: seen:",
        example(
            "simulate",
            "t,seen 0,0 6,1",
            {"features": ["periodic trigger"], "steps": 300},
            states={"x": "0"},
            events=[{"when": "sin(6*t) > 0.995", "add": {"x": 1}}],
        ),
    ),
    Fault(
        "deep trough",
        "a state that falls to 1e-14 of its size and grows back is lost",
        drew("deep trough"),
        "DisagreementError: seen:",
        example(
            "simulate",
            "t,seen 0,1 6,1",
            {"features": ["deep trough"], "depth": 1e-14},
            states={"x": "7*(t - 3)*x"},
        ),
    ),
]
