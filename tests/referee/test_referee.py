"""The referee itself: it is independent, it is right on closed forms, and its checks can fail."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from referee import comparisons
from referee.drawing import drawn
from referee.examples import example
from referee.reference import densities
from referee.reference.derivatives import Neighbourhood
from referee.reference.model import Model
from referee.reference.outputs import log_likelihood, outputs
from referee.verdicts import REFUSED, RIGHT, WRONG, judge
from scipy import stats

import kktcov

FOLDER = Path(__file__).parent
DECAY = example(
    "fit",
    "t,y 0,1 0.5,0.615 1,0.36 1.5,0.23 2,0.13 3,0.055",
    {"room": {"k": 0.1}},
    states={"x": "-k*x"},
    parameters={"k": 1},
    outputs={"y": {"value": "x", "sigma": 0.01}},
)
KNOWN_DECAY = example("track", f"t,y 0,1 1,{np.exp(-1)} 2,{np.exp(-2)}")
NOISY_DECAY = replace(
    DECAY, study=DECAY.study | {"diffusion": {"x": 0.02}, "estimator": "marginal"}
)


def test_the_reference_imports_nothing_from_kktcov():
    imported = set()
    for file in [*(FOLDER / "reference").glob("*.py"), FOLDER / "case.py"]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    own = {name for name in imported if name.startswith(("kktcov", "referee"))}
    assert "referee.case" in own
    assert all(name.startswith(("referee.reference.", "referee.case")) for name in own)


def test_a_number_always_draws_the_same_study():
    assert drawn(1) == drawn(1) != drawn(2)


@pytest.mark.parametrize(
    ("rows", "study", "expected"),
    [
        ("t,AMT,II,SS,y 0,1,2,1, 1,,,,1", {"doses": {"x": {}}}, np.exp(-1) / (1 - np.exp(-2))),
        ("t,AMT,RATE,y 0,2,2, 2,,,1", {"doses": {"x": {}}}, 2 * np.exp(-1) - np.exp(-2)),
        ("t,y 0, 1,1", {"events": [{"when": "x < 0.5", "set": {"x": 1}}]}, 2 * np.exp(-1)),
        ("t,y 0, 1,1", {"events": [{"at": 1, "add": {"x": 1}}]}, 1 + np.exp(-1)),
        ("t,y 0, 1,1", {"states": {"x": "3 - x"}, "initial": {"x": "steady"}}, 3),
    ],
)
def test_the_reference_gives_closed_forms(rows, study, expected):
    assert outputs(example("simulate", rows, **study), {})["y"].fitted[-1] == pytest.approx(
        expected
    )


def test_the_kalman_filter_gives_the_joint_density_of_an_ornstein_uhlenbeck_process():
    case = example("simulate", "t,y 1,0.5 3,-0.2", start=0, diffusion={"x": 0.4})
    t = np.array([1, 3])
    covariance = 0.08 * (np.exp(-abs(t - t[:, None])) - np.exp(-t - t[:, None])) + 0.01 * np.eye(2)
    expected = stats.multivariate_normal(np.exp(-t), covariance).logpdf([0.5, -0.2])
    assert log_likelihood(outputs(case, {})) == pytest.approx(expected)


def scale(monkeypatch, owner, name, factor):
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: factor * np.asarray(function(*given)))


@pytest.mark.parametrize(
    ("case", "command", "owner", "name", "factor", "noticed"),
    [
        (DECAY, "simulate", Model, "rates", 1.0002, "y:"),
        (DECAY, "simulate", densities.Noise, "log_density", 1.002, "log-likelihood:"),
        (DECAY, "fit", densities.Noise, "log_density", 1.002, "log-likelihood:"),
        (DECAY, "fit", Neighbourhood, "curvature", 1.03, "std:"),
        (DECAY, "fit", Model, "rates", 1.001, "estimate:"),
        (DECAY, "predict", Model, "rates", 1.001, "y:"),
        (DECAY, "predict", Neighbourhood, "slopes", 1.03, "std of y:"),
        (DECAY, "design", Neighbourhood, "information", 1.03, "planned std:"),
        (NOISY_DECAY, "fit", densities.Noise, "log_density", 1.01, "log-likelihood:"),
        (KNOWN_DECAY, "track", Model, "rates", 1.005, "x:"),
    ],
)
def test_a_slightly_wrong_reference_is_noticed(
    case, command, owner, name, factor, noticed, monkeypatch, tmp_path
):
    case = replace(case, command=command)
    assert judge(case, tmp_path).outcome == RIGHT
    scale(monkeypatch, owner, name, factor)
    verdict = judge(case, tmp_path)
    assert verdict.outcome == WRONG
    assert verdict.reason.startswith(f"DisagreementError: {noticed}")


@pytest.mark.parametrize(
    ("features", "error", "outcome"),
    [
        (["lobatto", "doses"], kktcov.InputError("doses need the radau scheme"), REFUSED),
        (["lobatto", "doses"], kktcov.InputError("this is not possible"), WRONG),
        (["doses"], kktcov.InputError("doses are not possible"), WRONG),
        ([], kktcov.ConvergenceError("no start converged"), WRONG),
        ([], KeyError("x"), WRONG),
    ],
)
def test_only_the_manuals_refusals_count(features, error, outcome, monkeypatch, tmp_path):
    def fail(case, study):
        raise error

    monkeypatch.setitem(comparisons.COMPARISONS, "fit", fail)
    assert judge(replace(DECAY, features=features), tmp_path).outcome == outcome
