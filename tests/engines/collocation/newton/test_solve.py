import pickle

import numpy as np
import pytest
from scipy.integrate import odeint
from studies import study_of

import kktcov
from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.engines.local import ipopt_available
from kktcov.study.schemes import SCHEMES

needs_ipopt = pytest.mark.skipif(not ipopt_available(), reason="cyipopt is not installed")
TIMES = np.linspace(0, 10, 51)


def oscillator(scheme="trapezoid", step=0.02, mu=None):
    path = odeint(lambda x, _: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [0, 1], TIMES)
    y = path[:, 0] + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
    study = study_of(
        {"t": TIMES, "y": y},
        states={"x": "v", "v": "mu*(1 - x**2)*v - x"},
        outputs={"y": {"value": "x", "sigma": "s"}},
        parameters={"mu": mu or 0.5, "s": 1},
        mesh={"scheme": scheme, "step": step},
    )
    return Collocation.of(study)


def assert_same(first, second, moved, relative):
    covariance = first.estimate_covariance()
    free = ~first.held
    assert second.held.tolist() == first.held.tolist()
    gaps = (first.estimates - second.estimates)[free] / np.sqrt(np.diag(covariance)[free])
    np.testing.assert_allclose(gaps, 0, atol=moved)
    np.testing.assert_allclose(np.diag(second.estimate_covariance()), np.diag(covariance), relative)


@needs_ipopt
@pytest.mark.parametrize("mu", [None, {"guess": 0.5, "upper": 0.9}])
def test_newton_reaches_ipopts_own_point(mu):
    problem = oscillator(mu=mu)
    start = data_guess(problem)
    newton, other = solve(problem, start, "newton"), solve(problem, start, "ipopt", polish=False)
    assert (newton.solver, other.solver) == ("newton", "ipopt")
    assert newton.at_bound[0] == (mu is not None)
    assert_same(newton, other, 1e-5, 1e-5)


def test_a_batch_fit_is_the_same_fit():
    problem = oscillator()
    start = data_guess(problem)
    assert_same(solve(problem, start), solve(problem, start, batch=True), 1e-5, 1e-3)


def test_the_last_factorisation_is_the_covariance():
    problem = oscillator()
    solution = solve(problem, data_guess(problem))
    assert solution.riccati is not None
    general, states = solution.kkt, problem.segments[0].states
    units = np.outer(general.std(range(4)), general.std(range(4)))
    swept = solution.estimate_covariance()
    np.testing.assert_allclose(swept / units, general.block(range(4)) / units, atol=1e-5)
    np.testing.assert_allclose(solution.state_variances()[0], general.std()[states] ** 2, 1e-5)
    assert_same(solution, pickle.loads(pickle.dumps(solution)), 0, 1e-5)


@pytest.mark.parametrize("scheme", list(SCHEMES))
def test_the_schemes_agree_on_the_covariance(scheme):
    problems = (
        oscillator("radau", 0.05),
        oscillator(scheme, 0.005 if scheme == "trapezoid" else 0.04),
    )
    assert_same(*(solve(problem, data_guess(problem)) for problem in problems), 5e-3, 1e-3)


def test_a_chaotic_record_takes_the_pivoted_factorisation():
    """The logistic map doubles a perturbation at each step, 1e18-fold in all."""
    path = [0.3]
    for _ in range(90):
        path.append(3.9 * path[-1] * (1 - path[-1]))
    y = path + 0.01 * np.random.default_rng(0).normal(size=91)
    keys = {"states": {"x": "r*x*(1 - x)"}, "parameters": {"r": 3.8}, "discrete": True}
    outputs = {"y": {"value": "x", "sigma": 0.01}}
    problem = Collocation.of(study_of({"t": np.arange(91), "y": y}, outputs=outputs, **keys))
    solution = solve(problem, problem.assemble([3.8, y[0]], [y[:, None]]), "newton")
    gradient, jacobian, hessian = problem.derivatives(solution.z, solution.multipliers)
    assert solution.riccati is None
    np.testing.assert_allclose(gradient + jacobian.T @ solution.multipliers, 0, atol=1e-5)
    basis = np.linalg.svd(jacobian.toarray())[2][-2:].T
    covariance = basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T)
    np.testing.assert_allclose(solution.estimate_covariance(), covariance[:2, :2], 1e-5)


def test_an_unfinished_fit_is_an_error():
    problem = oscillator()
    with pytest.raises(kktcov.ConvergenceError, match="within 2 iterations"):
        solve(problem, data_guess(problem), "newton", max_iterations=2)
    with pytest.raises(kktcov.ConvergenceError, match="undefined"):
        solve(problem, np.zeros(problem.size), "newton")


@needs_ipopt
def test_what_newton_cannot_finish_goes_to_ipopt(monkeypatch):
    monkeypatch.setattr("kktcov.engines.collocation.newton.iteration.MAX_ITERATIONS", 1)
    problem = oscillator()
    assert solve(problem, data_guess(problem)).solver == "ipopt"


@needs_ipopt
def test_ctrl_c_in_ipopts_hessian_callback_reaches_the_user(monkeypatch):
    problem, derivatives = oscillator(), Collocated.derivatives

    def interrupted(self, z, multipliers):
        if multipliers.any():
            raise KeyboardInterrupt
        return derivatives(self, z, multipliers)

    start = data_guess(problem)
    monkeypatch.setattr(Collocated, "derivatives", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, start, "ipopt")


def test_a_stiff_model_follows_a_parameter_that_is_moved_and_held(cases):
    best = kktcov.fit(cases / "boehm/study.yaml", solver="newton").solution
    lower, upper = best.problem.lower.copy(), best.problem.upper.copy()
    index = best.problem.names.index("log10_k_exp_homo")
    lower[index] = upper[index] = start = best.z[index] + 0.2
    problem = best.problem.with_bounds(lower, upper)
    simulated = problem.propagate(np.where(np.arange(problem.size) == index, start, best.z))
    found = solve(problem, best.z, "newton", max_iterations=20)
    assert found.cost == pytest.approx(solve(problem, simulated, "newton").cost, abs=1e-6)
