"""The hybrid sampler's acceptance on several meshes, beside what a Gaussian posterior predicts."""

from typing import Any

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.replication.gibbs import READINGS, HybridSampler
from kktcov.replication.mode import find_mode, mesh_step, on_other_meshes
from kktcov.replication.sampling_error import mean_error

_STEPS = (2, 1, 0.5)  # in multiples of the study's own
# A cycle makes thousands of proposals, and a chain starts from a draw, so short chains will do.
_CHAINS, _CYCLES = 6, 15


def gaussian_acceptance(step_ratios: Floats) -> Floats:
    """The acceptance of a normal step on a normal target, given the ratio of their stds."""
    return 2 / np.pi * np.arctan(2 / step_ratios)


def acceptance_table(
    study_file: str, data: str, solver: str, seed: int, tuning: dict[str, Any]
) -> pd.DataFrame:
    """The acceptance by mesh step and reading. A step that the samples overrule comes once."""
    rows, fit = {}, (study_file, data, solver)
    for mode in on_other_meshes(find_mode(*fit), *fit, _STEPS):
        sampler, step = HybridSampler(mode), mesh_step(mode)
        for reading in READINGS:
            chains = [
                sampler.run(reading, cycles=_CYCLES, seed=seed, chain=chain, **tuning)
                for chain in range(_CHAINS)
            ]
            rates = np.array([chain.acceptance for chain in chains])
            ratios = tuning["gibbs_scale"] * sampler.scales(reading)[1] / sampler.conditional_stds
            rows[step, reading] = {
                "step": step,
                "reading": reading,
                "acceptance": rates.mean(),
                "acceptance_error": mean_error(rates),
                "predicted": gaussian_acceptance(ratios).mean(),
            }
    return pd.DataFrame(rows.values())
