"""Guesses that come from outside the study."""

from collections.abc import Mapping
from dataclasses import replace

import symengine

from kktcov.study.study import Study


def with_guesses(study: Study, values: Mapping[str, float]) -> Study:
    """`values` go by the estimates' names. A noise of zero is no start, and keeps its guess."""
    noise = study.roles.noise | study.roles.diffusions
    values = {
        name: value
        for name, value in values.items()
        if value or symengine.Symbol(name.partition("[")[0]) not in noise
    }
    parameters = {
        name: replace(unknown, guess=values.get(name, unknown.guess))
        for name, unknown in study.model.parameters.items()
    }
    model = replace(study.model, parameters=parameters)
    return replace(study, model=model, guesses=dict(study.guesses) | values)
