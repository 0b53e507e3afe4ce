"""Refusing expressions that the constants make impossible, and equations of an index above 1."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import symengine

from kktcov.readers.entry import Entry
from kktcov.readers.spelling import listed
from kktcov.readers.terms import is_real
from kktcov.study import Expr, Unknown, value_of, with_values


class ValueChecks:
    """Each expression is checked once for each set of values of the constants in it."""

    def __init__(self, parameters: Mapping[str, Unknown]) -> None:
        self._guesses = {name: unknown.guess or 0.0 for name, unknown in parameters.items()}
        self._names_in = functools.cache(lambda expr: [x.name for x in expr.free_symbols])
        self._passed: set[tuple[object, ...]] = set()

    def check(
        self, expr: Expr, entry: Entry, constants: Mapping[str, float], positive: bool = False
    ) -> None:
        """An expression that must be `positive` must be so at the parameters' guesses too."""
        case = (expr, positive, *map(constants.get, self._names_in(expr)))
        if case in self._passed:
            return
        known = with_values(expr, constants)
        if not (is_real(known) if known.free_symbols else math.isfinite(value_of(known))):
            if not expr.atoms(symengine.Piecewise):  # where the branch may never be taken
                raise entry.error("is not a finite real number with the constants' values")
        elif positive:
            guessed = with_values(known, self._guesses)
            if not guessed.free_symbols and not (value := value_of(guessed)) > 0:
                when = " at the parameters' guesses" if known.free_symbols else ""
                raise entry.error(f"must be positive, but is {value:g}{when}")
        self._passed.add(case)


def check_index(equations: Mapping[str, Expr], entries: Mapping[str, Entry]) -> None:
    """Each equation needs an algebraic variable of its own among those that it contains.

    Otherwise their Jacobian is singular at any values, and the index is above 1.
    """
    if not equations:
        return
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    names = list(equations)
    contained = [{symbol.name for symbol in expr.free_symbols} for expr in equations.values()]
    pattern = np.array([[name in symbols for name in names] for symbols in contained])
    variable_of = maximum_bipartite_matching(csr_array(pattern), perm_type="column")
    if len(unmatched := np.flatnonzero(variable_of < 0)):
        row = unmatched[0]
        undetermined = [name for k, name in enumerate(names) if k not in variable_of]
        why = "that the other equations leave free" if pattern[row].any() else "at all"
        raise entries[names[row]].error(
            f"this equation has no algebraic variable {why}, so nothing determines "
            f"{listed(undetermined)}: the system's index is above 1. Differentiate the "
            "constraint until an algebraic variable appears in it, or use it to remove a state"
        )
