"""One experiment's path under held parameters, on a mesh fine enough for its bands.

The held values are uncertain, and independent of the new data. If S says how the path moves with
them and C is their covariance, the path's covariance is its own, given them, plus S C Sᵀ.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import symengine

from kktcov.arrays import Z95, Floats
from kktcov.engines import JointSolution, Solution, settle_mesh, solve, transcribe
from kktcov.engines.solution import Propagated
from kktcov.errors import Caveat, CovarianceError
from kktcov.inference.derived import Quantity
from kktcov.inference.errorbars.kinds import COVARIANCES
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.prediction.continuation import Continued, handover, informed_rows, rest
from kktcov.inference.prediction.held import Held
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracks import IntervalWidth, Track, Variances
from kktcov.search.optimise import optimise
from kktcov.study import Model, Study, refusal
from kktcov.study.expressions import symbols_in


def forecast(
    study: Study, held: Held, solver: str, stored: StoredFit
) -> tuple[Track, dict[str, Quantity], list[Caveat]]:
    """The track of a one-experiment study, the estimates made from its data, and warnings.

    Those estimates get the stored fit's kind of covariance, and no band is narrower than its own.
    """
    (experiment,), widths = study.experiments, stored.band_widths
    if not experiment.is_measured.any() or (held.covers(study) and not study.model.diffusion):
        track, warnings = _simulate(study, held)
        track = replace(track, widths=widths)
        return track, {}, [*warnings, *_band_warnings(track, experiment.start)]
    informed = informed_rows(experiment)
    first = replace(study, experiments=(experiment.first_rows(informed),))
    solution, warnings = _estimate(first, held, solver)
    head = _estimated(solution, held, _own_variances(solution, stored.kind))
    stds = np.where(solution.at_bound, np.nan, np.sqrt(head.estimate_variances()))
    found, widths = _estimated_widths(solution, stds, widths)
    estimates = {name: quantity for name, quantity in found.items() if name not in held.values}
    if informed == len(experiment.times):
        return Track(head.problem, head.z, head.variances, widths=widths), estimates, warnings
    since = experiment.times[informed - 1]
    # The last state sums up the past, unless an ODE has a dose, a delay or the like under way.
    if study.model.diffusion or study.model.discrete or not refusal(study, "scheme"):
        tail, remarks = _simulate(rest(study, informed), handover(solution, head, True))
        track = Continued(
            head.problem, head.z, head.variances, widths=widths, whole=experiment, tail=tail
        )
    else:
        track, remarks = _simulate(study, handover(solution, head, False))
        track, since = replace(track, widths=widths), np.nextafter(since, np.inf)
    return track, estimates, [*warnings, *remarks, *_band_warnings(track, since)]


def _estimate(study: Study, held: Held, solver: str) -> tuple[JointSolution, list[Caveat]]:
    found = optimise(held.apply(study), solver, keep_empty_rows=True)
    solution = cast(JointSolution, found.solution)
    # Correlations given the held values are not those of the bands.
    own = [warning for warning in solution.warnings if warning.kind != "high_correlation"]
    warnings = [*found.warnings, *own]
    if study.mesh.step is not None:
        # The given step was judged against bands that lacked the held values' share.
        settled = settle_mesh(
            _estimated(solution, held),
            lambda problem, start: _estimated(solve(problem, start, solver), held),
        )
        warnings = [w for w in warnings if w.kind != "coarse_mesh"] + settled.warnings
    return solution, warnings


def _own_variances(solution: Solution, covariance: str) -> Variances:
    """A new record may be too short to show its own noise, so its residuals can only widen."""
    if covariance == "hessian":
        return solution.variances
    try:
        corrected = COVARIANCES[covariance](solution)
    except CovarianceError:
        return solution.variances
    return lambda rows: np.maximum(solution.variances(rows), corrected.variances(rows))


def _simulate(study: Study, held: Held) -> tuple[Track, list[Caveat]]:
    problem = transcribe(held.apply(study), fitting=False)
    order = np.argsort(held.positions(problem))
    estimates = np.array(list(held.values.values()), dtype=float)[order]
    settled = problem.forecast(estimates, held.inverse.mapped(np.eye(len(order))[order]))
    return Track(settled.fit.problem, settled.fit.z, settled.fit.variances), settled.warnings


def _band_warnings(track: Track, since: float) -> Iterator[Caveat]:
    """Warn where the first-order band of a simulation, which runs from `since`, may mislead."""
    model = track.problem.study.model
    if _is_linear(model):
        return
    for name, curve in track.states.items():
        beyond = (curve.times >= since) & (curve.std > (np.abs(curve.value).max() or np.inf))
        if beyond.any():
            message = (
                f"From time {curve.times[beyond.argmax()]:.10g}, the band of {name} is wider than "
                "its whole path. Bands are first order and the model is nonlinear, so from there "
                "on they say only that the prediction is lost."
            )
            yield Caveat("wide_band", [name], message)
            return
    if model.diffusion:
        message = (
            f"From time {since:.10g}, this is the path without process noise, with a first-order "
            "band. The model is nonlinear, so noise may carry it outside, as to another well."
        )
        yield Caveat("first_order_band", list(model.diffusion), message)


def _is_linear(model: Model) -> bool:
    equations = model.dynamics | model.algebraic
    states = set(map(symengine.Symbol, equations))
    slopes = (rate.diff(x) for rate in equations.values() for x in rate.free_symbols & states)
    return states.isdisjoint(symbols_in(slopes))


def _estimated(solution: JointSolution, held: Held, own: Variances | None = None) -> Propagated:
    given = held.positions(solution.problem)
    sensitivity, own = solution.sensitivity(given), own or solution.variances
    return Propagated(solution.problem, solution.z, sensitivity, held.inverse, given, own)


def _estimated_widths(
    solution: Solution, stds: Floats, stored: Mapping[str, IntervalWidth]
) -> tuple[dict[str, Quantity], dict[str, IntervalWidth]]:
    """The estimates and the bands' widths, as wide as the new data or the stored fit demand."""
    intervals, values = Intervals(solution, stds**2), solution.estimates
    least = Z95 * max((width.noise for width in stored.values()), default=1.0)
    widening = np.where(
        intervals.freedom.grouping.sets_noise, 1, least / intervals.factors.half_width
    )
    ends = intervals.widened(np.maximum(widening, 1))
    rows = np.column_stack([values, stds, *ends]).tolist()
    widths = {}
    for name, own in intervals.bands[0].items():
        value, noise, sizes = stored.get(name, own)
        widths[name] = IntervalWidth(max(own.value, value), max(own.noise, noise), sizes)
    return dict(zip(solution.problem.names, (Quantity(*row) for row in rows), strict=True)), widths
