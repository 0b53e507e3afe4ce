"""Random effects, written in terms of independent standard normal variables.

Those are parameters of each experiment's own, so every transcription runs them as it stands.
Laplace's method gives the same in either form, and this one is defined where a deviation is zero.
"""

import itertools

import symengine

from kktcov.readers.entry import Entry, Sections, section
from kktcov.readers.spelling import quoted, suggestion
from kktcov.study import Expr, Unknown
from kktcov.study.priors import Prior

# At ±1 the factor of the correlations has no derivative, so the bounds lie just inside.
_STRONGEST = 1 - 1e-6


def standard_name(effect: str) -> str:
    return f"standard({effect})"


def read_mixtures(study: Sections) -> tuple[dict[str, Expr], dict[str, Unknown]]:
    """Each effect in units of its standard deviation; and the parameters that this takes."""
    effects = section(study, "random")
    standard = {name: symengine.Symbol(standard_name(name)) for name in effects}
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
