"""From a kernel's own source to machine code for one model.

The kernel runs once in Python, on arrays of `Value`s. So one text is both the general algorithm
and its unrolled form, which LLVM compiles in a small fraction of the time that Numba would take.
"""

import ctypes
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import symengine
from llvmlite import binding, ir
from numba.core import cgutils

from kktcov.compiler.compiled import Compiled, call
from kktcov.compiler.interpreter import as_python
from kktcov.compiler.jit import intrinsic
from kktcov.compiler.scratch import on_stack
from kktcov.compiler.unrolling.expressions import record
from kktcov.compiler.unrolling.program import Program, UnrollError, assemble, text

# Past this, LLVM takes seconds, and the code no longer fits the processor's caches.
_MOST_INSTRUCTIONS = 40_000


class Argument(NamedTuple):
    """An array that lies `step` numbers further on at each iteration; with 0, it is carried."""

    shape: tuple[int, ...]
    step: int = 0


class Loop:
    """A kernel reads and writes `arrays`, and `compile` repeats what it did."""

    def __init__(self, arguments: tuple[Argument, ...]) -> None:
        self.program, self._arguments = Program(_MOST_INSTRUCTIONS), arguments
        self._given = [self._load(n, argument.shape) for n, argument in enumerate(arguments)]
        self.arrays = [array.copy() for array in self._given]

    def compile(self) -> binding.ExecutionEngine:
        """Machine code whose `loop(count, *arrays)` tells if no branch would have been taken."""
        return assemble(self._assembly(), optimise=True)

    def _load(self, n: int, shape: tuple[int, ...]) -> np.ndarray:
        array = np.empty(shape, dtype=object)
        for offset in range(array.size):
            array.flat[offset] = self.program.emit(f"load double, ptr %p{n}.{offset}")
        return array

    def _assembly(self) -> str:
        program, doubt = self.program, "%doubt"
        for other in program.doubts:
            doubt = text(program.emit(f"or i1 {doubt}, {text(other)}"))
        before, phis, places, after = [], [], [], []
        lines = [[line] for line in program.lines]
        loads: dict[str, str] = {}
        for n, (_, step) in enumerate(self._arguments):
            places += [f"%o{n} = mul i64 %index, {step}", _place(f"%p{n}", f"%a{n}", f"%o{n}")]
            pairs = zip(self._given[n].ravel(), self.arrays[n].ravel(), strict=True)
            for offset, (old, new) in enumerate(pairs):
                name, load = f"%p{n}.{offset}", lines[old.line].pop(0)
                store = f"store double {text(new)}, ptr {name} ; after the load of {text(old)}"
                if step:
                    places.append(_place(name, f"%p{n}", offset))
                else:
                    before.append(_place(name, f"%a{n}", offset))
                if new is old or step:
                    loads[text(old)] = load
                    if new is not old:
                        lines[max(old.line, getattr(new, "line", 0))].append(store)
                else:  # What is carried stays in a register.
                    before.append(f"{name}.first = load double, ptr {name}")
                    sources = f"[{name}.first, %entry], [{text(new)}, %body]"
                    phis.append(f"{text(old)} = phi double {sources}")
                    after.append(store)

        # Each store comes as soon as it can and each load as late, which spares registers.
        body = []
        for line in itertools.chain(*lines):
            body += [loads.pop(name) for name in re.findall(r"%v\d+", line) if name in loads]
            body.append(line)
        arrays = "".join(f", ptr noalias %a{n}" for n in range(len(self._arguments)))
        return "\n".join(
            [
                *program.declarations,
                f"define i1 @loop(i64 %count{arrays}) nounwind {{",
                *["entry:", *before, "br label %body", "body:", *phis],
                "%index = phi i64 [0, %entry], [%next, %body]",
                f"%doubt = phi i1 [false, %entry], [{doubt}, %body]",
                *[*places, *body, *loads.values()],
                "%next = add i64 %index, 1",
                "%more = icmp slt i64 %next, %count",
                "br i1 %more, label %body, label %end",
                *["end:", *after, f"%held = xor i1 {doubt}, true", "ret i1 %held", "}"],
            ]
        )


def _place(name: str, base: str, offset: int | str) -> str:
    return f"{name} = getelementptr double, ptr {base}, i64 {offset}"


class Unrolled(NamedTuple):
    """`address` is for `call_unrolled`, and is valid for as long as `engine` lives; or 0."""

    address: int
    engine: object = None


def unroll(
    kernel: Callable[..., Any], fixed: Sequence[Any], arguments: tuple[Argument, ...]
) -> Unrolled:
    """`kernel(*fixed, *arrays)` in a loop. There is no address if it cannot be unrolled.

    Where the kernel takes a function's handle, `fixed` has the `Compiled` itself.
    """
    try:
        loop = Loop(arguments)
        _recording(kernel, loop.program)(*fixed, *loop.arrays)
        engine = loop.compile()
    except UnrollError:
        return Unrolled(0)
    return Unrolled(engine.get_function_address("loop"), engine)


def _call_from_python(address: int, count: int, arrays: tuple[np.ndarray, ...]) -> bool:
    prototype = ctypes.CFUNCTYPE(ctypes.c_uint8, ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
    # Only the lowest bit of an `i1` is defined.
    return bool(prototype(int(address))(int(count), *(array.ctypes.data for array in arrays)) & 1)


@intrinsic(_call_from_python)
def call_unrolled(typing: Any, address: Any, count: Any, arrays: Any) -> Any:
    """Run `count` iterations, at least one, on a tuple of contiguous arrays that do not overlap.

    False if the kernel would have taken a branch. What was written is then meaningless.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arrays, cgutils.unpack_tuple(builder, arguments[2]), strict=True)
        passed = [arguments[1]]
        passed += [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        prototype = ir.FunctionType(ir.IntType(1), [value.type for value in passed])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), passed)

    return numba.types.boolean(numba.types.int64, numba.types.int64, arrays), generate


def _recording(kernel: Any, program: Program) -> Callable[..., Any]:
    """The kernel as Python that records what it does."""

    def recorded_call(function: Compiled, inputs: Any, outputs: Any) -> None:
        if function.is_long:
            raise UnrollError
        common, body = symengine.cse(function.body)
        given = dict(zip(function.arguments, inputs, strict=True))
        outputs[:] = record(program, body, given, common)

    scratch = functools.partial(np.empty, dtype=object)
    return as_python(kernel, {"max": program.larger, call: recorded_call, on_stack: scratch})
