"""The samplers' draws of the estimates, as the rules pass them on, and their tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.inference.sampling.diagnostics import summarise
from kktcov.pipeline import atomic
from kktcov.replication.sampling_error import mean_error


@dataclass(frozen=True)
class Chains:
    """`draws` is chains × iterations × names, and `acceptances` has a rate for each chain.

    `evaluations` counts the passes of the density over the whole path, the warm-up's included.
    """

    names: list[str]
    draws: Floats
    acceptances: Floats
    evaluations: int
    divergences: int = 0

    def save(self, path: str) -> None:
        with atomic(path) as partial:
            np.savez(partial, **asdict(self))

    @classmethod
    def load(cls, path: str) -> "Chains":
        with np.load(path) as saved:
            counts = saved["evaluations"].item(), saved["divergences"].item()
            return cls(saved["names"].tolist(), saved["draws"], saved["acceptances"], *counts)

    def of(self, names: Sequence[str]) -> Floats:
        return self.draws[:, :, [self.names.index(name) for name in names]]

    def ess_error(self, names: Sequence[str]) -> Floats:
        """The ESS's error, by a jackknife of its log over the chains. It needs three chains."""
        count, draws = len(self.draws), self.of(names)
        if count < 3:
            return np.full(len(names), np.nan)
        without = [summarise(np.delete(draws, k, axis=0), names)["ess"] for k in range(count)]
        relative = (count - 1) * mean_error(np.log(without))
        return relative * summarise(draws, names)["ess"].to_numpy()


def mixing_table(samplers: Mapping[str, Chains], names: Sequence[str]) -> pd.DataFrame:
    """A row for each sampler and parameter. A chain that never moved leaves NaN."""
    parts = [
        summarise(chains.of(names), names)[["ess", "rhat"]]
        .assign(ess_error=chains.ess_error(names), evaluations=chains.evaluations)
        .reset_index()
        for chains in samplers.values()
    ]
    return pd.concat(parts, keys=list(samplers), names=["sampler"]).reset_index(level=0)


def sampler_table(samplers: Mapping[str, Chains], mixing: pd.DataFrame) -> pd.DataFrame:
    """A row for each sampler, with the worst of its parameters."""
    rows = []
    for name, chains in samplers.items():
        own = mixing[mixing["sampler"] == name]
        slowest = own.sort_values("ess", na_position="first").iloc[0]
        rows.append(
            {
                "sampler": name,
                "acceptance": chains.acceptances.mean(),
                "min_ess": slowest["ess"],
                "max_rhat": own["rhat"].max(skipna=False),
                "iterations": chains.draws.shape[0] * chains.draws.shape[1],
                "divergences": chains.divergences,
                "acceptance_error": mean_error(chains.acceptances),
                "min_ess_error": slowest["ess_error"],
                "evaluations": chains.evaluations,
            }
        )
    return pd.DataFrame(rows)


def posterior_table(
    chains: Chains, mode: Mapping[str, Any], truth: Mapping[str, float]
) -> pd.DataFrame:
    """The parameters' truth and mode, beside their posterior moments."""
    from arviz_stats.base import array_stats

    names, known = mode["parameters"], {"truth": truth, "map": mode["values"]}
    draws = chains.of(names)
    moments = summarise(draws, names)
    for column, method in (("mean_error", "mean"), ("std_error", "sd")):
        moments[column] = array_stats.mcse(draws, chain_axis=0, draw_axis=1, method=method)
    moments.columns = [c if c in ("ess", "rhat") else f"posterior_{c}" for c in moments.columns]
    table = pd.DataFrame(known | {"map_std": mode["stds"]}).loc[names].join(moments)
    return table.reset_index(names="estimate")
