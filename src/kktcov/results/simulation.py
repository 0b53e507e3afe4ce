"""What `kktcov.simulate` returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.engines import Samples
from kktcov.errors import Caveat, InputError
from kktcov.inference.derived import Quantity
from kktcov.inference.prediction.history import later_part, later_rows
from kktcov.inference.simulation.trial import Trial
from kktcov.inference.tracks import Track
from kktcov.readers.writing import data_table
from kktcov.results.base import PathResult, refuse_folder_of_fit
from kktcov.results.report import Report, Section, TextTable, significant, write_csv
from kktcov.results.result import Frame, Headlines, frame
from kktcov.study import Study
from kktcov.words import counted


class Simulation(PathResult):
    """`data`, `states` and `outputs`; and the `log_likelihood` of the study's own measurements.

    That is None if it has none. `estimates` holds the values that were used.
    """

    FILES = (
        "simulation.json",
        "data.csv",
        "states.csv",
        "outputs.csv",
        "report.html",
        "figures/simulation-*.pdf",
        "figures/simulation-*.png",
    )
    PETAB_FILES = ("parameters.tsv", "simulations.tsv", "measurements.tsv")
    log_likelihood: float | None
    unreadable: str | None = None  # why the study would not read its data back
    _HEADLINES = Headlines(
        green="The model ran to the end",
        amber="The model ran to the end, but read the warnings",
        red="Do not trust this simulation as it stands",
    )

    def __init__(
        self, study: Study, trial: Trial, source: str, seed: int, warnings: list[Caveat]
    ) -> None:
        values = {name: Quantity(value, np.nan) for name, value in trial.values.items()}
        super().__init__(study, _tracks(trial, trial.study, study), values, warnings)
        self.log_likelihood = trial.log_likelihood
        self._trial, self._source, self._seed = trial, source, seed
        rows = map(later_rows, trial.drawn.experiments, study.experiments)
        self._drawn = replace(study, experiments=tuple(rows))

    @cached_property
    def data(self) -> Frame:
        """The noisy measurements of data.csv, which `fit` reads with the same study."""
        if self.unreadable:
            raise InputError(f"the simulated data make no table for this study: {self.unreadable}")
        return frame(data_table(self._drawn))

    @classmethod
    def check_folder(cls, folder: Path) -> None:
        """Real measurements often have the very name that the simulated ones get."""
        refuse_folder_of_fit(folder, "a simulation")
        for file in (folder / "data.csv", folder / "measurements.tsv"):
            if file.exists() and not (folder / "simulation.json").exists():
                raise InputError(
                    "a simulation would overwrite this file; choose another --out", file
                )

    def _document(self) -> dict[str, Any]:
        return {
            "study": self.study.title,
            "values": self._trial.values,
            "seed": self._seed,
            "log_likelihood": self.log_likelihood,
            **self._judgement(),
            "time": {"label": self.study.time_label},
            "notes": self._notes(),
        }

    def _write_tables(self, folder: Path) -> None:
        super()._write_tables(folder)
        exchange, drawn = self.study.exchange, self._drawn
        if exchange:
            exchange.write_measurements(folder, lambda e, y: drawn.experiments[e].measured[y])
        elif not self.unreadable:
            write_csv(folder / "data.csv", data_table(drawn), drawn.columns.encoding)

    def _report(self, folder: Path) -> Report:
        from kktcov.results import pages

        own = self.tracks if self.log_likelihood is not None else []
        drawn = _tracks(self._trial, self._trial.drawn, self.study)
        figures = pages.figures_of(folder, "simulation", drawn)
        beside = pages.figures_of(folder, "simulation-measured", own)
        sections = pages.side_by_side(
            lambda: Section("Simulated data", [pages.NOISE_BAND, *figures.outputs()]),
            lambda: Section("The study's own measurements", beside.outputs() if own else []),
            lambda: Section("Inputs", figures.inputs()),
            lambda: Section("States", figures.states()),
            lambda: Section("Values", [self._values(), self._likelihood(), *self._notes()]),
            self._study_section,
        )
        subtitle = f"A kktcov simulation at {self._source}, with seed {self._seed}"
        return Report(self.study.title, subtitle, sections)

    def _notes(self) -> Sequence[str]:
        lacking = [f"There is no data.csv: {self.unreadable}."] if self.unreadable else []
        return [*self.study.notes, *self._trial.notes, *lacking]

    def _summary(self) -> list[str | TextTable]:
        count = counted(len(Samples.of(self._drawn)), "measurement")
        headline = f"Simulation of {self.study.title} at {self._source}: {count} drawn"
        return [headline, self._values(), self._likelihood()]

    def _values(self) -> TextTable:
        rows = [[name, significant(value, 6)] for name, value in self._trial.values.items()]
        return TextTable(["name", "value"], rows)

    def _likelihood(self) -> str:
        if self.log_likelihood is None or not np.isfinite(self.log_likelihood):
            return ""
        return f"The study's own measurements have a log-likelihood of {self.log_likelihood:.2f}."


def _tracks(trial: Trial, study: Study, shown: Study) -> list[Track]:
    """The path in the `shown` rows, beside this study's measurements. Its values count as exact."""
    problem = replace(trial.problem, study=study)
    return [
        later_part(Track(problem, trial.z, lambda gradients: np.zeros(gradients.shape[0]), e), own)
        for e, own in enumerate(shown.experiments)
    ]
