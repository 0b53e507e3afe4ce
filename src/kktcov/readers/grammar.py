"""The grammar of expressions. Text is only ever parsed, never executed.

    either  = both {"or" both}
    both    = denial {"and" denial}
    denial  = {"not"} (sum [comparison sum] | name ("==" | "!=") text)
    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} atom [("^" | "**") signed]
    atom    = number | name | name "(" either {"," either} ")" | "(" either ")"

So `-x^2` is `-(x^2)`, and `a^b^c` is `a^(b^c)`. `and`, `or` and `not` are operators only where a
name could not stand, so they remain free as names.
"""

import math
from collections.abc import Callable, Mapping

from kktcov.readers import conditions, terms
from kktcov.readers.conditions import Junction, Truth, condition_of, truth
from kktcov.readers.functions import FUNCTIONS
from kktcov.readers.labels import text_code
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.terms import ExpressionError, SizedExpr, UnknownNameError
from kktcov.readers.tokens import COMPARISONS, Token, tokenise
from kktcov.study import limits

_NOT_A_CALL = {
    "t)": "leave out the (t)",
    "t-": "only an input can be delayed; to multiply, write *",
    "0)": "to use an initial state, make it a parameter, as in `initial: {x: x0}`",
}


# The functions of one argument that a study declares: its tables, and its inputs at other times.
Calls = Mapping[str, Callable[[SizedExpr], SizedExpr]]


def is_function(name: str) -> bool:
    return name in FUNCTIONS or name == "pow"


class WrittenExpression:
    """An expression's text. `names` are those that it uses as numbers, and `calls` its functions.

    `texts` has each name that it compares with quoted text, and those texts.
    """

    def __init__(self, text: str) -> None:
        self._tokens = tokens = tokenise(text)
        self.names: set[str] = set()
        self.calls: set[str] = set()
        self.texts: dict[str, set[str]] = {}
        for k, token in enumerate(tokens):
            if token.kind != "name":
                continue
            if test := _text_test(tokens[k : k + 3]) or _text_test(tokens[max(k - 2, 0) : k + 1]):
                self.texts.setdefault(token.text, set()).add(test[2])
            else:
                (self.calls if tokens[k + 1].text == "(" else self.names).add(token.text)

    def build(self, meanings: Mapping[str, SizedExpr], calls: Calls | None = None) -> SizedExpr:
        return _Parser(self._tokens, meanings, calls or {}).expression()


def _text_test(tokens: list[Token]) -> tuple[str, str, str] | None:
    """The name, the operator and the text, if these three tokens compare a name with text."""
    sides = {token.kind: token.text for token in tokens[::2]}
    if sides.keys() != {"name", "text"} or tokens[1].text not in ("==", "!="):
        return None
    return sides["name"], tokens[1].text, sides["text"][1:-1]


def _joined(parts: list[SizedExpr], every: bool) -> SizedExpr:
    return parts[0] if len(parts) == 1 else truth(Junction(tuple(map(condition_of, parts)), every))


class _Parser:
    def __init__(
        self, tokens: list[Token], meanings: Mapping[str, SizedExpr], calls: Calls
    ) -> None:
        self._tokens, self._meanings, self._calls = tokens, meanings, calls
        self._next = 0
        self._depth = 0

    def expression(self) -> SizedExpr:
        term = self._either()
        self._expect("")
        return term

    def _either(self) -> SizedExpr:
        alternatives = [[self._denial()]]
        while word := self._take("and", "or"):
            alternatives += [[]] if word == "or" else []
            alternatives[-1].append(self._denial())
        return _joined([_joined(parts, every=True) for parts in alternatives], every=False)

    def _denial(self) -> SizedExpr:
        denials = 0
        while self._take("not"):
            denials += 1
        if test := _text_test(self._tokens[self._next : self._next + 3]):
            self._next += 3
            code = terms.number(text_code(test[2]))
            term: SizedExpr = truth(conditions.compared(self._name(test[0]), test[1], code))
        else:
            term = self._sum()
            if operator := self._take(*COMPARISONS):
                term = truth(conditions.compared(term, operator, self._sum()))
        if self._take(*COMPARISONS):
            raise ExpressionError("comparisons cannot be chained; write `a < x and x < b`")
        if not denials:
            return term
        return truth(conditions.negation(condition_of(term)) if denials % 2 else condition_of(term))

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
            term = self._either()
            self._expect(")")
            return term
        if token.kind == "end":
            raise ExpressionError("the expression ends where a number or a name should follow")
        if token.kind == "operator":
            raise ExpressionError(
                f"expected a number or a name at character {token.position}, found {token.text!r}"
            )
        if token.kind == "text":
            raise ExpressionError(
                f"the text {quoted(token.text[1:-1])} can only be compared with a name, "
                'by == or !=, as in sex == "male"'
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
            argument = self._either()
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
        arguments = [self._either()]
        while self._take(","):
            arguments.append(self._either())
        self._expect(")")
        fewest, most = (2, 2) if name == "pow" else FUNCTIONS[name][1:3]
        if not fewest <= len(arguments) <= (most or math.inf):
            count = str(fewest) if fewest == most else f"{fewest} or {most or 'more'}"
            noun = "argument" if most == 1 else "arguments"
            raise ExpressionError(f"{name} takes {count} {noun}, not {len(arguments)}")
        if name in ("step", "heaviside", "where"):
            first, *branches = arguments
            if isinstance(first, Truth):
                return conditions.choice(first.condition, *branches) if branches else first
            conditions.refuse_unsigned(name, first)
        return terms.power(*arguments) if name == "pow" else terms.call(name, arguments)

    def _take(self, *operators: str) -> str | None:
        token = self._tokens[self._next]
        if token.kind != "operator" or token.text not in operators:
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
        elif token.kind == "operator" and token.text != "(":
            raise ExpressionError(
                f"unexpected {token.text!r} at character {token.position}; put the condition in "
                "brackets"
            )
        else:
            raise ExpressionError(
                f"an operator is missing before {quoted(token.text)} (character {token.position}); "
                "to multiply, write *"
            )
