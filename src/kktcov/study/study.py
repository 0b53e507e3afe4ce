"""A checked study: its model, its experiments, and what is worked out from them once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from kktcov.arrays import Floats
from kktcov.study.columns import Columns, Conventions, Reading
from kktcov.study.records import Estimator, Experiment, MeshOptions, Model
from kktcov.study.roles import Roles
from kktcov.study.timeline import Timeline, timeline_of


class Exchange(Protocol):
    """Writes results in the format that a study came in.

    The functions give an output at every row, from its experiment's position and its name.
    """

    @property
    def digests(self) -> Mapping[str, Mapping[str, float]]:
        """For a fingerprint's parts, a number for each equation as that format has it."""

    def write(
        self, folder: Path, estimates: Mapping[str, float], fitted: Callable[[int, str], Floats]
    ) -> None: ...

    def write_measurements(self, folder: Path, measured: Callable[[int, str], Floats]) -> None: ...


@dataclass(frozen=True)
class DesignOptions:
    """What `kktcov design` may choose: `samples` times `between` two ends, `constants` within their
    ranges, and `inputs` within theirs on so many equal segments.
    """

    samples: int | None = None
    between: tuple[float, float] | None = None
    constants: dict[str, tuple[float, float]] = field(default_factory=dict)
    inputs: dict[str, tuple[float, float, int]] = field(default_factory=dict)
    criterion: str = "D"


@dataclass(frozen=True)
class Study:
    """`notes` tell the user how the files were read, such as what the times count from.

    `written` is the study in its author's words, for the report. `assumed_holds` are the inputs
    whose hold it does not state. `guesses` go by the estimates' names, ahead of the model's.
    `files` are those that it was read from, which saving a result must not overwrite.
    """

    model: Model
    experiments: tuple[Experiment, ...]
    mesh: MeshOptions = field(default_factory=MeshOptions)
    estimator: Estimator = "joint"
    title: str = "study"
    time_label: str = "t"
    notes: tuple[str, ...] = ()
    written: str = field(default="", compare=False)
    files: tuple[Path, ...] = field(default=(), compare=False)
    allow_flat: bool = False
    exchange: Exchange | None = field(default=None, compare=False)
    columns: Columns = field(default_factory=Columns, compare=False)
    readings: tuple[Reading, ...] = field(default=(), compare=False)
    covariance: str = "auto"
    design: DesignOptions | None = None
    assumed_holds: tuple[str, ...] = ()
    integration: str = "auto"
    guesses: Mapping[str, float] = field(default_factory=dict)
    with_splines: "Study | None" = field(default=None, compare=False)
    conventions: Conventions = field(default_factory=Conventions, compare=False)

    @property
    def as_written(self) -> "Study":
        """The study before any spline was written out for the engines."""
        return self.with_splines or self

    @property
    def hold_notes(self) -> list[str]:
        holds = self.as_written.model.inputs
        return [
            f"The input {name} states no hold, and is taken as `{holds[name]}`."
            for name in self.assumed_holds
            if self.model.dynamics and not self.model.discrete
        ]

    @cached_property
    def timelines(self) -> tuple[Timeline, ...]:
        """What happens when, in each experiment."""
        return tuple(timeline_of(self.model, experiment) for experiment in self.experiments)

    @cached_property
    def roles(self) -> Roles:
        return Roles.of(self.model, self.experiments)

    def with_blanks_marked(self) -> "Study":
        """An output with no measurement at all gets one in every row that could have it.

        That is where `simulate` and `design` measure it. The mark lies beyond none of its limits.
        """
        marks = {}
        for name in self.model.outputs:
            if all(np.isnan(experiment.measured[name]).all() for experiment in self.experiments):
                column = self.columns.outputs.get(name)
                marks[name] = column.limits[0] if column and column.limits else 1.0

        def marked(experiment: Experiment) -> Experiment:
            everywhere = np.ones(len(experiment.times), dtype=bool)
            filled = {
                name: np.where(experiment.planned.get(name, everywhere), mark, np.nan)
                for name, mark in marks.items()
            }
            return replace(experiment, measured=experiment.measured | filled)

        return replace(self, experiments=tuple(map(marked, self.experiments)))
