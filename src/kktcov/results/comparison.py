"""What `kktcov.compare` returns."""

from functools import cached_property
from pathlib import Path
from typing import Any

from kktcov.inference import selection
from kktcov.inference.candidates import ComparedFit
from kktcov.results.report import MISSING, Report, Section, TextTable, significant, write_latex
from kktcov.results.result import Frame, Headlines, Result, frame
from kktcov.words import counted


class Comparison(Result):
    """`fits` is the ranking, with the best first; `tests` are the likelihood-ratio tests."""

    FILES = ("compare.json", "compare.tex", "compare.html", "figures/compare-*")
    _HEADLINES = Headlines(
        green="No check found a reason to doubt this ranking",
        amber="Usable, once you have read the warnings",
        red="Do not trust this ranking as it stands",
    )

    def __init__(self, candidates: list[ComparedFit], nested: bool) -> None:
        selection.refuse_incomparable(candidates)
        self._ranks = selection.rank(candidates)
        by_name = {candidate.name: candidate for candidate in candidates}
        self._candidates = [by_name[rank.name] for rank in self._ranks]
        self._tests, of_tests = selection.nested_tests(candidates) if nested else ([], [])
        self.warnings = [*selection.ranking_warnings(candidates, self._ranks), *of_tests]

    @cached_property
    def fits(self) -> Frame:
        """Each fit has its log_likelihood, number of estimates, aic, aicc, bic and weight."""
        return frame(list(map(vars, self._ranks))).set_index("name")

    @cached_property
    def tests(self) -> Frame:
        """Each test has a row, with the fields of a `RatioTest`. Only `nested` makes any."""
        columns = list(selection.RatioTest.__annotations__)
        return frame(list(map(vars, self._tests)), columns=columns)

    def _document(self) -> dict[str, Any]:
        return {
            "measurements": self._candidates[0].measurements.count,
            "fits": self._ranks,
            "tests": self._tests,
            **self._judgement(),
        }

    def _write_tables(self, folder: Path) -> None:
        write_latex(folder / "compare.tex", self._ranking_table())

    def _report(self, folder: Path) -> Report:
        from kktcov.results.comparison_figures import draw_fits, draw_weights

        ranking = (
            "Lower criteria are better. A weight is the share of the evidence, by the AICc, among "
            "these models alone: the best of them may still be wrong."
        )
        tests = "A small p-value says that the larger model's gain is more than chance would give."
        sections = [
            Section("Ranking", [ranking, self._ranking_table(), draw_weights(self._ranks, folder)]),
            Section("Likelihood-ratio tests", [tests, self._test_table()] if self._tests else []),
            Section("Data and fits", draw_fits(self._candidates, folder)),
        ]
        return Report("Comparison of models", self._extent(), sections)

    def _extent(self) -> str:
        count = self._candidates[0].measurements.count
        return f"{len(self._ranks)} fits of the same {counted(count, 'measurement')}"

    def _summary(self) -> list[str | TextTable]:
        return [f"Comparison of {self._extent()}", self._ranking_table(), self._test_table()]

    def _ranking_table(self) -> TextTable:
        def fixed(number: float, places: int) -> str:
            return f"{number:z.{places}f}" if abs(number) < float("inf") else MISSING

        rows = []
        for rank in self._ranks:
            criteria = (fixed(x, 2) for x in (rank.log_likelihood, rank.aic, rank.aicc, rank.bic))
            rows.append([rank.name, str(rank.estimates), *criteria, fixed(rank.weight, 3)])
        return TextTable(
            ["fit", "estimates", "log-likelihood", "AIC", "AICc", "BIC", "weight"], rows
        )

    def _test_table(self) -> TextTable:
        rows = [
            [t.smaller, t.larger, f"{t.statistic:z.2f}", str(t.dof), significant(t.p_value, 2)]
            for t in self._tests
        ]
        return TextTable(["smaller", "larger", "statistic", "dof", "p-value"], rows, (0, 1))
