"""What `kktcov.predict` returns."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from kktcov.errors import Caveat
from kktcov.inference.derived import Quantity
from kktcov.inference.tracks import Track
from kktcov.results.base import PathResult, quantity_table
from kktcov.results.layout import PREDICTION_FILES, refuse_folder_of_fit
from kktcov.results.report import ResultFolder, Table, write_json
from kktcov.results.result import Headlines
from kktcov.results.scores import Score
from kktcov.study import Study
from kktcov.words import counted

# A prediction is poor when its 95% band holds under this share of the data, and not by accident.
POOR_COVERAGE, POOR_CHANCE = 0.8, 1e-3


class Prediction(PathResult):
    """`states`, `outputs`, `scores` and `warnings`; `estimates` has what the new data gave."""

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
        inputs: list[Path],
        covariance_kind: str = "hessian",
    ) -> None:
        super().__init__(study, tracks, estimates, warnings)
        self._held, self._inputs, self._covariance_kind = held, inputs, covariance_kind
        self.warnings += poor_predictions(self._scores, named=len(tracks) > 1)

    def save(self, folder: str | PathLike[str], *, report: bool = True) -> None:
        """Write what `kktcov predict` writes. If that fails, the folder stays as it was."""
        result_folder = ResultFolder(Path(folder), PREDICTION_FILES, self._inputs)
        refuse_folder_of_fit(Path(folder))
        document = {
            "format": 1,
            "study": self.study.title,
            "held": self._held,
            "estimates": self._estimates,
            "scores": self._scores,
            **self._judgement(),
            "time": {"label": self.study.time_label},
            "data": self.study.readings,
            "notes": self.study.notes,
        }
        with result_folder as staging:
            write_json(staging / "predict.json", document)
            self._write_paths(staging)
            if report:
                self._write_report(staging)

    def _write_report(self, folder: Path) -> None:
        from kktcov.results.pages import prediction_sections

        scores = self._score_table(), self._remark_on_scores()
        sections = prediction_sections(
            self.study, self.tracks, self._estimates, self._held, scores, folder / "figures"
        )
        subtitle = f"A kktcov prediction from a stored fit, with {self._extent()}"
        self._write_page(folder / "report.html", self.study.title, subtitle, sections)

    def _headline(self) -> str:
        if any(warning.kind == "poor_prediction" for warning in self.warnings):
            return "The stored fit does not predict these data"
        if not self._scores and self.verdict != "red":
            return "A simulation, with no measurements to check it"
        samples = sum(one.samples for one in self._scores)
        if (lacking := samples - sum(one.judged for one in self._scores)) and self.verdict != "red":
            return f"The stored fit leaves {lacking:,} of {samples:,} predictions undetermined"
        return super()._headline()

    def _detail(self) -> str:
        if not self._scores:
            return "The bands hold the stored fit's uncertainty, and assume that its model applies."
        if not (samples := sum(one.judged for one in self._scores)):
            return "No measurement has a band to be checked against."
        inside = round(sum(one.judged * one.coverage95 for one in self._scores if one.judged))
        return f"The 95% prediction band holds {inside:,} of {counted(samples, 'measurement')}."

    def _summary(self) -> list[str | Table]:
        parts: list[str | Table] = [
            f"Prediction of {self.study.title}, with {self._extent()}",
            quantity_table("held", self._held),
            quantity_table("estimate", self._estimates),
            self._score_table(),
        ]
        return [*parts, self._remark_on_scores()]

    def _remark_on_scores(self) -> str:
        if self._scores and self.study.model.diffusion:
            return (
                "The process noise is estimated from these measurements, which flatters the scores."
            )
        return ""


def poor_predictions(scores: Sequence[Score], *, named: bool) -> Iterator[Caveat]:
    for one in scores:
        if not one.judged or one.coverage95 >= POOR_COVERAGE:
            continue
        from scipy.special import bdtr

        inside = round(one.coverage95 * one.judged)
        if bdtr(inside, one.judged, 0.95) < POOR_CHANCE:
            where = f" in {one.experiment}" if named else ""
            yield Caveat(
                "poor_prediction",
                [one.output],
                f"Only {inside:,} of the {one.judged:,} measurements of {one.output}{where} "
                "lie in their 95% prediction band.",
            )
