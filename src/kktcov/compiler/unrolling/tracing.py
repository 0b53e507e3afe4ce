"""From a kernel's own source to machine code for one model.

The kernel runs once in Python, on arrays of `Value`s. So one text is both the general algorithm
and its unrolled form, which LLVM compiles in a small fraction of the time that Numba would take.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import symengine
from llvmlite import ir
from numba.core import cgutils
from numba.extending import is_jitted

from kktcov.compiler.compiled import Compiled, call
from kktcov.compiler.jit import intrinsic
from kktcov.compiler.scratch import on_stack
from kktcov.compiler.unrolling.expressions import record
from kktcov.compiler.unrolling.loop import Argument, Loop
from kktcov.compiler.unrolling.program import Program, UnrollError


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
        _interpreted(kernel, loop.program)(*fixed, *loop.arrays)
        engine = loop.compile()
    except UnrollError:
        return Unrolled(0)
    return Unrolled(engine.get_function_address("loop"), engine)


@intrinsic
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


def _interpreted(kernel: Any, program: Program) -> Callable[..., Any]:
    """The kernel as plain Python, and so is all that it calls."""

    def recorded_call(function: Compiled, inputs: Any, outputs: Any) -> None:
        if function.is_long:
            raise UnrollError
        common, body = symengine.cse(function.body)
        given = dict(zip(function.arguments, inputs, strict=True))
        outputs[:] = record(program, body, given, common)

    source = kernel.py_func
    scope = source.__globals__ | {"max": program.larger}
    for name in source.__code__.co_names:
        if scope.get(name) is call:
            scope[name] = recorded_call
        elif scope.get(name) is on_stack:
            scope[name] = functools.partial(np.empty, dtype=object)
        elif is_jitted(scope.get(name)):
            scope[name] = _interpreted(scope[name], program)
    return types.FunctionType(source.__code__, scope)
