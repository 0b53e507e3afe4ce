"""Four numbers in one vector register, for the inner loops of kernels.

LLVM vectorises only long loops, and a model's are short: three stages, or a few estimates. On a
processor with narrower registers it splits these vectors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from kktcov.arrays import Floats
from kktcov.compiler.jit import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _load(array: Floats, offset: int) -> list[float]:
    return array.ravel()[offset : offset + LANES].tolist()


@intrinsic(_load, _LanesModel)
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Read the four numbers that begin `offset` numbers into a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _Lanes()(array, types.int64), generate


def _store(array: Floats, offset: int, lanes: list[float]) -> None:
    array.ravel()[offset : offset + LANES] = lanes


@intrinsic(_store)
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Write four numbers where `load` would read them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, lanes), generate


def _combine(weights: tuple[float, ...], vectors: tuple[list[float], ...]) -> list[float]:
    a = b = c = d = -0.0
    for weight, (p, q, r, s) in zip(map(float, weights), vectors, strict=True):
        a, b, c, d = a + weight * p, b + weight * q, c + weight * r, d + weight * s
    return [a, b, c, d]


@intrinsic(_combine)
def combine(typing: Any, weights: Any, vectors: Any) -> Any:
    """Return the weighted sum of a tuple of vectors, given a tuple of as many floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = None
        for k in range(len(vectors)):
            weight, vector = (builder.extract_value(argument, k) for argument in arguments)
            spread = _VECTOR(ir.Undefined)
            for lane in range(LANES):
                spread = builder.insert_element(spread, weight, ir.IntType(32)(lane))
            term = builder.fmul(spread, vector)
            total = term if total is None else builder.fadd(total, term)
        return total

    return _Lanes()(types.UniTuple(types.float64, len(vectors)), vectors), generate
