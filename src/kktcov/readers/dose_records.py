"""`dose_time` and `dose_amount`, which add states to the model that each dose sets."""

from collections.abc import Collection
from dataclasses import replace

import symengine

from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import TIME, ZERO, Expr
from kktcov.study.deliveries import ONE, records_of


class DoseRecords:
    """`dynamics` has the states that the expressions have asked for so far."""

    def __init__(self, dosed: Collection[str]) -> None:
        self._dosed = dosed
        self._negated: dict[Expr, Expr] = {}
        self.dynamics: dict[str, Expr] = {}
        self.calls = {"dose_time": self._time, "dose_amount": self._amount}

    def simplified(self, term: SizedExpr) -> SizedExpr:
        """Let the clock cancel from `t - dose_time(x)`, which SymEngine leaves as it is."""
        return replace(term, expr=term.expr.xreplace(self._negated)) if self._negated else term

    def _time(self, state: SizedExpr) -> SizedExpr:
        name = records_of(self._name_of(state, "dose_time"))[0]
        self.dynamics[name], since = ONE, symengine.Symbol(name)
        self._negated[-(TIME - since)] = since - TIME
        return SizedExpr(TIME - since, 3)

    def _amount(self, state: SizedExpr) -> SizedExpr:
        name = records_of(self._name_of(state, "dose_amount"))[1]
        self.dynamics[name] = ZERO
        return SizedExpr(symengine.Symbol(name))

    def _name_of(self, state: SizedExpr, function: str) -> str:
        if not (state.expr.is_Symbol and state.expr.name in self._dosed):
            raise ExpressionError(f"{function} takes a state that is listed under `doses`")
        return state.expr.name
