"""SBML's rules for events, also as PEtab's periods begin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petab_files import Sbml, decay, over_periods, values_of, write_problem

from kktcov.errors import InputError
from kktcov.readers.load import load_study

TIMES = np.array([0, 1, 2, 3.0])
PARAMETERS = "parameterId|lowerBound|upperBound|nominalValue|estimate"


def clocked(**values):
    """`age` is a state that keeps the time."""
    sbml = Sbml()
    sbml.parameters(age=0, **values), sbml.rate("age", "1")
    return sbml


@pytest.mark.parametrize(
    ("trigger", "at_start", "count"),
    [
        ("time >= 1", False, [0, 1, 1, 1]),
        ("2 < 2*time", False, [0, 0, 1, 1]),
        ("!(time <= 2)", False, [0, 0, 0, 1]),
        ("rem(time + 0.5, 1) == 0", False, [0, 1, 2, 3]),
        ("time == 2", False, [0, 0, 1, 1]),
        ("time >= 0", False, [0, 0, 0, 0]),
        ("time >= 0", True, [1, 1, 1, 1]),
        ("time > 0", True, [0, 1, 1, 1]),
        ("time < 2", False, [0, 0, 0, 0]),
        ("time != 1", True, [1, 1, 2, 2]),
        ("time == 1.5 && x < 1", False, [0, 0, 1, 1]),
        ("time == 0.5 || time == 2.5", False, [0, 1, 1, 2]),
        ("time >= 0.5 + count", False, [0, 1, 2, 3]),
        ("rem(time + 0.5, 1) < 0.01", False, [0, 1, 2, 3]),
        ("rateOf(x) > -0.25", False, [0, 0, 1, 1]),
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


@pytest.mark.parametrize("trigger", ["flag >= 1", "flag - 1 >= 0", "0 <= flag - goal", "flag == 1"])
def test_an_event_sets_off_another_by_landing_on_its_threshold(tmp_path, trigger):
    sbml = decay()
    sbml.parameters(flag=0, goal=2, count=0)
    sbml.event("time >= 1.5", flag="1", goal="1"), sbml.event(trigger, count="count + 1")
    assert_allclose(values_of(tmp_path, sbml, ["count"], TIMES)[0], [0, 0, 1, 1], atol=1e-9)


@pytest.mark.parametrize("later", [7, "inf"])
def test_an_event_fires_where_a_state_stops_on_its_threshold(tmp_path, later):
    sbml = Sbml()
    sbml.parameters(x=0), sbml.rate("x", "piecewise(1, x <= 1.5, 0)")
    sbml.event("x >= 1.5", x="x + 10")
    assert_allclose(values_of(tmp_path, sbml, ["x"], [1, later])[0], [1, 11.5], rtol=1e-6)


@pytest.mark.parametrize(("early", "expected"), [(True, [2, 1]), (False, [2, 2])])
@pytest.mark.parametrize(
    "triggers",
    [
        ("time >= 1", "time >= 1"),
        ("time >= 0", "time >= 0"),
        ("age >= 1", "2*age > 2 && a > 0"),
    ],
)
def test_simultaneous_events_read_the_values_that_they_ask_for(tmp_path, triggers, early, expected):
    sbml = clocked(a=1, b=2)
    for trigger, change in zip(triggers, ({"a": "b"}, {"b": "a"}), strict=True):
        sbml.event(trigger, at_start=True, early=early, **change)
    assert_allclose(values_of(tmp_path, sbml, ["a", "b"], [2])[:, 0], expected)


@pytest.mark.parametrize(
    "triggers",
    [("time >= 1", "age >= 1"), ("age >= 1", "time >= 1"), ("time > 1", "time > 1 && a > 0")],
)
def test_a_timed_event_is_simultaneous_with_a_trigger_at_its_time(tmp_path, triggers):
    sbml = clocked(a=1, b=2)
    sbml.event(triggers[0], a="b"), sbml.event(triggers[1], b="a")
    assert_allclose(values_of(tmp_path, sbml, ["a", "b"], [2])[:, 0], [2, 1])


@pytest.mark.parametrize(
    ("early", "persistent", "expected"),
    [
        (False, True, 2),
        (True, False, 1),
        (True, True, 1),
    ],
)
def test_an_event_may_be_set_off_twice_before_its_turn(tmp_path, early, persistent, expected):
    sbml = Sbml()
    sbml.parameters(flag=0, count=0)
    for priority, flag in ("41", "30", "21"):
        sbml.event("time >= 1", priority=priority, flag=flag)
    sbml.event("flag > 0.5", priority="1", early=early, persistent=persistent, count="count + 1")
    assert_allclose(values_of(tmp_path, sbml, ["count"], [2])[0], expected)


def test_an_event_that_resizes_a_compartment_keeps_amounts(tmp_path):
    sbml = Sbml()
    sbml.compartment("cell", 1)
    sbml.species("A", "cell", amount=8), sbml.species("N", "cell", amount=8, in_amounts=True)
    sbml.event("time >= 1", cell="4*cell")
    assert_allclose(values_of(tmp_path, sbml, ["A", "N"], [0, 2]), [[8, 2], [8, 8]])


@pytest.mark.parametrize(("persistent", "count"), [(True, 3), (False, 0)])
def test_only_a_persistent_event_outlasts_its_trigger(tmp_path, persistent, count):
    sbml = clocked(count=0)
    sbml.event("age >= 0.9", age="0")
    sbml.event("age >= 0.9 && count >= 0", persistent=persistent, count="count + 1")
    assert_allclose(values_of(tmp_path, sbml, ["count"], [3])[0], count, atol=1e-9)


@pytest.mark.parametrize("trigger", ["time >= 1", "age > 1", "time >= 0"])
def test_priorities_are_judged_anew_after_each_event(tmp_path, trigger):
    sbml = clocked(digits=0, rank=0)
    for digit, priority in ((1, "2"), (2, "rank"), (3, "5")):
        changes = {"digits": f"10*digits + {digit}", "rank": "3"}
        sbml.event(trigger, at_start=True, early=False, priority=priority, **changes)
    assert_allclose(values_of(tmp_path, sbml, ["digits"], [2])[0], 321)


def test_a_model_that_needs_a_random_order_is_refused(tmp_path):
    sbml = clocked(winner=0)
    for winner in "12":
        sbml.event("age >= 1", priority="7", winner=winner)
    with pytest.raises(InputError, match="priority"):
        values_of(tmp_path, sbml, ["winner"], [2])


def test_timed_events_need_no_watching_and_store_nothing(tmp_path):
    sbml = decay()
    sbml.event("time >= 0.2", x="x + 1"), sbml.event("time > 0.4", x="2*x")
    (experiment,) = load_study(write_problem(tmp_path, sbml)).experiments
    assert [(float(x.at), x.captured) for x in experiment.events] == [(0.2, ()), (0.4, ())]


@pytest.mark.parametrize(
    ("onset", "at_start", "expected"),
    [(1.5, True, [0, 1]), (1.5, False, [0, 1]), (-1, True, [1, 1]), (-1, False, [0, 0])],
)
def test_an_event_at_an_estimated_time(tmp_path, onset, at_start, expected):
    sbml = clocked(x=0, onset=9)
    sbml.event("time >= onset", at_start=at_start, x="x + 1")
    table = [PARAMETERS, f"onset|-5|5|{onset}|true"]
    assert_allclose(over_periods(tmp_path, sbml, {0: {}}, [0, 2], parameter=table), expected)


@pytest.mark.parametrize(
    ("trigger", "at_start", "before", "after", "start", "expected"),
    [
        ("time >= level", False, 99, 0, 0, [1, 1]),
        ("time >= level", False, 3, 3, 4, [1, 1]),
        ("time >= level", False, 0, 0, 0, [0, 0]),
        ("time >= level", True, 0, 0, 0, [1, 1]),
        ("time >= level", True, 0, 5, 4, [1, 2]),
        ("level > 1", False, 0, 2, 0, [1, 1]),
        ("level > 1", True, 2, 3, 0, [1, 1]),
        ("level > 1 && time > 2", False, 2, 2, 4, [1, 1]),
    ],
)
def test_a_trigger_is_followed_through_a_preequilibration(
    tmp_path, trigger, at_start, before, after, start, expected
):
    sbml = decay()
    sbml.parameters(count=0, level=0), sbml.event(trigger, at_start=at_start, count="count + 1")
    periods = {"-inf": {"level": before}, start: {"level": after}}
    assert_allclose(over_periods(tmp_path, sbml, periods, [start, start + 2], "count"), expected)


@pytest.mark.parametrize(
    "trigger",
    ["time >= 1", "time >= 1 && x > 0", "age >= 1"],
)
@pytest.mark.parametrize("rival", [False, True])
def test_a_condition_acts_before_an_event_at_its_time(tmp_path, trigger, rival):
    sbml = clocked(x=1)
    if rival:
        sbml.event(trigger, x="100")
    sbml.event(trigger, x="2*x")
    assert_allclose(over_periods(tmp_path, sbml, {0: {}, 1: {"x": "x + 3"}}, [2]), 8)


def test_an_event_without_a_trigger_never_fires(tmp_path):
    sbml = clocked(x=1)
    sbml.event("true", at_start=True, x="2").getTrigger().setMath(None)
    assert_allclose(values_of(tmp_path, sbml, ["x"], [1])[0], 1)


@pytest.mark.parametrize("trigger", ["x == 0.5", "x != 0.5 && time > 1", "time^2 == 2"])
def test_a_trigger_that_holds_for_an_instant_is_refused(tmp_path, trigger):
    sbml = decay()
    sbml.parameters(count=0), sbml.event(trigger, count="count + 1")
    with pytest.raises(InputError, match="for an instant only"):
        values_of(tmp_path, sbml, ["count"], TIMES)
