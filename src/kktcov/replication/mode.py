"""The optimum for one data set, and what the article shows of its covariance."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.errors import InputError
from kktcov.pipeline.config import read_yaml
from kktcov.readers.load import load_study
from kktcov.search.optimise import optimise
from kktcov.search.options import SearchOptions


def find_mode(
    study: str | dict[str, Any], data: str | pd.DataFrame, solver: str
) -> CollocatedSolution:
    """The optimum that `kktcov fit` would find, on the job's one core."""
    solution = optimise(load_study(study, data), solver, SearchOptions(processes=1)).solution
    if not isinstance(solution, CollocatedSolution):
        raise InputError("the article is about collocation, which cannot run this study")
    return solution


def mesh_step(solution: CollocatedSolution) -> float:
    """The longest step, which the sample times may have made shorter than the study's."""
    return float(np.diff(solution.problem.segments[0].mesh).max().round(12))


def on_other_meshes(
    mode: CollocatedSolution, study_file: str, data: str, solver: str, multiples: Sequence[float]
) -> Iterator[CollocatedSolution]:
    """The optimum with each multiple of `mode`'s mesh step."""
    for multiple in multiples:
        study = with_step(study_file, multiple * mesh_step(mode))
        yield mode if multiple == 1 else find_mode(study, data, solver)


def with_step(study_file: str, step: float) -> dict[str, Any]:
    """The study on another mesh."""
    study = read_yaml(study_file)
    study["mesh"]["step"] = step
    return study


def describe(solution: CollocatedSolution) -> dict[str, Any]:
    """The problem's size and its estimates."""
    problem = solution.problem
    stds = np.sqrt(solution.estimate_covariance().diagonal())
    return {
        "variables": problem.size,
        "constraints": problem.n_constraints,
        "parameters": list(problem.study.model.parameters),
        "values": dict(zip(problem.names, solution.estimates, strict=True)),
        "stds": dict(zip(problem.names, stds, strict=True)),
    }


def path_bands(solution: CollocatedSolution) -> dict[str, Floats]:
    """The time, then NAME and NAME_std for each state."""
    segment, stds = solution.problem.segments[0], solution.kkt.std()
    columns = {"t": segment.times}
    for name, nodes in zip(solution.problem.study.model.states, segment.states.T, strict=True):
        columns |= {name: solution.z[nodes], f"{name}_std": stds[nodes]}
    return columns


def path_correlations(
    solution: CollocatedSolution, state: str, parameter: str
) -> dict[str, Floats]:
    """The time, and the state's correlation with its value at the middle node and the parameter."""
    problem, covariance = solution.problem, solution.kkt
    segment, stds = problem.segments[0], covariance.std()
    nodes = segment.states[:, problem.study.model.states.index(state)]
    others = {"middle": int(nodes[len(nodes) // 2]), parameter: problem.names.index(parameter)}
    return {"t": segment.times} | {
        name: covariance.column(other)[nodes] / (stds[nodes] * stds[other])
        for name, other in others.items()
    }
