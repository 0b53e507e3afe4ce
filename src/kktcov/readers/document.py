"""A YAML file as entries, built from the parser's events so that no tag constructs anything."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from kktcov.errors import InputError
from kktcov.readers.entry import Entry, Tally
from kktcov.readers.files import read_text
from kktcov.readers.spelling import quoted
from kktcov.study import limits

_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "map", "seq")
}


def read_document(path: Path) -> Entry:
    if (found := read_entries(path)) is None:
        raise InputError("the study file is empty", path)
    if not found.is_mapping:
        raise InputError(
            "this is not a study, which has `key: value` pairs such as `states:`; "
            "a data file goes under its key `data`, or after --data",
            path,
        )
    return replace(found, line=None)


def read_entries(path: Path) -> Entry | None:
    """None if the file has nothing but comments."""
    text = read_text(path, limits.STUDY_BYTES)
    # Copying from a web page or a chat leaves these behind.
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text).replace("\xa0", " ").replace("\u200b", "")
    # A tab is a space unless it indents, where its width would have to be guessed.
    text = re.sub(r"(?m)^( *[^\s].*|[ \t]+(#.*)?)$", lambda m: m[0].replace("\t", " "), text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _Builder(YAML(typ="safe", pure=True).parse(text), path).document()
    except MarkedYAMLError as error:
        raise _syntax_error(error, text, path) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        cause = f"the control character U+{error.character:04X} is not allowed"
        raise InputError(cause, path, line) from None
    except InputError:
        raise
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        # The parser lets the last three out for an unknown %YAML version or a wild escape.
        raise InputError(f"not valid YAML: {error}", path) from None


def _syntax_error(error: MarkedYAMLError, text: str, path: Path) -> InputError:
    context = error.context or ""
    unfinished = any(word in context for word in ("flow", "quoted", "simple key"))
    mark = (error.context_mark if unfinished else None) or error.problem_mark or error.context_mark
    lines = text.split("\n")
    number = min(mark.line, len(lines) - 1)
    line = lines[number]
    if re.match(r" *\t", line):
        cause = "the line is indented with a tab; use spaces"
    elif "flow" in context:
        cause = f"a bracket opened here is not closed, or a comma is missing ({error.problem})"
    elif "simple key" in context:
        cause = "expected `name: value`, with a space after the colon"
    elif re.search(r": +- ", line):
        cause = "a leading minus followed by a space starts a list; remove the space"
    elif "mapping values" in str(error.problem) or "block" in context:
        cause = f"{error.problem}; check the indentation and the colons, here and just above"
    else:
        cause = str(error.problem or context)
    return InputError(f"not valid YAML: {cause}", path, number + 1)


class _Builder:
    def __init__(self, stream: Iterator[Any], path: Path) -> None:
        self._stream, self._path = stream, path
        self._anchors: dict[str, tuple[Entry, int]] = {}
        self._tally = Tally()

    def document(self) -> Entry | None:
        found = None
        for event in self._stream:
            if isinstance(event, events.NodeEvent):
                entry = self._node(event, 0)
                if entry.is_empty:
                    continue
                if found is not None:
                    raise entry.error("a second YAML document starts here; a file holds only one")
                found = entry
        return found

    def _node(self, event: Any, depth: int) -> Entry:
        here = Entry("", self._path, event.start_mark.line + 1)
        if depth > limits.STUDY_DEPTH:
            raise here.error(f"nested beyond the limit of {limits.STUDY_DEPTH} levels")
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise here.error(f"the alias {quoted('*' + event.anchor)} has no complete anchor")
            entry, size = self._anchors[event.anchor]
            self._tally.add(size, here)
            return entry
        if event.tag is not None and str(event.tag) not in _PLAIN_TAGS:
            raise here.error(f"the YAML tag {quoted(event.tag)} is not allowed")
        before = self._tally.total
        self._tally.add(1, here)
        if isinstance(event, events.ScalarEvent):
            entry = replace(here, value=event.value)
        elif isinstance(event, events.SequenceStartEvent):
            entry = replace(here, value=self._children(depth))
        else:
            entry = replace(here, value=_pairs(self._children(depth), event.flow_style))
        if event.anchor:
            self._anchors[event.anchor] = entry, self._tally.total - before
        return entry

    def _children(self, depth: int) -> list[Entry]:
        children = []
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            children.append(self._node(event, depth + 1))
            if depth == 0 and len(children) % 2:
                self._tally.section = str(children[-1].value)
        return children


def _pairs(children: list[Entry], in_braces: bool) -> dict[str, Entry]:
    pairs: dict[str, Entry] = {}
    merged: dict[str, Entry] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        name = key.text("a name before the colon")
        last = next(reversed(pairs), None)
        if in_braces and last and value.value == "" and _is_open(pairs[last].value):
            # In `{value: max(a, b)}` YAML ends the value at the comma.
            pairs[last] = replace(pairs[last], value=f"{pairs[last].value}, {name}")
        elif name == "<<":
            for source in value.one_or_more():
                merged = source.mapping() | merged
        elif name in pairs:
            raise key.error(f"{quoted(name)} is given twice, first on line {pairs[name].line}")
        else:
            pairs[name] = replace(value, line=key.line)
    return merged | pairs


def _is_open(value: object) -> bool:
    if not isinstance(value, str):
        return False
    return value.count("(") > value.count(")") or bool(re.search(r'= *"[^"]*$', value))
