"""What `kktcov.predict` returns."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kktcov.errors import Caveat
from kktcov.inference.derived import Quantity
from kktcov.inference.tracks import Track
from kktcov.results.base import PathResult, quantity_table, refuse_folder_of_fit
from kktcov.results.report import Report, Section, TextTable
from kktcov.results.result import Headlines
from kktcov.results.scores import Score
from kktcov.study import Study
from kktcov.words import counted

# A prediction is poor when its 95% band holds under this share of the data, and not by accident.
POOR_COVERAGE, POOR_CHANCE = 0.8, 1e-3


class Prediction(PathResult):
    """`states`, `outputs`, `scores` and `warnings`; `estimates` has what the new data gave."""

    FILES = (
        "predict.json",
        "states.csv",
        "outputs.csv",
        "report.html",
        "figures/predict-*.pdf",
        "figures/predict-*.png",
    )
    _HEADLINES = Headlines(
        green="The stored fit is consistent with these data",
        amber="The stored fit is consistent with these data, but read the warnings",
        red="Do not trust these bands as they stand",
    )

    def __init__(
        self,
        study: Study,
        tracks: Sequence[Track],
        estimates: dict[str, Quantity],
        held: dict[str, Quantity],
        warnings: list[Caveat],
    ) -> None:
        super().__init__(study, tracks, estimates, warnings)
        self._held = held
        self.warnings += poor_predictions(self._scores, named=len(tracks) > 1)

    @classmethod
    def check_folder(cls, folder: Path) -> None:
        refuse_folder_of_fit(folder, "a prediction")

    def _document(self) -> dict[str, Any]:
        return {
            "study": self.study.title,
            "held": self._held,
            "estimates": self._estimates,
            "scores": self._scores,
            **self._judgement(),
            "time": {"label": self.study.time_label},
            "data": self.study.readings,
            "notes": self.study.notes,
        }

    def _report(self, folder: Path) -> Report:
        from kktcov.results import pages, zoom

        figures = pages.figures_of(folder, "predict", self.tracks)
        scores = self._score_table(), self._remark_on_scores()
        own = [quantity_table("estimate", self._estimates)] if self._estimates else []
        held = [quantity_table("name", self._held)] if self._held else []
        sections = pages.side_by_side(
            lambda: Section("Notes", self._notes()),
            lambda: Section("Outputs", [pages.BANDS, *figures.outputs(), *scores]),
            lambda: zoom.zoom_section(self.tracks),
            lambda: Section("Inputs", figures.inputs()),
            lambda: pages.state_section(figures),
            lambda: Section("Estimated from the new data", own),
            lambda: Section("Held at their stored values", held),
            self._study_section,
        )
        subtitle = f"A kktcov prediction from a stored fit, with {self._extent()}"
        return Report(self.study.title, subtitle, sections)

    def _headline(self) -> str:
        if any(warning.kind == "poor_prediction" for warning in self.warnings):
            return "The stored fit does not predict these data"
        if not self._scores and self.verdict != "red":
            return "A simulation, with no measurements to check it"
        samples = sum(score.samples for score in self._scores)
        lacking = samples - sum(score.judged for score in self._scores)
        if lacking and self.verdict != "red":
            return f"The stored fit leaves {lacking:,} of {samples:,} predictions undetermined"
        return super()._headline()

    def _detail(self) -> str:
        if not self._scores:
            return "The bands hold the stored fit's uncertainty, and assume that its model applies."
        if not (samples := sum(score.judged for score in self._scores)):
            return "No measurement has a band to be checked against."
        inside = sum(score.inside for score in self._scores)
        return f"The 95% prediction band holds {inside:,} of {counted(samples, 'measurement')}."

    def _summary(self) -> list[str | TextTable]:
        return [
            f"Prediction of {self.study.title}, with {self._extent()}",
            quantity_table("held", self._held),
            quantity_table("estimate", self._estimates),
            self._score_table(),
            self._remark_on_scores(),
        ]

    def _remark_on_scores(self) -> str:
        if self._scores and self.study.model.diffusion:
            return (
                "The process noise is estimated from these measurements, which flatters the scores."
            )
        return ""


def poor_predictions(scores: Sequence[Score], *, named: bool) -> Iterator[Caveat]:
    for score in scores:
        if not score.judged or score.coverage95 >= POOR_COVERAGE:
            continue
        from scipy.special import bdtr

        if bdtr(score.inside, score.judged, 0.95) < POOR_CHANCE:
            where = f" in {score.experiment}" if named else ""
            yield Caveat(
                "poor_prediction",
                [score.output],
                f"Only {score.inside:,} of the {score.judged:,} measurements of {score.output}"
                f"{where} lie in their 95% prediction band.",
            )
