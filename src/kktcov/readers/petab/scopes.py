"""What names mean, and values that differ between experiments."""

from collections.abc import Callable, Sequence

import symengine

from kktcov.readers import terms
from kktcov.readers.petab.evaluation import choice
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import Expr


def symbol(name: str) -> SizedExpr:
    return SizedExpr(symengine.Symbol(name))


def is_on(flag: Expr) -> Expr:
    """The condition that a flag, which is 0 or 1, is 1."""
    return symengine.Lt(0.5, flag)


class LazyScope:
    """Works out each name's meaning once, by `define(name, scope)`, which may ask for others."""

    def __init__(self, define: Callable[[str, "LazyScope"], SizedExpr]) -> None:
        self._define = define
        self._known: dict[str, SizedExpr | None] = {}

    def __call__(self, name: str) -> SizedExpr:
        if name not in self._known:
            self._known[name] = None
            self._known[name] = self._define(name, self)
        if (term := self._known[name]) is None:
            raise ExpressionError(f"{quoted(name)} is defined in terms of itself")
        return term


class Constants:
    """The experiments share one model, so what differs between them goes through constants."""

    def __init__(self, experiments: int) -> None:
        self.values: list[dict[str, float]] = [{} for _ in range(experiments)]
        self._selected: dict[tuple[Expr, ...], SizedExpr] = {}

    def select(self, label: str, options: Sequence[SizedExpr]) -> SizedExpr:
        """One expression that has the value of each option in that option's experiment."""
        key = tuple(option.expr for option in options)
        if len(set(key)) == 1:
            return options[0]
        if key not in self._selected:
            self._selected[key] = terms.add(self._parts(label, options))
        return self._selected[key]

    def _parts(self, label: str, options: Sequence[SizedExpr]) -> list[SizedExpr]:
        numbers = [float(option.expr) if option.expr.is_Number else 0.0 for option in options]
        parts = [self._constant(label, numbers)] if any(numbers) else []
        formulas = {option.expr: option for option in options if not option.expr.is_Number}
        for count, (expression, term) in enumerate(formulas.items(), 1):
            chosen = [float(option.expr == expression) for option in options]
            selector = self._constant(f"{label} is its formula {count}", chosen)
            if expression.is_Symbol:
                parts.append(terms.multiply([selector, term], []))
            else:
                # Where it is not chosen it may have no value, and zero times that has none either.
                parts.append(choice(is_on(selector.expr), term, terms.number(0.0)))
        return parts

    def _constant(self, name: str, values: Sequence[float]) -> SizedExpr:
        for constants, value in zip(self.values, values, strict=True):
            constants[name] = value
        return symbol(name)
