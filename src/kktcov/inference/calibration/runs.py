"""The table of a Monte Carlo study, one row per run, and its statistics."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import BadZipFile

import numpy as np

from kktcov.arrays import Z95, Bools, Floats, Ints
from kktcov.errors import Caveat, InputError

if TYPE_CHECKING:
    import pandas as pd

OUTCOMES = ("failed", "newton", "ipopt")
_COLUMNS = ("index", "estimates", "stds", "outcomes", "audits", "covered")


@dataclass(frozen=True)
class Setup:
    """What the chunks of one study share. `warnings` are those known before any run."""

    title: str
    truth: dict[str, float]
    seed: int
    start: str
    solver: str
    estimator: str
    covariance: str
    warnings: list[Caveat]


@dataclass(frozen=True)
class Runs:
    """`estimates` and `stds` are runs × names, and NaN for a failed run.

    A std is also NaN where its estimate lies on a bound. `outcomes` index `OUTCOMES`, `failures`
    holds the reason by run, and `audits` the distance from IPOPT's answer in standard deviations,
    NaN where there was no audit. `covered` is 1 where a 95% interval holds the truth and 0 where
    not.
    """

    setup: Setup
    index: Ints
    estimates: Floats
    stds: Floats
    outcomes: Ints
    audits: Floats
    failures: dict[int, str]
    covered: Floats

    @classmethod
    def blank(cls, setup: Setup, indices: range) -> "Runs":
        count, shape = len(indices), (len(indices), len(setup.truth))
        index = np.arange(indices.start, indices.stop, indices.step)
        estimates, stds, audits = (np.full(size, np.nan) for size in (shape, shape, count))
        outcomes, covered = np.zeros(count, np.int64), np.full(shape, np.nan)
        return cls(setup, index, estimates, stds, outcomes, audits, {}, covered)

    def insert(self, chunk: "Runs") -> None:
        """Copy a chunk's rows into their places here."""
        rows = np.searchsorted(self.index, chunk.index)
        for column in _COLUMNS:
            getattr(self, column)[rows] = getattr(chunk, column)
        self.failures.update(chunk.failures)

    @property
    def names(self) -> list[str]:
        return list(self.setup.truth)

    @property
    def finished(self) -> Bools:
        return self.outcomes != OUTCOMES.index("failed")

    @property
    def worst_audit(self) -> float:
        """NaN if no run was audited."""
        return float(np.fmax.reduce(self.audits, initial=np.nan))

    def counts(self) -> dict[str, int]:
        """How many runs there were, failed, were finished by each solver, and were audited."""
        outcomes = np.bincount(self.outcomes, minlength=len(OUTCOMES)).tolist()
        return {
            "runs": len(self.index),
            **dict(zip(OUTCOMES, outcomes, strict=True)),
            "audited": int(np.isfinite(self.audits).sum()),
        }

    def statistics(self) -> dict[str, dict[str, float]]:
        """Each estimate's figures over the finished runs.

        A run that leaves the estimate on a bound reports no std and no interval for it. It counts
        in `mean`, `std` and `at_bound`, but not in the reported std or the coverages. `coverage95`
        is that of ±1.96 std, and `interval_coverage95` that of the intervals that a fit reports.
        """
        table = {}
        for column, (name, truth) in enumerate(self.setup.truth.items()):
            values, stds = self.estimates[self.finished, column], self.stds[self.finished, column]
            free = np.isfinite(stds)
            covered = np.abs(values[free] - truth) <= Z95 * stds[free]
            inside = self.covered[self.finished, column][free]
            table[name] = {
                "truth": truth,
                "mean": _mean(values),
                "std": _std(values),
                "mean_reported_std": _mean(stds[free]),
                "std_reported_std": _std(stds[free]),
                "coverage95": _mean(covered),
                "runs": len(values),
                "at_bound": int((~free).sum()),
                "interval_coverage95": _mean(inside),
            }
        return table

    def summary(self) -> "pd.DataFrame":
        """`statistics` as a table with a row per estimate."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.statistics(), orient="index").rename_axis("estimate")

    def save(self, path: str | Path) -> None:
        header = json.dumps({"setup": asdict(self.setup), "failures": list(self.failures.items())})
        with Path(path).open("wb") as file:
            np.savez(file, header=header.encode(), **{c: getattr(self, c) for c in _COLUMNS})

    @classmethod
    def load(cls, *paths: str | Path) -> "Runs":
        """Join saved chunks, in any order, of one study and one unbroken range of runs."""
        chunks = [cls._read(Path(path)) for path in paths]
        for path, chunk in zip(paths, chunks, strict=True):
            if chunk.setup != chunks[0].setup:
                raise InputError(f"this chunk is of another study than {paths[0]}", path)
        joined = cls.blank(chunks[0].setup, _unbroken_range(chunks))
        for chunk in sorted(chunks, key=lambda chunk: chunk.index[:1].tolist()):
            joined.insert(chunk)
        return joined

    @classmethod
    def _read(cls, path: Path) -> "Runs":
        try:
            with path.open("rb") as file, np.load(file) as saved:
                header = json.loads(saved["header"].item())
                columns = {column: saved[column] for column in _COLUMNS}
        except (OSError, EOFError, ValueError, KeyError, BadZipFile) as error:
            raise InputError(f"cannot read this chunk of runs: {error}", path) from None
        warnings = [Caveat(**warning) for warning in header["setup"].pop("warnings")]
        setup = Setup(**header["setup"], warnings=warnings)
        return cls(setup, failures=dict(header["failures"]), **columns)


def _unbroken_range(chunks: Sequence[Runs]) -> range:
    index = np.sort(np.concatenate([chunk.index for chunk in chunks]))
    for place in np.flatnonzero(np.diff(index) != 1)[:1]:
        if index[place] == index[place + 1]:
            raise InputError(f"run {index[place]} is in more than one chunk")
        raise InputError(f"no chunk has runs {index[place] + 1} to {index[place + 1] - 1}")
    return range(index[0], index[-1] + 1) if len(index) else range(0)


def _mean(values: Floats | Bools) -> float:
    return float(values.mean()) if len(values) else np.nan


def _std(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan
