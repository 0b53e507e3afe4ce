"""An output's noise: the keys that state it, and what it allows the measurements to be."""

from collections.abc import Callable

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats, Ints
from kktcov.compiler import Compiled
from kktcov.readers.entry import Entry
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.series import DataRows
from kktcov.readers.tables.source import Source
from kktcov.study import TIME, Expr, Output, likelihood_of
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


def check_values(output: Output, values: Floats, column: str, source: Source, lines: Ints) -> None:
    """A censored measurement's value is its limit."""
    wrong, demand = likelihood_of(output).impossible(values)
    if wrong.any():
        line, value = min(zip(lines[wrong], values[wrong], strict=True))
        raise source.error(
            f"column {quoted(column)}: {value:g} is not {demand}, as a measurement with "
            f"{output.noise} noise must be; leave the cell empty, or use another noise",
            int(line),
        )


def check_counts(
    name: str, output: Output, series: DataRows, constants: dict[str, float], source: Source
) -> Bools:
    """Check counts against their trials and limits, and return the rows that have no trial."""
    likelihood, counts = likelihood_of(output), series.outputs[name]
    untried = np.zeros(len(counts), dtype=bool)
    if not likelihood.counts:
        return untried
    side = series.censored.get(name, np.zeros(len(counts)))
    for row in np.flatnonzero((side < 0) & (counts == 0))[:1]:
        raise source.error(f"output {quoted(name)}: no count lies below 0", int(series.lines[row]))
    known = {str(TIME): series.times, **constants, **series.inputs}
    symbols = sorted(output.sigma.free_symbols, key=str)
    if not all(str(symbol) in known for symbol in symbols):
        return untried
    given = np.column_stack(
        np.broadcast_arrays(counts, *(known[str(symbol)] for symbol in symbols))
    )
    sigma = Compiled([output.sigma], symbols)(given[:, 1:])[:, 0]
    for row in np.flatnonzero(likelihood.exceeding(counts + side, sigma))[:1]:
        raise source.error(
            f"output {quoted(name)}: {('', '>', '<')[int(side[row])]}{counts[row]:g} cannot be the "
            f"count in {sigma[row]:g} {likelihood.argument}",
            int(series.lines[row]),
        )
    return sigma == 0 if likelihood.argument == "trials" else untried
