"""A figure with its Monte Carlo error. The error is rounded up, and left out if it is unknown."""

import math

from kktcov.pipeline.tex import fixed, percent, upwards


def plus_minus(value: float, error: float, decimals: int) -> str:
    return _joined(fixed(value, decimals), fixed(upwards(error, decimals), decimals), error)


def percent_plus_minus(fraction: float, error: float) -> str:
    return _joined(percent(fraction), percent(upwards(error, 3)), error)


def concise(value: float, error: float, decimals: int) -> str:
    """A table's figure, whose error follows in brackets, in units of the last digit."""
    digits = f"({math.ceil(error * 10**decimals):,})" if math.isfinite(error + value) else ""
    return fixed(value, decimals) + digits


def concise_percent(fraction: float, error: float) -> str:
    """A percentage as `concise` writes it. The per cent sign is in the column's heading."""
    return concise(100 * fraction, 100 * error, 1)


def _joined(value: str, spread: str, error: float) -> str:
    """The value ± its spread, in a group of its own, within which TeX breaks no line."""
    return rf"\ensuremath{{{{{value} \pm {spread}}}}}" if math.isfinite(error) else value
