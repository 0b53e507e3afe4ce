"""SymPy's and SymEngine's expressions, written out in the study's own grammar.

The two libraries name their classes alike, so neither is imported. Going through text gives
these expressions the same checks and limits as any other.
"""

from collections.abc import Collection
from typing import Any

from kktcov.errors import InputError
from kktcov.readers.spelling import quoted

_OPERATORS = {"Add": " + ", "Mul": "*", "Pow": "^"}
_CONDITIONS = {"StrictLessThan": " < ", "StrictGreaterThan": " > ", "Equality": " == "}
_CONDITIONS |= {"LessThan": " <= ", "GreaterThan": " >= ", "Unequality": " != "}
_CONDITIONS |= {"And": " and ", "Or": " or "}
_TRUTHS = {"BooleanTrue": "0 < 1", "BooleanFalse": "1 < 0"}
_JOINED = _OPERATORS | _CONDITIONS
_NAMES = {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod", "ceiling": "ceil"}
_NAMES |= {"loggamma": "lgamma"}


def is_symbolic(value: object) -> bool:
    return hasattr(value, "free_symbols") and hasattr(value, "args")


def written_out(expr: Any, tables: Collection[str], is_condition: bool = False) -> str:
    """Unless it stands for a condition, an equation becomes the difference of its sides."""
    if type(expr).__name__ == "Equality" and not is_condition:
        return " - ".join(_operand(side, tables) for side in expr.args)
    return _text(expr, tables)


def _text(expr: Any, tables: Collection[str]) -> str:
    kind = type(expr).__name__
    if kind in _TRUTHS:
        return f"({_TRUTHS[kind]})"
    if kind == "Not":
        return f"(not {_operand(expr.args[0], tables)})"
    if expr.is_Number or not expr.args:
        return str(expr) if expr.free_symbols else _number(expr)
    if kind == "Pow" and type(expr.args[0]).__name__ == "Exp1":
        return f"exp({_text(expr.args[1], tables)})"
    if kind in _JOINED:
        return _JOINED[kind].join(_operand(part, tables) for part in expr.args)
    if kind == "Piecewise":
        return _piecewise(expr, tables)
    if kind == "ITE":
        test, then, otherwise = (_operand(part, tables) for part in expr.args)
        return f"({test} and {then} or not {test} and {otherwise})"
    name = expr.get_name() if hasattr(expr, "get_name") else _NAMES.get(kind, kind)
    if name == "Heaviside":
        return f"step({_text(expr.args[0], tables)})"
    arguments = ", ".join(_text(part, tables) for part in expr.args)
    is_undefined = kind == "FunctionSymbol" or type(type(expr)).__name__ == "UndefinedFunction"
    if is_undefined and arguments == "t" and name not in tables:
        return str(name)  # x(t) is the state x
    return f"{name}({arguments})"


def _operand(expr: Any, tables: Collection[str]) -> str:
    text = _text(expr, tables)
    return f"({text})" if type(expr).__name__ in _JOINED or text.startswith("-") else text


def _number(expr: Any) -> str:
    try:
        return repr(float(expr)).removesuffix(".0")
    except (TypeError, RuntimeError):
        # SymEngine gives its infinities no float.
        if (text := str(expr)) in ("oo", "-oo"):
            return text.replace("oo", "inf")
        raise InputError(f"{quoted(expr)} is not a real number") from None


def _piecewise(expr: Any, tables: Collection[str]) -> str:
    parts = list(expr.args)
    # SymPy keeps each value in a pair with its condition, and SymEngine in one flat list.
    if type(parts[0]).__name__ == "ExprCondPair":
        parts = [part for pair in parts for part in pair.args]
    if type(parts[-1]).__name__ != "BooleanTrue":
        raise InputError(f"the last condition of {quoted(expr)} must be True, to cover all cases")
    text = _text(parts[-2], tables)
    for value, condition in zip(parts[-4::-2], parts[-3::-2], strict=True):
        text = f"where({_text(condition, tables)}, {_text(value, tables)}, {text})"
    return text
