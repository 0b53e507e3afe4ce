"""The derivatives of a cyipopt problem, read as IPOPT reads them."""

from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.errors import InputError
from kktcov.kkt.arguments import as_floats, as_vector


class Callbacks:
    """Calls a problem's own methods, so that whatever they raise reaches the caller.

    Each gets a copy of its arguments and its result is copied, as problems reuse their buffers.
    With `finite=False`, NaN and infinity pass. IPOPT never reads a derivative with respect to a
    fixed variable, so one that is not finite counts as zero, and `undefined` marks the variable.
    """

    def __init__(self, problem: Any, fixed: Bools, constraints: int) -> None:
        variables = len(fixed)
        self._problem, self.variables, self.rows = problem, variables, constraints
        self._fixed, self.undefined = fixed, np.zeros(variables, bool)
        for name in ("gradient", *(("constraints", "jacobian") if constraints else ())):
            if not callable(getattr(problem, name, None)):
                raise InputError(
                    f"the problem ({type(problem).__name__}) has no {name}() method. Pass the "
                    "object with the callbacks, which cyipopt calls problem_obj."
                )
        self.has_hessian = callable(getattr(problem, "hessian", None))
        self._jacobian_places = self._structure("jacobian", (constraints, variables))
        if self.has_hessian:
            self._hessian_places = self._structure("hessian", (variables, variables))

    def visit(self, x: Floats) -> None:
        """Ask for the values before the derivatives, as IPOPT does: some problems cache them."""
        if callable(getattr(self._problem, "objective", None)):
            self._problem.objective(x.copy())
        self.constraints(x, finite=False)

    def gradient(self, x: Floats, *, finite: bool = True) -> Floats:
        returned = self._problem.gradient(x.copy())
        return self._derivatives(returned, "gradient", finite, np.arange(self.variables))

    def constraints(self, x: Floats, *, finite: bool = True) -> Floats:
        if not self.rows:
            return np.empty(0)
        return _values(self._problem.constraints(x.copy()), "constraints", self.rows, finite)

    def jacobian(self, x: Floats, *, finite: bool = True) -> sparse.csr_array:
        if not self.rows:
            return sparse.csr_array((0, self.variables))
        rows, columns = self._jacobian_places
        values = self._derivatives(self._problem.jacobian(x.copy()), "jacobian", finite, columns)
        return sparse.csr_array((values, (rows, columns)), shape=(self.rows, self.variables))

    def lagrangian_gradient(self, x: Floats, multipliers: Floats, *, finite: bool = True) -> Floats:
        self.visit(x)
        return self.gradient(x, finite=finite) + multipliers @ self.jacobian(x, finite=finite)

    def hessian(self, x: Floats, multipliers: Floats, *, finite: bool = True) -> sparse.csr_array:
        """The full matrix. An entry in either triangle stands for both, and repeats add up."""
        rows, columns = self._hessian_places
        returned = self._problem.hessian(x.copy(), multipliers.copy(), 1.0)
        values = self._derivatives(returned, "hessian", finite, rows, columns)
        off = rows != columns
        places = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        shape = (self.variables, self.variables)
        return sparse.csr_array((np.concatenate([values, values[off]]), places), shape=shape)

    def _derivatives(self, returned: Any, name: str, finite: bool, *by: Ints) -> Floats:
        """The values that a callback returned; `by` are the variables each is a derivative by."""
        values = _values(returned, name, len(by[0]), False)
        bad = ~np.isfinite(values)
        for variables in by:
            unread = bad & self._fixed[variables]
            values[unread], self.undefined[variables[unread]] = 0.0, True
        return _values(values, name, len(values), finite)

    def _structure(self, kind: str, shape: tuple[int, int]) -> tuple[Ints, Ints]:
        name = f"{kind}structure"
        callback = getattr(self._problem, name, None)
        if callback is None or not shape[0]:
            dense = np.tril_indices(shape[0]) if kind == "hessian" else np.indices(shape)
            return dense[0].ravel(), dense[1].ravel()
        returned = callback()
        if not hasattr(returned, "__len__") or len(returned) != 2:
            raise InputError(f"{name}() must return two arrays, the rows and the columns")
        rows = as_vector(np.ravel(returned[0]), f"the rows of {name}()")
        columns = as_vector(np.ravel(returned[1]), f"the columns of {name}()", len(rows))
        bad = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
        bad |= (rows % 1 != 0) | (columns % 1 != 0)
        if bad.any():
            raise InputError(
                f"{name}() lists the entry ({rows[bad][0]:g}, {columns[bad][0]:g}), which a matrix "
                f"of shape {shape} does not have; indices start at 0"
            )
        return rows.astype(np.int64), columns.astype(np.int64)


def _values(returned: Any, name: str, size: int, finite: bool) -> Floats:
    what = f"the result of {name}()"
    if returned is None or sparse.issparse(returned):
        raise InputError(
            f"{what} must be an array of {size} numbers, not {type(returned).__name__}"
        )
    values = as_floats(returned, what).ravel()
    return as_vector(values, what, size) if finite or len(values) != size else values
