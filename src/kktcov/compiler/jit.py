"""Kernels: numerical loops that run as Python until compiling them has become worth it.

The results are the same to the last bit either way. `uncompiled.py` decides when to change over.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba._dispatcher import compute_fingerprint
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from kktcov.compiler.cache import Entry
from kktcov.compiler.parts import OptionalPart, Part, is_plain
from kktcov.compiler.source import describe_type, source_of
from kktcov.compiler.uncompiled import Signature, Uncompiled

AnyCallable = TypeVar("AnyCallable", bound=Callable[..., Any])

# No kernel is passed as a C function, so none needs that way in.
_OPTIONS = {"nopython": True, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_BARE = _OPTIONS | {"_nrt": False}


def kernel(function: AnyCallable) -> AnyCallable:
    """Division by zero gives inf or NaN, as in NumPy."""
    return cast(AnyCallable, Kernel(function, _OPTIONS))


def bare_kernel(function: AnyCallable) -> AnyCallable:
    """A kernel that makes no arrays, and so is spared reference counting in its inner loops."""
    return cast(AnyCallable, Kernel(function, _BARE))


def subroutine(function: AnyCallable) -> AnyCallable:
    """A function that only bare kernels call."""
    return cast(AnyCallable, Part(function, _BARE))


def optional_subroutine(function: AnyCallable) -> AnyCallable:
    """One that is not compiled where its first argument refers to a tuple that is `Plain`."""
    return cast(AnyCallable, OptionalPart(function, _BARE))


def inline(function: AnyCallable) -> AnyCallable:
    """Compile into each calling kernel, so that its compile-time sizes unroll the loops here."""
    return cast(AnyCallable, Part(function, _OPTIONS | {"forceinline": True}))


def intrinsic(
    in_python: Callable[..., Any], *rests_on: Any
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Hand-written LLVM, whose typing context callers do not pass, and the same in Python.

    It `rests_on` any code that Numba finds by a type, and not by a name.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        made: Any = numba.extending.intrinsic(function)
        made.in_python, made.made_of = in_python, (function, *rests_on)
        return cast(Callable[..., Any], made)

    return decorate


class Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._cache = _SharedCache(self)
        self._uncompiled: dict[object, Uncompiled] = {}

    @functools.cached_property
    def _as_part(self) -> Any:
        return Part(self.py_func, self.targetoptions)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Another kernel that calls this one needs no machine code for it alone."""
        return self._as_part.get_call_template(args, kws)

    def get_overload(self, sig: Any) -> Any:
        return self._as_part.get_overload(sig)

    def _compile_for_args(self, *arguments: Any, **_: Any) -> Any:
        """Numba asks this for a function to call, whenever it has no machine code that fits."""
        try:  # This is a hundred times as quick as to find the types.
            key: object = compute_fingerprint(arguments)
        except NotImplementedError:
            key = tuple(map(self.typeof_pyval, arguments))
        if key not in self._uncompiled:
            self._uncompiled[key] = Uncompiled(self, tuple(map(self.typeof_pyval, arguments)))
        return self._uncompiled[key]

    def compile(self, sig: Any) -> Any:
        """The machine code's entry point. This waits for any other process that is making it."""
        if (signature := tuple(sig)) in self.overloads or (entry := self.entry(signature)).exists():
            return super().compile(signature)
        with entry.claimed():
            return super().compile(signature)

    def compile_if_unclaimed(self, signature: Signature) -> bool:
        with self.entry(signature).claimed(wait=False) as is_ours:
            return is_ours and bool(super().compile(signature))

    def entry(self, signature: Signature) -> Entry:
        machine = cast(Any, self.targetctx).codegen().magic_tuple()
        options = (
            source_of(self, is_plain(signature)).digest,
            list(map(describe_type, signature)),
            machine,
        )
        return Entry(f"{self.py_func.__module__}.{self.py_func.__qualname__}", repr(options))


class _SharedCache(caching.NullCache):
    def __init__(self, owner: Kernel) -> None:
        self._kernel = owner

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # All that loading needs. Numba's `refresh` would import the whole compiler, for 0.2 s.
        rtsys.initialize(target_context)
        payload = self._kernel.entry(sig).read()
        return payload and CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            self._kernel.entry(sig).write(serialize.dumps(data._reduce()))
