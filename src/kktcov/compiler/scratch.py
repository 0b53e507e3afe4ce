"""Arrays inside a kernel that cost no allocation and no checks."""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from kktcov.compiler.jit import intrinsic


@intrinsic(np.empty)
def on_stack(typing: Any, shape: Any) -> Any:
    """`np.empty` for a kernel's scratch space, which LLVM can then keep in registers.

    `shape` is a tuple. Take the array outside loops, and never return it.
    """
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[0])
        item = context.get_constant(types.intp, 8)
        strides = [functools.reduce(builder.mul, lengths[k + 1 :], item) for k in range(kind.ndim)]
        data = builder.alloca(ir.DoubleType(), size=functools.reduce(builder.mul, lengths))
        array = context.make_array(kind)(context, builder)
        populate_array(array, data, lengths, strides, item, meminfo=None)
        return array._getvalue()

    return kind(types.UniTuple(types.intp, kind.ndim)), generate


@intrinsic(lambda vector, start, length: vector[start : start + length])
def window(typing: Any, vector: Any, start: Any, length: Any) -> Any:
    """`vector[start : start + length]`, without a slice's care for ends that are out of range."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(vector)(context, builder, arguments[0])
        data = builder.gep(view.data, [arguments[1]])
        populate_array(view, data, [arguments[2]], view.strides, view.itemsize, meminfo=None)
        return view._getvalue()

    return vector(vector, types.intp, types.intp), generate
