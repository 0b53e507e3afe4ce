import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import symengine
from hypothesis import given, settings
from hypothesis import strategies as st

from kktcov.errors import InputError
from kktcov.readers.load import load_study, study_files
from kktcov.study import TIME, MeshOptions, Unknown, limits
from kktcov.study.priors import Prior

BASE = """\
states:
  x: -rate*x
outputs:
  y: {value: x, sigma: sigma}
parameters:
  rate: 1
  sigma: 0.1
data: data.csv
"""
X, RATE, K = symengine.symbols("x rate k")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decay")
    (folder / "data.csv").write_text("t,y,z\n1,2,1\n2,1,\n4,-0.5,3\n")
    (folder / "other.csv").write_text("t,y\n0,3\n5,4\n")
    return folder


@pytest.fixture(scope="module")
def load(folder):
    def load(text, *data):
        (folder / "study.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_study(folder / "study.yaml", *data)

    return load


def edited(old, new):
    assert old in BASE
    return BASE.replace(old, new, 1)


def listing(*experiments):
    return edited("data: data.csv\n", "data:\n" + "".join(f"  - {e}\n" for e in experiments))


def test_defaults(load, folder):
    study = load(BASE)
    (experiment,) = study.experiments
    assert study.model.dynamics == {"x": -RATE * X}
    assert study.model.parameters == {"rate": Unknown(1), "sigma": Unknown(0.1, lower=0)}
    assert (experiment.name, experiment.start, experiment.initial) == ("", 1, {"x": Unknown()})
    assert (study.mesh, study.estimator, study.title) == (MeshOptions(), "joint", folder.name)


def test_every_shared_case_loads_without_a_note(cases):
    paths = sorted(cases.glob("*/study.yaml"))
    assert paths
    for path in paths:
        study = load_study(path)
        table = np.loadtxt(path.parent / "data.csv", delimiter=",", skiprows=1)
        (experiment,) = study.experiments
        assert study.notes == ()
        np.testing.assert_array_equal([experiment.times, *experiment.measured.values()], table.T)


@pytest.mark.parametrize(
    "name",
    [
        *("gamma", "beta", "lambda", "E", "I", "S", "N", "y", "n", "on", "no", "null", "true"),
        *("t", "pi", "e", "exp", "inf", "nan", "e1", "_", "μ", "ẋ", "__class__"),
    ],
)
def test_any_identifier_is_a_name(load, name):
    study = load(BASE.replace("rate", name) + f"initial:\n  x: {name}\nstart: 0\n")
    assert study.model.dynamics == {"x": -symengine.Symbol(name) * X}
    assert study.model.parameters[name] == Unknown(1)
    assert study.experiments[0].initial == {"x": symengine.Symbol(name)}


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 1e-3), ("1E3", 1e3), ("'2.5'", 2.5), ("010", 10), ("-.5", -0.5), ("8/3", 8 / 3)],
)
def test_a_number_is_one_wherever_it_is_written(load, text, value):
    study = load(edited("rate: 1", f"rate: {text}") + f"constants: {{c: {text}}}")
    assert study.model.parameters["rate"].guess == study.experiments[0].constants["c"] == value


@pytest.mark.parametrize(
    "text",
    [
        BASE.encode("utf-16"),
        BASE.encode("utf-8-sig"),
        ("# Größe\n" + BASE).encode("cp1252"),
        BASE.replace("\n", "\r\n"),
        BASE.replace(": ", ":\xa0"),
        BASE.replace(": ", ":\t"),
        f"```yaml\n{BASE}```\n",
        f"---\n{BASE}---\n",
        BASE + "constants:\nmesh: null\ninputs: []\ndiffusion: {x: 0}\ndiscrete: no\n",
        edited("-rate*x", ">\n    -rate\n    *x"),
        edited("-rate*x", "−rate·x"),
        edited("value: x", "value: max(x, min(x, x), x)"),
        edited("rate: 1", "rate: {guess: 1, lower: -.inf, upper: null}"),
        edited("rate: 1\n  sigma: 0.1", "rate: &a {guess: 1}\n  sigma: {<<: *a, guess: 0.1}"),
        edited("data.csv", ".\\data.csv"),
    ],
)
def test_a_study_as_people_write_it(load, text):
    assert load(text).model == load(BASE).model


def test_a_dict_means_what_the_file_means(load, folder):
    study = {
        "states": {"x": "-rate*x"},
        "outputs": {"y": {"value": "x", "sigma": "sigma"}},
        "parameters": {"rate": np.int64(1), "sigma": {"guess": np.float64(0.1), "upper": math.inf}},
        "discrete": False,
        "data": folder / "data.csv",
    }
    assert load_study(study).model == load(BASE).model
    study["definitions"] = study
    with pytest.raises(InputError, match="nested"):
        load_study(study)


def test_definitions_in_any_order_and_derived_quantities(load):
    study = load(
        edited("-rate*x", "-flux + t")
        + "definitions: {flux: half*x, half: rate/k}\nconstants: {k: 2}\n"
        + "derived: {twice: 2*life, life: 1/half, half: half}"
    )
    assert study.model.dynamics == {"x": -RATE * X / K + TIME}
    assert study.model.derived == {"twice": 2 * K / RATE, "life": K / RATE, "half": RATE / K}


def test_bounds_priors_and_noise(load):
    study = load(
        edited("rate: 1", "rate: {guess: 1, prior: {lognormal: [0, 1e-1]}, per_experiment: yes}")
        .replace("sigma: 0.1", "sigma: {guess: 0.1, lower: -1}\n  k: {lower: 2, upper: 2}")
        .replace("sigma}", "sigma, noise: student_t, dof: 4, column: z}")
        + "initial: {x: {upper: 9, prior: {normal: [2, 3]}}}"
    )
    (experiment,) = study.experiments
    assert study.model.parameters == {
        "rate": Unknown(1, 0, math.inf, Prior("lognormal", 0, 0.1), per_experiment=True),
        "sigma": Unknown(0.1, 0),
    }
    assert (study.model.outputs["y"].noise, study.model.outputs["y"].dof) == ("student_t", 4)
    assert experiment.constants == {"k": 2}
    assert experiment.initial == {"x": Unknown(None, upper=9, prior=Prior("normal", 2, 3))}
    np.testing.assert_array_equal(experiment.measured["y"], [1, np.nan, 3])


def test_the_estimator_follows_the_diffusion(load):
    assert load(BASE + "diffusion: {x: 0.1}").estimator == "marginal"
    assert load(BASE + "diffusion: {x: 0.1}\nestimator: joint").estimator == "joint"
    study = load(BASE + "diffusion: {x: rate}")
    assert (study.estimator, study.model.parameters["rate"].lower) == ("marginal", 0)


def test_experiments_override_key_by_key(load, folder):
    study = load(
        listing(
            "{name: 1, file: data.csv}",
            "{file: other.csv, start: -1, constants: {k: 5}, initial: {x: 7}}",
        ).replace("outputs:", "  w: 0\noutputs:\n  z: {value: w, sigma: 1}")
        + "constants: {k: 2, c: 3}\ninitial: {x: k, w: c}\nstart: 0"
    )
    first, second = study.experiments
    assert (first.name, first.start, first.constants) == ("1", 0, {"k": 2, "c": 3})
    assert (second.name, second.start, second.constants) == ("other", -1, {"k": 5, "c": 3})
    assert (first.initial["x"], second.initial) == (K, {"x": 7, "w": symengine.Symbol("c")})
    assert np.isnan(second.measured["z"]).all()
    assert study.notes == ("other.csv: There is no column 'z'.",)
    assert [p.name for p in study_files(folder / "study.yaml")] == [
        "study.yaml",
        "data.csv",
        "other.csv",
    ]
    with pytest.raises(InputError, match="list of experiments"):
        load_study(folder / "study.yaml", folder / "other.csv")


def test_data_replaces_a_file_that_need_not_exist(load, folder):
    study = load(edited("data.csv", "gone.csv"), folder / "other.csv")
    assert study.experiments[0].times.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("hold", "filled"), [("linear", [2, 2, 3, 6, 0, 1, 2]), ("previous", [2, 2, 2, 6, 0, 0, 2])]
)
def test_gaps_in_an_input_follow_its_hold(load, hold, filled):
    frame = pd.DataFrame({"t": [0, 1, 2, 5, 5, 6, 7], "v": [None, 2, None, 6, 0, None, 2], "y": 1})
    study = load(BASE + f"inputs: {{u: {{column: v, hold: {hold}}}}}", frame)
    assert study.experiments[0].inputs["u"].tolist() == filled
    assert "starts empty" in study.notes[0]


def test_a_start_among_empty_rows_keeps_the_input(load):
    frame = pd.DataFrame({"t": [0, 1, 3], "u": [9, 2, 6], "y": [None, None, 1]})
    (experiment,) = load(BASE + "inputs: [u]\nstart: 2", frame).experiments
    assert (experiment.times.tolist(), experiment.inputs["u"].tolist()) == ([2, 3], [4, 6])


def test_uneven_rows_of_a_discrete_model_are_noted(load):
    assert "unevenly spaced" in load(BASE + "discrete: true").notes[0]


def test_a_step_may_reach_the_limit_on_nodes(load):
    frame = pd.DataFrame({"t": [0, limits.MESH_NODES - 1], "y": 1})
    assert load(BASE + "mesh: {step: 1}", frame).mesh.step == 1
    with pytest.raises(InputError, match="2,000,001 mesh nodes"):
        load(BASE + "mesh: {step: 1}\nstart: -1", frame)


def chain(template, count):
    links = "".join(f"  d{k + 1}: {template.format(f'd{k}')}\n" for k in range(count))
    return BASE + "definitions:\n  d0: x\n" + links


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
REFUSALS = [
    ("", None, "empty"),
    ("- a\n- b", None, "pairs"),
    ("t,y\n0,1\n", None, "not a study.*after --data"),
    (edited("states", "state"), 1, "did you mean 'states'"),
    (edited("data: data.csv", ""), None, "'data' is missing"),
    (edited("data.csv", "dta.csv"), 8, "does not exist; did you mean 'data.csv'"),
    (edited("  x: -rate*x\n", ""), 1, "at least one"),
    (edited("-rate*x", ""), 2, "expected an expression"),
    (edited("-rate*x", "-rat*x"), 2, "states.x: unknown name 'rat'; did you mean 'rate'"),
    (edited("-rate*x", "- rate*x"), 2, "remove the space"),
    (edited("-rate*x", "!!python/object/apply:os.getcwd []"), 2, "tag"),
    (edited("x: -rate*x", "x = -rate*x"), 1, "colon"),
    (edited("  x:", "\tx:"), 2, "tab"),
    (edited("  x:", "  2x:"), 2, "not a valid name"),
    (edited("  x:", "  dx/dt:"), 2, "the state alone, as in `x: "),
    (edited("{value: x, sigma: sigma}", "x"), 4, "expected {value: ..., sigma: ...}"),
    (edited("rate: 1", "rate: {guess: 1, prior: {uniform: [0, 2]}}"), 6, "the keys are"),
    (BASE + "mesh: 0.1", 9, "expected {scheme: ..., step: "),
    (BASE + "constants: {a: 2, b: 2*a}", 9, "belongs under `definitions`"),
    (BASE + "constants: {k1: 2}\nderived: {d: k2}", 10, "did you mean 'k1'"),
    (BASE + "time: {unit: months}", 9, "the choices are .*'weeks', 'years'$"),
    (edited("sigma}", "sigma"), 4, "not closed"),
    (edited("sigma}", "sigma, nosie: normal}"), 4, "did you mean 'noise'"),
    (edited("sigma}", "sigma, noise: log-normal}"), 4, "did you mean 'lognormal'"),
    (edited("sigma}", "sigma, noise: student_t}"), 4, "needs `dof`"),
    (edited("sigma}", "sigma, noise: student_t, dof: 0}"), 4, "positive"),
    (edited("sigma}", "sigma, dof: 3}"), 4, "only with"),
    (edited(", sigma: sigma", ""), 4, "'sigma' is missing"),
    (edited("sigma: sigma", "sigma:sigma"), 4, "space after the colon"),
    (edited("sigma: sigma", "sigma: 0"), 4, "must be positive"),
    (edited("sigma: sigma", "sigma: sigma - rate"), 4, "-0.9 at the parameters' guesses"),
    (edited("rate: 1", "rate:"), 6, "expected a guess"),
    (edited("rate: 1", "rate: fast"), 6, "expected a number"),
    (edited("rate: 1", "rate: .nan"), 6, "not a number"),
    (edited("rate: 1", "rate: .inf"), 6, "finite"),
    (edited("rate: 1", "rate: 0,5"), 6, "decimal point"),
    (edited("rate: 1", "rate: {guess: 0,5}"), 6, "decimals with a point"),
    (edited("rate: 1", "rate: {lower: 0}"), 6, "'guess' is missing"),
    (edited("rate: 1", "rate: {guess: 1, lower: 2}"), 6, "outside its bounds"),
    (edited("rate: 1", "rate: {guess: 1, lower: 2, upper: 0}"), 6, "between the bounds"),
    (edited("rate: 1", "rate: {guess: 1, prior: {normal: [0]}}"), 6, "two numbers"),
    (edited("rate: 1", "rate: {guess: 1, prior: {normal: [0, 0]}}"), 6, "sd must be positive"),
    (edited("rate: 1", "rate: {guess: 0, prior: {lognormal: [0, 1]}}"), 6, "must be positive"),
    (edited("rate: 1", "rate: 1\n  rate: 2"), 7, "given twice, first on line 6"),
    (edited("rate: 1", "rate: 1\n  x: 2"), 7, r"used twice.*states \(line 2\)"),
    (edited("sigma: 0.1", "sigma: -0.1"), 7, "because it is a sigma"),
    (edited("  sigma: 0.1", "    sigma: 0.1"), 7, "indentation"),
    (edited("-rate*x", "x/k") + "constants: {k: 0}", 2, "constants' values"),
    (BASE + "constants: {rate: 2}", 9, "used twice"),
    (BASE + "definitions: {a: b + 1, b: 2*a}", 9, "cycle . -> . -> ."),
    (BASE + "definitions: {unused: typo}", 9, "unknown name"),
    (BASE + "initial: {X: 1}", 9, "not a state; did you mean 'x'"),
    (BASE + "initial: {x: 2*x}", 9, "depends on the state 'x'"),
    (BASE + "initial: {x: {guess: 1, per_experiment: true}}", 9, "unknown key"),
    (BASE + "diffusion: {x: d}\ndefinitions: {d: rate*x}", 9, "depends on the state 'x'"),
    (BASE + "initial: {x: rate*t}", 9, "depends on time"),
    (BASE + "initial: {x: z}\ninputs: [z]", 9, "depends on the input 'z'"),
    (BASE + "derived: {rate: 2*sigma}", 9, "used twice"),
    (BASE + "inputs: {z: {hold: previos}}", 9, "did you mean 'previous'"),
    (BASE + "start: 1.5", 9, "after the first sample"),
    (BASE + "estimator: joint\ndiffusion: {x: 2*rate}", 9, "cannot estimate a diffusion.*'rate'"),
    (BASE + "estimator: marginal", 9, "no diffusion"),
    (BASE + "discrete: maybe", 9, "true or false"),
    (BASE + "mesh: {step: 0.1}\ndiscrete: true", 9, "takes no mesh"),
    (BASE + "mesh: {scheme: trapezoidal}", 9, "did you mean 'trapezoid'"),
    (BASE + "mesh: {step: 0}", 9, "positive"),
    (BASE + "mesh: {step: 1e-320}", 9, "limit of 2,000,000"),
    (BASE + "---\n" + BASE, 10, "second YAML document"),
    (BASE + "title: \x07", 9, "control character"),
    (listing("data.csv", "data.csv"), 10, "two experiments"),
    (listing("{name: a}"), 9, "'file' is missing"),
    (listing("{file: data.csv, constants: {rate: 1}}"), 9, "used twice"),
    (listing("{file: data.csv, constants: {dos: 1}}") + "constants: {dose: 2}", 9, "mean 'dose'"),
    (
        listing("{file: data.csv, constants: {k: 1}}", "other.csv") + "initial: {x: k}",
        10,
        "'k' has no value",
    ),
    (BASE + "a: &a [*a]", 9, "no complete anchor"),
    (ALIASES, 14, "limit of 50,000 entries"),
    ("a: " + "[" * 100_000, 1, "limit of 20 levels"),
    ("#" * (limits.STUDY_BYTES + 1), None, "limit of 1 MB"),
    (chain("sin({0}) + cos({0})", 60), 22, "too large"),
    (chain("sin({})", 3000), 311, "too deeply"),
    (chain("({} + 1)^10", 9), 14, "constant power"),
]


@pytest.mark.parametrize(("text", "line", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusal_names_the_file_the_line_and_the_cause(load, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(text)
    assert (caught.value.file.name, caught.value.line) == ("study.yaml", line)


def test_a_lognormal_measurement_must_be_positive(load):
    with pytest.raises(InputError, match=r"data.csv, line 4: column 'y': -0.5 is not positive"):
        load(edited("sigma}", "sigma, noise: lognormal}"))


@pytest.mark.parametrize(("path", "cause"), [("none.yaml", "does not exist"), (".", "folder")])
def test_a_study_that_cannot_be_opened(tmp_path, path, cause):
    with pytest.raises(InputError, match=cause):
        load_study(tmp_path / path)


FULL = BASE + (
    "inputs: [z]\nconstants: {k: 2}\ndefinitions: {d: k*rate}\ninitial: {x: {guess: 1}}\n"
    "diffusion: {x: k}\nmesh: {step: 0.5}\ntime: {column: t}\nstart: 0\nderived: {e: d}\n"
)
PIECES = [*"{}[]:,-&*!|>'\"#%?\\ \n\t0x~", ": ", "\n  ", "&a ", "*a", "<<: ", "[]", "{}", "null"]


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.integers(0, len(FULL)), st.integers(0, 8), st.lists(st.sampled_from(PIECES), max_size=3))
def test_any_slip_is_refused_or_gives_a_study(load, position, length, pieces):
    try:
        study = load(FULL[:position] + "".join(pieces) + FULL[position + length :])
    except InputError as error:
        place = error.file
    else:
        assert list(study.experiments[0].initial) == study.model.states
        return
    assert isinstance(place, Path)


def test_a_file_that_runs_newest_first_keeps_an_inputs_jump(load):
    data = pd.DataFrame({"t": [0, 1, 1, 2], "y": [1, 2, 3, 4], "z": [0, 0, 5, 5]})
    (experiment,) = load(BASE + "inputs: [z]", data[::-1]).experiments
    assert experiment.inputs["z"].tolist() == [0, 0, 5, 5]


def test_rows_beyond_the_last_measurement_are_pointed_to_predict(load):
    ends, inside = (pd.DataFrame({"t": [0, 1, 2], "y": y}) for y in ([1, 2, None], [1, None, 2]))
    assert "kktcov predict" in load(BASE, ends).notes[0]
    assert load(BASE, inside).notes == ()
