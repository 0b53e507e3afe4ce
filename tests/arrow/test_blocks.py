"""Many experiments: what comes by blocks, against the general factorisation and dense inverses."""

import numpy as np
import pytest
from decay_study import experiments
from pandas import DataFrame
from scipy import sparse
from studies import study_of

from kktcov import CovarianceError
from kktcov.engines import Work, solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.newton.pivoted import pivoted_step
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.readers.load import load_study

TIMES = np.linspace(0, 3, 12)
INITIAL = [{}, {"x": 2}, {"x": "2*exp(b/10)"}, {"x": "c*k"}, {"x": {"guess": 1, "upper": 1.9}}]


def mixed_problem(folder, **keys):
    """Each experiment starts in another way, and one has its initial state on a bound."""
    rng = np.random.default_rng(0)
    curve = 2 * np.exp(-TIMES) + 0.1
    tables = {
        f"e{e}": DataFrame({"t": TIMES, "y": curve + 0.03 * rng.normal(size=len(TIMES))})
        for e in range(len(INITIAL))
    }
    data = experiments(folder, **tables)
    data = [own | {"initial": initial} for own, initial in zip(data, INITIAL, strict=True)]
    data[3]["constants"] = {"c": 2.1}
    own = {"guess": 1, "per_experiment": True, "prior": {"lognormal": [0, 0.5]}}
    study = {
        "states": {"x": "-k*x"},
        "outputs": {"y": {"value": "x + b", "sigma": "s"}},
        "parameters": {"b": {"guess": 0, "prior": {"normal": [0, 1]}}, "k": own, "s": 0.05},
        "constants": {"c": 1},
        "data": data,
    }
    return Collocation.of(load_study(study | keys))


@pytest.fixture(scope="module", params=[{}, {"diffusion": {"x": 0.02}}], ids=["ode", "sde"])
def solution(request, tmp_path_factory):
    problem = mixed_problem(tmp_path_factory.mktemp("mixed"), **request.param)
    return solve(problem, data_guess(problem), "newton")


def test_each_experiment_starts_as_it_says(solution):
    value = dict(zip(solution.problem.names, solution.estimates, strict=True))
    expected = [value["x(0)[e0]"], 2, 2 * np.exp(value["b"] / 10), 2.1 * value["k[e3]"], 1.9]
    assert solution.z[solution.problem.first_nodes][:, 0] == pytest.approx(expected)
    assert solution.problem.initial_states(solution.estimates)[:, 0] == pytest.approx(expected)


def test_the_sweep_gives_what_the_general_factorisation_does(solution, monkeypatch):
    problem, z = solution.problem, solution.z
    general = CollocatedSolution(problem, z, solution.multipliers, solution.held, 0, 0)
    traces = [problem.observe(z, e, "y")[0] for e in range(len(INITIAL))]
    traces += [problem.path(z, e)["x"] for e in range(len(INITIAL))]
    estimates = sparse.eye_array(len(problem.names), problem.size)
    gradients = sparse.vstack([estimates, *(trace.gradient for trace in traces)], format="csr")
    dense, close = general.estimate_covariance(), {"rtol": 1e-5, "atol": 1e-13}
    assert solution.at_bound.sum() == 1

    monkeypatch.setattr(CollocatedSolution, "kkt", None)
    assert solution.warnings == general.warnings
    np.testing.assert_allclose(solution.variances(gradients), general.variances(gradients), **close)
    np.testing.assert_allclose(solution.estimate_covariance(), dense, **close)
    for fit in (solution, general):
        np.testing.assert_allclose(fit.estimate_variances(), dense.diagonal(), **close)
        np.testing.assert_allclose(fit.covariance_blocks().among(range(len(dense))), dense, **close)


def test_a_function_of_distant_variables_has_its_variance(solution):
    first, second = solution.problem.segments[:2]
    pairs = [(first.states[1, 0], first.states[5, 0]), (first.states[1, 0], second.parameters["k"])]
    gradients = np.zeros((2, solution.problem.size))
    np.put_along_axis(gradients, np.array(pairs), [1, -2], axis=1)
    expected = solution.kkt.propagate(gradients).diagonal()
    assert solution.variances(sparse.csr_array(gradients)) == pytest.approx(expected)


def test_the_experiments_parts_add_up(solution):
    problem, z, riccati = solution.problem, solution.z, solution.riccati
    assert problem.experiment_costs(z).sum() + problem.prior_cost(z) == pytest.approx(solution.cost)
    everything = np.ones(len(problem.names), dtype=bool)
    total = riccati.noise_log_determinants().sum()
    assert total == pytest.approx(riccati.log_determinant(everything))


@pytest.mark.parametrize("radius", [1e3, 1e-2])
def test_the_pivoted_step_is_damped_and_bounded_with_one_factorisation(solution, radius):
    problem, work = solution.problem, Work()
    z = solution.z.copy()
    z[: len(problem.names)] *= 0.9
    riccati, radii = Riccati(problem), np.full(len(problem.names), radius)
    assert riccati.factorise(z, solution.multipliers, fisher=True)
    swept = riccati.step(z, radii)
    pivoted = pivoted_step(problem, z, solution.multipliers, True, radii, work)
    assert work.factorisations == 1
    assert (pivoted.damped, pivoted.held.any()) == (radius < 1, radius > 1)
    np.testing.assert_allclose(pivoted.change, swept.change, 1e-6, 1e-9)
    np.testing.assert_allclose(pivoted.multipliers, swept.multipliers, 1e-6, 1e-6)


def test_curvature_left_by_stopping_short_is_no_covariance():
    """The cost is p⁴, whose variance inflation is 1 wherever the solver stops."""
    keys = {"states": {"x": "p^2"}, "initial": {"x": 1}, "parameters": {"p": 1}}
    outputs = {"y": {"value": "x", "sigma": 1}}
    problem = Collocation.of(study_of({"t": TIMES, "y": 1}, outputs=outputs, **keys))
    found = solve(problem, problem.propagate(np.ones(problem.size)), "newton")
    with pytest.raises(CovarianceError, match="flat in p"):
        _ = found.warnings


def test_a_lean_factor_gives_the_same_step(solution, monkeypatch):
    def step():
        riccati = Riccati(solution.problem)
        assert riccati.factorise(0.9 * solution.z, solution.multipliers, fisher=True)
        return riccati.factor, riccati.step(0.9 * solution.z, np.ones(len(solution.held)))

    _, expected = step()
    monkeypatch.setattr("kktcov.engines.collocation.newton.riccati._MOST_STORED", 0)
    factor, found = step()
    assert len(factor.multiplier_gains) == 1
    np.testing.assert_allclose(found.change, expected.change, 1e-12)
    np.testing.assert_allclose(found.multipliers, expected.multipliers, 1e-9, 1e-9)


def test_a_factor_that_was_freed_comes_back_the_same(solution, monkeypatch):
    expected = solution.state_variances()
    monkeypatch.setattr("kktcov.engines.collocation.newton.riccati._MOST_KEPT", 0)
    solution.riccati.release()
    assert "factor" not in vars(solution.riccati)
    np.testing.assert_array_equal(np.vstack(solution.state_variances()), np.vstack(expected))
