"""A finished calibration: its table, its warnings and its files."""

import math
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import betainc

from kktcov.errors import Caveat, ConvergenceError, names_in
from kktcov.inference.calibration.runs import OUTCOMES, Runs
from kktcov.results.report import (
    MISSING,
    Report,
    Section,
    TextTable,
    rounded,
    significant,
    write_csv,
    write_latex,
)
from kktcov.results.result import Frame, Headlines, Result
from kktcov.words import counted

# A first-order interval misses 95% by a point or two, which is no cause for alarm.
ACCEPTABLE_COVERAGE = 0.925, 0.98
FALSE_ALARM_RATE = 0.01
NOTABLE_BIAS = 0.5  # standard deviations
NOTABLE_RATIO = 1.1


class Calibration(Result):
    """How the estimates of many simulated experiments scatter, beside their reported stds."""

    FILES = (
        "calibration.json",
        "calibration-runs.csv",
        "calibration.tex",
        "calibration.html",
        "figures/calibration-*",
    )
    _HEADLINES = Headlines(
        green="No poor coverage found",
        amber="No poor coverage found, but read the warnings",
        red="The fit that was taken as the truth is in doubt",
    )

    def __init__(self, runs: Runs) -> None:
        if runs.failures and runs.finished.sum() < 2:
            raise ConvergenceError(
                f"too few runs finished to calibrate: {_describe_failures(runs)}"
            )
        self.runs = runs
        self.failed, self.warnings = len(runs.failures), _judge(runs)

    @cached_property
    def estimates(self) -> Frame:
        """Each estimate has a row, with its truth, mean, std, reported std, coverage and counts."""
        return self.runs.summary()

    def _summary(self) -> list[str | TextTable]:
        return [self._counts(), self._table(), self._precision()]

    def _headline(self) -> str:
        if any(warning.kind == "poor_coverage" for warning in self.warnings):
            return "Some 95% intervals do not cover 95%"
        return super()._headline()

    def _detail(self) -> str:
        return (
            "" if self.warnings else "That holds if the model and its noise are as the study says."
        )

    def _document(self) -> dict[str, Any]:
        setup, counts = self.runs.setup, self.runs.counts()
        return {
            "runs": counts["runs"],
            "failed": counts["failed"],
            "finished_by": {"newton": counts["newton"], "ipopt": counts["ipopt"]},
            "audit": {"runs": counts["audited"], "worst": self.runs.worst_audit},
            "seed": setup.seed,
            "estimator": setup.estimator,
            "covariance": setup.covariance,
            "estimates": self.runs.statistics(),
            **self._judgement(),
        }

    def _write_tables(self, folder: Path) -> None:
        runs = self.runs
        columns = {"run": runs.index, "outcome": np.array(OUTCOMES, dtype=object)[runs.outcomes]}
        # No estimate's name ends in these words, so none can clash with another column.
        for column, name in enumerate(runs.names):
            columns[f"{name} value"] = runs.estimates[:, column]
            columns[f"{name} std"] = runs.stds[:, column]
        reasons = [runs.failures.get(index, "") for index in runs.index.tolist()]
        columns["failure"] = np.array(reasons, dtype=object)
        write_csv(folder / "calibration-runs.csv", columns)
        write_latex(folder / "calibration.tex", self._table())

    def _counts(self) -> str:
        counts = self.runs.counts()
        text = (
            f"{counted(counts['runs'], 'run')}: {counts['newton']:,} finished by Newton's method, "
            f"{counts['ipopt']:,} by IPOPT, {counts['failed']:,} failed."
        )
        if counts["audited"]:
            text += (
                f" IPOPT confirmed {counted(counts['audited'], 'audited run')} "
                f"to {significant(self.runs.worst_audit, 2)} standard deviations."
            )
        return text

    def _precision(self) -> str:
        count = int(self.runs.finished.sum())
        return (
            f"By chance alone, a coverage varies by {100 * np.sqrt(0.95 * 0.05 / count):.1f} "
            f"points and a std by {np.sqrt(0.5 / count):.1%} (one standard error)."
        )

    def _table(self) -> TextTable:
        rows = []
        for name, figures in self.runs.statistics().items():
            place, coverage = figures["std"], figures["interval_coverage95"]
            values = [rounded(figures[key], place)[0] for key in ("truth", "mean")]
            stds = [significant(figures[key]) for key in ("std", "mean_reported_std")]
            stds.append(significant(figures["std_reported_std"], 2))
            rows.append(
                [name, *values, *stds, MISSING if np.isnan(coverage) else f"{coverage:.1%}"]
            )
        header = ["estimate", "truth", "mean", "std", "mean reported std", "its std", "coverage"]
        return TextTable(header, rows)

    def _report(self, folder: Path) -> Report:
        from kktcov.results.estimate_figures import draw_histograms

        setup = self.runs.setup
        legend = (
            "Blue: the runs. Red line: the truth. Black curve: the normal distribution that the "
            "mean reported std promises."
        )
        sections = [
            Section("Scatter and coverage", self._summary()),
            Section("Histograms", [legend, *draw_histograms(self.runs, folder)]),
        ]
        subtitle = (
            f"Calibration of the {setup.covariance} covariance, "
            f"{setup.estimator} estimator, seed {setup.seed}"
        )
        return Report(setup.title, subtitle, sections)


def _judge(runs: Runs) -> list[Caveat]:
    """The warnings that were known beforehand come first, and then those about the runs."""
    found = list(runs.setup.warnings)
    if runs.failures:
        found.append(Caveat("failed_runs", [], _describe_failures(runs)))
    flat = names_in(found, "not_identifiable")
    for name, figures in runs.statistics().items():
        if figures["at_bound"]:
            ending = "was undetermined" if name in flat else "ended on a bound"
            message = (
                f"{name} {ending} in {figures['at_bound']:,} of {figures['runs']:,} "
                "finished runs. These report no interval for it, so its reported std and its "
                "coverage are those of the other runs."
            )
            found.append(Caveat("at_bound", [name], message))
        if _miscovers(figures, FALSE_ALARM_RATE / len(runs.names)):
            found.append(Caveat("poor_coverage", [name], _describe_coverage(name, figures)))
    return found


def _describe_failures(runs: Runs) -> str:
    [(reason, _)] = Counter(runs.failures.values()).most_common(1)
    example = min(index for index, why in runs.failures.items() if why == reason)
    return (
        f"{len(runs.failures):,} of {len(runs.index):,} runs failed. They are left out of the "
        f"figures, and may be the ones with the worst estimates. Run {example}: {reason}"
    )


def _miscovers(figures: dict[str, float], level: float) -> bool:
    """An exact binomial test against each end of the acceptable range."""
    count = figures["runs"] - figures["at_bound"]
    if not count:
        return False
    hits = round(figures["interval_coverage95"] * count)
    low, high = ACCEPTABLE_COVERAGE
    so_few = betainc(count - hits, hits + 1, 1 - low)
    so_many = betainc(hits, count - hits + 1, high)
    return bool(so_few < level or so_many < level)


def _describe_coverage(name: str, figures: dict[str, float]) -> str:
    spread, reported = figures["std"], figures["mean_reported_std"]
    offset = figures["mean"] - figures["truth"]
    causes = []
    if abs(offset) > NOTABLE_BIAS * spread:
        size = f" by {abs(offset) / spread:.2g} of their standard deviations" if spread else ""
        causes.append(f"are biased {'up' if offset > 0 else 'down'}wards{size}")
    if spread and abs(math.log(spread / reported)) > math.log(NOTABLE_RATIO):
        causes.append(f"scatter {spread / reported:.2g} times as much as reported")
    cause = "the reported std varies too much from run to run"
    if causes:
        cause = "the estimates " + " and ".join(causes)
    coverage = figures["interval_coverage95"]
    return f"The 95% interval of {name} held the truth in {coverage:.1%} of the runs: {cause}."
