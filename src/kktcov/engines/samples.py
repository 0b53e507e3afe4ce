"""The measurements of a study, as flat arrays."""

from dataclasses import dataclass, replace

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.study import Study


@dataclass(frozen=True)
class Samples:
    """The measurements that are present, ordered by experiment, output and row.

    `side` is -1 for one that is censored below its `value`, and 1 for one that lies above.
    """

    experiment: Ints
    output: Ints
    row: Ints
    value: Floats
    side: Ints

    @classmethod
    def of(cls, study: Study) -> "Samples":
        columns = []
        for e, experiment in enumerate(study.experiments):
            for o, name in enumerate(study.model.outputs):
                measured = experiment.measured[name]
                rows = np.flatnonzero(~np.isnan(measured))
                sides = experiment.censored[name][rows] if name in experiment.censored else 0 * rows
                columns.append((0 * rows + e, 0 * rows + o, rows, measured[rows], sides))
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.value)

    def times(self, study: Study) -> Floats:
        rows = [experiment.times for experiment in study.experiments]
        first_rows = np.cumsum([0, *map(len, rows)])
        return np.concatenate(rows)[first_rows[self.experiment] + self.row]

    def written_into(self, study: Study) -> Study:
        """The study with these as its measurements."""
        names, experiments = list(study.model.outputs), []
        ends = np.searchsorted(self.experiment, np.arange(len(study.experiments) + 1))
        for experiment, first, last in zip(study.experiments, ends, ends[1:], strict=False):
            shape, own = (len(names), len(experiment.times)), slice(first, last)
            values, sides = np.full(shape, np.nan), np.zeros(shape, dtype=np.int64)
            places = self.output[own], self.row[own]
            values[places], sides[places] = self.value[own], self.side[own]
            censored = {name: side for name, side in zip(names, sides, strict=True) if side.any()}
            measured = dict(zip(names, values, strict=True))
            experiments.append(replace(experiment, measured=measured, censored=censored))
        return replace(study, experiments=tuple(experiments))
