"""The grammar of expressions. Text is only ever parsed, never executed.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} atom [("^" | "**") signed]
    atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"

So `-x^2` is `-(x^2)`, and `a^b^c` is `a^(b^c)`.
"""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from kktcov.readers import terms
from kktcov.readers.functions import FUNCTIONS
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.terms import ExpressionError, SizedExpr, UnknownNameError
from kktcov.study import limits

_TYPOGRAPHY = str.maketrans("−–×·⋅÷", "--***/")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[-+*/^(),])"
    r"|(?P<name>(?:\w|[^\x00-\x7f\s])+)"
    r"|(?P<other>\S)"
)
# Brackets and commas are tokens that add nothing to an expression's size.
_MOST_TOKENS = 5 * limits.EXPRESSION_SIZE

# What to write for the habits of other languages, by the characters that give them away.
_INSTEAD = {
    "<>": "there are no comparisons, but step(x) is 1 for x >= 0, else 0",
    "[]{}": "use round brackets",
    ".": "write exp(x) without a module's name, and * and ^ without a dot",
    "²³": "write a power as x^2",
    "=": "write only what stands to the right of it",
    "#": "put a space before a comment",
}
_NOT_A_CALL = {
    "t)": "leave out the (t)",
    "t-": "only an input can be delayed; to multiply, write *",
    "0)": "to use an initial state, make it a parameter, as in `initial: {x: x0}`",
}


# The functions of one argument that a study declares: its tables, and its inputs at other times.
Calls = Mapping[str, Callable[[SizedExpr], SizedExpr]]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def is_name(text: str) -> bool:
    return text.isidentifier() and text == text.translate(_TYPOGRAPHY)


def is_function(name: str) -> bool:
    return name in FUNCTIONS or name == "pow"


class WrittenExpression:
    """An expression's text. `names` are those it uses, other than the functions it `calls`."""

    def __init__(self, text: str) -> None:
        self._tokens = _tokenise(text.translate(_TYPOGRAPHY))
        self.names: set[str] = set()
        self.calls: set[str] = set()
        for token, following in itertools.pairwise(self._tokens):
            if token.kind == "name":
                (self.calls if following.text == "(" else self.names).add(token.text)

    def build(self, meanings: Mapping[str, SizedExpr], calls: Calls | None = None) -> SizedExpr:
        return _Parser(self._tokens, meanings, calls or {}).expression()


def _tokenise(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        token = _Token(match.lastgroup or "", match[0], match.start() + 1)
        if token.kind == "other" or (token.kind == "name" and not is_name(token.text)):
            hints = (f"; {hint}" for marks, hint in _INSTEAD.items() if token.text[-1] in marks)
            raise ExpressionError(
                f"{quoted(token.text)} (character {token.position}) is not allowed in an expression"
                + next(hints, "")
            )
        tokens.append(token)
        if len(tokens) > _MOST_TOKENS:
            raise terms.too_large()
    return [*tokens, _Token("end", "", len(text) + 1)]


class _Parser:
    def __init__(
        self, tokens: list[_Token], meanings: Mapping[str, SizedExpr], calls: Calls
    ) -> None:
        self._tokens, self._meanings, self._calls = tokens, meanings, calls
        self._next = 0
        self._depth = 0

    def expression(self) -> SizedExpr:
        term = self._sum()
        self._expect("")
        return term

    def _sum(self) -> SizedExpr:
        summands = [self._product()]
        while sign := self._take("+", "-"):
            summand = self._product()
            summands.append(terms.negate(summand) if sign == "-" else summand)
        return terms.add(summands)

    def _product(self) -> SizedExpr:
        factors: list[SizedExpr] = [self._signed()]
        divisors: list[SizedExpr] = []
        while operator := self._take("*", "/"):
            (factors if operator == "*" else divisors).append(self._signed())
        return terms.multiply(factors, divisors)

    def _signed(self) -> SizedExpr:
        if self._depth > limits.BRACKET_DEPTH:
            raise ExpressionError(
                "the expression is nested too deeply: the depth of its brackets and powers is "
                f"over the limit of {limits.BRACKET_DEPTH}"
            )
        self._depth += 1
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        term = self._atom()
        if self._take("^", "**"):
            term = terms.power(term, self._signed())
        self._depth -= 1
        return terms.negate(term) if negative else term

    def _atom(self) -> SizedExpr:
        token = self._tokens[self._next]
        if self._take("("):
            term = self._sum()
            self._expect(")")
            return term
        if token.kind == "end":
            raise ExpressionError("the expression ends where a number or a name should follow")
        if token.kind == "operator":
            raise ExpressionError(
                f"expected a number or a name at character {token.position}, found {token.text!r}"
            )
        self._next += 1
        if token.kind == "number":
            return terms.number(float(token.text))
        return self._call(token.text) if self._take("(") else self._name(token.text)

    def _name(self, name: str) -> SizedExpr:
        if name in self._meanings:
            return self._meanings[name]
        if name == "pi":
            return terms.number(math.pi)
        if name in self._calls:
            kind, of = ("function", "x") if name.startswith("dose_") else ("table", "t")
            raise ExpressionError(f"{quoted(name)} is a {kind}; call it, as in {name}({of})")
        if name == "e":
            hint = "; write exp(x) for e^x"
        elif name.lower() == "time":
            hint = "; the time is t"
        elif name in FUNCTIONS:
            hint = f"; declare it, or call the function as {name}(...)"
        else:
            hint = suggestion(name, self._meanings, "names")
        raise UnknownNameError(name, hint)

    def _call(self, name: str) -> SizedExpr:
        if name in self._calls:
            argument = self._sum()
            if self._take(","):
                raise ExpressionError(f"{name} takes 1 argument")
            self._expect(")")
            return self._calls[name](argument)
        if not is_function(name):
            if name in self._meanings:
                following = "".join(token.text for token in self._tokens[self._next :][:2])
                hint = _NOT_A_CALL.get(following, "to multiply, write *")
                raise ExpressionError(f"{quoted(name)} is not a function; {hint}")
            hint = suggestion(name, [*self._calls, *FUNCTIONS], "functions")
            raise ExpressionError(f"unknown function {quoted(name)}{hint}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        fewest, most = (2, 2) if name == "pow" else FUNCTIONS[name][1:3]
        if not fewest <= len(arguments) <= (most or math.inf):
            count = str(fewest) if fewest == most else f"{fewest} or {most or 'more'}"
            noun = "argument" if most == 1 else "arguments"
            raise ExpressionError(f"{name} takes {count} {noun}, not {len(arguments)}")
        return terms.power(*arguments) if name == "pow" else terms.call(name, arguments)

    def _take(self, *operators: str) -> str | None:
        token = self._tokens[self._next]
        if token.text not in operators:
            return None
        self._next += 1
        return token.text

    def _expect(self, closing: str) -> None:
        token = self._tokens[self._next]
        if token.text == closing:
            self._next += 1
        elif token.kind == "end":
            raise ExpressionError("a '(' is never closed")
        elif token.text == ")":
            raise ExpressionError(f"the ')' at character {token.position} closes nothing")
        elif token.text == ",":
            raise ExpressionError(
                f"unexpected ',' at character {token.position}; write decimals with a point"
            )
        else:
            raise ExpressionError(
                f"an operator is missing before {quoted(token.text)} (character {token.position}); "
                "to multiply, write *"
            )
