"""The table of estimates, and each experiment's place in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.study import Study, Unknown

ABSENT = -1
_SHORT_OF_BOUND = 0.1  # A value that is kept inside stops this share of the way before its bound.


@dataclass(frozen=True)
class Estimates:
    """The parameters come first, and then each experiment's estimated initial states.

    `columns` has a row per experiment: the index of each of the model's parameters, and then of
    each state in `initial`, or ABSENT where that experiment knows it. The `own` columns hold
    estimates that no other experiment shares.
    """

    names: list[str]
    unknowns: list[Unknown]
    initial: list[str]
    columns: Ints
    own: Bools

    @property
    def reported(self) -> Bools:
        """All but the standard normal variables behind the random effects."""
        return np.array([not unknown.random for unknown in self.unknowns], dtype=bool)

    @property
    def bounds(self) -> Floats:
        """The lower ones and the upper ones, as two rows."""
        return np.array([[u.lower for u in self.unknowns], [u.upper for u in self.unknowns]], float)

    @cached_property
    def guesses(self) -> Floats:
        """The study's guesses, or else the priors' centres. An initial state may have NaN."""
        return np.array(list(map(_guess, self.unknowns)), dtype=float)

    @cached_property
    def families(self) -> Ints:
        """The number of each estimate's column, which all experiments' versions of it share."""
        families = np.zeros(len(self.names) + 1, dtype=np.int64)  # The last takes the absent ones.
        families[self.columns] = np.arange(self.columns.shape[1])
        return families[:-1]

    @classmethod
    def of(cls, study: Study) -> "Estimates":
        model, experiments = study.model, study.experiments
        initial = [
            state
            for state in model.states
            if any(isinstance(experiment.initial[state], Unknown) for experiment in experiments)
        ]
        first = len(model.parameters)
        columns = np.full((len(experiments), first + len(initial)), ABSENT, dtype=np.int64)
        unknowns: dict[str, Unknown] = {}

        def add(name: str, experiment: str, unknown: Unknown) -> int:
            label = f"{name}[{experiment}]" if experiment else name
            guess = study.guesses.get(label, study.guesses.get(name))
            unknowns[label] = unknown if guess is None else replace(unknown, guess=guess)
            return len(unknowns) - 1

        for column, (name, unknown) in enumerate(model.parameters.items()):
            owners = (
                [experiment.name for experiment in experiments] if unknown.per_experiment else [""]
            )
            columns[:, column] = [add(name, owner, unknown) for owner in owners]
        for row, experiment in zip(columns, experiments, strict=True):
            for column, state in enumerate(initial, first):
                if isinstance(given := experiment.initial[state], Unknown):
                    row[column] = add(f"{state}(0)", experiment.name, given)
        own = [unknown.per_experiment for unknown in model.parameters.values()]
        own += [True] * len(initial)
        return cls(list(unknowns), list(unknowns.values()), initial, columns, np.array(own, bool))


def first_samples(study: Study, at_start: bool = False) -> Floats:
    """For each estimated initial state that an output measures directly, its first measurement.

    The other estimates get NaN. With `at_start`, a measurement at a later time does not count.
    """
    table, outputs = Estimates.of(study), study.model.outputs
    direct = {str(output.value): name for name, output in outputs.items() if not output.increment}
    values = np.full(len(table.names) + 1, np.nan)  # The last entry takes the absent columns.
    for experiment, columns in zip(study.experiments, table.columns, strict=True):
        counts = (experiment.times == experiment.start) | (not at_start)
        for state, index in zip(table.initial, columns[len(study.model.parameters) :], strict=True):
            if state in direct:
                measured = experiment.measured[direct[state]][counts]
                values[index] = next(iter(measured[~np.isnan(measured)]), np.nan)
    return values[:-1]


def _guess(unknown: Unknown) -> float:
    if unknown.guess is not None:
        return unknown.guess
    if unknown.lower == unknown.upper:
        return unknown.lower
    return np.nan if unknown.prior is None else unknown.prior.centre


def interior(value: float, lower: float, upper: float) -> float:
    """`value` if it is strictly within the bounds, else a point that is."""
    if lower < value < upper:
        return value
    if np.isfinite(upper - lower):
        return (lower + upper) / 2
    if np.isfinite(lower):
        return lower + (abs(lower) or 1)
    return upper - (abs(upper) or 1) if np.isfinite(upper) else 0.0


def keep_inside(wanted: Floats, anchor: Floats | float, lower: Floats, upper: Floats) -> Floats:
    """Where `wanted` is on or past a bound, stop short of it, as models often fail just there."""
    clipped = np.minimum(np.maximum(wanted, lower), upper)
    short = clipped + _SHORT_OF_BOUND * (anchor - clipped)
    return np.where((wanted > lower) & (wanted < upper), wanted, short)
