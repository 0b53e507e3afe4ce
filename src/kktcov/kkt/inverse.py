"""The inverse of a KKT matrix, with every variance accurate relative to its own size.

Pivots are chosen by size, so the scaling decides what is lost to rounding. The first scaling comes
from the matrix alone, and usually does. When a variance comes out as a small difference of large
terms (a state that has decayed, or is known), or a trial solution breaks a constraint, the
variables are rescaled by the standard deviations just found and the matrix is factorised again.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.errors import CovarianceError
from kktcov.kkt.ldl import Ldl
from kktcov.kkt.ordering import elimination_order
from kktcov.kkt.scaling import entry_rows, equilibrate, level_scales, power_of_two

_DEPENDENT = 1e-7
"""Constraint gradients that agree to this relative precision are one constraint."""

# Many measurements make a state far more certain than its own curvature suggests. Starting from
# that guess lets the constraints supply the pivots, and saves most paths a second factorisation.
_CONSTRAINTS_FIRST = 256
_TOLERATED_CANCELLATION = 1e6
_SUSPICIOUS_PRICE = 1e7
_PASSES = 6
_NO_DRIFT = 1e6  # Variables' scales that span less than this have not drifted.
_NUMBERS_AT_ONCE = 2_000_000
_EPSILON = np.finfo(float).eps


def kkt_matrix(hessian: sparse.csr_array, jacobian: sparse.csr_array) -> sparse.csr_array:
    """Return [[H, Jᵀ], [J, 0]], with the stored zeros of both."""
    rows, variables = jacobian.shape
    top = sparse.hstack([hessian, jacobian.T.tocsr()], format="csr")
    bottom = sparse.csr_array(
        (jacobian.data, jacobian.indices, jacobian.indptr), shape=(rows, variables + rows)
    )
    return sparse.vstack([top, bottom], format="csr")


def invert(matrix: sparse.csr_array, variables: int, kept: Bools) -> "KktInverse":
    """Scales that are free of units may have drifted. Where they fail, level ones are tried."""
    part, favour = _kept_part(matrix, kept), np.full(len(kept), float(_CONSTRAINTS_FIRST))
    favour[:variables] **= -1
    scale = favour * equilibrate(part)
    own = scale[:variables][kept[:variables]]
    if not own.size or own.max() < _NO_DRIFT * own.min():
        return KktInverse(matrix, variables, kept, scale)

    found: list[KktInverse] = []
    for level in (False, True):
        scale = favour * level_scales(part, variables) if level else scale
        try:
            with np.errstate(all="ignore"):
                found.append(KktInverse(matrix, variables, kept, scale))
        except CovarianceError:
            if level and not found:
                raise
        if found and not (found[0].doubtful or found[0].zero_pivots.size):
            break
    # Where both pass their checks, a pivot that either finds to be sound is so.
    checked = [inverse for inverse in found if not inverse.doubtful]
    return min(checked, key=lambda inverse: inverse.zero_pivots.size, default=found[0])


def _kept_part(matrix: sparse.csr_array, kept: Bools) -> sparse.csr_array:
    values = np.where(kept[entry_rows(matrix)] & kept[matrix.indices], matrix.data, 0.0)
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


class KktInverse:
    """K⁻¹ for the rows of K that are `kept`, and zero for the others.

    The first `variables` rows are the variables'. Leaving one out holds that variable fixed, and
    leaving out a later row drops a constraint. `scaled` is diag(scale) K diag(scale) with only the
    kept rows' values, and `ldl` is its factorisation, `doubtful` if it has failed a check.
    """

    def __init__(
        self, matrix: sparse.csr_array, variables: int, kept: Bools, scale: Floats
    ) -> None:
        self.matrix, self.variables, self.kept, self.scale = matrix, variables, kept, scale
        self.rows: Ints = entry_rows(matrix)
        self.columns: Ints = matrix.indices
        values = _kept_part(matrix, kept).data
        self._order = elimination_order(matrix)
        self._strained: sparse.csr_array | None = None
        for remaining in reversed(range(_PASSES)):
            self.scaled = self.with_values(
                values * self.scale[self.rows] * self.scale[self.columns]
            )
            try:
                self.ldl = Ldl(self.scaled, *self._order)
            except FloatingPointError:
                raise CovarianceError(
                    "the KKT matrix overflows: rescale the variables towards 1"
                ) from None
            self.inverse_values = self.ldl.inverse_at(self.rows, self.columns)
            self.broken = self._broken_constraints(self.scaled)
            price = abs(self.ldl.inverse_diagonal[variables:]).max(initial=0.0)
            if self._strained is None and price > _SUSPICIOUS_PRICE:
                self._strained = self.scaled
            self.doubtful = bool(self._lost().any() or self.broken.any() or self._inexact())
            if not (remaining and self.doubtful):
                break
            self.scale = self._natural_scale()

    def without(self, rows: Ints) -> "KktInverse":
        kept = self.kept.copy()
        kept[rows] = False
        return invert(self.matrix, self.variables, kept)

    def without_near_redundancy(self) -> "KktInverse":
        """Drop constraints that follow from the others but for rounding or a solver's tolerance.

        Left in, each would take away a degree of freedom. Their sign is an enormous entry of K⁻¹.
        """
        if self._strained is None:
            return self
        suspects = Ldl(self._strained, *self._order, _DEPENDENT).zero_pivots
        suspects = suspects[suspects >= self.variables]
        while np.setdiff1d(suspects, self.ldl.zero_pivots).size:
            reduced = self.without(suspects)
            scale = reduced.scale
            everything = self.with_values(self.matrix.data * scale[self.rows] * scale[self.columns])
            needed = reduced._broken_constraints(everything)[suspects] & self.kept[suspects]
            if not needed.any():
                return reduced
            suspects = suspects[~needed]
        return self

    def solve(self, rhs: Floats) -> Floats:
        """Return K⁻¹ rhs. A shorter right-hand side is continued with zeros."""
        full = np.zeros((len(self.scale), *rhs.shape[1:]))
        full[: len(rhs)] = rhs
        full[~self.kept] = 0.0
        scale = self.scale if rhs.ndim == 1 else self.scale[:, None]
        return scale * self.ldl.solve(scale * full)

    def columns_of(self, chosen: Ints) -> Floats:
        """Columns of the covariance."""
        units = np.zeros((self.variables, len(chosen)))
        units[chosen, np.arange(len(chosen))] = self.std[chosen] > 0
        return self.solve(units)[: self.variables] * (self.std > 0)[:, None]

    def block(self, chosen: Ints) -> Floats:
        """A block of the covariance, exactly symmetric."""
        block = np.empty((len(chosen), len(chosen)))
        stride = max(1, _NUMBERS_AT_ONCE // len(self.scale))
        for start in range(0, len(chosen), stride):
            part = slice(start, start + stride)
            block[:, part] = self.columns_of(chosen[part])[chosen]
        block = (block + block.T) / 2
        np.fill_diagonal(block, self.std[chosen] ** 2)
        return block

    @property
    def zero_pivots(self) -> Ints:
        """The kept rows that depend on the others."""
        return self.ldl.zero_pivots[self.kept[self.ldl.zero_pivots]]

    @property
    def rank(self) -> int:
        """The number of independent constraints."""
        return int(self.kept[self.variables :].sum() - np.sum(self.zero_pivots >= self.variables))

    @property
    def missing_curvature(self) -> int:
        """The number of directions along the constraints in which the cost does not rise."""
        return int(self.kept[: self.variables].sum()) - self.ldl.positive

    @property
    def log_determinant(self) -> float:
        pivoted = np.delete(self.scale, self.ldl.zero_pivots)
        return self.ldl.log_determinant - 2 * float(np.log(pivoted).sum())

    @cached_property
    def std(self) -> Floats:
        """The root of the size of each variance."""
        diagonal = abs(self.ldl.inverse_diagonal[: self.variables])
        noise = diagonal <= 100 * _EPSILON * self.ldl.magnitudes[: self.variables]
        return self.scale[: self.variables] * np.sqrt(np.where(noise, 0.0, diagonal))

    @cached_property
    def inflation(self) -> Floats:
        """Each variance times the curvature that the variable would meet if it moved alone.

        Without constraints this is the variance inflation factor ΣᵢᵢHᵢᵢ. It has no units.
        """
        return abs(self.ldl.inverse_diagonal[: self.variables]) * self._lone_curvature()

    @property
    def prices(self) -> Floats:
        """The cost's curvature with respect to each constraint's value."""
        return (abs(self.ldl.inverse_diagonal) * self.scale**2)[self.variables :]

    def _lone_curvature(self) -> Floats:
        # Breaking constraint j by one unit costs the curvature |K⁻¹[j, j]|.
        price = abs(self.ldl.inverse_diagonal)
        price[: self.variables] = 0.0
        through_constraints = self.with_values(self.scaled.data**2) @ price
        return (abs(self.scaled.diagonal()) + through_constraints)[: self.variables]

    def with_values(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.matrix.indptr), shape=self.matrix.shape)

    def _lost(self) -> Bools:
        diagonal = abs(self.ldl.inverse_diagonal[: self.variables])
        return self.ldl.magnitudes[: self.variables] > _TOLERATED_CANCELLATION * diagonal + 1e-250

    def _inexact(self) -> bool:
        """Whether the diagonal of K K⁻¹ is not one."""
        products = self.scaled.data * self.inverse_values
        error = np.bincount(self.rows, products, len(self.scale)) - 1.0
        error[self.ldl.zero_pivots] = 0.0
        magnitude = np.bincount(self.rows, abs(products), len(self.scale))
        return not np.all(abs(error) <= 1e-7 + 1e-11 * magnitude)

    def _broken_constraints(self, scaled: sparse.csr_array) -> Bools:
        """The constraints that the response to a random force does not keep."""
        force = np.zeros(len(self.scale))
        force[: self.variables] = np.random.default_rng(0).standard_normal(self.variables)
        response = self.ldl.solve(force)
        response[self.variables :] = 0.0
        spread = np.sqrt(abs(self.ldl.inverse_diagonal))
        spread[self.variables :] = 0.0
        terms = abs(scaled) @ (abs(response) + spread)
        broken = abs(scaled @ response) > _DEPENDENT * terms + 1e-120
        broken[: self.variables] = False
        return broken

    def _natural_scale(self) -> Floats:
        """Scale each variable by its uncertainty, and each constraint by its largest term."""
        n = self.variables
        variance = abs(self.ldl.inverse_diagonal[:n]) + _EPSILON * self.ldl.magnitudes[:n]
        variance[variance == 0] = _EPSILON
        change = np.sqrt(variance / (1 + variance * self._lone_curvature()))
        change[self.ldl.zero_pivots[self.ldl.zero_pivots < n]] = 1.0
        # Less curvature beside a constraint makes the pivots follow the constraint.
        suspect = np.zeros(len(self.scale))
        suspect[self.zero_pivots] = self.broken[self.zero_pivots]
        change[(abs(self.scaled) @ suspect)[:n] > 0] *= 1e-3

        largest = np.zeros(len(self.scale))
        entries = slice(self.matrix.indptr[n], None)
        terms = abs(self.scaled.data[entries]) * change[self.columns[entries]]
        np.maximum.at(largest, self.rows[entries], terms)
        changes = np.concatenate([change, 1 / np.where(largest > 0, largest, 1.0)[n:]])
        return power_of_two(np.log2(self.scale) + np.log2(changes))
