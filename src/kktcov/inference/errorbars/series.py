"""One output's samples, and the colours and sizes of noise that their layout allows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.inference.errorbars.colours import Autoregression, Drift, Replicates, Walk
from kktcov.inference.errorbars.gram import starts_of

# A parameter of the noise takes so many samples that the fit has left free.
SAMPLES_EACH = 8
MOST_LEVELS, FEWEST_SETS = 12, 4
# Noise may grow as a power of the signal plus one of these shares of its largest size.
_SIGNAL_FLOORS = (0.3, 0.03, 0.003)
_ROUNDING = 1e-6
_PAUSE = 8.0  # A pause is so many times as long as any step within a session.
_OFFSET = 30.0  # A memory of so many records is as good as a constant.


@dataclass(frozen=True)
class Series:
    """The `samples` that share a noise, with their `times` since the start and their `values`.

    Their sigma may be `stated`. Those that are `pooled` from several outputs have only a scale.
    `units` are their stated sizes, and None where they are differences, which add nothing up.
    """

    samples: Ints
    experiment: Ints
    times: Floats
    values: Floats
    stated: bool
    pooled: bool = False
    units: Floats | None = None
    is_timed: bool = True
    inputs: tuple[Floats, ...] = ()
    lines: Ints | None = None

    def reordered(self, order: Ints) -> "Series":
        return replace(
            self,
            samples=self.samples[order],
            experiment=self.experiment[order],
            times=self.times[order],
            values=self.values[order],
            units=None if self.units is None else self.units[order],
            inputs=tuple(values[order] for values in self.inputs),
            lines=None,
        )

    @cached_property
    def as_written(self) -> "Series | None":
        """In the order of the file, which may be the order in which a regression was measured."""
        if (
            self.lines is None
            or (np.diff(order := np.lexsort([self.lines, self.experiment])) > 0).all()
        ):
            return None
        return replace(self.reordered(order), times=self.lines[order].astype(float), is_timed=True)

    @cached_property
    def by_row(self) -> Autoregression:
        starts, count = starts_of(self.experiment), len(self.samples)
        return Autoregression(np.arange(count) - np.repeat(starts, np.diff(starts, append=count)))

    @cached_property
    def by_time(self) -> Drift | None:
        steps = np.where(self.by_row.places > 0, np.diff(self.times, prepend=0.0), np.inf)
        if not len(moving := steps[(steps > 0) & (steps < np.inf)]):
            return None
        # One record shows no memory longer than itself, but several may each keep an offset.
        spans = _OFFSET if np.count_nonzero(self.by_row.places == 0) > 2 else 1.0
        return Drift(steps, float(np.median(moving)) / 4, spans * float(np.ptp(self.times)))

    @cached_property
    def replicates(self) -> Replicates | None:
        is_alike = np.diff(self.values, prepend=np.nan) == 0
        is_alike &= (np.diff(self.times, prepend=np.nan) == 0) | (not self.is_timed)
        repeats = is_alike & (self.by_row.places > 0)
        return Replicates(repeats) if min(repeats.sum(), (~repeats).sum()) >= FEWEST_SETS else None

    @cached_property
    def blocks(self) -> list[Replicates]:
        """Each run may have an offset, and so may each session that a long pause sets apart."""
        goes_on, steps = self.by_row.places > 0, np.diff(self.times, prepend=np.nan)
        found = [Replicates(goes_on, "the rows of a run")]
        if len(lengths := np.unique(steps[goes_on & (steps > 0)])) > 1:
            ratios = lengths[1:] / lengths[:-1]
            if ratios.max() >= _PAUSE:
                is_brief = goes_on & (steps <= lengths[ratios.argmax()])
                found.append(Replicates(is_brief, "the rows of a session"))
        return [x for x in found if min(x.repeats.sum(), (~x.repeats).sum()) >= FEWEST_SETS]

    @cached_property
    def walks(self) -> list[Walk]:
        """Errors may add up with the time, or with an output that only grows, as a total does."""
        if self.units is None or not (self.units > 0).all():
            return []
        places, units = self.by_row.places, self.units / np.mean(self.units**2) ** 0.5
        clocks = (x - np.roll(x, 1) * (places > 0) for x in (self.times, self.values))
        rising = (gains for gains in clocks if gains.min() > -_ROUNDING * gains.max() < 0)
        return [Walk(places, gains.clip(0) / gains.mean(), units) for gains in rising]

    @cached_property
    def trends(self) -> list[Floats]:
        """Sets of columns that the logarithm of the noise's size may follow."""
        count, found = len(self.samples), []
        if largest := abs(self.values).max():
            found += [np.log(abs(self.values) / largest + low)[:, None] for low in _SIGNAL_FLOORS]
        ranks = np.searchsorted(np.sort(self.times), self.times) / count
        for pieces in (n for n in (1, 4, 10) if n == 1 or count >= n * 2 * SAMPLES_EACH):
            found.append(np.clip(pieces * ranks[:, None] - np.arange(pieces), 0, 1))
        if self.stated and self.units is not None and (self.units > 0).all():
            found.append(np.log(self.units)[:, None])
        labels, sizes = np.unique(self.experiment, return_counts=True)
        if 1 < len(labels) <= MOST_LEVELS and sizes.min() >= SAMPLES_EACH:
            found.append(1.0 * (self.experiment[:, None] == labels[1:]))
        return _standardised(found)

    @cached_property
    def input_trends(self) -> list[Floats]:
        return _standardised([values[:, None] for values in self.inputs])


def _standardised(sets: list[Floats]) -> list[Floats]:
    centred = (columns - columns.mean(axis=0) for columns in sets)
    return [c / stds for c in centred if (stds := np.sqrt(np.mean(c**2, axis=0))).min() > 1e-6]
