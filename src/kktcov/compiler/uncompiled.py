"""A kernel's calls before it has machine code, and the decision to compile it.

Most of the kernels that a small fit calls are done in milliseconds, and would take a second to
compile. So one is compiled when the time spent in it, by all the processes that share the cache,
would have paid for that. A process that has spent seconds in kernels will probably go on, and
compiles far sooner. So does a helper, whose core would otherwise be idle.
"""

import contextlib
import functools
import math
import os
import sys
import time
from typing import Any, TypeAlias

from kktcov.compiler import helpers
from kktcov.compiler.interpreter import AbandonedError, Interpreter
from kktcov.compiler.parts import is_plain
from kktcov.compiler.source import source_of
from kktcov.errors import InputError

Signature: TypeAlias = tuple[Any, ...]

# All times are seconds of a processor that takes the first of these for `_pace`'s loop.
_USUAL_LOOP = 0.001
# Numba takes so long for a kernel, and for each byte of its code.
_EACH, _A_BYTE = 0.1, 2.5e-4
_SMALL_JOB = 2.5
# A kernel is compiled after these shares of that time.
_IN_SMALL_JOBS, _IN_LARGE_JOB, _BY_HELPER = 0.8, 0.25, 0.03
_LEDGER_STEP = 0.02


class Uncompiled:
    _job = 0.0  # the time that this process has spent in all kernels

    def __init__(self, kernel: Any, signature: Signature) -> None:
        self._kernel, self._signature, self._entry = kernel, signature, kernel.entry(signature)
        self._cost = _EACH + _A_BYTE * source_of(kernel, is_plain(signature)).length
        self._spent = self._unrecorded = self._since = 0.0
        self._forced = os.environ.get("KKTCOV_KERNELS")
        if self._forced not in (None, "", "python", "compiled"):
            raise InputError(f"KKTCOV_KERNELS is `python` or `compiled`, not {self._forced!r}")

    def __call__(self, *arguments: Any) -> Any:
        self._since = time.thread_time()
        if self._stays_in_python():
            with contextlib.suppress(AbandonedError):
                returned = self._interpreter.run(arguments)
                self._record()
                return returned
        return self._kernel.compile(self._signature)(*arguments)

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._kernel, self._stays_in_python, strict=self._forced == "python")

    def _stays_in_python(self) -> bool:
        """This is asked before a call, and now and then during it."""
        if self._forced or self._signature in self._kernel.overloads or self._entry.exists():
            return self._forced == "python"
        self._record()
        share = max(self._spent, self._entry.spent()) / self._cost
        if share > _BY_HELPER:
            helpers.offer(self._kernel, self._signature)
        if share < (_IN_LARGE_JOB if Uncompiled._job > _SMALL_JOB else _IN_SMALL_JOBS):
            return True
        _announce_compilation()
        return helpers.has(self._kernel, self._signature) or not self._kernel.compile_if_unclaimed(
            self._signature
        )

    def _record(self) -> None:
        if (seconds := time.thread_time() - self._since) > 0:
            self._since += seconds
            seconds *= _pace()
            self._spent += seconds
            self._unrecorded += seconds
            Uncompiled._job += seconds
        if self._unrecorded > _LEDGER_STEP:
            self._entry.spend(self._unrecorded)
            self._unrecorded = 0.0


@functools.cache
def _pace() -> float:
    """This processor's speed over the usual one's. It holds for Python and for Numba alike."""
    fastest = math.inf
    for _ in range(3):
        began, total = time.perf_counter(), 0.0
        for k in range(30_000):
            total += k * 0.5
        fastest = min(fastest, time.perf_counter() - began)
    return _USUAL_LOOP / fastest


@functools.cache
def _announce_compilation() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("kktcov: compiling for this machine; later runs are quicker", file=sys.stderr)
