"""A long function compiled without optimisation, in a time that grows only as its length does.

The optimisers of SymEngine and LLVM take minutes on the Hessian of two dozen coupled states.
"""

import math
from collections.abc import Sequence

from llvmlite import binding

from kktcov.compiler.unrolling.expressions import record
from kktcov.compiler.unrolling.program import Program, assemble, text
from kktcov.study import Expr


def compile_plainly(body: Sequence[Expr], arguments: Sequence[Expr]) -> binding.ExecutionEngine:
    """Machine code whose `function(outputs, inputs, closure)` is called as SymEngine's are."""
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
    return assemble("\n".join(lines), optimise=False)
