"""An expression's text, cut into numbers, names, operators and quoted text."""

import re
from typing import NamedTuple

from kktcov.readers import terms
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError
from kktcov.study import limits

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_TYPOGRAPHY = str.maketrans("−–×·⋅÷“”„‘’", '--***/"""\'\'')
_SIGNS = {"≤": "<=", "≥": ">=", "≠": "!="}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[<>=!]=|[-+*/^(),<>≤≥≠])"
    r"|(?P<name>(?:\w|[^\x00-\x7f\s≤≥≠])+)"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<other>\S)"
)
# Brackets and commas are tokens that add nothing to an expression's size.
_MOST_TOKENS = 5 * limits.EXPRESSION_SIZE

# What to write for the habits of other languages, by the characters that give them away.
_INSTEAD = {
    "&|!~": "write `and`, `or`, `not` and !=",
    "[]{}": "use round brackets",
    ".": "write exp(x) without a module's name, and * and ^ without a dot",
    "²³": "write a power as x^2",
    "=": "write only what stands to the right of it, or compare with ==, <= or >=",
    "#": "put a space before a comment",
    '"': "close the quotation. If it holds ` #` or `: `, put the whole expression in single quotes",
}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def is_name(text: str) -> bool:
    return text.isidentifier() and text == text.translate(_TYPOGRAPHY)


def tokenise(text: str) -> list[Token]:
    """The last token marks the end. A `text` keeps its quotation marks, and its typography."""
    tokens: list[Token] = []
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY)):
        kind = match.lastgroup or ""
        written = text[slice(*match.span())] if kind == "text" else _SIGNS.get(match[0], match[0])
        token = Token(kind, written, match.start() + 1)
        if kind == "other" or (kind == "name" and not is_name(written)):
            hints = (f"; {hint}" for marks, hint in _INSTEAD.items() if written[-1] in marks)
            raise ExpressionError(
                f"{quoted(written)} (character {token.position}) is not allowed in an expression"
                + next(hints, "")
            )
        if tokens:
            last = tokens[-1]
            if written in ("and", "or") and (last.kind != "operator" or last.text == ")"):
                token = token._replace(kind="operator")
            elif last.text == "not" and (kind != "operator" or written == "("):
                tokens[-1] = last._replace(kind="operator")
        tokens.append(token)
        if len(tokens) > _MOST_TOKENS:
            raise terms.too_large()
    return [*tokens, Token("end", "", len(text) + 1)]
