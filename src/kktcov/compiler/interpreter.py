"""A kernel's source run as Python, which gives the same bits as its machine code.

For that, kernels are compiled with no liberties, not even fused multiply-add. They write `x * x`
for a square, sum in loops, and take their functions from `math`, since NumPy's round differently.
"""

import functools
import time
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kktcov.compiler.source import is_ours, names_in

_PATIENCE = 0.05  # seconds


class AbandonedError(Exception):
    """Python could not finish the call. Its arguments are as they were."""


def as_python(kernel: Any, replaced: Mapping[Any, Any]) -> Callable[..., Any]:
    """The kernel as plain Python, and so is all that it calls, but for what is `replaced`.

    Its keys are intrinsics and kernels, or the names of builtins.
    """

    @functools.cache
    def plain(function: Any) -> Any:
        if function in replaced:
            return replaced[function]
        if not hasattr(function, "py_func"):
            return function.in_python
        source = function.py_func
        names = list(names_in(source.__code__))
        scope = dict(source.__globals__)
        scope |= {name: replaced[name] for name in names if name in replaced}
        scope |= {name: within(scope[name], names) for name in names if name in scope}
        return types.FunctionType(source.__code__, scope, None, source.__defaults__)

    def within(value: Any, names: list[str]) -> Any:
        if isinstance(value, types.ModuleType) and is_ours(value.__name__):
            used = {name: within(vars(value)[name], []) for name in names if name in vars(value)}
            return types.SimpleNamespace(**used)
        return plain(value) if hasattr(value, "py_func") or hasattr(value, "in_python") else value

    return plain(kernel)


class Interpreter:
    """One call may be a whole simulation, so it is given up as soon as `may_go_on` says no.

    So is one that raises, as Python does where machine code goes on with inf or NaN. A `strict`
    interpreter lets any other error through, such as an index that is out of range.
    """

    def __init__(self, kernel: Any, may_go_on: Callable[[], bool], strict: bool = False) -> None:
        self._may_go_on, self._next_question = may_go_on, 0.0
        self._excused = (AbandonedError, ArithmeticError, ValueError) if strict else Exception
        self._function = as_python(kernel, {"range": self._range})

    def run(self, arguments: tuple[Any, ...]) -> Any:
        self._next_question = time.perf_counter() + _PATIENCE
        before = [(array, array.copy()) for array in arrays_in(arguments) if array.flags.writeable]
        try:
            with np.errstate(all="ignore"):
                return _unboxed(self._function(*map(_boxed, arguments)))
        except self._excused as error:
            for array, content in before:
                array[...] = content
            raise AbandonedError from error

    def _range(self, *ends: int) -> range:
        if time.perf_counter() > self._next_question:
            if not self._may_go_on():
                raise AbandonedError
            self._next_question = time.perf_counter() + _PATIENCE
        return range(*ends)


def arrays_in(values: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from arrays_in(value)
        elif isinstance(value, np.random.Generator):
            raise AbandonedError  # Its draws could not be taken back.


class _Record(np.void):  # type: ignore[misc]
    """Its fields are attributes, as in Numba. NumPy's own `record` takes ten times as long."""

    __getattribute__, __setattr__ = np.void.__getitem__, np.void.__setitem__


def _boxed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view((_Record, value.dtype)) if value.dtype.names else value
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_boxed, value))
    return np.float64(value) if type(value) is float else value  # It can be divided by zero.


def _unboxed(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_unboxed, value))
    return value.item() if isinstance(value, np.generic) else value
