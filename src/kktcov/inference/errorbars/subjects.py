"""A population's covariance, from its subjects' scores."""

from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.inference.errorbars.gram import Gram, power
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread

_SMALL = 0.01  # The step of the differences, in standard deviations.


def with_subjects(
    within: Spread | None, solution: MarginalSolution, moves: Floats, n_own: int
) -> Spread | None:
    """At least the sandwich over the subjects, if their scores scatter more than they should.

    Whatever the noise model `within` them has missed shows in those scores.
    """
    count, width, mode = len(solution.mode.costs), moves.shape[1], solution.mode
    shared = moves[: len(mode.parameters), n_own:]
    if count < 3 or not shared.any():
        return within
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
        return within
    square = power(scores.T @ scores, 1.0, least=1.0)
    change = Gram(np.zeros((count, n_own, width)), square) * (2 / dof[gains.argmax()]) ** 0.5
    spread = within or Spread.plain(count, n_own, len(solution.problem.samples), width)
    spread = spread.at_least(square).allowing_for("between_experiments")
    return replace(spread, changes=[*spread.changes, change])
