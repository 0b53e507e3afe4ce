"""Variables' names, for looking them up and for messages."""

import difflib
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kktcov.arrays import Ints
from kktcov.errors import InputError

Which = int | np.integer | str | slice | Iterable[int | np.integer | str] | None

_LISTED = 8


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
