"""Expressions compiled to machine code, callable from Python and from kernels.

SymEngine's LLVM backend compiles a model in milliseconds. Kernels receive the result as a function
pointer, so a new model needs no Numba compilation.
"""

import ctypes
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import symengine
from llvmlite import ir
from numba import types
from numpy.typing import ArrayLike

from kktcov.arrays import Floats, Ints
from kktcov.compiler.jit import inline, intrinsic, kernel
from kktcov.compiler.unrolling.expressions import compile_plainly, operations
from kktcov.errors import InputError
from kktcov.study import Expr, limits

# SymEngine gives common subexpressions these names, and would confuse them with an argument's.
_TEMPORARY = re.compile(r"x\d+")
# The optimiser takes about a second for this many operands, and a minute for ten times that.
_LONGEST_OPTIMISED = 20_000
_BRANCH = 30  # A branch takes as long as so many operands.


@dataclass
class _Code:
    owner: object
    handle: list[Any]


_LIVE: WeakValueDictionary[object, _Code] = WeakValueDictionary()


class Compiled:
    """A function from one vector to another. `handle` is valid for as long as this object lives.

    A `plain` one is not optimised, and so is ready much sooner.
    """

    def __init__(
        self, expressions: Sequence[Expr], symbols: Sequence[Expr], plain: bool = False
    ) -> None:
        self._source = (list(expressions), list(symbols), plain)
        self.n_inputs, self.n_outputs = len(symbols), len(expressions)
        renamed = {s: symengine.Symbol(f"<{s}>") for s in symbols if _TEMPORARY.fullmatch(str(s))}
        body = [symengine.sympify(expression) for expression in expressions]
        if renamed:
            body = [expression.xreplace(renamed) for expression in body]
        self.body, self.arguments = body, [renamed.get(symbol, symbol) for symbol in symbols]
        self.is_long = _length(body) > _LONGEST_OPTIMISED
        optimise = not (plain or self.is_long)
        # SymEngine's backend cannot read a staircase's numbers.
        has_stairs = any(expression.atoms(symengine.FunctionSymbol) for expression in body)
        try:
            if optimise and symengine.have_llvm and not has_stairs:
                code = _Code(*_optimised(body, self.arguments))
            else:
                code = _Code(*compile_plainly(body, self.arguments, optimise))
        except (RuntimeError, TypeError) as error:
            raise InputError(f"an expression of the model has no real value: {error}") from None
        # Threads may make twins, of which a cache keeps one. The other's handle must stay valid.
        self._code = _LIVE.setdefault((tuple(body), tuple(self.arguments), optimise), code)
        self.handle: Ints = np.array(self._code.handle)

    def __call__(self, inputs: ArrayLike) -> Floats:
        """Evaluate along the last axis."""
        points = np.ascontiguousarray(inputs, dtype=np.float64)
        if points.shape[-1] != self.n_inputs:
            raise ValueError(f"expected {self.n_inputs} inputs, received {points.shape[-1]}")
        outputs = np.empty((*points.shape[:-1], self.n_outputs))
        if outputs.size:
            flat = outputs.reshape(-1, self.n_outputs)
            _call_each(self.handle, points.reshape(len(flat), self.n_inputs), flat)
        return outputs

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, self._source


def _length(body: Sequence[Expr]) -> int:
    """The body's length in operands. Those of a repeated subexpression count once."""
    seen: set[Expr] = set()
    count = branches = 0
    for node, parts in operations(body, seen):
        seen.add(node)
        count += len(parts)
        branches += isinstance(node, symengine.Piecewise)
        if count > limits.DERIVATIVE_SIZE:
            raise InputError(
                "the model is too large to compile: its derivatives have over "
                f"{limits.DERIVATIVE_SIZE:,} terms and factors. Shorten its longest expressions, "
                "or take `mesh: {scheme: trapezoid}`, which needs the fewest."
            )
    return count + _BRANCH * branches


def _optimised(body: Sequence[Expr], arguments: Sequence[Expr]) -> tuple[object, list[Any]]:
    function = symengine.Lambdify(
        arguments or [symengine.Symbol("<none>")],
        body or [symengine.Integer(0)],
        backend="llvm",
        cse=True,
        opt_level=2,
    )
    return function, [ctypes.cast(part, ctypes.c_void_p).value for part in function.as_ctypes()]


_function_at = functools.lru_cache(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3))


def _call_from_python(address: int, closure: int, inputs: Floats, outputs: Floats) -> None:
    _function_at(int(address))(outputs.ctypes.data, inputs.ctypes.data, int(closure))


@intrinsic(_call_from_python)
def call_address(typing: Any, address: Any, closure: Any, inputs: Any, outputs: Any) -> Any:
    """`call` with the handle unpacked, which lets a hot loop keep it in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        source, target = (
            builder.bitcast(context.make_array(kind)(context, builder, array).data, pointer)
            for kind, array in zip(signature.args[2:], arguments[2:], strict=True)
        )
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * 3)
        function = builder.inttoptr(arguments[0], prototype.as_pointer())
        builder.call(function, [target, source, builder.inttoptr(arguments[1], pointer)])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, inputs, outputs), generate


@inline
def call(handle: Ints, inputs: Floats, outputs: Floats) -> None:
    """Evaluate inside a kernel. Both arrays are contiguous, and long enough."""
    call_address(handle[0], handle[1], inputs, outputs)


@kernel
def _call_each(handle: Ints, inputs: Floats, outputs: Floats) -> None:
    for row in range(len(inputs)):
        call(handle, inputs[row], outputs[row])
