"""The commands on a PEtab problem, and the public test suite and collection."""

import json

import numpy as np
import pandas as pd
import petab.v1
import petab.v2
import pytest
from numpy.testing import assert_allclose
from petab.v1.visualize import plot_problem
from petab_files import Sbml, decay, simulated, write_problem
from ruamel.yaml import YAML
from scipy.optimize import curve_fit

import kktcov
from kktcov.cli import main
from kktcov.results.pages import figures_of

TIMES = np.linspace(0, 6, 25)
SIGMA = 0.05
MEASURED = 3 * np.exp(-0.7 * TIMES) + SIGMA * np.random.default_rng(0).standard_normal(len(TIMES))


def scaled_decay(folder, version, parameters=("k", "gain")):
    """y = gain * other * exp(-k t). With both factors estimated, only their product is known."""
    scale, flags = (("|log10", "01"), ("", ("false", "true")))[version - 1]
    header = "parameterId|lowerBound|upperBound|nominalValue|estimate" + scale.replace(
        "log10", "parameterScale"
    )
    rows = [f"{k}|0.01|100|1|{flags[k in parameters]}{scale}" for k in ("k", "gain", "other")]
    column, name = (("simulationConditionId", "c"), ("experimentId", ""))[version - 1]
    return write_problem(
        folder,
        decay(),
        version,
        parameter=[header, *rows],
        observable=["observableId|observableFormula|noiseFormula", f"y|gain*other*x|{SIGMA}"],
        measurement=[
            f"observableId|{column}|time|measurement|datasetId",
            *(f"y|{name}|{t}|{y}|all" for t, y in zip(TIMES[::-1], MEASURED[::-1], strict=True)),
        ],
    )


def least_squares():
    sigma = np.full(len(TIMES), SIGMA)
    return curve_fit(
        lambda t, k, gain: gain * np.exp(-k * t), TIMES, MEASURED, sigma=sigma, absolute_sigma=True
    )


@pytest.mark.parametrize("version", [1, 2])
def test_fit_writes_tables_that_petab_accepts(tmp_path, version):
    problem, out = scaled_decay(tmp_path, version), tmp_path / "out"
    assert main(["fit", str(problem), "--out", str(out), "--starts", "1", "--no-report"]) == 0
    (k, gain), _ = least_squares()
    simulations = pd.read_csv(out / "simulations.tsv", sep="\t")
    assert_allclose(simulations.simulation, gain * np.exp(-k * TIMES[::-1]), rtol=1e-3)

    (out / "parameters.tsv").replace(tmp_path / "parameters.tsv")
    if version == 1:
        tables = petab.v1.Problem.from_yaml(problem)
        assert not petab.v1.lint_problem(tables)
        assert plot_problem(tables, out / "simulations.tsv")
    else:
        tables = petab.v2.Problem.from_yaml(problem)
        assert not tables.validate().has_errors()
    assert_allclose(tables.parameter_df.nominalValue, [k, gain, 1], rtol=1e-4)
    reported = json.loads((out / "fit.json").read_text(encoding="utf-8"))["log_likelihood"]
    assert kktcov.simulate(problem).log_likelihood == pytest.approx(reported, abs=1e-3)


def test_flat_directions_are_allowed(tmp_path):
    fit = kktcov.fit(scaled_decay(tmp_path, 1, ("k", "gain", "other")), starts=1)
    _, covariance = least_squares()
    assert fit.estimates["std"]["k"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.02)
    assert fit.estimates["std"][["gain", "other"]].isna().all()


@pytest.mark.parametrize("replaced", [False, True])
def test_the_problems_own_table_is_never_overwritten(tmp_path, capsys, replaced):
    problem = scaled_decay(tmp_path, 1)
    before = (tmp_path / "parameters.tsv").read_bytes()
    data = ["--data", str(tmp_path / "measurements.tsv")] if replaced else []
    assert main(["fit", str(problem), "--out", str(tmp_path), *data]) == 2
    assert "would overwrite this input file" in capsys.readouterr().err
    assert (tmp_path / "parameters.tsv").read_bytes() == before


def test_simulated_measurements_give_back_the_nominal_values(tmp_path):
    problem, out = scaled_decay(tmp_path, 1), tmp_path / "out"
    assert main(["simulate", str(problem), "--out", str(out), "--no-report"]) == 0
    estimates = kktcov.fit(problem, out / "measurements.tsv", starts=1).estimates
    assert (abs(estimates.value - 1) < 4 * estimates["std"]).all()
    assert (estimates["std"] < 0.1).all()


def test_a_fit_predicts_other_conditions_but_not_another_model(tmp_path):
    header = "observableId|simulationConditionId|time|measurement"
    tables = {
        "parameter": ["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0.1|9|1|1"],
        "condition": ["conditionId|supply", "c|0", "fed|3"],
        "measurement": [header, *(f"y|c|{t}|{np.exp(-0.7 * t)}" for t in TIMES)],
    }
    problem = write_problem(tmp_path, sbml := decay(), **tables)
    kktcov.fit(problem, starts=1).save(tmp_path / "fit", report=False)
    columns = [*header.split("|"), "preequilibrationConditionId"]
    new = pd.DataFrame([["y", "c", 2, 1, "fed"]], columns=columns)
    prediction = kktcov.predict(problem, new, fit=tmp_path / "fit")
    assert_allclose(prediction.outputs.fitted, 3 / 0.7 * np.exp(-1.4), rtol=1e-3)
    assert "study_changed" not in [warning.kind for warning in prediction.warnings]
    sbml.rule("k2", "2*k"), sbml.parameters(k2=None)
    with pytest.raises(kktcov.InputError, match="another model"):
        kktcov.predict(write_problem(tmp_path, sbml, **tables), new, fit=tmp_path / "fit")


def test_a_time_of_switching_is_estimated(tmp_path):
    sbml = Sbml()
    sbml.parameters(x=0, lag=1), sbml.rate("x", "piecewise(0, time - lag < 0, 1)")
    problem = write_problem(
        tmp_path,
        sbml,
        parameter=[
            "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
            "lag|log10|0.1|10|1.2|1",
        ],
        measurement=[
            "observableId|simulationConditionId|time|measurement",
            *(f"y|c|{t}|{max(t - 2.6, 0)}" for t in range(7)),
        ],
    )
    assert_allclose(kktcov.fit(problem, starts=1).estimates.loc["lag"], [2.6, 0.5], rtol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_the_public_test_suite(cases, tmp_path, version):
    folders = sorted(cases.parent.glob(f"petab/suite/v{version}-*"))
    assert folders
    for folder in folders:
        problem = folder / f"_{folder.name[3:]}.yaml"
        wanted = YAML(typ="safe").load(problem.with_name(f"{problem.stem}_solution.yaml"))
        found = kktcov.simulate(problem).log_likelihood
        assert found == pytest.approx(wanted["llh"], abs=wanted["tol_llh"]), folder.name
        table = pd.read_csv(folder / wanted["simulation_files"][0], sep="\t")
        errors = simulated(problem, tmp_path) - table.simulation
        assert errors.abs().max(skipna=False) <= wanted["tol_simulations"], folder.name


@pytest.mark.parametrize("author", ["Blasi", "Boehm", "Brannmark", "Bruno", "Liu", "Oliveira"])
def test_published_problems_at_their_nominal_values(cases, author):
    (problem,) = cases.parent.glob(f"petab/benchmark/{author}_*/*.yaml")
    table = pd.read_csv(problem.parents[1] / "expected.csv", index_col=0)
    wanted = table.nominal_log_likelihood[problem.parent.name]
    assert abs(kktcov.simulate(problem).log_likelihood - wanted) <= 0.02 + 1e-5 * abs(wanted)


def test_the_report_draws_an_observable_only_where_it_is_measured(tmp_path, monkeypatch):
    """Fifty conditions: eight time courses of y, and a dose response of z at steady state."""
    doses = np.arange(1, 51) / 10
    rows = [f"y|c{k}|{t}|{2 * doses[k] * (1 - 0.6**t) + 0.6**t}" for k in range(8) for t in (1, 2)]
    rows += [f"z|c{k}|inf|{4 * doses[k]}" for k in range(8, 50)]
    problem = write_problem(
        tmp_path,
        decay(),
        parameter=["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0.1|9|1|1"],
        condition=["conditionId|supply", *(f"c{k}|{dose}" for k, dose in enumerate(doses))],
        observable=["observableId|observableFormula|noiseFormula", "y|x|0.1", "z|2*x|0.1"],
        measurement=["observableId|simulationConditionId|time|measurement", *rows],
    )
    fit, saved = kktcov.fit(problem, starts=1), []
    monkeypatch.setattr(
        "kktcov.results.report.panels.save", lambda figure, *paths: saved.append(figure)
    )
    figures_of(tmp_path, "fit", fit.tracks).outputs()
    panels = saved[0].axes
    assert [panel.get_title("left") for panel in panels] == 2 * ["y"] + 3 * ["z at steady state"]
    names = [text for panel in panels[:2] for text in panel.get_legend().get_texts()]
    names += [text for panel in panels[2:] for text in panel.get_yticklabels()]
    assert [text.get_text() for text in names] == [f"c{k}" for k in range(50)]
    fitted, measured = (line.get_xdata() for line in panels[2].lines)
    assert_allclose(measured, 4 * doses[8:22])
    assert_allclose(fitted, measured, rtol=0.01)


def test_each_rows_own_sigma_is_not_taken_for_a_stimulus(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(200) / 50
    sigmas = rng.uniform(0.01, 0.1, len(times))
    measured = np.exp(-times / 2) + 0.05 - sigmas
    rows = [f"y|c|{t}|{y}|{sd}" for t, y, sd in zip(times, measured, sigmas, strict=True)]
    problem = write_problem(
        tmp_path,
        decay(),
        parameter=["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0.1|9|1|1"],
        observable=["observableId|observableFormula|noiseFormula", "y|x|noiseParameter1_y"],
        measurement=["observableId|simulationConditionId|time|measurement|noiseParameters", *rows],
    )
    assert "input_residuals" not in [
        warning.kind for warning in kktcov.fit(problem, starts=1).warnings
    ]
