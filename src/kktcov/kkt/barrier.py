"""How much each limit matters, from the matrix that an interior-point solver would factorise.

A concentration that has decayed to 1e-20 lies at its bound of zero, and the solver leaves a
multiplier on it. Yet the bound holds nothing back: the model alone keeps the state there.
"""

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats
from kktcov.kkt.inverse import invert, kkt_matrix
from kktcov.kkt.optimality import KktPoint

_LEAST_SLACK = 1e-14
_TOUCHING_STIFFNESS = 1e4


def leverage(point: KktPoint) -> Floats:
    """For each limit, the share of its value's precision that comes from pressing against it.

    A limit acts as a spring of stiffness push / slack. The share is near one if the limit binds,
    and is split between limits that act as one.
    """
    n, unit = len(point.x), point.unit
    springs: Floats = np.maximum(
        point.press / np.maximum(abs(point.slack), _LEAST_SLACK * unit),
        point.touching * _TOUCHING_STIFFNESS / unit**2,
    )
    springs[point.fixed] = 0.0
    if not springs.any():
        return springs

    # The value of each inequality that presses becomes a variable, to carry its spring.
    rows = np.flatnonzero(springs[n:])
    owners = np.concatenate([np.arange(n), n + rows])
    hessian = sparse.block_diag([point.hessian, sparse.csr_array((len(rows),) * 2)], format="csr")
    values = sparse.eye_array(len(springs) - n, format="csc")[:, rows]
    matrix = kkt_matrix(
        hessian + sparse.diags_array(springs[owners], format="csr"),
        sparse.hstack([point.jacobian, -values], format="csr"),
    )
    kept = np.concatenate([~point.fixed[owners], (point.fixed | (springs > 0))[n:]])
    springs[owners] *= invert(matrix, len(owners), kept).without_near_redundancy().std ** 2
    return springs
