"""What `kktcov.simulate` returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kktcov.engines import Samples
from kktcov.errors import Caveat
from kktcov.inference.derived import Quantity
from kktcov.inference.simulation.trial import Trial
from kktcov.inference.tracks import Track
from kktcov.readers.writing import data_table
from kktcov.results.base import PathResult, frame
from kktcov.results.layout import refuse_folder_of_fit, refuse_foreign_data, simulation_files
from kktcov.results.report import ResultFolder, Table, significant, write_csv, write_json
from kktcov.results.result import Headlines
from kktcov.study import Study
from kktcov.words import counted

if TYPE_CHECKING:
    from pandas import DataFrame


class Simulation(PathResult):
    """`data`, `states` and `outputs`; and the `log_likelihood` of the study's own measurements.

    That is None if it has none. `estimates` holds the values that were used.
    """

    log_likelihood: float | None
    _HEADLINES = Headlines(
        green="The model ran to the end",
        amber="The model ran to the end, but read the warnings",
        red="Do not trust this simulation as it stands",
    )

    def __init__(
        self,
        study: Study,
        trial: Trial,
        source: str,
        seed: int,
        warnings: list[Caveat],
        inputs: list[Path],
    ) -> None:
        values = {name: Quantity(value, np.nan) for name, value in trial.values.items()}
        super().__init__(study, _tracks(trial, study), values, warnings)
        self.log_likelihood = trial.log_likelihood
        self._trial, self._source, self._seed, self._inputs = trial, source, seed, inputs

    @cached_property
    def data(self) -> "DataFrame":
        """As data.csv: noisy measurements, in a table that `fit` reads with the same study."""
        return frame(data_table(self._trial.drawn))

    def save(self, folder: str | PathLike[str], *, report: bool = True) -> None:
        """Write what `kktcov simulate` writes. If that fails, the folder stays as it was."""
        exchange, drawn = self.study.exchange, self._trial.drawn
        result_folder = ResultFolder(Path(folder), simulation_files(bool(exchange)), self._inputs)
        refuse_folder_of_fit(Path(folder), "a simulation")
        refuse_foreign_data(Path(folder))
        document = {
            "format": 1,
            "study": self.study.title,
            "values": self._trial.values,
            "seed": self._seed,
            "log_likelihood": self.log_likelihood,
            **self._judgement(),
            "time": {"label": self.study.time_label},
            "notes": self._notes(),
        }
        with result_folder as staging:
            write_json(staging / "simulation.json", document)
            self._write_paths(staging)
            self._write_exchange(staging)
            if exchange:
                exchange.write_measurements(staging, lambda e, y: drawn.experiments[e].measured[y])
            else:
                write_csv(staging / "data.csv", data_table(drawn), drawn.columns.encoding)
            if report:
                self._write_report(staging)

    def _write_report(self, folder: Path) -> None:
        from kktcov.results.pages import simulation_sections

        own = self.tracks if self.log_likelihood is not None else []
        drawn = _tracks(self._trial, self._trial.drawn)
        facts: list[str | Table] = [self._values(), self._likelihood(), *self._notes()]
        sections = simulation_sections(self.study, drawn, own, facts, folder / "figures")
        subtitle = f"A kktcov simulation at {self._source}, with seed {self._seed}"
        self._write_page(folder / "report.html", self.study.title, subtitle, sections)

    def _notes(self) -> Sequence[str]:
        return [*self.study.notes, *self._trial.notes]

    def _summary(self) -> list[str | Table]:
        count = counted(len(Samples.of(self._trial.drawn)), "measurement")
        headline = f"Simulation of {self.study.title} at {self._source}: {count} drawn"
        return [headline, self._values(), self._likelihood()]

    def _values(self) -> Table:
        rows = [[name, significant(value, 6)] for name, value in self._trial.values.items()]
        return Table(["name", "value"], rows)

    def _likelihood(self) -> str:
        if self.log_likelihood is None or not np.isfinite(self.log_likelihood):
            return ""
        return f"The study's own measurements have a log-likelihood of {self.log_likelihood:.2f}."


def _tracks(trial: Trial, study: Study) -> list[Track]:
    """The trial's path, beside this study's measurements. The values are taken as exact."""
    problem = replace(trial.problem, study=study)
    return [
        Track(problem, trial.z, lambda gradients: np.zeros(gradients.shape[0]), e)
        for e in range(len(study.experiments))
    ]
