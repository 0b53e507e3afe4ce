"""The Riccati factorisation against its plain twin, a dense solve of the whole KKT system."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from studies import awkward_study, random_point, study_of

from kktcov.arrow import CovarianceBlocks
from kktcov.arrow.blocks import dense
from kktcov.engines import Work
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.newton import packing, unrolled
from kktcov.engines.collocation.newton.merit import evaluate
from kktcov.engines.collocation.newton.pivoted import pivoted_step
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.readers.load import load_study

SDE = {"diffusion": {"x0": 0.3, "x1": 0.2}}


def dense_twin(problem, z, multipliers, fisher):
    gradient, jacobian, hessian = problem.derivatives(z, multipliers, fisher)
    jacobian, hessian = jacobian.toarray(), hessian.toarray()
    corner = np.zeros((len(jacobian),) * 2)
    inverse = np.linalg.inv(np.block([[hessian, jacobian.T], [jacobian, corner]]))
    step = -inverse @ np.concatenate([gradient, problem.evaluate(z)[1]])
    return step[: len(z)], step[len(z) :], inverse[: len(z), : len(z)]


def unbounded(problem):
    return problem.with_bounds(*np.outer([-np.inf, np.inf], np.ones(len(problem.names))))


@pytest.fixture(scope="module")
def experiments(tmp_path_factory):
    """Three records with their own constants, biases and initial states; one has a single row."""
    folder, rng, data = tmp_path_factory.mktemp("records"), np.random.default_rng(0), []
    for name, count in {"long": 6, "single": 1, "short": 3}.items():
        table = pd.DataFrame(rng.uniform(0.5, 1.5, (count, 3)), columns=["t", "p", "q"])
        table.assign(t=0.2 * np.arange(count)).to_csv(folder / f"{name}.csv", index=False)
        data.append({"name": name, "file": str(folder / f"{name}.csv"), "constants": {"c": count}})
    data[1]["initial"] = {"x": "k**2", "v": 1}
    study = {
        "states": {"x": "v", "v": "-k*sin(x)*c/5"},
        "diffusion": {"v": 0.5},
        "outputs": {"p": {"value": "x + bias", "sigma": "s"}, "q": {"value": "v", "sigma": "s"}},
        "parameters": {"k": 1, "s": 1, "bias": {"guess": 0, "per_experiment": True}},
        "constants": {"c": 1},
        "data": data,
    }
    return Collocation.of(load_study(study), "lobatto")


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [
        ("trapezoid", SDE),
        ("radau", {}),
        ("shooting", {"diffusion": {"x1": "0.2*a"}}),
        ("experiments", {}),
    ],
)
@pytest.mark.parametrize("specialised", [False, True])
@pytest.mark.parametrize("fisher", [False, True])
def test_the_sweeps_match_a_dense_inverse(scheme, keys, specialised, fisher, experiments):
    problem = (
        experiments if scheme == "experiments" else Collocation.of(awkward_study(scheme, **keys))
    )
    problem, n = unbounded(problem), len(problem.names)
    z, multipliers = random_point(problem)
    z[problem.names.index("s")] = 0.1  # Convex, as the residuals are large against it.
    multipliers /= 10
    change, new_multipliers, covariance = dense_twin(problem, z, multipliers, fisher)
    riccati = Riccati(problem, specialised)
    assert riccati.factorise(z, multipliers, fisher)
    reduced = np.column_stack([riccati.factor.reduced_gradient, dense(riccati.arrow)])
    np.testing.assert_allclose(np.linalg.inv(reduced[:, 1:]), covariance[:n, :n], 1e-6, 1e-10)
    np.testing.assert_allclose(-covariance[:n, :n] @ reduced[:, 0], change[:n], 1e-6, 1e-9)
    np.testing.assert_allclose(riccati.factor.gradient, problem.derivatives(z, multipliers)[0])
    states = np.vstack([segment.states for segment in problem.segments])
    nodes = riccati.node_covariances(
        CovarianceBlocks.of(
            covariance[:n, :n], problem.estimates.columns, problem.estimates.own
        ).blocks
    )
    variances = nodes.diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(variances, np.diag(covariance)[states], 1e-6, 1e-10)
    np.testing.assert_allclose(riccati.response(covariance[:n, :n]), covariance[:, :n], 1e-6, 1e-9)

    weights = np.arange(float(problem.n_constraints))
    table, largest = packing.functions(problem, None).table, np.empty(2)
    weigher = unrolled.weigher(problem).address if specialised else 0
    merit = evaluate(riccati.stages, table, weigher, z, weights, largest)
    np.testing.assert_array_equal(largest, abs(z[states]).max(axis=0))
    cost, defects = problem.evaluate(z)
    assert merit == pytest.approx((cost, weights @ abs(defects)))
    if fisher:  # Sure to be convex, so that the step is Newton's own.
        radii = np.full(n, 1e9)
        pivoted = pivoted_step(problem, z, multipliers, True, radii, Work())
        for step in (riccati.step(z, radii), pivoted):
            np.testing.assert_allclose(step.change, change, 1e-6, 1e-8)
            np.testing.assert_allclose(step.multipliers, new_multipliers, 1e-6, 1e-6)


def test_the_log_determinant_is_the_reduced_hessians(experiments):
    problem, (z, multipliers) = experiments, random_point(experiments)
    _, jacobian, hessian = problem.derivatives(z, multipliers, fisher=True)
    free = np.concatenate([range(len(problem.names)), *(s.noise.ravel() for s in problem.segments)])
    basis = linalg.null_space(jacobian.toarray())
    basis = basis @ np.linalg.inv(basis[free])
    riccati = Riccati(problem)
    riccati.factorise(z, multipliers, fisher=True)
    expected = np.linalg.slogdet(basis.T @ hessian @ basis)[1]
    assert riccati.log_determinant(np.zeros(len(problem.names), bool)) == pytest.approx(expected)


def test_both_factorisations_find_the_same_active_set():
    problem = Collocation.of(awkward_study("trapezoid", **SDE))
    z, multipliers = random_point(problem)
    z[3] = 0.1
    radii, riccati = np.full(5, 1e9), Riccati(unbounded(problem))
    riccati.factorise(z, multipliers, fisher=True)
    room = abs(riccati.step(z, radii).change[:5]) * [0.5, 0, 9, 0.3, 9]
    riccati.problem = problem = problem.with_bounds(z[:5] - room, z[:5] + room)
    swept = riccati.step(z, radii)
    pivoted = pivoted_step(problem, z, multipliers, True, radii, Work())
    assert swept.held.tolist() == pivoted.held.tolist()
    assert 2 <= swept.held.sum() < 5
    np.testing.assert_allclose(swept.change, pivoted.change, 1e-6, 1e-9)


def test_a_weak_pivot_is_exchanged():
    """The trapezoid rule with this step has a zero where the first pivot would be."""
    keys = {"states": {"x": "2*x + y", "y": "x"}, "initial": {"x": 1, "y": 0}}
    study = study_of({"t": [0, 1], "p": 0}, outputs={"p": {"value": "x", "sigma": 1}}, **keys)
    half = np.array([[2, 1], [1, 0]]) / 2
    expected = np.linalg.solve(np.eye(2) - half, (np.eye(2) + half) @ [1, 0])
    np.testing.assert_allclose(
        Collocation.of(study, "trapezoid").propagate(np.zeros(4))[2:], expected
    )
