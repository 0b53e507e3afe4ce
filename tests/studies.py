"""Small studies built in memory."""

import numpy as np
import pandas as pd

from kktcov.readers.load import load_study


def study_of(data, **keys):
    return load_study(keys, data=pd.DataFrame(data))


def awkward_study(scheme="radau", **overrides):
    """Every feature that touches the derivatives, on data that need not fit."""
    rng = np.random.default_rng(0)
    times = np.array([0.1, 0.3, 0.3, 0.7, 1.0])
    data = {"t": times, "u": rng.normal(size=5), "w": rng.normal(size=5)}
    data |= {name: rng.uniform(0.5, 1.5, 5) for name in "pqr"}
    data["q"][1] = np.nan
    keys = {
        "states": {"x0": "-a*x0*x1 + u*cos(t)", "x1": "b*sin(x0) - x1**n + w"},
        "inputs": {"u": {"hold": "linear"}, "w": {"hold": "previous"}},
        "outputs": {
            "p": {"value": "x0 + u", "sigma": "s*(1 + x1**2)"},
            "q": {"value": "exp(x1)*b", "sigma": "s", "noise": "lognormal"},
            "r": {"value": "x0*x1", "sigma": "0.3", "noise": "student_t", "dof": 4},
        },
        "parameters": {
            "a": {"guess": 1, "prior": {"normal": [1, 0.5]}},
            "b": {"guess": 1, "prior": {"lognormal": [0, 0.5]}},
            "n": {"guess": 1.5, "prior": {"normal": [1.5, 0.2]}},
            "s": 0.5,
        },
        "initial": {"x1": "a*b"},
        "start": 0,
        "mesh": {"scheme": scheme, "step": 0.2},
    }
    return study_of(data, **keys | overrides)


def random_point(problem, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.8, 1.2, problem.size), 0.1 * rng.normal(size=problem.n_constraints)


def true_path(simulator):
    """The states of the first realisation's first experiment, at the nodes of the fit's mesh."""
    problem, path = simulator.problem, simulator.precise.path(simulator.realise(0, 0).exact, 0)
    times = problem.segments[0].times
    return np.column_stack([np.interp(times, *path[x][:2]) for x in problem.study.model.states])
