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
# A kernel is compiled after these shares of that time. The last is for a core that would idle.
_IN_SMALL_JOB, _IN_LARGE_JOB, _IF_IDLE = 0.8, 0.25, 0.03
_LEDGER_STEP, _REVIEW_STEP = 0.02, 0.05


class Uncompiled:
    """A kernel with one signature. To call it runs either its source or its machine code."""

    def __init__(self, kernel: Any, signature: Signature) -> None:
        self.kernel, self.signature, self.entry = kernel, signature, kernel.entry(signature)
        self.cost = _EACH + _A_BYTE * source_of(kernel, is_plain(signature)).length
        self.spent = self._unrecorded = self._since = 0.0
        self._forced = os.environ.get("KKTCOV_KERNELS")
        if self._forced not in (None, "", "python", "compiled"):
            raise InputError(f"KKTCOV_KERNELS is `python` or `compiled`, not {self._forced!r}")
        self.is_ready = self._forced != "python" and bool(self._forced or self.entry.exists())
        if not (self._forced or self.is_ready):
            _schedule.waiting.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_ready:
            self._since = time.thread_time()
            with contextlib.suppress(AbandonedError):
                returned = self._interpreter.run(arguments)
                self._goes_on()
                return returned
        return self.kernel.compile(self.signature)(*arguments)

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self.kernel, self._goes_on, strict=self._forced == "python")

    def _goes_on(self) -> bool:
        """Count the time so far, and say whether it is still to run as Python."""
        if not self._forced:
            seconds = (time.thread_time() - self._since) * _pace()
            self.spent += seconds
            self._unrecorded += seconds
            if self._unrecorded > _LEDGER_STEP:
                self.entry.spend(self._unrecorded)
                self._unrecorded = 0.0
            _schedule.count(seconds)
            self._since = time.thread_time()
        return not self.is_ready


class _Schedule:
    """Chooses which of this process's kernels are compiled, and by whom."""

    def __init__(self) -> None:
        self.waiting: list[Uncompiled] = []
        self._job = self._reviewed = 0.0

    def count(self, seconds: float) -> None:
        self._job += seconds
        if self._job > self._reviewed + _REVIEW_STEP:
            self._reviewed = self._job
            self._review()

    def _review(self) -> None:
        for one in self.waiting:
            one.is_ready = one.signature in one.kernel.overloads or one.entry.exists()
        self.waiting = [one for one in self.waiting if not one.is_ready]
        spent = {one: max(one.spent, one.entry.spent()) for one in self.waiting}
        hottest = sorted(spent, key=spent.__getitem__, reverse=True)
        for one in (one for one in hottest if spent[one] > _IF_IDLE * one.cost):
            helpers.offer(one.kernel, one.signature)
        least = _IN_LARGE_JOB if self._job > _SMALL_JOB else _IN_SMALL_JOB
        for one in (one for one in hottest if spent[one] > least * one.cost):
            _announce_compilation()
            if not helpers.has(one.kernel, one.signature):
                one.is_ready = one.kernel.compile_if_unclaimed(one.signature)
            if one.is_ready:
                return
            # Until another process has compiled that one, this one hardly gets on.
            least = _IF_IDLE


_schedule = _Schedule()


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
