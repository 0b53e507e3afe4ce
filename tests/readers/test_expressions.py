import math

import numpy as np
import pytest
import symengine
from hypothesis import given, settings
from hypothesis import strategies as st

from kktcov.compiler import Compiled
from kktcov.readers.functions import FUNCTIONS
from kktcov.readers.grammar import WrittenExpression
from kktcov.readers.terms import ExpressionError, SizedExpr, is_real
from kktcov.study import limits

X, Y = symengine.symbols("x y")
QUICK = settings(max_examples=300, derandomize=True, database=None, deadline=None)


def parse(text):
    return WrittenExpression(text).build({"x": SizedExpr(X), "y": SizedExpr(Y)}).expr


def compiled(*exprs):
    return Compiled(exprs, [X, Y])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("-x**2 + 1", -8),
        ("2*x^2", 18),
        ("y^x^2", 512),
        ("y**x^2", 512),
        ("y^-1*x", 1.5),
        ("x/y/2", 0.75),
        ("x/y*2", 3),
        ("x - y - 1", 0),
        ("x - -y", 5),
        ("1/2*x", 1.5),
        ("1e-3*x + 1E+1 + .5 + 2. + 010 + 1_000", 1022.503),
        ("(-y)^3", -8),
        ("x − y × 2", -1),
        ("cos(pi*x)", -1),
        ("log(8, y)", 3),
        ("pow(x, y)", 9),
        ("max(1, x, y, -4) + min(x, 7, y)", 5),
        ("atan2(-x, -x)", -0.75 * math.pi),
        ("step(x - 3) + sign(x - 3)", 1),
        ("1e20*(expm1(1e-20*x) + log1p(1e-20*y))", 5),
        ("x +\n y", 5),
    ],
)
def test_value_at_3_and_2(text, value):
    assert compiled(parse(text))([3, 2])[0] == pytest.approx(value, rel=1e-13)


REFERENCES = {
    "ln": math.log,
    "sec": lambda x: 1 / math.cos(x),
    "csc": lambda x: 1 / math.sin(x),
    "cot": lambda x: 1 / math.tan(x),
    "sech": lambda x: 1 / math.cosh(x),
    "csch": lambda x: 1 / math.sinh(x),
    "coth": lambda x: 1 / math.tanh(x),
    "sign": np.sign,
    "step": lambda x: float(x >= 0),
    "heaviside": lambda x: float(x >= 0),
    "abs": abs,
    "where": lambda x, then, otherwise: then if x >= 0 else otherwise,
    "mod": lambda x, y: x % y,
    "min": min,
    "max": max,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_and_two_derivatives_agree_with_the_standard_library(name):
    reference = REFERENCES.get(name) or getattr(math, name.replace("arc", "a"))
    rest = (0.4,) * (FUNCTIONS[name].fewest - 1)
    expr = parse(f"{name}(x{', y' * len(rest)})")
    function = compiled(expr, expr.diff(X), expr.diff(X).diff(X))
    checked, h = 0, 1e-4
    for x in (-1.7, -0.3, 0.6, 1.9):
        try:
            left, middle, right = (reference(x + step, *rest) for step in (-h, 0, h))
        except ValueError:
            continue
        differences = middle, (right - left) / (2 * h), (right - 2 * middle + left) / h**2
        assert function([x, 0.4]) == pytest.approx(differences, rel=1e-5, abs=1e-6)
        assert float(parse(f"{name}({x}{', 0.4' * len(rest)})")) == pytest.approx(middle)
        checked += 1
    assert checked


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "operator is missing before 'x'"),
        ("x(y + 1)", "not a function"),
        ("(x + 1", "never closed"),
        ("x + 1)", "closes nothing"),
        ("x +", "ends where"),
        ("x // 2", "expected a number or a name at character 4"),
        ("0,5*x", "decimals with a point"),
        ("x²", r"not allowed.*x\^2"),
        ("np.exp(x)", "without a module's name"),
        ("2*[x + y]", "round brackets"),
        ("x(t)", r"leave out the \(t\)"),
        ("x(0)/2", "make it a parameter"),
        ("x*time", "the time is t"),
        ("bessel(x)", "the functions are"),
        ("expp(x)", "did you mean 'exp'"),
        ("X + 1", "did you mean 'x'"),
        ("e^x", r"exp\(x\)"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("max(x)", "2 or more"),
        ("x/(y - y)", "division by zero"),
        ("sqrt(-1)*x", "finite real"),
        ("log(0)", "finite real"),
        ("exp(1000)", "finite real"),
        ("(-8)^(1/3)", "not a real number"),
        ("(-1)^x", "not defined"),
        ("1e999", "limit"),
        ("9^9^9^9", "limit"),
        ("(2*x)^1e9", "limit"),
        ("(((x + x)^900)^900)^900", "limit"),
        ("(2*x)^(1000*(1000*y)/y)", "limit"),
        ("__import__('os').system('true')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x for x in y]", "not allowed"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "too deeply", id="brackets"),
        pytest.param("x^" * 5000 + "x", "too deeply", id="tower"),
        pytest.param("sin(" * 5000 + "x" + ")" * 5000, "too deeply", id="calls"),
        pytest.param("x + " * 20_000 + "x", "too large", id="long"),
        pytest.param("x + " * 200_000 + "x", "too large", id="very long"),
        pytest.param("abs(" * 30 + "x" + " - 1)" * 30, "too large", id="repeated arguments"),
        pytest.param("*".join(f"(x + {k})" for k in range(60)), "60 factors", id="product"),
    ],
)
def test_refusal_names_the_cause(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        parse(text)


def test_expressions_at_the_limits_are_read():
    depth, count = limits.BRACKET_DEPTH, limits.EXPRESSION_SIZE - 1
    assert parse("sin(" * depth + "x" + ")" * depth).free_symbols == {X}
    assert parse(" + ".join("x" * count)) == count * X
    assert parse(f"x^{limits.CONSTANT_POWER}") == X**limits.CONSTANT_POWER


PIECES = [*"xy0129.e+-*/^(), ", "**", "1e308", "pi", "(", ")", *(f"{name}(" for name in FUNCTIONS)]
WELL_FORMED = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "-1", "2", "0.5", "1000", "1e300"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(list(FUNCTIONS)), inner)
        | st.builds("{}({},{})".format, st.sampled_from(["max", "atan2", "log"]), inner, inner)
    ),
    max_leaves=8,
)


@QUICK
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES)).map("".join) | WELL_FORMED)
def test_any_text_is_refused_or_compiles_with_its_derivatives(text):
    try:
        expr = parse(text)
    except ExpressionError:
        return
    assert is_real(expr)
    assert len(compiled(expr, expr.diff(X).diff(Y))([0.3, 0.7])) == 2


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3e0"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("({})^{}".format, inner, st.sampled_from(["2", "-1", "2^1", "-1^2"]))
        | st.builds("-{}".format, inner)
        | st.builds("({})".format, inner)
    ),
    max_leaves=8,
)


@QUICK
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text.replace("^", "**"), {"x": math.e, "y": math.sqrt(3)})
        expr = parse(text)
    except ZeroDivisionError:
        return
    assert float(expr.subs({X: math.e, Y: math.sqrt(3)})) == pytest.approx(expected, abs=1e-9)
