"""An SBML trigger as a margin that is positive where it holds, or as the time at which it turns."""

from collections.abc import Sequence

import symengine

from kktcov.readers import terms
from kktcov.readers.petab.evaluation import Meaning, finished, simplified, value
from kktcov.readers.petab.trees import MathNode
from kktcov.readers.terms import SizedExpr
from kktcov.study import TIME, Expr

_OPPOSITE = {"lt": "geq", "leq": "gt", "gt": "leq", "geq": "lt", "eq": "neq", "neq": "eq"}
# A state may jump onto a trigger's threshold, or stop on it, and `>=` must see that through its
# rounding errors. So the threshold gives way by this share, and a zero by the second number.
_LEEWAY, _TINY = 1e-12, 1e-300
# No step could land on a mere instant, so `time == T` holds for this share of T from then on.
_MOMENT = 1e-7


def crossing_of(condition: MathNode, meaning: Meaning) -> tuple[Expr | None, str]:
    """Return T and the comparison, if the condition can be written as `time COMPARISON T`."""
    condition = simplified(condition)
    if (operation := condition.operation) not in _OPPOSITE:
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


def margin_of(condition: MathNode, meaning: Meaning, negated: bool = False) -> SizedExpr:
    condition = simplified(condition)
    operation, operands = condition.operation, condition.operands
    if operation == "not":
        return margin_of(operands[0], meaning, not negated)
    if operation in ("and", "or"):
        margins = [margin_of(operand, meaning, negated) for operand in operands]
        return _joined(margins, every=(operation == "and") != negated)
    operation = _OPPOSITE[operation] if negated else operation
    left, right = (value(operand, meaning) for operand in operands)
    if operation in ("eq", "neq"):
        if (time := crossing_of(condition, meaning)[0]) is None:
            equal = _joined([_at_least(left, right), _at_least(right, left)], every=True)
        else:
            now, then = SizedExpr(TIME), SizedExpr(time, left.size + right.size)
            equal = _joined([_at_least(now, then), _at_least(then, now, _MOMENT)], every=True)
        return equal if operation == "eq" else terms.negate(equal)
    high, low = (left, right) if operation in ("gt", "geq") else (right, left)
    return _at_least(high, low) if "eq" in operation else terms.add([high, terms.negate(low)])


def _at_least(high: SizedExpr, low: SizedExpr, share: float = _LEEWAY) -> SizedExpr:
    # The sides are equal where it matters. One without time keeps the margin linear in it.
    threshold = high if TIME in low.expr.free_symbols or high.expr.is_Number else low
    leeway = terms.multiply([terms.number(share), terms.call("abs", [threshold])], [])
    # The factor keeps the difference a sum of its own, in which the tiny number is not lost.
    gap = terms.multiply([terms.number(2.0), terms.add([high, terms.negate(low)])], [])
    return terms.add([gap, leeway, terms.number(_TINY)])


def _joined(margins: Sequence[SizedExpr], every: bool) -> SizedExpr:
    if len(margins) < 2:
        return margins[0] if margins else terms.number(1.0 if every else -1.0)
    return terms.call("min" if every else "max", margins)
