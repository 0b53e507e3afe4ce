"""The negative log densities of the samples and of the priors, with their derivatives."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.samples import Samples
from kktcov.study import Output, Unknown, by_likelihood
from kktcov.study.likelihoods import Likelihood
from kktcov.study.likelihoods.terms import ARGUMENTS, MEASURED, SIDE, terms_of
from kktcov.study.priors import PRIOR_SYMBOLS, prior_terms

if TYPE_CHECKING:
    from kktcov.engines.problem import Problem

# Each order gives this many numbers for a sample.
_WIDTHS = (1, 7, 11)


class Costs(NamedTuple):
    """A row for each term of the cost.

    `information` is positive semidefinite: Fisher's, unless a corner is rounded. `hessian` is the
    second derivative, but its expectation along a corner of the density that is not rounded.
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
    points = np.empty((len(samples), 4))
    for k, column in enumerate((value, sigma, samples.value, samples.side)):
        points[:, k] = column
    table = np.empty((len(samples), _WIDTHS[order]))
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
    """Called with the estimates, it gives a row for each: zeros for one that has no prior.

    `by_kind` has the estimates with each kind of prior, and a row of arguments for each of them.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        rows: dict[str, dict[int, tuple[float, ...]]] = {}
        for index, unknown in enumerate(unknowns):
            if prior := unknown.prior:
                rows.setdefault(prior.kind, {})[index] = prior.first, prior.second, prior.constant
        self._count = len(unknowns)
        self.by_kind = {
            kind: (np.array(list(own)), np.array(list(own.values()), dtype=float))
            for kind, own in rows.items()
        }

    def __call__(self, estimates: Floats, rounding: float = 0.0) -> Costs:
        costs = np.zeros((4, self._count))
        for kind, (index, arguments) in self.by_kind.items():
            points = np.column_stack([estimates[index], arguments])
            costs[:, index] = _prior_function(kind, rounding)(points).T
        return Costs(*costs)


@functools.cache
def _prior_function(kind: str, rounding: float) -> Compiled:
    cost, (gradient,), ((hessian,),), ((information,),) = prior_terms(kind, rounding)
    return Compiled([cost, gradient, hessian, information], PRIOR_SYMBOLS)


def prior_costs(problem: "Problem") -> PriorCosts:
    """For `Problem.shared`."""
    return PriorCosts(problem.unknowns)
