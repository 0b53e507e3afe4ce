"""What a fit and a prediction have in common: tables, printing and saving."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kktcov.errors import Caveat
from kktcov.inference.derived import Quantity
from kktcov.inference.tracks import TableColumns, Track, output_columns, state_columns
from kktcov.results.labels import date_column
from kktcov.results.report import Table, rounded, write_csv
from kktcov.results.report.rounding import span
from kktcov.results.result import Result
from kktcov.results.scores import Score, score, score_table
from kktcov.study import Study
from kktcov.study.columns import account_of
from kktcov.words import counted

if TYPE_CHECKING:
    from pandas import DataFrame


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
    def estimates(self) -> "DataFrame":
        """Indexed by name: `value` and `std`, which is NaN on a bound."""
        return quantity_frame(self._estimates)

    @cached_property
    def states(self) -> "DataFrame":
        """As states.csv: `experiment`, `t`, then `NAME` and `NAME_std`, at every mesh node."""
        return frame(state_columns(self.tracks))

    @cached_property
    def outputs(self) -> "DataFrame":
        """As outputs.csv: each output at each row of the data, with bands and residuals."""
        return frame(self._output_columns())

    @cached_property
    def scores(self) -> "DataFrame":
        """How closely each measured output is followed, in each experiment."""
        return frame(list(map(vars, self._scores)), columns=list(Score.__annotations__))

    def _notes(self) -> Sequence[str]:
        return [*account_of(self.study.readings), *self.study.notes]

    @cached_property
    def _scores(self) -> list[Score]:
        return score(self.tracks)

    def _score_table(self) -> Table:
        return score_table(self._scores, named=len(self.tracks) > 1)

    def _extent(self) -> str:
        """Such as "48 measurements of 3 outputs in 2 experiments"."""
        samples = sum(one.samples for one in self._scores)
        outputs = len({one.output for one in self._scores})
        text = counted(samples, "measurement") if samples else "no measurements"
        text += f" of {outputs} outputs" if outputs > 1 else ""
        return text + (f" in {len(self.tracks)} experiments" if len(self.tracks) > 1 else "")

    def _write_paths(self, folder: Path) -> None:
        write_csv(folder / "states.csv", state_columns(self.tracks))
        write_csv(folder / "outputs.csv", self._output_columns())

    def _output_columns(self) -> TableColumns:
        return output_columns(self.tracks) | date_column(self.tracks)

    def _write_exchange(self, folder: Path) -> None:
        if self.study.exchange:
            values = {name: quantity.value for name, quantity in self._estimates.items()}
            self.study.exchange.write(
                folder, values, lambda e, name: self.tracks[e].outputs[name].fitted.value
            )


def frame(content: Any, **labels: Any) -> "DataFrame":
    from pandas import DataFrame

    return DataFrame(content, **labels)


def quantity_frame(
    quantities: Mapping[str, Quantity], columns: tuple[str, ...] = ("value", "std")
) -> "DataFrame":
    rows = [[getattr(quantity, name) for name in columns] for quantity in quantities.values()]
    table = frame(rows, index=list(quantities), columns=list(columns), dtype=float)
    return table.rename_axis("name")


def quantity_table(title: str, quantities: Mapping[str, Quantity]) -> Table:
    rows = [
        [name, *rounded(one.value, one.std), span(one.lower95, one.upper95, one.std)]
        for name, one in quantities.items()
    ]
    return Table([title, "value", "std", "95% interval"], rows)
