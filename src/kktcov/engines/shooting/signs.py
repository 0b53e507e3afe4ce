"""The algebraic variables whose equations show that they keep one sign, as concentrations do."""

from collections.abc import Sequence

import numpy as np
import symengine

from kktcov.arrays import Ints
from kktcov.study import Expr
from kktcov.study.expressions import symbols_in

# A variable may take either sign, or keeps that of a stated guess, or is also positive without one.
EITHER, AS_GUESSED, POSITIVE = range(3)


def kept_signs(equations: Sequence[Expr], variables: Sequence[Expr], varying: set[Expr]) -> Ints:
    """A current at a given power has a far root too, but passes through zero with that power."""
    kinds, unknown = dict.fromkeys(variables, EITHER), set(variables)
    for equation in (x for x in equations if _is_rational(x, unknown)):
        numerator, own = equation.as_numer_denom()[0], equation.free_symbols & unknown
        if len(own) > 1 and own - symbols_in(x for x in equations if x is not equation):
            continue  # It only defines the variable that no other equation has.
        for z in own:
            slope = numerator.diff(z)
            if slope.free_symbols & own - {z}:
                kinds[z] = POSITIVE  # This is mass action.
            elif own == {z} and z in slope.free_symbols:
                value, linear = (x.xreplace({z: 0}).free_symbols for x in (numerator, slope))
                # A total that drives the root also turns its slope, so Newton's method leaves it.
                is_balance = value and value <= linear
                kind = POSITIVE if is_balance else EITHER if value & varying else AS_GUESSED
                kinds[z] = max(kinds[z], kind)
    return np.array(list(kinds.values()), dtype=np.int64)


def _is_rational(equation: Expr, variables: set[Expr]) -> bool:
    roots = (x for x in equation.atoms(symengine.Pow) if not x.args[1].is_Integer)
    calls = (x for x in equation.atoms(symengine.Function, symengine.Piecewise))
    return all(variables.isdisjoint(x.free_symbols) for x in (*roots, *calls))
