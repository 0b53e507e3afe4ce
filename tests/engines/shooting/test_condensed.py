"""The condensed transcription: each kind of stage against a closed form, and its derivatives
against differences."""

import pickle

import numpy as np
import pandas as pd
import pytest

from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.mesh import subdivide
from kktcov.engines.shooting.engine import Shooting
from kktcov.engines.shooting.sparse import plan
from kktcov.errors import ConvergenceError
from kktcov.readers.load import load_study

T = np.linspace(0, 4, 9)
PARAMETERS = {"a": 0.7, "b": 1.3, "sigma": 0.4}
A, B = PARAMETERS["a"], PARAMETERS["b"]


def study_of(columns=(), value="x", increment=False, **keys):
    data = pd.DataFrame({"t": T, "y": 1 + np.sin(T), **dict(columns)})
    output = {"value": value, "sigma": "sigma*(1 + a^2)", "increment": increment}
    return load_study({"parameters": PARAMETERS, "outputs": {"y": output}} | keys, data)


def first_row(value):
    return np.append(value, np.zeros(len(T) - 1))


def since(time):
    return np.maximum(T - time, 0)


DECAY = {"states": {"x": "-a*x"}, "initial": {"x": 1}}
EMPTY = {"states": {"x": "-a*x"}, "initial": {"x": 0}}
# Each stage's study, and its output at the guesses.
STAGES = {
    "static": ({"value": "b*exp(-a*t)"}, B * np.exp(-A * T)),
    "flow": ({"states": {"x": "-a*x^2"}, "initial": {"x": "b^2"}}, 1 / (B**-2 + A * T)),
    "stiff": (
        {"states": {"x": "1e7*b*(w - x)", "w": "-a*w"}, "initial": {"x": 1, "w": 1}},
        np.exp(-A * T),
    ),
    "algebraic": (
        {"states": {"x": "-a*w^2"}, "algebraic": {"w": "w^2 - b*x"}, "value": "w"}
        | {"initial": {"x": 1, "w": {"guess": 5}}},
        np.sqrt(B * np.exp(-A * B * T)),
    ),
    "conserved": (
        {"states": {"x": "b*w - a*x", "w": "a*x - b*w"}}
        | {"initial": {"x": "steady", "w": {"steady": "3*a"}}},
        np.full(len(T), 3 * A * B / (A + B)),
    ),
    "timed": (
        DECAY | {"events": [{"at": "b", "set": {"x": "x^2 + t"}}]},
        np.where(T < B, np.exp(-A * T), (np.exp(-2 * A * B) + B) * np.exp(-A * since(B))),
    ),
    "triggered": (
        DECAY | {"events": [{"when": "x^2 < 0.1*b", "set": {"x": 1}}]},
        np.exp(-A * (T % (np.log(10 / B) / (2 * A)))),
    ),
    "switch": (
        {"states": {"x": "step(t - b) - a*x"}, "initial": {"x": 0}},
        -np.expm1(-A * since(B)) / A,
    ),
    "delay": (
        {"states": {"x": "a*u(t - b)"}, "initial": {"x": 0}, "inputs": ["u"], "columns": {"u": T}},
        A * since(B) ** 2 / 2,
    ),
    "increment": (DECAY | {"increment": True}, np.diff(np.exp(-A * T), prepend=1)),
    "infusion": (
        EMPTY
        | {"doses": {"x": {"lag": "b/10", "fraction": "b"}}}
        | {"columns": {"AMT": first_row(2), "RATE": first_row(2)}},
        (np.exp(-A * since(B + B / 10)) - np.exp(-A * since(B / 10))) * 2 / A,
    ),
    "steady dosing": (
        EMPTY
        | {"doses": {"x": {"lag": "b/10"}}}
        | {"columns": {"AMT": first_row(2), "SS": first_row(1), "II": first_row(3)}},
        2 * np.exp(-A * (T - B / 10)) / -np.expm1(-3 * A),
    ),
    "slow steady dosing": (
        {"states": {"x": "-a*x/1e4", "total": "x"}, "initial": {"x": 0, "total": 0}}
        | {"doses": {"x": {"fraction": "b/1e4"}}}
        | {"columns": {"AMT": first_row(2), "SS": first_row(1), "II": first_row(5)}},
        2e-4 * B * np.exp(-A * T / 1e4) / -np.expm1(-5e-4 * A),
    ),
    "nonlinear steady dosing": (
        {"states": {"x": "-a*x^2/50"}, "initial": {"x": 0}, "doses": {"x": {"fraction": "b"}}}
        | {"columns": {"AMT": first_row(0.01), "SS": first_row(1), "II": first_row(5)}},
        1 / (1 / (B / 200 + np.sqrt((B / 200) ** 2 + B / (10 * A))) + A * T / 50),
    ),
    "steady dosing with a conserved total": (
        {"states": {"x": "-a*x", "w": "a*x"}, "initial": {"x": 0, "w": "2*b"}, "value": "x + w"}
        | {"events": [{"when": "w < 0", "set": {"w": 0}}], "doses": {"x": {"fraction": 0}}}
        | {"columns": {"AMT": first_row(1), "SS": first_row(1), "II": first_row(5)}},
        np.full(len(T), 2 * B),
    ),
    "step of a state": (
        {"states": {"x": "a + b*step(x - b)"}, "initial": {"x": 0}},
        A * T + B * since(B / A),
    ),
    "kink in a state": (
        {"states": {"x": "a*max(x, b)"}, "initial": {"x": 0}},
        np.where(T < 1 / A, A * B * T, B * np.exp(A * T - 1)),
    ),
    "floor of a state": (
        {"states": {"x": "a*(1 + floor(x/b))"}, "initial": {"x": 0}},
        np.interp(T, B / A * np.cumsum([0, *(1 / np.arange(1, 9))]), B * np.arange(9)),
    ),
    "steps in a table": (
        {"states": {"x": "a*f(x)"}, "initial": {"x": 0}}
        | {"tables": {"f": {"x": [0, 1], "y": [1, "b"], "interpolation": "previous"}}},
        A * T + A * (B - 1) * since(1 / A),
    ),
    "tank that runs empty into another": (
        {"states": {"w": "-b*w^(a/2)", "x": "b*w^(a/2)"}, "initial": {"w": "a", "x": "b"}},
        A + B - np.maximum(A ** (1 - A / 2) - (1 - A / 2) * B * T, 0) ** (1 / (1 - A / 2)),
    ),
    "sliding": (
        {"states": {"x": "2*step(b - x) - a*t", "w": "step(b - x)"}, "initial": {"x": 0, "w": 0}}
        | {"value": "x + w"},
        np.select(
            [(2 - np.sqrt(4 - 2 * A * B)) / A > T, T < 2 / A],
            [3 * T - A * T**2 / 2, 1.5 * B + A * T**2 / 4],
            1.5 * B + 1 / A + (T - 2 / A) - A * (T - 2 / A) ** 2 / 2,
        ),
    ),
    "step in an algebraic equation": (
        {"states": {"x": "w"}, "algebraic": {"w": "w^2 - a - 8*a*step(x - b)"}}
        | {"initial": {"x": 0, "w": {"guess": 1}}},
        np.sqrt(A) * (T + 2 * since(B / np.sqrt(A))),
    ),
}
GUESSES = np.array(list(PARAMETERS.values()))


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_gives_its_closed_form(stage):
    keys, expected = STAGES[stage]
    problem = Shooting.of(study_of(**keys))

    value = problem.expected(GUESSES)[0]

    np.testing.assert_allclose(value, expected[problem.samples.row], rtol=2e-6, atol=1e-8)


@pytest.mark.parametrize("stage", STAGES)
def test_derivatives_pass_through_a_stage(stage):
    problem = Shooting.of(study_of(**STAGES[stage][0])).adaptive(GUESSES, 1e-8).frozen(GUESSES)
    moves = 1e-4 * np.eye(3)

    def differences(function):
        return np.array([function(GUESSES + m) - function(GUESSES - m) for m in moves]) / 2e-4

    expansion, slopes = problem.expand(GUESSES, exact=True), problem.observe(GUESSES, 0, "y")[0]

    gradient = differences(lambda z: problem.evaluate(z)[0])
    np.testing.assert_allclose(expansion.gradients[0], gradient, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(problem.gradient(GUESSES)[1], gradient, rtol=1e-5, atol=1e-6)
    hessian = differences(lambda z: problem.gradient(z)[1])
    np.testing.assert_allclose(expansion.hessians[0], hessian, rtol=1e-5, atol=1e-5)
    values = differences(lambda z: problem.observe(z, 0, "y")[0].value).T
    np.testing.assert_allclose(slopes.gradient.toarray(), values, rtol=1e-5, atol=1e-6)


def test_the_two_transcriptions_agree_on_one_mesh():
    states = {"x": "v", "v": "b*(1 - x^2)*v - a*x"}
    study = study_of(states=states, initial={"x": 1, "v": "a"}, mesh={"step": 0.25})
    whole = Collocation.of(study)

    path = whole.propagate(np.append(GUESSES, np.ones(whole.size - 3)))

    assert Shooting.of(study).evaluate(GUESSES)[0] == pytest.approx(
        whole.evaluate(path)[0], rel=1e-9
    )


def test_the_error_falls_with_the_fifth_power_of_the_step():
    keys, expected = STAGES["flow"]
    problem = Shooting.of(study_of(**keys, mesh={"step": 1}))

    meshes = [[subdivide(T, parts)] for parts in (2, 4)]
    errors = [abs(problem.on_meshes(m).expected(GUESSES)[0] - expected).max() for m in meshes]

    assert np.log2(errors[0] / errors[1]) > 4.7


def test_a_band_at_an_event_is_that_of_a_fixed_time_on_each_side():
    problem = Shooting.of(study_of(**DECAY, events=[{"at": "b", "add": {"x": 2}}]))

    times, value, gradient = problem.path(GUESSES, 0)["x"]

    left = np.exp(-A * B)
    np.testing.assert_allclose(value[times == B], [left, left + 2], rtol=1e-6)
    expected = [[-B * left, 0, 0], [-B * left, 2 * A, 0]]
    np.testing.assert_allclose(gradient.toarray()[times == B], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"states": {"x": "a*x^2"}, "initial": {"x": 1}}, r"time 1\.428.*without bound"),
        ({"states": {"x": "a"}, "initial": {"x": "steady"}}, "no stable steady state"),
        (DECAY | {"algebraic": {"w": "w^2 + x"}}, "no root"),
        (
            {"states": {"x": "v", "v": "-9"}, "initial": {"x": 1, "v": 0}}
            | {"events": [{"when": "x < 0", "set": {"v": "-a*v"}}]},
            r"time 2\.671.*pile up",
        ),
    ],
)
def test_a_simulation_that_fails_says_where_and_why(keys, cause):
    problem = Shooting.of(study_of(**keys))

    assert problem.evaluate(GUESSES)[0] == np.inf
    with pytest.raises(ConvergenceError, match=cause):
        problem.check(GUESSES)


def test_a_problem_keeps_its_mesh_in_another_process():
    problem = Shooting.of(study_of(**STAGES["triggered"][0])).frozen(GUESSES)

    copy = pickle.loads(pickle.dumps(problem))

    assert copy.evaluate(1.01 * GUESSES)[0] == problem.evaluate(1.01 * GUESSES)[0]


def test_the_pivots_of_a_star_are_ordered_to_fill_nothing():
    spokes = [(0, k) for k in range(1, 50)]

    elimination, _ = plan(50, spokes + [(k, 0) for _, k in spokes])

    assert elimination.n_blocks == 50 + 2 * 49
