"""The hybrid sampler against plain twins, which work on the whole problem with dense algebra."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg
from studies import study_of

from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import InputError
from kktcov.inference.sampling.diagnostics import summarise
from kktcov.inference.simulation.simulator import Simulator
from kktcov.readers.load import load_study
from kktcov.replication.gibbs import READINGS, HybridSampler
from kktcov.replication.gibbs_gaussian import GaussianPath
from kktcov.replication.gibbs_path import PathCost
from kktcov.search.optimise import optimise

OSCILLATOR = {
    "states": {"x": "-a*z^3 - b*x + cos(t)", "z": "x"},
    "diffusion": {"x": 0.3},
    "outputs": {"y": {"value": "z", "sigma": "s"}},
    "parameters": {
        "a": {"guess": 1, "prior": {"lognormal": [0, 0.3]}},
        "b": 0.5,
        "s": {"guess": 0.1, "prior": {"lognormal": [-2.3, 0.1]}},
    },
    "mesh": {"scheme": "trapezoid", "step": 0.15},
}
# By name: what differs from the oscillator, and whether a sweep can take the shortcut.
MODELS = {
    "polynomial": ({}, True),
    "two of each": (
        {
            "states": {"z": "x", "x": "-a*z*w^2 - z - x + u", "w": "sin(v)", "v": "x - v^3 - w"},
            "diffusion": {"x": 0.3, "v": 0.2},
            "outputs": {
                "y": {"value": "z + w^2", "sigma": "s"},
                "q": {"value": "v", "sigma": 0.1, "noise": "student_t", "dof": 4},
            },
            "initial": {"w": "b", "x": 1},
            "inputs": {"u": {"hold": "previous"}},
        },
        True,
    ),
    "no clean state": (
        {"states": {"x": "cos(t) - a*x^3 - b"}, "outputs": {"y": {"value": "x", "sigma": 0.05}}}
        | {"parameters": {"a": 1, "b": 0.5}},
        True,
    ),
    "pendulum": ({"states": {"x": "-a*sin(z) - b*x + cos(t)", "z": "x"}}, False),
    "implicit": ({"states": {"x": "-a*z - b*x + cos(t)", "z": "x - z^3"}}, False),
}


def simulated_fit(keys, rows=25):
    t = 0.3 * np.arange(rows)
    data = {"t": t, "y": np.where(t == t[3], np.nan, 1), "q": 1.0, "u": np.sin(t)}
    problem = Collocation.of(study_of(data, **keys))
    truth = {n: u.guess or 1.0 for n, u in zip(problem.names, problem.unknowns, strict=True)}
    realisation = Simulator(problem, truth).realise(0, 0)
    return solve(realisation.problem, realisation.z)


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    keys, has_shortcut = MODELS[request.param]
    return simulated_fit(OSCILLATOR | keys), has_shortcut


def independent(problem):
    """Indices in z: of the estimates, and of the noisy states after the first node."""
    noisy = problem.segments[0].states[1:, list(problem.equations.noisy)]
    return np.r_[: len(problem.names), noisy.ravel()]


def complete(problem, z):
    """z with its dependent variables solved for by Newton's method."""
    z, dependent = z.copy(), np.delete(np.arange(problem.size), independent(problem))
    for _ in range(20):
        if np.abs(constraints := problem.evaluate(z)[1]).max() < 1e-13:
            return z
        jacobian = problem.derivatives(z, np.zeros(problem.n_constraints))[1].toarray()
        z[dependent] -= np.linalg.solve(jacobian[:, dependent], constraints)
    raise AssertionError("the twin did not converge")


def dense_covariance(solution):
    """R, in the order of `independent`."""
    _, jacobian, hessian = solution.problem.derivatives(solution.z, solution.multipliers)
    tangent = linalg.null_space(jacobian.toarray())
    rows = tangent[independent(solution.problem)]
    return rows @ np.linalg.solve(tangent.T @ hessian @ tangent, rows.T)


def test_the_cost_is_the_problems_own(model):
    problem, z = model[0].problem, model[0].z.copy()
    z[independent(problem)] *= np.random.default_rng(0).normal(1, 0.05, len(independent(problem)))
    states = problem.segments[0].states
    point = PathCost(problem).complete(z[: len(problem.names)], z[states])
    z = complete(problem, z)
    np.testing.assert_allclose(point.path, z[states], atol=1e-11)
    assert point.cost == pytest.approx(problem.evaluate(z)[0], abs=1e-8)


def test_a_sweep_takes_the_steps_of_a_plain_one(model):
    solution, has_shortcut = model
    problem, rng, z = solution.problem, np.random.default_rng(0), solution.z
    states, order = problem.segments[0].states, independent(problem)[len(problem.names) :]
    jumps, rises, accepted = rng.normal(0, 0.08, len(order)), [], rng.random(len(order)) < 0.6
    z = complete(problem, z)
    for index, jump, accept in zip(order, jumps, accepted, strict=True):
        moved = complete(problem, z + jump * (np.arange(len(z)) == index))
        rises.append(problem.evaluate(moved)[0] - problem.evaluate(z)[0])
        z = moved if accept else z

    # Each threshold is so near the true rise that the least error in it would change the decision.
    thresholds = np.array(rises) + np.where(accepted, 1e-8, -1e-8)
    cost = PathCost(problem)
    point = cost.complete(solution.estimates, solution.z[states])
    count = cost.sweep(point, *(a.reshape(len(states) - 1, -1) for a in (jumps, thresholds)))
    assert (count, cost.has_shortcut) == (accepted.sum(), has_shortcut)
    np.testing.assert_allclose(point.path, z[states], atol=1e-11)
    assert point.cost == pytest.approx(problem.evaluate(z)[0], abs=1e-8)


def test_both_readings_scales_are_those_of_the_dense_matrix(model):
    solution = model[0]
    covariance, names = dense_covariance(solution), solution.problem.names
    first = [i for i, name in enumerate(names) if name in ("x(0)", "v(0)")]
    order = np.r_[first, len(names) : len(covariance), np.delete(np.arange(len(names)), first)]
    order = order.astype(int)
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    expected = np.sqrt(covariance.diagonal()), factor.diagonal()[np.argsort(order)]
    for reading, scales in zip(READINGS, expected, strict=True):
        of_estimates, of_path = HybridSampler(solution).scales(reading)
        np.testing.assert_allclose(np.r_[of_estimates, of_path.ravel()], scales, rtol=1e-5)


def test_a_variables_room_is_that_of_the_dense_matrix(model):
    precisions = np.linalg.inv(dense_covariance(model[0])).diagonal()[len(model[0].estimates) :]
    np.testing.assert_allclose(
        HybridSampler(model[0]).conditional_stds.ravel(), precisions**-0.5, rtol=1e-5
    )


def test_a_full_step_has_the_covariance_of_the_dense_matrix(model):
    class UnitVector:
        def __init__(self, values):
            self.left = iter(values)

        def standard_normal(self, shape):
            return np.fromiter(self.left, float, np.prod(shape)).reshape(shape)

    covariance, gaussian = dense_covariance(model[0]), GaussianPath(model[0])
    draws = [gaussian.draw(UnitVector(unit)) for unit in np.eye(len(covariance))]
    root = np.array([np.r_[estimates, path.ravel()] for estimates, path in draws])
    stds = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((root.T @ root - covariance) / np.outer(stds, stds), 0, atol=1e-5)


@pytest.fixture(scope="module")
def linear():
    """A fit whose posterior is Gaussian given the sigma, s, and its moments by quadrature."""
    keys = {
        "states": {"x": "c - x - z", "z": "x"},
        "diffusion": {"x": 1},
        "outputs": {"y": {"value": "z", "sigma": "s"}},
        "parameters": {
            "s": {"guess": 1, "lower": 0.3, "upper": 1.6},
            "c": {"guess": 1, "prior": {"normal": [1, 0.5]}},
        },
        "initial": {"x": {"guess": 1, "prior": {"normal": [1, 0.5]}}},
    }
    solution = simulated_fit(OSCILLATOR | keys | {"mesh": {"scheme": "trapezoid"}}, rows=8)
    problem, weights, moments = solution.problem, [], []
    for s in (np.arange(200) + 0.5) / 200 * 1.3 + 0.3:
        z = np.r_[s, solution.z[1:]]
        gradient, jacobian, hessian = problem.derivatives(z, solution.multipliers)
        tangent = linalg.null_space(np.vstack([jacobian.toarray(), np.eye(1, len(z))]))
        precision = tangent.T @ hessian @ tangent
        covariance = tangent @ np.linalg.solve(precision, tangent.T)
        mode = z - covariance @ gradient
        weights.append(np.exp(-problem.evaluate(mode)[0]) / np.sqrt(np.linalg.det(precision)))
        moments.append([mode[:4], mode[:4] ** 2 + covariance.diagonal()[:4]])
    mean, square = np.average(moments, axis=0, weights=weights)
    return solution, mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(("reading", "period"), [("marginal", 15), ("cholesky", 1)])
def test_the_chain_has_the_posteriors_moments(linear, reading, period):
    solution, mean, std = linear
    chain = HybridSampler(solution).run(reading, cycles=10_000, seed=1, period=period)
    found = summarise(chain.draws[None], chain.names)
    error = std / np.sqrt(found["ess"].to_numpy())
    assert np.all(np.abs(found["mean"] - mean) < 4 * error)
    assert np.all(np.abs(found["std"] - std) < 4 * error)
    assert 0.3 < chain.draws[:, 0].min() < chain.draws[:, 0].max() < 1.6
    # A sampler of the Gaussian approximation, which is centred on the mode, would fail.
    assert abs(solution.estimates[0] - mean[0]) > 8 * error[0]


def test_a_chain_depends_on_its_seed_and_number_alone(linear):
    sampler = HybridSampler(linear[0])
    first, other, again = (sampler.run("cholesky", cycles=31, seed=1, chain=c) for c in (0, 1, 0))
    np.testing.assert_array_equal(first.draws, again.draws)
    assert not np.array_equal(first.draws, other.draws)


@pytest.mark.parametrize(("reading", "rate"), [("marginal", 0.126), ("cholesky", 0.268)])
def test_the_acceptance_on_the_papers_example(cases, reading, rate):
    study = dataclasses.replace(load_study(cases / "duffing" / "study.yaml"), estimator="joint")
    solution = optimise(study).solution
    chain = HybridSampler(solution).run(reading, cycles=90, seed=0)
    assert chain.acceptance == pytest.approx(rate, abs=0.005)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [({"diffusion": {}}, "has no diffusion"), ({"mesh": {"scheme": "radau"}}, "uses the radau")],
)
def test_other_problems_are_refused(keys, fault):
    with pytest.raises(InputError, match=f"but this fit {fault}"):
        HybridSampler(simulated_fit(OSCILLATOR | keys))
