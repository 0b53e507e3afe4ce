"""A simulated experiment, from a study file and a design in the config.

A design has the true values (`truth`) and the sample times (`end`, `period`), and may set the
simulation's `tolerance` or `step`, and the `estimator`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines import Problem
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.problem import Collocated
from kktcov.errors import ConvergenceError
from kktcov.inference.simulation.simulator import Realisation, Simulator
from kktcov.readers.load import load_study
from kktcov.study import TIME

_TOLERANCE = 1e-10


def blank_problem(study_file: str, design: Mapping[str, Any]) -> Collocated:
    """The study on the design's sample times, its one output `y` not yet measured."""
    count = int(design["end"] / design["period"] + 1e-9) + 1
    times = (np.arange(count) * design["period"]).round(12)
    study = load_study(study_file, pd.DataFrame({"t": times, "y": 1.0}))
    estimator = design.get("estimator", study.estimator)
    return Collocation.of(dataclasses.replace(study, estimator=estimator))


class ScipySimulator(Simulator):
    """Takes the true path of one experiment's ODE from SciPy, so that it owes nothing to the fit.

    Without a `tolerance`, `solve_ivp` runs with all its defaults: RK45, and an rtol of 1e-3.
    """

    def __init__(
        self, problem: Collocated, truth: Mapping[str, float], tolerance: float | None = _TOLERANCE
    ) -> None:
        self._options = (
            {"method": "DOP853", "rtol": tolerance, "atol": tolerance} if tolerance else {}
        )
        super().__init__(problem, truth)

    def precise_problem(self) -> Problem:
        return self.problem

    def true_z(self, estimates: Floats, rng: np.random.Generator) -> Floats:
        from scipy.integrate import solve_ivp

        problem = cast(Collocated, self.problem)
        (segment,), equations = problem.segments, problem.equations
        rates = Compiled(equations.dynamics, [TIME, *equations.states, *equations.parameters])
        parameters, times = estimates[: problem.n_parameters], segment.times
        found = solve_ivp(
            lambda t, x: rates(np.r_[t, x, parameters]),
            times[[0, -1]],
            problem.initial_states(estimates, 0),
            t_eval=times,
            **self._options,
        )
        if not found.success:
            raise ConvergenceError(f"the true path cannot be simulated: {found.message}")
        return problem.assemble(estimates, [found.y.T])


def simulator(study_file: str, design: Mapping[str, Any]) -> Simulator:
    problem = blank_problem(study_file, design)
    if problem.equations.noisy:
        return Simulator(problem, design["truth"], step=design.get("step"))
    return ScipySimulator(problem, design["truth"], design.get("tolerance", _TOLERANCE))


def measurements(realisation: Realisation) -> dict[str, Floats]:
    """The simulated measurements, as the columns of a data file."""
    problem = realisation.problem
    return {"t": problem.study.experiments[0].times, "y": problem.samples.value}


def setup_table(realisation: Realisation, design: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The name and value of all that lies behind a record."""
    constants = realisation.problem.study.experiments[0].constants
    setup = design["truth"] | constants | {"t_s": design["period"], "T": design["end"]}
    return {"name": list(setup), "value": list(setup.values())}


def true_path(realisation: Realisation) -> dict[str, Floats]:
    """The time and each state, at the nodes of the mesh."""
    problem = cast(Collocated, realisation.problem)
    states = zip(
        problem.study.model.states, realisation.exact[problem.segments[0].states].T, strict=True
    )
    return {"t": problem.segments[0].times, **dict(states)}
