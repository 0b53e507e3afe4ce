"""The negative log densities of the samples and of the priors, with their derivatives."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.samples import Samples
from kktcov.study import Output, Unknown, by_likelihood
from kktcov.study.likelihoods import Likelihood
from kktcov.study.likelihoods.terms import ARGUMENTS, MEASURED, SIDE, terms_of
from kktcov.study.priors import PRIOR_SYMBOLS, prior_terms

# How many numbers each order gives for a sample.
_WIDTHS = (1, 7, 11)


class Costs(NamedTuple):
    """A row for each term of the cost.

    `information` is positive semidefinite: Fisher's, unless a corner is rounded. `hessian` is the
    second derivative, or its expectation where the density has a corner that is not rounded.
    """

    cost: Floats
    gradient: Floats
    hessian: Floats
    information: Floats


def sample_costs(
    outputs: Sequence[Output],
    samples: Samples,
    value: Floats,
    sigma: Floats,
    order: int,
    rounding: float = 0.0,
) -> Costs:
    """Derivatives are in (value, sigma). Order 1 adds the gradient and the information to the
    cost, and order 2 the Hessian. What is left out has no rows. `rounding` is the problem's.
    """
    count = len(samples)
    points = np.empty((count, 4))
    points[:, 0], points[:, 1], points[:, 2], points[:, 3] = (
        value,
        sigma,
        samples.value,
        samples.side,
    )
    table = np.empty((count, _WIDTHS[order]))
    for likelihood, own in by_likelihood(outputs, samples.output):
        table[own] = _sample_function(likelihood.rounded(rounding), order, False)(points[own])
    if (censored := np.flatnonzero(samples.side)).size:
        for likelihood, own in by_likelihood(outputs, samples.output[censored]):
            if (rows := censored[own]).size:
                table[rows] = _sample_function(likelihood, order, True)(points[rows])
    return Costs(
        table[:, 0],
        table[:, 1:3].reshape(-1, 2),
        table[:, 7:11].reshape(-1, 2, 2),
        table[:, 3:7].reshape(-1, 2, 2),
    )


@functools.cache
def _sample_function(likelihood: Likelihood, order: int, censored: bool) -> Compiled:
    cost, gradient, hessian, information = terms_of(likelihood, censored)
    results = [cost, *gradient, *information[0], *information[1], *hessian[0], *hessian[1]]
    return Compiled(results[: _WIDTHS[order]], [*ARGUMENTS, MEASURED, SIDE])


class PriorCosts:
    """Called with the estimates, it gives a row for each: zeros for one that has no prior."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        rows: dict[str, list[tuple[float, ...]]] = {}
        for index, unknown in enumerate(unknowns):
            if prior := unknown.prior:
                row = (index, prior.first, prior.second, prior.constant)
                rows.setdefault(prior.kind, []).append(row)
        self._count = len(unknowns)
        self._tables = {kind: np.array(table) for kind, table in rows.items()}

    def __call__(self, estimates: Floats, rounding: float = 0.0) -> Costs:
        costs = np.zeros((4, self._count))
        for kind, table in self._tables.items():
            index, points = table[:, 0].astype(np.int64), table.copy()
            points[:, 0] = estimates[index]
            costs[:, index] = _prior_function(kind, rounding)(points).T
        return Costs(*costs)


@functools.cache
def _prior_function(kind: str, rounding: float) -> Compiled:
    cost, (gradient,), ((hessian,),), ((information,),) = prior_terms(kind, rounding)
    return Compiled([cost, gradient, hessian, information], PRIOR_SYMBOLS)
