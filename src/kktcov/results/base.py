"""What the results that have a path share: its tables, its scores and its files."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from kktcov.errors import Caveat, InputError
from kktcov.inference.derived import Quantity
from kktcov.inference.tracks import TableColumns, Track, output_columns, state_columns
from kktcov.results.report import Section, TextTable, rounded, write_csv
from kktcov.results.report.page import Listing
from kktcov.results.report.rounding import span
from kktcov.results.result import Frame, Result, frame
from kktcov.results.scores import Score, score, score_table
from kktcov.study import Study
from kktcov.study.columns import account_of
from kktcov.words import counted


class PathResult(Result):
    study: Study

    def __init__(
        self,
        study: Study,
        tracks: Sequence[Track],
        estimates: dict[str, Quantity],
        warnings: Iterable[Caveat],
    ) -> None:
        self.study, self.warnings = study, list(warnings)
        self.tracks, self._estimates = tracks, estimates

    @cached_property
    def estimates(self) -> Frame:
        """Each name has a row, with its `value` and its `std`, which is NaN on a bound."""
        return quantity_frame(self._estimates)

    @cached_property
    def states(self) -> Frame:
        """The table of states.csv, with `experiment`, `t`, `NAME` and `NAME_std` at every node."""
        return frame(state_columns(self.study, [track.states for track in self.tracks]))

    @cached_property
    def outputs(self) -> Frame:
        """The table of outputs.csv, with each output's bands and residual at each row of data."""
        return frame(self._output_columns())

    @cached_property
    def scores(self) -> Frame:
        """How closely each measured output is followed, in each experiment."""
        return frame(list(map(vars, self._scores)), columns=list(Score.__annotations__))

    def _notes(self) -> Sequence[str]:
        return reading_notes(self.study)

    @cached_property
    def _scores(self) -> list[Score]:
        return score(self.tracks)

    def _score_table(self) -> TextTable:
        return score_table(self._scores, named=len(self.tracks) > 1)

    def _study_section(self) -> Section:
        return Section("Study", [Listing(self.study.written)] if self.study.written else [])

    def _extent(self) -> str:
        """The amount of data in words, such as "48 measurements of 3 outputs in 2 experiments"."""
        samples = sum(score.samples for score in self._scores)
        outputs = len({score.output for score in self._scores})
        text = counted(samples, "measurement") if samples else "no measurements"
        text += f" of {outputs} outputs" if outputs > 1 else ""
        return text + (f" in {len(self.tracks)} experiments" if len(self.tracks) > 1 else "")

    def _write_tables(self, folder: Path) -> None:
        paths = [track.states for track in self.tracks]
        write_csv(folder / "states.csv", state_columns(self.study, paths))
        write_csv(folder / "outputs.csv", self._output_columns())
        if self.study.exchange and self.PETAB_FILES:
            values = {name: quantity.value for name, quantity in self._estimates.items()}
            self.study.exchange.write(
                folder, values, lambda e, name: self.tracks[e].outputs[name].fitted.value
            )

    def _output_columns(self) -> TableColumns:
        return output_columns(self.tracks) | _date_column(self.tracks)


def quantity_frame(
    quantities: Mapping[str, Quantity], columns: tuple[str, ...] = ("value", "std")
) -> Frame:
    rows = [[getattr(quantity, name) for name in columns] for quantity in quantities.values()]
    table = frame(rows, index=list(quantities), columns=list(columns), dtype=float)
    return table.rename_axis("name")


def quantity_table(title: str, quantities: Mapping[str, Quantity]) -> TextTable:
    rows = [
        [name, *rounded(row.value, row.std), span(row.lower95, row.upper95, row.std)]
        for name, row in quantities.items()
    ]
    return TextTable([title, "value", "std", "95% interval"], rows)


def reading_notes(study: Study) -> list[str]:
    return [*account_of(study.readings), *study.notes, *study.hold_notes]


def refuse_folder_of_fit(folder: Path, what: str) -> None:
    if (folder / "fit.json").exists():
        raise InputError(
            f"this folder holds a fit, whose tables {what} would overwrite; choose another",
            folder,
        )


def _date_column(tracks: Sequence[Track]) -> TableColumns:
    """The last column of outputs.csv, if any record has dates."""
    if not any(track.experiment.epoch for track in tracks):
        return {}
    rows = [(t.experiment.epoch, y.fitted.times) for t in tracks for y in t.outputs.values()]
    dates = [epoch.written(times) if epoch else np.full(len(times), "") for epoch, times in rows]
    return {"date": np.concatenate(dates).astype(object)}
