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
from kktcov.inference.simulation.simulator import Realisation, Simulator
from kktcov.problem import Collocated, transcribe
from kktcov.readers.load import load_study


def blank_problem(study_file: str, design: Mapping[str, Any]) -> Collocated:
    """The study on the design's sample times, its one output `y` not yet measured."""
    count = int(design["end"] / design["period"] + 1e-9) + 1
    times = (np.arange(count) * design["period"]).round(12)
    study = load_study(study_file, pd.DataFrame({"t": times, "y": 1.0}))
    estimator = design.get("estimator", study.estimator)
    return transcribe(dataclasses.replace(study, estimator=estimator))


def simulator(study_file: str, design: Mapping[str, Any]) -> Simulator:
    accuracy = {key: design[key] for key in ("tolerance", "step") if key in design}
    return Simulator(blank_problem(study_file, design), design["truth"], **accuracy)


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
    states = zip(problem.study.model.states, realisation.paths[0].T, strict=True)
    return {"t": problem.segments[0].times, **dict(states)}
