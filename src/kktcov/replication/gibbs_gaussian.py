"""The Gaussian approximation N(0, R) of the independent variables, in O(N) with R never formed.

It is a Markov chain along the mesh. A backward Riccati sweep gives the law of each node's noisy
states given the node before and the estimates; the estimates' own is the inverse KKT matrix's.
"""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.compiler import kernel
from kktcov.engines.collocation.solution import CollocatedSolution


class GaussianPath:
    """A stage is the estimates and one node's states. Each step brings in the next noisy states."""

    def __init__(self, solution: CollocatedSolution) -> None:
        problem = solution.problem
        _, jacobian, hessian = problem.derivatives(solution.z, solution.multipliers)
        states, count = len(problem.equations.states), len(problem.names)
        stage, noisy = count + states, list(problem.equations.noisy)
        segment = problem.segments[0]
        estimates = np.tile(np.arange(count), (len(segment.noise), 1))
        # Independent variables first: the stage, then the noisy states that follow it.
        following, clean = segment.states[1:, noisy], np.delete(segment.states[1:], noisy, axis=1)
        local = np.hstack([estimates, segment.states[:-1], following, clean, segment.noise])
        free = stage + len(noisy)

        rows = np.arange(states, problem.n_constraints).reshape(-1, states)
        defects = _blocks(jacobian, rows, local)
        dependent = -np.linalg.solve(defects[:, :, free:], defects[:, :, :free])
        tangent = np.concatenate([np.tile(np.eye(free), (len(local), 1, 1)), dependent], axis=1)
        curvature = _blocks(hessian, local, local)
        curvature[:, :stage, :stage] = 0  # The interval before has counted these.
        curvature = tangent.mT @ curvature @ tangent
        next_states = stage + np.argsort([*noisy, *np.delete(np.arange(states), noisy)])
        self._moves = np.ascontiguousarray(tangent[:, np.r_[:count, next_states]])

        self._gains = np.empty((len(local), len(noisy), stage))
        noise = np.empty((len(local), len(noisy), len(noisy)))
        later, held = np.zeros((2, stage, stage))
        precisions = np.empty((len(local), len(noisy)))
        for k in reversed(range(len(local))):
            total = curvature[k] + self._moves[k].T @ later @ self._moves[k]
            noise[k] = np.linalg.inv(total[stage:, stage:])
            self._gains[k] = -noise[k] @ total[stage:, :stage]
            later = total[:stage, :stage] + total[:stage, stage:] @ self._gains[k]
            later = (later + later.T) / 2
            # This sum holds the later noisy states still, where the one above lets them follow.
            total = curvature[k] + self._moves[k].T @ held @ self._moves[k]
            held, precisions[k] = total[:stage, :stage], total.diagonal()[stage:]
        # Each noisy state after the first node has this std, given all other independent variables.
        self.conditional_stds: Floats = precisions**-0.5
        self._noise_roots = np.linalg.cholesky(noise)
        self._first_stage = np.vstack([np.eye(count), -jacobian[:states, :count].toarray()])
        self._root = np.linalg.cholesky(solution.estimate_covariance())

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A deviation of the estimates, and one of the noisy states after the first node."""
        estimates = self._root @ rng.standard_normal(len(self._root))
        path = rng.standard_normal(self._gains.shape[:2])
        _colour(self._moves, self._gains, self._noise_roots, self._first_stage @ estimates, path)
        return estimates, path

    def cholesky_diagonal(self, leading: list[int], trailing: list[int]) -> tuple[Floats, Floats]:
        """The diagonal of R's lower factor, ordered as `leading`, the path, and `trailing`.

        Each entry is a variable's standard deviation given all those before it. With the noisy
        states known so far, a stage is a linear function of the estimates alone, so this is a
        Kalman filter for the estimates.
        """
        stage = self._gains.shape[2]
        of_estimates, of_path = np.empty(len(self._root)), np.empty(self._gains.shape[:2])
        covariance = self._root @ self._root.T
        for index in leading:
            column = covariance[index]
            of_estimates[index] = np.sqrt(column[index])
            covariance = covariance - np.outer(column, column) / column[index]
        slopes = self._first_stage
        for k, (gain, root) in enumerate(zip(self._gains, self._noise_roots, strict=True)):
            seen = gain @ slopes
            factor = np.linalg.cholesky(seen @ covariance @ seen.T + root @ root.T)
            learnt = np.linalg.solve(factor, seen @ covariance)
            covariance = covariance - learnt.T @ learnt
            of_path[k], slopes = factor.diagonal(), self._moves[k, :, :stage] @ slopes
        of_estimates[trailing] = np.linalg.cholesky(covariance[trailing][:, trailing]).diagonal()
        return of_estimates, of_path


def _blocks(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> Floats:
    """One dense block for each row of `rows` and of `columns`."""
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return matrix[i.ravel(), j.ravel()].reshape(i.shape)


@kernel
def _colour(moves: Floats, gains: Floats, roots: Floats, first: Floats, path: Floats) -> None:
    """Turn `path` from standard normals into the chain's noisy states."""
    stage, noisy = len(first), path.shape[1]
    known, following = np.concatenate((first, np.zeros(noisy))), np.empty(stage)
    for k in range(len(path)):
        for i in range(noisy):
            value = 0.0
            for j in range(stage):
                value += gains[k, i, j] * known[j]
            for j in range(noisy):
                value += roots[k, i, j] * path[k, j]
            known[stage + i] = value
        for i in range(noisy):
            path[k, i] = known[stage + i]
        for i in range(stage):
            following[i] = 0.0
            for j in range(stage + noisy):
                following[i] += moves[k, i, j] * known[j]
        for i in range(stage):
            known[i] = following[i]
