"""The covariance of a constrained estimate.

Let x minimise a negative log density subject to c(x) = 0, with H the Hessian of the Lagrangian and
J the constraints' Jacobian. The covariance Σ of x is the leading block of the inverse of
K = [[H, Jᵀ], [J, 0]]. It equals Z(ZᵀHZ)⁻¹Zᵀ for any basis Z of J's null space, so nobody has to say
which variables are independent.

The cost must be the negative log density itself: a plain sum of squares gives Σ/(2σ²). The units
of variables and constraints do not matter, nor do redundant constraints. Variables on a bound are
held there. If ZᵀHZ is not positive definite there is no covariance, and none is returned.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.errors import Caveat, InputError
from kktcov.kkt.arguments import Names, Which, as_floats, as_hessian, as_matrix, as_vector
from kktcov.kkt.collinearity import bound_warnings, collinear_groups, likely_parameters
from kktcov.kkt.existence import Surroundings, checked_inverse
from kktcov.kkt.inverse import KktInverse, invert, kkt_matrix
from kktcov.kkt.scaling import entry_rows
from kktcov.words import in_words

_FEW_SOLVES = 30
_LONGEST_ROW = 100
_PAIRS_AT_ONCE = 1_000_000


class Covariance:
    """The covariance of all the variables, held as a sparse factorisation.

    Make one with `Covariance.from_kkt` or `kktcov.covariance`. Wherever a method takes `which`, it
    is an index, a name, several of either, a slice or a mask. A variable on a bound has NaN
    figures, and those of the others are conditional on it.
    """

    def __init__(
        self,
        inverse: KktInverse,
        names: Names,
        at_bound: Ints,
        focus: Ints | None,
        caveats: Iterable[Caveat] = (),
        undefined: Iterable[int] = (),
    ) -> None:
        self._inverse, self._names, self._focus = inverse, names, focus
        self._caveats, self._undefined = list(caveats), list(undefined)
        self._at_bound = np.zeros(names.size, bool)
        self._at_bound[at_bound] = True

    @classmethod
    def from_kkt(
        cls,
        hessian: Any,
        jacobian: Any = None,
        names: Iterable[str] | None = None,
        *,
        at_bound: Which = (),
        constant: Which = (),
        focus: Which = None,
        residual: Any = None,
        nearby: Callable[[Floats, Floats], tuple[Any, Any]] | None = None,
    ) -> "Covariance":
        """The covariance from the derivatives at a minimum, or a CovarianceError if it has none.

        Args:
            hessian: of the minimised Lagrangian; full and symmetric, sparse or dense.
            jacobian: of the equality constraints and the active inequalities, or None.
            names: one for each variable; `x[0]`, `x[1]`, ... by default.
            at_bound: the variables on an active bound.
            constant: the variables whose value is given. Their standard deviation is zero.
            focus: the variables that errors and warnings should name, such as the parameters.
            residual: the Lagrangian's gradient followed by the constraints' values.
            nearby: gives (hessian, jacobian) after a small step in (variables, multipliers). With
                `residual`, it tells real curvature from what the solver's tolerance left behind.
        """
        hessian = as_hessian(hessian)
        size = hessian.shape[0]
        matrix = kkt_matrix(hessian, as_matrix(jacobian, "the Jacobian", size))
        labels = Names(names, size)
        constants = labels.indices(() if constant is None else constant)
        bound = np.setdiff1d(labels.indices(() if at_bound is None else at_bound), constants)
        chosen = None if focus is None else np.unique(labels.indices(focus))
        kept = np.ones(matrix.shape[0], bool)
        kept[constants] = kept[bound] = False

        if (residual is None) != (nearby is None):
            raise InputError("give both residual and nearby, or neither")
        surroundings = None
        if nearby is not None:

            def matrix_at(step: Floats) -> sparse.csr_array | None:
                moved_hessian, moved_jacobian = nearby(step[:size], step[size:])
                try:
                    return kkt_matrix(
                        as_matrix(moved_hessian, "", size), as_matrix(moved_jacobian, "", size)
                    )
                except InputError:  # the step left the model's domain
                    return None

            surroundings = Surroundings(as_vector(residual, "residual", len(kept)), matrix_at)
        inverse = checked_inverse(invert(matrix, size, kept), labels, chosen, surroundings)
        return cls(inverse, labels, bound, chosen)

    def __repr__(self) -> str:
        kinds = sorted({warning.kind for warning in self.warnings})
        listed = ", ".join(kinds) or "none"
        return f"<Covariance of {self._names.size} variables; warnings: {listed}>"

    @property
    def names(self) -> list[str]:
        return self._names.of(range(self._names.size))

    @property
    def log_determinant(self) -> float:
        """log|det K|, without fixed variables and redundant constraints."""
        return self._inverse.log_determinant

    @cached_property
    def warnings(self) -> list[Caveat]:
        """What a reader of the figures should know, such as `at_bound` and `high_correlation`."""
        inverse, names = self._inverse, self._names
        chosen = likely_parameters(inverse) if self._focus is None else self._focus
        chosen = chosen[inverse.std[chosen] > 0]
        groups = collinear_groups(
            names.of(chosen), inverse.inflation[chosen], lambda some: inverse.block(chosen[some])
        )
        return bound_warnings(names.of(np.flatnonzero(self._at_bound))) + groups + self._caveats

    def std(self, which: Which = None) -> Any:
        """Standard deviations: an array, or a number for a single index or name."""
        chosen = self._names.indices(which)
        std = np.where(self._at_bound[chosen], np.nan, self._inverse.std[chosen])
        return std[0] if _is_single(which) else std

    def block(self, which: Which = None) -> Floats:
        """The dense covariance matrix of some variables, at the cost of one solve for each."""
        chosen = self._names.indices(which)
        block = self._inverse.block(chosen)
        block[self._at_bound[chosen]] = block[:, self._at_bound[chosen]] = np.nan
        return block

    def column(self, which: Which) -> Floats:
        """The covariance of every variable with one; for several, a column each."""
        chosen = self._names.indices(which)
        columns = self._inverse.columns_of(chosen)
        columns[self._at_bound] = columns[:, self._at_bound[chosen]] = np.nan
        return columns[:, 0] if _is_single(which) else columns

    def correlation(self, which: Which = None) -> Floats:
        """The correlation matrix of some variables; NaN for one that has no uncertainty."""
        block = self.block(which)
        std = np.sqrt(np.diag(block))
        std[std == 0] = np.nan
        correlation = np.clip(block / std / std[:, None], -1.0, 1.0)
        np.fill_diagonal(correlation, std / std)
        return correlation

    def solve(self, rhs: Any) -> Floats:
        """Σ·rhs for a vector or a matrix. Variables on a bound count as constants."""
        rhs = as_floats(rhs.toarray() if sparse.issparse(rhs) else rhs, "rhs")
        if rhs.ndim not in (1, 2) or len(rhs) != self._names.size:
            raise InputError(f"rhs has shape {rhs.shape}, but needs {self._names.size} rows")
        return self._inverse.solve(rhs)[: len(rhs)]

    def sensitivity(self, which: Which) -> Floats:
        """How the optimum moves with variables that are constant or on a bound, a column each."""
        chosen, inverse = self._names.indices(which), self._inverse
        if inverse.kept[chosen].any():
            free = in_words(self._names.of(chosen[inverse.kept[chosen]]))
            raise InputError(f"a sensitivity is to a constant or a bound, not to estimated {free}")
        moves = -inverse.solve(inverse.matrix[chosen].toarray().T)[: self._names.size]
        moves[chosen, np.arange(len(chosen))] = 1.0
        moves[:, np.isin(chosen, self._undefined)] = np.nan
        return moves[:, 0] if _is_single(which) else moves

    def propagate(self, gradients: Any, which: Which = None) -> Floats:
        """The delta method: the covariance GΣGᵀ of functions whose gradients are the rows of G.

        G has a column for each of `which`. Variables on a bound count as constants.
        """
        matrix = self._gradients(gradients, which)
        product = matrix @ self.solve(matrix.T)
        return (product + product.T) / 2

    def variances(self, gradients: Any, which: Which = None) -> Floats:
        """The diagonal of `propagate`, without a solve for each row if the rows are sparse."""
        return _quadratic_forms(self._inverse, self._gradients(gradients, which))

    def _gradients(self, gradients: Any, which: Which) -> sparse.csr_array:
        chosen = self._names.indices(which)
        given = as_matrix(gradients, "the matrix of gradients", len(chosen))
        shape = (given.shape[0], self._names.size)
        matrix = sparse.csr_array((given.data, chosen[given.indices], given.indptr), shape=shape)
        matrix.sum_duplicates()
        return matrix


def _is_single(which: Which) -> bool:
    return isinstance(which, int | np.integer | str)


def _quadratic_forms(inverse: KktInverse, gradients: sparse.csr_array) -> Floats:
    """Return diag(GΣGᵀ), which is never negative, from the selected inverse where it can."""
    n = inverse.variables
    gradients = gradients @ sparse.diags_array(1.0 * (inverse.std > 0))
    gradients.eliminate_zeros()
    short = np.diff(gradients.indptr) <= _LONGEST_ROW
    variances = np.full(len(short), np.nan)
    variances[short] = _from_selected_inverse(inverse, gradients[short])

    missed = short & np.isnan(variances)
    if missed.sum() > _FEW_SOLVES:
        # One more factorisation, with stored zeros where the entries are wanted.
        wanted = gradients[missed].astype(bool)
        extra, given = (wanted.T @ wanted).tocoo(), inverse.matrix.tocoo()
        values = np.concatenate([given.data, np.zeros(extra.nnz)])
        places = np.concatenate([given.coords, extra.coords], axis=1)
        matrix = sparse.csr_array((values, tuple(places)), shape=given.shape)
        wider = KktInverse(matrix, n, inverse.kept, inverse.scale)
        variances[missed] = _from_selected_inverse(wider, gradients[missed])

    for row in np.flatnonzero(np.isnan(variances)):
        gradient = gradients[[row]].toarray()[0]
        variances[row] = gradient @ inverse.solve(gradient)[:n]
    return np.maximum(variances, 0.0)


def _from_selected_inverse(inverse: KktInverse, gradients: sparse.csr_array) -> Floats:
    """The rows' variances, and NaN for those that need an entry outside the factor's pattern."""
    count = gradients.shape[0]
    variances = np.empty(count)
    stride = _PAIRS_AT_ONCE // int(np.diff(gradients.indptr).max(initial=1)) ** 2
    for start in range(0, count, stride):
        part = gradients[start : start + stride]
        rows, first, second = _pairs(part)
        weights = part.data * inverse.scale[part.indices]
        entries = inverse.ldl.inverse_at(part.indices[first], part.indices[second])
        terms = weights[first] * entries * weights[second]
        variances[start : start + stride] = np.bincount(rows, terms, part.shape[0])
    return variances


def _pairs(matrix: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """Every ordered pair of entries that share a row: that row, and the two entries."""
    rows = entry_rows(matrix)
    lengths = np.diff(matrix.indptr)[rows].astype(np.int64)
    first = np.repeat(np.arange(matrix.nnz), lengths)
    offsets = np.arange(len(first)) - (np.cumsum(lengths) - lengths)[first]
    return rows[first], first, matrix.indptr[rows[first]] + offsets
