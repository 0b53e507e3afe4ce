import pickle

import numpy as np
import pytest
from scipy import stats
from studies import awkward_study, random_point, study_of

from kktcov.engines.collocation.engine import Collocation
from kktcov.study.likelihoods import LIKELIHOODS

SDE = {"diffusion": {"x0": 0.3, "x1": 0.2}}


def scores_of(problem, z):
    """The gradient of each sample's cost, in the order of the samples."""
    scores = np.zeros((len(problem.samples), problem.size))
    for block, (chosen, _, _) in zip(problem.measurements, problem.sample_places, strict=True):
        scores[chosen[:, None], block.index] = block.derivatives(z, np.empty(0), fisher=False)[0]
    return scores


def differences(function, z, step=1e-6):
    columns = [(function(z + d) - function(z - d)) / (2 * step) for d in step * np.eye(len(z))]
    return np.array(columns).T


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [("trapezoid", SDE), ("lobatto", SDE), ("radau", {}), ("shooting", {})],
)
def test_derivatives_match_differences(scheme, keys):
    problem = Collocation.of(awkward_study(scheme, **keys))
    z, multipliers = random_point(problem)
    gradient, jacobian, hessian = problem.derivatives(z, multipliers)

    def lagrangian_gradient(z):
        gradient, jacobian, _ = problem.derivatives(z, multipliers)
        return gradient + jacobian.T @ multipliers

    close = {"rtol": 1e-6, "atol": 1e-6}
    np.testing.assert_allclose(gradient, differences(lambda z: problem.evaluate(z)[0], z), **close)
    expected = differences(lambda z: problem.evaluate(z)[1], z)
    np.testing.assert_allclose(jacobian.toarray(), expected, **close)
    np.testing.assert_allclose(hessian.toarray(), differences(lagrangian_gradient, z), **close)


def test_likelihood_scores_and_readings_match_scipy():
    problem = Collocation.of(awkward_study())
    z, _ = random_point(problem)
    measured, output = problem.samples.value, problem.samples.output

    def densities(z):
        value, sigma = problem.expected(z)
        options = [
            stats.norm.logpdf(measured, value, sigma),
            stats.lognorm.logpdf(measured, sigma, scale=np.abs(value)),
            stats.t.logpdf(measured, 4, value, sigma),
        ]
        return np.choose(output, options)

    assert problem.log_likelihood(z) == pytest.approx(densities(z).sum())
    np.testing.assert_allclose(scores_of(problem, z), -differences(densities, z), atol=1e-6)
    slopes = differences(lambda z: problem.observe(z, 0, "q")[0].value, z)
    np.testing.assert_allclose(problem.observe(z, 0, "q")[0].gradient.toarray(), slopes, atol=1e-6)


@pytest.mark.parametrize("noise", ["normal", "lognormal", "student_t"])
def test_fisher_information_and_std_match_draws(noise):
    count, dof = 40_000, 9 if noise == "student_t" else None
    value, sigma = np.full(count, 2.0), np.full(count, 0.3)
    draws = LIKELIHOODS[noise](dof).draw(np.random.default_rng(1), value, sigma)
    output = {"value": "m", "sigma": "s", "noise": noise} | ({"dof": dof} if dof else {})
    study = study_of(
        {"t": np.zeros(count), "y": draws},
        states={"x": 0},
        initial={"x": 0},
        outputs={"y": output},
        parameters={"m": 2, "s": 0.3},
    )
    problem = Collocation.of(study)
    z = np.array([2, 0.3, 0])
    scores = scores_of(problem, z)
    fisher = problem.derivatives(z, np.zeros(1), fisher=True)[2].toarray()
    np.testing.assert_allclose(fisher, scores.T @ scores, atol=0.04 * fisher.max())
    assert LIKELIHOODS[noise](dof).std(value, sigma)[0] == pytest.approx(draws.std(), rel=0.02)


def test_a_fitted_power_has_derivatives_at_zero():
    study = study_of(
        {"t": [0, 1], "y": [0, 1]},
        states={"x": "1 - x**n"},
        outputs={"y": {"value": "x**n", "sigma": 1}},
        parameters={"n": 2},
        initial={"x": 0},
    )
    problem = Collocation.of(study, "trapezoid")
    gradient, *matrices = problem.derivatives(np.array([2.0, 0, 0.5]), np.ones(2))
    assert all(np.isfinite(values).all() for values in [gradient, *(m.data for m in matrices)])


def test_a_problem_survives_pickling_with_its_samples_and_bounds():
    problem = Collocation.of(awkward_study())
    problem = problem.with_samples(problem.samples.value + 1).with_bounds(np.zeros(5), np.ones(5))
    copy = pickle.loads(pickle.dumps(problem))
    z, _ = random_point(problem)
    assert copy.evaluate(z)[0] == problem.evaluate(z)[0]
    assert copy.upper.tolist() == [1] * 5
