"""`rows`: a condition on a data file's columns, and the rows in which it holds."""

import functools
import operator
from collections.abc import Mapping

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats
from kktcov.compiler import Compiled
from kktcov.readers.conditions import Condition, Junction, Truth, comparisons_of
from kktcov.readers.entry import Entry, Sections
from kktcov.readers.grammar import WrittenExpression
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study.columns import Columns

_OPERATORS = {"<": operator.lt, "<=": operator.le, "==": operator.eq}


class RowCondition:
    """`texts` has the columns that it compares with text, and those texts."""

    def __init__(self, written: str) -> None:
        formula = WrittenExpression(written)
        self.written, self.texts = written, formula.texts
        for name in sorted(formula.names & formula.texts.keys()):
            raise ExpressionError(f"{quoted(name)} is compared both with text and as a number")
        self.columns = sorted(formula.names | formula.texts.keys())
        symbols = [symengine.Symbol(name) for name in self.columns]
        term = formula.build(dict(zip(self.columns, map(SizedExpr, symbols), strict=True)))
        if not (isinstance(term, Truth) and symbols):
            raise ExpressionError("expected a condition on the columns, such as DVID == 2")
        self._condition = term.condition
        tests = comparisons_of(term.condition)
        self._sides = [side.expr for test in tests for side in (test.left, test.right)]
        self._evaluate = Compiled(self._sides, symbols, plain=True)

    def thresholds(self, column: str) -> list[float]:
        """The numbers in the comparisons that use this column."""
        pairs = zip(self._sides[::2], self._sides[1::2], strict=True)
        own = (pair for pair in pairs if symengine.Symbol(column) in (pair[0] - pair[1]).atoms())
        return sorted({float(side) for pair in own for side in pair if side.is_Number})

    def holds(self, values: Mapping[str, Floats]) -> Bools:
        """A text is given by its code. NaN is neither equal to anything, nor more, nor less."""
        points = np.column_stack([values[name] for name in self.columns])
        sides = dict(zip(self._sides, self._evaluate(points).T, strict=True))

        def judged(part: Condition) -> Bools:
            if isinstance(part, Junction):
                return (np.all if part.every else np.any)(list(map(judged, part.parts)), axis=0)
            compare = _OPERATORS[part.operator]
            return compare(sides[part.left.expr], sides[part.right.expr]) != part.negated

        return judged(self._condition)


row_condition = functools.lru_cache(maxsize=64)(RowCondition)


def read_rows(fields: Sections) -> str | None:
    """The checked text of the key `rows`, if there is one."""
    if (entry := fields.get("rows", Entry(""))).is_empty:
        return None
    try:
        return row_condition(entry.text("a condition")).written
    except ExpressionError as error:
        raise entry.error(str(error)) from None


def row_conditions(columns: Columns) -> list[RowCondition]:
    """The study's own, and those of its outputs."""
    written = [columns.rows, *(output.rows for output in columns.outputs.values())]
    return [row_condition(text) for text in dict.fromkeys(written) if text]
