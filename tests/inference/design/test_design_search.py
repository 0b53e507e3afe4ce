"""The parts that let a plan's starts share their simulations."""

import numpy as np
import pandas as pd
import pytest

from kktcov.commands.arguments import open_study
from kktcov.inference.design.descent import descend
from kktcov.inference.design.information import (
    COARSE,
    ROUGH_TOLERANCE,
    plan_problem,
    readings,
    readings_at,
)
from kktcov.inference.design.plans import as_plan


def test_copies_read_what_single_simulations_do_and_fail_alone():
    study = {
        "states": {"x": "-k*x^2"},
        "initial": {"x": {"guess": 2}},
        "parameters": {"k": 0.5, "at": 1.3},
        "events": [{"at": "at", "add": {"x": 1}}],
        "outputs": {
            "y": {"value": "x", "sigma": "0.1*x"},
            "change": {"value": "x", "sigma": 0.1, "increment": True},
        },
        "group": "ID",
    }
    rows = pd.DataFrame({"ID": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 3]})
    plan = as_plan(open_study(study, rows, require_measurements=False))
    points = np.array([[0.5, 1.3, 2, 3], [-9, 1.3, 2, 3], [0.8, 0.4, 1, 2]])
    problem = plan_problem(plan, COARSE).adapted(points[0], ROUGH_TOLERANCE)
    together, meshes = readings_at(problem, points)
    assert np.isnan(together.slopes[1]).all()
    for k in (0, 2):
        for own, alone in zip(together, readings(problem, points[k]), strict=True):
            assert own[k] == pytest.approx(alone)
        expected = np.array(problem.expected(points[k]))
        assert expected == pytest.approx(together.values[k].T)
    again = problem.slopes(points[[2, 0]], [meshes[2], meshes[0]])[1]
    assert again == pytest.approx(together.slopes[[2, 0]], rel=1e-4, abs=1e-8)


def test_descents_abreast_find_the_lower_well_and_a_bound():
    def objective(points, _):
        x, y = points.T
        wells = 100 * (x - 0.2) ** 2 * (x - 0.8) ** 2 + (x - 0.8) ** 2
        slope = 200 * (x - 0.2) * (x - 0.8) * (2 * x - 1) + 2 * (x - 0.8)
        return np.where(x > 0.99, np.inf, wells + y), np.column_stack([slope, 1 + 0 * y])

    losses, points = descend(objective, np.array([[0.2, 0.5], [1, 0.5], [0.9, 0.9]]))
    assert losses[1] == np.inf
    assert points[losses.argmin()] == pytest.approx([0.8, 0], abs=1e-3)
