"""The most probable values of all that is integrated out, and each experiment's block there.

A block's first columns are the parameters. The rest are its inner estimates: the random effects
and the estimated initial states. Any process noise has already been eliminated from it.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines.costs import Costs
from kktcov.engines.problem import Problem
from kktcov.errors import ConvergenceError
from kktcov.kkt.collinearity import flat_error

# An eigenvalue of a block with a unit diagonal that is nearer to zero than this is zero.
_FLAT = 1e-12


class Blocks(NamedTuple):
    """Each experiment's cost has these derivatives in its row of `Estimates.columns`."""

    costs: Floats
    gradients: Floats
    hessians: Floats

    def with_inner_priors(self, columns: Ints, first: int, priors: Costs) -> "Blocks":
        inner, own = columns[:, first:], np.arange(first, columns.shape[1])
        cost, gradient, hessian = (np.append(part, 0.0)[inner] for part in priors[:3])
        gradients, hessians = self.gradients.copy(), self.hessians.copy()
        gradients[:, own] += gradient
        hessians[:, own, own] += hessian
        return Blocks(self.costs + cost.sum(axis=1), gradients, hessians)


class Reduced(NamedTuple):
    """Each experiment's cost in the parameters, as its inner estimates follow them."""

    gradients: Floats
    hessians: Floats
    conditional: Floats  # the inner estimates' covariance, given the parameters
    lift: Floats  # how all of a block's columns move with its parameters
    newton_step: Floats  # what is left of the way to the mode, in the inner columns
    gains: Floats  # and what that way would take off the cost

    @classmethod
    def of(cls, blocks: Blocks, free: Bools) -> "Reduced":
        """`free` marks the inner columns that no bound holds."""
        count, first = len(free), blocks.gradients.shape[1] - free.shape[1]
        conditional = np.linalg.inv(among(blocks.hessians, free)) * free[:, None] * free[..., None]
        lift = np.empty((count, blocks.gradients.shape[1], first))
        lift[:, :first] = np.eye(first)
        lift[:, first:] = -conditional @ blocks.hessians[:, first:, :first]
        hessians, inner = lift.mT @ blocks.hessians @ lift, blocks.gradients[:, first:]
        step = -(conditional @ inner[:, :, None])[:, :, 0]
        gradients = (blocks.gradients[:, None] @ lift)[:, 0]
        gains = -np.sum(inner * step, axis=1) / 2
        return cls(gradients, (hessians + hessians.mT) / 2, conditional, lift, step, gains)

    @property
    def roots(self) -> Floats:
        """Each of `conditional` is its root times that root's transpose."""
        values, vectors, sizes = scaled_modes(self.conditional)
        return np.sqrt(sizes)[:, :, None] * vectors * np.sqrt(values.clip(0))[:, None]


@dataclass(frozen=True)
class Mode(ABC):
    """An experiment's marginal cost is its cost plus its volume. `priors` are the parameters'."""

    problem: Problem
    z: Floats
    costs: Floats
    volumes: Floats
    priors: Costs
    reduced: Reduced

    @property
    def parameters(self) -> Floats:
        return self.z[: len(self.priors.cost)]

    @property
    def log_likelihood(self) -> float:
        return -float(self.costs.sum() + self.volumes.sum())

    @functools.cached_property
    def cost(self) -> float:
        return float(self.priors.cost.sum()) - self.log_likelihood

    @property
    def first(self) -> int:
        """This is the first inner column."""
        return self.reduced.gradients.shape[1]

    def tangent(self, change: Floats) -> Floats:
        """The change in all the estimates that goes with one in the parameters."""
        columns, move = self.problem.estimates.columns, np.zeros(len(self.problem.names) + 1)
        local = (self.reduced.lift @ change[columns[:, : self.first], None])[:, :, 0]
        local[:, self.first :] += self.reduced.newton_step
        move[columns] = local
        return move[:-1]

    @abstractmethod
    def sample_slopes(self) -> Floats:
        """The slopes of each sample's value, as `Solution.sample_slopes` has them."""

    @abstractmethod
    def given_variances(self, gradients: sparse.csr_array) -> Floats:
        """The variances of functions of z, given the parameters."""

    def path_response(self) -> sparse.csr_array:
        """How the entries of z that follow the estimates move with the parameters."""
        return sparse.csr_array((0, len(self.parameters)))

    def weighed(self, normals: Floats) -> tuple[Floats, Floats] | None:
        """Draw each subject from its approximation, and return its weight and its cost's gradient.

        The result is None where a whole path, with its many dimensions, would have to be drawn.
        """
        return None

    @functools.cached_property
    def given_root(self) -> sparse.csr_array:
        """A root of the inner estimates' covariance, given the parameters."""
        inner = self.problem.estimates.columns[:, self.first :]
        moves = np.arange(inner.size).reshape(inner.shape)
        return scattered(self.reduced.roots, inner, moves, (len(self.problem.names), inner.size))


def among(hessians: Floats, chosen: Bools) -> Floats:
    """The part in the last columns, with the identity's rows for those that are not `chosen`."""
    first = hessians.shape[1] - chosen.shape[1]
    both = chosen[:, :, None] & chosen[:, None, :]
    return np.where(both, hessians[:, first:, first:], np.eye(chosen.shape[1]))


def scaled_modes(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues and eigenvectors with the diagonal scaled to one, and that diagonal."""
    sizes = abs(matrices.diagonal(axis1=1, axis2=2))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(matrices / np.sqrt(sizes)[:, None] / np.sqrt(sizes)[..., None])
    return values, vectors, sizes


def inner_volumes(problem: Problem, hessians: Floats, integrated: Bools) -> Floats:
    """The negative logarithm of each Gaussian integral over the `integrated` inner columns."""
    matrices = among(hessians, integrated)
    if not np.isfinite(matrices).all():
        raise ConvergenceError("the model's second derivatives are not finite")
    values, vectors, sizes = scaled_modes(matrices)
    for e, k in np.argwhere(values <= _FLAT):
        if values[e, k] < -_FLAT:
            raise ConvergenceError(f"{subject(problem, e)} has no proper mode at these parameters")
        inner = problem.estimates.columns[e, -integrated.shape[1] :]
        raise flat_error([problem.names[i] for i in inner[abs(vectors[e, :, k]) > 0.02]])
    return (np.log(values * sizes).sum(axis=1) - integrated.sum(axis=1) * math.log(2 * math.pi)) / 2


def subject(problem: Problem, experiment: int) -> str:
    name = problem.study.experiments[experiment].name
    return f"the fit of {name}" if name else "the path"


def scattered(
    blocks: Floats, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """A sparse matrix, from a block for each experiment and the places of its rows and columns."""
    e, i, j = np.nonzero(blocks)
    return sparse.csr_array((blocks[e, i, j], (rows[e, i], columns[e, j])), shape)
