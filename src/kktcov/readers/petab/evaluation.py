"""From a tree to a SymEngine expression, given what its names mean.

A condition with `and`, `or` or `not` becomes nested choices, each on one comparison, so that the
engine can find the times at which it switches.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache

import symengine

from kktcov.readers import terms
from kktcov.readers.functions import FUNCTIONS
from kktcov.readers.petab.trees import MathNode, PetabFormula, apply, number
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import Expr, limits
from kktcov.study.special import log_gamma
from kktcov.words import counted

Meaning = Callable[[str], SizedExpr]
_Branch = Callable[[], SizedExpr]

COMPARISONS: dict[str, tuple[Callable[[float, float], bool], Callable[[Expr, Expr], Expr]]] = {
    "lt": (operator.lt, symengine.Lt),
    "leq": (operator.le, symengine.Le),
    "gt": (operator.gt, symengine.Gt),
    "geq": (operator.ge, symengine.Ge),
    "eq": (operator.eq, symengine.Eq),
    "neq": (operator.ne, symengine.Ne),
}
_LOGIC = ("and", "or", "not", "xor", "implies")
# Each is another function of the reciprocal.
_OF_RECIPROCAL = {
    "arcsec": "arccos",
    "arccsc": "arcsin",
    "arccot": "arctan",
    "arcsech": "arccosh",
    "arccsch": "arcsinh",
    "arccoth": "arctanh",
}
# Stands for the value of a `piecewise` with no `otherwise`, where none of its conditions holds.
_UNDEFINED = symengine.Symbol("<undefined>")


def evaluate(formula: PetabFormula, meaning: Meaning) -> SizedExpr:
    with formula.place.blamed():
        return value(formula.tree, meaning)


def finished(term: SizedExpr) -> Expr:
    """The expression for a study, which is NaN where SBML leaves it undefined."""
    return term.expr.xreplace({_UNDEFINED: symengine.nan})


def value(node: MathNode, meaning: Meaning) -> SizedExpr:
    if node.operation == "number":
        if not math.isfinite(node.value):
            raise ExpressionError(f"the value {node.value} is not a finite number")
        return terms.number(node.value)
    if node.operation == "name":
        return meaning(node.value)
    if node.operation == "piecewise":
        return _pieces(node.operands, meaning)
    if node.operation in COMPARISONS or node.operation in _LOGIC:
        return _pieces([number(1), node, number(0)], meaning)
    return _operate(node.operation, [value(operand, meaning) for operand in node.operands])


def choice(condition: Expr, then: SizedExpr, otherwise: SizedExpr) -> SizedExpr:
    if then.expr == otherwise.expr:
        return then
    if (size := 3 + then.size + otherwise.size) > limits.EXPRESSION_SIZE:
        raise terms.too_large()
    pieces = symengine.Piecewise((then.expr, condition), (otherwise.expr, True))
    return SizedExpr(pieces, size, 1 + max(then.depth, otherwise.depth))


def as_float(expression: Expr) -> Expr:
    """To SymEngine 1 <= 1.0 is false, so a number is made a float, like a constant put in later."""
    return symengine.RealDouble(float(expression)) if expression.is_Number else expression


def simplified(node: MathNode) -> MathNode:
    """The condition rewritten so that its top is `and`, `or`, `not` or compares two values."""
    operation, operands = node.operation, node.operands
    if operation in COMPARISONS and len(operands) != 2:
        return apply("and", *(apply(operation, *pair) for pair in itertools.pairwise(operands)))
    if operation == "implies":
        _check_count(operation, operands, 2, 2)
        return apply("or", apply("not", operands[0]), operands[1])
    if operation == "xor" and operands:
        first, rest = operands[0], apply("xor", *operands[1:])
        return apply("and", apply("or", first, rest), apply("not", apply("and", first, rest)))
    if operation == "xor":
        return apply("or")
    if operation == "not":
        _check_count(operation, operands, 1, 1)
    return node if operation in (*COMPARISONS, *_LOGIC) else apply("neq", node, number(0))


def _pieces(operands: Sequence[MathNode], meaning: Meaning) -> SizedExpr:
    """A branch is evaluated only if it can be taken: another may well divide by zero."""
    if len(operands) < 2:
        return value(operands[0], meaning) if operands else SizedExpr(_UNDEFINED)
    then = cache(lambda: value(operands[0], meaning))
    return _choose(operands[1], then, cache(lambda: _pieces(operands[2:], meaning)), meaning)


def _choose(condition: MathNode, then: _Branch, otherwise: _Branch, meaning: Meaning) -> SizedExpr:
    condition = simplified(condition)
    operation, operands = condition.operation, condition.operands
    if operation == "not":
        return _choose(operands[0], otherwise, then, meaning)
    if operation in ("and", "or"):
        if not operands:
            return then() if operation == "and" else otherwise()
        rest = cache(lambda: _choose(apply(operation, *operands[1:]), then, otherwise, meaning))
        if operation == "and":
            return _choose(operands[0], rest, otherwise, meaning)
        return _choose(operands[0], then, rest, meaning)
    of_numbers, of_symbols = COMPARISONS[operation]
    left, right = (value(operand, meaning).expr for operand in operands)
    if (gap := left - right).is_Number:
        return then() if of_numbers(float(gap), 0.0) else otherwise()
    return choice(of_symbols(as_float(left), as_float(right)), then(), otherwise())


def _operate(operation: str, operands: list[SizedExpr]) -> SizedExpr:
    unity = terms.number(1.0)
    match operation, operands:
        case "plus", _:
            return terms.add(operands or [terms.number(0.0)])
        case "times", _:
            return terms.multiply(operands or [unity], [])
        case "minus", [x]:
            return terms.negate(x)
        case "minus", [x, y]:
            return terms.add([x, terms.negate(y)])
        case "divide", [x, y]:
            return terms.multiply([x], [y])
        case "pow", [x, y]:
            # A Hill term of a dose of zero is next to nothing, or huge if its exponent is negative.
            is_undosed = x.expr.is_zero and y.expr.free_symbols
            return terms.power(terms.number(1e-100) if is_undosed else x, y)
        case "root", [degree, x]:
            return terms.power(x, terms.multiply([unity], [degree]))
        case "min" | "max", [x]:
            return x
        case "ceiling", [x]:
            return terms.call("ceil", [x])
        case "quotient", [x, y]:
            return _quotient(x, y)
        case "rem", [x, y]:
            return terms.add([x, terms.negate(terms.multiply([y, _quotient(x, y)], []))])
        case "factorial", [x]:
            return _factorial(x)
        case _, [x] if operation in _OF_RECIPROCAL:
            return terms.call(_OF_RECIPROCAL[operation], [terms.multiply([unity], [x])])
    if operation not in FUNCTIONS:
        count = counted(len(operands), "argument")
        raise ExpressionError(f"the function {quoted(operation)}, with {count}, is not supported")
    _check_count(operation, operands, FUNCTIONS[operation].fewest, FUNCTIONS[operation].most)
    return terms.call(operation, operands)


def _quotient(x: SizedExpr, y: SizedExpr) -> SizedExpr:
    """MathML rounds it towards zero, so that a remainder has the sign of x."""
    ratio = terms.multiply([x], [y])
    return terms.call("where", [ratio, terms.call("floor", [ratio]), terms.call("ceil", [ratio])])


def _factorial(x: SizedExpr) -> SizedExpr:
    """Between the whole numbers it is the gamma function."""
    if not x.expr.is_Number:
        return terms.apply("a factorial", lambda n: symengine.exp(log_gamma(n + 1)), [x], copies=16)
    try:
        return terms.number(math.gamma(float(x.expr) + 1))
    except (ValueError, OverflowError):
        raise ExpressionError(f"the factorial of {float(x.expr):g} is no finite number") from None


def _check_count(operation: str, operands: Sequence[object], fewest: int, most: int | None) -> None:
    if not fewest <= len(operands) <= (most or math.inf):
        raise ExpressionError(f"{quoted(operation)} cannot take {len(operands)} arguments")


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
