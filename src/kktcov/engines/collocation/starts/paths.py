"""A first guess of every unknown, made from the measurements.

The measurements are low-pass filtered, and solved for the states that they show. A hidden state
comes from the finite difference of a known one whose rate it sets, or else from its own dynamics.
The parameters then follow by least squares on the slopes, and the sigmas from the residuals.
"""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.starts.parameters import match_slopes
from kktcov.engines.collocation.starts.states import plan_states
from kktcov.engines.estimates import interior, keep_inside
from kktcov.engines.starts.series import SampleSeries, readings, series_table, smoothed
from kktcov.engines.starts.sigmas import match_sigmas
from kktcov.engines.starts.smoother import Smoother

# The parameters are fitted at about this many nodes of an experiment, or at its rows if more.
_FEWEST_POINTS, _MOST_POINTS = 100, 4000
# Counts of zero do not say that their mean is zero, only that it is well under the least other one.
_INSIDE_LIMITS = 0.1


def data_guess(
    problem: Collocated,
    estimates: Floats | None = None,
    *,
    differences: bool = True,
    fit_parameters: bool = True,
) -> Floats:
    """A start for `solve`, from `problem.samples`.

    `estimates` stand in for the study's guesses. Without `differences`, every hidden state follows
    its own equation, from its guess or from a value of the measurements' size. That suits poor
    guesses, with which a state that is solved from another's rate can be absurd.
    """
    records = problem.shared(_records)
    estimates = problem.guesses if estimates is None else estimates.copy()
    noise = np.zeros(len(problem.samples))
    with np.errstate(all="ignore"):
        values, tables = readings(problem), []
        for record, initial in zip(records, problem.initial_states(estimates), strict=True):
            curves = record.curves(values, noise)
            tables.append(record.table(problem, estimates, initial, curves, differences))
        if fit_parameters and any(record.plan.from_outputs for record in records):
            points, slopes = zip(*map(_Record.slopes, records, tables), strict=True)
            estimates = match_slopes(problem, estimates, list(points), list(slopes))
        paths = [table[:, : len(problem.equations.states)] for table in tables]
        # A curve fitted to the samples leaves residuals smaller than the noise.
        return match_sigmas(problem, problem.assemble(estimates, paths), noise / 2)


def simulated_guess(problem: Collocated, estimates: Floats) -> Floats:
    """The model run from `estimates`, roughly where the problem's own scheme cannot follow it."""
    with np.errstate(all="ignore"):
        pairs = zip(problem.shared(_records), problem.initial_states(estimates), strict=True)
        paths = [record.simulate(estimates, initial) for record, initial in pairs]
        rough = problem.assemble(estimates, paths)
        exact = problem.propagate(rough)
        return exact if np.isfinite(exact).all() else rough


def _records(problem: Collocated) -> list["_Record"]:
    series: list[list[SampleSeries]] = [[] for _ in problem.segments]
    for measured in series_table(problem).series:
        series[measured.experiment].append(measured)
    return [_Record(problem, e, own) for e, own in enumerate(series)]


class _Record:
    """What can be prepared for an experiment before its measurements' values are known."""

    def __init__(self, problem: Collocated, experiment: int, series: list[SampleSeries]) -> None:
        segment, samples = problem.segments[experiment], problem.samples
        equations, states = problem.equations, problem.study.model.states
        self._mesh, self._n_states = segment.mesh, len(states)
        self._steps = None if problem.study.model.discrete else np.diff(segment.mesh)
        self._spans = np.append(self._mesh[1:], self._mesh[-1]) - np.append(0, self._mesh[:-1])
        self._parameters = np.array(list(segment.parameters.values()), dtype=np.int64)
        self._estimated = {states.index(name): index for name, index in segment.initial.items()}
        blank = np.zeros((len(segment.mesh), len(states) + len(self._parameters)))
        self._blank = np.hstack([blank, segment.node_data])

        self._series = {}
        for measured in series:
            nodes = segment.row_nodes[samples.row[measured.samples]]
            smoother = Smoother(self._mesh[nodes], self._mesh)
            self._series[measured.output] = measured, nodes, smoother
        self.plan = plan_states(equations, tuple(self._series))

        shown = [self._series[step.source][1] for step in self.plan.from_outputs]
        first = max((nodes[0] for nodes in shown), default=0)
        last = min((nodes[-1] for nodes in shown), default=0)
        count = np.clip(max(map(len, shown), default=0), _FEWEST_POINTS, _MOST_POINTS)
        self._points = np.arange(first, last, max(round((last - first) / count), 1))

    def table(
        self,
        problem: Collocated,
        estimates: Floats,
        initial: Floats,
        curves: dict[int, Floats],
        differences: bool,
    ) -> Floats:
        """The states at every node. Fills in the `estimates` of the initial ones."""
        table = self._start_table(estimates)
        unguessed = np.isnan(initial)
        if unguessed.any():
            # Zero would be neutral, but many models stay there for ever, or are undefined.
            sizes = [abs(curve).mean() for curve in curves.values()]
            initial[unguessed] = (min(sizes, default=0) or 1) if self.plan.from_outputs else 1
        table[:, : self._n_states] = initial

        for step in self.plan.from_outputs:
            step.apply(table, curves[step.source])
            first = self._series[step.source][1][0]
            if first and not unguessed[step.state]:
                ends = [initial[step.state], table[first, step.state]]
                table[:first, step.state] = np.interp(
                    self._mesh[:first], self._mesh[[0, first]], ends
                )
        found = {step.state for step in self.plan.from_outputs}
        for step in self.plan.from_rates if len(table) > 1 and differences else ():
            step.apply(table, self._rate(table[:, step.source]))
            found.add(step.state)

        for state, index in self._estimated.items():
            lower, upper = problem.lower[index], problem.upper[index]
            if not lower < table[0, state] < upper:
                inside = interior(initial[state], lower, upper)
                table[0, state] = keep_inside(table[0, state], inside, lower, upper)
            estimates[index] = table[0, state]
        if len(found) < self._n_states:
            rest = tuple(state for state in range(self._n_states) if state not in found)
            self.plan.integrate(table, rest, self._steps)
        return table

    def slopes(self, table: Floats) -> tuple[Floats, Floats]:
        """Rows of the table within the measured span, and what the dynamics should give there."""
        before, after = table.take(self._points, axis=0), table.take(self._points + 1, axis=0)
        if self._steps is None:
            return before, after[:, : self._n_states]
        rise = (after - before)[:, : self._n_states]
        return (before + after) / 2, rise / self._steps[self._points, None]

    def simulate(self, estimates: Floats, initial: Floats) -> Floats:
        table = self._start_table(estimates)
        table[0, : self._n_states] = initial
        self.plan.integrate(table, tuple(range(self._n_states)), self._steps)
        return table[:, : self._n_states]

    def curves(self, values: Floats, noise: Floats) -> dict[int, Floats]:
        """Each measured output at every node, from the readings. Fills in the samples' `noise`."""
        curves = {}
        for output, (series, nodes, smoother) in self._series.items():
            own = values[series.samples]
            curve, noise[series.samples] = smoothed(own, series, smoother)
            if self._steps is None:
                # The successive states of a map need not be alike, so they are not smoothed.
                curve = np.interp(self._mesh, self._mesh[nodes], own)
            if series.likelihood.logarithmic:
                curve = np.exp(curve)
            elif series.likelihood.counts:
                lower, upper = series.likelihood.limits
                margin = _INSIDE_LIMITS * (min(own[own > lower], default=1) - lower)
                curve = curve.clip(lower + margin, upper - margin)
            curves[output] = curve
        return curves

    def _start_table(self, estimates: Floats) -> Floats:
        table = self._blank.copy()
        table[:, self._n_states :][:, : len(self._parameters)] = estimates[self._parameters]
        return table

    def _rate(self, values: Floats) -> Floats:
        if self._steps is None:
            return np.append(values[1:], values[-1])
        padded = np.concatenate([values[:1], values, values[-1:]])
        return (padded[2:] - padded[:-2]) / self._spans
