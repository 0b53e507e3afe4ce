"""Monte Carlo errors: the standard errors of figures that come from independent runs."""

from typing import Any

import numpy as np

from kktcov.arrays import Floats

NOMINAL = 0.95
# A coverage counts as nominal within three Monte Carlo errors, kept between these limits: less is
# of no consequence, and more would let a handful of runs confirm anything.
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 0.02, 0.05


def mean_error(values: Floats) -> Any:
    """The error of the mean over the first axis, or NaN for a single value."""
    if len(values) < 2:
        return np.nan
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def std_error(values: Floats) -> Any:
    """The error of the std, by the delta method, so the values need not be normal."""
    return mean_error((values - values.mean(axis=0)) ** 2) / (2 * values.std(axis=0, ddof=1))


def share_error(share: Any, runs: Any) -> Any:
    """The binomial error, with a success and a failure added, so that 0 and 1 have one too."""
    padded = (share * runs + 1) / (runs + 2)
    return np.sqrt(padded * (1 - padded) / runs)


def bias_error(bias: Any, runs: Any) -> Any:
    """The error of a bias that is in units of the same runs' standard deviation."""
    return np.sqrt((1 + bias**2 / 2) / runs)


def coverage_allowance(runs: int) -> float:
    """How far from 95% a coverage over so many runs may lie, to a tenth of a point."""
    errors = 3 * (NOMINAL * (1 - NOMINAL) / runs) ** 0.5
    return round(min(max(errors, _LEAST_ALLOWANCE), _MOST_ALLOWANCE), 3)
