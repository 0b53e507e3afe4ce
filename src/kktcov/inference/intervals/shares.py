"""How much of the information on the estimates each group of samples holds.

The work is done for each experiment's columns, in coordinates where the information of all the
samples and priors is the identity. So it is linear in the number of experiments.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow.blocks import inverse_root
from kktcov.engines import Solution, sample_costs
from kktcov.engines.costs import prior_costs
from kktcov.inference.intervals.groups import Grouping


@dataclass(frozen=True)
class Shares:
    """`roots[e]` takes a gradient in an experiment's columns to the coordinates.

    `information[e, g]` is that of its samples in a group, and `leverages` are the samples'.
    """

    roots: Floats
    information: Floats
    leverages: Floats
    own: Bools

    @classmethod
    def of(cls, solution: Solution, grouping: Grouping) -> "Shares":
        problem, z = solution.problem, solution.z
        table, samples = problem.estimates, problem.samples
        costs = sample_costs(problem.equations.outputs, samples, *problem.expected(z), 1)
        free = np.append(~solution.held & ~grouping.sets_noise, False)[table.columns]
        with np.errstate(all="ignore"):
            rows = solution.sample_slopes() * np.sqrt(costs.information[:, :1, 0])
            rows = np.where(free[samples.experiment] & np.isfinite(rows), rows, 0.0)

        count, width = table.columns.shape
        series = samples.experiment * len(grouping.of_output) + samples.output
        ends = np.flatnonzero(np.diff(series, prepend=-1, append=-1))
        runs = [
            (samples.experiment[first], grouping.of_sample[first], slice(first, last))
            for first, last in itertools.pairwise(ends)
        ]
        whole = np.zeros((count, width, width))
        for e, _, run in runs:
            whole[e] += rows[run].T @ rows[run]
        priors = np.append(problem.shared(prior_costs)(solution.estimates).information, 0.0)
        priors = np.where(free, priors[table.columns], 0.0) / np.where(table.own, 1, count)
        roots = _roots(whole + priors[:, None] * np.eye(width), table.own)

        information = np.zeros((count, len(grouping.groups), width, width))
        for e, group, run in runs:
            rows[run] = rows[run] @ roots[e]
            information[e, group] += rows[run].T @ rows[run]
        return cls(roots, information, np.sum(rows**2, axis=1), table.own)

    def of_others(self, matrices: Floats) -> Floats:
        """For each experiment, the sum of all the others' matrices, in the shared columns."""
        return (matrices.sum(axis=0) - matrices) * np.outer(~self.own, ~self.own)


def _roots(blocks: Floats, own: Bools) -> Floats:
    """Each experiment's root of the inverse of the arrow matrix that the blocks add up to."""
    first, second = np.flatnonzero(own), np.flatnonzero(~own)
    own_root = inverse_root(blocks[:, first[:, None], first])
    across = blocks[:, first[:, None], second]
    following = -own_root @ (own_root.mT @ across)
    alone = blocks[:, second[:, None], second].sum(axis=0)
    shared_root = inverse_root(alone + (across.mT @ following).sum(axis=0), alone)
    roots = np.zeros(blocks.shape)
    roots[:, first[:, None], first] = own_root
    roots[:, second[:, None], second] = shared_root
    roots[:, first[:, None], second] = following @ shared_root
    return roots
