"""SBML's mathematics and PEtab's formulas, as trees that outlive libsbml's."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import libsbml

from kktcov.errors import InputError
from kktcov.readers import terms
from kktcov.readers.petab.tables import TsvRow, as_number
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError
from kktcov.study import limits

# Not an identifier, so a model is free to call something else `time`.
CLOCK = "<t>"
_RATE_OF = "rateOf "

_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "pow",
    libsbml.AST_FUNCTION_POWER: "pow",
    libsbml.AST_FUNCTION_DELAY: "delay",
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # The value that SBML level 3 fixes.
}


@dataclass(frozen=True, eq=False)
class MathNode:
    """MathML's name of an operation, or `number` or `name` with that `value`."""

    operation: str
    operands: tuple["MathNode", ...] = ()
    value: Any = None
    size: int = 1

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "name":
            return frozenset([self.value])
        return frozenset().union(*(operand.names for operand in self.operands))

    @cached_property
    def digest(self) -> float:
        """A number that tells it from any other tree. Stored fits hold these."""
        text = repr((self.operation, self.value, [operand.digest for operand in self.operands]))
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6]) / 2**48


def number(value: float) -> MathNode:
    return MathNode("number", value=float(value))


def name(identifier: str) -> MathNode:
    return MathNode("name", value=identifier)


def rate_name(identifier: str) -> str:
    """A quantity's rate of change has a name of its own, which is no ID."""
    return _RATE_OF + identifier


def target_of_rate(identifier: str) -> str:
    """The quantity whose rate has this name, or nothing."""
    return identifier.removeprefix(_RATE_OF) if identifier.startswith(_RATE_OF) else ""


def apply(operation: str, *operands: MathNode) -> MathNode:
    if (size := 1 + sum(operand.size for operand in operands)) > limits.EXPRESSION_SIZE:
        raise terms.too_large()
    return MathNode(operation, operands, size=size)


@dataclass(frozen=True)
class Place:
    """`what` names an element, as in "the reaction 'R1'"."""

    what: str
    file: Path | str
    line: int | None

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.what}: {cause}", self.file, self.line)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise self.error(str(error)) from None
        except RecursionError:
            raise self.error("the expression is nested too deeply") from None


@dataclass(frozen=True)
class PetabFormula:
    tree: MathNode
    place: Place


Call = Callable[[str, list[MathNode]], MathNode]


def from_libsbml(node: Any, bound: Mapping[str, MathNode], call: Call) -> MathNode:
    """`bound` replaces names, and `call` writes out a function that libsbml does not know."""
    kind = node.getType()
    if kind == libsbml.AST_NAME:
        return bound.get(node.getName()) or name(node.getName())
    if kind == libsbml.AST_NAME_TIME:
        return name(CLOCK)
    if kind in _CONSTANTS:
        return number(_CONSTANTS[kind])
    if node.isNumber():
        return number(node.getValue())
    operands = [from_libsbml(child, bound, call) for child in _children(node)]
    if kind == libsbml.AST_FUNCTION:
        return call(node.getName(), operands)
    if kind == libsbml.AST_FUNCTION_RATE_OF:
        if [operand.operation for operand in operands] != ["name"]:
            raise ExpressionError("the function 'rateOf' takes one ID, and no formula")
        return name(rate_name(operands[0].value))
    operation = _OPERATORS.get(kind) or str(node.getName())
    # MathML has the base of a logarithm first.
    return apply(operation, *(reversed(operands) if operation == "log" else operands))


def _children(node: Any) -> list[Any]:
    """libsbml holds a long sum or product as nested pairs, too deep to recurse into."""
    kind, later = node.getType(), []
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if (left := node.getChild(0)).getType() != kind:
            break
        later.append(node.getChild(1))
        node = left
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def read_formula(row: TsvRow, column: str, text: str | None = None) -> PetabFormula:
    """The formula in a cell, or `text`, which is a part of it."""
    place = Place(column, row.file, row.line)
    with place.blamed():
        return PetabFormula(_parse(row.text(column) if text is None else text), place)


def _parse(text: str) -> MathNode:
    if (value := as_number(text)) is not None:
        return number(value)
    if not text:
        raise ExpressionError("a number or a formula is missing")
    if len(text) > limits.LINE_LENGTH:
        raise terms.too_large()
    # PEtab has libsbml's operators, but not its words: `pi` is free, and log(x, b) has base b.
    # The mark keeps libsbml from knowing any.
    marked = re.sub(r"(?<![\w.])(?=[a-zA-Z_])", "_", text.replace("**", "^"))
    # It would also read (a < b) < c as a chain, so a bracket becomes a call of the bare mark.
    marked = re.sub(r"(?<![\w\s])\s*\(", "_(", marked)
    settings = libsbml.L3ParserSettings()
    settings.setParseUnits(False)
    if (parsed := libsbml.parseL3FormulaWithSettings(marked, settings)) is None:
        cause = libsbml.getLastParseL3Error().rpartition(":  ")[2].partition(", expecting")[0]
        raise ExpressionError(f"{quoted(text)} is not a formula: {cause}")
    _refuse_chains(text)
    words = {f"_{word}": name(word) for word in re.findall(r"\w+", text)}
    words |= {"_time": name(CLOCK), "_true": number(1), "_false": number(0)}
    return from_libsbml(parsed, words, _marked_call)


def _marked_call(function: str, operands: list[MathNode]) -> MathNode:
    if function == "_" and len(operands) != 1:
        raise ExpressionError("a bracket must hold one formula")
    return operands[0] if function == "_" else apply(function[1:], *operands)


def _refuse_chains(text: str) -> None:
    """PEtab reads a < b < c as (a < b) < c, which hardly anyone who writes it means."""
    has_compared = [False]
    for token in re.findall(r"[<>]=?|[=!]=|&&|\|\||[(),]", text):
        if token == "(":
            has_compared.append(False)
        elif token == ")":
            has_compared.pop()
        elif token in ("&&", "||", ","):
            has_compared[-1] = False
        elif has_compared[-1]:
            raise ExpressionError(
                f"{quoted(text)} is a chain of comparisons; write a < b && b < c, or (a < b) < c"
            )
        else:
            has_compared[-1] = True
