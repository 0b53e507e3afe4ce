"""The constants that a study compares with text."""

from collections.abc import Mapping, Sequence

from kktcov.readers.entry import Entry
from kktcov.readers.spelling import quoted


def text_columns(
    compared: Mapping[str, tuple[Entry, set[str]]], constants: Sequence[Mapping[str, float | str]]
) -> dict[str, tuple[str, ...]]:
    """The texts that each column is compared with. `constants` are the listed experiments'."""
    texts: dict[str, set[str]] = {}
    for name, (entry, own) in compared.items():
        column, *others = {given.get(name) for given in constants}
        if others or not isinstance(column, str):
            raise entry.error(
                "only a constant that is read from one column can be compared with text; write "
                f"`constants: {{{name}: {{column: ...}}}}` for {quoted(name)}"
            )
        texts.setdefault(column, set()).update(own)
    for name, column in ((n, c) for given in constants for n, c in given.items() if c in texts):
        if name not in compared:
            entry = next(entry for entry, _ in compared.values())
            raise entry.error(
                f"the column {quoted(column)} is text, but {name} takes it as a number"
            )
    return {column: tuple(sorted(own)) for column, own in texts.items()}
