import numpy as np
import pytest
from studies import study_of

from kktcov.engines.collocation import meshes
from kktcov.engines.collocation.starts.starts import CollocationStarts
from kktcov.errors import ConvergenceError
from kktcov.search.optimise import optimise

TIMES, SIGMA = np.arange(0.0, 12), 0.01


def wave(t, w, x0):
    return x0 * np.cos(w * t)


def slopes(t, w, x0):
    return np.column_stack([-x0 * t * np.sin(w * t), np.cos(w * t)])


def oscillator(**mesh):
    """Exact samples: the true estimates are (2, 1), and the Hessian is the Gauss-Newton one."""
    return study_of(
        {"t": TIMES, "y": wave(TIMES, 2, 1)},
        states={"x": "v", "v": "-w^2*x"},
        outputs={"y": {"value": "x", "sigma": SIGMA}},
        parameters={"w": {"guess": 1.95, "lower": 1, "upper": 3}},
        initial={"v": 0},
        mesh=mesh,
    )


COVARIANCE = SIGMA**2 * np.linalg.inv(slopes(TIMES, 2, 1).T @ slopes(TIMES, 2, 1))
STD = np.sqrt(COVARIANCE.diagonal())


def true_error(solution):
    std = np.sqrt(solution.estimate_covariance().diagonal())
    return max(*abs(solution.estimates - [2, 1]) / STD, *abs(std / STD - 1))


@pytest.mark.parametrize(
    ("scheme", "tolerance"),
    [("radau", 5e-3), ("radau", 1e-6), ("lobatto", 5e-3), ("shooting", 5e-3), ("trapezoid", 5e-3)],
)
def test_refinement_meets_its_tolerance(scheme, tolerance):
    found = optimise(oscillator(scheme=scheme, tolerance=tolerance), "newton")
    assert found.refined
    assert not found.warnings
    assert found.solution.problem.scheme.name == scheme
    assert true_error(found.solution) <= found.discretisation_error <= tolerance

    gradients = slopes(found.solution.problem.segments[0].times, 2, 1)
    variances = np.sum(gradients @ COVARIANCE * gradients, axis=1)
    np.testing.assert_allclose(found.solution.state_variances()[0][:, 0], variances, rtol=4e-3)


def test_a_coarse_step_is_kept_and_its_effect_is_stated():
    found = optimise(oscillator(scheme="trapezoid", step=0.05), "newton")
    assert not found.refined
    assert len(found.solution.problem.meshes[0]) == 221
    assert found.discretisation_error == pytest.approx(true_error(found.solution), rel=0.02)
    (warning,) = found.warnings
    assert (warning.kind, warning.names[0]) == ("coarse_mesh", "w")
    assert f"moves w by {0.75 * found.discretisation_error:.2g} standard" in warning.message


def test_a_step_is_judged_by_the_tolerance_where_one_is_given():
    assert not optimise(oscillator(scheme="trapezoid", step=0.005), "newton").warnings
    assert optimise(oscillator(scheme="trapezoid", step=0.005, tolerance=1e-3), "newton").warnings


def test_a_failed_check_costs_a_warning_and_not_the_fit(monkeypatch):
    def fail(*_):
        raise ConvergenceError("no")

    monkeypatch.setattr(CollocationStarts, "refit", fail)
    found = optimise(oscillator(step=0.1), "newton")
    assert true_error(found.solution) < 0.01
    assert np.isnan(found.discretisation_error)
    assert "could not be repeated" in found.warnings[0].message


def test_the_node_limit_ends_refinement_with_a_warning(monkeypatch):
    monkeypatch.setattr(meshes, "MAX_UNKNOWNS", 1000)
    found = optimise(oscillator(scheme="trapezoid"), "newton")
    assert found.solution.problem.size <= 1000
    assert found.warnings[0].kind == "coarse_mesh"
    assert "the limit is" in found.warnings[0].message


def test_nodes_go_where_the_path_is_fast():
    """Nothing is estimated, so the path alone drives this."""
    t = np.linspace(0, 100, 11)
    study = study_of(
        {"t": t, "y": np.zeros(11)},
        states={"x": "10/(1 + (10*(t - 41))^2)"},
        outputs={"y": {"value": "x", "sigma": 1}},
        initial={"x": 0},
    )
    solution = optimise(study, "newton").solution
    (segment,) = solution.problem.segments
    exact = np.arctan(10 * (segment.times - 41)) + np.arctan(410)
    np.testing.assert_allclose(solution.z[segment.states[:, 0]], exact, atol=1e-5)
    steps = np.diff(segment.mesh)
    assert steps[segment.mesh[1:] > 60].min() > 10 * steps[abs(segment.mesh[1:] - 41) < 0.3].max()


def test_a_state_that_stays_at_zero_does_not_drive_refinement():
    t = np.linspace(0, 5, 20)
    study = study_of(
        {"t": t, "y": np.exp(-t)},
        states={"depot": "-30*depot", "x": "30*depot - k*x"},
        outputs={"y": {"value": "x", "sigma": 0.01}},
        parameters={"k": 2},
        initial={"depot": 0},
    )
    found = optimise(study, "newton")
    assert not found.warnings
    assert len(found.solution.problem.meshes[0]) < 200


def test_a_diffusion_is_refined_to_the_bands_of_the_exact_process():
    t = np.arange(8.0)
    y = np.random.default_rng(0).standard_normal(8)
    study = study_of(
        {"t": t, "y": y},
        states={"x": "-2*x"},
        diffusion={"x": 2},
        outputs={"y": {"value": "x", "sigma": 0.5}},
        initial={"x": {"guess": 0, "prior": {"normal": [0, 1]}}},
    )
    solution = optimise(study, "newton").solution
    (segment,) = solution.problem.segments
    prior = np.exp(-2 * abs(segment.times[:, None] - segment.times))
    rows = segment.row_nodes
    gain = prior[:, rows] @ np.linalg.inv(prior[np.ix_(rows, rows)] + 0.25 * np.eye(8))
    std = np.sqrt((prior - gain @ prior[rows]).diagonal())
    np.testing.assert_allclose(np.sqrt(solution.state_variances()[0][:, 0]), std, rtol=3e-3)
    assert (abs(solution.z[segment.states[:, 0]] - gain @ y) / std).max() < 5e-3


def fast_sensor(rate, **mesh):
    t = np.linspace(0, 5, 30)
    return study_of(
        {"t": t, "y": (rate * np.exp(-t) - np.exp(-rate * t)) / (rate - 1)},
        states={"x": "-k*x", "f": f"{rate}*(x - f)"},
        outputs={"y": {"value": "f", "sigma": 0.01}},
        parameters={"k": 2},
        initial={"f": 1},
        mesh={"scheme": "shooting", **mesh},
    )


def test_shooting_is_not_trusted_where_it_is_unstable():
    found = optimise(fast_sensor(500), "newton")
    np.testing.assert_allclose(found.solution.estimates, [1, 1], atol=1e-5)
    assert not found.warnings
    assert "stable" in optimise(fast_sensor(500, step=0.1), "newton").warnings[0].message
    with pytest.raises(ConvergenceError, match=r"too stiff.*radau"):
        optimise(fast_sensor(1e7), "newton")
