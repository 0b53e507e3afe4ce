import numpy as np
import pytest
from scipy.integrate import solve_ivp
from studies import study_of

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError
from kktcov.inference.simulation.simulator import Simulator


def path_of(states, initial, times, truth=None, tolerance=1e-10, columns=None, **keys):
    outputs = {"y": {"value": next(iter(states)), "sigma": 1}}
    data = {"t": times, "y": 1.0, **(columns or {})}
    problem = Collocation.of(
        study_of(data, states=states, outputs=outputs, initial=initial, **keys)
    )
    simulator = Simulator(problem, truth or {}, tolerance=tolerance)
    return problem.segments[0].times, simulator.realise(0, 0).paths[0]


@pytest.mark.parametrize("size", [1e-15, 1.0, 1e12])
def test_the_error_is_relative_whatever_the_units(size):
    states = {"x": "w*v + a", "v": "-w*x"}
    keys = {"parameters": {"w": 1}, "constants": {"a": size}, "mesh": {"step": 0.25}}
    t, path = path_of(states, {"x": 0, "v": 0}, np.arange(11.0), {"w": 2}, **keys)
    exact = np.column_stack([np.sin(2 * t), np.cos(2 * t) - 1]) / 2
    assert len(t) == 41
    np.testing.assert_allclose(path / size, exact, atol=2e-8)


def test_a_long_decay_keeps_its_digits():
    t, path = path_of({"x": "-x"}, {"x": 1}, np.arange(50.0))
    np.testing.assert_allclose(path[:, 0], np.exp(-t), rtol=1e-6)


def test_a_stiff_model():
    states = {"fast": "-k*(fast - slow)", "slow": "-slow"}
    t, path = path_of(states, {"fast": 0, "slow": 1}, np.arange(6.0), constants={"k": 1e9})
    exact = (np.exp(-t) - np.exp(-1e9 * t)) / (1 - 1e-9)
    np.testing.assert_allclose(path[:, 0], exact, rtol=1e-7)


@pytest.mark.parametrize("epoch", [0.0, 1.7e9])
@pytest.mark.parametrize("tolerance", [1e-10, None])
@pytest.mark.parametrize(
    ("hold", "integral"), [("previous", [0, 1, 3, 5, 2]), ("linear", [0, 1, 5, 5.5, 8.5])]
)
def test_inputs_are_held_as_the_study_says(hold, integral, tolerance, epoch):
    times, u = epoch + np.array([1, 3, 3, 4, 7.0]), [1, 3, 2, -1, 3]
    keys = {"inputs": {"u": {"hold": hold}}, "start": epoch, "columns": {"u": u}}
    _, path = path_of({"x": "u"}, {"x": 0}, times, tolerance=tolerance, **keys)
    np.testing.assert_allclose(path[:, 0], integral, atol=1e-8)


def test_a_pulse_written_in_time_is_not_stepped_over():
    _, path = path_of({"x": "exp(-(t - 900)^2)"}, {"x": 0}, np.arange(100.0, 1000))
    assert path[-1, 0] == pytest.approx(np.sqrt(np.pi), rel=1e-7)


def test_an_initial_state_follows_the_true_parameters():
    t, path = path_of({"x": "-x"}, {"x": "2*a"}, np.arange(3.0), {"a": 4}, parameters={"a": 1})
    np.testing.assert_allclose(path[:, 0], 8 * np.exp(-t), rtol=1e-8)


def test_the_loose_path_is_scipys_default_and_the_accurate_one_is_not():
    def rates(_, x):
        return [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]

    model = {"x": "v", "v": "2*(1 - x^2)*v - x"}, {"x": 0, "v": 1}, np.linspace(0, 20, 201)
    t, accurate = path_of(*model)
    _, loose = path_of(*model, tolerance=None)
    exact = solve_ivp(rates, (0, 20), [0, 1], "DOP853", t, rtol=1e-13, atol=1e-13).y.T
    np.testing.assert_allclose(accurate, exact, atol=1e-7)
    np.testing.assert_allclose(loose, solve_ivp(rates, (0, 20), [0, 1], t_eval=t).y.T, atol=1e-9)
    assert np.abs(loose - exact).max() > 0.01


@pytest.mark.parametrize("tolerance", [1e-10, None])
def test_a_solution_that_ends_is_refused_with_the_time(tolerance):
    with pytest.raises(ConvergenceError, match=r"cannot be simulated up to t = 1\.2 "):
        path_of({"x": "x^2"}, {"x": 1}, [0, 0.4, 0.8, 1.2, 1.6], tolerance=tolerance)
