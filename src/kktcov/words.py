"""Names, counts and answers, as a sentence has them."""

from collections.abc import Sequence

FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_LISTED = 8


def in_words(items: Sequence[str]) -> str:
    """'a, b and c', cut short if there are many."""
    if len(items) > _LISTED:
        return f"{', '.join(items[: _LISTED - 2])} and {len(items) - _LISTED + 2} others"
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
