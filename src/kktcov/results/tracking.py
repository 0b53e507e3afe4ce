"""What `kktcov.track` returns."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from kktcov.errors import Caveat, InputError
from kktcov.inference.derived import Quantity
from kktcov.inference.tracking.history import History
from kktcov.inference.tracks import Curve, TableColumns, state_columns
from kktcov.results.base import quantity_frame, quantity_table, reading_notes
from kktcov.results.report import Report, Section, TextTable, write_csv, write_latex
from kktcov.results.result import Frame, Headlines, Result, frame
from kktcov.study import Study
from kktcov.words import counted


class Tracking(Result):
    """`states` has every row's estimates, given the rows up to it; `estimates` has the last."""

    study: Study
    FILES = ("track.json", "states.csv", "track.tex", "track.html", "figures/track-*")
    _HEADLINES = Headlines(
        green="The model kept up with the samples",
        amber="Usable, once you have read the warnings",
        red="Do not trust these bands as they stand",
    )

    def __init__(
        self, study: Study, histories: list[History], horizon: int, warnings: list[Caveat]
    ) -> None:
        self.study, self.horizon, self.warnings = study, horizon, warnings
        self._histories = histories
        self._names = [*study.model.states, *study.model.parameters]
        self._latest = {
            f"{name}[{history.name}]" if history.name else name: Quantity.normal(value, std)
            for history in histories
            for name, (value, std) in zip(self._names, history.figures[-1].tolist(), strict=True)
        }

    @cached_property
    def states(self) -> Frame:
        """The table of states.csv, with `NAME` and `NAME_std` for each state and parameter."""
        return frame(self._columns())

    @cached_property
    def estimates(self) -> Frame:
        """The `value` and `std` of the states and the parameters at the last row."""
        return quantity_frame(self._latest)

    @classmethod
    def check_folder(cls, folder: Path) -> None:
        if (folder / "states.csv").exists() and not (folder / "track.json").exists():
            raise InputError("this folder has another result's states.csv; choose another", folder)

    def _document(self) -> dict[str, Any]:
        return {
            "study": self.study.title,
            "horizon": self.horizon,
            "estimates": self._latest,
            **self._judgement(),
            "notes": self._notes(),
        }

    def _write_tables(self, folder: Path) -> None:
        write_csv(folder / "states.csv", self._columns())
        write_latex(folder / "track.tex", self._table())

    def _report(self, folder: Path) -> Report:
        from kktcov.results.estimate_figures import draw_histories, draw_surprises

        runs = [(history.times, history.figures) for history in self._histories]
        surprises = [(history.times, history.surprises) for history in self._histories]
        label, outputs = self.study.time_label, list(self.study.model.outputs)
        bands = "Each point uses only the samples up to it. The band is ±1.96 standard deviations."
        errors = (
            "The errors of predicting each sample from those before it, in standard deviations. "
            "With the right model they show no pattern, and 95% stay within the shading."
        )
        sections = [
            Section("At the last sample", [self._table()]),
            Section("Notes", self._notes()),
            Section("Estimates", [bands, *draw_histories(self._names, runs, label, folder)]),
            Section("Innovations", [errors, *draw_surprises(outputs, surprises, label, folder)]),
        ]
        return Report(self.study.title, f"A kktcov tracker over {self._extent()}", sections)

    def _columns(self) -> TableColumns:
        paths = [
            {x: Curve(history.times, *history.figures[:, k].T) for k, x in enumerate(self._names)}
            for history in self._histories
        ]
        return state_columns(self.study, paths)

    def _extent(self) -> str:
        rows = sum(len(history.times) for history in self._histories)
        return f"{counted(rows, 'row')}, with a horizon of {self.horizon}"

    def _table(self) -> TextTable:
        return quantity_table("at the last sample", self._latest)

    def _notes(self) -> Sequence[str]:
        return reading_notes(self.study)

    def _summary(self) -> list[str | TextTable]:
        return [f"Tracking of {self.study.title} over {self._extent()}", self._table()]
