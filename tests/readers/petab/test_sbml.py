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
        ("root(3, 8) * log(2, 8) * log10(100) * ceil(0.2)", [0, 12, 24, 36]),
    ],
)
def test_mathematics(tmp_path, rate, expected):
    sbml = Sbml()
    sbml.parameters(x=0, zero=0), sbml.rate("x", rate)
    assert_allclose(values_of(tmp_path, sbml, ["x"], TIMES)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("trigger", "at_start", "count"),
    [
        ("time >= 1", False, [0, 1, 1, 1]),
        ("2 < 2*time", False, [0, 0, 1, 1]),
        ("time == 2", False, [0, 0, 1, 1]),
        ("time >= 0", False, [0, 0, 0, 0]),
        ("time >= 0", True, [1, 1, 1, 1]),
        ("time > 0", True, [0, 1, 1, 1]),
        ("time < 2", False, [0, 0, 0, 0]),
        ("x < 0.5", False, [0, 0, 1, 1]),
        ("x > 0.5", True, [1, 1, 1, 1]),
        ("x > 0.5", False, [0, 0, 0, 0]),
        ("x < 0.5 && time > 2.5", False, [0, 0, 0, 1]),
        ("!(x >= 0.5 && time <= 0.5)", False, [0, 1, 1, 1]),
    ],
)
def test_an_event_fires_as_its_trigger_turns_true(tmp_path, trigger, at_start, count):
    sbml = decay()
    sbml.parameters(count=0), sbml.event(trigger, at_start=at_start, count="count + 1")
    assert_allclose(values_of(tmp_path, sbml, ["count"], TIMES)[0], count, atol=1e-9)


def test_an_event_sets_off_another_by_landing_on_its_threshold(tmp_path):
    sbml = decay()
    sbml.parameters(flag=0, count=0)
    sbml.event("time >= 1.5", flag="1"), sbml.event("flag >= 1", count="count + 1")
    assert_allclose(values_of(tmp_path, sbml, ["count"], TIMES)[0], [0, 0, 1, 1], atol=1e-9)


@pytest.mark.parametrize("later", [7, "inf"])
def test_an_event_fires_where_a_state_stops_on_its_threshold(tmp_path, later):
    sbml = Sbml()
    sbml.parameters(x=0), sbml.rate("x", "piecewise(1, x <= 1.5, 0)")
    sbml.event("x >= 1.5", x="x + 10")
    assert_allclose(values_of(tmp_path, sbml, ["x"], [1, later])[0], [1, 11.5], rtol=1e-6)


@pytest.mark.parametrize(("early", "expected"), [(True, [2, 1]), (False, [2, 2])])
@pytest.mark.parametrize("trigger", ["time >= 1", "time >= 0"])
def test_simultaneous_events_read_the_values_that_they_ask_for(tmp_path, trigger, early, expected):
    sbml = Sbml()
    sbml.parameters(a=1, b=2)
    for change in ({"a": "b"}, {"b": "a"}):
        sbml.event(trigger, at_start=True, early=early, **change)
    assert_allclose(values_of(tmp_path, sbml, ["a", "b"], [2])[:, 0], expected)


def test_an_event_that_resizes_a_compartment_keeps_amounts(tmp_path):
    sbml = Sbml()
    sbml.compartment("cell", 1)
    sbml.species("A", "cell", amount=8), sbml.species("N", "cell", amount=8, in_amounts=True)
    sbml.event("time >= 1", cell="4*cell")
    assert_allclose(values_of(tmp_path, sbml, ["A", "N"], [0, 2]), [[8, 2], [8, 8]])


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))
    return element


def _fast(sbml):
    sbml.document.setLevelAndVersion(3, 1, False)
    sbml.compartment("cell", 1), sbml.species("A", "cell", amount=1)
    sbml.reaction("binding", {"A": -1}, "A").setFast(True)


def _doubling(sbml):
    sbml.function("f0", "lambda(a, sin(a))")
    for k in range(40):
        sbml.function(f"f{k + 1}", f"lambda(a, f{k}(a) + f{k}(2*a))")
    sbml.rule("k", "f40(x)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda s: _math(s.model.createAlgebraicRule(), "k - x").setIdAttribute("balance"),
            "the algebraic rule 'balance' is not supported",
        ),
        (
            lambda s: _math(s.model.createConstraint(), "x > 0").setIdAttribute("positive"),
            "the constraint 'positive' is not supported",
        ),
        (
            lambda s: _math(s.event("x < 0.5", x="1").createDelay(), "2"),
            "the delay of the event 'event1' is not supported",
        ),
        (
            lambda s: [_math(s.event("x < 0.5", x=new).createPriority(), new) for new in "12"],
            "the priority of the event 'event1' is not supported",
        ),
        (_fast, "the fast reaction 'binding' is not supported"),
        (lambda s: s.rule("k", "delay(x, 1)"), "the rule for 'k': the function 'delay'"),
        (lambda s: s.rule("k", "rateOf(x)"), "the rule for 'k': the function 'rateOf'"),
        (lambda s: s.rule("k", "floor(time)"), "the rule for 'k': the function 'floor'"),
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
    assert any(word in line for word in ("Rule", "<constraint", "<event", "<reaction"))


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
