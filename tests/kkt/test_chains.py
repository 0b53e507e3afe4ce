"""Long paths: every variance is right relative to its own size."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from kkt_problems import chain
from scipy import sparse
from studies import study_of

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import CovarianceError
from kktcov.kkt import Covariance


def linearised(rates, start, parameters, step, steps):
    """The derivatives of Heun's steps with respect to the state and the parameters."""

    def advance(x, p):
        slope = np.array(rates(x, p))
        return x + step / 2 * (slope + np.array(rates(x + step * slope, p)))

    x, states, derivatives = np.array(start, float), len(start), []
    for _ in range(steps):
        nudged = np.append(x, parameters)[:, None] + 1e-100j * np.eye(states + len(parameters))
        derivatives.append(advance(nudged[:states], nudged[states:]).imag * 1e100)
        x = advance(x, parameters)
    return np.split(np.array(derivatives), [states], axis=2)


def single_shooting_std(transitions, drives, weights, known):
    """The textbook formula from forward sensitivities, with digits enough to survive chaos."""
    exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
    _, states, parameters = drives.shape
    with localcontext(prec=120):
        free = exact(np.delete(np.eye(parameters + states), known, axis=1))
        path = [free[parameters:]]
        for transition, drive in zip(exact(transitions), exact(drives), strict=True):
            path.append(transition @ path[-1] + drive @ free[:parameters])
        rows = np.vstack([free[:parameters], *path])
        weight = exact(np.append(np.zeros(parameters), weights))
        for j in range(rows.shape[1]):  # Gram-Schmidt makes the information the identity
            rows[:, j] /= (weight @ rows[:, j] ** 2).sqrt()
            rows[:, j + 1 :] -= np.outer(rows[:, j], (weight * rows[:, j]) @ rows[:, j + 1 :])
        return np.array([float(total.sqrt()) for total in (rows**2).sum(axis=1)])


def lorenz(x, p):
    return [p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]]


def reactions(x, p):
    return [-p[0] * x[0], p[0] * x[0] - p[1] * x[1], p[1] * x[1]]


CHAOS = (lorenz, [-5, -8, 19], [10, 28, 8 / 3], 0.02)
KINETICS = (reactions, [1, 0, 0], [1.5, 0.3], 0.1, 700)
CASES = {
    "chaos, growing 1e20-fold": ((*CHAOS, 2600), [11, 11, 11], []),
    "chaos from a known start": ((*CHAOS, 1500), [11, 11, 11], [3, 4, 5]),
    "chaos with one unknown": ((*CHAOS, 1500), [11, 0, 0], [0, 1, 3, 4, 5]),
    "chaos with rounding error for curvature": ((*CHAOS, 1500), [11, 1e-30, 1e-18], []),
    "decay to 1e-100": ((lambda x, p: [-p[0] * x[0]], [1], [1], 0.1, 2400), [1e4], []),
    "growth from 1e-30": (
        (lambda x, p: [p[0] * x[0] * (1 - x[0])], [1e-30], [1], 0.12, 700),
        [1e4],
        [],
    ),
    "a used-up reactant": (KINETICS, [1e4, 1e4, 1e4], [2, 3, 4]),
    "a hidden used-up reactant": (KINETICS, [0, 1e4, 0], [3, 4]),
}


@pytest.mark.parametrize("case", CASES)
def test_paths_without_process_noise_in_any_order_and_units(case):
    model, weight, known = CASES[case]
    transitions, drives = linearised(*model)
    weights = np.tile(weight, (len(drives) + 1, 1))
    expected = single_shooting_std(transitions, drives, weights, known)
    hessian, jacobian = chain(transitions, drives, weights)
    std = Covariance.from_kkt(hessian, jacobian, constant=known).std()
    np.testing.assert_allclose(std, expected, rtol=2e-6)

    rng, (m, n) = np.random.default_rng(0), jacobian.shape
    pins = sparse.eye_array(n, format="csr")[known]
    to_variables = sparse.diags_array(10 ** rng.uniform(-8, 8, n)).tocsr()[:, rng.permutation(n)]
    weights = sparse.diags_array(10 ** rng.uniform(-8, 8, m + len(known))).tocsr()
    jacobian = weights[rng.permutation(m + len(known))] @ sparse.vstack([jacobian, pins])
    cov = Covariance.from_kkt(to_variables.T @ hessian @ to_variables, jacobian @ to_variables)
    np.testing.assert_allclose(to_variables @ cov.std(), expected, rtol=2e-6)


def smoother_covariances(transition, noise, observed, variance, first, nodes):
    """Rauch, Tung and Striebel's recursions; every fifth node is measured."""
    filtered, predicted = [], [first]
    for k in range(nodes):
        prior = predicted[-1]
        gain = prior @ observed / (observed @ prior @ observed + variance) * (k % 5 == 0)
        filtered.append(prior - np.outer(gain, observed @ prior))
        predicted.append(transition @ filtered[-1] @ transition.T + noise)
    smoothed = [filtered[-1]]
    for k in range(nodes - 2, -1, -1):
        gain = filtered[k] @ transition.T @ np.linalg.inv(predicted[k + 1])
        smoothed.append(filtered[k] + gain @ (smoothed[-1] - predicted[k + 1]) @ gain.T)
    return np.array(smoothed[::-1])


@pytest.mark.parametrize("diffusion", [0.5, 1e-6])
def test_a_linear_sde_with_ten_thousand_nodes_has_the_smoothers_variances(diffusion):
    nodes, step, variance = 10_000, 0.05, 0.04
    transition = np.array([[1, step], [-step, 1 - 0.06 * step]])
    kick, observed = np.array([0, diffusion * np.sqrt(step)]), np.array([1.0, 0.0])
    expected = smoother_covariances(
        transition, np.outer(kick, kick), observed, variance, np.eye(2), nodes
    )
    weights = np.outer(np.arange(nodes) % 5 == 0, observed) / variance
    weights[0] += 1
    steps = nodes - 1
    hessian, jacobian = chain(np.tile(transition, (steps, 1, 1)), np.empty((steps, 2, 0)), weights)
    cov = Covariance.from_kkt(
        sparse.block_diag([hessian, sparse.eye(steps)]),
        sparse.hstack([jacobian, sparse.kron(sparse.eye(steps), -kick[:, None], "csr")]),
    )
    variances = cov.std()[: 2 * nodes].reshape(nodes, 2) ** 2
    np.testing.assert_allclose(variances, expected[:, [0, 1], [0, 1]], rtol=1e-7)
    assert cov.warnings == []

    mix = np.array([1.0, -2.0])
    gradients = sparse.kron(sparse.eye(nodes), mix[None])
    outputs = cov.variances(gradients, range(2 * nodes))
    np.testing.assert_allclose(outputs, expected @ mix @ mix, rtol=1e-7)


def test_a_conservation_law_stated_at_every_node_changes_nothing():
    transitions, drives = linearised(*KINETICS[:-1], 200)
    hessian, jacobian = chain(transitions, drives, np.ones((201, 3)))
    totals = sparse.hstack([np.zeros((201, 2)), sparse.kron(sparse.eye(201), np.ones((1, 3)))])
    expected = single_shooting_std(transitions, drives, np.ones((201, 3)), [2, 3, 4])
    cov = Covariance.from_kkt(hessian, sparse.vstack([jacobian, totals]), constant=[2, 3, 4])
    np.testing.assert_allclose(cov.std(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("hessian", "jacobian"),
    [
        (np.diag([1e-20, 1, 4]), [[1, 1, 0], [1, -1, 0]]),
        (np.diag([1, 1, 4]), [[1, 1, 0], [1, 1 + 1e-6, 0]]),
    ],
)
def test_constraints_that_only_look_dependent_both_count(hessian, jacobian):
    np.testing.assert_allclose(Covariance.from_kkt(hessian, jacobian).std(), [0, 0, 0.5])


@pytest.mark.parametrize("scheme", ["radau", "lobatto", "shooting"])
@pytest.mark.parametrize("gap", [slice(50, 70), slice(50, 400), slice(0, 40)])
@pytest.mark.parametrize(("rate", "unit"), [(0.1, 1), (0.002, 1e9)])
def test_a_gap_in_the_data_of_a_model_without_parameters(scheme, gap, rate, unit):
    """Nothing in the gap has curvature, so no scale there is given."""
    t, y = np.arange(500.0), np.zeros(500)
    y[gap] = np.nan
    states = {"x": f"{rate}*v*1e8", "v": f"-{rate}*x/1e8"}
    outputs, mesh = {"y": {"value": "x", "sigma": unit}}, {"scheme": scheme, "step": 1}
    problem = Collocation.of(study_of({"t": t, "y": y}, states=states, outputs=outputs, mesh=mesh))
    _, jacobian, hessian = problem.derivatives(
        np.zeros(problem.size), np.zeros(problem.n_constraints)
    )

    std = Covariance.from_kkt(hessian, jacobian).std(problem.segments[0].states[:, 0])

    waves = np.column_stack([np.cos(rate * t), np.sin(rate * t)])
    seen = waves[~np.isnan(y)]
    expected = unit * np.sqrt(np.sum(waves @ np.linalg.inv(seen.T @ seen) * waves, axis=1))
    np.testing.assert_allclose(std, expected, rtol=2e-3)


def test_a_flat_path_is_named_on_both_sides_of_a_gap():
    """Only the speed is measured, so the position is flat everywhere."""
    y = np.where(abs(np.arange(49) - 24) < 16, np.nan, 0.0)
    keys = {"states": {"x": "v", "v": "-v/10"}, "outputs": {"y": {"value": "v", "sigma": 0.01}}}
    problem = Collocation.of(study_of({"t": 0.4 * np.arange(49), "y": y}, **keys))
    names = problem.variable_names()
    _, jacobian, hessian = problem.derivatives(
        np.zeros(problem.size), np.zeros(problem.n_constraints)
    )
    with pytest.raises(CovarianceError) as caught:
        Covariance.from_kkt(hessian, jacobian, names)
    assert set(caught.value.names) == {name for name in names if name.startswith("x")}
