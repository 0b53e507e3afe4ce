import itertools
import math

import numpy as np
import pandas as pd
import pytest
import symengine
import sympy
from numpy.testing import assert_allclose

from kktcov import InputError, simulate
from kktcov.compiler import Compiled
from kktcov.readers.conditions import margin
from kktcov.readers.grammar import WrittenExpression
from kktcov.readers.load import load_study
from kktcov.readers.symbolic import written_out
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import value_of, with_values

X, Y = symengine.symbols("x y")
GRID = np.array(list(itertools.product([-1.0, 0.0, 0.5, 1.0, 2.0], repeat=2)))
CONDITIONS = [
    *(f"x {sign} {side}" for sign in ("<", "<=", ">", ">=", "==", "!=") for side in ("1", "y")),
    "x > 0 and y <= 1 or x == -1",
    "x > 0 and (y <= 1 or x == 2)",
    "not x >= 0.5 and not (y != 0 or x < -0.5)",
    "not not x + 1 > 2*y",
    "(x > 0) == (y > 0)",
    "(x >= 1) + (y >= 1) >= 2",
    "x - y >= 0",
]


def term(text):
    return WrittenExpression(text).build({"x": SizedExpr(X), "y": SizedExpr(Y)})


def assert_values(text, expected):
    """It must hold when compiled, and when constants are put in."""
    expr = term(text).expr
    assert_allclose(Compiled([expr], [X, Y], plain=True)(GRID)[:, 0], expected)
    assert_allclose([value_of(with_values(expr, {"x": x, "y": y})) for x, y in GRID], expected)


@pytest.mark.parametrize("text", CONDITIONS)
def test_a_condition_is_as_true_as_in_python(text):
    holds = np.array([eval(text, {"x": x, "y": y}) for x, y in GRID.tolist()])
    assert_values(text, holds)
    assert_values(f"step({text})", holds)
    assert_values(f"where({text}, x, 3*y)", np.where(holds, GRID[:, 0], 3 * GRID[:, 1]))
    margins = Compiled([margin(term(text).condition).expr], [X, Y], plain=True)(GRID)[:, 0]
    assert list(margins > 0) == list(holds)


def test_a_step_of_constants_is_on_at_zero():
    x, y = GRID.T
    assert_values("step(x) + 2*step(step(y) - 1)", (x >= 0) + 2 * (y >= 0))
    assert_values("where(x - y, 1, 2)", np.where(x >= y, 1, 2))


def test_sympy_conditions_keep_their_meaning():
    x, y = sympy.symbols("x y")
    either = sympy.Or(sympy.Eq(x, 1), sympy.And(x < y, sympy.Ne(y, 2)))
    expr = sympy.Piecewise((1, either), (2, sympy.Not(sympy.And(x >= 0, y > 0))), (y, True))
    assert_values(
        written_out(expr, ()),
        [float(expr.subs({x: a, y: b})) for a, b in np.int_(GRID * 2) / sympy.S(2)],
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 < x < 1", "cannot be chained"),
        ("x == y != 1", "cannot be chained"),
        ("where((x > 1)*(y > 1), 1, 2)", "never negative"),
        ("step(1 - (x > 1))", "never negative"),
        ("x > 1 & y > 1", "write `and`"),
        ("x = 1", "compare with =="),
        ('x < "a"', "by == or !="),
        ('x == "a', "close the quotation"),
    ],
)
def test_a_condition_that_could_mislead_is_refused(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        term(text)


@pytest.mark.parametrize("x", [1e-30, 1e-8, 0.5, 1, 2, 7.3, 1e6, 1e30, -1e-8, -0.5, -2.7, -30.2])
def test_lgamma_of_small_large_and_negative_numbers(x):
    from scipy.special import digamma

    expr = term("lgamma(x)").expr
    found = Compiled([expr, expr.diff(X)], [X], plain=True)([x])
    assert_allclose(found, [math.lgamma(x), digamma(x)], rtol=1e-11, atol=1e-12)


def fitted(study, data):
    return simulate(study, pd.DataFrame(data)).outputs.fitted.to_numpy()


def test_a_definition_stays_a_condition_and_the_new_words_stay_names():
    study = {
        "definitions": {"late": "t > or", "and": "not late"},
        "constants": {"or": 1},
        "inputs": {"floor": {"hold": "previous"}},
        "outputs": {"y": {"value": "where(late, 10, 20) + and + floor(t - 1)", "sigma": 1}},
    }
    assert_allclose(fitted(study, {"t": [0, 1, 2], "floor": [0, 100, 0]}), [21, 21, 110])


@pytest.mark.parametrize(
    ("when", "times"),
    [
        ("x > 1 and t > 2.5", [2.5]),
        ("x > 1 and x < 1.5 or x > 3", [1, 3]),
        ("not x < 2", [2]),
        ("t == 1.5", [1.5]),
        ("u == 3 and x >= 0.5", [0.5, 3]),
        ("mode >= 1 and c == 0 and x > 1.25", [1.25]),
    ],
)
def test_an_event_fires_whenever_its_condition_turns_true(when, times):
    study = {
        "states": {"x": 1, "mode": 0, "sum": 0},
        "initial": {"x": 0, "mode": 1, "sum": 0},
        "constants": {"c": 0},
        "inputs": {"u": {"hold": "previous"}},
        "events": [{"when": when, "add": {"sum": "x"}}],
        "outputs": {"y": {"value": "sum", "sigma": 1}},
    }
    found = fitted(study, {"t": [0, 2, 3, 4], "u": [3, 4, 3, 3]})
    assert found[-1] == pytest.approx(sum(times), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"events": [{"when": "x == 1", "set": {"x": 0}}]}, "for an instant"),
        ({"events": [{"when": "x - 1", "set": {"x": 0}}]}, "expected a condition"),
        ({"states": {"x": 'k == "a"'}}, "read from one column"),
        ({"states": {"x": 'c*(c == "a")'}}, "cannot be a number too"),
        ({"states": {"x": 'c == "A"'}}, "'a' differs only in case from 'A'"),
    ],
)
def test_a_study_misusing_a_condition_is_refused(keys, cause):
    study = {"states": {"x": "-x"}, "outputs": {"y": {"value": "x", "sigma": 1}}}
    study |= {"constants": {"k": 1, "c": {"column": "c"}}}
    with pytest.raises(InputError, match=cause):
        load_study(study | keys, pd.DataFrame({"t": [0, 1], "y": 1.0, "c": "a"}))
