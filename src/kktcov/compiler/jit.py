"""Numba compilation, with a disk cache that many processes and machines can share.

Numba's own cache numbers its entries in an index file, so two processes that compile different
signatures at once can be handed each other's code, and it overlooks edits to a callee in another
file. Here every entry is one file, named by a hash of all that went into it and renamed into place.
It opens with a checksum, since damaged machine code would crash the process or give wrong numbers.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import platformdirs
from numba.core import caching, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import is_jitted

AnyCallable = TypeVar("AnyCallable", bound=Callable[..., Any])

# Fused multiply-add is the one liberty taken: NaNs must survive, and sums keep their order.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
# No kernel is passed as a C function, so none needs that way in.
_OPTIONS["no_cfunc_wrapper"] = True
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def kernel(function: AnyCallable) -> AnyCallable:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _cached(function, _OPTIONS)


def bare_kernel(function: AnyCallable) -> AnyCallable:
    """A kernel that makes no arrays, and so is spared reference counting in its inner loops."""
    return _cached(function, _OPTIONS | {"_nrt": False})


def _cached(function: AnyCallable, options: dict[str, Any]) -> AnyCallable:
    dispatcher = numba.njit(**options)(function)
    if is_jitted(dispatcher):
        cast(Any, dispatcher)._cache = _SharedCache(function)
    return cast(AnyCallable, dispatcher)


def subroutine(function: AnyCallable) -> AnyCallable:
    """Compile a function that only bare kernels call."""
    return _part(function, {"_nrt": False})


def inline(function: AnyCallable) -> AnyCallable:
    """Compile into each calling kernel, so that its compile-time sizes unroll the loops here."""
    return _part(function, {"forceinline": True})


def _part(function: AnyCallable, options: dict[str, Any]) -> AnyCallable:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return cast(AnyCallable, _Part(function, _OPTIONS | options))


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator for hand-written LLVM, whose typing context callers do not pass."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))


def cache_folder() -> Path:
    return Path(os.environ.get("KKTCOV_CACHE") or platformdirs.user_cache_dir("kktcov"))


def _package_digest() -> str:
    """A kernel may hold a constant or a function from any module, so every one counts."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {sys.version}".encode())
    for file in sorted(filter(Path.is_file, package.rglob("*.py"))):
        digest.update(file.relative_to(package).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()


# Taken on import, since the files may change while this process still runs their earlier code.
_PACKAGE_DIGEST = _package_digest()


@functools.cache
def _announce_compilation() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("kktcov: compiling for this machine; later runs start quickly", file=sys.stderr)


def _checksum(entry: Path, payload: bytes) -> bytes:
    """The checksum covers the name too, so that no entry's content is taken for another's."""
    return hashlib.sha256(entry.name.encode() + payload).digest()


def _read_entry(entry: Path) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
    return payload if checksum == _checksum(entry, payload) else None


def _write_entry(entry: Path, payload: bytes) -> None:
    partial = entry.with_name(f"partial-{uuid.uuid4().hex}")
    # A full or read-only disk costs a recompilation, never the result.
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(_checksum(entry, payload) + payload)
            partial.replace(entry)
        finally:
            partial.unlink(missing_ok=True)


class _SharedCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _entry(self, signature: Any, context: Any) -> Path:
        module, name = self._function.__module__, self._function.__qualname__
        key = repr((_PACKAGE_DIGEST, signature, context.codegen().magic_tuple()))
        return cache_folder() / f"{module}.{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # All that loading needs. Numba's `refresh` would import the whole compiler, for 0.2 s.
        rtsys.initialize(target_context)
        payload = _read_entry(self._entry(sig, target_context))
        if payload is None:
            _announce_compilation()
            return None
        return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        # A module that was imported after a change may hold code of another digest.
        if not data.library.has_dynamic_globals and _package_digest() == _PACKAGE_DIGEST:
            _write_entry(self._entry(sig, data.target_context), serialize.dumps(data._reduce()))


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
        options = options | {"nopython": True, "no_cpython_wrapper": True}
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
