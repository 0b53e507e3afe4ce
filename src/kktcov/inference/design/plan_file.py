"""plan.csv: a plan as a data file, with the expected value in each cell that is to be measured."""

from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Samples
from kktcov.errors import KktcovError
from kktcov.inference.design.information import (
    expected_measurements,
    knowledge,
    plan_problem,
    readings,
)
from kktcov.inference.design.plans import as_plan
from kktcov.readers.writing import data_table
from kktcov.study import Study, by_likelihood

# No instrument agrees with a guess to within this share of the largest measurement.
_AS_EXPECTED = 1e-5


def plan_table(problem: Problem, estimates: Floats) -> dict[str, list[Any]]:
    return data_table(_filled(problem, expected_measurements(problem, estimates)))


def _filled(problem: Problem, values: Floats) -> Study:
    return problem.with_samples(values).samples.written_into(problem.study)


def as_if_run(study: Study, seed: int) -> tuple[Study, dict[str, float]] | None:
    """If the data are a plan, return the study with noise in them, and the values that it assumed.

    A plan holds the model's own values at the guesses, which no fit could take a sigma from.
    """
    measured = Samples.of(study).value
    try:
        known, problem = knowledge(study, None), plan_problem(as_plan(study), 1)
        values = readings(problem, known.values).values
    except KktcovError:
        return None
    expected = expected_measurements(problem, known.values)
    if len(measured) != len(expected) or not np.allclose(
        measured, expected, rtol=0, atol=_AS_EXPECTED * abs(measured).max()
    ):
        return None
    rng, drawn = np.random.default_rng(seed), np.empty(len(measured))
    for likelihood, own in by_likelihood(problem.equations.outputs, problem.samples.output):
        drawn[own] = likelihood.draw(rng, *values[own].T)
    return _filled(problem, drawn), dict(zip(known.names, known.values.tolist(), strict=True))
