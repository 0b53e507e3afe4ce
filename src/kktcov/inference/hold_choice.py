"""The hold that suits an input, where the study states none."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.search.optimise import Optimum
from kktcov.study import Hold, Study
from kktcov.study.guesses import with_guesses
from kktcov.study.holds import driving_inputs, looks_switched, with_holds

# A smooth input is never tried as `previous`, which would only mimic a delay.
_SMOOTHER: dict[Hold, Hold] = {"previous": "linear", "linear": "spline"}
_DECISIVE = 5.0  # of the log-likelihood
_NOTABLE = 0.5  # standard deviations


def with_best_holds(
    study: Study, found: Optimum, refit: Callable[[Study], Optimum]
) -> tuple[Study, Optimum]:
    """Try each input's other hold from the optimum so far, and keep it if that gains enough.

    A gain may absorb what a hold does to a regular input, and then only the estimates differ.
    """
    shifts = {}
    open_holds = [name for name in driving_inputs(study.model) if name in study.assumed_holds]
    for name in open_holds if not study.model.discrete else ():
        hold = _SMOOTHER[study.model.inputs[name]]
        if all(_is_straight(record.times, record.inputs[name]) for record in study.experiments):
            continue
        if hold == "spline" and any(
            _is_stepped(e.times, e.inputs[name]) for e in study.experiments
        ):
            hold = "previous"
        solution, other = found.solution, with_holds(study, {name: hold})
        with contextlib.suppress(ConvergenceError, CovarianceError):
            rival = refit(with_guesses(other, solution.by_name))
            if rival.solution.log_likelihood > solution.log_likelihood + _DECISIVE:
                study, found = other, found.improved_to(rival)
            elif rival.solution.log_likelihood > solution.log_likelihood - _DECISIVE:
                shift = rival.solution.estimates - solution.estimates
                if (shift**2 > _NOTABLE**2 * solution.estimate_variances()).any():
                    shifts[name] = shift
    return study, replace(found, hold_shifts=shifts)


def _is_stepped(times: np.ndarray, values: np.ndarray) -> bool:
    """Small steps may be a slow signal's rounding, or a set point's own. Only the data can tell."""
    return looks_switched(times, values, least=0.0)


def _is_straight(times: np.ndarray, values: np.ndarray) -> bool:
    return bool(np.allclose(values, np.interp(times, times[[0, -1]], values[[0, -1]]), 1e-9, 0))
