"""An experiment's states and outputs with their bands, and the tables made of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from kktcov.arrays import Z95, Bools, Floats, Ints
from kktcov.engines import Problem, Trace
from kktcov.study import Experiment, Output, Study, likelihood_of

TableColumns = dict[str, NDArray[Any]]
Variances = Callable[[csr_array], Floats]

# An empty cell would be read back as missing, and dropped by a group-by.
_UNNAMED = "data"
# Short traces share one product of sparse matrices, whose fixed cost would be most of their own.
_JOINED_ROWS = 20_000


class NoiseSizes(NamedTuple):
    """The noise over the stated one, at some times or else at some sizes of the signal."""

    knots: Floats
    factors: Floats
    by_signal: bool = False

    def at(self, times: Floats, values: Floats) -> Floats:
        return np.interp(abs(values) if self.by_signal else times, self.knots, self.factors)


class IntervalWidth(NamedTuple):
    """Half of a 95% interval in standard deviations; and how much wider the noise may be."""

    value: float = Z95
    noise: float = 1.0
    sizes: NoiseSizes | None = None


@dataclass(frozen=True)
class Curve:
    times: Floats
    value: Floats
    std: Floats
    width: IntervalWidth = field(default=IntervalWidth(), kw_only=True)

    @property
    def centre(self) -> Floats:
        return self.value

    def interval(self) -> tuple[Floats, Floats]:
        """Of the `centre`, with 95% confidence."""
        with np.errstate(invalid="ignore"):
            half_width = self.width.value * self.std
            return self.value - half_width, self.value + half_width


@dataclass(frozen=True)
class OutputCurve(Curve):
    """All but `value` and `std` are on the measurements' scale: a probability's are counts."""

    sigma: Floats
    output: Output

    @property
    def centre(self) -> Floats:
        return likelihood_of(self.output).centre(self.value, self.sigma)

    @property
    def centre_std(self) -> Floats:
        return likelihood_of(self.output).centre(self.std, self.sigma)

    @property
    def prediction_std(self) -> Floats:
        noise = likelihood_of(self.output).std(self.value, self.sigma)
        return np.hypot(self.centre_std, self._sizes * noise)

    @property
    def _sizes(self) -> Floats | float:
        return self.width.sizes.at(self.times, self.value) if self.width.sizes else 1.0

    def interval(self) -> tuple[Floats, Floats]:
        likelihood = likelihood_of(self.output)
        low, high = likelihood.value_interval(self.value, self.width.value * self.std)
        return likelihood.centre(low, self.sigma), likelihood.centre(high, self.sigma)

    def prediction_interval(self) -> tuple[Floats, Floats]:
        """Where 95% of new measurements should fall, following the noise's skew or tails."""
        likelihood, sigma = likelihood_of(self.output), self.sigma
        if likelihood.size_power:
            sigma = sigma * self.width.noise ** (1 / likelihood.size_power)
        half_width = self.width.value * self.std
        return likelihood.prediction_interval(self.value, half_width, sigma, self._sizes)


@dataclass(frozen=True)
class OutputSeries:
    """An output at every row of the data; `measured` is NaN where missing.

    Where `side` is not zero, it is the limit of a censored measurement.
    """

    fitted: OutputCurve
    measured: Floats
    side: Ints

    @property
    def present(self) -> Bools:
        return ~np.isnan(self.measured)


@dataclass(frozen=True)
class Track:
    """The experiment at `position` in a solved problem. `widths` are its outputs'."""

    problem: Problem
    z: Floats
    variances: Variances
    position: int = 0
    widths: Mapping[str, IntervalWidth] = field(default_factory=dict)

    @property
    def experiment(self) -> Experiment:
        return self.problem.study.experiments[self.position]

    @property
    def name(self) -> str:
        return self.experiment.name or _UNNAMED

    @cached_property
    def states(self) -> dict[str, Curve]:
        """At every mesh node. Their bands reach as far as that of the most measured output."""
        path = self.problem.path(self.z, self.position)
        measured = self.experiment.measured
        best = max(measured, key=lambda name: np.isfinite(measured[name]).sum(), default="")
        width = self.widths.get(best, IntervalWidth())
        return {
            name: Curve(trace.times, trace.value, band, width=width)
            for (name, trace), band in zip(path.items(), self._bands([*path.values()]), strict=True)
        }

    @cached_property
    def outputs(self) -> dict[str, OutputSeries]:
        measured, sides = self.experiment.measured, self.experiment.censored
        plain = np.zeros(len(self.experiment.times), dtype=np.int64)
        names = list(self.problem.study.model.outputs)
        return {
            name: OutputSeries(curve, measured[name], sides.get(name, plain))
            for name, curve in zip(names, self._observe(names, "rows"), strict=True)
        }

    def observe(self, name: str, at: Literal["rows", "nodes"]) -> OutputCurve:
        return self._observe([name], at)[0]

    def _observe(self, names: list[str], at: Literal["rows", "nodes"]) -> list[OutputCurve]:
        """The bands are computed together, since a study may have hundreds of outputs."""
        seen = [self.problem.observe(self.z, self.position, name, at=at) for name in names]
        outputs, bands = self.problem.study.model.outputs, self._bands([trace for trace, _ in seen])
        return [
            OutputCurve(
                *trace[:2], std, sigma, outputs[name], width=self.widths.get(name, IntervalWidth())
            )
            for name, (trace, sigma), std in zip(names, seen, bands, strict=True)
        ]

    def _bands(self, traces: list[Trace]) -> list[Floats]:
        if len(traces) < 2 or sum(len(trace.times) for trace in traces) > _JOINED_ROWS:
            return [self._band(trace) for trace in traces]
        times, values, gradients = zip(*traces, strict=True)
        joined = Trace(np.hstack(times), np.hstack(values), vstack(gradients, format="csr"))
        return np.split(self._band(joined), np.cumsum([len(own) for own in times[:-1]]))

    def _band(self, trace: Trace) -> Floats:
        _, value, gradients = trace
        # An output may have no value or slope away from its samples, as log(x) where x starts at 0.
        undefined = ~(np.isfinite(value) & np.isfinite(abs(gradients).sum(axis=1)))
        gradients.data[~np.isfinite(gradients.data)] = 0
        # Rounding can leave the variance of a known quantity just below zero.
        return np.where(undefined, np.nan, np.sqrt(np.maximum(self.variances(gradients), 0.0)))


def state_columns(study: Study, paths: Sequence[Mapping[str, Curve]]) -> TableColumns:
    """states.csv, from each experiment's curves. A regression with none has only its rows."""
    names, pairs = list(paths[0]), zip(paths, study.experiments, strict=True)
    times = [(path[names[0]] if names else experiment).times for path, experiment in pairs]
    labels = [experiment.name or _UNNAMED for experiment in study.experiments]
    columns = {"experiment": _labels(labels, times), "t": np.concatenate(times)}
    for name in names:
        column = name
        # A state called `t`, or `x_std` beside an `x`, gets a trailing underscore.
        while {column, f"{column}_std"} & set(columns) or (column != name and column in names):
            column += "_"
        columns[column] = np.concatenate([path[name].value for path in paths])
        columns[f"{column}_std"] = np.concatenate([path[name].std for path in paths])
    return columns


def output_columns(tracks: Sequence[Track]) -> TableColumns:
    """outputs.csv: by experiment, output and time. A censored measurement has no residual."""
    series = [output for track in tracks for output in track.outputs.values()]
    times = [output.fitted.times for output in series]
    measured = np.concatenate([output.measured for output in series])
    fitted = np.concatenate([output.fitted.centre for output in series])
    sides = np.concatenate([output.side for output in series])
    band = np.hstack([output.fitted.interval() for output in series])
    wider = np.hstack([output.fitted.prediction_interval() for output in series])
    columns = {
        "experiment": _labels([track.name for track in tracks for _ in track.outputs], times),
        "t": np.concatenate(times),
        "output": _labels([name for track in tracks for name in track.outputs], times),
        "measured": measured,
        "fitted": fitted,
        "fitted_std": np.concatenate([output.fitted.centre_std for output in series]),
        "prediction_std": np.concatenate([output.fitted.prediction_std for output in series]),
        "residual": np.where(sides, np.nan, measured - fitted),
        "lower95": band[0],
        "upper95": band[1],
        "prediction_lower95": wider[0],
        "prediction_upper95": wider[1],
    }
    return columns | {"censored": sides} if sides.any() else columns


def _labels(names: list[str], times: list[Floats]) -> NDArray[np.object_]:
    return np.repeat(np.array(names, dtype=object), [len(part) for part in times])
