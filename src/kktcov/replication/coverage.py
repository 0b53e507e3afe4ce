"""Tables of Monte Carlo runs."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kktcov.errors import ConvergenceError
from kktcov.inference.calibration.runs import Runs
from kktcov.replication.sampling_error import bias_error, mean_error, share_error, std_error

_COLUMNS = ["std", "mean_reported_std", "std_reported_std", "coverage95", "runs", "truth", "mean"]


def coverage_table(runs: Runs) -> pd.DataFrame:
    """A row per estimate. `runs` counts the fits that finished, and `bias` is in units of `std`.

    NAME_error is the Monte Carlo error of NAME.
    """
    if runs.finished.sum() < 2:
        reason = next(iter(runs.failures.values()), "too few were asked for")
        raise ConvergenceError(f"fewer than two fits finished: {reason}")
    summary = runs.summary()
    table, allowed = summary[_COLUMNS], summary["interval_coverage95"]
    bias = (table["mean"] - table["truth"]) / table["std"]
    values, stds = runs.estimates[runs.finished], runs.stds[runs.finished]
    errors = {
        "std_error": std_error(values),
        "mean_reported_std_error": mean_error(stds),
        "std_reported_std_error": std_error(stds),
        "coverage95_error": share_error(table["coverage95"], len(values)),
        "mean_error": mean_error(values),
        "bias_error": bias_error(bias, len(values)),
        "interval_coverage95": allowed,
        "interval_coverage95_error": share_error(allowed, len(values)),
    }
    return table.assign(bias=bias, failed=len(runs.failures), **errors).reset_index()


def estimate_table(runs: Runs) -> pd.DataFrame:
    """A row for each finished run, with NAME and NAME_std for each estimate."""
    columns: dict[str, Any] = {"run": runs.index[runs.finished]}
    for position, name in enumerate(runs.names):
        columns[name] = runs.estimates[runs.finished, position]
        columns[f"{name}_std"] = runs.stds[runs.finished, position]
    return pd.DataFrame(columns)


def stacked(label: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table below another, with a first column `label` that says which is which."""
    return pd.concat(tables, names=[label]).reset_index(level=0).reset_index(drop=True)


def count_table(experiments: Mapping[str, Runs]) -> pd.DataFrame:
    """Each experiment's row counts its runs by outcome, and has the audit's worst distance."""
    return pd.DataFrame(
        {"experiment": name, **runs.counts(), "worst_audit": runs.worst_audit}
        for name, runs in experiments.items()
    )


def failure_table(experiments: Mapping[str, Runs]) -> pd.DataFrame:
    rows = [
        (name, *failure)
        for name, runs in experiments.items()
        for failure in sorted(runs.failures.items())
    ]
    return pd.DataFrame(rows, columns=["experiment", "run", "reason"])
