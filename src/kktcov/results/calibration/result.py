"""A finished calibration: its table, its warnings and its files."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kktcov.errors import Caveat, ConvergenceError
from kktcov.inference.calibration.runs import OUTCOMES, Runs
from kktcov.results.calibration.judgement import describe_failures, judge
from kktcov.results.report import (
    MISSING,
    Picture,
    ResultFolder,
    Section,
    Table,
    latex_table,
    rounded,
    significant,
    write_csv,
    write_json,
)
from kktcov.results.result import Headlines, Result
from kktcov.words import counted

if TYPE_CHECKING:
    import pandas as pd

FILES = (
    "calibration.json",
    "calibration-runs.csv",
    "calibration.tex",
    "calibration.html",
    "figures/calibration-*",
)


class Calibration(Result):
    """How the estimates of many simulated experiments scatter, beside their reported stds."""

    _HEADLINES = Headlines(
        green="No poor coverage found",
        amber="No poor coverage found, but read the warnings",
        red="The fit that was taken as the truth is in doubt",
    )

    def __init__(self, runs: Runs) -> None:
        if runs.failures and runs.finished.sum() < 2:
            raise ConvergenceError(f"too few runs finished to calibrate: {describe_failures(runs)}")
        self.runs, self._covariance_kind = runs, runs.setup.covariance

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """By name: truth, mean, std, mean_reported_std, std_reported_std, coverage95, counts."""
        return self.runs.summary()

    @property
    def failed(self) -> int:
        return len(self.runs.failures)

    @cached_property
    def warnings(self) -> list[Caveat]:  # type: ignore[override]
        return judge(self.runs)

    def save(self, folder: str | Path | ResultFolder) -> None:
        """Write the files of `kktcov calibrate`: all of them, or none."""
        from kktcov.results.calibration.figures import draw_histograms

        if not isinstance(folder, ResultFolder):
            folder = ResultFolder(folder, FILES)
        with folder as staging:
            write_json(staging / "calibration.json", self._content())
            write_csv(staging / "calibration-runs.csv", self._columns())
            (staging / "calibration.tex").write_text(latex_table(self._table()), encoding="ascii")
            pictures = draw_histograms(self.runs, staging / "figures")
            self._write_report(staging / "calibration.html", pictures)

    def _summary(self) -> list[str | Table]:
        return [self._counts(), self._table(), self._precision()]

    def _headline(self) -> str:
        if any(warning.kind == "poor_coverage" for warning in self.warnings):
            return "Some 95% intervals do not cover 95%"
        return super()._headline()

    def _detail(self) -> str:
        return (
            "" if self.warnings else "That holds if the model and its noise are as the study says."
        )

    def _content(self) -> dict[str, object]:
        setup, counts = self.runs.setup, self.runs.counts()
        return {
            "format": 1,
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

    def _columns(self) -> dict[str, np.ndarray]:
        runs = self.runs
        columns = {"run": runs.index, "outcome": np.array(OUTCOMES, dtype=object)[runs.outcomes]}
        # No estimate's name ends in these words, so none can clash with another column.
        for column, name in enumerate(runs.names):
            columns[f"{name} value"] = runs.estimates[:, column]
            columns[f"{name} std"] = runs.stds[:, column]
        reasons = [runs.failures.get(index, "") for index in runs.index.tolist()]
        return columns | {"failure": np.array(reasons, dtype=object)}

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

    def _table(self) -> Table:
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
        return Table(header, rows)

    def _write_report(self, path: Path, pictures: list[Picture]) -> None:
        setup = self.runs.setup
        legend = (
            "Blue: the runs. Red line: the truth. Black curve: the normal distribution that the "
            "mean reported std promises."
        )
        sections = [
            Section("Scatter and coverage", self._summary()),
            Section("Histograms", [legend, *pictures]),
        ]
        subtitle = (
            f"Calibration of the {setup.covariance} covariance, "
            f"{setup.estimator} estimator, seed {setup.seed}"
        )
        self._write_page(path, setup.title, subtitle, sections)
