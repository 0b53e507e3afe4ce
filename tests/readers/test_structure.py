"""The keys that state a model's structure, as records."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import symengine
from scipy.interpolate import CubicSpline

from kktcov.compiler import Compiled
from kktcov.errors import InputError
from kktcov.inference.fingerprint import changes_since, fingerprint
from kktcov.readers.load import load_study, study_files
from kktcov.study import TIME, Delay, Event, Steady, Unknown, value_of, with_values

X, Z, K, A, U = symengine.symbols("x z k a u")
DATA = pd.DataFrame({"t": [1.0, 2, 4], "y": [3.0, 2, 1], "u": [0.0, 1, 1], "AMT": 0})
BASE = {
    "states": {"x": "-k*x"},
    "outputs": {"y": {"value": "x", "sigma": 1}},
    "parameters": {"k": 1, "a": 2},
}


def load(data=DATA, **keys):
    return load_study({k: v for k, v in (BASE | keys).items() if v is not None}, data)


def test_a_regression_needs_no_state_and_no_time():
    keys = {"states": None, "inputs": ["u"], "outputs": {"y": {"value": "a*u", "sigma": 1}}}
    study = load(pd.DataFrame({"u": [3, 1, None, 2], "y": [6, 2, 5, 4]}), **keys)
    (experiment,) = study.experiments
    assert (study.model.dynamics, experiment.initial) == ({}, {})
    np.testing.assert_array_equal(experiment.measured["y"], [6, 2, np.nan, 4])
    assert experiment.inputs["u"][[0, 1, 3]].tolist() == [3, 1, 2]
    assert (study.readings[0].used, study.readings[0].left_out) == (3, 1)
    full = load(pd.DataFrame({"y": [6, 2, 4], "u": [3, 1, 2]}), **keys)
    assert (full.time_label, full.experiments[0].measured["y"].tolist()) == ("u", [2, 4, 6])


def test_an_algebraic_variable_has_a_guess_and_no_estimate():
    study = load(algebraic={"z": "z^2 - w", "w": "w - x"}, initial={"z": {"guess": -1}})
    assert study.model.algebraic["w"] == symengine.Symbol("w") - X
    assert study.experiments[0].initial == {"x": Unknown(), "z": -1, "w": 0}


def test_an_equation_need_not_hold_its_own_variable():
    assert list(load(algebraic={"z": "w - x", "w": "z - w"}).model.algebraic) == ["z", "w"]


def test_steady_is_a_word_unless_it_is_declared():
    def origin(given, **keys):
        return load(initial={"x": given}, start=0, **keys).experiments[0].initial["x"]

    assert origin("steady") == Steady()
    assert origin({"steady": "2*a"}) == Steady(2 * A)
    assert origin("steady", constants={"steady": 3}) == symengine.Symbol("steady")


def test_a_log_scale_keeps_an_estimate_positive():
    study = load(parameters={"k": {"guess": 2, "scale": "log"}}, initial={"x": {"scale": "log"}})
    assert study.model.parameters["k"] == Unknown(2, lower=0, log=True)
    assert study.experiments[0].initial["x"] == Unknown(lower=0, log=True)


def test_events_of_the_study_and_of_one_experiment():
    own = [{"when": "x > a", "set": {"x": 0}}]
    listed = [{"name": "p", "file": DATA}, {"name": "q", "file": DATA, "events": own}]
    events = [{"at": [2, "a + 1"], "add": {"x": "k*x"}}]
    first, second = load_study(BASE | {"events": events, "data": listed}).experiments
    added = (("x", X + K * X),)
    assert first.events == (Event(added, at=2), Event(added, at=A + 1))
    assert second.events == (*first.events, Event((("x", 0),), when=X - A))


def test_an_event_on_a_date_is_no_subtraction():
    data = DATA.assign(t=["2024-03-01", "2024-03-02", "2024-03-09"])
    study = load(data, time={"unit": "days"}, events=[{"at": "2024-03-05", "add": {"x": 1}}])
    assert study.experiments[0].events[0].at == 4


def test_a_delay_is_one_symbol_however_it_is_written():
    study = load(inputs=["u"], states={"x": "u(t - a - 1) + u(-(1 + a - t)) + u(t)"})
    ((name, delay),) = study.model.delays.items()
    assert delay == Delay("u", A + 1)
    assert study.model.dynamics["x"] == 2 * symengine.Symbol(name) + U


def test_an_input_with_a_functions_name_leaves_the_function_as_it_was():
    study = load(inputs={"exp": {"column": "u"}}, states={"x": "exp(t - 1)*exp"})
    assert study.model.dynamics["x"] == symengine.exp(TIME - 1) * symengine.Symbol("exp")


def test_derived_quantities_along_the_path_are_kept_apart():
    model = load(inputs=["u"], derived={"life": "1/k", "flux": "x/life + u", "age": "t"}).model
    assert (model.derived, model.traced) == ({"life": 1 / K}, {"flux": K * X + U, "age": TIME})


@pytest.mark.parametrize("interpolation", ["linear", "previous", "spline"])
def test_a_table_of_a_thousand_points(interpolation):
    rng = np.random.default_rng(0)
    x, y = np.cumsum(rng.uniform(0.5, 1, 1000)), rng.normal(size=1000)
    written = ["half*2" if k == 3 else value for k, value in enumerate(y)]
    table = {"x": x[::-1], "y": written[::-1], "interpolation": interpolation}
    study = load(tables={"f": table}, definitions={"half": "a/2", "g": "f(x)"}, states={"x": "g"})
    points = np.concatenate([x[:9], [-5, 2000], rng.uniform(0, 9, 50), rng.uniform(0, 750, 50)])
    within = points.clip(x[0], x[-1])
    expected = {
        "linear": np.interp(points, x, y),
        "previous": y[np.searchsorted(x, within, "right") - 1],
        "spline": CubicSpline(x, y, bc_type="natural")(within),
    }[interpolation]
    function = Compiled([study.model.dynamics["x"]], [X, A])
    assert [function([p, y[3]])[0] for p in points] == pytest.approx(expected, abs=1e-10)


def test_a_table_in_a_file_is_among_the_studys_files(tmp_path):
    (tmp_path / "cp.csv").write_text("T;cp\n0;1,5\n10;2,5\n", encoding="utf-8")
    DATA.to_csv(tmp_path / "data.csv", index=False)
    path = tmp_path / "study.yaml"
    path.write_text(
        "states: {x: step(4)}\noutputs: {y: {value: x, sigma: 1}}\n"
        "tables: {step: {file: cp.csv}}\ndata: data.csv\n",
        encoding="utf-8",
    )
    assert float(load_study(path).model.dynamics["x"]) == pytest.approx(1.9)
    assert [file.name for file in study_files(path)] == ["study.yaml", "data.csv", "cp.csv"]


def test_an_increment_with_no_start_has_no_first_measurement():
    outputs = {"y": {"value": "x", "sigma": 1, "increment": "previous"}}
    unstated, stated = load(outputs=outputs), load(outputs=outputs, start=0)
    np.testing.assert_array_equal(unstated.experiments[0].measured["y"], [np.nan, 2, 1])
    assert "`start`" in unstated.notes[-1]
    assert stated.experiments[0].measured["y"].tolist() == [3, 2, 1]
    assert stated.notes == unstated.notes[:-1]


@pytest.mark.parametrize("library", ["symengine", "sympy"])
def test_symbols_and_expressions_mean_what_their_text_does(library):
    s = pytest.importorskip(library)
    x, z, k, a, t = s.symbols("x z k a t")
    u, f = s.Function("u"), s.Function("f")
    rate = -k * x**2 / (1 + s.Abs(x)) + s.exp(-t) * s.pi + s.Rational(1, 3) * u(t - a) + f(t)
    bends = s.Piecewise((s.sqrt(x), s.And(x > 1, x <= 2)), (s.Max(x, a), x < 0), (s.E, True))
    model = load(
        states={x: rate},
        algebraic={z: s.Eq(z, 0.1 * x + u(t))},
        inputs=[s.Symbol("u")],
        tables={"f": {"x": [0, 1], "y": [a, 2]}},
        parameters={k: {"guess": s.Rational(1, 2), "upper": s.oo}, a: 2},
        outputs={"y": {"value": bends, "sigma": k}},
        events=[{"when": x > 3, "set": {x: -x}}],
    )
    delayed = symengine.Symbol(next(iter(model.model.delays)))

    def value(expr, x):
        point = {X: x, K: 0.7, A: 0.2, TIME: 0.5, delayed: 6, U: 4, Z: 5}
        return value_of(with_values(expr, {symbol.name: v for symbol, v in point.items()}))

    expected = -0.7 * 9 / 4 + np.exp(-0.5) * np.pi + 2 + 1.1
    assert value(model.model.dynamics["x"], -3) == pytest.approx(expected, rel=1e-15)
    assert abs(value(model.model.algebraic["z"], 2)) == pytest.approx(0.8)
    outputs = [value(model.model.outputs["y"].value, x) for x in (-1, 0, 1, 2, 3)]
    assert outputs == pytest.approx([0.2, np.e, np.e, 2**0.5, np.e])
    assert model.experiments[0].events == (Event((("x", -X),), when=X - 3),)
    assert model.model.parameters["k"] == Unknown(0.5, lower=0)


def test_sympy_is_not_imported_for_a_study_without_it(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    keys = BASE | {"events": [{"when": "x < 1", "add": {"x": 1}}]}
    code = (
        f"import sys, kktcov.readers.load as load; load.load_study({keys}, 'data.csv');"
        "sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 0


KICK = {"at": 2, "add": {"x": 1}}
REFUSALS = [
    ({"algebraic": {"z": "x - 1"}}, "algebraic.z: .*'z'.*index is above 1"),
    ({"algebraic": {"z": "z - x", "w": "z - 1"}}, "nothing determines 'w'"),
    ({"algebraic": {"z": "z - x"}, "initial": {"z": 1}}, "write {guess"),
    ({"algebraic": {"z": "z - x"}, "events": [{"at": 2, "set": {"z": 1}}]}, "not a state"),
    ({"events": [{"add": {"x": 1}}]}, "either `at`"),
    ({"events": [{"at": 2}]}, "changes nothing"),
    ({"events": [KICK | {"set": {"x": 0}}]}, "both `add` and `set`"),
    ({"events": [KICK | {"at": "x"}]}, "depends on the state 'x'"),
    ({"events": [KICK | {"at": "c/2"}], "constants": {"c": 1}}, "0.5 is before the start, at 1"),
    ({"events": [{"when": "0 < x < 1", "add": {"x": 1}}]}, "cannot be chained"),
    ({"events": [{"when": "k > 1", "add": {"x": 1}}]}, "never changes"),
    ({"states": {"x": "x(t - 1)"}}, "only an input can be delayed"),
    ({"states": {"x": "u(t - x)"}, "inputs": ["u"]}, r"as in u\(t - lag\)"),
    ({"states": {"x": "u(2*t)"}, "inputs": ["u"]}, r"as in u\(t - lag\)"),
    ({"states": {"x": "u - x"}}, r"unknown name 'u'.*`inputs: \[u\]`"),
    ({"tables": {"f": {"x": [0, 1], "y": [1]}}}, "x has 2 values and y has 1"),
    ({"tables": {"f": {"x": [0, 0], "y": [1, 2]}}}, "0 twice"),
    ({"tables": {"f": {"x": [0], "y": ["x"]}}}, "depends on the state"),
    ({"tables": {"f": {"x": [0], "y": ["f(1)"]}}}, "in terms of itself"),
    ({"tables": {"f": {"x": [0], "y": [1]}}, "states": {"x": "f"}}, "is a table; call it"),
    ({"parameters": {"k": {"guess": 0, "scale": "log"}}}, "its scale is log"),
    ({"doses": {"x": {"lag": "-a"}}}, "cannot be negative"),
    ({"events": [KICK], "discrete": True}, "discrete model does not go with `events`"),
    ({"doses": {"x": {"lag": "a"}}, "diffusion": {"x": 1}}, "noise does not go with an estimated"),
    (
        {"initial": {"x": "steady"}, "mesh": {"scheme": "lobatto"}},
        "only radau goes with a `steady`",
    ),
    ({"time": {"period": 1, "column": "t"}}, "does not go with `period`"),
]


@pytest.mark.parametrize(("keys", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusal_names_the_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        load(**keys)


FULL = {
    "states": {"x": "-k*z + u(t - a) + f(x)"},
    "algebraic": {"z": "z^3 - x"},
    "inputs": ["u"],
    "tables": {"f": {"x": [0, 20, 30, 40], "y": [0, 1, 2, 3]}},
    "doses": {"x": {"lag": "a"}},
    "events": [{"when": "x < 0", "set": {"x": "k"}}, KICK],
}


@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        ({"states": {"x": "u(t - 0.5*a*2) + f(x) - z*k"}, "events": FULL["events"][:1]}, set()),
        ({"doses": {"x": {"lag": "a", "fraction": "k"}}}, {"x"}),
        ({"events": [{"when": "x < 1", "set": {"x": "k"}}]}, {"events"}),
        ({"outputs": {"y": {"value": "x", "sigma": 1, "increment": 1}}}, {"y"}),
        ({"algebraic": {"z": "z^2 - x"}}, "equation for z"),
        ({"states": {"x": "-k*z + u(t - 2*a) + f(x)"}}, "equation for x"),
        ({"tables": {"f": {"x": [0, 20, 30, 40], "y": [0, 1, 2, 4]}}}, "table f"),
    ],
)
def test_a_stored_fit_is_told_from_another_models(keys, changed):
    stored, study = fingerprint(load(**FULL)), load(**FULL | keys)
    if isinstance(changed, set):
        assert set(changes_since(stored, study, None)) == changed
    else:
        with pytest.raises(InputError, match=changed):
            changes_since(stored, study, None)


def test_a_plain_models_fingerprint_is_as_released():
    found = fingerprint(load())
    assert list(found) == ["discrete", "states", "diffusion", "outputs", "forms"]
    assert found["states"]["x"].tolist() == pytest.approx(
        [-0.04904137182477392, -0.4570268339904931, -23.973541303905087], rel=1e-14
    )


def test_a_first_increment_over_a_far_longer_span_is_noted():
    outputs = {"y": {"value": "x", "increment": True, "noise": "poisson"}}
    study = {"states": {"x": 1}, "outputs": outputs, "start": 0}
    for times, is_noted in (([7, 14, 21], False), ([70, 77, 84], True)):
        notes = load_study(study, pd.DataFrame({"t": times, "y": 7})).notes
        assert ("longer span" in str(notes)) == is_noted
