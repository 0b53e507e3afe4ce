"""The results that a rule was given, and the figures that both the text and its checks use."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kktcov.pipeline.config import read_yaml
from kktcov.pipeline.files import load_table
from kktcov.replication.sampling_error import NOMINAL, coverage_allowance

DRIFT = ["a", "b", "d"]
DYNAMICS = ["k", "x(0)"]  # of the decay
# The checks allow for Monte Carlo error, so other seeds and solvers are the same setting.
_FREE = ("quick", "seed", "chain_seed", "solver")


class ArticleResults:
    """`files` has the path of each input by its name, and `settings` the config."""

    def __init__(self, files: Any, settings: Mapping[str, Any]) -> None:
        self.files, self.settings = files, settings

    def read(self, name: str, *index: str) -> pd.DataFrame:
        return load_table(self.files[name], *index)

    @cached_property
    def published(self) -> Any:
        return read_yaml(self.files["published"])

    @cached_property
    def studies(self) -> dict[str, Any]:
        return {name: read_yaml(self.files[f"{name}_study"]) for name in self.published["studies"]}

    @cached_property
    def source_departures(self) -> list["Departure"]:
        return source_departures(self.settings, self.studies, self.published)

    def as_published(self, *keys: str) -> bool:
        """Whether these parts of the setting are the source paper's, so that results compare."""
        return not any(
            departure.key.partition(".")[0] in keys for departure in self.source_departures
        )

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """The relative `gap` of each estimate's mean error bar to its scatter, and its `error`."""
        table = self.read("van_der_pol", "estimate")
        return _relative_gap(table["mean_reported_std"], table["std"], table["std_error"])

    @cached_property
    def gaussian_gap(self) -> pd.DataFrame:
        """The relative gap of the Duffing mode's standard deviations to the posterior's."""
        table = self.read("duffing", "estimate")
        return _relative_gap(table["map_std"], table["posterior_std"], table["posterior_std_error"])

    @cached_property
    def mode_shift(self) -> pd.DataFrame:
        """The posterior mean less the mode, in posterior standard deviations."""
        table = self.read("duffing", "estimate")
        gap = (table["posterior_mean"] - table["map"]) / table["posterior_std"]
        error = np.hypot(table["posterior_mean_error"], gap * table["posterior_std_error"])
        return pd.DataFrame({"gap": gap, "error": error / table["posterior_std"]})

    @cached_property
    def loose_change(self) -> pd.DataFrame:
        """The relative change of the mean error bars with a loosely integrated truth."""
        loose, accurate = (self.read(name, "estimate") for name in ("loose_truth", "van_der_pol"))
        column = "mean_reported_std"
        error = np.hypot(loose[f"{column}_error"], accurate[f"{column}_error"])
        return _relative_gap(loose[column], accurate[column], error)

    @cached_property
    def band_exceptions(self) -> pd.DataFrame:
        """The rows of the band's table whose coverage is not nominal.

        `from_turn` is the time to the true state's nearest turning point, in sampling periods.
        """
        bands, truth = self.read("van_der_pol_bands"), self.read("truth")
        off = (bands["coverage95"] - NOMINAL).abs().round(9)
        rows = bands[off > coverage_allowance(bands["runs"].min())]
        turns = {}
        for state in bands["state"].unique():
            slopes = np.diff(truth[state])
            turns[state] = truth["t"].to_numpy()[1:-1][slopes[:-1] * slopes[1:] <= 0]
        distances = [
            np.abs(turns[state] - t).min(initial=np.inf) / self.settings["van_der_pol"]["period"]
            for state, t in zip(rows["state"], rows["t"], strict=True)
        ]
        return rows.assign(from_turn=np.array(distances, dtype=float))

    @cached_property
    def growth(self) -> pd.Series:
        """For each count of operations, the power of the number of intervals that it grows as."""
        logs = np.log(self.read("operations"))
        rise = logs.iloc[-1] - logs.iloc[0]
        return rise / rise["intervals"]

    @cached_property
    def yields(self) -> pd.DataFrame:
        """Each sampler's effective draws of its slowest parameter, in a thousand evaluations."""
        table = self.read("samplers", "sampler")
        return 1000 * table[["min_ess", "min_ess_error"]].div(table["evaluations"], axis=0)


def largest(gaps: pd.DataFrame) -> tuple[float, float]:
    """The size of the largest gap, and its error. A gap that is not a number counts as largest."""
    row = gaps.iloc[np.argmax(gaps["gap"].abs().to_numpy())]
    return abs(row["gap"]), row["error"]


def _relative_gap(ours: pd.Series, reference: pd.Series, error: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"gap": ours / reference - 1, "error": error / reference})


class Departure(NamedTuple):
    key: str
    used: Any
    wanted: Any


def source_departures(
    settings: Mapping[str, Any], studies: Mapping[str, Any], published: Mapping[str, Any]
) -> list[Departure]:
    """The departures from the source paper's experiments, in the config or the study files."""
    return [
        *_differences(settings, published["setting"]),
        *_differences(studies, published["studies"]),
    ]


def departures(
    settings: Mapping[str, Any], defaults: Mapping[str, Any], source: list[Departure]
) -> list[Departure]:
    """The departures from the source paper, then from the defaults of all that we add to it."""
    own = {key: value for key, value in defaults.items() if key in settings and key not in _FREE}
    listed = {departure.key for departure in source}
    return source + [other for other in _differences(settings, own) if other.key not in listed]


def _differences(used: Any, wanted: Any, *place: str) -> Iterator[Departure]:
    """In the upper two levels, a key that `wanted` lacks is none of its business."""
    if isinstance(wanted, Mapping) and isinstance(used, Mapping):
        for key in wanted if len(place) < 2 else {**wanted, **used}:
            yield from _differences(used.get(key), wanted.get(key), *place, key)
    elif used != wanted:
        yield Departure(".".join(place), used, wanted)
