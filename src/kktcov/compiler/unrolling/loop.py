"""A recorded program as the body of a loop, in machine code."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from llvmlite import binding

from kktcov.compiler.unrolling.program import Program, Value, assemble, text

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
            pairs: zip[tuple[Value, Value]] = zip(
                self._given[n].flat, self.arrays[n].flat, strict=True
            )
            for offset, (old, new) in enumerate(pairs):
                name, load = f"%p{n}.{offset}", lines[old.line].pop()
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
