"""Moments and mixing diagnostics of Markov chains, as ArviZ defines them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kktcov.arrays import Floats


def summarise(draws: Floats, names: Sequence[str]) -> pd.DataFrame:
    """Mean, std, bulk ESS and rank-normalised R-hat by name, from chains × draws × names.

    A single chain's R-hat compares its two halves. Chains that never moved have no ESS or R-hat.
    """
    from arviz_stats.base import array_stats

    if draws.ndim != 3 or draws.shape[2] != len(names):
        raise ValueError(
            f"expected draws of shape (chains, draws, {len(names)}), got {draws.shape}"
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
        # ArviZ's own `rank` refuses a single chain, and would cut its halves in two again.
        half = draws.shape[1] // 2
        halves = np.concatenate([draws[:, :half], draws[:, -half:]])
        bulk, tail = (
            array_stats.rhat(_normal_scores(x), chain_axis=0, draw_axis=1, method="identity")
            for x in (halves, abs(halves - np.median(halves, axis=(0, 1))))
        )
    # ArviZ counts every draw of a constant chain as effective.
    moved = (np.ptp(draws, axis=1) > 0).any(axis=0)
    away = draws - draws[0, 0]  # So that a constant has no spread from rounding.
    return pd.DataFrame(
        {
            "mean": draws[0, 0] + away.mean(axis=(0, 1)),
            "std": away.std(axis=(0, 1), ddof=1),
            "ess": np.where(moved, ess, np.nan),
            "rhat": np.where(moved, np.fmax(bulk, tail), np.nan),
        },
        index=pd.Index(list(names), name="estimate"),
    )


def _normal_scores(draws: Floats) -> Floats:
    """Blom's, from the ranks among all the chains."""
    from scipy.special import ndtri

    ranks = pd.DataFrame(draws.reshape(len(draws) * draws.shape[1], -1)).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
