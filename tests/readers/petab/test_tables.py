"""What PEtab's tables mean, against closed forms and the petab library; and what is refused."""

import math
import sys

import numpy as np
import pandas as pd
import petab.v1
import pytest
from numpy.testing import assert_allclose
from petab.v1.math import sympify_petab
from petab_files import Sbml, decay, over_periods, simulated, values_of, write_problem
from scipy import optimize, stats

import kktcov
from kktcov.errors import InputError
from kktcov.readers.load import load_study, study_files

PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
OBSERVABLES = "observableId|observableFormula|noiseFormula"
MEASUREMENTS = "observableId|simulationConditionId|time|measurement"
MEASUREMENTS_2 = "observableId|experimentId|time|measurement"


def relaxed(start, level, k, time):
    return level + (start - level) * math.exp(-k * time)


def test_formulas_follow_petab(tmp_path):
    formulas = [
        "-x^2 + 2^3^x",
        "log(8*x, 2) + log(x) + ln(x) + log2(x) + log10(x)",
        "piecewise(1, x > 0.5 && time >= 1, 2, !(x > 0.5), 3)",
        "min(x, 0.5) + max(x, 0.5) + abs(-x) + sign(x) + sqrt(x) + pow(x, 1.5e0)",
        "arccot(x) + arccsch(x) + arcsec(2 + x) + coth(x) + true",
        "pi*x",
        "(x) - (x + 1)^ (2) * exp (-(x))",
    ]
    sbml, times = decay(), [0, 1, 2]
    sbml.parameters(pi=7)
    found = values_of(tmp_path, sbml, formulas, times)
    for formula, row in zip(formulas, found, strict=True):
        expression = sympify_petab(formula)
        for time, value in zip(times, row, strict=True):
            known = {"time": time, "x": math.exp(-time / 2), "pi": 7}
            wanted = expression.subs(
                {symbol: known[symbol.name] for symbol in expression.free_symbols}
            )
            assert value == pytest.approx(float(wanted), rel=1e-5), formula


def test_a_comparison_in_brackets_is_a_number(tmp_path):
    assert_allclose(values_of(tmp_path, decay(), ["(2 > 3*x) > 0.9"], [0, 2])[0], [0, 1])


def test_conditions_set_parameters_and_initial_values(tmp_path):
    sbml = decay()
    sbml.initially("x", "4*k")
    problem = write_problem(
        tmp_path,
        sbml,
        parameter=[PARAMETERS, "fast|log10|0.1|10|2|1", "x0|lin|0|10|3|1", "level|lin|||6|0"],
        condition=["conditionId|k|x|supply", "a|||", "b|fast|NaN|level", "c|1|x0|1"],
        measurement=[MEASUREMENTS, "y|c|1|1", "y|a|1|1", "y|b|1|1", "y|c|0|1"],
    )
    expected = [relaxed(3, 1, 1, 1), relaxed(2, 0, 0.5, 1), relaxed(8, 3, 2, 1), 3]
    assert_allclose(simulated(problem), expected, rtol=1e-5)


def test_preequilibration_then_a_dose_at_a_time_that_a_condition_gives(tmp_path):
    sbml = decay()
    sbml.parameters(dose=0, when=0, basal=1)
    sbml.rule("supply", "basal + dose*piecewise(0, time < when, 1)")
    problem = write_problem(
        tmp_path,
        sbml,
        condition=["conditionId|dose|when|basal|x", "rest|0|0|2|", "a|3|0.7||", "b|1|0|2|9"],
        measurement=[
            f"{MEASUREMENTS}|preequilibrationConditionId",
            *("y|a|0|1|rest", "y|a|2|1|rest", "y|b|2|1|rest", "y|a|0.5|1|"),
        ],
    )
    dosed = relaxed(relaxed(4, 2, 0.5, 0.7), 8, 0.5, 1.3)
    expected = [4, dosed, relaxed(9, 6, 0.5, 2), relaxed(1, 2, 0.5, 0.5)]
    assert_allclose(simulated(problem), expected, rtol=1e-5)
    study = load_study(problem)
    assert [experiment.name for experiment in study.experiments] == ["rest:a", "rest:b", "a"]
    assert not study.notes


def test_only_version_1_assigns_parameters_anew_after_preequilibration(tmp_path):
    sbml = decay()
    sbml.parameters(dose=0), sbml.initially("supply", "dose")
    first = write_problem(
        tmp_path / "1",
        sbml,
        condition=["conditionId|dose", "low|1", "high|3"],
        measurement=[f"{MEASUREMENTS}|preequilibrationConditionId", "y|high|1|1|low"],
    )
    second = write_problem(
        tmp_path / "2",
        sbml,
        2,
        condition=["conditionId|targetId|targetValue", "low|dose|1", "high|dose|3"],
        experiment=["experimentId|time|conditionId", "e|-inf|low", "e|0|high"],
        measurement=[MEASUREMENTS_2, "y|e|1|1"],
    )
    assert_allclose([*simulated(first), *simulated(second)], [relaxed(2, 6, 0.5, 1), 2], rtol=1e-5)


def test_periods_and_a_measurement_at_steady_state(tmp_path):
    problem = write_problem(
        tmp_path,
        decay(),
        2,
        condition=["conditionId|targetId|targetValue", "bolus|x|x + 2", "feed|supply|supply + k"],
        experiment=["experimentId|time|conditionId", "e|4|feed", "e|1|", "e|2|bolus", "e|2|feed"],
        measurement=[MEASUREMENTS_2, "y|e|inf|1", "y|e|2|1", "y|e|3|1", "y||inf|1"],
    )
    after = math.exp(-0.5) + 2
    assert_allclose(simulated(problem), [2, after, relaxed(after, 1, 0.5, 1), 0], atol=1e-5)


def test_the_mapping_table_reaches_a_local_parameter(tmp_path):
    sbml = Sbml()
    sbml.compartment("cell", 1), sbml.species("x", "cell", amount=1)
    sbml.reaction("loss", {"x": -1}, "k*x", k=1)
    problem = write_problem(
        tmp_path,
        sbml,
        2,
        mapping=["petabEntityId|modelEntityId", "k_loss|loss.k"],
        parameter=[PARAMETERS, "k_loss|lin|0|10|2|true"],
    )
    assert_allclose(simulated(problem), math.exp(-2), rtol=1e-5)


@pytest.mark.parametrize(
    ("supply", "level"),
    [
        ("piecewise(0, time <= 5, 1)", 2),
        ("piecewise(0, time < onset, height + 1)", 2),
        ("piecewise(1, time > 1.5 && time < 1.6, 0)", 0),
    ],
)
def test_a_measurement_at_steady_state_comes_after_the_last_switch(tmp_path, supply, level):
    sbml = decay()
    sbml.parameters(onset=0, height=0, total=0), sbml.rule("supply", supply)
    sbml.event("time > 7", total="3")
    table = [PARAMETERS, "onset|lin|0|20|15|true", "height|lin|-1|1|0|true"]
    found = over_periods(tmp_path, sbml, {0: {}}, [1, "inf"], "x + total", parameter=table)
    assert_allclose(found, [math.exp(-0.5), level + 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("supply", "periods", "time", "message"),
    [
        ("height*exp(-(time - 40)^2)", {0: {}}, "inf", "still depends on time long after 0"),
        ("floor(time)", {0: {}}, "inf", "still depends on time"),
        ("piecewise(1, time > 1/height, 0)", {0: {}}, "inf", "still depends on time"),
        ("exp(-time)", {"-inf": {}, 0: {}}, 1, "during the pre-equilibration of 'e'"),
        ("piecewise(height, time < 2, 0)", {"-inf": {}, 5: {}}, 6, "during the pre-equilibration"),
    ],
)
def test_a_steady_state_that_time_would_change_is_refused(tmp_path, supply, periods, time, message):
    sbml = decay()
    sbml.parameters(height=0), sbml.rule("supply", supply)
    with pytest.raises(InputError, match=message):
        over_periods(tmp_path, sbml, periods, [time], parameter=[PARAMETERS, "height|lin|0|1|0|1"])


def test_a_preequilibration_begins_at_the_models_own_time(tmp_path):
    sbml = decay()
    sbml.parameters(basal=None, dose=0), sbml.initially("basal", "time + 1")
    sbml.rule("supply", "basal + dose*time")
    periods = {"-inf": {}, 4: {"x": "x + time"}, 5: {"dose": 1}}
    found = over_periods(tmp_path, sbml, periods, [4, 5])
    assert_allclose(found, [6, relaxed(6, 2, 0.5, 1)], rtol=1e-5)


@pytest.mark.parametrize("first", [0, "-inf"])
def test_a_compartment_that_a_condition_resizes_through_its_rule_keeps_amounts(tmp_path, first):
    sbml = Sbml()
    sbml.compartment("cell", 1), sbml.compartment("nucleus", 1), sbml.rule("nucleus", "cell/4")
    for name, home in (("A", "cell"), ("B", "nucleus"), ("C", "nucleus")):
        sbml.species(name, home, concentration=6)
    periods = {first: {}, 1: {"cell": 3, "C": 5}}
    assert_allclose(over_periods(tmp_path, sbml, periods, [2], "100*A + 10*B + C"), 625)


@pytest.mark.parametrize("noise", ["normal", "laplace"])
@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
def test_the_log_likelihood_is_petabs(tmp_path, noise, scale):
    """With replicates, and overrides that differ between time points."""
    formulas = "observableParameter1_y*x + observableParameter2_y|noiseParameter1_y*(1 + k)"
    problem = write_problem(
        tmp_path,
        decay(),
        parameter=[PARAMETERS, "k|log|0.1|1|0.5|1", "gel|lin|0|9|3|1", "sd|log10|0.1|9|0.4|1"],
        observable=[
            f"{OBSERVABLES}|observableTransformation|noiseDistribution",
            f"y|{formulas}|{scale}|{noise}",
        ],
        measurement=[
            f"{MEASUREMENTS}|observableParameters|noiseParameters",
            *("y|c|2|1.3|gel;0.1|0.2", "y|c|1|2.2|gel;0.2|0.3", "y|c|1|1.9|gel;0.3|0.5"),
            *("y|c|1|1.1|2;0|sd", "y|c|3|0.6|gel;0|sd"),
        ],
    )
    times = np.array([2, 1, 1, 1, 3])
    exact = np.exp(-times / 2) * [3, 3, 3, 2, 3] + [0.1, 0.2, 0.3, 0, 0]
    assert_allclose(simulated(problem), exact, rtol=1e-5)
    tables = petab.v1.Problem.from_yaml(problem)
    simulations = tables.measurement_df.drop(columns="measurement").assign(simulation=exact)
    wanted = petab.v1.calculate_llh(
        tables.measurement_df, simulations, tables.observable_df, tables.parameter_df
    )
    assert kktcov.simulate(problem).log_likelihood == pytest.approx(wanted, abs=1e-4)


def _in_log10(distribution):
    return lambda x: distribution.logpdf(np.log10(x))


@pytest.mark.parametrize(
    ("version", "kind", "arguments", "log_density"),
    [
        (1, "", "", lambda x: 0),
        (1, "normal", "1;0.5", stats.norm(1, 0.5).logpdf),
        (1, "logNormal", "0;0.5", stats.lognorm(0.5).logpdf),
        (1, "logLaplace", "0;0.5", stats.loglaplace(2).logpdf),
        (1, "parameterScaleNormal", "0.1;0.2", _in_log10(stats.norm(0.1, 0.2))),
        (1, "parameterScaleLaplace", "0.1;0.4", _in_log10(stats.laplace(0.1, 0.4))),
        (2, "laplace", "1;2", stats.laplace(1, 2).logpdf),
        (2, "cauchy", "1;2", stats.cauchy(1, 2).logpdf),
        (2, "gamma", "2;0.5", stats.gamma(2, scale=0.5).logpdf),
        (2, "chisquare", "3", stats.chi2(3).logpdf),
        (2, "exponential", "2", stats.expon(scale=2).logpdf),
        (2, "rayleigh", "1.5", stats.rayleigh(scale=1.5).logpdf),
        (2, "log-uniform", "1;8", stats.loguniform(1, 8).logpdf),
    ],
)
def test_a_prior_moves_the_optimum_as_its_density_says(
    tmp_path, version, kind, arguments, log_density
):
    columns = ("objectivePriorType|objectivePriorParameters", "priorDistribution|priorParameters")
    problem = write_problem(
        tmp_path,
        Sbml(),
        version,
        parameter=[f"{PARAMETERS}|{columns[version - 1]}", f"x|log10|0.1|9|2|1|{kind}|{arguments}"],
        measurement=[MEASUREMENTS, "y|c|0|4"] if version == 1 else [MEASUREMENTS_2, "y||0|4"],
    )
    best = optimize.minimize_scalar(lambda x: (x - 4) ** 2 / 2 - log_density(x), bounds=(1, 8)).x
    fit = kktcov.fit(problem, starts=1)
    assert fit.estimates.value["x"] == pytest.approx(best, abs=2e-3)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(best, 4), abs=1e-2)


def test_scales_bounds_and_guesses(tmp_path):
    rows = ["a|log10|0.01|100||1||", "b|lin|-1|3||1|uniform|0;9", "c|log10|1|9|1|1||0;0.5"]
    header = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters"
    study = load_study(write_problem(tmp_path, decay(), parameter=[header, *rows]))
    a, b, c = study.model.parameters.values()
    assert (a.guess, a.log, a.density_in_log) == (1, True, True)
    assert (b.guess, b.lower, b.upper, b.log) == (1.5, 0, 3, False)
    assert c.upper == pytest.approx(math.sqrt(10))
    assert "'a', 'b'" in study.notes[0]


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    tables = {"parameter": [PARAMETERS, "k|lin|0|9|2|1"], "condition": ["conditionId|x", "c|3"]}
    problem = write_problem(tmp_path, decay(), **tables)
    clean = load_study(problem)
    for file, encoding in zip(study_files(problem)[2:], ["utf-16", "utf-8-sig"] * 2, strict=True):
        rows = [line.split("\t") for line in file.read_text(encoding="utf-8").splitlines()]
        text = "".join("\t".join(f'"{cell} "' for cell in row) + "\t\r\n" for row in rows)
        file.write_bytes((text + "\t\t\r\n").encode(encoding))
    saved = load_study(problem)
    assert saved.model == clean.model
    assert repr(saved.experiments) == repr(clean.experiments)


def test_columns_of_ones_own_are_left_alone(tmp_path):
    own = "experiment|conditionId|measurement_sd|timeUnit|noiseParameter"
    lines = [f"{MEASUREMENTS}|{own}", "y|c|2|1|first|c|0.1|h|"]
    assert_allclose(simulated(write_problem(tmp_path, decay(), measurement=lines)), 1 / math.e)


def test_a_word_of_petab_that_is_also_an_id_is_refused(tmp_path):
    (sbml := decay()).parameters(time=7)
    with pytest.raises(InputError, match="'time' is both a word of PEtab and the parameter"):
        values_of(tmp_path, sbml, ["x*time"], [1])


def test_other_measurements_replace_the_problems_own(tmp_path):
    frame = pd.DataFrame([["y", "c", 2, 0.3]], columns=MEASUREMENTS.split("|"))
    frame.to_csv(tmp_path / "new.tsv", sep="\t", index=False)
    for data in (frame, tmp_path / "new.tsv"):
        (experiment,) = load_study(write_problem(tmp_path, decay()), data).experiments
        assert (*experiment.times, *experiment.measured["y"]) == (2, 0.3)


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("measurement", [MEASUREMENTS, "z|c|1|1"], "line 2: the observableId 'z' is not in"),
        ("measurement", [MEASUREMENTS, "y|d|1|1"], "line 2: the simulationConditionId 'd'"),
        ("measurement", [MEASUREMENTS, "y|c|-1|1"], "before the start"),
        ("measurement", [MEASUREMENTS, "y|c|1|1,5"], "must be a number, but is '1,5'"),
        ("measurement", [MEASUREMENTS, "y|c|1|1|7"], "more cells than the header"),
        ("measurement", [MEASUREMENTS.replace("|", ",")], "separated by tabs"),
        ("measurement", [MEASUREMENTS], "no measurements"),
        ("measurement", [f"{MEASUREMENTS}|noiseParameters", "y|c|1|1|2"], "'y' takes 0"),
        ("observable", [OBSERVABLES, "y|x +|1"], "observableFormula: 'x \\+' is not a formula"),
        ("observable", [OBSERVABLES, "y|0 < (x) <= 2|1"], "a chain of comparisons"),
        ("observable", [OBSERVABLES, "y|(x, 2)|1"], "a bracket must hold one formula"),
        ("observable", [f"{OBSERVABLES}|transformation", "y|x|1|log"], "'observableTransformat"),
        ("observable", [f"{OBSERVABLES}|noise_distribution", "y|x|1|laplace"], "'noiseDistrib"),
        ("measurement", [f"{MEASUREMENTS}|preeqConditionId", "y|c|1|1|c"], "'preequilibrationC"),
        ("parameter", [f"{PARAMETERS}|priorType", "k|lin|0|1|1|1|normal"], "'objectivePriorType'"),
        ("observable", [f"{OBSERVABLES}|noiseDist", "y|x|1|laplace"], "'noiseDistribution'"),
        ("observable", [f"{OBSERVABLES}|observableScale", "y|x|1|log"], "'observableTransformat"),
        ("measurement", [f"{MEASUREMENTS}|preeq", "y|c|1|1|c"], "'preequilibrationC"),
        ("measurement", [f"{MEASUREMENTS}|preeq_id", "y|c|1|1|c"], "'preequilibrationC"),
        ("observable", [OBSERVABLES, "y|2 x|1"], "is not a formula"),
        ("observable", [OBSERVABLES, "y|open(x)|1"], "the function 'open'"),
        ("observable", [OBSERVABLES, "y|x|sd"], "line 2: noiseFormula: unknown ID 'sd'"),
        ("observable", [OBSERVABLES, "y|x|1", "y|k|1"], "line 3: 'y' is given twice"),
        ("observable", [f"{OBSERVABLES}|noiseDistribution", "y|x|1|poisson"], "'poisson' is not"),
        ("condition", ["conditionId|suply", "c|1"], "'suply' .* did you mean 'supply'"),
        ("parameter", [PARAMETERS, "k|lin|2|1|1|1"], "no value lies between"),
        ("parameter", [PARAMETERS, "k|log|-1|1|1|1"], "lowerBound cannot be -1"),
        ("parameter", [PARAMETERS, "k|lin|0|1||0"], "nominalValue is missing"),
        ("parameter", [PARAMETERS, "x|lin|0|1|1|1"], "'x' cannot be in the parameter table"),
        ("parameter", [f"{PARAMETERS}|priorDistribution", "k|lin|0|1|1|1|normal"], "version 1"),
    ],
)
def test_a_bad_table_is_refused_at_its_place(tmp_path, kind, lines, message):
    with pytest.raises(InputError, match=message) as caught:
        load_study(write_problem(tmp_path, decay(), **{kind: lines}))
    assert caught.value.file == tmp_path / f"{kind}s.tsv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.0.0", "3.0.0", "PEtab '3.0.0' is not supported"),
        ("model.xml", "https://host.invalid/model.xml", "is a URL, which is not fetched"),
        ("language: sbml", "language: pysb", "the language 'pysb' is not supported"),
        ("{model:", "{other: {}, model:", "a problem with 2 models"),
        ("2.0.0", "2.0.0\nextensions: {sciml: {required: true}}", "the PEtab extension 'sciml'"),
        ("observables.tsv", "observable.tsv", "did you mean 'observables.tsv'"),
    ],
)
def test_a_bad_listing_is_refused(tmp_path, old, new, message):
    problem = write_problem(tmp_path, decay(), 2)
    problem.write_text(problem.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_study(problem)


def test_without_the_extra_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    problem = write_problem(tmp_path, decay())
    for name in [name for name in sys.modules if name.startswith("kktcov.readers.petab.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert len(study_files(problem)) == 6
    with pytest.raises(InputError, match=r"kktcov\[petab\].*pip install"):
        load_study(problem)
