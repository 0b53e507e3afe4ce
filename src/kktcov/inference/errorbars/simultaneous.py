"""Experiments that were measured together, as the wells of a plate are, and share their noise."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.inference.errorbars.gram import Gram
from kktcov.inference.errorbars.noise_model import Evidence

# Experiments are seldom simultaneous, so their correlation must be so many stds from zero.
_SURE = 3.0
_FEWEST_MOMENTS = 6


def shared_noise(evidence: Evidence, white: Floats, weights: Floats) -> tuple[Gram, float] | None:
    """What that adds to the covariance, and the degrees of freedom of it.

    The residuals are `white` within each experiment, and the `weights` are on those.
    """
    moment, count = np.full(len(white), -1), 0
    for series in evidence.outputs if evidence.count > 1 else ():
        times, places = np.unique(series.times, return_inverse=True)
        moment[series.samples], count = count + places, count + len(times)
    (used,) = np.nonzero(moment >= 0)
    moment, white, weights = moment[used], white[used], weights[used]
    experiment = evidence.experiment[used]
    # Replicates within an experiment are one reading here.
    _, reading = np.unique(experiment * count + moment, return_inverse=True)

    def of_others(rows: Floats) -> Floats:
        """For each sample, the sum over the other experiments' samples at its time."""
        everyone, own = (np.zeros((len(rows) + count, *rows.shape[1:])) for _ in range(2))
        np.add.at(everyone, moment, rows)
        np.add.at(own, reading, rows)
        return everyone[moment] - own[reading]

    partners = of_others(np.ones(len(white)))
    if (moments := len(np.unique(moment[partners > 0]))) < _FEWEST_MOMENTS:
        return None
    products = white * of_others(white)
    if products.sum() < _SURE * np.sqrt(2 * white**2 @ of_others(white**2)):
        return None
    # The fit has taken up the shared noise's part along the shared estimates.
    spare = max(moments - (weights.shape[1] - evidence.n_own), 1)
    correlation = products.sum() / partners.sum() / np.mean(white**2) * moments / spare
    pulls = of_others(weights[:, evidence.n_own :])
    own = np.zeros((evidence.count, evidence.n_own, weights.shape[1]))
    crossed = weights[:, : evidence.n_own, None] * pulls[:, None]
    np.add.at(own[:, :, evidence.n_own :], experiment, crossed)
    return Gram(own, weights[:, evidence.n_own :].T @ pulls) * min(correlation, 1.0), spare
