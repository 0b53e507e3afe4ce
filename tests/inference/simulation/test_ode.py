import numpy as np
import pytest
from studies import study_of, true_path

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError
from kktcov.inference.simulation.simulator import Simulator


def path_of(states, initial, times, truth=None, columns=None, noise="normal", **keys):
    outputs = {"y": {"value": next(iter(states)), "sigma": 1, "noise": noise}}
    data = {"t": times, "y": 1.0, **(columns or {})}
    problem = Collocation.of(
        study_of(data, states=states, outputs=outputs, initial=initial, **keys)
    )
    return problem.segments[0].times, true_path(Simulator(problem, truth or {}))


@pytest.mark.parametrize("size", [1e-15, 1.0, 1e12])
def test_the_error_is_relative_whatever_the_units(size):
    states = {"x": "w*v + a", "v": "-w*x"}
    keys = {"parameters": {"w": 1}, "constants": {"a": size}, "mesh": {"step": 0.25}}
    t, path = path_of(states, {"x": 0, "v": 0}, np.arange(11.0), {"w": 2}, **keys)
    exact = np.column_stack([np.sin(2 * t), np.cos(2 * t) - 1]) / 2
    assert len(t) == 41
    np.testing.assert_allclose(path / size, exact, atol=2e-8)


def test_a_long_decay_keeps_its_digits_where_the_noise_is_relative():
    t, path = path_of({"x": "-x"}, {"x": 1}, np.arange(50.0), noise="lognormal")
    np.testing.assert_allclose(path[:, 0], np.exp(-t), rtol=1e-6)


def test_a_stiff_model():
    states = {"fast": "-k*(fast - slow)", "slow": "-slow"}
    t, path = path_of(states, {"fast": 0, "slow": 1}, np.arange(6.0), constants={"k": 1e9})
    exact = (np.exp(-t) - np.exp(-1e9 * t)) / (1 - 1e-9)
    np.testing.assert_allclose(path[:, 0], exact, rtol=1e-7)


@pytest.mark.parametrize("epoch", [0.0, 1.7e9])
@pytest.mark.parametrize(
    ("hold", "integral"), [("previous", [0, 1, 3, 5, 2]), ("linear", [0, 1, 5, 5.5, 8.5])]
)
def test_inputs_are_held_as_the_study_says(hold, integral, epoch):
    times, u = epoch + np.array([1, 3, 3, 4, 7.0]), [1, 3, 2, -1, 3]
    keys = {"inputs": {"u": {"hold": hold}}, "start": epoch, "columns": {"u": u}}
    _, path = path_of({"x": "u"}, {"x": 0}, times, **keys)
    np.testing.assert_allclose(path[:, 0], integral, atol=1e-8)


def test_a_pulse_written_in_time_is_not_stepped_over():
    _, path = path_of({"x": "exp(-(t - 900)^2)"}, {"x": 0}, np.arange(100.0, 1000), start="first")
    assert path[-1, 0] == pytest.approx(np.sqrt(np.pi), rel=1e-7)


def test_an_initial_state_follows_the_true_parameters():
    t, path = path_of({"x": "-x"}, {"x": "2*a"}, np.arange(3.0), {"a": 4}, parameters={"a": 1})
    np.testing.assert_allclose(path[:, 0], 8 * np.exp(-t), rtol=1e-8)


def test_a_solution_that_ends_is_refused_with_the_time():
    with pytest.raises(ConvergenceError, match=r"breaks down at time (1|0\.9999)"):
        path_of({"x": "x^2"}, {"x": 1}, [0, 0.4, 0.8, 1.2, 1.6])
