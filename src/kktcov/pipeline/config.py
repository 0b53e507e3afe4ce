"""A workflow's config, checked against its schema before any job starts. Light to import."""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jsonschema
from ruamel.yaml import YAML

from kktcov.errors import InputError
from kktcov.words import FLAGS


def read_yaml(path: str | Path) -> Any:
    return YAML(typ="safe").load(Path(path))


def conforming(
    config: Mapping[str, Any],
    schema_file: Path,
    conflicts: Callable[[Mapping[str, Any]], Iterable[str]],
) -> dict[str, Any]:
    """The config with each value in its schema's type, or an InputError naming every wrong key."""
    schema = read_yaml(schema_file)
    settings = _typed(dict(config), schema, schema)
    errors = jsonschema.Draft202012Validator(schema).iter_errors(settings)
    faults = [fault for error in errors for fault in _explain(error)] or list(conflicts(settings))
    if faults:
        raise InputError("\n".join(f"config: {fault}" for fault in sorted(faults)))
    return settings


def _typed(value: Any, schema: Mapping[str, Any], root: Mapping[str, Any]) -> Any:
    """A file's values are all text. On a command line, Snakemake reads `1e4` as a float."""
    if "$ref" in schema:
        schema = root["$defs"][schema["$ref"].rpartition("/")[2]]
    if isinstance(value, Mapping):
        properties, other = schema.get("properties", {}), schema.get("additionalProperties") or {}
        return {key: _typed(part, properties.get(key, other), root) for key, part in value.items()}
    if isinstance(value, list):
        return [_typed(part, schema.get("items", {}), root) for part in value]
    kind = schema.get("type", "")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return value
    if "string" in kind:
        return str(value)
    if "boolean" in kind:
        return FLAGS.get(str(value).lower(), value)
    if kind not in ("integer", "number"):
        return value
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return value
    if not math.isfinite(number):
        return str(value)  # NaN would pass every bound.
    return int(number) if kind == "integer" and number.is_integer() else number


def _explain(error: Any) -> Iterator[str]:
    place = [str(key) for key in error.absolute_path]
    if error.validator != "additionalProperties":
        yield f"{'.'.join(place)}: {error.message}"
        return
    known = list(error.schema.get("properties", ()))
    for key in map(str, error.instance):
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(known) or 'none'}"
            yield f"{'.'.join([*place, key])}: no such key; {hint}"
