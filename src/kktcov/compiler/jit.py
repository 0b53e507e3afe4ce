"""Kernels: numerical loops that run as Python until compiling them has become worth it.

Most of the kernels that a small fit calls are done in milliseconds, and would take a second to
compile. So each is compiled only when the time spent in it, by all processes that share the cache,
would have paid for that. The results are the same to the last bit either way.
"""

import functools
import math
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from kktcov.compiler.cache import Entry
from kktcov.compiler.interpreter import AbandonedError, Interpreter
from kktcov.compiler.source import describe_type, source_of

AnyCallable = TypeVar("AnyCallable", bound=Callable[..., Any])

# No kernel is passed as a C function, so none needs that way in.
_OPTIONS = {"nopython": True, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# What Numba takes for a kernel, and for each byte of its bytecode.
_SECONDS_EACH, _SECONDS_A_BYTE = 0.1, 3e-4
_LEDGER_STEP = 0.02


def kernel(function: AnyCallable) -> AnyCallable:
    """Division by zero gives inf or NaN, as in NumPy."""
    return cast(AnyCallable, _Kernel(function, _OPTIONS))


def bare_kernel(function: AnyCallable) -> AnyCallable:
    """A kernel that makes no arrays, and so is spared reference counting in its inner loops."""
    return cast(AnyCallable, _Kernel(function, _OPTIONS | {"_nrt": False}))


def subroutine(function: AnyCallable) -> AnyCallable:
    """A function that only bare kernels call."""
    return cast(AnyCallable, _Part(function, _OPTIONS | {"_nrt": False}))


def inline(function: AnyCallable) -> AnyCallable:
    """Compile into each calling kernel, so that its compile-time sizes unroll the loops here."""
    return cast(AnyCallable, _Part(function, _OPTIONS | {"forceinline": True}))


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


@functools.cache
def _announce_compilation() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("kktcov: compiling for this machine; later runs are quicker", file=sys.stderr)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._cache = _SharedCache(self)
        self._waiting: dict[bytes, _Uncompiled] = {}

    def _compile_for_args(self, *arguments: Any, **_: Any) -> Any:
        """Numba asks this for a function to call, whenever it has no machine code that fits."""
        signature = tuple(map(self.typeof_pyval, arguments))
        if signature not in self._waiting:
            self._waiting[signature] = _Uncompiled(self, signature)
        return self._waiting[signature]

    def compile(self, sig: Any) -> Any:
        signature = tuple(sig)
        if signature in self.overloads or (entry := self.entry(signature)).exists():
            return super().compile(signature)
        with entry.claimed():
            t = time.process_time()
            r = super().compile(signature)
            LOG[self.py_func.__module__[7:] + "." + self.py_func.__name__][2] += (
                time.process_time() - t
            )
            return r

    def entry(self, signature: tuple[Any, ...]) -> Entry:
        machine = self.targetctx.codegen().magic_tuple()
        key = (source_of(self).digest, list(map(describe_type, signature)), machine)
        return Entry(f"{self.py_func.__module__}.{self.py_func.__qualname__}", repr(key))


import collections

LOG = collections.defaultdict(lambda: [0, 0.0, 0.0, 0.0])


class _Uncompiled:
    """The calls of a kernel with one signature, until it has machine code for that."""

    def __init__(self, kernel: _Kernel, signature: tuple[Any, ...]) -> None:
        self._kernel, self._signature, self._entry = kernel, signature, kernel.entry(signature)
        self._interpreter = Interpreter(kernel)
        self._spent = self._unrecorded = 0.0

    def __call__(self, *arguments: Any) -> Any:
        if (allowed := self._allowed()) > 0:
            began = time.perf_counter()
            t = time.process_time()
            try:
                return self._interpreter.run(arguments, allowed)
            except AbandonedError as e:
                if not isinstance(e.__cause__, AbandonedError):
                    print("ABANDONED", self._kernel, repr(e.__cause__))
            finally:
                self._record(time.perf_counter() - began)
                l = LOG[self._kernel.py_func.__module__[7:] + "." + self._kernel.py_func.__name__]
                l[0] += 1
                l[1] += time.process_time() - t
                l[3] = source_of(self._kernel).length
        return self._kernel.compile(self._signature)(*arguments)

    def _allowed(self) -> float:
        """For how many more seconds it is worth running as Python."""
        if forced := os.environ.get("KKTCOV_KERNELS"):
            return math.inf if forced == "python" else 0.0
        if self._entry.exists():
            return 0.0
        cost = _SECONDS_EACH + _SECONDS_A_BYTE * source_of(self._kernel).length
        return cost - max(self._spent, self._entry.spent())

    def _record(self, seconds: float) -> None:
        self._spent += seconds
        self._unrecorded += seconds
        if self._unrecorded > _LEDGER_STEP:
            self._entry.spend(self._unrecorded)
            self._unrecorded = 0.0


class _SharedCache(caching.NullCache):
    def __init__(self, kernel: _Kernel) -> None:
        self._kernel = kernel

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # All that loading needs. Numba's `refresh` would import the whole compiler, for 0.2 s.
        rtsys.initialize(target_context)
        payload = self._kernel.entry(sig).read()
        if payload is None:
            _announce_compilation()
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            self._kernel.entry(sig).write(serialize.dumps(data._reduce()))


class _Unassembled(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel that links this in optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = library = _Unassembled(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # Callers look a function up by its entry point, so any object of its own will do.
        compiled = super().compile_extra(function)._replace(entry_point=object())
        context.insert_user_function(compiled.entry_point, compiled.fndesc, [library])
        return compiled


class _Part(CPUDispatcher):
    """A function that only kernels call is compiled no further than they need it.

    Numba would optimise and assemble it on its own and again within every caller, which is a
    quarter of the wait for a first fit. Called from Python, it runs its source.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """A subroutine is compiled once for a type, and not again for each constant of it."""
        if not self.targetoptions.get("forceinline"):
            args = tuple(map(numba.types.unliteral, args))
        return super().get_call_template(args, kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled
