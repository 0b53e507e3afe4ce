import numpy as np
import pytest
from scipy.integrate import solve_ivp
from studies import study_of, true_path

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError
from kktcov.replication.experiments import ScipySimulator


def path_of(states, initial, times, tolerance=1e-10):
    outputs = {"y": {"value": "x", "sigma": 1}}
    study = study_of({"t": times, "y": 1.0}, states=states, outputs=outputs, initial=initial)
    return times, true_path(ScipySimulator(Collocation.of(study), {}, tolerance))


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
def test_a_solution_that_ends_is_refused(tolerance):
    with pytest.raises(ConvergenceError, match="cannot be simulated"):
        path_of({"x": "x^2"}, {"x": 1}, [0, 0.4, 0.8, 1.2, 1.6], tolerance)
