"""An output's noise, from the keys that state it."""

from collections.abc import Callable

import symengine

from kktcov.readers.entry import Entry
from kktcov.study import Expr
from kktcov.study.likelihoods import LIKELIHOODS

_ARGUMENTS = tuple(dict.fromkeys(key for kind in LIKELIHOODS.values() if (key := kind.argument)))
NOISE_KEYS = (*_ARGUMENTS, "noise", "dof")


def read_noise(
    entry: Entry, fields: dict[str, Entry], positive: Callable[[Entry, str], Expr]
) -> tuple[Expr, str, float | None]:
    """An `Output`'s sigma, noise and dof. `positive` reads the expression under a key."""
    name = fields["noise"].choice(LIKELIHOODS) if "noise" in fields else "normal"
    likelihood = LIKELIHOODS[name]
    if likelihood.takes_dof and "dof" not in fields:
        raise entry.error(f"{name} noise needs `dof`, its degrees of freedom")
    if not likelihood.takes_dof and "dof" in fields:
        takers = (f"`noise: {other}`" for other, kind in LIKELIHOODS.items() if kind.takes_dof)
        raise fields["dof"].error(f"applies only with {' or '.join(takers)}")
    key = likelihood.argument
    for other in _ARGUMENTS:
        if other != key and other in fields:
            instead = f"it takes `{key}`" if key else "its value alone sets its spread"
            raise fields[other].error(f"{name} noise has no `{other}`: {instead}")
    if key and key not in fields:
        raise entry.error(f"the key '{key}' is missing")
    sigma = positive(fields[key], key) if key else symengine.Integer(1)
    return sigma, name, fields["dof"].positive() if "dof" in fields else None
