"""Multipliers of ordinary size, in place of those that redundant constraints leave undetermined.

IPOPT often returns 1e12 and -1e12 for a constraint stated twice. The Lagrangian's gradient and
Hessian are then mostly rounding error, though the solution itself is sound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats
from kktcov.kkt.inverse import invert, kkt_matrix
from kktcov.kkt.optimality import KktPoint

_EXCESSIVE = 1e3
_LEAST_ROOM = 1e-4


def moderated(given: Floats, point_with: Callable[[Floats], KktPoint]) -> Floats:
    """The given multipliers, or new ones if they are excessive and the equalities dependent.

    A Hessian sets the units: first the objective's alone, then the Lagrangian's with the
    multipliers just found, since a variable's curvature may all come from a constraint.
    """
    found = np.zeros(len(given))
    for _ in range(2):
        found = _least_squares(replace(point_with(found), multipliers=given))
        if found is given:
            break
    return found


def _least_squares(point: KktPoint) -> Floats:
    n, given = len(point.x), point.multipliers
    free, equality, unit = ~point.fixed[:n], point.fixed[n:], point.unit[:n]

    def force(multipliers: Floats) -> float:
        terms = abs(multipliers * equality) @ abs(point.jacobian)
        return float((terms * unit)[free].max(initial=0.0))

    if force(given) <= _EXCESSIVE * (abs(point.gradient) * unit)[free].max(initial=0.0):
        return given

    # A slope counts for little where a bound can take it up.
    room = np.clip(point.slack[:n], _LEAST_ROOM * unit, unit)
    matrix = kkt_matrix(sparse.diags_array(room**-2, format="csr"), point.jacobian)
    active = point.at_limit[n:]
    inverse = invert(matrix, n, np.concatenate([free, active])).without_near_redundancy()
    if inverse.rank == active.sum():
        return given
    found = -inverse.solve(point.gradient)[n:]
    return found if force(given) > 10 * force(found) else given
