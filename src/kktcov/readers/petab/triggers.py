"""An SBML trigger as a margin that is positive where it holds, or as the time at which it turns."""

from collections.abc import Iterator

import symengine

from kktcov.readers import terms
from kktcov.readers.conditions import Condition, Junction, compared, margin, negation
from kktcov.readers.petab.evaluation import Meaning, finished, simplified, value
from kktcov.readers.petab.trees import MathNode
from kktcov.readers.terms import SizedExpr
from kktcov.study import TIME, Expr

_OPPOSITE = {"lt": "geq", "leq": "gt", "gt": "leq", "geq": "lt", "eq": "neq", "neq": "eq"}
_OPERATORS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
# No step could land on a mere instant, so `time == T` holds for this share of T from then on.
_MOMENT = 1e-7


def crossing_of(condition: MathNode, meaning: Meaning) -> tuple[Expr | None, str]:
    """Return T and the comparison, if the condition can be written as `time COMPARISON T`."""
    condition = simplified(condition)
    if condition.operation == "not":
        time, operation = crossing_of(condition.operands[0], meaning)
        return time, _OPPOSITE.get(operation, "")
    if (operation := condition.operation) not in _OPERATORS:
        return None, ""
    left, right = (finished(value(operand, meaning)) for operand in condition.operands)
    gap = left - right
    slope = gap.diff(TIME)
    is_bent = any(TIME in part.free_symbols for part in gap.atoms(symengine.Piecewise))
    if not slope.is_Number or slope.is_zero or is_bent:
        return None, ""
    if float(slope) < 0:
        operation = {"lt": "gt", "leq": "geq", "gt": "lt", "geq": "leq"}.get(operation, operation)
    return -gap.xreplace({TIME: symengine.S.Zero}) / slope, operation


def equated(trigger: MathNode, meaning: Meaning) -> Iterator[Expr]:
    """The gaps that the trigger tests for being exactly zero.

    Those of a plain time are left out, and so is a remainder, which jumps to zero.
    """
    node = simplified(trigger)
    if node.operation in ("not", "and", "or"):
        yield from (gap for part in node.operands for gap in equated(part, meaning))
    elif node.operation in ("eq", "neq") and crossing_of(node, meaning)[0] is None:
        sides = [finished(value(operand, meaning)) for operand in node.operands]
        has_remainder = any(operand.operation == "rem" for operand in node.operands)
        if not (has_remainder and any(side.is_zero for side in sides)):
            yield sides[0] - sides[1]


def margin_of(trigger: MathNode, meaning: Meaning) -> SizedExpr:
    return margin(_condition(trigger, meaning))


def _condition(node: MathNode, meaning: Meaning) -> Condition:
    node = simplified(node)
    operation, operands = node.operation, node.operands
    if operation == "not":
        return negation(_condition(operands[0], meaning))
    if operation in ("and", "or"):
        return Junction(tuple(_condition(part, meaning) for part in operands), operation == "and")
    left, right = (value(operand, meaning) for operand in operands)
    if operation not in ("eq", "neq") or (time := crossing_of(node, meaning)[0]) is None:
        return compared(left, _OPERATORS[operation], right)
    now, then = SizedExpr(TIME), SizedExpr(time, left.size + right.size)
    end = terms.add([then, terms.multiply([terms.number(_MOMENT), terms.call("abs", [then])], [])])
    moment = Junction((compared(then, "<=", now), compared(now, "<=", end)), every=True)
    return moment if operation == "eq" else negation(moment)
