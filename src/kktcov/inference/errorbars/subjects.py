"""A population's covariance, from its subjects' scores."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.inference.errorbars.gram import Gram, power
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread

_SMALL = 0.01  # The step of the differences, in standard deviations.


def subject_spread(solution: MarginalSolution, moves: Floats, n_own: int) -> Spread | None:
    """A population's sandwich over its subjects, if their scores scatter more than they should.

    Whatever is wrong within a subject shows in that subject's score.
    """
    count, width, mode = len(solution.mode.costs), moves.shape[1], solution.mode
    shared = moves[: len(mode.parameters), n_own:]
    if count < 3 or not shared.any():
        return None
    sizes = np.maximum(abs(mode.parameters), 1e-300)[:, None]
    steps = _SMALL / np.maximum(abs(shared) / sizes * (mode.parameters != 0)[:, None], 1).max(
        axis=0
    )
    scores = np.empty((count, len(steps)))
    for j, move in enumerate((shared * steps).T):
        ahead, behind = solution.mode_after(move), solution.mode_after(-move)
        scores[:, j] = (ahead.costs + ahead.volumes - behind.costs - behind.volumes) / 2 / steps[j]
    scores -= scores.mean(axis=0)
    rows = shared[shared.any(axis=1)]
    squares = (scores @ (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T) ** 2
    ratios = squares.sum(axis=0)
    # The squares' own scatter says how many degrees of freedom each ratio has.
    dof = np.minimum(2 * ratios**2 / (count * squares.var(axis=0)).clip(1e-300), count - 1)
    gains = np.where(ratios > 1, dof * (ratios - 1 - np.log(ratios.clip(1))), 0.0)
    if gains.max() <= PRICE * (1 + np.log(len(gains)) / 2):
        return None
    own = np.zeros((count, n_own, width))
    excess = power(scores.T @ scores, 1.0, least=1.0) - np.eye(len(steps))
    gram = Gram(own, excess).plus_identity()
    change = Gram(own, excess + np.eye(len(steps))) * (2 / dof[gains.argmax()]) ** 0.5
    return Spread(
        ["between_experiments"], gram, gram, [change], np.ones(len(solution.problem.samples))
    )
