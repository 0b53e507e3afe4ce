"""An SDE's cost as a function of its independent variables, and a Gibbs sweep along its path.

The noisy states are free at every node. They fix the process noise and, from node to node, the
clean states. So one noisy value moves the clean path at all later nodes, and a plain sweep takes
O(N²). It takes O(N) where the later clean path only shifts, and the cost is a polynomial in that
shift: one backward sum of the coefficients then gives every node's later cost, exactly.
"""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.collocation.problem import Collocated
from kktcov.replication.gibbs_loops import summing_loop, sweeping_loop, walking_loop
from kktcov.replication.gibbs_node import MeshNode


@dataclass
class ChainState:
    estimates: Floats
    path: Floats
    cost: float


class PathCost:
    """The problem's own cost, with the constraints solved. It has one experiment and no stages."""

    def __init__(self, problem: Collocated) -> None:
        self._problem = problem
        self._node = node = MeshNode(problem)
        self._parameters = list(problem.segments[0].parameters.values())
        self._constants = Compiled(list(node.constants.values()), node.parameters)
        self._first_cost = Compiled([node.measured], [*node.own, *node.constants, *node.columns])
        self._walk = walking_loop(node)
        self.has_shortcut = bool(node.monomials)
        if self.has_shortcut:
            self._sum, self._sweep = summing_loop(node), sweeping_loop(node)

    def complete(self, estimates: Floats, path: Floats) -> ChainState:
        """The point with these estimates, and `path`'s noisy states after its first node."""
        problem, path = self._problem, path.copy()
        if ((estimates < problem.lower) | (estimates > problem.upper)).any():
            return ChainState(estimates, path, np.inf)
        path[0] = problem.initial_states(estimates, 0)
        constants = self._constants(estimates[self._parameters])
        first = self._first_cost(np.concatenate([path[0], constants, self._node.data[0]]))[0]
        cost = problem.prior_cost(estimates) + first + self._cost_from(1, constants, path)
        return ChainState(estimates, path, cost)

    def sweep(self, point: ChainState, jumps: Floats, thresholds: Floats) -> int:
        """Try each jump in turn on its noisy value after the first node, changing `point`.

        A jump stays if it raises the cost by less than its threshold. Returns how many did.
        """
        path, data = point.path, self._node.data
        constants = self._constants(point.estimates[self._parameters])
        accepted, done = 0, 0
        if self.has_shortcut and len(path) > 2:
            done, tally = len(path) - 2, np.zeros(2)
            series = np.zeros((len(path) + 1, len(self._node.monomials) - 1))
            total = np.zeros(series.shape[1])
            self._sum(len(path) - 1, constants, path[-2:], data[-1:], series[-2:], total)
            self._sweep(done, constants, path, data[1:], series[3:], jumps, thresholds, tally)
            accepted, point.cost = int(tally[0]), point.cost + tally[1]
        for node in range(done + 1, len(path)):
            for which, state in enumerate(self._node.noisy):
                before, moved = self._cost_from(node, constants, path), path.copy()
                moved[node, state] += jumps[node - 1, which]
                rise = self._cost_from(node, constants, moved) - before
                if rise < thresholds[node - 1, which]:
                    path[:], point.cost, accepted = moved, point.cost + rise, accepted + 1
        return accepted

    def _cost_from(self, node: int, constants: Floats, path: Floats) -> float:
        """The cost of this node and the later ones, whose clean states are brought up to date."""
        total = np.zeros(1)
        self._walk(len(path) - node, constants, path[node - 1 :], self._node.data[node:], total)
        return float(total[0])
