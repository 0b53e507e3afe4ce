"""Straight-line arithmetic, recorded as LLVM instructions by running Python code on `Value`s.

Whatever is known stays a float, so a product with a zero is never recorded. A branch on a `Value`
is assumed not to be taken; the finished program reports whether that held.
"""

import struct
from collections.abc import Sequence
from typing import TypeAlias

from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

Scalar: TypeAlias = "Value | float"

# By bisection, this counts how many of some sorted levels a number has reached.
_REACHED = """define internal i64 @reached(ptr %levels, i64 %count, double %x) nounwind {
start:
  br label %look
look:
  %low = phi i64 [0, %start], [%new_low, %look]
  %high = phi i64 [%count, %start], [%new_high, %look]
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %place = getelementptr double, ptr %levels, i64 %middle
  %level = load double, ptr %place
  %is_reached = fcmp ole double %level, %x
  %next = add i64 %middle, 1
  %new_low = select i1 %is_reached, i64 %next, i64 %low
  %new_high = select i1 %is_reached, i64 %high, i64 %middle
  %is_open = icmp ult i64 %new_low, %new_high
  br i1 %is_open, label %look, label %done
done:
  ret i64 %new_low
}"""


class UnrollError(Exception):
    """The code is too long for a straight line, or uses what has no instruction here."""


class Program:
    def __init__(self, longest: float) -> None:
        self._longest = longest
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.doubts: list[Value] = []
        self._known: dict[str, Value] = {}
        self._arrays: dict[bytes, str] = {}

    def emit(self, instruction: str) -> "Value":
        """The result of an instruction, which is recorded only once."""
        if instruction not in self._known:
            if len(self.lines) > self._longest:
                raise UnrollError
            self._known[instruction] = value = Value(self, len(self.lines))
            self.lines.append(f"{text(value)} = {instruction}")
        return self._known[instruction]

    def arithmetic(self, operation: str, left: Scalar, right: Scalar) -> "Value":
        return self.emit(f"{operation} contract double {text(left)}, {text(right)}")

    def compare(self, relation: str, left: Scalar, right: Scalar) -> "Value":
        return self.emit(f"fcmp {relation} double {text(left)}, {text(right)}")

    def select(self, condition: "Value", then: Scalar, otherwise: Scalar) -> "Value":
        return self.emit(
            f"select i1 {text(condition)}, double {text(then)}, double {text(otherwise)}"
        )

    def call(self, name: str, *arguments: Scalar) -> "Value":
        kinds = ", ".join(["double"] * len(arguments))
        self.declarations[f"declare double @{name}({kinds}) nounwind memory(none)"] = None
        return self.emit(
            f"call double @{name}({', '.join(f'double {text(a)}' for a in arguments)})"
        )

    def look_up(self, levels: Sequence[float], values: Sequence[float], x: Scalar) -> "Value":
        """The value whose index is the number of `levels` that x has reached."""
        self.declarations[_REACHED] = None
        among = f"ptr {self._array(levels)}, i64 {len(levels)}"
        index = self.emit(f"call i64 @reached({among}, double {text(x)})")
        place = self.emit(f"getelementptr double, ptr {self._array(values)}, i64 {text(index)}")
        return self.emit(f"load double, ptr {text(place)}")

    def _array(self, numbers: Sequence[float]) -> str:
        packed = struct.pack(f"{len(numbers)}d", *numbers)
        if packed not in self._arrays:
            self._arrays[packed] = name = f"@array{len(self._arrays)}"
            content = f'[{len(packed)} x i8] c"\\{packed.hex(chr(92))}"'
            self.declarations[f"{name} = internal constant {content}, align 8"] = None
        return self._arrays[packed]

    def larger(self, left: Scalar, right: Scalar) -> Scalar:
        """Python's `max`, without a branch."""
        if isinstance(left, Value) or isinstance(right, Value):
            return self.select(self.compare("ogt", right, left), right, left)
        return max(left, right)

    def assume_not(self, relation: str, left: Scalar, right: Scalar) -> bool:
        self.doubts.append(self.compare(relation, left, right))
        return False


class Value:
    """A number that is known only when the program runs. It equals no float, not even zero."""

    __slots__ = ("line", "program")
    __array_ufunc__ = None  # A NumPy scalar must leave the operation to this class.

    def __init__(self, program: Program, line: int) -> None:
        self.program, self.line = program, line

    def __add__(self, other: Scalar) -> Scalar:
        return self if other == 0 else self.program.arithmetic("fadd", self, other)

    def __sub__(self, other: Scalar) -> Scalar:
        return self if other == 0 else self.program.arithmetic("fsub", self, other)

    def __rsub__(self, other: float) -> Scalar:
        return -self if other == 0 else self.program.arithmetic("fsub", other, self)

    def __mul__(self, other: Scalar) -> Scalar:
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self.program.arithmetic("fmul", self, other)

    def __rtruediv__(self, other: float) -> Scalar:
        return self.program.arithmetic("fdiv", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Scalar:
        return self.program.emit(f"fneg contract double {text(self)}")

    def __abs__(self) -> Scalar:
        return self.program.call("llvm.fabs.f64", self)

    def __lt__(self, other: Scalar) -> bool:
        return self.program.assume_not("olt", self, other)

    def __le__(self, other: Scalar) -> bool:
        return self.program.assume_not("ole", self, other)


def text(scalar: Scalar) -> str:
    if isinstance(scalar, Value):
        return f"%v{scalar.line}"
    return f"0x{struct.pack('>d', scalar).hex()}"


def assemble(source: str, optimise: bool) -> binding.ExecutionEngine:
    """Machine code for this processor, which lasts as long as the engine does."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(),
        get_host_cpu_features(),  # Numba's, since LLVM cannot list them on every platform.
        opt=2 if optimise else 0,
        jit=True,
    )
    module = binding.parse_assembly(source)
    module.verify()  # LLVM would compile a use before its definition, as a read of any register.
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
