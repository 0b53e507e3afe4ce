"""Checks on the matrices, vectors and names that a caller hands over."""

import difflib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.errors import InputError
from kktcov.kkt.scaling import entry_rows, equilibrate

Which = int | np.integer | str | slice | Iterable[int | np.integer | str] | None


def _is_casadi(value: Any) -> bool:
    return hasattr(value, "sparsity") and hasattr(value, "full")


def as_floats(value: Any, what: str) -> Floats:
    if _is_casadi(value):
        value = value.full()
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers ({error})") from None


def as_vector(value: Any, what: str, size: int | None = None, *, finite: bool = True) -> Floats:
    array = as_floats(value, what)
    if array.size != max(array.shape, default=1) and array.size:
        raise InputError(f"{what} must be a vector, but has shape {array.shape}")
    if size is not None and array.size != size:
        raise InputError(f"{what} has {array.size} entries, but {size} are needed")
    bad = np.flatnonzero(~np.isfinite(array) if finite else np.isnan(array))
    if bad.size:
        raise InputError(f"{what} is {array.flat[bad[0]]} at entry {bad[0]}")
    return array.ravel()


def as_matrix(value: Any, what: str, columns: int | None = None) -> sparse.csr_array:
    """A finite sparse copy, with repeated entries summed and stored zeros kept."""
    if value is None and columns is not None:
        return sparse.csr_array((0, columns))
    if _is_casadi(value):
        value = value.sparse()
    if not sparse.issparse(value):
        value = as_floats(value, what)
    elif value.dtype.kind == "c":
        raise InputError(f"{what} must hold real numbers (they are complex)")
    if value.ndim > 2:
        raise InputError(f"{what} must be a matrix, but has shape {value.shape}")
    if columns is not None and 0 in value.shape:
        return sparse.csr_array((0, columns))
    matrix = sparse.csr_array(value.reshape(1, -1) if value.ndim < 2 else value, dtype=float).copy()
    matrix.sum_duplicates()
    if columns is not None and matrix.shape[1] != columns:
        raise InputError(
            f"{what} has shape {matrix.shape}, but needs a column for each of {columns} variables"
        )
    bad = np.flatnonzero(~np.isfinite(matrix.data))
    if bad.size:
        place = f"row {entry_rows(matrix)[bad[0]]}, column {matrix.indices[bad[0]]}"
        raise InputError(f"{what} is {matrix.data[bad[0]]} at {place}")
    return matrix


def as_hessian(value: Any) -> sparse.csr_array:
    """An exactly symmetric copy of a matrix that is symmetric but for rounding."""
    matrix = as_matrix(value, "the Hessian")
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"the Hessian must be square and not empty, but has shape {matrix.shape}")
    mirror = matrix.T.tocsr()
    parts = ("indptr", "indices", "data")
    if all(np.array_equal(getattr(matrix, part), getattr(mirror, part)) for part in parts):
        return matrix
    scale = equilibrate(abs(matrix) + abs(mirror))
    gap = (matrix - mirror).tocoo()
    error = abs(gap.data) * scale[gap.row] * scale[gap.col]
    if np.any(error > 1e-6):
        i, j = gap.row[np.argmax(error)], gap.col[np.argmax(error)]
        raise InputError(
            f"the Hessian is not symmetric: entry ({i}, {j}) is {matrix[i, j]:.8g} and ({j}, {i}) "
            f"is {matrix[j, i]:.8g}. Pass the full matrix; from a triangle T it is "
            "T + T.T - diag(T)."
        )
    places = np.array(matrix.tocoo().coords)
    both = np.tile(matrix.data / 2, 2), tuple(np.hstack([places, places[::-1]]))
    return sparse.csr_array(both, shape=matrix.shape)


class Names:
    """The names of `size` variables, `x[0]`, `x[1]`, ... by default. None is made until needed."""

    def __init__(self, names: Iterable[str] | None, size: int) -> None:
        if names is not None and not isinstance(names, Sequence):
            names = list(names)
        if isinstance(names, str) or (names is not None and len(names) != size):
            given = 1 if isinstance(names, str) else len(names)
            raise InputError(f"names has {given} entries, but there are {size} variables")
        self._names, self.size = names, size

    def of(self, indices: Iterable[int]) -> list[str]:
        if self._names is None:
            return [f"x[{index}]" for index in indices]
        return [str(self._names[int(index)]) for index in indices]

    def indices(self, which: Which) -> Ints:
        """The indices meant by one index or name, several, a slice or a mask; None means all."""
        if which is None or isinstance(which, slice):
            return np.arange(*(which or slice(None)).indices(self.size))
        if isinstance(which, np.ndarray) and which.dtype.kind in "iub":
            chosen = which.ravel()
        else:
            items = which if isinstance(which, Iterable) and not isinstance(which, str) else [which]
            chosen = np.array([self._find(i) if isinstance(i, str) else i for i in items])
        if chosen.dtype.kind == "b":
            if len(chosen) != self.size:
                raise InputError(f"a mask needs {self.size} entries, not {len(chosen)}")
            return np.flatnonzero(chosen)
        if chosen.size and chosen.dtype.kind not in "iu":
            raise InputError(f"choose variables by whole number or by name, not by {which!r}")
        chosen = chosen.ravel().astype(np.int64)
        outside = chosen[(chosen < -self.size) | (chosen >= self.size)]
        if outside.size:
            raise InputError(f"there is no variable {outside[0]}: there are {self.size}, from 0")
        return np.where(chosen < 0, chosen + self.size, chosen)

    @cached_property
    def _positions(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for index, name in enumerate(self.of(range(self.size))):
            positions[name] = -1 if name in positions else index
        return positions

    def _find(self, name: str) -> int:
        if name not in self._positions:
            nearest = difflib.get_close_matches(name, list(self._positions)[:20_000], n=1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise InputError(f"no variable is named {name!r}{hint}")
        if self._positions[name] < 0:
            raise InputError(f"several variables are named {name!r}: choose by index")
        return self._positions[name]
