"""What SBML's constructs mean, against closed forms; and what is refused."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from petab_files import Sbml, decay, values_of, write_problem

from kktcov.errors import InputError
from kktcov.readers.load import load_study

TIMES = np.array([0, 1, 2, 3.0])


@pytest.mark.parametrize("edition", [(2, 4), (3, 2)])
def test_a_reaction_moves_amounts_between_compartments(tmp_path, edition):
    sbml = Sbml(*edition)
    sbml.compartment("cell", 2), sbml.compartment("nucleus", 0.5)
    sbml.parameters(k=100, flux=None)
    sbml.species("A", "cell", amount=6)
    sbml.species("B", "nucleus", concentration=0)
    sbml.species("C", "nucleus", concentration=4, in_amounts=True)
    sbml.species("enzyme", "cell", concentration=2).setBoundaryCondition(True)
    sbml.function("action", "lambda(rate, k, rate*k)")
    changes = {"A": -1, "enzyme": -1, "B": 2, "C": 1}
    sbml.reaction("entry", changes, "cell*action(k, A)*enzyme", k=0.25)
    sbml.rule("flux", "entry")
    left = np.exp(-0.5 * TIMES)
    expected = [3 * left, 24 * (1 - left), 2 + 6 * (1 - left), 2 + 0 * left, 3 * left]
    found = values_of(tmp_path, sbml, ["A", "B", "C", "enzyme", "flux"], TIMES)
    assert_allclose(found, expected, rtol=1e-5)


def test_conversion_factors_and_assigned_stoichiometries(tmp_path):
    sbml = Sbml()
    sbml.compartment("cell", 1), sbml.parameters(general=2, own=5)
    sbml.model.setConversionFactor("general")
    sbml.species("A", "cell", amount=0)
    sbml.species("B", "cell", amount=0).setConversionFactor("own")
    sbml.reaction("source", {"A": 1, "B": 1}, "1").getProduct(0).setId("count")
    sbml.initially("count", "1 + general")
    assert_allclose(values_of(tmp_path, sbml, ["A", "B"], TIMES), [6 * TIMES, 5 * TIMES], atol=1e-9)


@pytest.mark.parametrize("growth", ["rate", "of time", "of a state"])
def test_a_growing_compartment_dilutes(tmp_path, growth):
    sbml = Sbml()
    sbml.compartment("cell", 1), sbml.parameters(age=0), sbml.rate("age", "1")
    if growth == "rate":
        sbml.rate("cell", "2")
    else:
        sbml.rule("cell", "1 + 2*time" if growth == "of time" else "1 + 2*age")
    sbml.species("made", "cell", concentration=3), sbml.species("inert", "cell", amount=5)
    sbml.reaction("source", {"made": 1}, "4")
    expected = np.array([3 + 4 * TIMES, 5 + 0 * TIMES]) / (1 + 2 * TIMES)
    assert_allclose(values_of(tmp_path, sbml, ["made", "inert"], TIMES), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("piecewise(1, time > 0.5 && time < 1.25, 0)", [0, 0.5, 0.75, 0.75]),
        ("piecewise(1, 0.5 < time < 1.25, 0)", [0, 0.5, 0.75, 0.75]),
        ("piecewise(0, time <= 0.5 || !(time < 1.25), 1)", [0, 0.5, 0.75, 0.75]),
        ("piecewise(1, xor(time > 0.5, time > 1.25), 0)", [0, 0.5, 0.75, 0.75]),
        ("piecewise(1, time < 1.5, 2, time >= 1.5)", [0, 1, 2.5, 4.5]),
        ("piecewise(1/zero, zero > 0, 2*0.5 >= 1)", [0, 1, 2, 3]),
        ("floor(2*time)", [0, 0.5, 3, 7.5]),
        ("piecewise(ceil(x + 0.5), x < 2.5, 0)", [0, 1.5, 2.5, 2.5]),
        ("quotient(2*time - 3, 2)", [0, -0.5, -0.5, 0]),
        ("rem(time - 2, 1.5)", [0, -0.75, -1.25, -0.75]),
        ("factorial(ceil(time + 1))", [0, 2, 8, 32]),
        ("factorial(3) + rem(-7, 4) + quotient(-7, 4)", [0, 2, 4, 6]),
        ("root(3, 8) * log(2, 8) * log10(100) * ceil(0.2)", [0, 12, 24, 36]),
    ],
)
def test_mathematics(tmp_path, rate, expected):
    sbml = Sbml()
    sbml.parameters(x=0, zero=0), sbml.rate("x", rate)
    assert_allclose(values_of(tmp_path, sbml, ["x"], TIMES)[0], expected, atol=1e-9)


def test_rates_of_change(tmp_path):
    """A is a concentration of (2 + 3t)/(1 + t)."""
    sbml = decay()
    sbml.compartment("cell", 1), sbml.rate("cell", "1"), sbml.species("A", "cell", amount=2)
    sbml.reaction("source", {"A": 1}, "3"), sbml.function("slope", "lambda(a, rateOf(a))")
    sbml.parameters(now=None, first=None, none=None)
    sbml.rule("now", "slope(A)"), sbml.rule("none", "rateOf(k)")
    sbml.initially("first", "rateOf(A) + rateOf(x)")
    expected = [(1 + TIMES) ** -2, 0.5 + 0 * TIMES, 0 * TIMES]
    assert_allclose(values_of(tmp_path, sbml, ["now", "first", "none"], TIMES), expected, rtol=1e-5)


@pytest.mark.parametrize("guess", [3, -3])
def test_algebraic_rules_find_their_variables(tmp_path, guess):
    sbml = Sbml()
    sbml.parameters(x=4, root=guess, left=None, right=None), sbml.fixed(k=2), sbml.rate("x", "-k*x")
    for formula in ("left + right - root", "root^2 - x", "left - k*right"):
        sbml.algebraic(formula)
    root = np.sign(guess) * 2 * np.exp(-TIMES)
    found = values_of(tmp_path, sbml, ["root", "right"], TIMES)
    assert_allclose(found, [root, root / 3], rtol=1e-5)


def test_a_linear_algebraic_rule_may_size_a_compartment(tmp_path):
    sbml = Sbml()
    sbml.compartment("cell", 99), sbml.species("A", "cell", amount=6)
    sbml.algebraic("3 + time - (2*cell - 1)/3")
    assert_allclose(values_of(tmp_path, sbml, ["A"], TIMES)[0], 6 / (5 + 1.5 * TIMES), rtol=1e-5)


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))
    return element


def _fast(sbml):
    sbml.document.setLevelAndVersion(3, 1, False)
    sbml.compartment("cell", 1), sbml.species("A", "cell", amount=1)
    sbml.reaction("binding", {"A": -1}, "A").setFast(True)


def _stepping_size(sbml):
    sbml.compartment("cell", 1), sbml.species("A", "cell", amount=1)
    sbml.rule("cell", "1 + floor(time)")


def _doubling(sbml):
    sbml.function("f0", "lambda(a, sin(a))")
    for k in range(40):
        sbml.function(f"f{k + 1}", f"lambda(a, f{k}(a) + f{k}(2*a))")
    sbml.rule("k", "f40(x)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.algebraic("x - 1").setIdAttribute("sum"), "rule 'sum': .* overdetermined"),
        (lambda s: s.algebraic("k - supply"), "could determine any of 'k', 'supply'"),
        (
            lambda s: [s.algebraic("k^2 - x"), s.initially("supply", "k")],
            "an initial value cannot use 'k'",
        ),
        (
            lambda s: [s.algebraic("k^2 - x"), s.rule("supply", "rateOf(k)")],
            "the rate of change of 'k' is needed",
        ),
        (_stepping_size, "the rate of change of 'cell' is needed, but a piecewise rule"),
        (
            lambda s: _math(s.model.createConstraint(), "x > 0").setIdAttribute("positive"),
            "the constraint 'positive' is not supported",
        ),
        (
            lambda s: _math(s.event("x < 0.5", x="1").createDelay(), "2"),
            "the delay of the event 'event1' is not supported",
        ),
        (_fast, "the fast reaction 'binding' is not supported"),
        (lambda s: s.rule("k", "delay(x, 1)"), "the rule for 'k': the function 'delay'"),
        (lambda s: s.rule("k", "rateOf(x)"), "the rule for 'k': 'rateOf x' is defined in terms of"),
        (lambda s: s.rule("k", "hill(x)"), "the function 'hill' is not defined"),
        (lambda s: s.rule("k", "suply"), "unknown ID 'suply'; did you mean 'supply'"),
        (lambda s: s.rule("k", "1/supply"), "the rule for 'k': division by zero"),
        (lambda s: [s.rule("k", "supply"), s.rule("supply", "k")], "in terms of itself"),
        (lambda s: s.model.getParameter("k").unsetValue(), "'k' has no value"),
        (lambda s: [s.function("f", "lambda(a, f(a))"), s.rule("k", "f(x)")], "too deeply"),
        (_doubling, "the rule for 'k': .*limit|over"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, spoil, message):
    spoil(sbml := decay())
    with pytest.raises(InputError, match=message) as caught:
        load_study(write_problem(tmp_path, sbml))
    line = (tmp_path / "model.xml").read_text(encoding="utf-8").split("\n")[caught.value.line - 1]
    assert caught.value.file == tmp_path / "model.xml"
    assert any(
        word in line
        for word in ("Rule", "<constraint", "<event", "<reaction", "<species", "<initial")
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml", '<!DOCTYPE sbml [<!ENTITY rate "5">]>\n<sbml', "line 2: a DOCTYPE"),
        ("<sbml", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "parameters.tsv">]><sbml', "a DOCTYPE"),
        ("</model>", "", "not valid XML: mismatched tag"),
        ('value="0.5"', 'value="fast"', "not valid SBML"),
        (
            'level="3"',
            'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" '
            'qual:required="true" level="3"',
            "the SBML package 'qual' is not supported",
        ),
    ],
)
def test_a_bad_file_is_refused(tmp_path, old, new, message):
    problem, model = write_problem(tmp_path, decay()), tmp_path / "model.xml"
    model.write_text(model.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_study(problem)


def test_values_that_the_file_leaves_out_are_noted(tmp_path):
    sbml = decay()
    sbml.compartment("cell", 1).unsetSize(), sbml.species("A", "cell")
    size, initial = load_study(write_problem(tmp_path, sbml)).notes
    assert size.startswith("'cell' has no size")
    assert initial.startswith("'A' has no initial value")
