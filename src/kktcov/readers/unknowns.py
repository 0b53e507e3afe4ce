"""Parameters, estimated initial states and random effects: their guesses, bounds and priors."""

import itertools
import math
from dataclasses import replace

import symengine

from kktcov.readers.entry import Entry, Sections, section
from kktcov.readers.spelling import quoted, suggestion
from kktcov.study import Expr, Unknown
from kktcov.study.priors import FAMILIES, STUDY_FILE_KINDS, Prior

_KEYS = ("guess", "lower", "upper", "prior", "scale")
# Every other argument is a scale, a rate or a shape, and is positive.
_LOCATIONS = ("mean", "centre")
# At ±1 the factor of the correlations has no derivative, so the bounds lie just inside.
_STRONGEST = 1 - 1e-6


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
    prior = _read_prior(fields["prior"]) if "prior" in fields else None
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


def _read_prior(entry: Entry) -> Prior:
    if not entry.is_mapping or len(fields := entry.fields(STUDY_FILE_KINDS)) != 1:
        raise entry.error(f"a prior is {' or '.join(map(_form, STUDY_FILE_KINDS))}")
    ((kind, given),) = fields.items()
    names = FAMILIES[kind].arguments
    items = given.one_or_more()
    if len(items) != len(names):
        count = "one number" if len(names) == 1 else "two numbers"
        raise given.error(f"expected {count}: a prior is {_form(kind)}")
    numbers = [item.number() for item in items]
    for name, number in zip(names, numbers, strict=True):
        if number <= 0 and not name.startswith(_LOCATIONS):
            raise given.error(f"the prior's {name.split()[0]} must be positive, but is {number:g}")
    return Prior(kind, *numbers)


def _form(kind: str) -> str:
    names = FAMILIES[kind].arguments
    return f"{{{kind}: {names[0] if len(names) == 1 else '[' + ', '.join(names) + ']'}}}"


def read_mixtures(study: Sections) -> tuple[dict[str, Expr], dict[str, Unknown]]:
    """Return each random effect in units of its deviation, and the parameters that this takes.

    An effect mixes independent standard normal variables, which are parameters of each experiment's
    own. Laplace's method gives the same in either form, and this one allows a deviation of zero.
    """
    effects = section(study, "random")
    standard = {name: symengine.Symbol(f"standard({name})") for name in effects}
    names = _correlated(study["correlated"], list(effects)) if "correlated" in study else []
    pairs = {(a, b): f"corr({a},{b})" for a, b in itertools.combinations(names, 2)}
    mixtures = dict(standard)
    factor: dict[tuple[str, str], Expr] = {}
    for i, row in enumerate(names):  # Cholesky's factor of the correlations, row by row.
        for j, column in enumerate(names[: i + 1]):
            explained = sum(factor[row, other] * factor[column, other] for other in names[:j])
            factor[row, column] = (
                symengine.sqrt(1 - explained)
                if i == j
                else (symengine.Symbol(pairs[column, row]) - explained) / factor[column, column]
            )
        mixtures[row] = sum(factor[row, other] * standard[other] for other in names[: i + 1])
    parameters = {name: Unknown(0.0, -_STRONGEST, _STRONGEST) for name in pairs.values()}
    draw = Unknown(0.0, prior=Prior("normal", 0.0, 1.0), per_experiment=True, random=True)
    return mixtures, parameters | {symbol.name: draw for symbol in standard.values()}


def _correlated(entry: Entry, effects: list[str]) -> list[str]:
    if not entry.is_list or len(entry.items()) < 2:
        raise entry.error("is a list of two or more of the names under `random`")
    names: list[str] = []
    for item in entry.items():
        name = item.text("a name")
        if name not in effects:
            hint = suggestion(name, effects, "random effects")
            raise item.error(f"{quoted(name)} is not under `random`{hint}")
        if name in names:
            raise item.error(f"{quoted(name)} is listed twice")
        names.append(name)
    return names
