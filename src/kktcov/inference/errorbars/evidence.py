"""A fit's residuals and their weights on the estimates, laid out for `fit_noise`."""

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines import Problem
from kktcov.engines.samples import Samples
from kktcov.inference.errorbars.innovations import Influence
from kktcov.inference.errorbars.noise_model import Evidence
from kktcov.inference.errorbars.series import Series
from kktcov.inference.intervals.freedom import Freedom
from kktcov.study import Experiment, likelihood_of

# An output with fewer samples has no noise model of its own.
_FEWEST = 8
# A filter that knows so little of the state, against its usual error, predicts nothing.
_UNINFORMED = 30.0
# Filtered noise has next to no power in some bands, which its likelihood would then be all about.
# So a white floor of this size is added, the same every time.
_DITHER, _NORMALS = 0.05, np.random.default_rng(0).standard_normal(4099)
_RESTING = 0.2  # This share of readings that repeat the last one shows a coarse last digit.
_FARTHEST = 1e6  # in sigmas, where a quantile residual may be infinite


def evidence_of(problem: Problem, influence: Influence, freedom: Freedom, n_own: int) -> Evidence:
    """The residuals are scaled to the noise that the plain intervals already allow for."""
    samples, study = problem.samples, problem.study
    places = samples.experiment, freedom.grouping.of_sample
    residuals = np.nan_to_num(influence.residuals).clip(-_FARTHEST, _FARTHEST)
    residuals = residuals / np.sqrt(freedom.noise.inflation[places])
    residuals *= 1 + _DITHER * np.resize(_NORMALS, len(residuals))
    (weights, pulls), (stretches, _) = influence.channels
    owners, priors = (
        owners_of(problem),
        np.column_stack([influence.priors[0], -influence.priors[1]]),
    )
    # The sigmas' channel adds its information. Its pull is only as good as the stated sizes.
    rows = np.vstack([np.pad(stretches, [(0, 0), (0, 1)]), priors])
    experiment = np.append(samples.experiment, owners)
    kept = np.flatnonzero(rows[:, :-1].any(axis=1))
    kept = kept[np.argsort(experiment[kept], kind="stable")]

    first_rows = np.cumsum([0] + [len(record.times) for record in study.experiments])
    data_rows = first_rows[samples.experiment] + samples.row
    inputs = [np.concatenate([e.inputs[u] for e in study.experiments]) for u in study.model.inputs]
    lines, is_timed = (
        np.concatenate(list(map(_lines, study.experiments))),
        bool(study.model.dynamics),
    )
    starts = np.array([record.start for record in study.experiments])
    times, values = samples.times(study) - starts[samples.experiment], influence.values
    is_stated = np.isinf(freedom.count[places])
    # An exact zero, as in a blank, is no evidence of any noise.
    usable = (residuals != 0) & (influence.spreads < _UNINFORMED * np.median(influence.spreads))
    if (beyond := _beyond_limits(problem, values)).any():
        # There a residual is mostly a mere draw, so only its pull on the estimates counts.
        usable, residuals = usable & ~beyond, np.where(beyond, -pulls, residuals)

    def series(own: Ints, pooled: bool) -> Series:
        stated = bool(is_stated[own].all())
        units = None if influence.units is None else influence.units[own]
        driven = tuple(u[data_rows[own]] for u in inputs)
        parts = (samples.experiment[own], times[own], values[own])
        return Series(
            own,
            *parts,
            stated,
            pooled,
            units,
            is_timed,
            driven,
            None if is_timed else lines[data_rows[own]],
        )

    counts = np.bincount(samples.output[usable], minlength=len(study.model.outputs))
    found = [
        series(np.flatnonzero(usable & (samples.output == output)), False)
        for output in np.flatnonzero(counts >= _FEWEST)
    ]
    if len(rest := np.flatnonzero(usable & is_stated & (counts < _FEWEST)[samples.output])):
        found.append(series(rest, True))
    for one in found:
        own = one.samples[samples.side[one.samples] == 0]
        output = problem.equations.outputs[samples.output[one.samples[0]]]
        if influence.units is not None and not likelihood_of(output).counts:
            residuals[own] = _unrounded(residuals[own], samples.value[own], influence.units[own])
    return Evidence(
        weights=_finite(weights),
        residuals=residuals,
        experiment=samples.experiment,
        row=_paired(data_rows, samples, times),
        series=found,
        besides=(_finite(rows[kept]), experiment[kept]),
        count=len(study.experiments),
        n_own=n_own,
    )


def _beyond_limits(problem: Problem, values: Floats) -> Bools:
    """Marks the samples that the model puts beyond a limit, whether or not they were censored."""
    samples, found = problem.samples, np.zeros(len(values), dtype=bool)
    kinds = np.column_stack([samples.output, samples.side])[samples.side != 0]
    for output, side in np.unique(kinds, axis=0):
        own = np.flatnonzero(samples.output == output)
        limited = own[samples.side[own] == side]
        limits = np.interp(own, limited, samples.value[limited])
        found[own] |= side * (values[own] - limits) > 0
    return found


def _paired(rows: Ints, samples: Samples, times: Floats) -> Ints:
    """In a long table, outputs that are measured at one time are as good as in one row."""
    if len(np.unique(rows)) < len(rows) or not np.ptp(samples.output):
        return rows
    places = np.arange(len(rows))
    keys = np.column_stack([samples.experiment, times, samples.output])
    is_new = np.append(True, np.diff(keys, axis=0).any(axis=1))
    keys[:, 2] = places - np.maximum.accumulate(places * is_new)
    return np.unique(keys, axis=0, return_inverse=True)[1]


def _lines(record: Experiment) -> Ints:
    return record.lines if len(record.lines) == len(record.times) else np.arange(len(record.times))


def _unrounded(residuals: Floats, measured: Floats, units: Floats) -> Floats:
    """Readings that rest on one level leave smooth residuals, which would pass for a long memory.

    So each is given a place within its last digit, as a count is.
    """
    levels = np.unique(measured)
    if len(levels) < 2 or np.mean(np.diff(measured) == 0) < _RESTING or not (units > 0).all():
        return residuals
    moved = (
        residuals + np.diff(levels).min() / units * np.resize(_NORMALS[::-1], len(units)) / 12**0.5
    )
    return moved * np.sqrt(np.mean(residuals**2) / np.mean(moved**2))


def owners_of(problem: Problem) -> Ints:
    """Each estimate's experiment. One that is shared gets the last."""
    columns, owners = problem.estimates.columns, np.zeros(len(problem.names) + 1, dtype=np.int64)
    owners[columns] = np.arange(len(columns))[:, None]
    return owners[:-1]


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
