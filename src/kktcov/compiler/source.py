"""What a kernel is made of: its own bytecode, and every function and constant that it names.

These are read from the running process and not from files, which may have changed since.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import llvmlite
import numba
import numpy as np

from kktcov.compiler.parts import OptionalPart

_TOOLS = f"{numba.__version__} {llvmlite.__version__} {sys.version}"


class Source(NamedTuple):
    digest: str
    length: int  # The bytes of code in the functions that Numba compiles.


@functools.cache
def source_of(kernel: Any, is_plain: bool) -> Source:
    """If its arguments are `Plain`, the optional parts are left out."""
    pending, seen = [kernel], {id(kernel)}
    digest, length = hashlib.sha256(_TOOLS.encode()), 0
    while pending:
        value = pending.pop()
        value = value.absent if is_plain and isinstance(value, OptionalPart) else value
        text, parts = _described(value)
        digest.update(text.encode())
        if hasattr(value, "py_func"):
            length += len(value.py_func.__code__.co_code)
        for part in parts:
            # Numbers are not told apart by identity, which differs from run to run.
            if not callable(part) or id(part) not in seen:
                seen.add(id(part))
                pending.append(part)
    return Source(digest.hexdigest(), length)


def _described(value: Any) -> tuple[str, list[Any]]:
    """A text that tells this value from others, and the values that it refers to."""
    if hasattr(value, "py_func"):
        return repr(sorted(value.targetoptions.items())), [value.py_func]
    if hasattr(value, "made_of"):
        return "intrinsic", list(value.made_of)
    if isinstance(value, types.CodeType):
        return repr((value.co_code, value.co_names, value.co_argcount)), list(value.co_consts)
    if isinstance(value, tuple):
        return repr((len(value), getattr(value, "_fields", ()))), list(value)
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value))), []
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes())), []
    if isinstance(value, types.ModuleType):
        return value.__name__, []
    if not callable(value) or not hasattr(value, "__qualname__"):
        return str(value), []
    name = f"{value.__module__}.{value.__qualname__}"
    if not is_ours(value.__module__):
        return name, []
    if isinstance(value, type):
        methods = [part for part in vars(value).values() if isinstance(part, types.FunctionType)]
        fields = getattr(value, "_fields", None)
        return f"{name}{fields}", methods if fields is None else []
    return name, [value.__code__, value.__defaults__, *_named(value)]


def is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == "kktcov"


def _named(function: types.FunctionType) -> Iterator[Any]:
    names = list(names_in(function.__code__))
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, types.ModuleType) and is_ours(value.__name__):
            yield from (vars(value).get(attribute) for attribute in names)
        else:
            yield value


def names_in(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that a function uses, those of its inner functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def describe_type(kind: Any) -> str:
    """Numba's own name for a named tuple leaves out its fields, on whose order the code rests."""
    if not isinstance(kind, numba.types.BaseTuple):
        return describe_type(kind.record) if hasattr(kind, "record") else repr(kind)
    record = getattr(kind, "instance_class", tuple)
    return f"{_described(record)[0]}({', '.join(map(describe_type, cast(Any, kind)))})"
