"""Pieces of messages: the user's text quoted, and the name that was probably meant."""

import difflib
import unicodedata
from collections.abc import Iterable


def quoted(text: object) -> str:
    """The text in quotes, on one line, and cut short if long."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(map(quoted, names[:20])) + (", ..." if len(names) > 20 else "")


def folded(text: str) -> str:
    """What is left of a name when case, spacing and the encoding of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def nearest(word: str, known: Iterable[str], cutoff: float = 0.65) -> str | None:
    """The known name most like `word`, if any is alike enough."""
    target = folded(word)[:100]

    def likeness(name: str) -> tuple[float, int]:
        other = folded(name)[:100]
        ratio = difflib.SequenceMatcher(None, target, other).ratio()
        same_letters = other != target and sorted(other) == sorted(target)
        shorter, longer = sorted((target, other), key=len)
        abbreviated = len(shorter) > 2 and longer.startswith(shorter)
        one_of_two = len(longer) == 2 and ratio > 0  # as k1 and k2
        merit = max(ratio, 0.8 * same_letters, 0.66 * (abbreviated or one_of_two))
        return merit, len(shorter) - len(longer)

    best = max(known, key=likeness, default=None)
    return best if best is not None and likeness(best)[0] >= cutoff else None


def suggestion(word: str, known: Iterable[str], plural: str) -> str:
    """The end of a message about an unknown `word`: the nearest name, or else all of them."""
    known = list(known)
    if (match := nearest(word, known)) is not None:
        return f"; did you mean {quoted(match)}?"
    return f"; the {plural} are {listed(known)}" if known else ""
