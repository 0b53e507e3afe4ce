import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import study_of, true_path

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError, InputError
from kktcov.inference.simulation.simulator import Simulator
from kktcov.readers.load import load_study

DECAY = {"states": {"x": "-k*x"}, "parameters": {"k": 1}, "initial": {"x": 2}}
OUTPUTS = {"y": {"value": "x", "sigma": 0.1}}


def test_each_output_gets_its_own_noise_and_gaps_stay_gaps():
    t = np.linspace(0, 1, 3000)
    outputs = {
        "p": {"value": "x", "sigma": "0.1*x"},
        "q": {"value": "x^2", "sigma": 0.5, "noise": "lognormal"},
        "r": {"value": "x + u", "sigma": 0.2, "noise": "student_t", "dof": 3},
    }
    data = {"t": t, "p": 1.0, "q": np.where(t < 0.5, np.nan, 1), "r": 1.0, "u": 5 * t}
    problem = Collocation.of(study_of(data, outputs=outputs, inputs=["u"], **DECAY))
    samples = Simulator(problem, {"k": 3}).realise(0, 0).problem.samples
    p, q, r = (samples.value[samples.output == output] for output in range(3))
    x = 2 * np.exp(-3 * t)
    assert stats.kstest((p - x) / (0.1 * x), "norm").pvalue > 0.01
    assert stats.kstest(np.log(q / x[t >= 0.5] ** 2) / 0.5, "norm").pvalue > 0.01
    assert stats.kstest((r - x - 5 * t) / 0.2, stats.t(3).cdf).pvalue > 0.01
    assert stats.kstest((r - x - 5 * t) / 0.2, "norm").pvalue < 1e-4


@pytest.mark.parametrize("keys", [{}, {"diffusion": {"x": 1}}])
def test_a_realisation_depends_on_the_seed_and_its_index_alone(keys):
    problem = Collocation.of(study_of({"t": range(5), "y": 1.0}, outputs=OUTPUTS, **DECAY, **keys))
    used = Simulator(problem, {"k": 1})
    drawn = {(s, i): used.realise(s, i).problem.samples.value for s in range(3) for i in range(3)}
    assert len({values.tobytes() for values in drawn.values()}) == 9
    other_data = problem.with_samples(np.arange(5.0))
    for fresh in (Simulator(other_data, {"k": 1}), pickle.loads(pickle.dumps(used))):
        np.testing.assert_array_equal(fresh.realise(1, 2).problem.samples.value, drawn[1, 2])


def test_experiments_have_their_own_constants_parameters_and_starts(tmp_path):
    pd.DataFrame({"t": [1, 2, 3], "y": 1.0}).to_csv(file := tmp_path / "data.csv", index=False)
    study = {
        "states": {"x": "-k*c*x"},
        "outputs": {"y": {"value": "x + bias", "sigma": 1e-9}},
        "parameters": {"k": 1, "bias": {"guess": 0, "per_experiment": True}},
        "constants": {"c": 1},
        "data": [
            {"name": "A", "file": str(file), "start": 0, "initial": {"x": 1}},
            {"name": "B", "file": str(file), "constants": {"c": 2}},
        ],
    }
    truth = {"x(0)[B]": 3, "k": 0.5, "bias[A]": 10, "bias[B]": 20}
    measured = (
        Simulator(Collocation.of(load_study(study)), truth).realise(0, 0).problem.samples.value
    )
    t = np.array([1, 2, 3])
    np.testing.assert_allclose(measured, np.r_[10 + np.exp(-t / 2), 20 + 3 * np.exp(1 - t)], 1e-8)


def test_a_discrete_model_is_iterated_row_by_row():
    u = np.array([0, 0.01, -0.02, 0, 0.03, 0])
    keys = {"states": {"x": "r*x*(1 - x) + u"}, "parameters": {"r": 1}, "inputs": ["u"]}
    data = {"t": [0, 1, 2, 5, 6, 9], "y": 1.0, "u": u}
    problem = Collocation.of(study_of(data, outputs=OUTPUTS, discrete=True, **keys))
    expected = [0.2]
    for push in u[:-1]:
        expected.append(3.7 * expected[-1] * (1 - expected[-1]) + push)
    path = true_path(Simulator(problem, {"r": 3.7, "x(0)": 0.2}))
    np.testing.assert_allclose(path[:, 0], expected, rtol=1e-12)


def test_a_discrete_models_diffusion_is_the_std_of_a_step():
    keys = {"states": {"x": "0.8*x"}, "diffusion": {"x": 3}, "initial": {"x": 0}, "discrete": True}
    problem = Collocation.of(
        study_of({"t": 7 * np.arange(2000), "y": 1.0}, outputs=OUTPUTS, **keys)
    )
    x = true_path(Simulator(problem, {}))[:, 0]
    assert stats.kstest((x[1:] - 0.8 * x[:-1]) / 3, "norm").pvalue > 0.01


def test_bad_truths_are_refused():
    outputs = {"y": {"value": "x - 1", "sigma": 0.1, "noise": "lognormal"}}
    problem = Collocation.of(study_of({"t": range(5), "y": 1.0}, outputs=outputs, **DECAY))
    with pytest.raises(InputError, match="needed for k, but were given for K"):
        Simulator(problem, {"K": 1})
    with pytest.raises(InputError, match="step must be positive"):
        Simulator(problem, {"k": 0.01}, step=0)
    with pytest.raises(ConvergenceError, match="of y is not possible with lognormal noise"):
        Simulator(problem, {"k": 1})


@pytest.mark.parametrize("keys", [{}, {"diffusion": {"x": 1}}, {"discrete": True}])
def test_an_experiment_of_one_instant_stays_at_its_initial_state(keys):
    problem = Collocation.of(study_of({"t": [4, 4], "y": 1.0}, outputs=OUTPUTS, **DECAY, **keys))
    assert true_path(Simulator(problem, {"k": 1})).tolist() == [[2]]


def test_the_start_is_feasible_unless_the_schemes_path_strays():
    for rate, strays in (("-5*x", False), ("5*x", True)):
        keys = {"states": {"x": rate}, "initial": {"x": 1}, "mesh": {"scheme": "trapezoid"}}
        problem = Collocation.of(
            study_of({"t": np.arange(30) / 10, "y": 1.0}, outputs=OUTPUTS, **keys)
        )
        realisation = Simulator(problem, {}).realise(0, 0)
        assert (
            np.array_equal(
                realisation.z[problem.segments[0].states], true_path(Simulator(problem, {}))
            )
            == strays
        )
        assert (np.abs(problem.evaluate(realisation.z)[1]).max() > 1e-12) == strays
