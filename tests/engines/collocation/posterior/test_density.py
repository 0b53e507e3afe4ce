"""The compiled density against the problem's own cost, and its gradient against differences."""

import numpy as np
import pandas as pd
import pytest
from decay_study import experiments

from kktcov.engines.collocation.posterior.density import potential
from kktcov.engines.collocation.posterior.reference import collocated_reference
from kktcov.inference.estimate import estimate_study
from kktcov.readers.load import load_study

SCHEMES = ["trapezoid", "lobatto", "radau", "shooting"]


def record(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(np.append(np.linspace(0.25, 3, 12), 1.0))
    u, wander = np.sin(3 * t), np.cumsum(0.3 * rng.normal(size=(2, len(t))), axis=1)
    p, q = np.exp(-t / 2) + wander + 0.15 * rng.normal(size=wander.shape)
    table = pd.DataFrame({"t": t, "u": u, "p": p, "q": np.exp(q)})
    table.loc[3, "q"] = np.nan
    return table


def near(value):
    return {"guess": value, "prior": {"lognormal": [np.log(value), 0.5]}}


def model(scheme="trapezoid", parameters=(), **changes):
    """Every kind of prior, bound, noise and initial state."""
    return {
        "states": {"x": "-a*x + 0.3*sin(v) + b*u", "v": "-c*v - 0.2*x*v + 0.1*cos(t)"},
        "inputs": ["u"],
        "outputs": {
            "p": {"value": "x", "sigma": "s*sqrt(1 + v^2/4)", "noise": "student_t", "dof": 6},
            "q": {"value": "exp(v)", "sigma": "s", "noise": "lognormal"},
        },
        "parameters": {
            "a": {"guess": 0.5, "lower": 0.1, "upper": 2},
            "b": {"guess": 0, "upper": 1, "prior": {"normal": [0, 0.3]}},
            "c": near(0.5),
            "s": near(0.2),
            "held": {"guess": 2, "lower": 2, "upper": 2},
            **dict(parameters),
        },
        "initial": {"x": {"guess": 1, "prior": {"normal": [1, 0.3]}}, "v": "held*c"},
        "start": 0,
        "mesh": {"scheme": scheme, "step": 0.15},
    } | changes


def unknown_diffusion(scheme="trapezoid", per_experiment=False, **changes):
    g = near(0.5) | {"per_experiment": per_experiment}
    return model(scheme, {"g": g}, diffusion={"x": "g", "v": "0.2 + g*c"}, **changes)


def discrete():
    states = {"x": "a*x + 0.3*sin(v) + b*u", "v": "c*v - 0.1*x*v"}
    study = unknown_diffusion(states=states, discrete=True)
    return {key: value for key, value in study.items() if key not in ("mesh", "start")}


STUDIES = {
    **{f"ode {scheme}": model(scheme) for scheme in SCHEMES},
    **{f"sde {scheme}": unknown_diffusion(scheme) for scheme in SCHEMES},
    "known diffusion": model(diffusion={"v": 0.5}),
    "discrete": discrete(),
    "experiments ode": model(parameters={"c": near(0.5) | {"per_experiment": True}}),
    "experiments sde": unknown_diffusion(per_experiment=True),
}


@pytest.fixture(scope="module", params=STUDIES)
def found(request, tmp_path_factory):
    study, data = STUDIES[request.param], record(0)
    if request.param.startswith("experiments"):
        tables = {"first": data, "second": record(1)[:9]}
        study, data = study | {"data": experiments(tmp_path_factory.mktemp("d"), **tables)}, None
    solution = estimate_study(load_study(study, data)).solution
    found = collocated_reference(solution.problem, solution)
    if "g" in study["parameters"]:
        assert len(found.coordinates.tables.entries) >= 2
    return found


def exact_target(found):
    """Differences would magnify what the intervals' solves leave."""
    tolerance = np.zeros_like(found.coordinates.tolerance)
    return found.target()._replace(coordinates=found.coordinates._replace(tolerance=tolerance))


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + m) - function(point - m) for m in moves]).T / (2 * step)


def positions(found):
    """Two in the bulk, and one with a scale beyond the end of its table."""
    points = np.random.default_rng(0).standard_normal((3, found.dimension))
    (root,) = found.metric.roots
    points[:, : len(root)] = points[:, : len(root)] @ root.T
    first = found.coordinates.tables.scales[:, :1]
    points[2, first] = 4.5 * np.linalg.norm(root, axis=1)[first]
    return points


def test_gradient_matches_differences(found):
    target, (gradient, scratch) = exact_target(found), np.empty((2, found.dimension))
    for position in positions(found):
        potential(target, position, gradient)
        expected = differences(lambda x: potential(target, x, scratch), position)
        assert gradient == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_value_is_the_cost_of_a_true_path_less_the_log_jacobian(found):
    problem, target, scratch = found.problem, exact_target(found), np.empty(found.dimension)
    independent = np.concatenate(
        [found.box.free, *(segment.noise.ravel() for segment in problem.segments)]
    )

    def path(position):
        potential(target, position, scratch)
        return target.z.copy()

    constants = []
    for position in positions(found):
        cost, defects = problem.evaluate(path(position))
        assert abs(defects).max() < 1e-12
        volume = np.linalg.slogdet(differences(path, position)[independent])[1]
        constants.append(potential(target, position, scratch) - (cost - volume))
    assert np.ptp(constants) < 1e-6


def test_solves_stopped_early_leave_the_density_right(found):
    quick, exact, scratch = found.target(), exact_target(found), np.empty(found.dimension)
    for position in positions(found):
        expected = potential(exact, position, scratch)
        assert potential(quick, position, scratch) == pytest.approx(expected, abs=3e-3)
