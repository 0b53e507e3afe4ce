"""The reference studies, from their files as they are, against independent fits."""

import dataclasses
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kktcov.engines.local import ipopt_available
from kktcov.readers.load import load_study
from kktcov.search.optimise import optimise
from kktcov.study import MeshOptions

# Estimates, in standard deviations; and the standard deviations and bands, relatively.
LOOSE, TIGHT = (0.02, 0.01), (0.001, 1e-4)
TOLERANCES = dict.fromkeys(
    ["misra1a", "boxbod", "rat42", "bod", "pinene", "boehm", "nile_known", "lorenz"], LOOSE
) | {"van_der_pol": TIGHT, "duffing": TIGHT}
needs_ipopt = pytest.mark.skipif(not ipopt_available(), reason="cyipopt is not installed")


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_matches(solution, answer, tolerances):
    std = np.sqrt(solution.estimate_covariance().diagonal())
    for name, known in answer["estimates"].items():
        index = solution.problem.names.index(name)
        error = (solution.estimates[index] - known["value"]) / known["std"]
        assert abs(error) < tolerances[0], name
        assert std[index] == pytest.approx(known["std"], rel=tolerances[1]), name


@pytest.mark.parametrize(
    ("case", "solver"),
    [(case, "newton") for case in TOLERANCES]
    + [pytest.param(case, "ipopt", marks=needs_ipopt) for case in ("boxbod", "van_der_pol")],
)
@pytest.mark.usefixtures("inverse_hessian")
def test_a_case_gives_its_reference_answer(cases, case, solver):
    study = dataclasses.replace(load_study(cases / case / "study.yaml"), estimator="joint")
    found, answer = optimise(study, solver), expected(cases / case)
    solution, tolerances = found.solution, TOLERANCES[case]
    assert solution.solver == solver
    assert_matches(solution, answer, tolerances)
    if "log_likelihood" in answer:
        log_likelihood = solution.problem.log_likelihood(solution.z)
        assert log_likelihood == pytest.approx(answer["log_likelihood"], abs=0.01)
    assert [warning.kind for warning in found.warnings] == ["coarse_mesh"] * (case == "lorenz")

    if (cases / case / "expected_states.csv").exists():
        known, segment = (
            pd.read_csv(cases / case / "expected_states.csv"),
            solution.problem.segments[0],
        )
        nodes = np.searchsorted(segment.times, known["t"] - 1e-9)
        path, bands = solution.z[segment.states], np.sqrt(solution.state_variances()[0])
        for column, state in enumerate(solution.problem.study.model.states):
            std = known[f"{state}_std"]
            assert (abs(path[nodes, column] - known[state]) / std).max() < tolerances[0]
            np.testing.assert_allclose(bands[nodes, column], std, rtol=tolerances[1])


@pytest.mark.parametrize("factor", [30, 1 / 30])
@pytest.mark.parametrize("case", ["misra1a", "boxbod", "rat42", "bod", "pinene", "van_der_pol"])
def test_guesses_thirty_times_off_change_nothing(cases, case, factor):
    study, answer = load_study(cases / case / "study.yaml"), expected(cases / case)
    parameters = {
        name: replace(unknown, guess=factor * answer["estimates"][name]["value"])
        for name, unknown in study.model.parameters.items()
    }
    study = replace(study, model=replace(study.model, parameters=parameters))
    assert_matches(optimise(study, "newton").solution, answer, LOOSE)


@pytest.mark.parametrize("case", ["misra1a", "boxbod", "rat42"])
def test_a_tight_tolerance_gives_the_certified_digits(cases, case):
    study = replace(load_study(cases / case / "study.yaml"), mesh=MeshOptions(tolerance=1e-6))
    found = optimise(study, "newton")
    assert not found.warnings
    for name, known in expected(cases / case)["published"]["estimates"].items():
        estimate = found.solution.estimates[found.solution.problem.names.index(name)]
        assert estimate == pytest.approx(known["value"], abs=1e-6 * known["std"])
