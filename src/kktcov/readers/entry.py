"""A part of a study as it was written, which knows where it stands and how to be read."""

import datetime
import math
import numbers
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.errors import InputError
from kktcov.readers.grammar import WrittenExpression
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.symbolic import is_symbolic, written_out
from kktcov.readers.terms import ExpressionError
from kktcov.study import limits
from kktcov.words import FLAGS

_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?")
_INFINITY = re.compile(r"([-+]?)\.?inf(inity)?", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """`value` is text, a list or dict of entries, or a Python caller's own object.

    Scalars stay text until their key says what they are. That is why `1e-3` is a number and
    `on` a name, whatever a version of YAML would make of them.
    """

    value: Any
    file: Path | None = None
    line: int | None = None
    where: str = ""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.where}: {cause}" if self.where else cause, self.file, self.line)

    @property
    def is_empty(self) -> bool:
        return isinstance(self.value, str) and self.value.strip() in _NULLS

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.value, dict)

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list)

    def mapping(self) -> dict[str, "Entry"]:
        if self.is_empty:
            return {}
        if not self.is_mapping:
            cramped = isinstance(self.value, str) and re.search(r":\S|=", self.value)
            hint = " (write a colon, then a space)" if cramped else ""
            raise self.error(f"expected `name: value` pairs{hint}, found {self._described()}")
        prefix = f"{self.where}." if self.where else ""
        return {key: replace(entry, where=prefix + key[:60]) for key, entry in self.value.items()}

    def fields(
        self, optional: Collection[str], required: Collection[str] = ()
    ) -> dict[str, "Entry"]:
        """A mapping with fixed keys. An optional key with no value counts as left out."""
        known = [*required, *optional]
        if self.where and not (self.is_mapping or self.is_empty):
            form = ", ".join(f"{key}: ..." for key in required or optional)
            raise self.error(f"expected {{{form}}}, found {self._described()}")
        given = self.mapping()
        for key, entry in given.items():
            if key not in known:
                if key.isdigit():
                    hint = "; write decimals with a point"
                elif ":" in key:
                    hint = "; put a space after the colon"
                else:
                    hint = suggestion(key, known, "keys")
                raise replace(self, line=entry.line).error(f"unknown key {quoted(key)}{hint}")
        for key in required:
            if key not in given:
                raise self.error(f"the key {quoted(key)} is missing")
        return {key: entry for key, entry in given.items() if key in required or not entry.is_empty}

    def items(self) -> list["Entry"]:
        if not self.is_list:
            raise self.error(f"expected a list, found {self._described()}")
        return [
            replace(entry, where=f"{self.where}[{position}]")
            for position, entry in enumerate(self.value, 1)
        ]

    def one_or_more(self) -> list["Entry"]:
        """The items of a list, or else this entry alone."""
        return self.items() if self.is_list else [self]

    def text(self, expected: str = "text") -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.error(f"expected {expected}, found {self._described()}")
        return self.value.strip()

    def choice(self, options: Collection[str]) -> str:
        word = self.text(" or ".join(options))
        if word.lower() not in options:
            raise self.error(f"unknown value {quoted(word)}{suggestion(word, options, 'choices')}")
        return word.lower()

    def flag(self) -> bool:
        word = self.text("true or false")
        if word.lower() not in FLAGS:
            raise self.error(f"expected true or false, found {quoted(word)}")
        return FLAGS[word.lower()]

    def number(self, *, infinite: bool = False, hint: str = "") -> float:
        """A number, or arithmetic on numbers such as `8/3`. `hint` is for one that has names."""
        text = self.text("a number")
        if match := _INFINITY.fullmatch(text):
            if not infinite:
                raise self.error(f"expected a finite number, found {quoted(text)}")
            return -math.inf if match[1] == "-" else math.inf
        if re.fullmatch(r"[-+]?\d[\d.]*,[\d,.eE+-]+", text):
            raise self.error(f"{quoted(text)} is not a number: write a decimal point, no commas")
        if re.fullmatch(r"\d+([-/])\d+\1\d+", text):
            raise self.error(f"expected a number, found the date {quoted(text)}")
        if _PLAIN_NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
            return value + 0.0  # as in an expression, there is no negative zero
        try:
            formula = WrittenExpression(text)
            if formula.names <= {"pi"}:
                return float(formula.build({}).expr)
        except ExpressionError as error:
            raise self.error(f"{quoted(text)} is not a number: {error}") from None
        raise self.error(f"expected a number, found {quoted(text)}{hint}")

    def positive(self) -> float:
        if (value := self.number()) <= 0:
            raise self.error(f"must be positive, but is {value:g}")
        return value

    def written(self, indent: str = "") -> str:
        """The entry as YAML for a reader: a line for each key, and for each entry under it."""
        if self.is_mapping and self.value and len(indent) <= 2:
            lines = (f"{indent}{k}:{v.written(indent + '  ')}" for k, v in self.value.items())
        elif self.is_list and len(indent) == 2 and any(item.is_mapping for item in self.value):
            lines = (f"{indent}- {item._in_line()}" for item in self.value)
        else:
            return f" {self._in_line()}"
        return "".join(f"\n{line}" for line in lines)

    def _in_line(self) -> str:
        if self.is_mapping:
            return "{" + ", ".join(f"{k}: {v._in_line()}" for k, v in self.value.items()) + "}"
        if self.is_list:
            return "[" + ", ".join(item._in_line() for item in self.value) + "]"
        return " ".join(self.value.split()) if isinstance(self.value, str) else self._described()

    def _described(self) -> str:
        if isinstance(self.value, str):
            return quoted(self.value) if self.value.strip() else "nothing"
        return "a mapping" if self.is_mapping else f"a {type(self.value).__name__}"


Sections = Mapping[str, Entry]


def section(sections: Sections, key: str) -> dict[str, Entry]:
    return sections[key].mapping() if key in sections else {}


class Tally:
    """Counts a study's entries against the limits. Long lists of data have a limit of their own."""

    def __init__(self) -> None:
        self.section = ""
        self._counts = [0, 0]

    @property
    def total(self) -> int:
        return sum(self._counts)

    def add(self, size: int, here: Entry) -> None:
        is_listed = self.section in ("data", "tables")
        self._counts[is_listed] += size
        limit = limits.LISTED_ENTRIES if is_listed else limits.STUDY_ENTRIES
        if self._counts[is_listed] > limit:
            raise here.error(
                f"the study is over the limit of {limit:,} entries, "
                "counting each alias as all that it stands for"
            )


def from_python(study: Mapping[str, Any]) -> Entry:
    """The entries that the same study would give as a file."""
    tally, nowhere = Tally(), Entry("")
    tables = study.get("tables")
    table_names = [str(name) for name in tables] if isinstance(tables, Mapping) else []

    def convert(value: Any, depth: int) -> Entry:
        tally.add(1, nowhere)
        if depth > limits.STUDY_DEPTH:
            raise InputError(f"the study is nested beyond the limit of {limits.STUDY_DEPTH} levels")
        if isinstance(value, np.ndarray) or type(value).__name__ == "Series":
            value = value.tolist()
        if isinstance(value, Mapping):
            return Entry({_key(key): convert(item, depth + 1) for key, item in value.items()})
        if isinstance(value, list | tuple | range):
            return Entry([convert(item, depth + 1) for item in value])
        if is_symbolic(value):
            return Entry(written_out(value, table_names, tally.section != "algebraic"))
        return Entry(_scalar(value))

    sections = {}
    for key, section in study.items():
        tally.section = _key(key)
        sections[tally.section] = convert(section, 1)
    return Entry(sections)


def _key(key: object) -> str:
    if isinstance(key, bool):
        raise InputError(
            f"the key {key} is not a name. Some YAML readers turn on, off, yes and no into "
            "booleans: quote the name, or give kktcov the file itself"
        )
    return written_out(key, ()) if is_symbolic(key) else str(key)


def _scalar(value: Any) -> Any:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_ | datetime.date | datetime.time | np.datetime64):
        return str(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) < 10**300:
        return str(value)
    if isinstance(value, numbers.Real):
        try:
            return repr(float(value))
        except OverflowError:
            return "inf"
    return os.fsdecode(value) if isinstance(value, os.PathLike) else value
