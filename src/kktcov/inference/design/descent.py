"""BFGS descents in the unit box, from several starts abreast, so that one call serves them all."""

from collections.abc import Callable

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Arrow, step_in_region

_MOST_ROUNDS = 300
# A descent ends when both its last step and its next gain less than this, or less than this share
# of what it lags behind the best one.
_NO_GAIN, _HOPELESS = 1e-6, 1 / 50
_SUFFICIENT, _DAMPING = 1e-4, 0.2  # Armijo's and Powell's constants


def descend(
    objective: Callable[[Floats, Floats], tuple[Floats, Floats]], starts: Floats
) -> tuple[Floats, Floats]:
    """The losses and the points reached.

    The `objective` gives each row's loss, and its gradient if that loss is under the row's ceiling.
    """
    points, (count, size) = starts.copy(), starts.shape
    losses, gradients = objective(points, np.full(count, np.inf))
    hessians, steps = np.tile(np.eye(size), (count, 1, 1)), np.zeros(starts.shape)
    going = moved = np.flatnonzero(losses < np.inf)
    gains, held = np.where(gradients.any(axis=1), np.inf, 0.0), np.empty(size, dtype=bool)
    columns, own, nothing = np.arange(size)[None], np.zeros(size, dtype=bool), np.zeros(size)
    for _ in range(_MOST_ROUNDS):
        for k in moved.tolist():
            model = Arrow(columns, own, hessians[k, None], nothing)
            room = 0 - points[k], 1 - points[k]
            step_in_region(model, gradients[k], *room, nothing + 1e3, steps[k], held)
        predicted = -np.sum(gradients[going] * steps[going], axis=1)
        least = np.maximum(_NO_GAIN, _HOPELESS * (losses[going] - losses.min()))
        kept = (np.maximum(predicted, gains[going]) > least) & (predicted > _NO_GAIN**2)
        going, predicted = going[kept], predicted[kept]
        if not len(going):
            break
        trials = (points[going] + steps[going]).clip(0, 1)
        ceilings = losses[going] - _SUFFICIENT * predicted
        new_losses, new_gradients = objective(trials, ceilings)
        gains[going] = gained = losses[going] - new_losses
        better = new_losses < ceilings
        # A step that fails is cut back to the lowest point of a parabola.
        cuts = predicted[~better] / (2 * (predicted - gained)[~better])
        steps[going[~better]] *= cuts.clip(0.1, 0.5)[:, None]
        moved = going[better]
        changes = new_gradients[better] - gradients[moved]
        hessians[moved] = _updated(hessians[moved], steps[moved], changes)
        points[moved], losses[moved] = trials[better], new_losses[better]
        gradients[moved] = new_gradients[better]
    return losses, points


def _updated(hessians: Floats, steps: Floats, changes: Floats) -> Floats:
    """The update is damped, since the loss is often concave on the way to a corner."""
    s, y = steps[:, :, None], changes[:, :, None]
    expected = hessians @ s
    assumed, seen = s.mT @ expected, s.mT @ y
    share = (1 - _DAMPING) * assumed / np.maximum(assumed - seen, (1 - _DAMPING) * assumed)
    y = share * y + (1 - share) * expected
    return hessians - expected @ expected.mT / assumed + y @ y.mT / (s.mT @ y)
