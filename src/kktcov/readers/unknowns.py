"""Parameters and estimated initial states: their guesses, bounds and priors."""

import math
from dataclasses import replace

from kktcov.readers.entry import Entry
from kktcov.readers.priors import read_prior
from kktcov.study import Unknown

_KEYS = ("guess", "lower", "upper", "prior", "scale")


def read_parameter(entry: Entry) -> Unknown:
    if not entry.is_mapping:
        entry.text("a guess")
        return Unknown(entry.number())
    fields = entry.fields((*_KEYS, "per_experiment"))
    unknown = _read(entry, fields)
    if unknown.guess is None:
        raise entry.error("the key 'guess' is missing")
    own = "per_experiment" in fields and fields["per_experiment"].flag()
    return replace(unknown, per_experiment=own)


def read_initial(entry: Entry) -> Unknown:
    return _read(entry, entry.fields(_KEYS))


def kept_positive(unknown: Unknown, entry: Entry, reason: str) -> Unknown:
    if unknown.guess is not None and unknown.guess <= 0:
        raise entry.error(f"the guess must be positive, not {unknown.guess:g}, because {reason}")
    if unknown.upper <= 0:
        raise entry.error(f"upper must be positive, not {unknown.upper:g}, because {reason}")
    return replace(unknown, lower=max(unknown.lower, 0.0))


def _read(entry: Entry, fields: dict[str, Entry]) -> Unknown:
    guess = fields["guess"].number() if "guess" in fields else None
    lower = fields["lower"].number(infinite=True) if "lower" in fields else -math.inf
    upper = fields["upper"].number(infinite=True) if "upper" in fields else math.inf
    prior = read_prior(fields["prior"]) if "prior" in fields else None
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise entry.error(f"no value lies between the bounds: lower {lower:g}, upper {upper:g}")
    if lower == upper:
        return Unknown(lower, lower, upper)
    if guess is not None and not lower <= guess <= upper:
        side = f"below lower ({lower:g})" if guess < lower else f"above upper ({upper:g})"
        raise entry.error(f"the guess {guess:g} is outside its bounds: it is {side}")
    unknown = Unknown(guess, lower, upper, prior)
    if "scale" in fields and fields["scale"].choice(("linear", "log")) == "log":
        unknown = kept_positive(replace(unknown, log=True), entry, "its scale is log")
    if prior is None:
        return unknown
    least, most = prior.family.support
    if least == 0:
        unknown = kept_positive(unknown, entry, f"the prior is {prior.kind}")
    if max(lower, guess or lower) >= most:
        raise entry.error(f"the estimate must be below {most:g}, because the prior is {prior.kind}")
    return replace(unknown, upper=min(upper, most))
