"""The parameter table: what is estimated, on which scale, and with which prior."""

import math
from collections.abc import Callable
from dataclasses import replace

from kktcov.readers.petab.tables import TsvRow, as_number
from kktcov.readers.spelling import quoted
from kktcov.study import Unknown
from kktcov.study.priors import Prior

# This many natural logarithms make one unit of a scale.
LOG_UNITS = {"lin": None, "log": 1.0, "log10": math.log(10)}
_ESTIMATE = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_PRIOR_COLUMNS = {
    1: ("objectivePriorType", "objectivePriorParameters"),
    2: ("priorDistribution", "priorParameters"),
}
# Each prior is built from so many of PEtab's arguments, the last of which is always positive.
_PRIORS: dict[str, tuple[int, Callable[..., Prior]]] = {
    "normal": (2, lambda mean, sd: Prior("normal", mean, sd)),
    "laplace": (2, lambda centre, scale: Prior("laplace", centre, scale)),
    "log-normal": (2, lambda mean, sd: Prior("lognormal", mean, sd)),
    "log-laplace": (2, lambda centre, scale: Prior("log_laplace", centre, scale)),
    "cauchy": (2, lambda centre, scale: Prior("cauchy", centre, scale)),
    "gamma": (2, lambda shape, scale: Prior("gamma", shape, 1 / scale)),
    "chisquare": (1, lambda dof: Prior("gamma", dof / 2, 0.5)),
    "exponential": (1, lambda scale: Prior("exponential", 1 / scale)),
    "rayleigh": (1, lambda scale: Prior("rayleigh", scale)),
}
# Version 1's words, as version 2's. Those that begin with parameterScale apply on that scale.
_VERSION_1 = {
    **{kind: kind for kind in ("uniform", "normal", "laplace")},
    **{f"log{kind.title()}": f"log-{kind}" for kind in ("normal", "laplace")},
    **{f"parameterScale{kind.title()}": kind for kind in ("uniform", "normal", "laplace")},
}


def read_parameter(row: TsvRow, version: int) -> Unknown | float:
    """An unknown, or the number if it is not estimated. A nominal value is its guess."""
    row.refuse(["priorDistribution"] if version == 1 else _PRIOR_COLUMNS[1], version)
    if (flag := row.text("estimate").lower()) not in _ESTIMATE:
        words = "1 or 0" if version == 1 else "true or false"
        raise row.error(f"estimate must be {words}, but is {quoted(row.text('estimate'))}")
    nominal = row.number("nominalValue", math.nan if _ESTIMATE[flag] else None)
    if math.isinf(nominal):
        raise row.error("nominalValue must be finite")
    if not _ESTIMATE[flag]:
        return nominal
    unit = LOG_UNITS[row.choice("parameterScale", LOG_UNITS, "lin")] if version == 1 else None
    guess = None if math.isnan(nominal) else nominal
    unknown = Unknown(guess, row.number("lowerBound"), row.number("upperBound"))
    if unit and unknown.lower < 0:
        raise row.error(f"on a logarithmic scale, lowerBound cannot be {unknown.lower:g}")
    unknown = _with_prior(unknown, row, version, unit)
    if not unknown.lower <= unknown.upper:
        raise row.error(
            f"no value lies between {unknown.lower:g} and {unknown.upper:g}, where the bounds "
            "and the prior leave it"
        )
    if unknown.lower == unknown.upper:
        return unknown.lower
    # Version 2 leaves the scale to the tool. It does not move the optimum.
    wanted = unit is not None if version == 1 else unknown.lower > 0
    log = wanted and not nominal <= 0
    return replace(unknown, log=log, density_in_log=log and unknown.density_in_log)


def with_guess(unknown: Unknown) -> Unknown:
    """The middle of the prior takes the place of a missing nominal value."""
    lower, upper = unknown.lower, unknown.upper
    if unknown.guess is not None:
        return unknown
    if unknown.prior is None and math.isfinite(upper - lower):
        guess = math.sqrt(lower * upper) if unknown.log and lower > 0 else (lower + upper) / 2
    else:
        guess = min(max(unknown.prior.centre if unknown.prior else 1.0, lower), upper)
    return replace(unknown, guess=guess)


def _with_prior(unknown: Unknown, row: TsvRow, version: int, unit: float | None) -> Unknown:
    kind_column, arguments_column = _PRIOR_COLUMNS[version]
    if version == 1:
        word = row.choice(kind_column, _VERSION_1, "parameterScaleUniform")
        kind, unit = _VERSION_1[word], unit if word.startswith("parameterScale") else None
    else:
        kind = row.choice(kind_column, ("uniform", "log-uniform", *_PRIORS), "uniform")
    unknown = replace(unknown, density_in_log=unit is not None)
    if kind == "uniform" and not row.text(arguments_column):
        return unknown
    count, build = _PRIORS.get(kind, (2, None))
    texts = row.text(arguments_column).split(";")
    arguments = [value for value in map(as_number, texts) if value is not None]
    if not len(arguments) == len(texts) == count or not all(map(math.isfinite, arguments)):
        form = "a number" if count == 1 else "two numbers, with a semicolon between them"
        raise row.error(f"{arguments_column} must be {form}, for a {kind} prior")
    if kind == "uniform":
        return _within(unknown, *(_unscaled(end, unit) for end in arguments))
    if build is None:
        if not 0 < arguments[0] < arguments[1]:
            raise row.error("the ends of a log-uniform prior must be positive and increasing")
        prior = Prior("log_uniform", *map(math.log, arguments))
        return _within(replace(unknown, prior=prior), *arguments)
    if min(arguments if kind == "gamma" else arguments[-1:]) <= 0:
        raise row.error(f"the scale and shape of a {kind} prior must be positive")
    prior = build(*arguments)
    if unit is not None:
        prior = Prior(f"{kind}_on_log_scale", *(unit * argument for argument in arguments))
    return _within(replace(unknown, prior=prior), *prior.family.support)


def _unscaled(value: float, unit: float | None) -> float:
    try:
        return value if unit is None else math.exp(unit * value)
    except OverflowError:
        return math.inf


def _within(unknown: Unknown, lower: float, upper: float) -> Unknown:
    return replace(unknown, lower=max(unknown.lower, lower), upper=min(unknown.upper, upper))
