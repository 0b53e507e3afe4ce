"""Whether a covariance exists, and which variables are to blame when it does not.

It exists when K has as many positive eigenvalues as there are variables. Rounding and a solver's
tolerance can turn a zero eigenvalue into a tiny one of either sign, so the count is not enough.
Each test here is a pure number, the same in any units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from kktcov.arrays import Bools, Floats, Ints
from kktcov.errors import CovarianceError
from kktcov.kkt.arguments import Names
from kktcov.kkt.collinearity import flat_error
from kktcov.kkt.inverse import KktInverse
from kktcov.kkt.scaling import equilibrate, level_scales
from kktcov.words import in_words

_FLAT_INFLATION = 1e12
_FLAT_INFLATION_IF_NEGATIVE = 1e6
_UNSETTLED = 0.25
_NOISY = 0.02
_DIFFERENCE_STEP = 0.1
_MOST_ROUNDS = 30
_MOST_FACTORS = 6


@dataclass(frozen=True)
class Surroundings:
    """The KKT equations' residual at the point, and their matrix at a given step from it.

    `offset` is the step that puts the rows left out of K exactly at their limits; the residual is
    the one after it. `noise` is a sample of the Hessian's error, if it comes from differences.
    """

    residual: Floats
    matrix_at: Callable[[Floats], sparse.csr_array | None]
    offset: Floats | float = 0.0
    noise: sparse.csr_array | None = None


def checked_inverse(
    inverse: KktInverse, names: Names, focus: Ints | None, surroundings: Surroundings | None
) -> KktInverse:
    """The inverse without redundant constraints, or a CovarianceError that says why none exists."""
    anchors: list[int] = []
    spreads: list[float] = []
    for _ in range(_MOST_ROUNDS):
        inverse = inverse.without_near_redundancy()
        found = flat_anchors(inverse, surroundings)
        if not found.size:
            break
        # Holding one variable of each flat direction shows the others, and any further fault.
        anchors.extend(found)
        spreads.extend(np.where(inverse.std > 0, inverse.std, 1e7 * _units(inverse))[found])
        inverse = inverse.without(found)

    if anchors:
        doubt = "If the solver stopped early, solve again with a tighter tolerance."
        if surroundings is not None and surroundings.noise is not None:
            doubt += " A hessian() method would show curvature too slight for differences."
        moved = _in_focus(_moved_by(inverse, anchors, spreads), focus)
        raise flat_error(names.of(moved), f"({doubt})")
    if inverse.missing_curvature > 0:
        raise _not_a_minimum(inverse, names, focus)
    if inverse.missing_curvature < 0 or inverse.broken[inverse.zero_pivots].any():
        raise CovarianceError(
            "some constraints are so nearly dependent that their rank cannot be told: "
            "remove those that follow from the others"
        )
    return inverse


def flat_anchors(inverse: KktInverse, surroundings: Surroundings | None) -> Ints:
    """Variables that move in a flat direction, at most one for each."""
    n = inverse.variables
    zero = inverse.zero_pivots
    if np.any(zero < n):
        return zero[zero < n]
    if zero.size and inverse.missing_curvature > 0:
        left_out = inverse.ldl.zero_pivots
        weights = np.random.default_rng(0).uniform(1, 2, len(left_out)) * inverse.kept[left_out]
        null = abs(inverse.ldl.null_vector(weights))
        if null[:n].max() > 1e-6 * null.max():
            return np.argmax(null[:n], keepdims=True)
    limit = _FLAT_INFLATION_IF_NEGATIVE if inverse.missing_curvature > 0 else _FLAT_INFLATION
    if inverse.inflation.max() > limit:
        return np.argmax(inverse.inflation, keepdims=True)
    if surroundings is None:
        return _curved_by_a_product(inverse)
    if surroundings.noise is not None:
        shares = _shares(inverse, surroundings.noise)
        if max(abs(shares.sum()), np.linalg.norm(shares.data)) > _NOISY:
            return _blamed(inverse, abs(shares).sum(axis=1))
    return _unsettled(inverse, surroundings)


def _unsettled(inverse: KktInverse, surroundings: Surroundings) -> Ints:
    """A variable whose curvature is an effect of stopping short of the optimum.

    Along a Newton step log|det K| changes at the rate tr(K⁻¹ dK). That is about zero near a regular
    optimum, -1 for each direction that is flat there, and -2/3 for a cost like p⁴.
    """
    step = _DIFFERENCE_STEP * (surroundings.offset - inverse.solve(surroundings.residual))
    ahead, behind = surroundings.matrix_at(step), surroundings.matrix_at(-step)
    if ahead is None or behind is None:
        return _curved_by_a_product(inverse)
    rates = _shares(inverse, (ahead - behind) / (2 * _DIFFERENCE_STEP)).sum(axis=1)
    if not abs(rates.sum()) > _UNSETTLED:
        return np.empty(0, np.int64)
    return _blamed(inverse, np.sign(rates.sum()) * rates)


def _shares(inverse: KktInverse, change: sparse.csr_array) -> sparse.csr_array:
    """What each entry of a small change to K, or to its leading block, adds to log|det K|."""
    size = change.shape[0]
    scale = sparse.diags_array(inverse.scale[:size])
    selected = inverse.with_values(inverse.inverse_values)
    return (scale @ change @ scale).multiply(selected[:size, :size])


def _blamed(inverse: KktInverse, shares: Floats) -> Ints:
    blame = shares[: inverse.variables]
    if inverse.inflation.max() > _FLAT_INFLATION_IF_NEGATIVE:
        blame = inverse.inflation
    return np.argmax(np.where(inverse.std > 0, blame, -np.inf), keepdims=True)


def _curved_by_a_product(inverse: KktInverse) -> Ints:
    """A variable whose curvature is what a solver's tolerance leaves of a product's.

    If a and b enter the constraints only as ab, the Hessian's entry for the pair is the cost's
    slope in ab, which is not quite zero. The sign of it is a direction that gets all its curvature
    from such entries and moves nothing else, though a constraint ties it to variables that are
    uncertain too, but far less so.
    """
    n, rows, columns = inverse.variables, inverse.rows, inverse.columns
    values, diagonal = inverse.scaled.data, inverse.scaled.diagonal()
    shares = values * inverse.inverse_values  # the Hessian's add up to the degrees of freedom
    pairs = np.flatnonzero((abs(shares) > 0.02) & (rows < n) & (columns < n))
    pairs = pairs[values[pairs] ** 2 > 2 * abs(diagonal[rows[pairs]] * diagonal[columns[pairs]])]
    if not pairs.size:
        return pairs
    links = sparse.coo_array((np.ones(len(pairs)), (rows[pairs], columns[pairs])), shape=(n, n))
    _, groups = connected_components(links)
    totals = np.bincount(groups[rows[pairs]], shares[pairs])
    for group in np.flatnonzero((totals > 0.9) & (totals < _MOST_FACTORS))[:_MOST_ROUNDS]:
        inside = groups == group
        outside = ~inside & (inverse.std > 0)
        terms = abs(inverse.scaled[n:, :n]) * (inverse.std / inverse.scale[:n])
        own, others = ((terms * part).max(axis=1).toarray() for part in (inside, outside))
        anchor = np.argmax(inside & (inverse.std > 0), keepdims=True)
        column = inverse.solve(1.0 * (np.arange(n) == anchor))[:n]
        alone = abs(column[outside]) < 1e-3 * inverse.std[anchor] * inverse.std[outside]
        if alone.all() and np.any((own > 100 * others) & (others > 0)):
            return anchor
    return np.empty(0, np.int64)


def _moved_by(held: KktInverse, anchors: list[int], spreads: list[float]) -> Bools:
    """The variables whose uncertainty is mostly that of the anchors, which `held` holds fixed."""
    n = held.variables
    moved = np.zeros(n, bool)
    moved[anchors] = True
    floor = np.maximum(held.std, 1e-6 * _units(held))
    for seed in range(2):
        move = np.zeros(len(held.scale))
        move[anchors] = spreads * np.random.default_rng(seed).uniform(1, 2, len(anchors))
        moved |= abs(held.solve(held.matrix @ move)[:n]) > 10 * floor
    return moved


def _units(inverse: KktInverse) -> Floats:
    """The variables' scales. The factorisation's own shrink for those that have no variance.

    Level scales are taken where they follow the standard deviations far better.
    """
    n, known = inverse.variables, inverse.std > 0
    free, level = equilibrate(inverse.matrix)[:n], level_scales(inverse.matrix, n)[:n]
    if known.any():
        free_range, level_range = (
            np.ptp(np.log10((inverse.std / s)[known])) for s in (free, level)
        )
        if level_range < free_range - 2:
            return 1e-2 * level
    return np.maximum(inverse.scale[:n], 1e-2 * free)


def _in_focus(guilty: Bools, focus: Ints | None) -> Ints:
    if focus is not None and guilty[focus].any():
        return focus[guilty[focus]]
    return np.flatnonzero(guilty)


def _not_a_minimum(inverse: KktInverse, names: Names, focus: Ints | None) -> CovarianceError:
    guilty = names.of(_in_focus(_falling(inverse), focus))
    kind = "a maximum" if inverse.ldl.positive == inverse.rank else "a saddle"
    along = f" along a direction that moves {in_words(guilty)}" if guilty else ""
    return CovarianceError(
        f"no covariance exists: the point is {kind}, not a minimum; the cost curves downwards"
        f"{along}. Solve again from another start. The Hessian must be that of the minimised "
        "Lagrangian: negate that of a log-likelihood, and check the multipliers' sign.",
        guilty,
    )


def _falling(inverse: KktInverse) -> Bools:
    """The variables that lead a direction of negative curvature: an eigenvector of K⁻¹'s corner."""
    n, size = inverse.variables, len(inverse.scale)
    spread = inverse.std / inverse.scale[:n]
    unit = np.maximum(spread, 1e-3 * np.minimum(spread.max(), 1.0)) + (spread.max() == 0)

    def corner(vectors: Floats) -> Floats:
        padded = np.zeros((size, vectors.size // n))
        padded[:n] = vectors.reshape(n, -1) / unit[:, None]
        return inverse.ldl.solve(padded)[:n] / unit[:, None]

    if n <= 200:
        values, vectors = np.linalg.eigh(corner(np.eye(n)))
        vectors = vectors[:, values < 1e-6 * min(values[0], 0.0)]
    else:
        start = np.random.default_rng(0).standard_normal(n)
        operator = LinearOperator((n, n), corner, dtype=float)
        try:
            _, vectors = eigsh(operator, 1, which="SA", v0=start, tol=1e-3, maxiter=30)
        except ArpackError:
            return inverse.ldl.inverse_diagonal[:n] < 0
    weight = np.linalg.norm(vectors, axis=1)
    return weight > 0.2 * weight.max()
