"""What `kktcov.compare` returns."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from kktcov.inference import selection
from kktcov.inference.candidates import Candidate
from kktcov.results.base import frame
from kktcov.results.report import (
    MISSING,
    ResultFolder,
    Section,
    Table,
    latex_table,
    significant,
    write_json,
)
from kktcov.results.result import Headlines, Result
from kktcov.words import counted

if TYPE_CHECKING:
    from pandas import DataFrame

FILES = ("compare.json", "compare.tex", "compare.html", "figures/compare-*")


class Comparison(Result):
    """`fits` is the ranking, with the best first; `tests` are the likelihood-ratio tests."""

    _HEADLINES = Headlines(
        green="No check found a reason to doubt this ranking",
        amber="Usable, once you have read the warnings",
        red="Do not trust this ranking as it stands",
    )

    def __init__(self, candidates: list[Candidate], nested: bool) -> None:
        selection.refuse_incomparable(candidates)
        self._ranks = selection.rank(candidates)
        by_name = {candidate.name: candidate for candidate in candidates}
        self._candidates = [by_name[rank.name] for rank in self._ranks]
        self._tests, of_tests = selection.nested_tests(candidates) if nested else ([], [])
        self.warnings = [*selection.ranking_warnings(candidates, self._ranks), *of_tests]

    @cached_property
    def fits(self) -> "DataFrame":
        """By name: log_likelihood, estimates (their number), aic, aicc, bic, weight."""
        return frame(list(map(vars, self._ranks))).set_index("name")

    @cached_property
    def tests(self) -> "DataFrame":
        """smaller, larger, statistic, dof, p_value, p_chi2, on_bound. Empty without `nested`."""
        columns = list(selection.RatioTest.__annotations__)
        return frame(list(map(vars, self._tests)), columns=columns)

    def save(self, folder: str | PathLike[str], *, report: bool = True) -> None:
        """Write what `kktcov compare` writes. If that fails, the folder stays as it was."""
        document = {
            "format": 1,
            "measurements": self._candidates[0].measurements.count,
            "fits": self._ranks,
            "tests": self._tests,
            **self._judgement(),
        }
        with ResultFolder(Path(folder), FILES) as staging:
            write_json(staging / "compare.json", document)
            latex = latex_table(self._ranking_table())
            (staging / "compare.tex").write_text(latex, encoding="ascii", newline="\n")
            if report:
                self._write_report(staging)

    def _write_report(self, folder: Path) -> None:
        from kktcov.results.comparison.figures import draw_fits, draw_weights

        ranking = (
            "Lower criteria are better. A weight is the share of the evidence, by the AICc, among "
            "these models alone: the best of them may still be wrong."
        )
        tests = "A small p-value says that the larger model's gain is more than chance would give."
        figures = folder / "figures"
        sections = [
            Section(
                "Ranking", [ranking, self._ranking_table(), draw_weights(self._ranks, figures)]
            ),
            Section("Likelihood-ratio tests", [tests, self._test_table()] if self._tests else []),
            Section("Data and fits", draw_fits(self._candidates, figures)),
        ]
        self._write_page(folder / "compare.html", "Comparison of models", self._extent(), sections)

    def _extent(self) -> str:
        count = self._candidates[0].measurements.count
        return f"{len(self._ranks)} fits of the same {counted(count, 'measurement')}"

    def _summary(self) -> list[str | Table]:
        return [f"Comparison of {self._extent()}", self._ranking_table(), self._test_table()]

    def _ranking_table(self) -> Table:
        def fixed(number: float, places: int) -> str:
            return f"{number:z.{places}f}" if abs(number) < float("inf") else MISSING

        rows = [
            [
                *(one.name, str(one.estimates)),
                *(fixed(number, 2) for number in (one.log_likelihood, one.aic, one.aicc, one.bic)),
                fixed(one.weight, 3),
            ]
            for one in self._ranks
        ]
        return Table(["fit", "estimates", "log-likelihood", "AIC", "AICc", "BIC", "weight"], rows)

    def _test_table(self) -> Table:
        rows = [
            [t.smaller, t.larger, f"{t.statistic:z.2f}", str(t.dof), significant(t.p_value, 2)]
            for t in self._tests
        ]
        return Table(["smaller", "larger", "statistic", "dof", "p-value"], rows, (0, 1))
