"""Whether algebraic equations determine their variables, as those of index 1 do."""

from collections.abc import Mapping

import numpy as np

from kktcov.readers.entry import Entry
from kktcov.readers.spelling import listed
from kktcov.study import Expr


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
