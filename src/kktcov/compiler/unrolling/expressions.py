"""A model's expressions, recorded in a program or compiled from one."""

import functools
import math
import operator
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import symengine

from kktcov.compiler.unrolling.program import Program, Scalar, UnrollError, Value, assemble, text
from kktcov.study import Expr, value_of
from kktcov.study.staircases import LEEWAY, Staircase, staircase_of

# LLVM knows these, and merges a sine with its cosine. It calls the C library for the others.
_INTRINSIC = {"sin", "cos", "log"}
_IN_LIBRARY = {"tan", "asin", "acos", "atan", "atan2", "erf", "erfc"}
_IN_LIBRARY |= {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
_RELATIONS = {"LessThan": "ole", "StrictLessThan": "olt", "Equality": "oeq", "Unequality": "une"}


def record(
    program: Program,
    body: Sequence[Expr],
    inputs: Mapping[Expr, Scalar],
    common: Sequence[tuple[Expr, Expr]] = (),
) -> list[Scalar]:
    """The values of `body`. `common` defines further symbols, as `symengine.cse` gives them."""
    known = dict(inputs)

    def value(expression: Expr) -> Scalar:
        for node, parts in operations([expression], known):
            known[node] = _operate(program, node, parts, [known[part] for part in parts])
        return known[expression]

    for symbol, expression in common:
        known[symbol] = value(expression)
    return [value(expression) for expression in body]


def operations(
    body: Iterable[Expr], done: Container[Expr]
) -> Iterator[tuple[Expr, Sequence[Expr]]]:
    """Yield each node with its operands, after them. The caller adds it to `done`."""
    pending: list[tuple[Expr, Sequence[Expr] | None]] = [(node, None) for node in body]
    while pending:
        node, parts = pending.pop()
        if parts is not None:
            yield node, parts
        elif node not in done:
            parts = node.args
            pending += [(node, parts), *((part, None) for part in reversed(parts))]


def _operate(program: Program, node: Expr, parts: Sequence[Expr], values: list[Any]) -> Any:
    kind = type(node).__name__
    if kind == "BooleanTrue":
        return 1.0
    if kind == "FunctionSymbol":
        return staircase_of(node)
    if values and isinstance(values[0], Staircase) and kind != "Equality":
        # A staircase's condition has its height, which the piecewise part passes on.
        return values[1] if kind == "Piecewise" else _height(program, *values)
    if node.is_Number or not parts:
        return value_of(node)
    if kind in ("Add", "Mul"):
        return functools.reduce(operator.add if kind == "Add" else operator.mul, values)
    if kind == "Pow":
        if parts[0] == symengine.E:
            return program.call("llvm.exp.f64", values[1])
        return _power(program, *values)
    if kind == "Piecewise":
        if all(then == 0 for then in values[::2]):
            return 0.0
        result: Scalar = math.nan
        for then, holds in reversed(list(zip(values[::2], values[1::2], strict=True))):
            result = program.select(holds, then, result) if isinstance(holds, Value) else then
        return result
    if kind == "Equality" and symengine.true in parts:  # A condition that `cse` took out.
        return values[1 - parts.index(symengine.true)]
    if kind in _RELATIONS:
        return program.compare(_RELATIONS[kind], *values)
    if kind in _INTRINSIC | _IN_LIBRARY:
        return program.call(f"llvm.{kind}.f64" if kind in _INTRINSIC else kind, *values)
    raise UnrollError(kind)


def _height(program: Program, stairs: Staircase, x: Scalar) -> Scalar:
    if not isinstance(x, Value):
        return stairs.at(x)
    if not len(stairs.values):
        return program.call("llvm.floor.f64", x + LEEWAY * abs(x))
    return program.look_up(stairs.levels.tolist(), stairs.values.tolist(), x)


def _power(program: Program, base: Scalar, exponent: Scalar) -> Scalar:
    if isinstance(exponent, Value) or not isinstance(base, Value) or (2 * exponent) % 1:
        return program.call("llvm.pow.f64", base, exponent)
    if exponent < 0:
        return _power(program, 1.0 / base, -exponent)
    if exponent % 1:
        return program.call("llvm.sqrt.f64", base) * _power(program, base, exponent - 0.5)
    if exponent == 0:
        return 1.0
    half = _power(program, base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def compile_plainly(
    body: Sequence[Expr], arguments: Sequence[Expr], optimise: bool
) -> tuple[object, list[int]]:
    """Return machine code, and the handle through which it is called as SymEngine's is.

    To `optimise` it would take minutes on the Hessian of two dozen coupled states.
    """
    program = Program(longest=math.inf)

    def place(array: str, offset: int) -> str:
        return text(program.emit(f"getelementptr double, ptr %{array}, i64 {offset}"))

    inputs = {
        symbol: program.emit(f"load double, ptr {place('inputs', k)}")
        for k, symbol in enumerate(arguments)
    }
    stores = [
        f"store double {text(result)}, ptr {place('outputs', k)}"
        for k, result in enumerate(record(program, body, inputs))
    ]
    header = "define void @function(ptr %outputs, ptr %inputs, ptr %closure) nounwind {"
    lines = [*program.declarations, header, *program.lines, *stores, "ret void", "}"]
    engine = assemble("\n".join(lines), optimise)
    return engine, [engine.get_function_address("function"), 0]
