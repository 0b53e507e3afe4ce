import numpy as np
import pytest
from studies import awkward_study, study_of

from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.mesh import default_mesh, subdivide
from kktcov.errors import InputError
from kktcov.study.schemes import SCHEMES
from kktcov.study.timeline import input_limits

OBSERVED = {"outputs": {"y": {"value": "x", "sigma": 1}}}


def simulate(problem):
    start = problem.assemble([], [np.ones((len(s.mesh), 1)) for s in problem.segments])
    return problem.propagate(start)


@pytest.mark.parametrize("name", list(SCHEMES))
def test_convergence_order(name):
    study = study_of(
        {"t": [0, 2], "y": 0}, states={"x": "-x**2*exp(t)"}, initial={"x": 1}, **OBSERVED
    )
    meshes = [np.linspace(0, 2, count + 1) for count in (16, 32)]
    errors = [simulate(Collocation.of(study, name, [m]))[-1] - np.exp(-2) for m in meshes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[name].order, abs=0.25)


def test_radau_damps_a_stiff_transient():
    study = study_of(
        {"t": [0, 1], "y": 0}, states={"x": "-1e9*(x - t)"}, initial={"x": 5}, **OBSERVED
    )
    assert simulate(Collocation.of(study, "radau"))[-1] == pytest.approx(1, abs=1e-7)


def test_a_discrete_model_steps_from_row_to_row():
    data = {"t": [0, 5, 6], "y": 0, "u": [1, 2, 3]}
    keys = {"states": {"x": "2*x + u + t"}, "initial": {"x": 1}, "inputs": ["u"], "discrete": True}
    assert simulate(Collocation.of(study_of(data, **keys, **OBSERVED))).tolist() == [1, 3, 13]


@pytest.mark.parametrize(("hold", "integral"), [("linear", 1 + 10), ("previous", 0 + 8)])
def test_inputs_are_integrated_exactly_across_a_jump(hold, integral):
    data = {"t": [0, 1, 1, 3], "y": 0, "u": [0, 2, 4, 6]}
    keys = {"states": {"x": "u"}, "initial": {"x": 0}, "inputs": {"u": {"hold": hold}}}
    problem = Collocation.of(study_of(data, **keys, mesh={"step": 0.3}, **OBSERVED))
    assert simulate(problem)[-1] == pytest.approx(integral)


def test_an_input_holds_its_first_value_before_the_first_row():
    limits = input_limits(np.array([1.0, 2]), np.array([5.0, 7]), "linear", np.array([0, 1.5, 2]))
    assert [side.tolist() for side in limits] == [[5, 6, 7], [5, 6, 7]]


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_rounding_in_the_times_adds_no_interval(start):
    study = study_of({"t": start + 0.1 * np.arange(201), "y": 0}, states={"x": 0}, **OBSERVED)
    assert len(default_mesh(study.experiments[0], 0.01)) == 2001
    with pytest.raises(InputError, match="limit"):
        default_mesh(study.experiments[0], 1e-9)


def test_transfer_is_exact_for_a_cubic():
    keys = {"states": {"x": "3*t**2"}, "initial": {"x": 0}}
    coarse = Collocation.of(study_of({"t": [0, 1, 3], "y": 0}, **keys, **OBSERVED), "radau")
    fine = coarse.on_meshes([subdivide(coarse.meshes[0], 3)])
    np.testing.assert_allclose(fine.transfer(coarse, simulate(coarse)), simulate(fine), atol=1e-12)


def test_every_variable_has_its_own_name():
    problem = Collocation.of(awkward_study("lobatto", diffusion={"x1": 0.2}))
    names = list(problem.variable_names())
    assert len(set(names)) == problem.size
    assert names[problem.segments[0].states[1, 1]] == "x1 at t=0.1"
    assert names[problem.segments[0].stages[0, 0, 1]] == "x1 stage 1 at t=0"
