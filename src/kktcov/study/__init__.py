"""What a model is: its records, schemes, likelihoods and priors."""

from kktcov.study.expressions import TIME, ZERO, Expr, value_of, with_values
from kktcov.study.features import refusal, require
from kktcov.study.noise import by_likelihood, likelihood_of
from kktcov.study.pickling import register_reducers
from kktcov.study.records import (
    Changes,
    Delay,
    Dose,
    Event,
    Experiment,
    Hold,
    MeshOptions,
    Model,
    Output,
    Steady,
    Unknown,
)
from kktcov.study.study import Study

register_reducers()
