import numpy as np
import pytest
from scipy import stats
from studies import study_of, true_path

from kktcov.engines.collocation import sde
from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError, InputError
from kktcov.inference.simulation.simulator import Simulator

OUTPUTS = {"y": {"value": "x", "sigma": 1}}


@pytest.fixture(scope="module")
def system():
    """Two noises, a drift that is nonlinear in both, a clean state, the time and an input."""
    study = study_of(
        {"t": [0, 0.5, 1], "y": 1.0, "u": [1, -1, 2]},
        states={"x": "sin(2*v) - x^3 + cos(3*t)", "z": "x*v", "v": "x*z - v + u*cos(v)"},
        diffusion={"x": 0.8, "v": 1.2},
        initial={"x": 0.5, "z": 0, "v": 0},
        inputs=["u"],
        outputs=OUTPUTS,
    )
    problem = Collocation.of(study)
    return lambda step: sde.PathSampler(problem, 0, problem.propagate([]), step)


def coarsen(normals, factor):
    """The normals that describe the same Wiener path on steps `factor` times as long."""
    u, v = np.moveaxis(normals.reshape(-1, factor, *normals.shape[1:]), -1, 0)
    areas = (u + v / np.sqrt(3)) / 2 + np.cumsum(u, axis=1) - u
    increment, area = u.sum(axis=1) / factor**0.5, areas.sum(axis=1) / factor**1.5
    return np.stack([increment, np.sqrt(3) * (2 * area - increment)], axis=-1)


def strong_order(system, spoil=lambda normals: normals):
    rng, finest, factors = np.random.default_rng(0), 4096, np.array([16, 32, 64, 128])
    errors = np.zeros(len(factors))
    for _ in range(100):
        normals = rng.standard_normal((2 * finest, 2, 2))
        reference = system(0.5 / finest).path(normals)[-1]
        for i, factor in enumerate(factors):
            end = system(0.5 * factor / finest).path(spoil(coarsen(normals, factor)))[-1]
            errors[i] += np.linalg.norm(end - reference)
    return np.polyfit(np.log(factors), np.log(errors), 1)[0]


def test_the_strong_order_is_one_and_a_half(system):
    assert strong_order(system) == pytest.approx(1.5, abs=0.12)


def test_without_the_wiener_paths_area_it_is_one(system):
    assert strong_order(system, lambda normals: normals * [1, 0]) == pytest.approx(1, abs=0.12)


def test_the_limit_is_that_of_euler_and_maruyama(system):
    count = 40_000
    normals, h = np.random.default_rng(1).standard_normal((count, 2, 2)), 1 / count
    x, z, v = 0.5, 0.0, 0.0
    times = h * np.arange(count)
    inputs, kicks = np.interp(times, [0, 0.5, 1], [1, -1, 2]), np.sqrt(h) * normals[..., 0]
    for t, u, (dx, dv) in zip(times, inputs, kicks, strict=True):
        x, z, v = (
            x + h * (np.sin(2 * v) - x**3 + np.cos(3 * t)) + 0.8 * dx,
            z + h * x * v,
            v + h * (x * z - v + u * np.cos(v)) + 1.2 * dv,
        )
    end = system(h).path(normals)[-1]
    np.testing.assert_allclose(end, [x, z, v], atol=3e-4)


def scalar(drift, times, diffusion=1, **options):
    keys = {"states": {"x": drift}, "diffusion": {"x": diffusion}, "initial": {"x": 0}}
    problem = Collocation.of(study_of({"t": times, "y": 1.0}, outputs=OUTPUTS, **keys))
    return Simulator(problem, {}, **options)


@pytest.mark.parametrize("rate", [0.5, 200])
def test_an_ornstein_uhlenbeck_process_has_its_exact_transitions_even_if_stiff(rate):
    x = true_path(scalar(f"-{rate}*x", np.arange(2001.0), diffusion=3))[:, 0]
    std = 3 * np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
    innovations = (x[1:] - np.exp(-rate) * x[:-1]) / std
    assert stats.kstest(innovations, "norm").pvalue > 0.01
    assert innovations.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 2000))


def test_a_step_that_divides_the_mesh_is_taken_as_it_is(system):
    assert system(0.5 / 49).counts.tolist() == [49, 49]
    assert system(0.3).counts.tolist() == [2, 2]


def test_a_path_that_diverges_is_an_error():
    with pytest.raises(ConvergenceError, match="breaks down"):
        scalar("x^3", np.arange(50.0), diffusion=5).realise(0, 0)


def test_too_many_steps_are_refused():
    with pytest.raises(InputError, match="over the limit"):
        scalar("-1e9*x", np.arange(50.0)).realise(0, 0)
